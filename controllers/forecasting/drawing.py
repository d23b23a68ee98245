"""Correlated paths through the quantile curves, and the choice of their mixing weight."""

import numpy as np

from controllers.forecasting.quantiles import rank_range, value_at
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel

MIXING_GRID = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6])
_TRIAL_STARTS = 128
_TRIAL_PATHS = 6
_TRIAL_HOURS = 3


@inner_kernel
def next_rank(rank: float, mixing: float, uniform: float) -> float:
    """F((1 - a) w + a U), with F the trapezoidal distribution function of that sum, so that ranks stay uniform."""
    total = (1 - mixing) * rank + mixing * uniform
    a, b = min(mixing, 1 - mixing), max(mixing, 1 - mixing)
    if total < a:
        return total * total / (2 * a * b)
    if total <= b:
        return (total - a / 2) / b
    return 1 - (1 - total) ** 2 / (2 * a * b)


@allocating_kernel
def draw_paths(curves: Floats, rows: Ints, mixing: Floats, last_value: float, uniforms: Floats) -> Floats:
    """Paths of shape (paths, steps) that follow a measurement.

    ``rows`` are the rows of ``curves`` and ``mixing`` for the measurement and then for each step. ``uniforms`` has a
    column for each of them; the first places the measurement among the ranks that tie with it.
    """
    paths = np.empty((uniforms.shape[0], len(rows) - 1))
    low, high = rank_range(curves, rows[0], last_value)
    ranks = low + (high - low) * uniforms[:, 0]
    for t in range(1, len(rows)):
        for path in range(len(paths)):
            ranks[path] = next_rank(ranks[path], mixing[rows[t]], uniforms[path, t])
            paths[path, t - 1] = value_at(curves, rows[t], ranks[path])
    return paths


def best_mixing(curves: Floats, rows: Ints, values: Floats, starts: Ints, step_hours: float) -> float:
    """The weight on the grid whose paths best predicted the hours that followed some of the ``starts``.

    The error is the continuous ranked probability score. A plain mean error would always prefer paths that never
    spread. Every weight is tried on the same fixed random numbers.
    """
    steps = max(1, round(_TRIAL_HOURS / step_hours))
    starts = starts[starts < len(values) - steps]
    if not len(starts):
        return float(np.median(MIXING_GRID))
    rng = np.random.default_rng(0)
    starts = starts[rng.integers(len(starts), size=_TRIAL_STARTS)]
    uniforms = rng.random((_TRIAL_STARTS, _TRIAL_PATHS, steps + 1))
    errors = [_error(curves, rows, np.full(len(curves), weight), values, starts, uniforms) for weight in MIXING_GRID]
    return float(MIXING_GRID[np.argmin(errors)])


@allocating_kernel
def _error(curves: Floats, rows: Ints, mixing: Floats, values: Floats, starts: Ints, uniforms: Floats) -> float:
    """The continuous ranked probability score, summed over the trials, their paths and their steps."""
    error = 0.0
    for trial, start in enumerate(starts):
        paths = draw_paths(curves, rows[start : start + uniforms.shape[2]], mixing, values[start], uniforms[trial])
        for path in range(len(paths)):
            for t in range(paths.shape[1]):
                miss = abs(paths[path, t] - values[start + 1 + t])
                spread = abs(paths[path, t] - paths[path - 1, t])
                error += miss - 0.5 * spread
    return error
