"""The cost curve: the bill of one step as a piecewise linear function of the battery's power."""

import math
from typing import NamedTuple

import numpy as np

from ems_gym.model.physics import Plant, cost_rate, demand, export_limit, plant_in, power_for_meter, power_range
from ems_gym.support.compiled import Floats, inner_kernel, kernel


class Curves(NamedTuple):
    """The bill for each hour, or its convex envelope. The leading axes are scenario and step."""

    knots: Floats
    """Rising powers in kW, from the lowest allowed to the highest. Some may coincide."""
    slopes: Floats
    """The cost of a kWh between one knot and the next. On an envelope it rises."""
    base: Floats
    """The cost for each hour at the first knot."""


class Caps(NamedTuple):
    """How a planner sees peak charges: at each step, imports above a cap cost more."""

    meter_kw: Floats
    penalty: Floats
    """For each kWh above the cap."""


NO_CAPS = Caps(np.empty(0), np.empty(0))
MOST_SEGMENTS = 5
"""Of a curve under an export limit and a cap."""


@inner_kernel
def segment_count(plant: Plant) -> int:
    """The curve bends at 0, where the meter reads 0 and, under an export limit, where curtailment ends."""
    return 3 if math.isinf(plant.export_limit_kw) else 4


@inner_kernel
def fill_curve(plant: Plant, net_kw: float, buy: float, sell: float, knots: Floats, slopes: Floats) -> None:
    """Write the true bill of one step at one net load into the first `segment_count` segments."""
    count = segment_count(plant)
    lowest, highest = power_range(plant, net_kw, sell)
    limit_kw = export_limit(plant, sell)
    balance = min(max(power_for_meter(plant, net_kw, 0.0), lowest), highest)
    knots[0], knots[count] = lowest, highest
    knots[1], knots[count - 1] = min(balance, 0.0), max(balance, 0.0)
    if count == 4:
        curtailment_ends = power_for_meter(plant, net_kw, -limit_kw)
        knots[2] = min(max(curtailment_ends, 0.0), highest)
    for j in range(count):
        middle = 0.5 * (knots[j] + knots[j + 1])
        meter = demand(plant, net_kw, middle, 0.0)
        if meter > 0:
            price = buy
        elif meter >= -limit_kw:
            price = sell
        else:
            price = 0.0  # PV that would be curtailed is free
        slopes[j] = slope_at(plant, middle, price)


@inner_kernel
def slope_at(plant: Plant, power_kw: float, price: float) -> float:
    """What one more kWh for the battery costs at this power, if one more at the meter has this price."""
    if power_kw > 0:
        return price / plant.charge_efficiency
    return price * plant.discharge_efficiency - plant.wear_cost


@inner_kernel
def add_cap(plant: Plant, net_kw: float, cap_kw: float, penalty: float, knots: Floats, slopes: Floats) -> float:
    """Bend a curve at a cap on the meter, in its spare last segment. Returns what that adds at the first knot."""
    last = len(slopes) - 1
    bend = min(max(power_for_meter(plant, net_kw, cap_kw), knots[0]), knots[last])
    at = last
    while at > 0 and knots[at] >= bend:
        knots[at + 1], slopes[at] = knots[at], slopes[at - 1]
        at -= 1
    knots[at + 1] = bend
    for j in range(at + 1, last + 1):
        is_charging = knots[j] + knots[j + 1] > 0
        slopes[j] += penalty / plant.charge_efficiency if is_charging else penalty * plant.discharge_efficiency
    return penalty * max(demand(plant, net_kw, knots[0], 0.0) - cap_kw, 0.0)


def are_convex_prices(buy: Floats, sell: Floats) -> bool:
    """Whether the bill is convex whatever the load and the battery."""
    return bool(((sell >= 0) & (sell <= buy)).all())


@inner_kernel
def is_convex(knots: Floats, slopes: Floats) -> bool:
    """Whether the slope never falls. Empty segments do not count."""
    highest = -np.inf
    for j in range(len(slopes)):
        if knots[j + 1] > knots[j]:
            if slopes[j] < highest:
                return False
            highest = slopes[j]
    return True


@inner_kernel
def _convexify(knots: Floats, slopes: Floats) -> None:
    """From each corner of the envelope, follow the chord of least slope."""
    count = len(slopes)
    corner = 0
    while corner < count:
        least, reach, rise = np.inf, count, 0.0
        for j in range(corner, count):
            rise += slopes[j] * (knots[j + 1] - knots[j])
            run = knots[j + 1] - knots[corner]
            if run > 0 and rise / run < least:
                least, reach = rise / run, j + 1
        if least == np.inf:  # only empty segments are left
            least = slopes[max(corner - 1, 0)]
        for j in range(corner, reach):
            slopes[j] = least
        corner = reach


def cost_curves(plant: Plant, net_kw: Floats, buy: Floats, sell: Floats, caps: Caps = NO_CAPS) -> Curves:
    """The convex envelopes, for net loads of shape (scenarios, steps) and prices of shape (steps,)."""
    return _curves(plant, net_kw, buy, sell, caps, envelope=True)


def true_curves(plant: Plant, net_kw: Floats, buy: Floats, sell: Floats, caps: Caps = NO_CAPS) -> Curves:
    """The bill itself. It may differ from its envelope where prices break 0 <= sell <= buy."""
    return _curves(plant, net_kw, buy, sell, caps, envelope=False)


def _curves(plant: Plant, net_kw: Floats, buy: Floats, sell: Floats, caps: Caps, envelope: bool) -> Curves:
    count = segment_count(plant) + (1 if len(caps.meter_kw) else 0)
    curves = Curves(np.empty((*net_kw.shape, count + 1)), np.empty((*net_kw.shape, count)), np.empty(net_kw.shape))
    _fill_curves(np.array(plant), net_kw, buy, sell, *caps, envelope, *curves)
    return curves


@kernel
def _fill_curves(
    plant_values: Floats,
    net_kw: Floats,
    buy: Floats,
    sell: Floats,
    cap_kw: Floats,
    penalty: Floats,
    envelope: bool,
    knots: Floats,
    slopes: Floats,
    base: Floats,
) -> None:
    plant, (scenarios, steps, count) = plant_in(plant_values), slopes.shape
    for s in range(scenarios):
        for t in range(steps):
            fill_curve(plant, net_kw[s, t], buy[t], sell[t], knots[s, t], slopes[s, t])
            base[s, t] = cost_rate(plant, net_kw[s, t], knots[s, t, 0], buy[t], sell[t], 0.0)
            if len(cap_kw):
                base[s, t] += add_cap(plant, net_kw[s, t], cap_kw[t], penalty[t], knots[s, t], slopes[s, t])
            rises = True
            for j in range(1, count):
                rises = rises and slopes[s, t, j] >= slopes[s, t, j - 1]
            if envelope and not rises:
                _convexify(knots[s, t], slopes[s, t])


def curve_costs(curves: Curves, power_kw: Floats) -> Floats:
    """The cost for each hour, on the curves, of powers of shape (scenarios, steps)."""
    costs = curves.base.copy()
    _add_costs(curves.knots, curves.slopes, power_kw, costs)
    return costs


@kernel
def _add_costs(knots: Floats, slopes: Floats, power_kw: Floats, costs: Floats) -> None:
    for s in range(costs.shape[0]):
        for t in range(costs.shape[1]):
            cost = 0.0
            for j in range(slopes.shape[2]):
                reached = min(max(power_kw[s, t], knots[s, t, j]), knots[s, t, j + 1])
                cost += slopes[s, t, j] * (reached - knots[s, t, j])
            costs[s, t] += cost
