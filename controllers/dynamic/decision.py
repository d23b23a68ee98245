"""One step's decision: the expected cost now, weighed against what stored energy is worth afterwards."""

from functools import lru_cache

import numpy as np

from controllers.dynamic.mean_curve import COST, POWER, REQUEST, fill_mean_curve, general_case, room_for_mean_curve
from ems_gym.model.curve import fill_curve, is_convex, segment_count
from ems_gym.model.physics import Plant, plant_in
from ems_gym.model.value_grid import best_move
from ems_gym.support.compiled import Floats, inner_kernel, kernel, summing_kernel

_FROM, _TO, _SLOPE = range(3)
_BISECTIONS = 22
_DENT = 0.02
"""Values that rise by less than this share of the highest still count as convex."""


def best_power(plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, to_go: Floats) -> float:
    """The power with the least expected cost now and to go; on a tie, the one nearest idle.

    ``net_kw`` are equally likely net loads. ``to_go`` is the cost after the step, at even levels from empty to full.
    """
    scratch = room_for_mean_curve(len(net_kw), spare=len(to_go))
    return _best_power(*_as_taken(plant), energy_kwh, net_kw, buy, sell, to_go, scratch)


@lru_cache(1)
def _as_taken(plant: Plant) -> tuple[Floats, bool | None]:
    return np.array(plant), general_case(plant)


@kernel
def _best_power(
    plant_values: Floats,
    general: bool | None,
    energy_kwh: float,
    net_kw: Floats,
    buy: float,
    sell: float,
    to_go: Floats,
    scratch: Floats,
) -> float:
    plant = plant_in(plant_values)
    values = scratch[4, : len(to_go) - 1]
    size = _fill_segments(plant, net_kw, buy, sell, scratch) if _fill_worth(plant, to_go, values) else 0
    if size:
        return _where_slopes_meet(plant, energy_kwh, scratch, size, values)
    size = fill_mean_curve(plant, net_kw, buy, sell, 0.0, 0.0, general, scratch)
    power = best_move(plant, energy_kwh, scratch[POWER, :size], scratch[COST, :size], to_go)
    return request_for(scratch, size, power)


@inner_kernel
def request_for(curve: Floats, size: int, power_kw: float) -> float:
    """What to ask for, so that the mean power on a mean curve is this."""
    at = 1
    while at < size - 1 and curve[POWER, at] < power_kw:
        at += 1
    if size < 2 or power_kw == 0 or curve[POWER, at] <= curve[POWER, at - 1]:
        return power_kw
    share = (power_kw - curve[POWER, at - 1]) / (curve[POWER, at] - curve[POWER, at - 1])
    return curve[REQUEST, at - 1] + share * (curve[REQUEST, at] - curve[REQUEST, at - 1])


@inner_kernel
def _fill_worth(plant: Plant, to_go: Floats, values: Floats) -> bool:
    """Write the value of a kWh within each cell. Returns whether those fall, as for a convex cost to go."""
    least, most, rise = np.inf, 0.0, 0.0
    for cell in range(len(values)):
        value = values[cell] = -(to_go[cell + 1] - to_go[cell]) * len(values) / plant.usable_kwh
        least, most = min(least, value), max(most, abs(value))
        rise = max(rise, value - least)
    return rise <= _DENT * most


@inner_kernel
def _fill_segments(plant: Plant, net_kw: Floats, buy: float, sell: float, segments: Floats) -> int:
    """Write the segments of all outcomes' curves side by side. Returns how many, or 0 if a curve is not convex."""
    count, size = segment_count(plant), 0
    for net in net_kw:
        knots, slopes = segments[_FROM, size : size + count + 1], segments[_SLOPE, size : size + count]
        fill_curve(plant, net, buy, sell, knots, slopes)
        if not (0 <= sell <= buy or is_convex(knots, slopes)):
            return 0
        for j in range(count):
            segments[_TO, size + j] = knots[j + 1]
        size += count
    return size


@summing_kernel
def _where_slopes_meet(plant: Plant, energy_kwh: float, segments: Floats, size: int, values: Floats) -> float:
    """The power at which the expected slope of convex curves meets the value of a kWh, which changes smoothly."""
    low = high = 0.0
    for at in range(size):
        low, high = min(low, segments[_FROM, at]), max(high, segments[_TO, at])
    low = max(low, -energy_kwh / plant.step_hours)
    high = min(high, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    for _ in range(_BISECTIONS):
        power = 0.5 * (low + high)
        value = _between_cells((energy_kwh + plant.step_hours * power) / plant.usable_kwh, values)
        slope = 0.0
        for at in range(size):  # beyond a grid limit the request is clipped, and asking for more changes nothing
            within = (segments[_FROM, at] <= power) & (power < segments[_TO, at])  # with `and`, it would branch
            lead = segments[_SLOPE, at] - value
            slope += lead if within else 0.0
        if slope > 0 or (slope == 0 and power > 0):
            high = power
        else:
            low = power
    return min(max(0.0, low), high)


@inner_kernel
def _between_cells(share: float, values: Floats) -> float:
    """The value at this share of the capacity, linear between the middles of the cells."""
    place = min(max(share * len(values) - 0.5, 0.0), len(values) - 1.0)
    below = min(int(place), len(values) - 2)
    return values[below] + (place - below) * (values[below + 1] - values[below])
