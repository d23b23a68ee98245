"""A plan for the bill itself, where that is not convex and the best plan for its envelope may be poor."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from ems_gym.model.curve import Curves
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant
from ems_gym.model.value_grid import best_move, fill_costs, step_back
from ems_gym.support.compiled import Floats, allocating_kernel

_HOURS_AROUND = 6
_STRETCH_STEPS = 2048
_LEAST_CELLS, _MOST_CELLS = 200, 1000
_CELLS_IN_A_MOVE = 12


def true_plan(
    plant: Plant, curves: Curves, power_kw: Floats, missed: np.ndarray, initial_kwh: float, final_kwh: float
) -> Floats:
    """Improve on ``power_kw``, whose bill is above its envelope on the ``missed`` steps. NaN is any final energy.

    Dynamic programming on even levels chooses on which side of each concave bend to be, stretch by stretch. With that
    chosen the bill is convex, and is minimised exactly.
    """
    knots, slopes, power_kw = curves.knots[0], curves.slopes[0], power_kw.copy()
    energies = initial_kwh + plant.step_hours * np.r_[0.0, power_kw.cumsum()]
    move_kwh = plant.step_hours * float(np.median(knots[:, -1] - knots[:, 0]))
    cells = round(np.clip(_CELLS_IN_A_MOVE * plant.usable_kwh / max(move_kwh, 1e-9), _LEAST_CELLS, _MOST_CELLS))
    levels, steepest = np.linspace(0, plant.usable_kwh, cells + 1), float(np.abs(slopes).max())
    for first, end in _stretches(missed, round(_HOURS_AROUND / plant.step_hours)):
        is_free = end == len(knots) and np.isnan(final_kwh)
        final = np.abs(levels - energies[end]) * (0.0 if is_free else 2 * steepest)
        power_kw[first:end] = _on_levels(plant, knots[first:end], slopes[first:end], energies[first], final)
    return cheapest_powers(plant, knots, _touching(knots, slopes, power_kw), initial_kwh, final_kwh)


def _stretches(missed: np.ndarray, around: int) -> Iterator[tuple[int, int]]:
    """The steps near a missed one, in runs that are short enough to hold every cost to go."""
    is_near = maximum_filter1d(missed, 2 * around + 1)
    for first, end in np.flatnonzero(np.diff(is_near, prepend=False, append=False)).reshape(-1, 2):
        for start in range(first, end, _STRETCH_STEPS):
            yield start, min(start + _STRETCH_STEPS, end)


@allocating_kernel
def _on_levels(plant: Plant, knots: Floats, slopes: Floats, energy_kwh: float, final: Floats) -> Floats:
    steps = len(knots)
    costs, to_go = np.empty(knots.shape), np.empty((steps + 1, len(final)))
    for level in range(len(final)):
        to_go[steps, level] = final[level]
    for t in range(steps - 1, -1, -1):
        fill_costs(knots[t], slopes[t], costs[t])
        step_back(plant, knots[t], costs[t], to_go[t + 1], to_go[t])
    power_kw = np.empty(steps)
    for t in range(steps):
        power_kw[t] = best_move(plant, energy_kwh, knots[t], costs[t], to_go[t + 1])
        energy_kwh += plant.step_hours * power_kw[t]
    return power_kw


@allocating_kernel
def _touching(knots: Floats, slopes: Floats, power_kw: Floats) -> Floats:
    """The slopes of convex curves that are nowhere below the true ones, and meet them at these powers."""
    touching = slopes.copy()
    for t in range(len(knots)):
        at = 0
        for j in range(slopes.shape[1]):
            if knots[t, j] < knots[t, j + 1] and (knots[t, j] <= power_kw[t] or knots[t, j] == knots[t, 0]):
                at = j
        for j in range(at + 1, slopes.shape[1]):
            is_empty = knots[t, j] == knots[t, j + 1]
            touching[t, j] = touching[t, j - 1] if is_empty else max(slopes[t, j], touching[t, j - 1])
        for j in range(at - 1, -1, -1):
            is_empty = knots[t, j] == knots[t, j + 1]
            touching[t, j] = touching[t, j + 1] if is_empty else min(slopes[t, j], touching[t, j + 1])
    return touching
