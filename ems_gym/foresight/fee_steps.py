"""Choosing each month's fee step of a stepped peak charge, by Lagrangian relaxation over months.

Months are coupled only by the stored energy that one leaves to the next. With a price on that energy, each month can be
solved separately for each of its fee steps, and the sum of the monthly minima is a lower bound on the total. A fee step
is ruled out if its extra cost in its month exceeds the gap between that bound and a known plan. Usually one fee step
per month remains, and no integer variables are needed.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ems_gym.billing.peak_fees import FeeStepLimits
from ems_gym.billing.peak_rates import FEE_STEP_TOLERANCE_KW
from ems_gym.foresight.battery_program import BoundaryEnergy, PeakPlan, PeakProgram
from ems_gym.support.compiled import Floats

_MAX_PRUNING_ROUNDS = 3
"""The maximum number of rounds of ruling out fee steps before the remaining ones go to the mixed-integer solver."""
_MAX_COMBINATIONS_PER_MONTH = 50
"""The maximum number of fee-step combinations in one month that are solved one by one.

If a month has more, no fee step is ruled out and the mixed-integer solver chooses among them all.
"""


class Optimum(NamedTuple):
    """The optimal perfect-foresight battery powers on the convex envelope of the bill, and the resulting bound."""

    power_kw: Floats
    bill: float
    """The minimum bill on the convex envelope, including peak and fixed charges."""
    tolerant_bill: float
    """A lower bound that also holds for plans that use the tolerance above a fee step's limit."""


def solve_with_peak_charges(program: PeakProgram, start: BoundaryEnergy, end: BoundaryEnergy) -> Optimum | None:
    """Return the optimal perfect-foresight plan under peak charges, or ``None`` if the final energy is unreachable."""
    limits, best = _prune_fee_steps(program, start, end)
    if best is None or any(len(options) > 1 for options in limits.values()):
        best = program.solve(start, end, limits, FEE_STEP_TOLERANCE_KW)
    if best is None:
        return None
    # The tolerance is meant for rounding errors, so the plan uses it only if necessary, and then at most 99 % of it.
    plans = (program.solve(start, end, best.limits, share * FEE_STEP_TOLERANCE_KW) for share in (0.0, 0.99) if limits)
    exact = next(filter(None, plans), best)
    return Optimum(exact.power_kw, exact.bill, min(best.bill, exact.bill))


def _prune_fee_steps(
    program: PeakProgram, start: BoundaryEnergy, end: BoundaryEnergy
) -> tuple[FeeStepLimits, PeakPlan | None]:
    """Rule out peak fee steps that cannot be optimal, and return the remaining ones and the best plan found, if any."""
    limits, rows = program.reachable_fee_steps(), program.statement.calendar.month_rows()
    if not limits or program.statement.links_months:
        return limits, None
    months = [program.part(first, last) for first, last in itertools.pairwise(rows)]
    choices = [_fee_step_combinations(month, limits) for month in months]
    if not 1 < max(map(len, choices)) <= _MAX_COMBINATIONS_PER_MONTH:
        return limits, None
    marginal_values, best = np.array([np.median(month.curves.slopes) for month in months]), None
    for _ in range(_MAX_PRUNING_ROUNDS):
        starts = [start, *(BoundaryEnergy(0.0, program.plant.usable_kwh, price) for price in marginal_values[1:])]
        ends = [*(boundary._replace(price=-boundary.price) for boundary in starts[1:]), end]
        costs = [_combination_costs(*arguments) for arguments in zip(months, starts, ends, choices, strict=True)]
        lower_bound = sum(cost.min() for cost in costs)
        if math.isinf(lower_bound):
            break
        cheapest = {
            key: limit
            for options, cost in zip(choices, costs, strict=True)
            for key, limit in options[cost.argmin()].items()
        }
        if best is None or best.limits != cheapest:
            plan = program.solve(start, end, cheapest, FEE_STEP_TOLERANCE_KW)
            if plan and (best is None or plan.bill < best.bill):
                best, marginal_values = plan, plan.marginal_values[rows[:-1]]
        gap = best.bill - lower_bound + 1e-7 * (abs(best.bill) + abs(lower_bound)) if best else np.finfo(float).max
        choices = [
            list(itertools.compress(options, cost - cost.min() <= gap))
            for options, cost in zip(choices, costs, strict=True)
        ]
        if best is None or max(map(len, choices)) == 1:
            break
    remaining = [choice for options in choices for choice in options]
    return {key: sorted({choice[key][0] for choice in remaining if key in choice}) for key in limits}, best


def _fee_step_combinations(month: PeakProgram, limits: FeeStepLimits) -> list[FeeStepLimits]:
    """List the combinations of one fee step per peak charge for one month, stopping at one more than the maximum."""
    peaks = month.statement.peaks
    keys = [key for key in peaks.months_and_charges if key in limits] if peaks else []
    combinations = itertools.islice(itertools.product(*(limits[key] for key in keys)), _MAX_COMBINATIONS_PER_MONTH + 1)
    return [{key: [limit] for key, limit in zip(keys, combination, strict=True)} for combination in combinations]


def _combination_costs(
    month: PeakProgram, start: BoundaryEnergy, end: BoundaryEnergy, choices: list[FeeStepLimits]
) -> Floats:
    """Return one month's minimum bill for each combination of peak fee steps, or infinity where it is infeasible."""
    plans = (month.solve(start, end, choice, FEE_STEP_TOLERANCE_KW) for choice in choices)
    return np.array([plan.bill if plan else math.inf for plan in plans])
