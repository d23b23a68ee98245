"""Sampling of autocorrelated load or PV paths from quantile curves.

A path's quantile rank w follows w' = F((1 - a) w + a U), where U is uniform and F is the distribution function of that
sum. The quantile curves map ranks to powers. The mixing weight a sets how fast a path forgets its rank, and is chosen
by grid search. See Malisani, Spagnol and Smis-Michel (arXiv 2411.02015).
"""

import numpy as np

from controllers.forecasting.quantiles import rank_range, value_at_rank
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel

MIXING_GRID = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6])
"""Candidate values of the mixing weight, the share of fresh randomness in a scenario path's rank at each step."""
_TRIAL_STARTS = 128
"""Number of past start times sampled to score each candidate mixing weight of the scenario model."""
_TRIAL_PATHS = 6
"""Number of paths drawn from each start time to score a candidate mixing weight of the scenario model."""
_TRIAL_HOURS = 3
"""Length, in hours, of the trial forecasts that score a candidate mixing weight of the scenario model."""


@inner_kernel
def next_rank(rank: float, mixing: float, uniform: float) -> float:
    """Return a path's next quantile rank, from 0 to 1, by mixing its current rank with a uniform random number.

    The result is F((1 - a) w + a U), with rank w and mixing weight a. F is the trapezoidal distribution function of
    that sum, which keeps the ranks uniform.
    """
    total = (1 - mixing) * rank + mixing * uniform
    a, b = min(mixing, 1 - mixing), max(mixing, 1 - mixing)
    # All three pieces are computed, so that a loop over paths vectorises.
    rising, flat, falling = total * total / (2 * a * b), (total - a / 2) / b, 1 - (1 - total) ** 2 / (2 * a * b)
    return rising if total < a else flat if total <= b else falling


@allocating_kernel
def draw_paths(curves: Floats, rows: Ints, mixing: Floats, last_value: float, uniforms: Floats) -> Floats:
    """Return random power paths (kW) of shape (paths, steps) that continue from a measurement along quantile curves.

    ``rows`` indexes ``curves`` and ``mixing``, first for the measurement and then for each step. ``uniforms`` has one
    column per entry of ``rows``. Its first column picks the measurement's rank among tied ranks.
    """
    paths = np.empty((uniforms.shape[0], len(rows) - 1))
    low, high = rank_range(curves, rows[0], last_value)
    ranks, fresh = low + (high - low) * uniforms[:, 0], np.empty(len(paths))
    for t in range(1, len(rows)):
        row, weight = rows[t], mixing[rows[t]]
        for path in range(len(paths)):
            fresh[path] = uniforms[path, t]
        for path in range(len(paths)):
            ranks[path] = next_rank(ranks[path], weight, fresh[path])
        for path in range(len(paths)):
            paths[path, t - 1] = value_at_rank(curves, row, ranks[path])
    return paths


def best_mixing_weight(curves: Floats, rows: Ints, values: Floats, starts: Ints, step_hours: float) -> float:
    """Return the mixing weight in `MIXING_GRID` whose random paths best predict the hours after sampled past steps.

    The error is the continuous ranked probability score, because a plain mean error would always favour paths with no
    spread. Every weight is tried with the same fixed random numbers.
    """
    steps = max(1, round(_TRIAL_HOURS / step_hours))
    starts = starts[starts < len(values) - steps]
    if not len(starts):
        return float(np.median(MIXING_GRID))
    rng = np.random.default_rng(0)
    starts = starts[rng.integers(len(starts), size=_TRIAL_STARTS)]
    uniforms = rng.random((_TRIAL_STARTS, _TRIAL_PATHS, steps + 1))
    errors = [
        _total_crps(curves, rows, np.full(len(curves), weight), values, starts, uniforms) for weight in MIXING_GRID
    ]
    return float(MIXING_GRID[np.argmin(errors)])


@allocating_kernel
def _total_crps(curves: Floats, rows: Ints, mixing: Floats, values: Floats, starts: Ints, uniforms: Floats) -> float:
    """Return the continuous ranked probability score of trial forecasts, summed over trials, paths and steps."""
    error = 0.0
    for trial, start in enumerate(starts):
        paths = draw_paths(curves, rows[start : start + uniforms.shape[2]], mixing, values[start], uniforms[trial])
        for path in range(len(paths)):
            for t in range(paths.shape[1]):
                absolute_error = abs(paths[path, t] - values[start + 1 + t])
                spread = abs(paths[path, t] - paths[path - 1, t])
                error += absolute_error - 0.5 * spread
    return error
