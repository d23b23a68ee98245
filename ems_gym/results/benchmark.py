"""The results of policies on a task, beside our published baselines."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ems_gym import __version__
from ems_gym.results.across_sites import PAIR_COLUMNS, across_sites
from ems_gym.results.scoring import Row
from ems_gym.results.study import Study, pair_margins, ranking_table, rows_by_policy
from ems_gym.results.training_rule import ON_LATER_DAYS, ON_SCORED_DAYS

FORMAT_VERSION = 1
PUBLISHED = " (published)"
_OF_A_SITE = ("data_sha256", "start", "days", "no_battery_bill", "bound", "settled_bound")
_OF_A_RUN = ("score", "score_low", "score_high", "seed_scores", "bill", "saving", "seconds", "unconverged", "error")


def audit_label(audit: dict[str, str]) -> str:
    """The text for the leaderboard's audit column, with both findings if there are two."""
    return ", ".join(dict.fromkeys(audit[key] for key in ("verdict", "training") if key in audit))


def broken_rule(audit: dict[str, str]) -> str | None:
    """What a policy did that makes its score void, as words that follow its name, or ``None``."""
    if audit["verdict"] == "look-ahead":
        return "looks ahead"
    return f"was {audit['training']}" if audit.get("training") in (ON_SCORED_DAYS, ON_LATER_DAYS) else None


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Study):
    """A `Study` of a task, as `bench` returns it. What it inherits holds your policies alone.

    Attributes:
        task (str): The task's name, with its version.
        split (str): "test" or "develop".
        audits (dict[str, dict[str, str]]): For each policy, the ``verdict`` and ``message`` of `audit` on the first
            site. The verdict is "failed" if the policy raised. An agent may also have ``training``, which is "trained
            on scored days", "trained on later days" or "unverified", and then takes the place of a "passed" verdict.
        notes (tuple[str, ...]): What a reader of the table must know.
    """

    task: str
    split: str
    audits: dict[str, dict[str, str]]
    notes: tuple[str, ...]
    _baselines: dict[str, Any] = field(default_factory=dict)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """`Study.table` with the baselines too, whose names end in "(published)", and with each ``audit``."""
        verdicts = {name: audit_label(one["audit"]) for name, one in self._policies.items()}
        return ranking_table(self._standing["ranking"]).assign(audit=pd.Series(verdicts))

    @property
    def leads(self) -> pd.DataFrame:
        """`Study.differences` with the baselines too."""
        return pd.DataFrame(self._standing["differences"], columns=PAIR_COLUMNS)

    def record(self) -> dict[str, Any]:
        """What is needed to check the table, as ``benchmark.json`` holds it.

        Returns:
            Plain values: the task and its settings, each site's hash and bounds, each policy's release, audit and
                figures on each site, and the rows of `leaderboard` and `leads`.
        """
        summaries = {site: one.summary() for site, one in self.comparisons.items()}
        return copy.deepcopy(
            {
                "format_version": FORMAT_VERSION,
                "ems_gym_version": __version__,
                "task": self.task,
                "split": self.split,
                "notes": list(self.notes),
                "sites": {
                    site: {key: own[key] for key in (*_OF_A_SITE, "settings")} for site, own in summaries.items()
                },
                "policies": self._policies,
                **self._standing,
            }
        )

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"task": self.task, "split": self.split, "benchmark": self.record()}

    @cached_property
    def _policies(self) -> dict[str, Row]:
        seeds = list(next(iter(self.comparisons.values())).seeds)
        own = {
            name: {
                "release": __version__,
                "seeds": seeds,
                "audit": self.audits[name],
                "notes": list(dict.fromkeys(note for row in rows for note in row["notes"])),
                "sites": {
                    site: {key: row[key] for key in _OF_A_RUN} for site, row in zip(self.comparisons, rows, strict=True)
                },
            }
            for name, rows in rows_by_policy(self.comparisons.values()).items()
        }
        return own | {name + PUBLISHED: one for name, one in self._baselines.items()}

    @cached_property
    def _standing(self) -> dict[str, Any]:
        """A baseline's days are not kept, so a lead over one has only its interval over sites."""
        rows = {name: [one["sites"][site] for site in self.comparisons] for name, one in self._policies.items()}
        sites = self.comparisons.values()
        return across_sites(rows, [one.can_save for one in sites], pair_margins(sites))

    def __repr__(self) -> str:
        table = self.leaderboard[["score", "score_low", "score_high", "iqm", "iqm_low", "iqm_high", "audit"]]
        heading = f"{self.task}, {self.split} split"
        return "\n".join([heading, table.round(3).to_string(), *self.notes])
