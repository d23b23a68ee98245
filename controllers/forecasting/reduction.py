"""Fast-forward selection (Heitsch and Römisch, 2003)."""

import numpy as np

from ems_gym.support.compiled import Floats, Ints


def fast_forward(paths: Floats, count: int) -> tuple[Ints, Floats]:
    """Greedily keep the equally likely paths that bring all others nearest, in Euclidean distance.

    Returns their indices and weights. Each path gives its weight to the nearest one kept. Fewer than ``count`` are
    kept if they already stand for every path.
    """
    from scipy.spatial.distance import pdist, squareform  # slow to import, and MPC and SDP need none of it

    distances = squareform(pdist(paths))
    nearest = np.full(len(paths), np.inf)
    kept: list[int] = []
    while len(kept) < count and nearest.any():
        kept.append(int(np.minimum(distances, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(nearest, distances[kept[-1]])
    return np.array(kept), np.bincount(distances[kept].argmin(axis=0)) / len(paths)
