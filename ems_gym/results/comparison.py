"""`Comparison`, the results of several policies on one site."""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, check_choice
from ems_gym.results import scoring
from ems_gym.results.bootstrap import describe_interval_scope
from ems_gym.results.scored_episode import ScoredEpisode
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.run import TRACE_COLUMNS
from ems_gym.support.spill_file import SpillFile, StoredValue, store_value
from ems_gym.view.settings import Settings


class _EpisodeTotals(NamedTuple):
    """An episode's no-battery bill, perfect-foresight bill, and whether any saving is possible.

    These stay in memory, so that a summary does not need the traces, which may be on disk.
    """

    no_battery_bill: float
    plan_bill: float
    can_save: bool


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The bills, scores and traces of several policies on one episode, as returned by `compare` and `load_results`.

    Figures are means over the seeds.

    Attributes:
        site (str): The site's name.
        data_sha256 (str): The ``digest`` of the site, at the tariff's prices if there is one.
        settings (Settings): The episode's ``battery``, ``grid``, ``step``, ``information``, ``prices`` and
            ``tariff``.
        start (str): The first date.
        days (int): The episode's length in days.
        seeds (tuple[int, ...]): The seeds that each policy ran on.
        reused_runs (int): How many runs `compare` loaded from its ``out`` folder instead of running them again.

    Examples:
        >>> from controllers import SDP, Rule
        >>> from ems_gym import compare
        >>> result = compare(None, {"rule": Rule(), "sdp": SDP()}, days=7)
        >>> result.ranking
        ['sdp', 'rule']
        >>> result.trace("sdp")["power_kw"].shape
        (1008,)
    """

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    seeds: tuple[int, ...]
    _traces: StoredValue[tuple[ScoredEpisode, scoring.RunsByPolicy]]
    _totals: _EpisodeTotals
    _figures: scoring.EpisodeScores
    reused_runs: int = 0

    @property
    def _episode(self) -> ScoredEpisode:
        """The scored episode with its perfect-foresight plan, read back from disk if it was stored there."""
        return self._traces.get()[0]

    @property
    def _runs(self) -> scoring.RunsByPolicy:
        """Each policy's runs, one per seed, by policy name, read back from disk if they were stored there."""
        return self._traces.get()[1]

    @property
    def no_battery_bill(self) -> float:
        """The site's total bill over the episode without a battery."""
        return self._totals.no_battery_bill

    @property
    def bound(self) -> float:
        """The perfect-foresight bound: the lowest bill that any policy could achieve, with any final stored energy."""
        return self._figures.bound

    @property
    def settled_bound(self) -> float:
        """The lowest bill achievable when the battery ends with its initial stored energy. It defines a score of 1."""
        return self._figures.settled_bound

    @property
    def table(self) -> pd.DataFrame:
        """A table with one row per policy: its bill, saving, score, run time and other results.

        The score is NaN if the policy failed, or if no saving was possible.
        """
        table = pd.DataFrame.from_dict(copy.deepcopy(self._figures.rows), orient="index")
        return table.astype(dict.fromkeys(scoring.NUMERIC_COLUMNS, float))

    @property
    def ranking(self) -> list[str]:
        """The policy names ordered from the highest saving to the lowest, followed by the policies that failed."""
        return scoring.ranking(self._figures.rows)

    @property
    def differences(self) -> pd.DataFrame:
        """A table of each pair of policies' score difference, its 95 % interval, and whether the two are distinct."""
        return pd.DataFrame(self._figures.pairs, columns=["first", "second", "difference", "low", "high", "distinct"])

    @property
    def daily_savings(self) -> pd.DataFrame:
        """A table of the money saved on each day (rows) by each policy that did not fail (columns).

        The settlement of stored energy is spread evenly over the days.
        """
        columns = {}
        for name, row in self._figures.rows.items():
            if not row["error"]:
                bills = np.mean([run.column("bill") for run in self._runs[name]], axis=0)
                columns[name] = self._episode.daily_savings(bills, row["settlement"])
        return pd.DataFrame(columns, self._dates())

    @property
    def daily_possible_savings(self) -> pd.Series:
        """The money saved on each day by the perfect-foresight plan. Its sum is the denominator of the score."""
        return pd.Series(self._episode.daily_possible_savings(self.settled_bound), self._dates())

    @property
    def can_save(self) -> bool:
        """Whether the perfect-foresight plan saves any money on this episode. If not, there are no scores."""
        return self._totals.can_save

    @property
    def currency(self) -> str:
        """The currency of the tariff, or an empty string if none is specified."""
        return self.settings.tariff.currency if self.settings.tariff else ""

    def trace(self, policy: str | None = None, seed: int | None = None) -> pd.DataFrame:
        """Return the step-by-step table of one policy's run, or of the perfect-foresight plan.

        Args:
            policy: A policy's name, or ``None`` for the perfect-foresight plan.
            seed: One of ``seeds``, by default the first.

        Returns:
            A row for each step, with its load, PV and prices, ``power_kw``, ``energy_kwh``, ``meter_kw`` and ``bill``.
                A policy's also has ``excess_kw`` and ``curtailed_kw``; the plan's has ``bound`` and ``idle_bill``.

        Raises:
            InputError: If there is no such run, or it failed.
        """
        plan = self._episode.foresight.trace
        if policy is None:
            return plan.copy()
        runs = self._runs[check_choice("policy", policy, self._runs)]
        if seed is not None and seed not in self.seeds:
            raise InputError(f"{policy} has no trace: the seeds are {self.seeds}.")
        run = runs[0 if seed is None else self.seeds.index(seed)]
        if run.error:
            raise InputError(f"{policy} has no trace: it failed with {run.error}")
        data = plan[["load_kw", "pv_kw", "buy_price", "sell_price"]]
        return data.assign(**{name: run.column(name) for name in TRACE_COLUMNS})

    def summary(self) -> dict[str, Any]:
        """Return the comparison's results as a JSON-compatible dict, as ``--json`` prints them.

        Returns:
            Plain values. ``controllers`` holds the rows of `table`, with ``None`` for NaN. ``no_battery`` and
                ``plan`` hold the parts of those two bills, as a row does.
        """
        return {
            "no_battery_bill": self.no_battery_bill,
            "bound": self.bound,
            "settled_bound": self.settled_bound,
            "controllers": copy.deepcopy(self._figures.rows),
            "differences": copy.deepcopy(self._figures.pairs),
            "intervals": describe_interval_scope(self.days),
            "notes": list(self._figures.notes),
            "bound_plan_bill": self._totals.plan_bill,
            **copy.deepcopy(self._figures.reference_bills),
            "currency": self.currency,
            "site": self.site,
            "data_sha256": self.data_sha256,
            "start": self.start,
            "days": self.days,
            "seeds": list(self.seeds),
            "settings": asdict(self.settings),
        }

    def _dates(self) -> pd.DatetimeIndex:
        """Return the episode's calendar dates, as an index for tables of daily values."""
        return pd.date_range(self.start, periods=self.days, name="day")

    def __repr__(self) -> str:
        table = self.table[["bill", "settlement", "saving", "saving_percent", "score", "seconds"]]
        lines = [f"{self.site}, {self.days} days from {self.start}", table.round(3).to_string(), *self._figures.notes]
        for name, row in self._figures.rows.items():
            lines += [f"{name}: {text}" for text in [row["error"], *row["notes"]] if text]
        return "\n".join(lines)


def training_records(comparison: Comparison) -> dict[str, list[TrainingRecord]]:
    """Return the training records of the learned agents in a comparison's runs, by policy name."""
    runs = comparison._runs
    return {name: [record for run in policy_runs for record in run.training] for name, policy_runs in runs.items()}


def add_policy_note(comparison: Comparison, policy: str, text: str) -> None:
    """Append a note to one policy's row in a comparison, for a finding made after the site was scored."""
    if text not in (notes := comparison._figures.rows[policy]["notes"]):
        notes.append(text)


def build_comparison(
    episode: ScoredEpisode,
    seeds: tuple[int, ...],
    runs: scoring.RunsByPolicy,
    figures: scoring.EpisodeScores,
    reused_runs: int = 0,
    shelf: SpillFile | None = None,
) -> Comparison:
    """Build a `Comparison` from an episode, its runs and their scores, moving the traces to a spill file if given."""
    identity = (episode.site, episode.data_sha256, episode.settings, episode.start, episode.days)
    plan = episode.foresight
    totals = _EpisodeTotals(plan.no_battery_bill, plan.plan_bill, episode.can_save(figures.settled_bound))
    traces = store_value((replace(episode, hindsight=None), runs), shelf)
    return Comparison(*identity, seeds, traces, totals, figures, reused_runs)
