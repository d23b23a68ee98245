"""From the runs of policies on one episode to their figures.

An episode starts with energy that nobody paid for, and may end with energy that nobody is credited for. With B(e) the
bound among plans that end with e, a run from e0 to e is settled by B(e) - B(e0), which needs no price for a kWh.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ems_gym.env.actions import out_of_range_note
from ems_gym.results.bill_parts import PARTS, itemised, step_notes
from ems_gym.results.bootstrap import ratio_interval
from ems_gym.results.scored_episode import Episode
from ems_gym.running.run import Run
from ems_gym.support.compiled import Floats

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
    "saving",
    "settlement",
    "cut_share",
    *PARTS,
)
LEAST_LEAD = 0.001
_LEAST_MONEY = 0.01
"""A lead in score, or in saving, that is less than the table shows is none, however steady it is."""

_CREDIT_IS_LIMITED = (
    "Perfect foresight would need a dearer step of the peak charge to end as full as it did. Its stored energy is "
    "credited at the dearest price, and not with that fee."
)

Row = dict[str, Any]
Runs = Mapping[str, Sequence[Run]]
"""For each policy, its run on each seed."""


class Figures(NamedTuple):
    """All that is worked out from the runs. A result folder keeps it, so that it opens as it was saved."""

    bound: float
    settled_bound: float
    rows: dict[str, Row]
    pairs: list[Row]
    """One for each two policies that finished, the better first."""
    notes: list[str]
    ends: dict[str, Row]
    """The parts of the bills of "no_battery" and of the perfect-foresight "plan"."""


def ranking(rows: Mapping[str, Row]) -> list[str]:
    """The policies from the highest saving to the lowest, then those that failed."""
    return sorted(rows, key=lambda name: math.inf if rows[name]["error"] else -rows[name]["saving"])


def score(episode: Episode, runs: Runs) -> Figures:
    finished = {name: own for name, own in runs.items() if not any(run.error for run in own)}
    bounds = _bounds(episode, [run for own in finished.values() for run in own])
    settled_bound = bounds[episode.settings.battery.start_kwh]
    possible = episode.daily_possible_savings(settled_bound) if episode.can_save(settled_bound) else None

    rows, savings = {name: _row_of_any(own) for name, own in runs.items()}, {}
    for name, own in finished.items():
        rises = [bounds[run.final_kwh] - settled_bound for run in own]
        settlements = [min(rise, episode.most_credit(run.final_kwh)) for run, rise in zip(own, rises, strict=True)]
        if sum(rises) - sum(settlements) >= _LEAST_MONEY:
            rows[name]["notes"].append(_CREDIT_IS_LIMITED)
        savings[name] = np.array(
            [episode.daily_savings(run.column("bill"), one) for run, one in zip(own, settlements, strict=True)]
        )
        rows[name] |= _row_of_finished(episode, own, float(np.mean(settlements)), savings[name], possible)
        rows[name]["notes"] += _cut_notes(episode, rows[name]["cut_share"]) + step_notes(rows[name])
        rows[name]["notes"] += _shared_agent_notes(own) + _clipping_notes(own)
    pairs = [
        {"first": first, "second": second}
        | _pair(rows[first], rows[second], savings[first] - savings[second], possible)
        for first, second in itertools.combinations([name for name in ranking(rows) if name in finished], 2)
    ]
    plan, statement = episode.foresight, episode.statement
    net_kw = (plan.trace["load_kw"] - plan.trace["pv_kw"]).to_numpy()
    ends = {
        "no_battery": itemised(statement, plan.no_battery_bill, [net_kw]),
        "plan": itemised(statement, plan.plan_bill, [plan.trace["meter_kw"].to_numpy()]),
    }
    notes = [*episode.notes, *(f"No battery: {text}" for text in step_notes(ends["no_battery"]))]
    assert episode.hindsight is not None
    is_undercut = any(run.column("bill").sum() < plan.bill for own in finished.values() for run in own)
    bound = episode.hindsight.free_optimum.tolerant_bill if is_undercut else plan.bill
    return Figures(bound, settled_bound, rows, pairs, notes, ends)


def _bounds(episode: Episode, runs: Sequence[Run]) -> dict[float, float]:
    """B(e) for the energy at the start, and for each that a run ended with."""
    bounds = {episode.settings.battery.start_kwh: episode.settled_bound}
    for run in runs:
        bill = math.fsum(run.column("bill"))
        if bounds.get(run.final_kwh, math.inf) > bill:
            bounds[run.final_kwh] = episode.bound_ending_with(run.final_kwh, bill)
    return bounds


def _row_of_any(runs: Sequence[Run]) -> Row:
    failed = next((run for run in runs if run.error), None)
    return dict.fromkeys(NUMBERS) | {
        "peaks": [],
        "seed_scores": [],
        "seconds": float(np.mean([run.seconds for run in runs])),
        "unconverged": sum(run.unconverged for run in runs),
        "notes": list(dict.fromkeys(note for run in runs for note in run.notes)),
        "error": failed.error if failed else None,
        "traceback": failed.traceback if failed else None,
    }


def _row_of_finished(
    episode: Episode, runs: Sequence[Run], settlement: float, savings: Floats, possible: Floats | None
) -> Row:
    def mean(column: str) -> Floats:
        return np.mean([run.column(column) for run in runs], axis=0)

    no_battery_bill, saving = episode.foresight.no_battery_bill, float(savings.mean(axis=0).sum())
    row: Row = {
        "bill": math.fsum(mean("bill")),
        "saving": saving,
        "settlement": settlement,
        "final_kwh": float(mean("energy_kwh")[-1]),
        "excess_kwh": episode.step_hours * float(mean("excess_kw").sum()),
        "curtailed_kwh": episode.step_hours * float(mean("curtailed_kw").sum()),
        "cut_share": float(np.mean([run.cut_steps / len(run.trace) for run in runs])),
    }
    row |= itemised(episode.statement, row["bill"], [run.column("meter_kw") for run in runs])
    if abs(saving) < no_battery_bill:  # a share of a negative bill, or of one that is nearly zero, means nothing
        row["saving_percent"] = 100 * saving / no_battery_bill
    if possible is not None:
        row["score"] = saving / float(possible.sum())
        row["seed_scores"] = np.minimum(savings.sum(axis=1) / possible.sum(), 1.0).tolist()
        if math.isclose(row["score"], 1):
            row["score"] = 1.0  # rounding may have carried it past
        if interval := ratio_interval(savings, possible):
            row["score_low"], row["score_high"] = (
                min(interval[0], row["score"]),
                min(max(interval[1], row["score"]), 1.0),
            )
    return row


def _shared_agent_notes(runs: Sequence[Run]) -> list[str]:
    """A note if several seeds ran the same trained agent, since the interval then understates the uncertainty."""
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
    """A note with the share of actions, over all seeds, that were out of range."""
    share = float(np.mean([run.clipped_actions / len(run.trace) for run in runs]))
    return [out_of_range_note(share)] if share else []


def _cut_notes(episode: Episode, share: float) -> list[str]:
    if share == 0 or episode.settings.information != "decision-hazard":
        return []
    return [
        f"A grid limit or a switch cut its power on {100 * share:.3g} % of steps, to fit a load that it had not "
        "seen. That can lift its score: do not hold it against one without the limit."
    ]


def _pair(first: Row, second: Row, lead: Floats, possible: Floats | None) -> Row:
    if possible is None:
        return pair_row(None, None, second)
    row = pair_row(first["score"] - second["score"], ratio_interval(lead, possible), second)
    row["distinct"] = row["distinct"] and first["saving"] - second["saving"] >= _LEAST_MONEY
    return row


def pair_row(difference: float | None, interval: tuple[float, float] | None, second: Row) -> Row:
    """A lead over ``second``. No score passes 1, so the lead cannot pass what that one may lack."""
    if difference is None or interval is None:
        return {"difference": difference, "low": None, "high": None, "distinct": False}
    low, high = interval[0], max(min(interval[1], 1 - second["score_low"]), difference)
    return {"difference": difference, "low": low, "high": high, "distinct": low > 0 and difference >= LEAST_LEAD}
