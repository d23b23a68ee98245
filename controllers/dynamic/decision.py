"""One-step lookahead: choose the battery power for the current step.

The problem is to minimise the step's expected bill over equally likely net loads, plus the cost-to-go of the energy
stored afterwards. If both terms are convex, bisection finds the power at which the marginal cost equals the marginal
value of stored energy. Otherwise the breakpoints of the bill and the levels of stored energy are searched.
"""

from functools import lru_cache

import numpy as np

from controllers.dynamic.mean_curve import COST, POWER, REQUEST, allocate_mean_curve, fill_mean_curve, general_case_flag
from ems_gym.model.curve import fill_cost_curve, is_convex, segment_count
from ems_gym.model.physics import Plant, plant_from_array
from ems_gym.model.value_grid import best_power_on_grid
from ems_gym.support.compiled import Floats, inner_kernel, kernel, summing_kernel

_FROM, _TO, _SLOPE = range(3)
"""Row indices in an array of cost-curve segments: the start power (kW), the end power (kW) and the cost per kWh."""
_BISECTIONS = 22
"""Number of bisection iterations used to find the best battery power of one step."""
_CONVEXITY_TOLERANCE = 0.02
"""Largest rise in the marginal value of stored energy for which a cost-to-go still counts as convex.

The rise is a fraction of the largest absolute marginal value.
"""


def best_power(plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, cost_to_go: Floats) -> float:
    """Return the battery power (kW) that minimises one step's expected bill plus the cost-to-go.

    Ties go to the power closest to zero. ``net_kw`` holds equally likely net loads. ``cost_to_go`` is the cost after
    the step, at evenly spaced levels of stored energy from empty to full.
    """
    scratch = allocate_mean_curve(len(net_kw), extra_columns=len(cost_to_go))
    return _best_power(*_kernel_arguments(plant), energy_kwh, net_kw, buy, sell, cost_to_go, scratch)


@lru_cache(2)
def _kernel_arguments(plant: Plant) -> tuple[Floats, bool | None]:
    """Return the plant's parameters as an array, with its `general_case_flag`, for passing to a kernel (cached)."""
    return np.array(plant), general_case_flag(plant)


@kernel
def _best_power(
    plant_values: Floats,
    general: bool | None,
    energy_kwh: float,
    net_kw: Floats,
    buy: float,
    sell: float,
    cost_to_go: Floats,
    scratch: Floats,
) -> float:
    """Return the power (kW) minimising a step's expected bill plus cost-to-go, by bisection or exhaustive search."""
    plant = plant_from_array(plant_values)
    marginal_values = scratch[4, : len(cost_to_go) - 1]
    size = (
        _fill_segments(plant, net_kw, buy, sell, scratch)
        if _fill_marginal_values(plant, cost_to_go, marginal_values)
        else 0
    )
    if size:
        return _bisect_best_power(plant, energy_kwh, scratch, size, marginal_values)
    size = fill_mean_curve(plant, net_kw, buy, sell, 0.0, 0.0, general, scratch)
    power = best_power_on_grid(plant, energy_kwh, scratch[POWER, :size], scratch[COST, :size], cost_to_go)
    return request_for_mean_power(scratch, size, power)


@inner_kernel
def request_for_mean_power(curve: Floats, size: int, power_kw: float) -> float:
    """Return the power (kW) to request so that the mean applied power, after grid limits, equals ``power_kw``.

    The request is interpolated on a curve written by `fill_mean_curve`.
    """
    knot = 1
    while knot < size - 1 and curve[POWER, knot] < power_kw:
        knot += 1
    if size < 2 or power_kw == 0 or curve[POWER, knot] <= curve[POWER, knot - 1]:
        return power_kw
    share = (power_kw - curve[POWER, knot - 1]) / (curve[POWER, knot] - curve[POWER, knot - 1])
    return curve[REQUEST, knot - 1] + share * (curve[REQUEST, knot] - curve[REQUEST, knot - 1])


@inner_kernel
def _fill_marginal_values(plant: Plant, cost_to_go: Floats, marginal_values: Floats) -> bool:
    """Write the marginal value per kWh of each stored-energy cell, and return whether the cost-to-go is convex."""
    lowest, largest, rise = np.inf, 0.0, 0.0
    for cell in range(len(marginal_values)):
        value = marginal_values[cell] = (
            -(cost_to_go[cell + 1] - cost_to_go[cell]) * len(marginal_values) / plant.usable_kwh
        )
        lowest, largest = min(lowest, value), max(largest, abs(value))
        rise = max(rise, value - lowest)
    return rise <= _CONVEXITY_TOLERANCE * largest


@inner_kernel
def _fill_segments(plant: Plant, net_kw: Floats, buy: float, sell: float, segments: Floats) -> int:
    """Write the cost-curve segments of every net-load outcome, and return their count (0 if any is non-convex)."""
    count, size = segment_count(plant), 0
    for net in net_kw:
        knots, slopes = segments[_FROM, size : size + count + 1], segments[_SLOPE, size : size + count]
        fill_cost_curve(plant, net, buy, sell, knots, slopes)
        if not (0 <= sell <= buy or is_convex(knots, slopes)):
            return 0
        for j in range(count):
            segments[_TO, size + j] = knots[j + 1]
        size += count
    return size


@summing_kernel
def _bisect_best_power(plant: Plant, energy_kwh: float, segments: Floats, size: int, marginal_values: Floats) -> float:
    """Bisect for the battery power (kW) at which a step's expected marginal cost equals the value of a stored kWh.

    The cost curves must be convex. The marginal value is interpolated, so it varies continuously with the power.
    """
    low = high = 0.0
    for segment in range(size):
        low, high = min(low, segments[_FROM, segment]), max(high, segments[_TO, segment])
    low = max(low, -energy_kwh / plant.step_hours)
    high = min(high, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    for _ in range(_BISECTIONS):
        power = 0.5 * (low + high)
        value = _interpolate_marginal_value((energy_kwh + plant.step_hours * power) / plant.usable_kwh, marginal_values)
        slope = 0.0
        for segment in range(size):  # beyond a grid limit the request is clipped, so the slope there is zero
            within = (segments[_FROM, segment] <= power) & (power < segments[_TO, segment])  # `&` avoids a branch
            net_slope = segments[_SLOPE, segment] - value
            slope += net_slope if within else 0.0
        if slope > 0 or (slope == 0 and power > 0):
            high = power
        else:
            low = power
    return min(max(0.0, low), high)


@inner_kernel
def _interpolate_marginal_value(state_of_charge: float, marginal_values: Floats) -> float:
    """Return the marginal value per kWh at a state of charge from 0 to 1, interpolated between cell centres."""
    position = min(max(state_of_charge * len(marginal_values) - 0.5, 0.0), len(marginal_values) - 1.0)
    below = min(int(position), len(marginal_values) - 2)
    return marginal_values[below] + (position - below) * (marginal_values[below + 1] - marginal_values[below])
