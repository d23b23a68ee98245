"""From the runs of policies on one episode to their figures."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ems_gym.compiled import Floats
from ems_gym.evaluation.bootstrap import ratio_interval
from ems_gym.evaluation.episode import Episode
from ems_gym.evaluation.run import Run

NUMBERS = (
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
Row = dict[str, Any]
Runs = Mapping[str, Sequence[Run]]
"""For each policy, its run on each seed."""


def daily_savings(episode: Episode, runs: Runs) -> dict[str, Floats]:
    """For each policy that finished, its saving for each seed and day."""
    idle = episode.foresight.trace["idle_bill"].to_numpy()
    return {
        name: np.array([episode.by_day(idle - run.column("bill")) for run in own])
        for name, own in runs.items()
        if not any(run.error for run in own)
    }


def ranking(rows: Mapping[str, Row]) -> list[str]:
    """The policies from the lowest bill to the highest, then those that failed."""
    return sorted(rows, key=lambda name: math.inf if rows[name]["error"] else rows[name]["bill"])


def score(episode: Episode, runs: Runs) -> tuple[dict[str, Row], list[Row]]:
    """A row for each policy, and one for each pair of those that finished, the better first."""
    savings = daily_savings(episode, runs)
    rows = {name: _policy_row(episode, own, savings.get(name)) for name, own in runs.items()}
    pairs = []
    for first, second in itertools.combinations([name for name in ranking(rows) if name in savings], 2):
        difference, low, high = _share(episode, savings[first] - savings[second])
        distinct = low is not None and low > 0
        pairs.append(
            {"first": first, "second": second, "difference": difference, "low": low, "high": high, "distinct": distinct}
        )
    return rows, pairs


def _share(episode: Episode, gains: Floats) -> tuple[float | None, float | None, float | None]:
    """Gains for each seed and day as a share of what was possible, and the ends of its interval."""
    if not episode.can_save:
        return None, None, None
    low, high = ratio_interval(gains, episode.possible) or (None, None)
    return float(gains.mean(axis=0).sum() / episode.possible.sum()), low, high


def _policy_row(episode: Episode, runs: Sequence[Run], savings: Floats | None) -> Row:
    row: Row = dict.fromkeys(NUMBERS)
    row["seconds"] = float(np.mean([run.seconds for run in runs]))
    row["unconverged"] = sum(run.unconverged for run in runs)
    row["notes"] = list(dict.fromkeys(note for run in runs for note in run.notes))
    row["error"] = next((run.error for run in runs if run.error), None)
    if savings is None:
        return row

    def mean(column: str) -> Floats:
        return np.mean([run.column(column) for run in runs], axis=0)

    row["bill"] = math.fsum(mean("bill"))
    row["final_kwh"] = float(mean("energy_kwh")[-1])
    row["excess_kwh"] = episode.step_hours * float(mean("excess_kw").sum())
    row["curtailed_kwh"] = episode.step_hours * float(mean("curtailed_kw").sum())
    row["score"], row["score_low"], row["score_high"] = _share(episode, savings)
    if no_battery_bill := episode.foresight.no_battery_bill:
        row["saving_percent"] = 100 * float(savings.mean(axis=0).sum()) / abs(no_battery_bill)
    return row
