"""The cost curve: the bill of one step as a convex, piecewise linear function of the battery's power."""

import math
from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, kernel
from ems_gym.model.physics import Plant, cost_rate, demand, power_for_draw, power_range


class Curves(NamedTuple):
    """Convex envelopes of the bill for each hour. The leading axes are scenario and step."""

    knots: Floats
    """Rising powers in kW, from the lowest allowed to the highest. Some may coincide."""
    slopes: Floats
    """The rising cost of a kWh between one knot and the next."""
    base: Floats
    """The cost for each hour at the first knot."""


@kernel
def segment_count(plant: Plant) -> int:
    """The curve bends at 0, where the meter reads 0 and, under an export limit, where curtailment ends."""
    return 3 if math.isinf(plant.export_limit_kw) else 4


@kernel
def fill_curve(plant: Plant, net_kw: float, buy: float, sell: float, knots: Floats, slopes: Floats) -> None:
    """Write the convex envelope for one step and one net load into ``knots`` and ``slopes``."""
    count = len(slopes)
    lowest, highest = power_range(plant, net_kw)
    balance = min(max(power_for_draw(plant, -net_kw), lowest), highest)
    knots[0], knots[count] = lowest, highest
    knots[1], knots[count - 1] = min(balance, 0.0), max(balance, 0.0)
    if count == 4:
        curtailment_ends = power_for_draw(plant, -plant.export_limit_kw - net_kw)
        knots[2] = min(max(curtailment_ends, 0.0), highest)
    convex = True
    for j in range(count):
        middle = 0.5 * (knots[j] + knots[j + 1])
        meter = demand(plant, net_kw, middle, 0.0)
        if meter > 0:
            price = buy
        elif meter >= -plant.export_limit_kw:
            price = sell
        else:
            price = 0.0  # PV that would be curtailed is free
        if middle > 0:
            slopes[j] = price / plant.charge_efficiency
        else:
            slopes[j] = price * plant.discharge_efficiency - plant.wear_cost
        convex = convex and (j == 0 or slopes[j] >= slopes[j - 1])
    if not convex:
        _convexify(knots, slopes)


@kernel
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


@kernel
def cost_curves(plant: Plant, net_kw: Floats, buy: Floats, sell: Floats) -> Curves:
    """The curves for net loads of shape (scenarios, steps) and prices of shape (steps,)."""
    scenarios, steps = net_kw.shape
    knots = np.empty((scenarios, steps, segment_count(plant) + 1))
    slopes = np.empty((scenarios, steps, segment_count(plant)))
    base = np.empty((scenarios, steps))
    for s in range(scenarios):
        for t in range(steps):
            fill_curve(plant, net_kw[s, t], buy[t], sell[t], knots[s, t], slopes[s, t])
            base[s, t] = cost_rate(plant, net_kw[s, t], knots[s, t, 0], buy[t], sell[t], 0.0)
    return Curves(knots, slopes, base)


@kernel
def curve_costs(curves: Curves, power_kw: Floats) -> Floats:
    """The cost for each hour, on the curves, of powers of shape (scenarios, steps)."""
    knots, slopes = curves.knots, curves.slopes
    costs = curves.base.copy()
    for s in range(costs.shape[0]):
        for t in range(costs.shape[1]):
            cost = 0.0
            for j in range(slopes.shape[2]):
                reached = min(max(power_kw[s, t], knots[s, t, j]), knots[s, t, j + 1])
                cost += slopes[s, t, j] * (reached - knots[s, t, j])
            costs[s, t] += cost
    return costs
