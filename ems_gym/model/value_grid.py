"""Dynamic programming on an evenly spaced grid of stored energy, for cost curves that need not be convex.

One Bellman backup computes V(e) = min over u of h cost(u) + V'(e + h u), where e is the stored energy, u the battery
power, h the step length and V' the next step's cost-to-go. A cost-to-go is stored at each energy level from empty to
full, and interpolated linearly in between; a cell is the interval between two adjacent levels. The cost curve is
piecewise linear too, so the optimal power either lies at one of its breakpoints or ends exactly on a level.
"""

import math

import numpy as np

from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, inner_kernel, unsigned

_MIN_SEGMENT_WIDTH_KW = 1e-9
"""The width in kW below which a segment of a cost curve is treated as empty and skipped."""
_CONVEXITY_TOLERANCE = 1e-7
"""The relative tolerance for rounding errors when testing whether a cost-to-go or a cost curve is convex."""


@inner_kernel
def fill_breakpoint_costs(knots: Floats, slopes: Floats, costs: Floats) -> None:
    """Write a cost curve's cost per hour at each breakpoint into ``costs``, relative to its first breakpoint."""
    costs[0] = 0.0
    for j in range(len(slopes)):
        costs[j + 1] = costs[j] + slopes[j] * (knots[j + 1] - knots[j])


@inner_kernel
def bellman_backup(plant: Plant, knots: Floats, costs: Floats, next_cost_to_go: Floats, cost_to_go: Floats) -> None:
    """Perform one Bellman backup: write a step's cost-to-go at each stored-energy level, given the next step's.

    The formula is cost_to_go(e) = min over u of h cost(u) + next_cost_to_go(e + h u), for power u and step length h.
    """
    if not _try_convex_backup(plant, knots, costs, next_cost_to_go, cost_to_go):
        _exhaustive_backup(plant, knots, costs, next_cost_to_go, cost_to_go)


@inner_kernel
def _try_convex_backup(plant: Plant, knots: Floats, costs: Floats, next_values: Floats, values: Floats) -> bool:
    """Try a fast Bellman backup by merging the slopes of the cost curve and next cost-to-go; return whether it worked.

    Both must be convex. Then, as the stored energy grows, the optimum moves along whichever is cheaper: a lower power
    in this step, or more energy left for the next.
    """
    cells, hours = len(next_values) - 1, plant.step_hours
    cells_per_kw = hours * cells / plant.usable_kwh
    tolerance = _CONVEXITY_TOLERANCE * (plant.usable_kwh + abs(next_values[-1] - next_values[0])) / cells
    concave_points = 0
    for cell in range(cells - 1):
        concave_points += next_values[cell] + next_values[cell + 2] < 2 * next_values[cell + 1] - tolerance
    if concave_points:
        return False
    cell, level, segment_slope, last = 0, 0, -np.inf, len(knots) - 1
    for j in range(last, -1, -1):
        knot, lower = knots[unsigned(j)], knots[unsigned(max(j - 1, 0))]
        if j > 0 and knot - lower < _MIN_SEGMENT_WIDTH_KW:
            continue
        previous_slope, move, cost = segment_slope, knot * cells_per_kw, hours * costs[unsigned(j)]
        segment_slope = (hours * costs[unsigned(j - 1)] - cost) / ((knot - lower) * cells_per_kw) if j else np.inf
        if segment_slope < previous_slope - tolerance:
            return False
        # First the power stays at this breakpoint while the energy left for the next step grows. Then that energy
        # stays fixed while the power falls to the next breakpoint.
        while cell < cells:
            cell_slope = next_values[unsigned(cell + 1)] - next_values[unsigned(cell)]
            if cell_slope > segment_slope:
                break
            if level + move <= cell + 1 + 1e-6 and level <= cells:
                values[unsigned(level)] = cost + next_values[unsigned(cell)] + cell_slope * (level + move - cell)
                level += 1
            cell += 1
        while level <= cells and level + lower * cells_per_kw <= cell + 1e-6:
            values[unsigned(level)] = (
                cost + next_values[unsigned(cell)] + (segment_slope * (level + move - cell) if j else 0.0)
            )
            level += 1
    return level > cells


@inner_kernel
def _exhaustive_backup(plant: Plant, knots: Floats, costs: Floats, next_values: Floats, values: Floats) -> None:
    """Perform a Bellman backup by trying every candidate power at every stored-energy level. No convexity is needed."""
    cells, hours = len(next_values) - 1, plant.step_hours
    cells_per_kw = hours * cells / plant.usable_kwh
    for level in range(cells + 1):
        values[level] = np.inf
    j, move, cost = 0, knots[0] * cells_per_kw, hours * costs[0]
    while True:  # visit each breakpoint, and each move by a whole number of cells between breakpoints
        below, above = math.floor(move + 1e-9), math.ceil(move - 1e-9)
        share, first = move - below, max(-below, 0)
        start, low, high = unsigned(first), unsigned(first + below), unsigned(first + above)
        for i in range(unsigned(max(cells + 1 - max(above, 0) - first, 0))):
            total = cost + next_values[low + i] + share * (next_values[high + i] - next_values[low + i])
            values[start + i] = total if total < values[start + i] else values[start + i]
        while j < len(knots) and knots[j] * cells_per_kw <= move:
            j += 1
        if j == len(knots) or move >= cells:
            break
        end = knots[j] * cells_per_kw
        next_move = min(max(below + 1.0, -cells), end)
        move, cost = next_move, cost + (hours * costs[j] - cost) * (next_move - move) / (end - move)


@inner_kernel
def interpolate_cost_to_go(plant: Plant, cost_to_go: Floats, energy_kwh: float) -> float:
    """Return the cost-to-go at any stored energy, by linear interpolation between evenly spaced energy levels."""
    position = energy_kwh / plant.usable_kwh * (len(cost_to_go) - 1)
    below = min(max(int(position), 0), len(cost_to_go) - 2)
    return cost_to_go[below] + (position - below) * (cost_to_go[below + 1] - cost_to_go[below])


@inner_kernel
def best_power_on_grid(plant: Plant, energy_kwh: float, knots: Floats, costs: Floats, next_cost_to_go: Floats) -> float:
    """Return the feasible battery power in kW that minimises this step's cost plus the next step's cost-to-go.

    Ties go to the power nearest zero.
    """
    hours, spacing = plant.step_hours, plant.usable_kwh / (len(next_cost_to_go) - 1)
    lowest, highest = -energy_kwh / hours, (plant.usable_kwh - energy_kwh) / hours
    best_power, min_cost = 0.0, np.inf
    tolerance = 1e-12 * (abs(next_cost_to_go[0]) + abs(next_cost_to_go[-1]) + abs(costs[-1]))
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
                total += interpolate_cost_to_go(plant, next_cost_to_go, energy_kwh + hours * power)
                if total < min_cost - tolerance or (total <= min_cost + tolerance and abs(power) < abs(best_power)):
                    best_power, min_cost = power, min(total, min_cost)
    return best_power
