"""A forest of extremely randomised trees that finds past moments like the present one.

Only its leaves are used, as in a quantile regression forest (Meinshausen, 2006). It is written here because it is
asked one row at a time, some hundred thousand times a run, which takes a library's forest milliseconds each.
"""

from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, Ints, kernel

TREES = 16
LEAF = 12
"""The fewest samples in a leaf."""
_CANDIDATES = 16
_PROBE = 200
_FROM_EACH_LEAF = 8


class Forest(NamedTuple):
    """Each array has a row for each tree. A node's children are adjacent, and a leaf has the child 0."""

    feature: Ints
    threshold: Floats
    child: Ints
    first: Ints
    end: Ints
    samples: Ints
    """Ordered so that a node holds ``samples[first:end]``."""


@kernel
def grow(features: Floats, targets: Floats, rng: np.random.Generator) -> Forest:
    """Split each node by the best of a few random cuts, judged by how far they part the means of three targets."""
    count = len(features)
    shape = (TREES, 2 * (count // LEAF) + 1)
    feature, child = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    first, end = np.zeros(shape, np.int64), np.full(shape, count)
    threshold, samples = np.zeros(shape), np.empty((TREES, count), np.int64)
    for tree in range(TREES):
        for sample in range(count):
            samples[tree, sample] = sample
        node, nodes = 0, 1
        while node < nodes:
            own = samples[tree, first[tree, node] : end[tree, node]]
            if len(own) >= 2 * LEAF:
                by, cut = _best_cut(features, targets, own, rng)
                if by >= 0:
                    below = 0
                    for at in range(len(own)):
                        if features[own[at], by] <= cut:
                            own[at], own[below] = own[below], own[at]
                            below += 1
                    feature[tree, node], threshold[tree, node], child[tree, node] = by, cut, nodes
                    middle = first[tree, node] + below
                    first[tree, nodes], end[tree, nodes] = first[tree, node], middle
                    first[tree, nodes + 1], end[tree, nodes + 1] = middle, end[tree, node]
                    nodes += 2
            node += 1
    return Forest(feature, threshold, child, first, end, samples)


@kernel
def _best_cut(features: Floats, targets: Floats, own: Ints, rng: np.random.Generator) -> tuple[int, float]:
    """The feature and the threshold, or -1 if no cut helps. A large node is judged on a regular part of its samples."""
    probe = own[:: 1 + len(own) // _PROBE]
    total_a = total_b = total_c = 0.0  # the three targets are summed apart, so that they stay in registers
    for sample in probe:
        total_a += targets[sample, 0]
        total_b += targets[sample, 1]
        total_c += targets[sample, 2]
    best, best_by, best_cut = 0.0, -1, 0.0
    for _ in range(_CANDIDATES):
        by = int(rng.random() * features.shape[1])
        cut = features[probe[int(rng.random() * len(probe))], by]
        below = a = b = c = 0.0
        for sample in probe:
            inside = 1.0 if features[sample, by] <= cut else 0.0
            below += inside
            a += inside * targets[sample, 0]
            b += inside * targets[sample, 1]
            c += inside * targets[sample, 2]
        if LEAF <= below <= len(probe) - LEAF:
            share = below / len(probe)
            parted = (a - share * total_a) ** 2 + (b - share * total_b) ** 2 + (c - share * total_c) ** 2
            gain = parted / (share * (1 - share))
            if gain > best:
                best, best_by, best_cut = gain, by, cut
    return best_by, best_cut


@kernel
def neighbours(forest: Forest, features: tuple[float, ...]) -> Ints:
    """Some samples from the leaf that these features reach in each tree."""
    found = np.empty(TREES * _FROM_EACH_LEAF, np.int64)
    for tree in range(TREES):
        node = 0
        while forest.child[tree, node]:
            above = features[forest.feature[tree, node]] > forest.threshold[tree, node]
            node = forest.child[tree, node] + (1 if above else 0)
        first, size = forest.first[tree, node], forest.end[tree, node] - forest.first[tree, node]
        for pick in range(_FROM_EACH_LEAF):
            place = (pick + (tree + 0.5) / TREES) / _FROM_EACH_LEAF  # evenly through the leaf, shifted in each tree
            found[pick * TREES + tree] = forest.samples[tree, first + int(place * size)]
    return found
