"""The cheapest way to run the battery when every cost curve is known: a linear programme, solved exactly.

Start from the lowest power at every step. Each segment of a curve is then an offer of energy at its slope. Walking
forward, take the cheapest offers whenever the battery would run below empty, and withdraw the dearest whenever
taking them all would overfill it. The open offers never add up to more than the capacity, so the work is linear.
"""

import numpy as np

from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, allocating_kernel


@allocating_kernel
def cheapest_powers(plant: Plant, knots: Floats, slopes: Floats, initial_kwh: float, final_kwh: float) -> Floats:
    """The optimal power at each step for one scenario's curves. A ``final_kwh`` of NaN leaves the end free."""
    steps, count = slopes.shape
    power = knots[:, 0].copy()
    price, size = np.empty(2 * steps * count), np.empty(2 * steps * count)
    origin = np.empty(2 * steps * count, np.int64)
    first = end = steps * count  # the open offers, cheapest first, with room on both sides
    # Energies are divided by the step, so that they add to powers.
    least = most = initial_kwh / plant.step_hours
    for t in range(steps):
        for j in range(count):
            width = knots[t, j + 1] - knots[t, j]
            if width > 0:
                slope = slopes[t, j]
                if first < end and slope < price[(first + end) // 2]:  # make room from the nearer end
                    at = first = first - 1
                    while price[at + 1] <= slope:
                        price[at], size[at], origin[at] = price[at + 1], size[at + 1], origin[at + 1]
                        at += 1
                else:
                    at, end = end, end + 1
                    while at > first and price[at - 1] > slope:
                        price[at], size[at], origin[at] = price[at - 1], size[at - 1], origin[at - 1]
                        at -= 1
                price[at], size[at], origin[at] = slope, width, t
        least += knots[t, 0]
        most += knots[t, count]
        floor, ceiling = 0.0, plant.usable_kwh / plant.step_hours
        if t == steps - 1 and not np.isnan(final_kwh):
            floor = ceiling = final_kwh / plant.step_hours
        while first < end and least < floor:
            taken = min(size[first], floor - least)
            power[origin[first]] += taken
            size[first] -= taken
            least += taken
            if size[first] > 0:
                break
            first += 1
        while first < end and most > ceiling:
            withdrawn = min(size[end - 1], most - ceiling)
            size[end - 1] -= withdrawn
            most -= withdrawn
            if size[end - 1] > 0:
                break
            end -= 1
    for at in range(first, end):
        if price[at] < 0:
            power[origin[at]] += size[at]
    return power
