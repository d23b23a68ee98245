"""The states of the chain: classes of a fast and a slow signal, each of equal weight at its time of day."""

import numpy as np
from numpy.typing import NDArray

from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel, signed

Rows = NDArray[np.uint32]

_FAST_CLASSES = 7
_SLOW_CLASSES = 3
STATES = _FAST_CLASSES * _SLOW_CLASSES


def fit_states(
    fast: Floats, slow: Floats, weight: Floats, slot: Ints, slots: int, reach: int, count: int
) -> tuple[Floats, Floats]:
    """For each time of day, the edges of its classes and ``count`` outcomes for each state.

    ``edges[slot, k]`` are the fast edges within slow class k, and ``edges[slot, -1]`` begins with the slow ones. An
    outcome is a class's mean plus the mean of one of ``count`` equal parts of the changes that followed its members.
    A single outcome is the class's mean alone.
    """
    sizes = np.sum([np.roll(np.bincount(slot, minlength=slots), shift) for shift in range(-reach, reach + 1)], axis=0)
    most = sizes.max()

    def pools(values: Floats) -> Rows:
        """For each time of day, the rows within ``reach`` of it, in the order of their values."""
        rows = np.empty((slots, most), np.uint32)
        _fill_pools(np.argsort(values), slot, reach, rows, np.zeros(slots, np.int64))
        return rows

    change = np.diff(fast, append=fast[-1])
    edges, outcomes = np.zeros((slots, _SLOW_CLASSES + 1, _FAST_CLASSES - 1)), np.zeros((slots, STATES, count))
    scratch = np.empty((STATES, most), np.uint32), np.empty(STATES, np.int64)
    _fit(fast, slow, change, weight, sizes, pools(fast), pools(slow), pools(change), *scratch, edges, outcomes)
    return edges, outcomes


@kernel
def _fill_pools(order: Ints, slot: Ints, reach: int, pools: Rows, sizes: Ints) -> None:
    for row in order:
        for near in range(slot[row] - reach, slot[row] + reach + 1):
            near -= len(pools) * (near >= len(pools))  # a negative one counts from the end as it is
            pools[near, sizes[near]] = row
            sizes[near] += 1


@inner_kernel
def _slow_class(slow: float, edges: Floats) -> int:
    kind = 0
    for edge in range(_SLOW_CLASSES - 1):
        kind += slow > edges[_SLOW_CLASSES, edge]
    return kind


@inner_kernel
def state_of(fast: float, slow: float, edges: Floats) -> int:
    kind = _slow_class(slow, edges)
    state = kind * _FAST_CLASSES
    for edge in range(_FAST_CLASSES - 1):
        state += fast > edges[kind, edge]
    return state


def states_of(fast: Floats, slow: Floats, slot: Ints, edges: Floats) -> Ints:
    """The state of each moment."""
    states = np.empty(len(fast), np.int64)
    _fill_states(fast, slow, slot, edges, states)
    return states


@kernel
def _fill_states(fast: Floats, slow: Floats, slot: Ints, edges: Floats, states: Ints) -> None:
    for t in range(len(fast)):
        states[t] = state_of(fast[t], slow[t], edges[slot[t]])


@inner_kernel
def _cut(values: Floats, weight: Floats, rows: Rows, edges: Floats) -> None:
    """Write the values that split these sorted rows into parts of equal weight."""
    total, passed, edge = 0.0, 0.0, 0
    for row in rows:
        total += weight[row]
    for row in rows:
        passed += weight[row]
        while edge < len(edges) and passed * (len(edges) + 1) >= total * (edge + 1):
            edges[edge] = values[row]
            edge += 1


@kernel
def _fit(
    fast: Floats,
    slow: Floats,
    change: Floats,
    weight: Floats,
    sizes: Ints,
    by_fast: Rows,
    by_slow: Rows,
    by_change: Rows,
    members: Rows,
    counts: Ints,
    edges: Floats,
    outcomes: Floats,
) -> None:
    """``members`` and their ``counts`` are scratch, into which a pool is dealt by class and then by state."""
    for slot in range(len(edges)):
        size, own = sizes[slot], edges[slot]
        _cut(slow, weight, by_slow[slot, :size], own[_SLOW_CLASSES, : _SLOW_CLASSES - 1])
        _deal(fast, slow, own, by_fast[slot, :size], signed(_SLOW_CLASSES), members, counts)
        for kind in range(_SLOW_CLASSES):
            _cut(fast, weight, members[kind, : counts[kind]] if counts[kind] else by_fast[slot, :size], own[kind])
        _deal(fast, slow, own, by_change[slot, :size], signed(STATES), members, counts)
        for state in range(STATES):
            edge = own[state // _FAST_CLASSES, max(state % _FAST_CLASSES - 1, 0)]
            _fill_outcomes(fast, change, weight, members[state, : counts[state]], edge, outcomes[slot, state])


@inner_kernel
def _deal(fast: Floats, slow: Floats, edges: Floats, rows: Rows, groups: int, members: Rows, counts: Ints) -> None:
    """Deal the rows, in their order, by their state or by their slow class."""
    for group in range(STATES):
        counts[group] = 0
    for row in rows:
        group = state_of(fast[row], slow[row], edges) if groups == STATES else _slow_class(slow[row], edges)
        members[group, counts[group]] = row
        counts[group] += 1


@inner_kernel
def _fill_outcomes(fast: Floats, change: Floats, weight: Floats, rows: Rows, edge: float, outcomes: Floats) -> None:
    """Write the outcomes of one state, whose ``rows`` are in the order of their changes.

    A class that ties left empty stands at its lower ``edge``.
    """
    total = moment = 0.0
    for row in rows:
        total += weight[row]
        moment += weight[row] * fast[row]
    size, count = len(rows), len(outcomes)
    at, left = 0, count  # cut into ``count`` pieces each, the rows divide evenly: every part takes ``size`` pieces
    for part in range(count):
        changes, wanted = 0.0, size if count > 1 else 0
        while wanted:
            taken = min(wanted, left)
            changes += taken * change[rows[at]]
            wanted, left = wanted - taken, left - taken
            if left == 0:
                at, left = at + 1, count
        outcomes[part] = moment / total + changes / size if size else edge
