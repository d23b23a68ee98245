"""A forest of extremely randomised trees that finds past moments like the present one.

Only its leaves are used, as in a quantile regression forest (Meinshausen, 2006). It is written here because it is
asked one row at a time, some hundred thousand times a run, which takes a library's forest milliseconds each.
"""

from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, Ints, kernel

TREES, LEAF, CANDIDATES, PROBE = 16, 12, 16, 200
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
    """Split each node by the best of a few random cuts, judged by how far they part the mean targets."""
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
                    first[tree, nodes], end[tree, nodes + 1] = first[tree, node], end[tree, node]
                    end[tree, nodes] = first[tree, nodes + 1] = first[tree, node] + below
                    nodes += 2
            node += 1
    return Forest(feature, threshold, child, first, end, samples)


@kernel
def _best_cut(features: Floats, targets: Floats, own: Ints, rng: np.random.Generator) -> tuple[int, float]:
    """The feature and the threshold, or -1 if no cut helps. A large node is judged on a regular part of its samples."""
    probe = own[:: 1 + len(own) // PROBE]
    total_a = total_b = total_c = 0.0
    for sample in probe:
        total_a, total_b, total_c = (
            total_a + targets[sample, 0],
            total_b + targets[sample, 1],
            total_c + targets[sample, 2],
        )
    best, best_by, best_cut = 0.0, -1, 0.0
    for _ in range(CANDIDATES):
        by = int(rng.random() * features.shape[1])
        cut = features[probe[int(rng.random() * len(probe))], by]
        below = a = b = c = 0.0
        for sample in probe:
            inside = 1.0 * (features[sample, by] <= cut)
            below += inside
            a, b, c = a + inside * targets[sample, 0], b + inside * targets[sample, 1], c + inside * targets[sample, 2]
        if LEAF <= below <= len(probe) - LEAF:
            share = below / len(probe)
            gain = ((a - share * total_a) ** 2 + (b - share * total_b) ** 2 + (c - share * total_c) ** 2) / (
                share * (1 - share)
            )
            if gain > best:
                best, best_by, best_cut = gain, by, cut
    return best_by, best_cut


@kernel
def neighbours(forest: Forest, features: Floats) -> Ints:
    """Some samples from the leaf that these features reach in each tree."""
    trees, each = TREES, _FROM_EACH_LEAF
    found = np.empty(trees * each, np.int64)
    for tree in range(trees):
        node = 0
        while forest.child[tree, node]:
            node = forest.child[tree, node] + (features[forest.feature[tree, node]] > forest.threshold[tree, node])
        first, size = forest.first[tree, node], forest.end[tree, node] - forest.first[tree, node]
        for pick in range(each):
            found[pick * trees + tree] = forest.samples[tree, first + int((pick + (tree + 0.5) / trees) / each * size)]
    return found
