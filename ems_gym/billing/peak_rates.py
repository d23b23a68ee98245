"""The formula for a peak charge's monthly fee. The environment, the bound, the planners and the learner all use it."""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.support.compiled import Floats, Ints, allocating_kernel, kernel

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


def blurred_fee(fees: Fees, charge: int, peak_kw: Any, blur_kw: Any) -> Any:
    """Return `fee` for an array or a tensor of peaks, with each jump widened into a ramp so that it has a gradient."""
    peak_kw = peak_kw.clip(min=fees.minimum_kw[charge])
    total = fees.per_kw[charge] * peak_kw + fees.step_fees[charge, 0]
    for limit_kw, jump in zip(fees.limits_kw[charge], np.diff(fees.step_fees[charge]), strict=False):
        total = total + jump * ((peak_kw - limit_kw - TOLERANCE_KW) / blur_kw).clip(0, 1)
    return total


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
