"""A forest of extremely randomised trees, used to find past steps that resemble the current one.

The forest returns the training samples that share a leaf with the query, as in a quantile regression forest
(Meinshausen, 2006). It is implemented here because a run queries it some hundred thousand times, one row at a time, and
a library's forest takes milliseconds per query.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.support.compiled import Floats, inner_kernel, kernel, signed, summing_kernel, unsigned
from ems_gym.support.threads import run_in_threads

Float32Array = NDArray[np.float32]
"""Type of a NumPy array of single-precision floats."""
UInt32Array = NDArray[np.uint32]
"""Type of a NumPy array of unsigned 32-bit integers, used for node and sample indices."""

MIN_LEAF_SIZE = 12
"""Minimum number of training samples in a leaf of the forecast's random forest."""
NEIGHBOUR_COUNT = 128
"""Number of similar past samples that one forest query returns, shared among the trees; also the most trees allowed."""
FEATURE, CHILD, FIRST, END = range(4)
"""Column indices of a tree node: the split feature, the first child, and the start and end of the node's samples."""
_CANDIDATE_SPLITS = 20
"""Number of random candidate splits compared in each attempt to split a tree node."""
_SPLIT_ATTEMPTS = 3
"""Maximum number of sets of candidate splits tried on a large tree node before it is left as a leaf."""
_MAX_SUBSAMPLE = 192
"""Maximum number of a tree node's samples on which candidate splits are scored."""
_VECTOR_LANES = 16
"""Multiple to which a tree node's subsample is padded, so that it can be summed in whole SIMD vectors."""
_RANDOM_DRAWS_PER_TREE = 4099
"""Number of uniform random numbers drawn in advance for each tree, which its nodes reuse at different offsets."""
_SAMPLES_PER_THREAD = 30_000
"""Amount of work, in training samples times trees, that justifies one thread when growing a forest."""


class Forest(NamedTuple):
    """A fitted forest of randomised trees, stored as arrays with one row per tree."""

    nodes: UInt32Array
    """Each node's `FEATURE`, first `CHILD` (the second child follows it), and `FIRST` and `END` sample positions."""
    thresholds: Float32Array
    """Each node's threshold, above which a query goes to the second child.

    A leaf is its own first child and has an infinite threshold.
    """
    samples: UInt32Array
    """Training sample indices, ordered so that a node holds ``samples[first:end]``."""


def grow_forest(features: Floats, targets: Floats, trees: int, rng: np.random.Generator) -> Forest:
    """Fit and return a forest of extremely randomised trees on the features and three target columns.

    Each node takes the best of a few random splits, scored by how well it separates the means of the targets.
    """
    count, max_nodes = len(features), 2 * (len(features) // MIN_LEAF_SIZE) + 1
    table = np.concatenate([features, targets], axis=1, dtype=np.float32)
    samples = np.tile(np.arange(count, dtype=np.uint32), (trees, 1))
    forest = Forest(
        np.zeros((trees, max_nodes, 4), np.uint32), np.full((trees, max_nodes), np.inf, np.float32), samples
    )
    # Single-precision draws are coarse enough that adding one to an integer never rounds up to the next integer.
    draws = rng.random((trees, _RANDOM_DRAWS_PER_TREE), np.float32).astype(float)

    def grow_trees(first: int, end: int) -> None:
        """Grow the forest's trees with indices from ``first`` up to, but excluding, ``end``."""
        subsample, scratch = (
            np.empty((table.shape[1], _MAX_SUBSAMPLE + _VECTOR_LANES), np.float32),
            np.empty(count, np.uint32),
        )
        for tree in range(first, end):
            _grow_tree(table, draws[tree], subsample, scratch, *(values[tree] for values in forest))

    run_in_threads(grow_trees, trees, 1 + _SAMPLES_PER_THREAD // (count + 1))
    return forest


@kernel
def _grow_tree(
    table: Float32Array,
    draws: Floats,
    subsample: Float32Array,
    scratch: UInt32Array,
    nodes: UInt32Array,
    thresholds: Float32Array,
    samples: UInt32Array,
) -> None:
    """Grow one randomised tree in place, splitting its nodes until they are too small or no split helps."""
    nodes[0, END], count = len(samples), 1
    for node in range(len(nodes)):
        first, end = signed(nodes[node, FIRST]), signed(nodes[node, END])
        nodes[node, CHILD] = node
        if end - first < 2 * MIN_LEAF_SIZE:
            continue
        stride = 1 + (end - first - 1) // _MAX_SUBSAMPLE
        # Require enough of the subsample on each side of a split that each side probably fills a leaf.
        min_side_size = min(MIN_LEAF_SIZE, 2 + 2 * MIN_LEAF_SIZE // stride)
        for attempt in range(min((end - first) // (2 * MIN_LEAF_SIZE), _SPLIT_ATTEMPTS)):
            draw_offset = (
                (_SPLIT_ATTEMPTS * node + attempt) * 2 * _CANDIDATE_SPLITS % (_RANDOM_DRAWS_PER_TREE - _MAX_SUBSAMPLE)
            )
            size = _fill_subsample(table, samples[first:end], stride, draws[draw_offset:], subsample)
            feature, cut = _best_split(subsample, size, min_side_size, draws[draw_offset:])
            middle = first + (_partition(table, feature, cut, samples[first:end], scratch) if feature >= 0 else 0)
            if min(middle - first, end - middle) >= MIN_LEAF_SIZE:
                nodes[node, FEATURE], nodes[node, CHILD], thresholds[node] = feature, count, cut
                nodes[count, FIRST], nodes[count, END] = first, middle
                nodes[count + 1, FIRST], nodes[count + 1, END] = middle, end
                count += 2
                break


@inner_kernel
def _fill_subsample(
    table: Float32Array, node_samples: UInt32Array, stride: int, draws: Floats, subsample: Float32Array
) -> int:
    """Copy one random sample from every ``stride`` of a tree node's samples into columns, and return the count.

    The choice is random because a fixed position could fall on the same time of every day.
    """
    size = len(node_samples) // stride
    for i in range(size):
        sample = node_samples[unsigned((i + draws[i]) * stride) if stride > 1 else unsigned(i)]
        for column in range(table.shape[1]):
            subsample[column, i] = table[sample, column]
    return size


@summing_kernel
def _best_split(subsample: Float32Array, size: int, min_side_size: int, draws: Floats) -> tuple[int, np.float32]:
    """Return the feature index and threshold of the best random split of a tree node, or feature -1 if none helps.

    The last three rows of ``subsample`` are the targets, which are centred in place.
    """
    features, padded = len(subsample) - 3, -(-size // _VECTOR_LANES) * _VECTOR_LANES
    zero, one = np.float32(0), np.float32(1)
    for row in range(features, features + 3):
        offset, total = subsample[row, 0], zero  # the offset makes a constant target exactly 0
        for i in range(size):
            total += subsample[row, i] - offset
        for i in range(padded):
            subsample[row, i] = subsample[row, i] - (offset + total / np.float32(size)) if i < size else zero
    best, best_feature, best_cut = zero, -1, zero
    for candidate in range(_CANDIDATE_SPLITS):
        feature = unsigned(draws[2 * candidate] * features)
        cut = subsample[feature, unsigned(draws[2 * candidate + 1] * size)]
        below = a = b = c = zero
        for i in range(padded):
            inside = one if (subsample[feature, i] <= cut) & (np.int32(i) < np.int32(size)) else zero
            below += inside
            a += inside * subsample[features, i]
            b += inside * subsample[features + 1, i]
            c += inside * subsample[features + 2, i]
        gain = (a * a + b * b + c * c) / (below * (np.float32(size) - below))
        if (below >= min_side_size) & (below <= size - min_side_size) & (gain > best):
            best, best_feature, best_cut = gain, signed(feature), cut
    return best_feature, best_cut


@inner_kernel
def _partition(
    table: Float32Array, feature: int, cut: np.float32, node_samples: UInt32Array, scratch: UInt32Array
) -> int:
    """Stably reorder a tree node's samples so those at or below the threshold come first, and return their count."""
    below = above = 0
    for sample in node_samples:
        node_samples[unsigned(below)] = scratch[unsigned(above)] = sample  # writing to both avoids a branch
        is_above = table[sample, unsigned(feature)] > cut
        below, above = below + 1 - is_above, above + is_above
    for i in range(above):
        node_samples[unsigned(below + i)] = scratch[i]
    return below


@inner_kernel
def fill_neighbours(
    nodes: UInt32Array, thresholds: Float32Array, samples: UInt32Array, query: Float32Array, neighbours: UInt32Array
) -> None:
    """Write the indices of `NEIGHBOUR_COUNT` training samples from the leaves that a feature vector reaches.

    The trees are traversed in lockstep, so that their memory accesses overlap.
    """
    trees = len(nodes)
    for tree in range(trees):
        neighbours[tree] = 0
    moving = True
    while moving:
        moving = False
        for tree in range(trees):
            node = neighbours[tree]
            neighbours[tree] = nodes[tree, node, CHILD] + (query[nodes[tree, node, FEATURE]] > thresholds[tree, node])
            moving |= neighbours[tree] != node
    for tree in range(trees):
        first, end = nodes[tree, neighbours[tree], FIRST], nodes[tree, neighbours[tree], END]
        for i in range(tree, NEIGHBOUR_COUNT, trees):  # evenly spaced through the leaf, with an offset per tree
            neighbours[i] = samples[tree, first + np.uint32((i + 0.5) / NEIGHBOUR_COUNT * (end - first))]
