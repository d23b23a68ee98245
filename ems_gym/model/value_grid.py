"""Dynamic programming over even levels of stored energy, on cost curves that need not be convex.

A cost to go is held at each level from empty to full, and is linear between them. With a piecewise linear curve, the
best power therefore lies at one of the curve's knots, or reaches a level.
"""

import math

import numpy as np

from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, inner_kernel, unsigned

_NO_WIDTH_KW = 1e-9
_ROUNDING = 1e-7


@inner_kernel
def fill_costs(knots: Floats, slopes: Floats, costs: Floats) -> None:
    """Write a curve's cost for each hour at each knot, above that at the first."""
    costs[0] = 0.0
    for j in range(len(slopes)):
        costs[j + 1] = costs[j] + slopes[j] * (knots[j + 1] - knots[j])


@inner_kernel
def step_back(plant: Plant, knots: Floats, costs: Floats, after: Floats, before: Floats) -> None:
    """before(e) = min over u of h cost(u) + after(e + h u)."""
    if not _merge(plant, knots, costs, after, before):
        _search(plant, knots, costs, after, before)


@inner_kernel
def _merge(plant: Plant, knots: Floats, costs: Floats, after: Floats, before: Floats) -> bool:
    """The quick way, which gives up unless both are convex.

    Then, as e grows, the optimum moves along whichever is cheaper: less power, or more energy kept.
    """
    cells, hours = len(after) - 1, plant.step_hours
    cells_per_kw = hours * cells / plant.usable_kwh
    rounding = _ROUNDING * (plant.usable_kwh + abs(after[-1] - after[0])) / cells
    dents = 0
    for cell in range(cells - 1):
        dents += after[cell] + after[cell + 2] < 2 * after[cell + 1] - rounding
    if dents:
        return False
    cell, level, rate, last = 0, 0, -np.inf, len(knots) - 1
    for j in range(last, -1, -1):
        knot, lower = knots[unsigned(j)], knots[unsigned(max(j - 1, 0))]
        if j > 0 and knot - lower < _NO_WIDTH_KW:
            continue
        last_rate, move, cost = rate, knot * cells_per_kw, hours * costs[unsigned(j)]
        rate = (hours * costs[unsigned(j - 1)] - cost) / ((knot - lower) * cells_per_kw) if j else np.inf
        if rate < last_rate - rounding:
            return False
        # First the power stays at this knot, while more is kept. Then that stays, while the power falls to the next.
        while cell < cells:
            keeping = after[unsigned(cell + 1)] - after[unsigned(cell)]
            if keeping > rate:
                break
            if level + move <= cell + 1 + 1e-6 and level <= cells:
                before[unsigned(level)] = cost + after[unsigned(cell)] + keeping * (level + move - cell)
                level += 1
            cell += 1
        while level <= cells and level + lower * cells_per_kw <= cell + 1e-6:
            before[unsigned(level)] = cost + after[unsigned(cell)] + (rate * (level + move - cell) if j else 0.0)
            level += 1
    return level > cells


@inner_kernel
def _search(plant: Plant, knots: Floats, costs: Floats, after: Floats, before: Floats) -> None:
    """Let each level try each move."""
    cells, hours = len(after) - 1, plant.step_hours
    cells_per_kw = hours * cells / plant.usable_kwh
    for level in range(cells + 1):
        before[level] = np.inf
    j, move, cost = 0, knots[0] * cells_per_kw, hours * costs[0]
    while True:  # through the knots and the whole numbers of cells between them
        below, above = math.floor(move + 1e-9), math.ceil(move - 1e-9)
        share, first = move - below, max(-below, 0)
        own, low, high = unsigned(first), unsigned(first + below), unsigned(first + above)
        for at in range(unsigned(max(cells + 1 - max(above, 0) - first, 0))):
            total = cost + after[low + at] + share * (after[high + at] - after[low + at])
            before[own + at] = total if total < before[own + at] else before[own + at]
        while j < len(knots) and knots[j] * cells_per_kw <= move:
            j += 1
        if j == len(knots) or move >= cells:
            break
        end = knots[j] * cells_per_kw
        further = min(max(below + 1.0, -cells), end)
        move, cost = further, cost + (hours * costs[j] - cost) * (further - move) / (end - move)


@inner_kernel
def between_levels(plant: Plant, to_go: Floats, energy_kwh: float) -> float:
    """The cost to go at any energy."""
    place = energy_kwh / plant.usable_kwh * (len(to_go) - 1)
    below = min(max(int(place), 0), len(to_go) - 2)
    return to_go[below] + (place - below) * (to_go[below + 1] - to_go[below])


@inner_kernel
def best_move(plant: Plant, energy_kwh: float, knots: Floats, costs: Floats, after: Floats) -> float:
    """The power with the least h cost(u) + after(e + h u); on a tie, the one nearest idle."""
    hours, spacing = plant.step_hours, plant.usable_kwh / (len(after) - 1)
    lowest, highest = -energy_kwh / hours, (plant.usable_kwh - energy_kwh) / hours
    best, least = 0.0, np.inf
    rounding = 1e-12 * (abs(after[0]) + abs(after[-1]) + abs(costs[-1]))
    for j in range(len(knots) - 1):
        low, high = max(knots[j], lowest), min(knots[j + 1], highest)
        if knots[j] < knots[j + 1] and low <= high:
            slope = (costs[j + 1] - costs[j]) / (knots[j + 1] - knots[j])
            first, last = (
                math.floor((energy_kwh + hours * low) / spacing),
                math.ceil((energy_kwh + hours * high) / spacing),
            )
            for level in range(first, last + 1):
                power = min(max((level * spacing - energy_kwh) / hours, low), high)
                total = hours * (costs[j] + slope * (power - knots[j]))
                total += between_levels(plant, after, energy_kwh + hours * power)
                if total < least - rounding or (total <= least + rounding and abs(power) < abs(best)):
                    best, least = power, min(total, least)
    return best
