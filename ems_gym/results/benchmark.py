"""The results of policies on a benchmark task, alongside the published baselines."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ems_gym import __version__
from ems_gym.results.across_sites import PAIR_COLUMNS, across_sites
from ems_gym.results.comparison import Comparison
from ems_gym.results.scoring import Row
from ems_gym.results.study import Study, pair_margins, ranking_table, rows_by_policy
from ems_gym.results.training_rule import TRAINED_ON_LATER_DAYS, TRAINED_ON_SCORED_DAYS
from ems_gym.support.clock import DAY_SECONDS, step_seconds

FORMAT_VERSION = 1
"""The version number of the ``benchmark.json`` file format."""
PUBLISHED_SUFFIX = " (published)"
"""The suffix added to a policy's name on the leaderboard to mark it as a published baseline."""
_SITE_RECORD_KEYS = ("data_sha256", "start", "days", "no_battery_bill", "bound", "settled_bound")
"""The keys of a site's summary that are copied into ``benchmark.json``: its data hash, dates and reference bills."""
_POLICY_RECORD_KEYS = (
    "score",
    "score_low",
    "score_high",
    "seed_scores",
    "bill",
    "saving",
    "seconds",
    "unconverged",
    "error",
)
"""The keys of a policy's result row on one site that are copied into ``benchmark.json``."""
_EFFORT_KEYS = ("replan_hours", "seconds_per_decision")
"""The keys of a policy's record that say how often it plans, and how long it computes."""


def computing_effort(replan_hours: float | None, rows: list[Row], sites: Collection[Comparison]) -> Row:
    """Return a policy's replanning interval in hours and its mean time per decision, or ``None`` for either.

    A plan is followed for a whole number of steps, so the interval is rounded to the longest of the sites' steps.
    """
    steps = [step_seconds(site.settings.step) for site in sites]
    if replan_hours is not None:
        replan_hours = max(round(3600 * replan_hours / max(steps)), 1) * max(steps) / 3600
    decisions = sum(site.days * DAY_SECONDS / step for site, step in zip(sites, steps, strict=True))
    seconds = None if any(row["error"] for row in rows) else sum(row["seconds"] for row in rows) / decisions
    return dict(zip(_EFFORT_KEYS, (replan_hours, seconds), strict=True))


def audit_label(audit: dict[str, str]) -> str:
    """Return the text for the leaderboard's audit column: the audit verdict, and any finding about training data."""
    return ", ".join(dict.fromkeys(audit[key] for key in ("verdict", "training") if key in audit))


def broken_rule(audit: dict[str, str]) -> str | None:
    """Return a phrase such as "looks ahead" for the benchmark rule that a policy broke, or ``None`` if it broke none.

    The phrase is written to follow the policy's name. Breaking a rule voids the score.
    """
    if audit["verdict"] == "look-ahead":
        return "looks ahead"
    return (
        f"was {audit['training']}" if audit.get("training") in (TRAINED_ON_SCORED_DAYS, TRAINED_ON_LATER_DAYS) else None
    )


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Study):
    """The result of `bench`: a `Study` of a benchmark task, with audits and a leaderboard of published baselines.

    The members inherited from `Study` cover only your policies.

    Attributes:
        task (str): The task's name, with its version.
        split (str): "test" or "develop".
        audits (dict[str, dict[str, str]]): For each policy, the ``verdict`` and ``message`` of `audit` on the first
            site. The verdict is "failed" if the run failed. An agent may also have ``training``, which is "trained
            on scored days", "trained on later days" or "unverified", and then takes the place of a "passed" verdict.
        notes (tuple[str, ...]): Caveats that apply to the leaderboard.
    """

    task: str
    split: str
    audits: dict[str, dict[str, str]]
    notes: tuple[str, ...]
    _baselines: dict[str, Any] = field(default_factory=dict)
    _replan_hours: dict[str, float | None] = field(default_factory=dict)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """The ranking of `Study.table` with the baselines, whose names end in "(published)".

        It adds the columns ``audit``, ``replan_hours`` (NaN for a policy that does not plan) and
        ``seconds_per_decision``.
        """
        records = self._policy_records
        verdicts = pd.Series({name: audit_label(entry["audit"]) for name, entry in records.items()})
        effort = {key: pd.Series({name: records[name][key] for name in records}, dtype=float) for key in _EFFORT_KEYS}
        return ranking_table(self._leaderboard_statistics["ranking"]).assign(audit=verdicts, **effort)

    @property
    def leads(self) -> pd.DataFrame:
        """The pairwise score differences of `Study.differences`, extended to include the published baselines."""
        return pd.DataFrame(self._leaderboard_statistics["differences"], columns=PAIR_COLUMNS)

    def record(self) -> dict[str, Any]:
        """Return the contents of ``benchmark.json``: everything that is needed to verify the leaderboard.

        Returns:
            Plain values: the task and its settings, each site's hash and bounds, each policy's release, audit,
                computing effort and figures on each site, and the rows of `leaderboard` and `leads`.
        """
        summaries = {site: comparison.summary() for site, comparison in self.comparisons.items()}
        return copy.deepcopy(
            {
                "format_version": FORMAT_VERSION,
                "ems_gym_version": __version__,
                "task": self.task,
                "split": self.split,
                "notes": list(self.notes),
                "sites": {
                    site: {key: summary[key] for key in (*_SITE_RECORD_KEYS, "settings")}
                    for site, summary in summaries.items()
                },
                "policies": self._policy_records,
                **self._leaderboard_statistics,
            }
        )

    def summary(self) -> dict[str, Any]:
        """Return the benchmark's results as a JSON-compatible dict, as ``--json`` prints them.

        Returns:
            The entries of `Study.summary`, with the ``task``, the ``split``, and `record` under ``benchmark``.
        """
        return super().summary() | {"task": self.task, "split": self.split, "benchmark": self.record()}

    @cached_property
    def _policy_records(self) -> dict[str, Row]:
        """Each policy's release, seeds, audit, effort, notes and per-site results, by name, with the baselines."""
        seeds = list(next(iter(self.comparisons.values())).seeds)
        records = {
            name: {
                "release": __version__,
                "seeds": seeds,
                "audit": self.audits[name],
                **computing_effort(self._replan_hours.get(name), rows, self.comparisons.values()),
                "notes": list(dict.fromkeys(note for row in rows for note in row["notes"])),
                "sites": {
                    site: {key: row[key] for key in _POLICY_RECORD_KEYS}
                    for site, row in zip(self.comparisons, rows, strict=True)
                },
            }
            for name, rows in rows_by_policy(self.comparisons.values()).items()
        }
        return records | {name + PUBLISHED_SUFFIX: baseline for name, baseline in self._baselines.items()}

    @cached_property
    def _leaderboard_statistics(self) -> dict[str, Any]:
        """The ranking and pairwise score differences across sites, for the user's policies and the baselines.

        A baseline's daily results are not stored, so a difference from a baseline has only its interval over sites.
        """
        rows = {
            name: [entry["sites"][site] for site in self.comparisons] for name, entry in self._policy_records.items()
        }
        sites = self.comparisons.values()
        return across_sites(rows, [site.can_save for site in sites], pair_margins(sites))

    def __repr__(self) -> str:
        table = self.leaderboard[["score", "score_low", "score_high", "iqm", "iqm_low", "iqm_high", "audit"]]
        heading = f"{self.task}, {self.split} split"
        return "\n".join([heading, table.round(3).to_string(), *self.notes])
