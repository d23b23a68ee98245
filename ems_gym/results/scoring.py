"""Scoring the runs of several policies on one episode against no battery (0) and perfect foresight (1).

An episode starts with stored energy that was not paid for, and may end with energy that the bill does not credit. Let
B(e) be the perfect-foresight bound among plans that end with stored energy e. A run from e0 to e receives the
settlement B(e) - B(e0), which needs no assumed price per kWh. Its saving is the no-battery bill minus its own bill plus
the settlement, and its score is that saving divided by the no-battery bill minus B(e0).
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ems_gym.env.actions import out_of_range_note
from ems_gym.results.bill_parts import BILL_PARTS, fee_step_notes, itemise_bill
from ems_gym.results.bootstrap import ratio_interval
from ems_gym.results.scored_episode import ScoredEpisode
from ems_gym.running.run import Run
from ems_gym.support.compiled import Floats

NUMERIC_COLUMNS = (
    "bill",
    "saving_percent",
    "score",
    "seconds",
    "score_low",
    "score_high",
    "final_kwh",
    "excess_kwh",
    "curtailed_kwh",
    "saving",
    "settlement",
    "cut_share",
    *BILL_PARTS,
)
"""The names of the floating-point columns in a comparison's table of policies."""
MIN_SCORE_LEAD = 0.001
"""The smallest score difference that counts as one policy beating another: the precision that tables show."""
_MIN_MONEY_DIFFERENCE = 0.01
"""The smallest difference in savings, in currency units, that is treated as real: the precision that tables show."""

_CAPPED_CREDIT_NOTE = (
    "Perfect foresight would need a dearer step of the peak charge to end with as much stored energy as this policy. "
    "The policy's stored energy is therefore credited at the dearest price of the episode, without that extra fee."
)
"""The note shown for a policy whose credit for final stored energy was capped under a stepped peak fee."""

Row = dict[str, Any]
"""One row of a result table, as a dict from column name to value."""
RunsByPolicy = Mapping[str, Sequence[Run]]
"""Each policy's runs, one per seed, by policy name."""


class EpisodeScores(NamedTuple):
    """The bounds, per-policy result rows and pairwise differences computed from the runs on one episode.

    A result folder stores them, so that it loads with exactly the figures that it was saved with.
    """

    bound: float
    settled_bound: float
    rows: dict[str, Row]
    pairs: list[Row]
    """One row for each pair of policies that did not fail, with the better policy first."""
    notes: list[str]
    reference_bills: dict[str, Row]
    """The itemised bills of the two reference cases: "no_battery" and the perfect-foresight "plan"."""


def ranking(rows: Mapping[str, Row]) -> list[str]:
    """Return the policy names sorted from the highest saving to the lowest, followed by the policies that failed."""
    return sorted(rows, key=lambda name: math.inf if rows[name]["error"] else -rows[name]["saving"])


def score_runs(episode: ScoredEpisode, runs: RunsByPolicy) -> EpisodeScores:
    """Compute every policy's settlement, saving, score and confidence interval on an episode, and compare each pair."""
    finished = {name: policy_runs for name, policy_runs in runs.items() if not any(run.error for run in policy_runs)}
    bounds = _bounds_by_final_energy(episode, [run for policy_runs in finished.values() for run in policy_runs])
    settled_bound = bounds[episode.settings.battery.start_kwh]
    possible = episode.daily_possible_savings(settled_bound) if episode.can_save(settled_bound) else None

    rows, savings = {name: _base_row(policy_runs) for name, policy_runs in runs.items()}, {}
    for name, policy_runs in finished.items():
        bound_increases = [bounds[run.final_kwh] - settled_bound for run in policy_runs]
        settlements = [
            min(increase, episode.max_energy_credit(run.final_kwh))
            for run, increase in zip(policy_runs, bound_increases, strict=True)
        ]
        if sum(bound_increases) - sum(settlements) >= _MIN_MONEY_DIFFERENCE:
            rows[name]["notes"].append(_CAPPED_CREDIT_NOTE)
        savings[name] = np.array(
            [
                episode.daily_savings(run.column("bill"), settlement)
                for run, settlement in zip(policy_runs, settlements, strict=True)
            ]
        )
        rows[name] |= _scored_row(episode, policy_runs, float(np.mean(settlements)), savings[name], possible)
        rows[name]["notes"] += _curbed_power_notes(episode, rows[name]["cut_share"]) + fee_step_notes(rows[name])
        rows[name]["notes"] += _shared_agent_notes(policy_runs) + _clipping_notes(policy_runs)
    pairs = [
        {"first": first, "second": second}
        | _compare_pair(rows[first], rows[second], savings[first] - savings[second], possible)
        for first, second in itertools.combinations([name for name in ranking(rows) if name in finished], 2)
    ]
    plan, statement = episode.foresight, episode.statement
    net_kw = (plan.trace["load_kw"] - plan.trace["pv_kw"]).to_numpy()
    reference_bills = {
        "no_battery": itemise_bill(statement, plan.no_battery_bill, [net_kw]),
        "plan": itemise_bill(statement, plan.plan_bill, [plan.trace["meter_kw"].to_numpy()]),
    }
    notes = [*episode.notes, *(f"No battery: {text}" for text in fee_step_notes(reference_bills["no_battery"]))]
    assert episode.hindsight is not None
    is_undercut = any(run.column("bill").sum() < plan.bill for policy_runs in finished.values() for run in policy_runs)
    bound = episode.hindsight.free_end_optimum.tolerant_bill if is_undercut else plan.bill
    return EpisodeScores(bound, settled_bound, rows, pairs, notes, reference_bills)


def _bounds_by_final_energy(episode: ScoredEpisode, runs: Sequence[Run]) -> dict[float, float]:
    """Return the perfect-foresight bound by final stored energy (kWh), for the initial energy and each run's last."""
    bounds = {episode.settings.battery.start_kwh: episode.settled_bound}
    for run in runs:
        bill = math.fsum(run.column("bill"))
        if bounds.get(run.final_kwh, math.inf) > bill:
            bounds[run.final_kwh] = episode.bound_ending_with(run.final_kwh, bill)
    return bounds


def _base_row(runs: Sequence[Run]) -> Row:
    """Build a policy's result row with its run time, notes and any error, leaving the bill and score as ``None``."""
    failed = next((run for run in runs if run.error), None)
    return dict.fromkeys(NUMERIC_COLUMNS) | {
        "peaks": [],
        "seed_scores": [],
        "seconds": float(np.mean([run.seconds for run in runs])),
        "unconverged": sum(run.unconverged for run in runs),
        "notes": list(dict.fromkeys(note for run in runs for note in run.notes)),
        "error": failed.error if failed else None,
        "traceback": failed.traceback if failed else None,
    }


def _scored_row(
    episode: ScoredEpisode, runs: Sequence[Run], settlement: float, savings: Floats, possible: Floats | None
) -> Row:
    """Compute the bill, saving, score and energy totals for the result row of a policy whose runs all succeeded."""

    def mean_over_seeds(column: str) -> Floats:
        """Return one column of the runs' traces, averaged over the seeds at each step."""
        return np.mean([run.column(column) for run in runs], axis=0)

    no_battery_bill, saving = episode.foresight.no_battery_bill, float(savings.mean(axis=0).sum())
    row: Row = {
        "bill": math.fsum(mean_over_seeds("bill")),
        "saving": saving,
        "settlement": settlement,
        "final_kwh": float(mean_over_seeds("energy_kwh")[-1]),
        "excess_kwh": episode.row_hours * float(mean_over_seeds("excess_kw").sum()),
        "curtailed_kwh": episode.row_hours * float(mean_over_seeds("curtailed_kw").sum()),
        "cut_share": float(np.mean([run.cut_steps / len(run.trace) for run in runs])),
    }
    row |= itemise_bill(episode.statement, row["bill"], [run.column("meter_kw") for run in runs])
    if abs(saving) < no_battery_bill:  # a percentage of a negative or near-zero bill is meaningless
        row["saving_percent"] = 100 * saving / no_battery_bill
    if possible is not None:
        row["score"] = saving / float(possible.sum())
        row["seed_scores"] = np.minimum(savings.sum(axis=1) / possible.sum(), 1.0).tolist()
        if math.isclose(row["score"], 1):
            row["score"] = 1.0  # rounding error may have pushed the score above 1
        if interval := ratio_interval(savings, possible):
            row["score_low"], row["score_high"] = (
                min(interval[0], row["score"]),
                min(max(interval[1], row["score"]), 1.0),
            )
    return row


def _shared_agent_notes(runs: Sequence[Run]) -> list[str]:
    """Return a note, in a list, if several seeds ran the same trained agent, which makes the interval too narrow."""
    agents = [tuple(record.agent_id for record in run.training) for run in runs if run.training]
    distinct = len(set(agents))
    if distinct == len(agents):
        return []
    shared = "one trained agent" if distinct == 1 else f"{distinct} trained agents"
    return [
        f"Its {len(agents)} seeds share {shared}, so its interval misses variance between training runs. Train a "
        "separate agent for each seed. Saved agents can be given as path=agent-{seed}.zip."
    ]


def _clipping_notes(runs: Sequence[Run]) -> list[str]:
    """Return a note, in a list, with the share of a policy's actions that were out of range; empty if none were."""
    share = float(np.mean([run.clipped_actions / len(run.trace) for run in runs]))
    return [out_of_range_note(share)] if share else []


def _curbed_power_notes(episode: ScoredEpisode, share: float) -> list[str]:
    """Return a note, in a list, if grid restrictions changed a policy's fixed power under decision-hazard.

    The correction uses the step's load, which the policy had not seen, so it can raise the score.
    """
    if share == 0 or episode.settings.information != "decision-hazard" or episode.settings.control == "band":
        return []
    return [
        f"A grid limit or a switch cut its power on {100 * share:.3g} % of steps, to fit a load that it had not "
        "seen. That can lift its score: do not compare it with a score without the limit."
    ]


def _compare_pair(first: Row, second: Row, daily_difference: Floats, possible: Floats | None) -> Row:
    """Return two policies' score difference on one episode, its 95 % interval, and whether they are distinct."""
    if possible is None:
        return difference_row(None, None, second)
    row = difference_row(first["score"] - second["score"], ratio_interval(daily_difference, possible), second)
    row["distinct"] = row["distinct"] and first["saving"] - second["saving"] >= _MIN_MONEY_DIFFERENCE
    return row


def difference_row(difference: float | None, interval: tuple[float, float] | None, second: Row) -> Row:
    """Build a table row from a score difference and its interval, with a flag for whether the lead is significant.

    No score exceeds 1, so the interval's upper end is capped at 1 minus the lower end of the second policy's score.
    """
    if difference is None or interval is None:
        return {"difference": difference, "low": None, "high": None, "distinct": False}
    low, high = interval[0], max(min(interval[1], 1 - second["score_low"]), difference)
    return {"difference": difference, "low": low, "high": high, "distinct": low > 0 and difference >= MIN_SCORE_LEAD}
