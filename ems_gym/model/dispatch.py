"""Optimal battery dispatch on known convex cost curves: a linear program, solved exactly by a greedy algorithm.

The problem is to minimise the sum of the steps' piecewise linear costs while the stored energy stays between empty and
full. Every step starts at its lowest power, and each segment of its curve is treated as an offer of energy priced at
the segment's slope. A forward pass accepts the cheapest open offers whenever the battery would fall below empty, and
withdraws the most expensive ones whenever accepting them all would overfill it. The open offers never add up to more
than the capacity, so the work is linear in the number of steps.
"""

import numpy as np

from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, allocating_kernel


@allocating_kernel
def cheapest_powers(plant: Plant, knots: Floats, slopes: Floats, initial_kwh: float, final_kwh: float) -> Floats:
    """Return the battery power in kW at each step that minimises the total cost on one scenario's convex cost curves.

    A ``final_kwh`` of NaN leaves the final stored energy unconstrained.
    """
    steps, count = slopes.shape
    power = knots[:, 0].copy()
    price, size = np.empty(2 * steps * count), np.empty(2 * steps * count)
    offer_step = np.empty(2 * steps * count, np.int64)
    first = end = steps * count  # range of the open offers, sorted by price, with free space on both sides
    # Energies are divided by the step length, so that powers can be added to them directly.
    min_energy = max_energy = initial_kwh / plant.step_hours
    for t in range(steps):
        for j in range(count):
            width = knots[t, j + 1] - knots[t, j]
            if width > 0:
                slope = slopes[t, j]
                if first < end and slope < price[(first + end) // 2]:  # insert by shifting from the nearer end
                    index = first = first - 1
                    while price[index + 1] <= slope:
                        price[index], size[index], offer_step[index] = (
                            price[index + 1],
                            size[index + 1],
                            offer_step[index + 1],
                        )
                        index += 1
                else:
                    index, end = end, end + 1
                    while index > first and price[index - 1] > slope:
                        price[index], size[index], offer_step[index] = (
                            price[index - 1],
                            size[index - 1],
                            offer_step[index - 1],
                        )
                        index -= 1
                price[index], size[index], offer_step[index] = slope, width, t
        min_energy += knots[t, 0]
        max_energy += knots[t, count]
        floor, ceiling = 0.0, plant.usable_kwh / plant.step_hours
        if t == steps - 1 and not np.isnan(final_kwh):
            floor = ceiling = final_kwh / plant.step_hours
        while first < end and min_energy < floor:
            taken = min(size[first], floor - min_energy)
            power[offer_step[first]] += taken
            size[first] -= taken
            min_energy += taken
            if size[first] > 0:
                break
            first += 1
        while first < end and max_energy > ceiling:
            withdrawn = min(size[end - 1], max_energy - ceiling)
            size[end - 1] -= withdrawn
            max_energy -= withdrawn
            if size[end - 1] > 0:
                break
            end -= 1
    for index in range(first, end):
        if price[index] < 0:
            power[offer_step[index]] += size[index]
    return power
