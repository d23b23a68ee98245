"""Net load as a Markov chain on the local clock.

A state pairs a fast class, from the last reading, with a slow one, from the last hours: a cloudy day, or a busy one.
Both rank a moment among past ones at about the same time of day. What working days and days off add to the load is
taken out first, so that all days inform both.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from controllers.forecasting.calendar import Calendar
from ems_gym.compiled import Floats, Ints, kernel

WINDOW_DAYS = 91
_HALF_LIFE_DAYS = 18
_FAST_CLASSES, _SLOW_CLASSES = 7, 3
STATES = _FAST_CLASSES * _SLOW_CLASSES
_MEMORY_HOURS = 4
_CLASS_HOURS, _TRANSITION_HOURS = 0.35, 2.0
"""Moments this near in time of day are pooled, to form the classes and to count their transitions."""
_OUTCOMES = 8


class Chain:
    """``lag`` is the number of steps between the last measurement and the step being decided: 1, or 0."""

    def __init__(self, load_kw: Floats, pv_kw: Floats, calendar: Calendar, step_hours: float, lag: int) -> None:
        self._calendar, self._lag, self._memory = calendar, lag, np.exp(-step_hours / _MEMORY_HOURS)
        slots, reach = round(24 / step_hours), round(_CLASS_HOURS / step_hours)
        load, pv = load_kw[calendar.first_row :], pv_kw[calendar.first_row :]
        slot, day_off = calendar.slot[: len(load)], calendar.day_off[: len(load)]
        weight = 0.5 ** (np.arange(len(load))[::-1] / (_HALF_LIFE_DAYS * slots))

        def profile(values: Floats, weights: Floats, prior: Floats | float) -> Floats:
            """The weighted mean at each time of day, or the prior where nothing has been seen."""
            return (np.bincount(slot, weights * values, slots) + 1e-9 * prior) / (
                np.bincount(slot, weights, slots) + 1e-9
            )

        any_day = profile(load, weight, load.mean())
        extra = np.array([profile(load, weight * (day_off == kind), any_day) - any_day for kind in (False, True)])
        usual = profile(load - pv, weight, (load - pv).mean()) + uniform_filter1d(extra, 2 * reach + 1, mode="wrap")
        self._usual = usual[calendar.day_off.astype(int), calendar.slot]
        """The usual net load of each row of the calendar."""

        fast, slow = _signals(load - pv, self._usual, self._memory)
        change = np.diff(fast, append=fast[-1])
        self._edges, self._outcomes = _classes(fast, slow, change, weight, slot, slots, reach, _OUTCOMES if lag else 1)
        states = _states(fast, slow, slot, self._edges)
        counts = np.zeros((slots, STATES, STATES))
        np.add.at(counts, (slot[1:], states[:-1], states[1:]), weight[1:])
        counts = uniform_filter1d(counts, 2 * round(_TRANSITION_HOURS / step_hours) + 1, axis=0, mode="wrap")
        counts = np.where(counts > 1e-9, counts, 0) + 1e-9 * np.eye(STATES)  # a state never seen stays as it is
        self.transitions: Floats = counts / counts.sum(axis=2, keepdims=True)
        """For each time of day, the chances of its state given that of the step before."""
        self._remembered_steps = round(8 * _MEMORY_HOURS / step_hours)

    def state(self, load_kw: Floats, pv_kw: Floats) -> int:
        """The state of the last measurement."""
        offset = self._calendar.first_row
        first, last = max(offset, len(load_kw) - self._remembered_steps), len(load_kw) - 1
        fast, slow = _signals(load_kw[first:] - pv_kw[first:], self._usual[first - offset :], self._memory)
        return int(_states(fast[-1:], slow[-1:], self._calendar.slot[last - offset :], self._edges)[0])

    def ahead(self, now: int, steps: int) -> tuple[Floats, Ints]:
        """For each step from ``now``: each state's equally likely net loads, and the next reading's time of day."""
        rows = np.arange(now, now + steps) - self._calendar.first_row
        slot = self._calendar.slot
        return self._usual[rows, None, None] + self._outcomes[slot[rows - self._lag]], slot[rows + 1 - self._lag]


@kernel
def _signals(net_kw: Floats, usual: Floats, memory: float) -> tuple[Floats, Floats]:
    """How far the net load is from the usual, and the fading mean of that."""
    fast, slow, mean = net_kw - usual[: len(net_kw)], np.empty(len(net_kw)), 0.0
    for t in range(len(fast)):
        slow[t] = mean = memory * mean + (1 - memory) * fast[t]
    return fast, slow


def _classes(
    fast: Floats, slow: Floats, change: Floats, weight: Floats, slot: Ints, slots: int, reach: int, count: int
) -> tuple[Floats, Floats]:
    """For each time of day, the edges of its classes and ``count`` outcomes for each state.

    ``edges[slot, k]`` are the fast edges within slow class k, and ``edges[slot, -1]`` begins with the slow ones. An
    outcome is a class's mean plus the mean of one of ``count`` equal parts of the changes that followed its members.
    """

    def pools(values: Floats) -> Ints:
        """For each time of day, the rows near it, in the order of their values; filled up with -1."""
        return _pools(np.argsort(values, kind="stable"), slot, slots, reach, np.bincount(slot).max() * (2 * reach + 1))

    edges = _edges(fast, slow, weight, pools(fast), pools(slow))
    return edges, _outcomes(fast, slow, change, weight, pools(change), edges, count)


@kernel
def _pools(order: Ints, slot: Ints, slots: int, reach: int, most: int) -> Ints:
    pools, sizes = np.full((slots, most), -1), np.zeros(slots, np.int64)
    for row in order:
        for shift in range(-reach, reach + 1):
            near = (slot[row] + shift) % slots
            pools[near, sizes[near]] = row
            sizes[near] += 1
    return pools


@kernel
def _class_of(value: float, edges: Floats) -> int:
    above = 0
    for edge in edges:
        above += value > edge
    return above


@kernel
def _state_of(fast: float, slow: float, edges: Floats) -> int:
    kind = _class_of(slow, edges[_SLOW_CLASSES, : _SLOW_CLASSES - 1])
    return kind * _FAST_CLASSES + _class_of(fast, edges[kind])


@kernel
def _states(fast: Floats, slow: Floats, slot: Ints, edges: Floats) -> Ints:
    states = np.empty(len(fast), np.int64)
    for t in range(len(fast)):
        states[t] = _state_of(fast[t], slow[t], edges[slot[t]])
    return states


@kernel
def _cut(values: Floats, weight: Floats, rows: Ints, edges: Floats) -> None:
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
def _edges(fast: Floats, slow: Floats, weight: Floats, by_fast: Ints, by_slow: Ints) -> Floats:
    edges, own = np.zeros((len(by_fast), _SLOW_CLASSES + 1, _FAST_CLASSES - 1)), np.empty(by_fast.shape[1], np.int64)
    for slot in range(len(edges)):
        size, slow_edges = (by_slow[slot] >= 0).sum(), edges[slot, _SLOW_CLASSES, : _SLOW_CLASSES - 1]
        _cut(slow, weight, by_slow[slot, :size], slow_edges)
        for kind in range(_SLOW_CLASSES):
            found = 0
            for row in by_fast[slot, :size]:
                own[found] = row
                found += _class_of(slow[row], slow_edges) == kind
            _cut(fast, weight, own[:found] if found else by_fast[slot, :size], edges[slot, kind])
    return edges


@kernel
def _outcomes(
    fast: Floats, slow: Floats, change: Floats, weight: Floats, by_change: Ints, edges: Floats, count: int
) -> Floats:
    outcomes = np.zeros((len(edges), STATES, count))
    members, sizes = np.empty((STATES, by_change.shape[1]), np.int64), np.zeros(STATES, np.int64)
    for slot in range(len(edges)):
        sizes[:] = 0
        for row in by_change[slot]:
            if row >= 0:
                state = _state_of(fast[row], slow[row], edges[slot])
                members[state, sizes[state]] = row
                sizes[state] += 1
        for state in range(STATES):
            size, total, centre = sizes[state], 0.0, 0.0
            for row in members[state, :size]:
                total, centre = total + weight[row], centre + weight[row] * fast[row]
            for part in range(count):
                if size:
                    outcomes[slot, state, part] = centre / total
                    for share in range(part * size, (part + 1) * size if count > 1 else 0):
                        outcomes[slot, state, part] += change[members[state, share // count]] / size
                else:  # ties left the class empty, so it stands at its edge
                    outcomes[slot, state, part] = edges[slot, state // _FAST_CLASSES, max(state % _FAST_CLASSES - 1, 0)]
    return outcomes
