"""Improving a perfect-foresight plan when the bill is not convex, by dynamic programming and convex majorisation.

The optimal plan for the convex envelope may be poor on the true bill. Around the steps where the two differ, dynamic
programming on a grid of stored energy chooses a side of each concave breakpoint. With those sides fixed the problem is
convex, and is solved exactly.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from ems_gym.model.curve import CostCurves
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant
from ems_gym.model.value_grid import bellman_backup, best_power_on_grid, fill_breakpoint_costs
from ems_gym.support.compiled import Floats, allocating_kernel

_REPLAN_MARGIN_HOURS = 6
"""The hours before and after each step with a non-convex cost that are planned again by dynamic programming."""
_MAX_REPLAN_STEPS = 2048
"""The maximum number of steps in one dynamic-programming pass, which limits the memory for its cost-to-go table."""
_MIN_GRID_CELLS, _MAX_GRID_CELLS = 200, 1000
"""The minimum and maximum number of cells in the stored-energy grid used to plan on a non-convex bill."""
_GRID_CELLS_PER_MOVE = 12
"""The target number of stored-energy grid cells spanned by one step's median range of battery power."""


def improve_nonconvex_plan(
    plant: Plant, curves: CostCurves, power_kw: Floats, above_envelope: np.ndarray, initial_kwh: float, final_kwh: float
) -> Floats:
    """Return battery powers in kW optimised for the true, non-convex bill, starting from the convex envelope's plan.

    ``above_envelope`` marks the steps at which ``power_kw`` costs more than the envelope. A ``final_kwh`` of NaN leaves
    the final energy unconstrained.
    """
    knots, slopes, power_kw = curves.knots[0], curves.slopes[0], power_kw.copy()
    energies = initial_kwh + plant.step_hours * np.r_[0.0, power_kw.cumsum()]
    move_kwh = plant.step_hours * float(np.median(knots[:, -1] - knots[:, 0]))
    cells = round(
        np.clip(_GRID_CELLS_PER_MOVE * plant.usable_kwh / max(move_kwh, 1e-9), _MIN_GRID_CELLS, _MAX_GRID_CELLS)
    )
    levels, steepest = np.linspace(0, plant.usable_kwh, cells + 1), float(np.abs(slopes).max())
    for first, end in _ranges_to_replan(above_envelope, round(_REPLAN_MARGIN_HOURS / plant.step_hours)):
        has_free_end = end == len(knots) and np.isnan(final_kwh)
        terminal_cost = np.abs(levels - energies[end]) * (0.0 if has_free_end else 2 * steepest)
        power_kw[first:end] = _plan_on_energy_grid(
            plant, knots[first:end], slopes[first:end], energies[first], terminal_cost
        )
    return cheapest_powers(plant, knots, _convex_majorant_slopes(knots, slopes, power_kw), initial_kwh, final_kwh)


def _ranges_to_replan(above_envelope: np.ndarray, margin: int) -> Iterator[tuple[int, int]]:
    """Yield the (start, end) ranges of steps within a margin of any step whose cost is above the convex envelope.

    Long ranges are split, so that the cost-to-go of every step in a range can be held in memory.
    """
    is_near = maximum_filter1d(above_envelope, 2 * margin + 1)
    for first, end in np.flatnonzero(np.diff(is_near, prepend=False, append=False)).reshape(-1, 2):
        for start in range(first, end, _MAX_REPLAN_STEPS):
            yield start, min(start + _MAX_REPLAN_STEPS, end)


@allocating_kernel
def _plan_on_energy_grid(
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


@allocating_kernel
def _convex_majorant_slopes(knots: Floats, slopes: Floats, power_kw: Floats) -> Floats:
    """Return the slopes of convex cost curves that are nowhere below the true curves and touch them at given powers."""
    convex = slopes.copy()
    for t in range(len(knots)):
        active = 0
        for j in range(slopes.shape[1]):
            if knots[t, j] < knots[t, j + 1] and (knots[t, j] <= power_kw[t] or knots[t, j] == knots[t, 0]):
                active = j
        for j in range(active + 1, slopes.shape[1]):
            is_empty = knots[t, j] == knots[t, j + 1]
            convex[t, j] = convex[t, j - 1] if is_empty else max(slopes[t, j], convex[t, j - 1])
        for j in range(active - 1, -1, -1):
            is_empty = knots[t, j] == knots[t, j + 1]
            convex[t, j] = convex[t, j + 1] if is_empty else min(slopes[t, j], convex[t, j + 1])
    return convex
