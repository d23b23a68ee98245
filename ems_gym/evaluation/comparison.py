"""The results of policies on one site, and on several."""

import itertools
import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.data.clock import clock_at, epoch_seconds
from ems_gym.env.replay import Settings
from ems_gym.errors import InputError, check_choice
from ems_gym.evaluation.bootstrap import ratio_interval
from ems_gym.evaluation.bound import Foresight
from ems_gym.evaluation.run import TRACE, Run

_NUMBERS = (
    "bill",
    "saving_percent",
    "score",
    "seconds",
    "score_low",
    "score_high",
    "final_kwh",
    "excess_kwh",
    "curtailed_kwh",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on one episode. Figures are means over the seeds."""

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    seeds: tuple[int, ...]
    _foresight: Foresight
    _runs: dict[str, list[Run]]

    @property
    def no_battery_bill(self) -> float:
        return self._foresight.no_battery_bill

    @property
    def bound(self) -> float:
        return self._foresight.bill

    @property
    def table(self) -> pd.DataFrame:
        """A row for each policy. The score is NaN if it failed, or if there was nothing to save."""
        return pd.DataFrame.from_dict(self._rows, orient="index").astype(dict.fromkeys(_NUMBERS, float))

    @property
    def differences(self) -> pd.DataFrame:
        """For each pair, by how much the first's score leads, its 95 % interval, and whether that excludes zero."""
        return pd.DataFrame(self._pairs, columns=["first", "second", "difference", "low", "high", "distinct"])

    def trace(self, policy: str | None = None, seed: int | None = None) -> pd.DataFrame:
        """Every step of a policy's run, on the first seed by default; with no name, of the perfect-foresight plan."""
        plan = self._foresight.trace
        if policy is None:
            return plan.copy()
        runs = dict(zip(self.seeds, self._runs[check_choice("policy", policy, self._runs)], strict=True))
        run = runs.get(self.seeds[0] if seed is None else seed)
        if run is None or run.error:
            raise InputError(
                f"{policy} has no trace: " + (f"it failed with {run.error}" if run else f"the seeds are {self.seeds}.")
            )
        return plan[["load_kw", "pv_kw", "buy_price", "sell_price"]].assign(
            **dict(zip(TRACE, run.trace.T, strict=True))
        )

    @property
    def daily_savings(self) -> pd.DataFrame:
        """What each policy that finished saved on each day."""
        days = pd.date_range(self.start, periods=self.days, name="day")
        return pd.DataFrame({name: savings.mean(axis=0) for name, savings in self._savings.items()}, days)

    def summary(self) -> dict[str, Any]:
        """The figures as plain values, as ``--json`` prints them."""
        return {
            "no_battery_bill": self.no_battery_bill,
            "bound": self.bound,
            "controllers": {name: dict(row) for name, row in self._rows.items()},
            "differences": self._pairs,
            "bound_plan_bill": self._foresight.plan_bill,
            "site": self.site,
            "data_sha256": self.data_sha256,
            "start": self.start,
            "days": self.days,
            "seeds": list(self.seeds),
            "settings": asdict(self.settings),
        }

    def __repr__(self) -> str:
        return f"{self.site}, {self.days} days from {self.start}\n{self.table[list(_NUMBERS[:4])]}"

    def _by_day(self, values: Floats) -> Floats:
        return np.bincount(self._day_of_step, values).astype(np.float64)

    @cached_property
    def _day_of_step(self) -> np.ndarray:
        index = self._foresight.trace.index
        days = np.maximum.accumulate(clock_at(epoch_seconds(index), index.tz).day)
        return days - days[0]

    @cached_property
    def _possible(self) -> Floats:
        """What perfect foresight saves on each day."""
        return self._by_day((self._foresight.trace["idle_bill"] - self._foresight.trace["bound"]).to_numpy())

    @cached_property
    def _can_save(self) -> bool:
        return bool(self._possible.sum() > 1e-9 * (1 + self._foresight.trace["idle_bill"].abs().sum()))

    @cached_property
    def _savings(self) -> dict[str, Floats]:
        """For each policy that finished, its saving for each seed and day."""
        idle = self._foresight.trace["idle_bill"].to_numpy()
        return {
            name: np.array([self._by_day(idle - run.column("bill")) for run in runs])
            for name, runs in self._runs.items()
            if not any(run.error for run in runs)
        }

    def _score(self, gains: Floats) -> tuple[float | None, float | None, float | None]:
        if not self._can_save:
            return None, None, None
        low, high = ratio_interval(gains, self._possible) or (None, None)
        return float(gains.mean(axis=0).sum() / self._possible.sum()), low, high

    @cached_property
    def _rows(self) -> dict[str, dict[str, Any]]:
        return {name: self._row(name, runs) for name, runs in self._runs.items()}

    def _row(self, name: str, runs: list[Run]) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(_NUMBERS)
        row["seconds"] = float(np.mean([run.seconds for run in runs]))
        if name in self._savings:
            trace, hours = (
                np.mean([run.trace for run in runs], axis=0),
                pd.Timedelta(self.settings.step).total_seconds() / 3600,
            )
            own = dict(zip(TRACE, trace.T, strict=True))
            row["bill"], row["final_kwh"] = math.fsum(own["bill"]), float(own["energy_kwh"][-1])
            row["excess_kwh"], row["curtailed_kwh"] = (
                hours * float(own[key].sum()) for key in ("excess_kw", "curtailed_kw")
            )
            row["score"], row["score_low"], row["score_high"] = self._score(self._savings[name])
            if self.no_battery_bill:
                row["saving_percent"] = 100 * float(self._savings[name].mean(axis=0).sum()) / abs(self.no_battery_bill)
        return row | {
            "unconverged": sum(run.unconverged for run in runs),
            "notes": list(dict.fromkeys(note for run in runs for note in run.notes)),
            "error": next((run.error for run in runs if run.error), None),
        }

    @cached_property
    def _ranking(self) -> list[str]:
        """The policies from the lowest bill to the highest, then those that failed."""
        return sorted(self._rows, key=lambda name: math.inf if self._rows[name]["error"] else self._rows[name]["bill"])

    @cached_property
    def _pairs(self) -> list[dict[str, Any]]:
        pairs = []
        for first, second in itertools.combinations([name for name in self._ranking if name in self._savings], 2):
            difference, low, high = self._score(self._savings[first] - self._savings[second])
            distinct = low is not None and low > 0
            pairs.append(
                {
                    "first": first,
                    "second": second,
                    "difference": difference,
                    "low": low,
                    "high": high,
                    "distinct": distinct,
                }
            )
        return pairs


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The same policies on several sites."""

    comparisons: dict[str, Comparison]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each site and a column for each policy."""
        return pd.DataFrame({site: one.table["score"] for site, one in self.comparisons.items()}).T

    @property
    def table(self) -> pd.DataFrame:
        """The policies by mean score over the sites that had anything to save. One that failed anywhere has none."""
        scores = self.scores.dropna(how="all")
        ranks = scores.rank(axis=1, ascending=False, method="min")
        failures = pd.DataFrame([one.table["error"].notna() for one in self.comparisons.values()]).sum()
        columns = {
            "score": scores.mean(skipna=False),
            "worst_score": scores.min(skipna=False),
            "mean_rank": ranks.mean(skipna=False),
        }
        return pd.DataFrame(columns | {"wins": (ranks == 1).sum(), "failures": failures}).sort_values(
            "score", ascending=False, kind="stable"
        )

    def summary(self) -> dict[str, Any]:
        """The figures as plain values, as ``--json`` prints them."""
        ranking = {
            name: {key: None if math.isnan(value) else value for key, value in row.items()}
            for name, row in self.table.to_dict("index").items()
        }
        return {"ranking": ranking, "sites": {site: one.summary() for site, one in self.comparisons.items()}}

    def __repr__(self) -> str:
        return f"{len(self.comparisons)} sites\n{self.table}"


def comparisons_in(result: Comparison | Study) -> list[Comparison]:
    return [result] if isinstance(result, Comparison) else list(result.comparisons.values())
