"""Discretisation of net load into the states of a Markov chain, by weighted quantiles.

The fast signal is the net load's deviation from its typical value, and the slow signal is a moving average of that
deviation. At each time of day, past readings are divided into equally weighted classes of the slow signal, and each of
those into equally weighted classes of the fast signal. A state is a pair of a slow class and a fast class.
"""

import numpy as np
from numpy.typing import NDArray

from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel, signed

RowIndices = NDArray[np.uint32]
"""Type of a NumPy array of row indices into the past readings, as unsigned 32-bit integers."""

_FAST_CLASSES = 7
"""Number of classes into which the Markov chain divides the latest deviation from typical net load (fast signal)."""
_SLOW_CLASSES = 3
"""Number of classes into which the Markov chain divides the moving average of net-load deviations (slow signal)."""
STATE_COUNT = _FAST_CLASSES * _SLOW_CLASSES
"""Number of states in the Markov chain of net load: one per pair of a fast class and a slow class."""


def fit_states(
    fast: Floats, slow: Floats, weight: Floats, slot: Ints, slots: int, half_window: int, count: int
) -> tuple[Floats, Floats]:
    """Return the class edges that define the Markov chain's states at each time of day, and each state's outcomes.

    ``edges[slot, k]`` holds the fast edges within slow class k, and ``edges[slot, -1]`` starts with the slow edges.
    Each state has ``count`` outcomes. An outcome is the state's mean fast signal plus the mean of one of ``count``
    equal parts of the changes that followed its members. If ``count`` is 1, the outcome is the mean alone.
    """
    sizes = np.sum(
        [np.roll(np.bincount(slot, minlength=slots), shift) for shift in range(-half_window, half_window + 1)], axis=0
    )
    max_size = sizes.max()

    def pools(values: Floats) -> RowIndices:
        """Return, for each time of day, the indices of readings within ``half_window`` steps of it, sorted by value."""
        rows = np.empty((slots, max_size), np.uint32)
        _fill_pools(np.argsort(values), slot, half_window, rows, np.zeros(slots, np.int64))
        return rows

    change = np.diff(fast, append=fast[-1])
    edges, outcomes = np.zeros((slots, _SLOW_CLASSES + 1, _FAST_CLASSES - 1)), np.zeros((slots, STATE_COUNT, count))
    scratch = np.empty((STATE_COUNT, max_size), np.uint32), np.empty(STATE_COUNT, np.int64)
    _fit_edges_and_outcomes(
        fast, slow, change, weight, sizes, pools(fast), pools(slow), pools(change), *scratch, edges, outcomes
    )
    return edges, outcomes


@kernel
def _fill_pools(order: Ints, slot: Ints, half_window: int, pools: RowIndices, sizes: Ints) -> None:
    """Append each reading's index, in order, to the pool of every time of day within ``half_window`` steps."""
    for row in order:
        for nearby_slot in range(slot[row] - half_window, slot[row] + half_window + 1):
            nearby_slot -= len(pools) * (nearby_slot >= len(pools))  # negative indices already wrap
            pools[nearby_slot, sizes[nearby_slot]] = row
            sizes[nearby_slot] += 1


@inner_kernel
def _slow_class(slow: float, edges: Floats) -> int:
    """Return the class index of the slow signal (averaged net-load deviation): the number of class edges below it."""
    slow_class = 0
    for edge in range(_SLOW_CLASSES - 1):
        slow_class += slow > edges[_SLOW_CLASSES, edge]
    return slow_class


@inner_kernel
def classify_state(fast: float, slow: float, edges: Floats) -> int:
    """Return the Markov chain state index for one pair of fast and slow net-load signals, given the class edges."""
    slow_class = _slow_class(slow, edges)
    state = slow_class * _FAST_CLASSES
    for edge in range(_FAST_CLASSES - 1):
        state += fast > edges[slow_class, edge]
    return state


def classify_states(fast: Floats, slow: Floats, slot: Ints, edges: Floats) -> Ints:
    """Return the Markov chain state index of every reading, from its fast and slow signals and its time of day."""
    states = np.empty(len(fast), np.int64)
    _fill_states(fast, slow, slot, edges, states)
    return states


@kernel
def _fill_states(fast: Floats, slow: Floats, slot: Ints, edges: Floats, states: Ints) -> None:
    """Write the Markov chain state index of every reading into ``states``."""
    for t in range(len(fast)):
        states[t] = classify_state(fast[t], slow[t], edges[slot[t]])


@inner_kernel
def _fill_class_edges(values: Floats, weight: Floats, rows: RowIndices, edges: Floats) -> None:
    """Write into ``edges`` the weighted quantiles that split the sorted rows into classes of equal weight."""
    total, cumulative, edge = 0.0, 0.0, 0
    for row in rows:
        total += weight[row]
    for row in rows:
        cumulative += weight[row]
        while edge < len(edges) and cumulative * (len(edges) + 1) >= total * (edge + 1):
            edges[edge] = values[row]
            edge += 1


@kernel
def _fit_edges_and_outcomes(
    fast: Floats,
    slow: Floats,
    change: Floats,
    weight: Floats,
    sizes: Ints,
    by_fast: RowIndices,
    by_slow: RowIndices,
    by_change: RowIndices,
    members: RowIndices,
    counts: Ints,
    edges: Floats,
    outcomes: Floats,
) -> None:
    """Write the Markov chain's class edges and each state's net-load outcomes for every time of day.

    ``members`` and ``counts`` are scratch arrays, in which a pool of readings is grouped by slow class and then by
    state.
    """
    for slot in range(len(edges)):
        size, slot_edges = sizes[slot], edges[slot]
        _fill_class_edges(slow, weight, by_slow[slot, :size], slot_edges[_SLOW_CLASSES, : _SLOW_CLASSES - 1])
        _group_rows(fast, slow, slot_edges, by_fast[slot, :size], signed(_SLOW_CLASSES), members, counts)
        for slow_class in range(_SLOW_CLASSES):
            _fill_class_edges(
                fast,
                weight,
                members[slow_class, : counts[slow_class]] if counts[slow_class] else by_fast[slot, :size],
                slot_edges[slow_class],
            )
        _group_rows(fast, slow, slot_edges, by_change[slot, :size], signed(STATE_COUNT), members, counts)
        for state in range(STATE_COUNT):
            edge = slot_edges[state // _FAST_CLASSES, max(state % _FAST_CLASSES - 1, 0)]
            _fill_state_outcomes(fast, change, weight, members[state, : counts[state]], edge, outcomes[slot, state])


@inner_kernel
def _group_rows(
    fast: Floats, slow: Floats, edges: Floats, rows: RowIndices, groups: int, members: RowIndices, counts: Ints
) -> None:
    """Group reading indices, in order, by Markov chain state or by slow class into ``members`` and ``counts``."""
    for group in range(STATE_COUNT):
        counts[group] = 0
    for row in rows:
        group = classify_state(fast[row], slow[row], edges) if groups == STATE_COUNT else _slow_class(slow[row], edges)
        members[group, counts[group]] = row
        counts[group] += 1


@inner_kernel
def _fill_state_outcomes(
    fast: Floats, change: Floats, weight: Floats, rows: RowIndices, edge: float, outcomes: Floats
) -> None:
    """Write one Markov chain state's equally likely net-load deviations: its mean plus group means of the next change.

    ``rows`` must be sorted by change. A state that ties have left empty takes the value of its lower ``edge``.
    """
    total = weighted_sum = 0.0
    for row in rows:
        total += weight[row]
        weighted_sum += weight[row] * fast[row]
    size, count = len(rows), len(outcomes)
    # Cut each row into ``count`` pieces, so that the rows divide evenly: every part takes ``size`` pieces.
    position, pieces_left = 0, count
    for part in range(count):
        changes, pieces_needed = 0.0, size if count > 1 else 0
        while pieces_needed:
            taken = min(pieces_needed, pieces_left)
            changes += taken * change[rows[position]]
            pieces_needed, pieces_left = pieces_needed - taken, pieces_left - taken
            if pieces_left == 0:
                position, pieces_left = position + 1, count
        outcomes[part] = weighted_sum / total + changes / size if size else edge
