"""One step's decision: the expected cost now, weighed against what stored energy is worth afterwards."""

import numpy as np

from ems_gym.compiled import Floats, kernel
from ems_gym.model.curve import fill_curve, segment_count
from ems_gym.model.physics import Plant

_BISECTIONS = 22


@kernel
def best_power(plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, values: Floats) -> float:
    """The power at which the expected slope of the cost meets the value of a kWh; on a tie, the one nearest idle.

    ``net_kw`` are equally likely net loads. A stored kWh is worth ``values`` in even cells from empty to full.
    """
    count = segment_count(plant)
    knots, slopes = np.empty((len(net_kw), count + 1)), np.empty((len(net_kw), count))
    low = high = 0.0
    for k in range(len(net_kw)):
        fill_curve(plant, net_kw[k], buy, sell, knots[k], slopes[k])
        low, high = min(low, knots[k, 0]), max(high, knots[k, count])
    low = max(low, -energy_kwh / plant.step_hours)
    high = min(high, (plant.capacity_kwh - energy_kwh) / plant.step_hours)
    for _ in range(_BISECTIONS):
        power = 0.5 * (low + high)
        value = _between_cells((energy_kwh + plant.step_hours * power) / plant.capacity_kwh, values)
        slope = 0.0
        for k in range(len(net_kw)):
            for j in range(count):  # beyond a grid limit the request is clipped, and asking for more changes nothing
                within = (knots[k, j] <= power) & (power < knots[k, j + 1])  # with `and`, it would branch
                slope += slopes[k, j] - value if within else 0.0
        if slope > 0 or (slope == 0 and power > 0):
            high = power
        else:
            low = power
    return min(max(0.0, low), high)


@kernel
def _between_cells(share: float, values: Floats) -> float:
    """The value at this share of the capacity, linear between the middles of the cells."""
    place = min(max(share * len(values) - 0.5, 0.0), len(values) - 1.0)
    below = min(int(place), len(values) - 2)
    return values[below] + (place - below) * (values[below + 1] - values[below])
