"""Which step of a peak charge each month should be in.

Months are joined only by the energy that one leaves to the next. With a price on that, each can be solved alone, in
each of its steps, and the sum of their least costs bounds the whole from below. A step that costs its month more than
the gap to a known plan is ruled out. Mostly one step is left, and no whole numbers are needed.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ems_gym.billing.peak_fees import Limits
from ems_gym.billing.peak_rates import TOLERANCE_KW
from ems_gym.foresight.battery_program import End, PeakPlan, PeakProgramme
from ems_gym.support.compiled import Floats

_ROUNDS = 3
_MOST_CHOICES_IN_A_MONTH = 50


class Optimum(NamedTuple):
    power_kw: Floats
    bill: float
    """The least bill on the envelope, with the peak and fixed charges."""
    tolerant_bill: float
    """A bound that also holds for plans that lean on the tolerance above a step's limit."""


def cheapest_with_peaks(programme: PeakProgramme, start: End, end: End) -> Optimum | None:
    """The optimum, or ``None`` if no plan joins the two ends."""
    limits, best = _narrowed(programme, start, end)
    if best is None or any(len(own) > 1 for own in limits.values()):
        best = programme.solve(start, end, limits, TOLERANCE_KW)
    if best is None:
        return None
    # The tolerance is for rounding, so the plan uses it only if it must, and even then keeps off its edge.
    plans = (programme.solve(start, end, best.limits, share * TOLERANCE_KW) for share in (0.0, 0.99) if limits)
    exact = next(filter(None, plans), best)
    return Optimum(exact.power_kw, exact.bill, min(best.bill, exact.bill))


def _narrowed(programme: PeakProgramme, start: End, end: End) -> tuple[Limits, PeakPlan | None]:
    """The steps that are not ruled out, and the best plan that was met."""
    limits, rows = programme.possible_limits(), programme.statement.calendar.month_rows()
    months = [programme.part(first, last) for first, last in itertools.pairwise(rows)]
    choices = [_choices(month, limits) for month in months]
    if not 1 < max(map(len, choices)) <= _MOST_CHOICES_IN_A_MONTH:
        return limits, None
    worth, best = np.array([np.median(month.curves.slopes) for month in months]), None
    for _ in range(_ROUNDS):
        starts = [start, *(End(0.0, programme.plant.usable_kwh, price) for price in worth[1:])]
        ends = [*(one._replace(price=-one.price) for one in starts[1:]), end]
        costs = [_costs(*own) for own in zip(months, starts, ends, choices, strict=True)]
        least = sum(own.min() for own in costs)
        if math.isinf(least):
            break
        cheapest = {
            key: one for own, cost in zip(choices, costs, strict=True) for key, one in own[cost.argmin()].items()
        }
        if best is None or best.limits != cheapest:
            plan = programme.solve(start, end, cheapest, TOLERANCE_KW)
            if plan and (best is None or plan.bill < best.bill):
                best, worth = plan, plan.worth[rows[:-1]]
        gap = best.bill - least + 1e-7 * (abs(best.bill) + abs(least)) if best else np.finfo(float).max
        choices = [
            list(itertools.compress(own, cost - cost.min() <= gap)) for own, cost in zip(choices, costs, strict=True)
        ]
        if best is None or max(map(len, choices)) == 1:
            break
    left = [choice for own in choices for choice in own]
    return {key: sorted({choice[key][0] for choice in left if key in choice}) for key in limits}, best


def _choices(month: PeakProgramme, limits: Limits) -> list[Limits]:
    """Every way to put each of the month's charges in one step, as far as it takes to tell that they are too many."""
    peaks = month.statement.peaks
    keys = [key for key in peaks.months_and_charges if key in limits] if peaks else []
    ways = itertools.islice(itertools.product(*(limits[key] for key in keys)), _MOST_CHOICES_IN_A_MONTH + 1)
    return [{key: [limit] for key, limit in zip(keys, way, strict=True)} for way in ways]


def _costs(month: PeakProgramme, start: End, end: End, choices: list[Limits]) -> Floats:
    plans = (month.solve(start, end, choice, TOLERANCE_KW) for choice in choices)
    return np.array([plan.bill if plan else math.inf for plan in plans])
