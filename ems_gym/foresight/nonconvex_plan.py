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
from ems_gym.model.nonconvex import convex_majorants, cost_of_missing, energy_levels, plan_on_energy_grid
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats

_REPLAN_MARGIN_HOURS = 6
"""The hours before and after each step with a non-convex cost that are planned again by dynamic programming."""
_MAX_REPLAN_STEPS = 2048
"""The maximum number of steps in one dynamic-programming pass, which limits the memory for its cost-to-go table."""
_MIN_GRID_CELLS = 200
"""The minimum number of cells in the stored-energy grid used for a perfect-foresight plan on a non-convex bill."""


def improve_nonconvex_plan(
    plant: Plant, curves: CostCurves, power_kw: Floats, above_envelope: np.ndarray, initial_kwh: float, final_kwh: float
) -> Floats:
    """Return battery powers in kW optimised for the true, non-convex bill, starting from the convex envelope's plan.

    ``above_envelope`` marks the steps at which ``power_kw`` costs more than the envelope. A ``final_kwh`` of NaN leaves
    the final energy unconstrained.
    """
    knots, slopes, power_kw = curves.knots[0], curves.slopes[0], power_kw.copy()
    energies = initial_kwh + plant.step_hours * np.r_[0.0, power_kw.cumsum()]
    levels, steepest = energy_levels(plant, knots, _MIN_GRID_CELLS), float(np.abs(slopes).max())
    for first, end in _ranges_to_replan(above_envelope, round(_REPLAN_MARGIN_HOURS / plant.step_hours)):
        has_free_end = end == len(knots) and np.isnan(final_kwh)
        terminal_cost = np.zeros(len(levels)) if has_free_end else cost_of_missing(levels, energies[end], steepest)
        power_kw[first:end] = plan_on_energy_grid(
            plant, knots[first:end], slopes[first:end], energies[first], terminal_cost
        )
    return cheapest_powers(plant, knots, convex_majorants(curves, power_kw).slopes[0], initial_kwh, final_kwh)


def _ranges_to_replan(above_envelope: np.ndarray, margin: int) -> Iterator[tuple[int, int]]:
    """Yield the (start, end) ranges of steps within a margin of any step whose cost is above the convex envelope.

    Long ranges are split, so that the cost-to-go of every step in a range can be held in memory.
    """
    is_near = maximum_filter1d(above_envelope, 2 * margin + 1)
    for first, end in np.flatnonzero(np.diff(is_near, prepend=False, append=False)).reshape(-1, 2):
        for start in range(first, end, _MAX_REPLAN_STEPS):
            yield start, min(start + _MAX_REPLAN_STEPS, end)
