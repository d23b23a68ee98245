"""Planning on cost curves that are not convex, by dynamic programming and convex majorisation.

Dynamic programming on a grid of stored energy gives a rough plan, which chooses a side of each concave breakpoint. Each
curve is then replaced by a convex majorant: a convex curve that equals it on the chosen side and is nowhere below it.
The result is a convex problem, whose optimal plan costs no more on the true bill than the rough plan.
"""

import numpy as np

from ems_gym.model.curve import CostCurves
from ems_gym.model.physics import Plant
from ems_gym.model.value_grid import bellman_backup, best_power_on_grid, fill_breakpoint_costs
from ems_gym.support.compiled import Floats, allocating_kernel, kernel

_MAX_GRID_CELLS = 1000
"""The maximum number of cells in the stored-energy grid used to plan on a non-convex bill."""
_GRID_CELLS_PER_MOVE = 12
"""The target number of stored-energy grid cells spanned by one step's median range of battery power."""


def energy_levels(plant: Plant, knots: Floats, min_cells: int) -> Floats:
    """Return evenly spaced levels of stored energy, in kWh, that are fine enough for one scenario's cost curves."""
    move_kwh = plant.step_hours * float(np.median(knots[:, -1] - knots[:, 0]))
    cells = round(min(max(_GRID_CELLS_PER_MOVE * plant.usable_kwh / max(move_kwh, 1e-9), min_cells), _MAX_GRID_CELLS))
    return np.linspace(0, plant.usable_kwh, cells + 1)


def cost_of_missing(levels_kwh: Floats, final_kwh: float, steepest_slope: float) -> Floats:
    """Return a terminal cost at each level that outweighs every slope, so that a plan ends with ``final_kwh``."""
    return np.abs(levels_kwh - final_kwh) * (2 * steepest_slope)


@allocating_kernel
def plan_on_energy_grid(
    plant: Plant, knots: Floats, slopes: Floats, energy_kwh: float, terminal_cost: Floats
) -> Floats:
    """Return the best battery power in kW at each step, by dynamic programming on a grid of stored energy.

    A backward pass computes the cost-to-go from the terminal cost, and a forward pass from ``energy_kwh`` picks the
    powers.
    """
    steps = len(knots)
    costs, cost_to_go = np.empty(knots.shape), np.empty((steps + 1, len(terminal_cost)))
    for level in range(len(terminal_cost)):
        cost_to_go[steps, level] = terminal_cost[level]
    for t in range(steps - 1, -1, -1):
        fill_breakpoint_costs(knots[t], slopes[t], costs[t])
        bellman_backup(plant, knots[t], costs[t], cost_to_go[t + 1], cost_to_go[t])
    power_kw = np.empty(steps)
    for t in range(steps):
        power_kw[t] = best_power_on_grid(plant, energy_kwh, knots[t], costs[t], cost_to_go[t + 1])
        energy_kwh += plant.step_hours * power_kw[t]
    return power_kw


def convex_majorants(curves: CostCurves, power_kw: Floats) -> CostCurves:
    """Return convex cost curves that are nowhere below the given curves, and touch them at one power for each step."""
    slopes, base = curves.slopes.copy(), curves.base.copy()
    _majorise(curves.knots, power_kw, slopes, base)
    return CostCurves(curves.knots, slopes, base)


@kernel
def _majorise(knots: Floats, power_kw: Floats, slopes: Floats, base: Floats) -> None:
    """Make cost curves convex in place, by steepening the segments on both sides of the one that holds the power."""
    scenarios, steps, count = slopes.shape
    for s in range(scenarios):
        for t in range(steps):
            active, reached = 0, max(power_kw[t], knots[s, t, 0])
            for j in range(count):
                if knots[s, t, j] < knots[s, t, j + 1] and knots[s, t, j] <= reached:
                    active = j
            for j in range(active + 1, count):
                is_empty = knots[s, t, j] == knots[s, t, j + 1]
                slopes[s, t, j] = slopes[s, t, j - 1] if is_empty else max(slopes[s, t, j], slopes[s, t, j - 1])
            for j in range(active - 1, -1, -1):
                width = knots[s, t, j + 1] - knots[s, t, j]
                slope = min(slopes[s, t, j], slopes[s, t, j + 1]) if width else slopes[s, t, j + 1]
                base[s, t] += (slopes[s, t, j] - slope) * width
                slopes[s, t, j] = slope
