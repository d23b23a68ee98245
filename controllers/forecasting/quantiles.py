"""Quantile curves: the empirical distribution of load or PV at each time of day, estimated by order statistics.

Malisani, Spagnol and Smis-Michel (arXiv 2411.02015) first scale each cluster of days by its peak. Order statistics
commute with scaling, so that step is omitted.
"""

import numpy as np

from ems_gym.support.compiled import Floats, Ints, inner_kernel, unsigned

PERCENTILES = np.array([1, *range(5, 100, 5), 99])
"""The 21 percentiles at which load and PV quantile curves are estimated: 1, 5, 10, ..., 95, 99."""
QUANTILE_LEVELS = PERCENTILES / 100
"""The 21 probability levels of the load and PV quantile curves, as fractions from 0.01 to 0.99."""


def quantile_curves(values: Floats, days: Ints, slots: Ints, day_steps: int) -> Floats:
    """Return the 21 empirical quantiles of the values at each time of day, with shape (day_steps, 21).

    Of n values, the quantile at level p is the ceil(n p)-th smallest. A time of day with no values takes the quantiles
    of the nearest earlier time that has some.
    """
    table = np.full((day_steps, days[-1] - days.min() + 2), np.nan)
    table[slots, days - days.min()] = values
    table.sort(axis=1)
    counts = np.count_nonzero(~np.isnan(table), axis=1)
    ranks = np.ceil(counts[:, None] * PERCENTILES / 100).astype(np.int64)
    curves = np.take_along_axis(table, ranks - 1, axis=1)
    filled = np.flatnonzero(counts)
    return curves[filled[np.searchsorted(filled, np.arange(day_steps), side="right") - 1]]


@inner_kernel
def value_at_rank(curves: Floats, row: int, rank: float) -> float:
    """Return the power at a quantile rank from 0 to 1, interpolated between the quantiles in ``curves[row]``."""
    below = unsigned(min(int(rank * 20), 19))
    above, row = below + unsigned(1), unsigned(row)
    share = min(max((rank - QUANTILE_LEVELS[below]) / (QUANTILE_LEVELS[above] - QUANTILE_LEVELS[below]), 0.0), 1.0)
    return curves[row, below] + share * (curves[row, above] - curves[row, below])


@inner_kernel
def rank_range(curves: Floats, row: int, value: float) -> tuple[float, float]:
    """Return the lowest and highest quantile rank, from 0 to 1, at which ``curves[row]`` takes the given value.

    The two differ where quantiles tie, as those of PV do at night.
    """
    last = len(QUANTILE_LEVELS) - 1
    value = min(max(value, curves[row, 0]), curves[row, last])
    low = 0
    while curves[row, low] < value:
        low += 1
    if curves[row, low] > value:
        share = (value - curves[row, low - 1]) / (curves[row, low] - curves[row, low - 1])
        rank = QUANTILE_LEVELS[low - 1] + share * (QUANTILE_LEVELS[low] - QUANTILE_LEVELS[low - 1])
        return rank, rank
    high = low
    while high < last and curves[row, high + 1] == value:
        high += 1
    return (0.0 if low == 0 else QUANTILE_LEVELS[low]), (1.0 if high == last else QUANTILE_LEVELS[high])
