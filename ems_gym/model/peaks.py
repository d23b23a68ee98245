"""The part of the bill that has a state: charges on each month's peak, and fixed charges."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.compiled import Floats, Ints, allocating_kernel, kernel

TOLERANCE_KW = 1e-4
"""Actions are float32, so a peak this near above a step's limit is still in that step."""
MOST_DAYS = 31


class Fees(NamedTuple):
    """Peak charges as arrays, with a row for each."""

    per_kw: Floats
    minimum_kw: Floats
    top_days: Ints
    limits_kw: Floats
    """Where each step ends. A row is filled up with its last step, and a charge by the kW has one step without end."""
    step_fees: Floats


class Billing(NamedTuple):
    """What the charges need to know of each step."""

    month_start: Ints
    """The first day of its month, in days since 1970."""
    month_days: Ints
    day: Ints
    """Its day within the month, from 0."""
    covered: NDArray[np.bool_]
    """For each charge, whether the step counts towards its peak."""
    applies: NDArray[np.bool_]
    """For each charge, whether it is billed in the step's month."""
    fixed: Floats
    """Its share of the daily and monthly charges."""
    least_fees: Floats
    """Its share of the fees for no peak at all."""


@allocating_kernel
def month_peak(daily_kw: Floats, top_days: int) -> float:
    """The mean of the highest daily peaks. Days not yet seen are 0."""
    return daily_kw.max() if top_days == 1 else np.sort(daily_kw)[-top_days:].mean()


@kernel
def fee(fees: Fees, charge: int, peak_kw: float) -> float:
    """What a whole month with this peak pays."""
    peak_kw = max(peak_kw, fees.minimum_kw[charge])
    step = 0
    while step < fees.limits_kw.shape[1] - 1 and peak_kw > fees.limits_kw[charge, step] + TOLERANCE_KW:
        step += 1
    return fees.per_kw[charge] * peak_kw + fees.step_fees[charge, step]


@kernel
def free_peak(fees: Fees, charge: int, peak_kw: float) -> float:
    """The highest peak with the same fee as this one, leaving the tolerance unused."""
    peak_kw = max(peak_kw, fees.minimum_kw[charge])
    if fees.per_kw[charge]:
        return peak_kw
    for step in range(1, fees.step_fees.shape[1]):
        if fees.step_fees[charge, step] > fee(fees, charge, peak_kw):
            return max(fees.limits_kw[charge, step - 1], peak_kw)
    return np.inf


@kernel
def is_past_the_steps(fees: Fees, charge: int, peak_kw: float) -> bool:
    """Whether no step holds this peak, so that it pays the last fee."""
    return max(peak_kw, fees.minimum_kw[charge]) > fees.limits_kw[charge, -1] + TOLERANCE_KW


@kernel
def billed_days(billing: Billing, row: int, first_day: int, end_day: int) -> tuple[int, int]:
    """The days of this step's month, from 0, at which an episode of these days begins and ends."""
    start = billing.month_start[row]
    return max(first_day - start, 0), min(end_day - start, billing.month_days[row])


@allocating_kernel
def book(
    fees: Fees, billing: Billing, row: int, first_day: int, end_day: int, daily_kw: Floats, meter_kw: float
) -> tuple[float, bool]:
    """Enter a step in the month's daily peaks, which are cleared as the month ends.

    Returns what it adds to the fees, of which a part of a month pays its share, and whether a peak is past its steps.
    """
    added, is_past = 0.0, False
    day = billing.day[row]
    for charge in range(len(daily_kw)):
        if billing.covered[row, charge] and meter_kw > daily_kw[charge, day]:
            before = month_peak(daily_kw[charge], fees.top_days[charge])
            daily_kw[charge, day] = meter_kw
            after = month_peak(daily_kw[charge], fees.top_days[charge])
            added += fee(fees, charge, after) - fee(fees, charge, before)
            is_past = is_past or is_past_the_steps(fees, charge, after)
    if billing.month_start[row + 1] != billing.month_start[row]:
        daily_kw[:] = 0.0
    first, end = billed_days(billing, row, first_day, end_day)
    return added * (end - first) / billing.month_days[row], is_past
