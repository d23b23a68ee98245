"""The formula for a peak charge's monthly fee. The environment, the bound, the planners and the learner all use it."""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.support.compiled import Floats, Ints, allocating_kernel, kernel

FEE_STEP_TOLERANCE_KW = 1e-4
"""The amount in kW by which a peak may exceed a fee step's limit and still be billed in that fee step.

It allows for rounding, since actions are float32.
"""
MAX_MONTH_DAYS = 31
"""The maximum number of days in a month, which is the length of an array of daily peaks."""


class PeakRates(NamedTuple):
    """The rates and fee steps of a tariff's peak charges, as arrays with one row per charge."""

    per_kw: Floats
    minimum_kw: Floats
    top_days: Ints
    limits_kw: Floats
    """The upper limit in kW of each fee step. A shorter row is padded by repeating its last fee step.

    A charge per kW has a single fee step with an infinite limit.
    """
    step_fees: Floats
    """The monthly fee of each fee step."""
    tiers: Floats
    """Pairs of a limit in kW and an addition per kW above it, with shape (charges, tiers, 2), padded with zeros."""


@allocating_kernel
def monthly_peak(daily_kw: Floats, top_days: int) -> float:
    """Return a month's billed peak in kW: the mean of its ``top_days`` highest daily peaks. Future days count as 0."""
    return daily_kw.max() if top_days == 1 else np.sort(daily_kw)[-top_days:].mean()


@kernel
def monthly_peak_fee(fees: PeakRates, charge: int, peak_kw: float) -> float:
    """Return one peak charge's fee for a full month with the given peak import in kW."""
    peak_kw = max(peak_kw, fees.minimum_kw[charge])
    step = 0
    while step < fees.limits_kw.shape[1] - 1 and peak_kw > fees.limits_kw[charge, step] + FEE_STEP_TOLERANCE_KW:
        step += 1
    fee = fees.per_kw[charge] * peak_kw + fees.step_fees[charge, step]
    for tier in fees.tiers[charge]:
        fee += tier[1] * max(peak_kw - tier[0], 0.0)
    return fee


@kernel
def marginal_peak_fee(fees: PeakRates, charge: int, peak_kw: float) -> float:
    """Return one peak charge's monthly fee for each further kW above a given peak, apart from any fee steps."""
    per_kw = fees.per_kw[charge]
    for tier in fees.tiers[charge]:
        per_kw += tier[1] * (peak_kw >= tier[0])
    return per_kw


def is_priced_per_kw(fees: PeakRates, charge: int) -> bool:
    """Return whether a peak charge has a price per kW at any peak, as opposed to fee steps."""
    return bool(fees.per_kw[charge] or fees.tiers[charge, :, 1].any())


def smoothed_peak_fee(fees: PeakRates, charge: int, peak_kw: Any, blur_kw: Any) -> Any:
    """Return a peak charge's monthly fee for an array or tensor of peaks, with each jump smoothed into a ramp.

    Each ramp is ``blur_kw`` wide, and gives a stepped fee a gradient.
    """
    peak_kw = peak_kw.clip(min=fees.minimum_kw[charge])
    total = fees.per_kw[charge] * peak_kw + fees.step_fees[charge, 0]
    for limit_kw, jump in zip(fees.limits_kw[charge], np.diff(fees.step_fees[charge]), strict=False):
        total = total + jump * ((peak_kw - limit_kw - FEE_STEP_TOLERANCE_KW) / blur_kw).clip(0, 1)
    for above_kw, add_per_kw in fees.tiers[charge]:
        total = total + add_per_kw * (peak_kw - above_kw).clip(min=0)
    return total


@kernel
def highest_peak_at_same_fee(fees: PeakRates, charge: int, peak_kw: float) -> float:
    """Return the highest peak import in kW that costs the same monthly fee as the given peak.

    The result does not use the tolerance above a fee step's limit. It is infinite if the fee cannot rise further.
    """
    peak_kw = max(peak_kw, fees.minimum_kw[charge])
    if marginal_peak_fee(fees, charge, peak_kw) > 0:
        return peak_kw
    for tier in fees.tiers[charge]:
        if tier[0] > peak_kw and tier[1] > 0:
            return tier[0]
    for step in range(1, fees.step_fees.shape[1]):
        if fees.step_fees[charge, step] > monthly_peak_fee(fees, charge, peak_kw):
            return max(fees.limits_kw[charge, step - 1], peak_kw)
    return np.inf


@kernel
def exceeds_last_fee_step(fees: PeakRates, charge: int, peak_kw: float) -> bool:
    """Return whether a peak exceeds the limit of a peak charge's last fee step, in which case it pays the last fee."""
    return max(peak_kw, fees.minimum_kw[charge]) > fees.limits_kw[charge, -1] + FEE_STEP_TOLERANCE_KW
