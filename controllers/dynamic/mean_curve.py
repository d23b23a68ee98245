"""The expected bill of a step whose net load is not yet known."""

import numpy as np

from ems_gym.model.curve import MOST_SEGMENTS, add_cap, fill_curve, segment_count, slope_at
from ems_gym.model.physics import Plant, export_limit, power_for_meter
from ems_gym.support.compiled import Floats, inner_kernel

REQUEST, POWER, COST = range(3)
_RISE_OF_SHARE, _RISE_OF_SLOPE = POWER, COST
"""Until they are summed, those rows hold what changes at a knot: the share of outcomes not cut, and the slope."""


def room_for_mean_curve(outcomes: int, spare: int = 0) -> Floats:
    """An array for `fill_mean_curve`. Its last two rows are scratch."""
    return np.empty((5, outcomes * (MOST_SEGMENTS + 1) + spare))


def general_case(plant: Plant, is_capped: bool = False) -> bool | None:
    """What `fill_mean_curve` takes as ``general``. With ``None``, numba leaves that case out, and compiles sooner."""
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
    """Write each knot's `REQUEST`, with the mean `POWER` and `COST` that it leads to. Returns how many there are.

    The net loads are equally likely. A limit may cut the request under some of them.
    """
    if general is None:
        return _fill_unlimited(plant, net_kw, buy, sell, curve)
    if not penalty and _is_unlimited(plant, sell):
        return _fill_unlimited(plant, net_kw, buy, sell, curve)
    return _fill_any(plant, net_kw, buy, sell, cap_kw, penalty, curve)


@inner_kernel
def _fill_any(
    plant: Plant, net_kw: Floats, buy: float, sell: float, cap_kw: float, penalty: float, curve: Floats
) -> int:
    count, weight = segment_count(plant) + (1 if penalty else 0), 1 / len(net_kw)
    knots, slopes = curve[3, : count + 1], curve[4, :count]
    size, power = 0, 0.0
    for net in net_kw:  # put every knot in order, with what changes there
        fill_curve(plant, net, buy, sell, knots, slopes)
        if penalty:
            add_cap(plant, net, cap_kw, penalty, knots, slopes)
        power += weight * knots[0]
        for j in range(count + 1):
            at = size
            while at > 0 and curve[REQUEST, at - 1] >= knots[j]:
                at -= 1
            if at == size or curve[REQUEST, at] != knots[j]:
                for row in range(3):
                    for moved in range(size, at, -1):
                        curve[row, moved] = curve[row, moved - 1]
                curve[REQUEST, at], curve[_RISE_OF_SHARE, at], curve[_RISE_OF_SLOPE, at] = knots[j], 0.0, 0.0
                size += 1
            if j < count:
                curve[_RISE_OF_SHARE, at] += weight
                curve[_RISE_OF_SLOPE, at] += weight * slopes[j]
            if j > 0:
                curve[_RISE_OF_SHARE, at] -= weight
                curve[_RISE_OF_SLOPE, at] -= weight * slopes[j - 1]
    share = slope = cost = 0.0
    for at in range(size):
        width = curve[REQUEST, at] - curve[REQUEST, max(at - 1, 0)]
        power, cost = power + share * width, cost + slope * width
        share, slope = share + curve[_RISE_OF_SHARE, at], slope + curve[_RISE_OF_SLOPE, at]
        curve[POWER, at], curve[COST, at] = power, cost
    return size


@inner_kernel
def _is_unlimited(plant: Plant, sell: float) -> bool:
    return plant.charging_limit_kw == plant.discharging_limit_kw == export_limit(plant, sell) == np.inf


@inner_kernel
def _fill_unlimited(plant: Plant, net_kw: Floats, buy: float, sell: float, curve: Floats) -> int:
    """The usual case, ten times as fast: no request is cut, and the curve bends only at 0 and where a meter reads 0.

    It is quickest if the net loads rise.
    """
    count, lowest, highest = len(net_kw), -plant.max_discharge_kw, plant.max_charge_kw
    balances = curve[3]
    for k in range(count):
        balance, at = min(max(power_for_meter(plant, net_kw[count - 1 - k], 0.0), lowest), highest), k
        while at > 0 and balances[at - 1] > balance:
            balances[at] = balances[at - 1]
            at -= 1
        balances[at] = balance
    curve[REQUEST, 0], curve[POWER, 0], curve[COST, 0] = lowest, lowest, 0.0
    size, buying, power, cost = 1, 0, lowest, 0.0
    while power < highest:
        bend = balances[buying] if buying < count else highest
        further = min(bend, 0.0) if power < 0 else bend
        if further > power:
            cost += slope_at(plant, further, sell + (buy - sell) * buying * (1 / count)) * (further - power)
            curve[REQUEST, size], curve[POWER, size], curve[COST, size] = further, further, cost
            size, power = size + 1, further
        buying += further == bend
    return size
