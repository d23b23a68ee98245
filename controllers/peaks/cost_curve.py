"""The expected cost of today's peak import under a monthly peak charge, and the best import cap.

A peak today costs less if later days would raise the month's peak anyway. Those later days will aim for some cap. A low
cap forgoes cheap energy, and the worst of the days may exceed it regardless. Both effects are estimated from past days,
and the expected cost is minimised over that cap for each peak that today may reach.
"""

from typing import NamedTuple

import numpy as np

from controllers.peaks.energy_need import lowest_feasible_daily_caps
from controllers.peaks.reference_days import ReferenceDays
from ems_gym.billing.peak_rates import FEE_STEP_TOLERANCE_KW, PeakRates, marginal_peak_fee, monthly_peak_fee
from ems_gym.model.curve import ImportCaps, convex_cost_curves, curve_costs
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, allocating_kernel, kernel

_MARGIN_KW = 0.001
"""Safety margin, in kW, by which an import cap stays below the limit of a fee step."""
_LOAD_LEVELS, _CHARGING_LEVELS = 52, 12
"""Numbers of evenly spaced candidate peak levels: up to the highest load, and from there to that plus full charging."""
_TRIAL_CAP_COUNT = 7
"""Number of trial import caps at which the past days' energy cost is optimised. Other caps are interpolated.

The limits of fee steps that lie within the same range are tried as well.
"""
_TYPICAL_EXCESS_SHARE = 0.25
"""Assumed size of a typical excess over an import cap, as a fraction of the cap."""
_HEADROOM_VALUE_SHARE = 0.2
"""Value of the room to recharge that a higher import cap gives, as a fraction of the peak charge's price per kW.

As a result, the cap lies at the level that the rest of the month exceeds with this probability.
"""
_EFFECTIVE_BATTERY_SHARE = 0.7
"""Fraction of the battery's usable energy assumed when estimating which import caps past days could have held.

A real policy does about as well as perfect foresight would with this fraction of the battery.
"""
_DAYS_PER_INDEPENDENT_DRAW = 4
"""Number of days that count as one independent draw when estimating the month's worst peak.

Hot and cold days come in spells, so consecutive days are not independent.
"""


class PeakMonthState(NamedTuple):
    """The state of one peak charge in one month: earlier daily peaks, days left and the billed share of the fee."""

    earlier_kw: Floats
    """Peak import (kW) of each day of the month before today."""
    later_days: int
    """Number of billed days left in the month after today."""
    share: float
    """Fraction of the monthly fee that is billed."""


class PeakCostCurve(NamedTuple):
    """The expected monthly cost and the best import cap for one peak charge, as functions of today's peak import."""

    levels_kw: Floats
    """Candidate values of today's peak import (kW), in ascending order."""
    costs: Floats
    """Expected fee plus the later days' energy cost at each peak level, up to an additive constant."""
    caps_kw: Floats
    """Best import cap (kW) for the rest of today, once each peak level has been reached."""
    targets_kw: Floats
    """Import (kW) that is safe to aim for at each peak level: slightly lower where the level is a fee step's limit."""
    highest_kw: float
    """Highest load (kW) of the past days, or the month's highest peak so far if that is larger."""

    def typical_excess(self, cap_kw: float) -> float:
        """Return the assumed size (kW) of a typical excess over an import cap.

        A stepped fee has no slope, so its marginal cost is measured over an excess of this size.
        """
        return _TYPICAL_EXCESS_SHARE * max(cap_kw, self.highest_kw / 10)

    def cost_of_excess(self, cap_kw: float, excess_kw: float) -> float:
        """Return the increase in expected monthly cost if today's peak exceeds the import cap by ``excess_kw``."""
        at_cap, above = np.interp([cap_kw, cap_kw + excess_kw], self.levels_kw, self.costs)
        return max(above - at_cap, 0.0)

    def cap(self, today_peak_kw: float) -> float:
        """Return the best import cap (kW) for the rest of today, which is at least today's peak so far."""
        return max(self.caps_kw[self.levels_kw.searchsorted(today_peak_kw + FEE_STEP_TOLERANCE_KW) - 1], today_peak_kw)


def build_peak_cost_curve(
    plant: Plant, fees: PeakRates, charge: int, past: ReferenceDays, month: PeakMonthState
) -> PeakCostCurve:
    """Build the curve of expected monthly cost and best import cap against today's peak, for one peak charge."""
    is_counted, top_days = past.covered[:, charge].copy(), fees.top_days[charge]
    top_peaks_kw = np.sort(np.r_[month.earlier_kw, np.zeros(top_days)])[::-1][:top_days].copy()
    highest_kw = max(past.net_kw[is_counted].max(initial=0.0) + plant.standby_kw, top_peaks_kw[0], 10 * _MARGIN_KW)
    max_import_kw = highest_kw + plant.max_charge_kw / plant.charge_efficiency
    limits_kw = fees.limits_kw[charge][np.isfinite(fees.limits_kw[charge])]
    even_kw = np.r_[
        np.linspace(0, highest_kw, _LOAD_LEVELS), np.linspace(highest_kw, max_import_kw, _CHARGING_LEVELS + 1)
    ]
    around_limits_kw = (limits_kw[:, None] + [-_MARGIN_KW, 0.0, _MARGIN_KW]).ravel()
    breakpoints_kw = np.r_[around_limits_kw, top_peaks_kw, fees.minimum_kw[charge], fees.tiers[charge, :, 0]].clip(0)
    levels_kw = np.unique(np.r_[even_kw, breakpoints_kw, 3 * max(max_import_kw, breakpoints_kw.max())])

    derated_plant = plant._replace(usable_kwh=_EFFECTIVE_BATTERY_SHARE * plant.usable_kwh)
    lowest_caps_kw = lowest_feasible_daily_caps(derated_plant, past.net_kw, is_counted, levels_kw)
    unshaved_kw = np.minimum(
        lowest_caps_kw.repeat(len(is_counted) // len(lowest_caps_kw)) + past.surprise_kw, past.net_kw
    )
    lowest_caps_kw = np.maximum(lowest_caps_kw, (is_counted * unshaved_kw).reshape(len(lowest_caps_kw), -1).max(axis=1))
    held_probability = np.bincount(levels_kw.searchsorted(lowest_caps_kw), past.weights, len(levels_kw)).cumsum()
    draws = max(month.later_days / _DAYS_PER_INDEPENDENT_DRAW, min(month.later_days, 1))
    worst_probabilities = np.diff(held_probability**draws, prepend=0.0)
    ranks = np.arange(2, min(month.later_days, top_days + 1) + 1)
    next_worst_kw = np.quantile(
        lowest_caps_kw, 1 - ranks / (month.later_days + 1), weights=past.weights, method="inverted_cdf"
    )

    median_cap_kw = min(float(np.median(lowest_caps_kw)), highest_kw)
    trial_caps_kw = median_cap_kw + (max_import_kw - median_cap_kw) * np.linspace(0, 1, _TRIAL_CAP_COUNT) ** 2
    trial_caps_kw = np.union1d(trial_caps_kw, limits_kw[(median_cap_kw < limits_kw) & (limits_kw < max_import_kw)])
    daily_energy_costs = np.interp(
        levels_kw, trial_caps_kw, _daily_energy_costs(plant, past, is_counted, trial_caps_kw)
    )
    costs = _expected_month_costs(
        fees,
        charge,
        top_peaks_kw,
        levels_kw,
        worst_probabilities,
        next_worst_kw,
        daily_energy_costs,
        month.later_days,
        month.share,
    )

    headroom_value = (
        _HEADROOM_VALUE_SHARE
        * month.share
        * min(marginal_peak_fee(fees, charge, kw) for kw in (median_cap_kw, levels_kw[-1]))
    )
    total_costs = costs + daily_energy_costs - headroom_value * levels_kw
    # A peak exactly on a fee step's limit is allowed, but aiming for the limit could exceed it through rounding.
    targets_kw = np.where(np.isin(levels_kw, limits_kw), (levels_kw - _MARGIN_KW).clip(0), levels_kw)
    caps_kw = _cheapest_at_or_above(targets_kw, total_costs, tolerance=1e-9 * (1 + costs[-1]))
    return PeakCostCurve(levels_kw, costs, caps_kw, targets_kw, highest_kw)


def _cheapest_at_or_above(levels_kw: Floats, costs: Floats, tolerance: float) -> Floats:
    """Return, for each peak level, the cheapest level (kW) at or above it. Ties go to the highest level."""
    best_kw, best = levels_kw.copy(), len(levels_kw) - 1
    for level in reversed(range(len(levels_kw))):
        if costs[level] < costs[best] - tolerance:
            best = level
        best_kw[level] = levels_kw[best]
    return best_kw


def _daily_energy_costs(plant: Plant, past: ReferenceDays, is_counted: np.ndarray, caps_kw: Floats) -> Floats:
    """Return the past days' mean energy cost under each ascending import cap, relative to the highest cap."""
    data = (plant, past.net_kw[None], past.buy, past.sell)
    uncapped, half_kwh, costs = convex_cost_curves(*data), plant.usable_kwh / 2, []
    penalty = 3 * np.abs(uncapped.slopes).max() * is_counted
    for cap_kw in caps_kw:
        capped = convex_cost_curves(*data, ImportCaps(np.full(len(is_counted), cap_kw), penalty))
        power_kw = cheapest_powers(plant, capped.knots[0], capped.slopes[0], half_kwh, half_kwh)
        costs.append(plant.step_hours * curve_costs(uncapped, power_kw[None]).sum() / len(past.weights))
    return np.minimum.accumulate(costs) - min(costs)


@allocating_kernel
def _expected_month_costs(
    fees: PeakRates,
    charge: int,
    top_peaks_kw: Floats,
    levels_kw: Floats,
    worst_probabilities: Floats,
    next_worst_kw: Floats,
    daily_energy_costs: Floats,
    later_days: int,
    share: float,
) -> Floats:
    """Return the month's expected fee plus later energy cost for each level of today's peak, under the best later cap.

    ``worst_probabilities`` is the distribution of the lowest level that the worst remaining day can hold.
    ``next_worst_kw`` holds the lowest levels that the next worst days can hold.
    """
    top_days = len(top_peaks_kw)
    costs, peaks_kw = np.full(len(levels_kw), np.inf), np.empty(top_days)
    possible = np.flatnonzero(worst_probabilities > 0)
    for today in range(len(levels_kw)):
        for cap in range(len(levels_kw) if later_days else 1):
            for day in range(top_days):
                peaks_kw[day] = top_peaks_kw[day]
            _insert_peak(peaks_kw, levels_kw[today])
            for least_kw in next_worst_kw:
                _insert_peak(peaks_kw, max(levels_kw[cap], least_kw))
            other_peaks_kw, cost = peaks_kw[:-1].sum(), 0.0
            for worst in possible:
                # On average the worst day comes halfway through the later days, and the cap then rises to its peak.
                reached = max(cap, int(worst))
                peak_kw = (other_peaks_kw + max(peaks_kw[-1], levels_kw[reached])) / top_days
                later_energy_cost = later_days * (daily_energy_costs[cap] + daily_energy_costs[reached]) / 2
                cost += worst_probabilities[worst] * (
                    share * monthly_peak_fee(fees, charge, peak_kw) + later_energy_cost
                )
            costs[today] = min(costs[today], cost)
    return costs


@kernel
def _insert_peak(top_peaks_kw: Floats, peak_kw: float) -> None:
    """Insert a day's peak, in place, into a descending array of the highest daily peaks, dropping the lowest."""
    for day in range(len(top_peaks_kw)):
        if peak_kw > top_peaks_kw[day]:
            top_peaks_kw[day], peak_kw = peak_kw, top_peaks_kw[day]
