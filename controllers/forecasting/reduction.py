"""Scenario reduction by fast-forward selection (Heitsch and Römisch, 2003).

The problem is to choose a few of many equally likely paths so that the mean distance from each path to the nearest
chosen path is small. The method adds one path at a time, greedily.
"""

import math

import numpy as np

from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel

_PARTIAL_SUMS = 8
"""The number of interleaved partial sums in a total distance.

Two candidates often tie, and rounding then decides between them. This is the order in which NumPy adds up to 128
numbers, so the selection equals that of the same method written in NumPy.
"""


def fast_forward(paths: Floats, count: int) -> tuple[Ints, Floats]:
    """Select up to ``count`` representative paths by fast-forward selection, and return their indices and weights.

    Each round adds the path that most reduces the total Euclidean distance to the nearest kept path. Every path gives
    its probability to the nearest kept path. Selection stops early once every path equals a kept one.
    """
    distances, kept = np.zeros((len(paths), len(paths))), np.empty(count, np.int64)
    _fill_distances(np.ascontiguousarray(paths.T), distances)
    kept = kept[: _select(distances, np.full(len(paths), np.inf), np.empty((_PARTIAL_SUMS, len(paths))), kept)]
    return kept, np.bincount(distances[kept].argmin(axis=0)) / len(paths)


@kernel
def _fill_distances(values: Floats, distances: Floats) -> None:
    """Write the Euclidean distance between each pair of columns of ``values`` into a matrix of zeros."""
    steps, paths = values.shape
    for first in range(paths):
        for t in range(steps):
            value = values[t, first]
            for second in range(first):
                distances[first, second] += (values[t, second] - value) ** 2
        for second in range(first):
            distances[first, second] = distances[second, first] = math.sqrt(distances[first, second])


@kernel
def _select(distances: Floats, nearest: Floats, sums: Floats, kept: Ints) -> int:
    """Write the indices of the selected paths into ``kept``, and return their number.

    ``nearest`` holds each path's distance to the nearest selected path, and starts at infinity.
    """
    for count in range(len(kept)):
        _total_distances(distances, nearest, sums)
        best = 0
        for candidate in range(len(nearest)):
            if sums[0, candidate] < sums[0, best]:
                best = candidate
        kept[count] = best
        if sums[0, best] == 0:
            return count + 1
        for path in range(len(nearest)):
            nearest[path] = min(nearest[path], distances[best, path])
    return len(kept)


@inner_kernel
def _total_distances(distances: Floats, nearest: Floats, sums: Floats) -> None:
    """Write into ``sums[0]``, for each candidate, the paths' total distance to the selection with that candidate added.

    The other rows of ``sums`` are scratch space.
    """
    paths = len(nearest)
    interleaved = paths - paths % _PARTIAL_SUMS
    sums[:] = 0.0
    for path in range(interleaved):
        _add_distances(distances[path], nearest[path], sums[path % _PARTIAL_SUMS])
    for offset in (1, 2, 4):
        for row in range(0, _PARTIAL_SUMS, 2 * offset):
            _add_distances(sums[row + offset], np.inf, sums[row])
    for path in range(interleaved, paths):
        _add_distances(distances[path], nearest[path], sums[0])


@inner_kernel
def _add_distances(distances: Floats, limit: float, sums: Floats) -> None:
    """Add distances to sums in place, counting no distance as more than ``limit``."""
    for index in range(len(sums)):
        sums[index] += min(distances[index], limit)
