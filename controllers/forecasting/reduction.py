"""Scenario reduction by fast-forward selection (Heitsch and Römisch, 2003).

The problem is to choose a few of many equally likely paths so that the mean distance from each path to the nearest
chosen path is small. The method adds one path at a time, greedily.
"""

import numpy as np

from ems_gym.support.compiled import Floats, Ints


def fast_forward(paths: Floats, count: int) -> tuple[Ints, Floats]:
    """Select up to ``count`` representative paths by fast-forward selection, and return their indices and weights.

    Each round adds the path that most reduces the total Euclidean distance to the nearest kept path. Every path gives
    its probability to the nearest kept path. Selection stops early once every path equals a kept one.
    """
    from scipy.spatial.distance import pdist, squareform  # slow to import, and not needed by MPC or SDP

    distances = squareform(pdist(paths))
    nearest = np.full(len(paths), np.inf)
    kept: list[int] = []
    while len(kept) < count and nearest.any():
        kept.append(int(np.minimum(distances, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(nearest, distances[kept[-1]])
    return np.array(kept), np.bincount(distances[kept].argmin(axis=0)) / len(paths)
