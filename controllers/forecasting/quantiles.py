"""Quantile curves: the distribution of a power at each time of day.

The paper first scales each cluster by its peak. Order statistics commute with scaling, so that step is left out.
"""

import numpy as np

from ems_gym.support.compiled import Floats, Ints, inner_kernel

PERCENTS = np.array([1, *range(5, 100, 5), 99])
LEVELS = PERCENTS / 100


def quantile_curves(values: Floats, days: Ints, slots: Ints, day_steps: int) -> Floats:
    """For each time of day, the ceil(n level)-th smallest of its n values: shape (day_steps, 21).

    A time of day that has no value yet takes the curves of the nearest one before it.
    """
    table = np.full((day_steps, days[-1] - days.min() + 2), np.nan)
    table[slots, days - days.min()] = values
    table.sort(axis=1)
    counts = np.count_nonzero(~np.isnan(table), axis=1)
    places = np.ceil(counts[:, None] * PERCENTS / 100).astype(np.int64)
    curves = np.take_along_axis(table, places - 1, axis=1)
    filled = np.flatnonzero(counts)
    return curves[filled[np.searchsorted(filled, np.arange(day_steps), side="right") - 1]]


@inner_kernel
def value_at(curves: Floats, row: int, rank: float) -> float:
    """The value of a rank from 0 to 1, linear between the quantiles of ``curves[row]``."""
    below = min(int(rank * 20), 19)
    share = min(max((rank - LEVELS[below]) / (LEVELS[below + 1] - LEVELS[below]), 0.0), 1.0)
    return curves[row, below] + share * (curves[row, below + 1] - curves[row, below])


@inner_kernel
def rank_range(curves: Floats, row: int, value: float) -> tuple[float, float]:
    """The lowest and highest rank that have this value. They differ where quantiles tie, as PV's do at night."""
    last = len(LEVELS) - 1
    value = min(max(value, curves[row, 0]), curves[row, last])
    low = 0
    while curves[row, low] < value:
        low += 1
    if curves[row, low] > value:
        share = (value - curves[row, low - 1]) / (curves[row, low] - curves[row, low - 1])
        rank = LEVELS[low - 1] + share * (LEVELS[low] - LEVELS[low - 1])
        return rank, rank
    high = low
    while high < last and curves[row, high + 1] == value:
        high += 1
    return (0.0 if low == 0 else LEVELS[low]), (1.0 if high == last else LEVELS[high])
