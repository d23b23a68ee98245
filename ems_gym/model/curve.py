"""Cost curves: the cost per hour of one step as a piecewise linear function of the battery's power.

A curve is stored as its breakpoints (``knots``), the slope of each segment, and the cost at the first breakpoint. It is
convex if 0 <= sell price <= buy price. For other prices, solvers that need convexity use its convex envelope, the
largest convex function that is nowhere above it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.model.physics import (
    Plant,
    cost_rate,
    export_limit,
    plant_from_array,
    power_for_meter,
    power_range,
    uncurtailed_meter_power,
)
from ems_gym.support.compiled import Floats, inner_kernel, kernel


class CostCurves(NamedTuple):
    """Piecewise linear curves of cost per hour against battery power. The leading axes are scenario and step.

    They hold either the true cost or its convex envelope.
    """

    knots: Floats
    """The breakpoints in kW, in ascending order from the lowest allowed power to the highest. Some may coincide."""
    slopes: Floats
    """The marginal cost per kWh on each segment between breakpoints. On a convex envelope it never decreases."""
    base: Floats
    """The cost per hour at the first breakpoint."""


class ImportCaps(NamedTuple):
    """A soft import cap for each step, with a penalty per kWh above it. Planners use it to model peak charges."""

    meter_kw: Floats
    """The import cap in kW at each step."""
    penalty: Floats
    """The extra cost per kWh imported above the cap, at each step."""


NO_CAPS = ImportCaps(np.empty(0), np.empty(0))
"""Empty import caps, meaning that cost curves get no peak penalty."""
MAX_CURVE_SEGMENTS = 5
"""The maximum number of segments in a cost curve, reached with both an export limit and an import cap."""


@inner_kernel
def segment_count(plant: Plant) -> int:
    """Return the number of segments in a cost curve without an import cap: 3, or 4 under an export limit.

    The breakpoints are at zero battery power, at a zero meter reading and, under an export limit, where curtailment
    ends.
    """
    return 3 if math.isinf(plant.export_limit_kw) else 4


@partial(inner_kernel, inlined=True)
def fill_cost_curve(plant: Plant, net_kw: float, buy: float, sell: float, knots: Floats, slopes: Floats) -> None:
    """Write the breakpoints and slopes of one step's true cost curve, for one net load, into the given arrays.

    Only the first `segment_count` segments are written.
    """
    lowest, highest = power_range(plant, net_kw, sell)
    zero_meter_kw = min(max(power_for_meter(plant, net_kw, 0.0), lowest), highest)
    below, above = min(zero_meter_kw, 0.0), max(zero_meter_kw, 0.0)
    knots[0], knots[1], slopes[0] = lowest, below, _slope_between(plant, net_kw, buy, sell, lowest, below)
    last = 2
    if segment_count(plant) == 4:
        curtailment_ends = min(max(power_for_meter(plant, net_kw, -export_limit(plant, sell)), 0.0), highest)
        knots[2], slopes[1] = curtailment_ends, _slope_between(plant, net_kw, buy, sell, below, curtailment_ends)
        below, last = curtailment_ends, 3
    knots[last], slopes[last - 1] = above, _slope_between(plant, net_kw, buy, sell, below, above)
    knots[last + 1], slopes[last] = highest, _slope_between(plant, net_kw, buy, sell, above, highest)


@partial(inner_kernel, inlined=True)
def _slope_between(plant: Plant, net_kw: float, buy: float, sell: float, low_kw: float, high_kw: float) -> float:
    """Return the marginal cost per kWh of battery power between two adjacent breakpoints of a true cost curve."""
    middle = 0.5 * (low_kw + high_kw)
    meter = uncurtailed_meter_power(plant, net_kw, middle, 0.0)
    export_price = sell if meter >= -export_limit(plant, sell) else 0.0  # PV that would be curtailed is free
    return marginal_cost_at(plant, middle, buy if meter > 0 else export_price)


@inner_kernel
def marginal_cost_at(plant: Plant, power_kw: float, price: float) -> float:
    """Return the marginal cost per kWh of battery power, from the price at the meter, efficiency and wear cost."""
    if power_kw > 0:
        return price / plant.charge_efficiency
    return price * plant.discharge_efficiency - plant.wear_cost


@inner_kernel
def add_import_cap(plant: Plant, net_kw: float, cap_kw: float, penalty: float, knots: Floats, slopes: Floats) -> float:
    """Add an import cap's breakpoint and penalty to one cost curve in place, and return the rise in its base cost.

    The curve's last segment must be unused. The base cost is the cost per hour at the first breakpoint.
    """
    last = len(slopes) - 1
    breakpoint_kw = min(max(power_for_meter(plant, net_kw, cap_kw), knots[0]), knots[last])
    index = last
    while index > 0 and knots[index] >= breakpoint_kw:
        knots[index + 1], slopes[index] = knots[index], slopes[index - 1]
        index -= 1
    knots[index + 1] = breakpoint_kw
    for j in range(index + 1, last + 1):
        is_charging = knots[j] + knots[j + 1] > 0
        slopes[j] += penalty / plant.charge_efficiency if is_charging else penalty * plant.discharge_efficiency
    return penalty * max(uncurtailed_meter_power(plant, net_kw, knots[0], 0.0) - cap_kw, 0.0)


def convex_price_steps(buy: Floats, sell: Floats) -> NDArray[np.bool_]:
    """Return, for each step, whether 0 <= sell <= buy, which makes its bill convex for any load and battery."""
    return (sell >= 0) & (sell <= buy)


def are_convex_prices(buy: Floats, sell: Floats) -> bool:
    """Return whether 0 <= sell <= buy at every step, which makes the bill convex for any load and battery."""
    return bool(convex_price_steps(buy, sell).all())


@inner_kernel
def is_convex(knots: Floats, slopes: Floats) -> bool:
    """Return whether a piecewise linear cost curve is convex: its slopes never decrease, ignoring empty segments."""
    highest = -np.inf
    for j in range(len(slopes)):
        if knots[j + 1] > knots[j]:
            if slopes[j] < highest:
                return False
            highest = slopes[j]
    return True


@inner_kernel
def _convexify(knots: Floats, slopes: Floats) -> None:
    """Replace the slopes of a piecewise linear cost curve, in place, with those of its convex envelope.

    From each corner of the envelope, the next corner is the end of the chord with the smallest slope.
    """
    count = len(slopes)
    corner = 0
    while corner < count:
        min_slope, next_corner, rise = np.inf, count, 0.0
        for j in range(corner, count):
            rise += slopes[j] * (knots[j + 1] - knots[j])
            run = knots[j + 1] - knots[corner]
            if run > 0 and rise / run < min_slope:
                min_slope, next_corner = rise / run, j + 1
        if min_slope == np.inf:  # only empty segments are left
            min_slope = slopes[max(corner - 1, 0)]
        for j in range(corner, next_corner):
            slopes[j] = min_slope
        corner = next_corner


def convex_cost_curves(
    plant: Plant, net_kw: Floats, buy: Floats, sell: Floats, caps: ImportCaps = NO_CAPS
) -> CostCurves:
    """Build the convex envelope of the cost curve (cost per hour against battery power) for each scenario and step.

    Net loads have shape (scenarios, steps), and prices have shape (steps,).
    """
    return _build_curves(plant, net_kw, buy, sell, caps, envelope=True)


def true_cost_curves(plant: Plant, net_kw: Floats, buy: Floats, sell: Floats, caps: ImportCaps = NO_CAPS) -> CostCurves:
    """Build the exact, possibly non-convex, curve of cost per hour against battery power for each scenario and step.

    A curve may differ from its convex envelope where prices violate 0 <= sell <= buy.
    """
    return _build_curves(plant, net_kw, buy, sell, caps, envelope=False)


def _build_curves(
    plant: Plant, net_kw: Floats, buy: Floats, sell: Floats, caps: ImportCaps, envelope: bool
) -> CostCurves:
    """Allocate and fill the cost curves of all scenarios and steps, as true costs or as their convex envelopes."""
    count = segment_count(plant) + (1 if len(caps.meter_kw) else 0)
    curves = CostCurves(np.empty((*net_kw.shape, count + 1)), np.empty((*net_kw.shape, count)), np.empty(net_kw.shape))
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
    """Write the breakpoints, slopes and base cost of every scenario's and step's cost curve into the given arrays.

    Import caps are added if there are any. With ``envelope``, each curve is replaced by its convex envelope.
    """
    plant, (scenarios, steps, count) = plant_from_array(plant_values), slopes.shape
    for s in range(scenarios):
        for t in range(steps):
            fill_cost_curve(plant, net_kw[s, t], buy[t], sell[t], knots[s, t], slopes[s, t])
            base[s, t] = cost_rate(plant, net_kw[s, t], knots[s, t, 0], buy[t], sell[t], 0.0)
            if len(cap_kw):
                base[s, t] += add_import_cap(plant, net_kw[s, t], cap_kw[t], penalty[t], knots[s, t], slopes[s, t])
            slopes_ascend = True
            for j in range(1, count):
                slopes_ascend = slopes_ascend and slopes[s, t, j] >= slopes[s, t, j - 1]
            if envelope and not slopes_ascend:
                _convexify(knots[s, t], slopes[s, t])


def curve_costs(curves: CostCurves, power_kw: Floats) -> Floats:
    """Evaluate cost curves at battery powers of shape (scenarios, steps), and return the costs per hour."""
    costs = curves.base.copy()
    _add_segment_costs(curves.knots, curves.slopes, power_kw, costs)
    return costs


@kernel
def _add_segment_costs(knots: Floats, slopes: Floats, power_kw: Floats, costs: Floats) -> None:
    """Add to ``costs``, in place, each cost curve's rise from its first breakpoint to the given battery power."""
    for s in range(costs.shape[0]):
        for t in range(costs.shape[1]):
            cost = 0.0
            for j in range(slopes.shape[2]):
                reached = min(max(power_kw[s, t], knots[s, t, j]), knots[s, t, j + 1])
                cost += slopes[s, t, j] * (reached - knots[s, t, j])
            costs[s, t] += cost
