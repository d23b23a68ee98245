"""A forest of extremely randomised trees that finds past moments like the present one.

Only its leaves are used, as in a quantile regression forest (Meinshausen, 2006). It is written here because it is
asked one row at a time, some hundred thousand times a run, which takes a library's forest milliseconds each.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.support.compiled import Floats, inner_kernel, kernel, signed, summing_kernel, unsigned
from ems_gym.support.threads import on_every_core

Singles = NDArray[np.float32]
Places = NDArray[np.uint32]

LEAF = 12
"""The fewest samples in a leaf."""
NEIGHBOURS = 128
"""A forest has at most so many trees, each of which gives a part of them."""
FEATURE, CHILD, FIRST, END = range(4)
_CANDIDATES = 20
_ATTEMPTS = 3
"""A large node in which no candidate helps gets so many sets of them."""
_PROBE = 192
"""A node is judged on so many of its samples at most."""
_LANES = 16
"""A probe is padded to a multiple of this, so that it is summed in whole vectors."""
_DRAWS = 4099
_SAMPLES_FOR_A_THREAD = 30_000


class Forest(NamedTuple):
    """Each array has a row for each tree."""

    nodes: Places
    """For each node: its `FEATURE`, its first `CHILD`, beside which the second stands, and its `FIRST` and `END`."""
    thresholds: Singles
    """Above this, a moment goes to the second child. A leaf is its own first child, with an infinite threshold."""
    samples: Places
    """Ordered so that a node holds ``samples[first:end]``."""


def grow(features: Floats, targets: Floats, trees: int, rng: np.random.Generator) -> Forest:
    """Split each node by the best of a few random cuts, judged by how far they part the means of three targets."""
    count, most_nodes = len(features), 2 * (len(features) // LEAF) + 1
    table = np.concatenate([features, targets], axis=1, dtype=np.float32)
    samples = np.tile(np.arange(count, dtype=np.uint32), (trees, 1))
    forest = Forest(
        np.zeros((trees, most_nodes, 4), np.uint32), np.full((trees, most_nodes), np.inf, np.float32), samples
    )
    draws = rng.random((trees, _DRAWS), np.float32).astype(float)  # so coarse that no sum with one rounds up

    def grow_some(first: int, end: int) -> None:
        probe, spare = np.empty((table.shape[1], _PROBE + _LANES), np.float32), np.empty(count, np.uint32)
        for tree in range(first, end):
            _grow_tree(table, draws[tree], probe, spare, *(values[tree] for values in forest))

    on_every_core(grow_some, trees, 1 + _SAMPLES_FOR_A_THREAD // (count + 1))
    return forest


@kernel
def _grow_tree(
    table: Singles, draws: Floats, probe: Singles, spare: Places, nodes: Places, thresholds: Singles, samples: Places
) -> None:
    nodes[0, END], count = len(samples), 1
    for node in range(len(nodes)):
        first, end = signed(nodes[node, FIRST]), signed(nodes[node, END])
        nodes[node, CHILD] = node
        if end - first < 2 * LEAF:
            continue
        stride = 1 + (end - first - 1) // _PROBE
        least = min(LEAF, 2 + 2 * LEAF // stride)  # on each side of the probe, so that each likely holds a leaf
        for attempt in range(min((end - first) // (2 * LEAF), _ATTEMPTS)):
            drawn = (_ATTEMPTS * node + attempt) * 2 * _CANDIDATES % (_DRAWS - _PROBE)
            size = _fill_probe(table, samples[first:end], stride, draws[drawn:], probe)
            by, cut = _best_cut(probe, size, least, draws[drawn:])
            middle = first + (_part(table, by, cut, samples[first:end], spare) if by >= 0 else 0)
            if min(middle - first, end - middle) >= LEAF:
                nodes[node, FEATURE], nodes[node, CHILD], thresholds[node] = by, count, cut
                nodes[count, FIRST], nodes[count, END] = first, middle
                nodes[count + 1, FIRST], nodes[count + 1, END] = middle, end
                count += 2
                break


@inner_kernel
def _fill_probe(table: Singles, own: Places, stride: int, draws: Floats, probe: Singles) -> int:
    """Write one sample from each ``stride`` of a node's, as columns. Returns how many.

    It is drawn, since a fixed place could fall on the same time of every day.
    """
    size = len(own) // stride
    for at in range(size):
        sample = own[unsigned((at + draws[at]) * stride) if stride > 1 else unsigned(at)]
        for column in range(table.shape[1]):
            probe[column, at] = table[sample, column]
    return size


@summing_kernel
def _best_cut(probe: Singles, size: int, least: int, draws: Floats) -> tuple[int, np.float32]:
    """The feature and the threshold, or -1 if no cut helps. The probe's last three rows are the targets."""
    features, padded = len(probe) - 3, -(-size // _LANES) * _LANES
    zero, one = np.float32(0), np.float32(1)
    for row in range(features, features + 3):
        offset, total = probe[row, 0], zero  # the offset makes a constant target exactly 0
        for at in range(size):
            total += probe[row, at] - offset
        for at in range(padded):
            probe[row, at] = probe[row, at] - (offset + total / np.float32(size)) if at < size else zero
    best, best_by, best_cut = zero, -1, zero
    for candidate in range(_CANDIDATES):
        by = unsigned(draws[2 * candidate] * features)
        cut = probe[by, unsigned(draws[2 * candidate + 1] * size)]
        below = a = b = c = zero
        for at in range(padded):
            inside = one if (probe[by, at] <= cut) & (np.int32(at) < np.int32(size)) else zero
            below += inside
            a += inside * probe[features, at]
            b += inside * probe[features + 1, at]
            c += inside * probe[features + 2, at]
        gain = (a * a + b * b + c * c) / (below * (np.float32(size) - below))
        if (below >= least) & (below <= size - least) & (gain > best):
            best, best_by, best_cut = gain, signed(by), cut
    return best_by, best_cut


@inner_kernel
def _part(table: Singles, by: int, cut: np.float32, own: Places, spare: Places) -> int:
    """Put the samples up to the cut first, each side in its order. Returns how many they are."""
    below = above = 0
    for sample in own:
        own[unsigned(below)] = spare[unsigned(above)] = sample  # written to both, to spare a branch
        is_above = table[sample, unsigned(by)] > cut
        below, above = below + 1 - is_above, above + is_above
    for at in range(above):
        own[unsigned(below + at)] = spare[at]
    return below


@inner_kernel
def fill_neighbours(nodes: Places, thresholds: Singles, samples: Places, moment: Singles, found: Places) -> None:
    """Write `NEIGHBOURS` samples from the leaves that a moment's features reach.

    The trees are walked side by side, so that their waits for memory overlap.
    """
    trees = len(nodes)
    for tree in range(trees):
        found[tree] = 0
    moving = True
    while moving:
        moving = False
        for tree in range(trees):
            node = found[tree]
            found[tree] = nodes[tree, node, CHILD] + (moment[nodes[tree, node, FEATURE]] > thresholds[tree, node])
            moving |= found[tree] != node
    for tree in range(trees):
        first, end = nodes[tree, found[tree], FIRST], nodes[tree, found[tree], END]
        for at in range(tree, NEIGHBOURS, trees):  # evenly through the leaf, shifted in each tree
            found[at] = samples[tree, first + np.uint32((at + 0.5) / NEIGHBOURS * (end - first))]
