"""What today's peak costs, given that the rest of the month may raise it anyway.

The later days will aim at some cap. A low one forgoes cheap energy, and the worst of those days may pass it. Both are
judged on past days, and the best cap is taken for each peak that today may have.
"""

from typing import NamedTuple

import numpy as np

from controllers.peaks.need import least_daily_caps
from controllers.peaks.past import Past
from ems_gym.billing.peak_rates import TOLERANCE_KW, Fees, fee
from ems_gym.model.curve import Caps, cost_curves, curve_costs
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, allocating_kernel, kernel

_MARGIN_KW = 0.001
"""How far below a step's limit to aim."""
_LOAD_LEVELS, _CHARGING_LEVELS = 52, 12
"""So many levels reach up to the highest load, and so many on to that with full charging."""
_TRIED_CAPS = 7
_USUAL_EXCESS = 0.25
"""As a share of the cap."""
_HEADROOM = 0.2
"""Room to recharge is worth this share of a charge by the kW: the cap lies where the month passes it so often."""
_WELL_SPENT = 0.7
"""A policy does about as well as hindsight would with this share of the battery."""
_DAYS_ALIKE = 4
"""Hot and cold days come in spells, so this many count as one draw."""


class Month(NamedTuple):
    """Where one charge stands in one month."""

    earlier_kw: Floats
    """The peaks of the days before today."""
    later_days: int
    share: float
    """The part of the fee that is billed."""


class Stake(NamedTuple):
    levels_kw: Floats
    """Rising peaks that today may have."""
    costs: Floats
    """For each, the fee and the later days' energy, up to a constant."""
    caps_kw: Floats
    """For each, the best cap for the rest of today once it is reached."""
    aims_kw: Floats
    """For each, what is safe to aim at."""
    highest_kw: float
    """The highest load of the past days."""

    def usual_excess(self, cap_kw: float) -> float:
        """A charge in steps has no slope, so it is judged by an excess of this size."""
        return _USUAL_EXCESS * max(cap_kw, self.highest_kw / 10)

    def cost_of_excess(self, cap_kw: float, excess_kw: float) -> float:
        at_cap, above = np.interp([cap_kw, cap_kw + excess_kw], self.levels_kw, self.costs)
        return max(above - at_cap, 0.0)

    def cap(self, today_kw: float) -> float:
        return max(self.caps_kw[self.levels_kw.searchsorted(today_kw + TOLERANCE_KW) - 1], today_kw)


def stake_of(plant: Plant, fees: Fees, charge: int, past: Past, month: Month) -> Stake:
    counts, top_days = past.covered[:, charge].copy(), fees.top_days[charge]
    highest_days = np.sort(np.r_[month.earlier_kw, np.zeros(top_days)])[::-1][:top_days].copy()
    highest_kw = max(past.net_kw[counts].max(initial=0.0) + plant.standby_kw, highest_days[0], 10 * _MARGIN_KW)
    most_kw = highest_kw + plant.max_charge_kw / plant.charge_efficiency
    limits_kw = fees.limits_kw[charge][np.isfinite(fees.limits_kw[charge])]
    even_kw = np.r_[np.linspace(0, highest_kw, _LOAD_LEVELS), np.linspace(highest_kw, most_kw, _CHARGING_LEVELS + 1)]
    around_limits_kw = (limits_kw[:, None] + [-_MARGIN_KW, 0.0, _MARGIN_KW]).ravel()
    bends_kw = np.r_[around_limits_kw, highest_days, fees.minimum_kw[charge]].clip(0)
    levels_kw = np.unique(np.r_[even_kw, bends_kw, 3 * max(most_kw, bends_kw.max())])

    smaller = plant._replace(usable_kwh=_WELL_SPENT * plant.usable_kwh)
    least_kw = least_daily_caps(smaller, past.net_kw, counts, levels_kw)
    unshaved_kw = np.minimum(least_kw.repeat(len(counts) // len(least_kw)) + past.surprise_kw, past.net_kw)
    least_kw = np.maximum(least_kw, (counts * unshaved_kw).reshape(len(least_kw), -1).max(axis=1))
    held = np.bincount(levels_kw.searchsorted(least_kw), past.weights, len(levels_kw)).cumsum()
    draws = max(month.later_days / _DAYS_ALIKE, min(month.later_days, 1))
    worst_chances = np.diff(held**draws, prepend=0.0)
    ranks = np.arange(2, min(month.later_days, top_days + 1) + 1)
    next_worst_kw = np.quantile(
        least_kw, 1 - ranks / (month.later_days + 1), weights=past.weights, method="inverted_cdf"
    )

    usual_kw = min(float(np.median(least_kw)), highest_kw)
    tried_kw = usual_kw + (most_kw - usual_kw) * np.linspace(0, 1, _TRIED_CAPS) ** 2
    tried_kw = np.union1d(tried_kw, limits_kw[(usual_kw < limits_kw) & (limits_kw < most_kw)])
    energy = np.interp(levels_kw, tried_kw, _daily_energy_costs(plant, past, counts, tried_kw))
    costs = _costs(
        fees, charge, highest_days, levels_kw, worst_chances, next_worst_kw, energy, month.later_days, month.share
    )

    with_today = costs + energy - _HEADROOM * month.share * fees.per_kw[charge] * levels_kw
    # A load may lie on a limit, but rounding may take an aim at it past it.
    aims_kw = np.where(np.isin(levels_kw, limits_kw), (levels_kw - _MARGIN_KW).clip(0), levels_kw)
    caps_kw = _best_from_each(aims_kw, with_today, rounding=1e-9 * (1 + costs[-1]))
    return Stake(levels_kw, costs, caps_kw, aims_kw, highest_kw)


def _best_from_each(levels_kw: Floats, costs: Floats, rounding: float) -> Floats:
    """For each level, the cheapest from it upward; on a tie, the highest."""
    best_kw, best = levels_kw.copy(), len(levels_kw) - 1
    for at in reversed(range(len(levels_kw))):
        if costs[at] < costs[best] - rounding:
            best = at
        best_kw[at] = levels_kw[best]
    return best_kw


def _daily_energy_costs(plant: Plant, past: Past, counts: np.ndarray, caps_kw: Floats) -> Floats:
    """What a day's energy would have cost under each of these rising caps, above that under the last."""
    data = (plant, past.net_kw[None], past.buy, past.sell)
    plain, half_kwh, costs = cost_curves(*data), plant.usable_kwh / 2, []
    steep = 3 * np.abs(plain.slopes).max() * counts
    for cap_kw in caps_kw:
        capped = cost_curves(*data, Caps(np.full(len(counts), cap_kw), steep))
        power_kw = cheapest_powers(plant, capped.knots[0], capped.slopes[0], half_kwh, half_kwh)
        costs.append(plant.step_hours * curve_costs(plain, power_kw[None]).sum() / len(past.weights))
    return np.minimum.accumulate(costs) - min(costs)


@allocating_kernel
def _costs(
    fees: Fees,
    charge: int,
    highest_days: Floats,
    levels_kw: Floats,
    worst_chances: Floats,
    next_worst_kw: Floats,
    energy: Floats,
    later_days: int,
    share: float,
) -> Floats:
    """For each level of today, the least expected cost over the caps of the later days.

    The worst of those days cannot hold less than some level, by these chances; and the next worst not less than these.
    """
    top_days = len(highest_days)
    costs, top = np.full(len(levels_kw), np.inf), np.empty(top_days)
    possible = np.flatnonzero(worst_chances > 0)
    for today in range(len(levels_kw)):
        for cap in range(len(levels_kw) if later_days else 1):
            for day in range(top_days):
                top[day] = highest_days[day]
            _enter(top, levels_kw[today])
            for least_kw in next_worst_kw:
                _enter(top, max(levels_kw[cap], least_kw))
            others_kw, cost = top[:-1].sum(), 0.0
            for worst in possible:
                reached = max(cap, int(worst))  # on average halfway through the later days, and the cap then follows it
                peak_kw = (others_kw + max(top[-1], levels_kw[reached])) / top_days
                later = later_days * (energy[cap] + energy[reached]) / 2
                cost += worst_chances[worst] * (share * fee(fees, charge, peak_kw) + later)
            costs[today] = min(costs[today], cost)
    return costs


@kernel
def _enter(top: Floats, peak_kw: float) -> None:
    """Put a day's peak among the highest, which are in falling order."""
    for day in range(len(top)):
        if peak_kw > top[day]:
            top[day], peak_kw = peak_kw, top[day]
