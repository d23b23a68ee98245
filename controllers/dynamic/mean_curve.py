"""The expected bill of one step, as a piecewise linear function of the requested battery power.

Each equally likely net load has its own cost curve, and grid limits may clip the request differently for each. The mean
curve has a breakpoint (knot) wherever one of those curves has one. It records the mean applied power and the mean cost
there.
"""

import numpy as np

from ems_gym.model.curve import MAX_CURVE_SEGMENTS, add_import_cap, fill_cost_curve, marginal_cost_at, segment_count
from ems_gym.model.physics import Plant, export_limit, power_for_meter
from ems_gym.support.compiled import Floats, inner_kernel

REQUEST, POWER, COST = range(3)
"""Row indices in an expected-cost curve: the requested power (kW), the mean applied power (kW) and the mean cost.

The cost is per hour, relative to the first breakpoint.
"""
_SHARE_CHANGE, _SLOPE_CHANGE = POWER, COST
"""Rows of an expected-cost curve that temporarily hold each breakpoint's change in unclipped share and in slope.

The unclipped share is the fraction of outcomes in which the request is not clipped. Accumulating the changes turns
these rows into `POWER` and `COST`.
"""


def allocate_mean_curve(outcomes: int, extra_columns: int = 0) -> Floats:
    """Allocate an empty array for a step's expected-cost curve, with two scratch rows for `fill_mean_curve`."""
    return np.empty((5, outcomes * (MAX_CURVE_SEGMENTS + 1) + extra_columns))


def general_case_flag(plant: Plant, is_capped: bool = False) -> bool | None:
    """Return ``True`` if grid limits or an import cap require the general expected-cost kernel, and ``None`` otherwise.

    The result is the ``general`` argument of `fill_mean_curve`. With ``None``, numba omits the general branch and
    compiles faster.
    """
    return True if is_capped or not _is_unlimited(plant, -np.inf) else None


@inner_kernel
def fill_mean_curve(
    plant: Plant,
    net_kw: Floats,
    buy: float,
    sell: float,
    cap_kw: float,
    penalty: float,
    general: bool | None,
    curve: Floats,
) -> int:
    """Write a step's expected-cost curve over equally likely net loads, and return its number of breakpoints.

    Each breakpoint has a `REQUEST`, with the mean `POWER` and `COST` that result from it. A grid limit may clip the
    request for some of the net loads.
    """
    if general is None:
        return _fill_unlimited_curve(plant, net_kw, buy, sell, curve)
    if not penalty and _is_unlimited(plant, sell):
        return _fill_unlimited_curve(plant, net_kw, buy, sell, curve)
    return _fill_general_curve(plant, net_kw, buy, sell, cap_kw, penalty, curve)


@inner_kernel
def _fill_general_curve(
    plant: Plant, net_kw: Floats, buy: float, sell: float, cap_kw: float, penalty: float, curve: Floats
) -> int:
    """Write a step's expected-cost curve, with grid limits and an import cap, and return its breakpoint count."""
    count, weight = segment_count(plant) + (1 if penalty else 0), 1 / len(net_kw)
    knots, slopes = curve[3, : count + 1], curve[4, :count]
    size, power = 0, 0.0
    for net in net_kw:  # insert each breakpoint in sorted order, with its changes in share and slope
        fill_cost_curve(plant, net, buy, sell, knots, slopes)
        if penalty:
            add_import_cap(plant, net, cap_kw, penalty, knots, slopes)
        power += weight * knots[0]
        for j in range(count + 1):
            knot = size
            while knot > 0 and curve[REQUEST, knot - 1] >= knots[j]:
                knot -= 1
            if knot == size or curve[REQUEST, knot] != knots[j]:
                for row in range(3):
                    for moved in range(size, knot, -1):
                        curve[row, moved] = curve[row, moved - 1]
                curve[REQUEST, knot], curve[_SHARE_CHANGE, knot], curve[_SLOPE_CHANGE, knot] = knots[j], 0.0, 0.0
                size += 1
            if j < count:
                curve[_SHARE_CHANGE, knot] += weight
                curve[_SLOPE_CHANGE, knot] += weight * slopes[j]
            if j > 0:
                curve[_SHARE_CHANGE, knot] -= weight
                curve[_SLOPE_CHANGE, knot] -= weight * slopes[j - 1]
    share = slope = cost = 0.0
    for knot in range(size):
        width = curve[REQUEST, knot] - curve[REQUEST, max(knot - 1, 0)]
        power, cost = power + share * width, cost + slope * width
        share, slope = share + curve[_SHARE_CHANGE, knot], slope + curve[_SLOPE_CHANGE, knot]
        curve[POWER, knot], curve[COST, knot] = power, cost
    return size


@inner_kernel
def _is_unlimited(plant: Plant, sell: float) -> bool:
    """Return whether no grid limit restricts charging, discharging or export at the given sell price."""
    return plant.charging_limit_kw == plant.discharging_limit_kw == export_limit(plant, sell) == np.inf


@inner_kernel
def _fill_unlimited_curve(plant: Plant, net_kw: Floats, buy: float, sell: float, curve: Floats) -> int:
    """Write a step's expected-cost curve when no grid limit or import cap applies, and return its breakpoint count.

    This common case is ten times as fast as the general one. No request is clipped, so the only breakpoints are at zero
    power and where the meter reads zero for one of the net loads. It is fastest if the net loads are in ascending
    order.
    """
    count, lowest, highest = len(net_kw), -plant.max_discharge_kw, plant.max_charge_kw
    balances = curve[3]
    for k in range(count):
        balance, position = min(max(power_for_meter(plant, net_kw[count - 1 - k], 0.0), lowest), highest), k
        while position > 0 and balances[position - 1] > balance:
            balances[position] = balances[position - 1]
            position -= 1
        balances[position] = balance
    curve[REQUEST, 0], curve[POWER, 0], curve[COST, 0] = lowest, lowest, 0.0
    size, importing_count, power, cost = 1, 0, lowest, 0.0
    while power < highest:
        next_balance = balances[importing_count] if importing_count < count else highest
        next_power = min(next_balance, 0.0) if power < 0 else next_balance
        if next_power > power:
            cost += marginal_cost_at(plant, next_power, sell + (buy - sell) * importing_count * (1 / count)) * (
                next_power - power
            )
            curve[REQUEST, size], curve[POWER, size], curve[COST, size] = next_power, next_power, cost
            size, power = size + 1, next_power
        importing_count += next_power == next_balance
    return size
