"""Net load as a Markov chain on the local clock.

A state pairs a fast class, from the last reading, with a slow one, from the last hours: a cloudy day, or a busy one.
Both rank a moment among past ones at about the same time of day. What working days and days off add to the load is
taken out first, so that all days inform both.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from controllers.forecasting.calendar import (
    Calendar,
    calendar_around,
    day_steps,
    delay,
    history_steps,
    measured_since,
    step_number,
    steps_ahead,
)
from controllers.forecasting.states import STATES, fit_states, state_of, states_of
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel
from ems_gym.view.view import View

_MOST_DAYS_SERVED = 3
_CHEAP_DAY_STEPS = 96
_WINDOW_DAYS = 91
_HALF_LIFE_DAYS = 18
_LOAD_HALF_LIFE_DAYS = 35
_PV_HALF_LIFE_DAYS = 14
"""Of the states, and of the usual load and PV. Habits last, and the sun moves on."""
_MEMORY_HOURS = 4
_CLASS_HOURS = 0.35
_TRANSITION_HOURS = 3.0
"""Moments this near in time of day are pooled, to form the classes and to count their transitions."""
_OUTCOMES = 8
_NOTHING = 1e-9
"""A weight that decides only where nothing has been seen."""


class Chain:
    """The chain, fitted on what a View has shown."""

    def __init__(self, view: View) -> None:
        self._calendar = calendar = calendar_around(view, _WINDOW_DAYS, _MOST_DAYS_SERVED + 3)
        history, day = history_steps(view), day_steps(view)
        days = max(min(history // (10 * day), _MOST_DAYS_SERVED), 1) if day > _CHEAP_DAY_STEPS else 1
        self.valid_steps = steps_ahead(view, min(history, days * day))
        """A day, or more at steps so short that a fit is dear. While history is short, no longer than that is."""
        self._delay = delay(view)
        self._memory = math.exp(-view.step_hours / _MEMORY_HOURS)
        self._remembered = round(8 * _MEMORY_HOURS / view.step_hours)
        load_kw, pv_kw = measured_since(view, calendar.first_step)
        slots, slot = day_steps(view), calendar.slot[: len(load_kw)]
        age_days = np.arange(len(load_kw))[::-1] / slots
        weight = np.exp2(-age_days / _HALF_LIFE_DAYS)
        reach = round(_CLASS_HOURS / view.step_hours)
        # Long steps give few moments for each time of day, so the classes also pool up to two steps within an hour.
        pooled = max(reach, min(int(1 / view.step_hours), 2))

        self._usual = _usual_net_load(load_kw, pv_kw, age_days, calendar, slots, reach)
        fast, slow = _signals(load_kw - pv_kw, self._usual, self._memory)
        outcomes = _OUTCOMES if self._delay else 1
        self._edges, self._outcomes = fit_states(fast, slow, weight, slot, slots, pooled, outcomes)
        states = states_of(fast, slow, slot, self._edges)
        self.transitions = _transitions(states, weight, slot, slots, round(_TRANSITION_HOURS / view.step_hours))
        """For each time of day, the chances of its state given that of the step before."""

    def state(self, view: View) -> int:
        """The state of the last measurement."""
        end = step_number(view) + 1 - self._delay - self._calendar.first_step
        load_kw = view.load_kw
        remembered = min(self._remembered, end, len(load_kw))
        edges = self._edges[self._calendar.slot[end - 1]]
        return _last_state(load_kw, view.pv_kw, remembered, self._usual, end, self._memory, edges)

    def ahead(self, view: View, steps: int) -> tuple[Floats, Ints]:
        """For each step from now: each state's equally likely net loads, and the next reading's time of day."""
        coming = step_number(view) - self._calendar.first_step + np.arange(steps)
        last_measured, slot = coming - self._delay, self._calendar.slot
        net_kw = self._outcomes.take(slot[last_measured], axis=0)
        net_kw.reshape(steps, -1)[:] += self._usual[coming, None]
        return net_kw, slot[last_measured + 1]


def _usual_net_load(
    load_kw: Floats, pv_kw: Floats, age_days: Floats, calendar: Calendar, slots: int, reach: int
) -> Floats:
    """For each step of the calendar, the mean net load at its time of day, plus what its type of day adds."""
    slot, day_off = calendar.slot[: len(load_kw)], calendar.day_off[: len(load_kw)]

    def profile(values: Floats, weights: Floats, prior: Floats | float) -> Floats:
        """The weighted mean at each time of day, or the prior where nothing has been seen."""
        total = np.bincount(slot, weights * values, slots) + _NOTHING * prior
        return total / (np.bincount(slot, weights, slots) + _NOTHING)

    weight = np.exp2(-age_days / _LOAD_HALF_LIFE_DAYS)
    any_day = profile(load_kw, weight, load_kw.mean())
    by_type = [profile(load_kw, np.where(own, weight, 0.0), any_day) for own in (~day_off, day_off)]
    extra = uniform_filter1d(np.array(by_type) - any_day, 2 * reach + 1, mode="wrap")
    usual = any_day + extra - profile(pv_kw, np.exp2(-age_days / _PV_HALF_LIFE_DAYS), pv_kw.mean())
    return usual[calendar.day_off.astype(int), calendar.slot]


def _signals(net_kw: Floats, usual: Floats, memory: float) -> tuple[Floats, Floats]:
    """How far the net load is from the usual, and the fading mean of that."""
    fast = net_kw - usual[: len(net_kw)]
    slow = np.empty(len(fast))
    _fill_fading(fast, memory, slow)
    return fast, slow


@inner_kernel
def _faded(mean: float, value: float, memory: float) -> float:
    return memory * mean + (1 - memory) * value


@kernel
def _fill_fading(fast: Floats, memory: float, slow: Floats) -> None:
    mean = 0.0
    for t in range(len(fast)):
        mean = slow[t] = _faded(mean, fast[t], memory)


@kernel
def _last_state(
    load_kw: Floats, pv_kw: Floats, remembered: int, usual: Floats, end: int, memory: float, edges: Floats
) -> int:
    """From the signals of so many last readings, whose usual net loads reach to ``end``."""
    fast = slow = 0.0
    for back in range(remembered, 0, -1):
        fast = load_kw[-back] - pv_kw[-back] - usual[end - back]
        slow = _faded(slow, fast, memory)
    return state_of(fast, slow, edges)


def _transitions(states: Ints, weight: Floats, slot: Ints, slots: int, reach: int) -> Floats:
    """The weighted share of each move between states, among the moves within ``reach`` of each time of day."""
    moves = (slot[1:] * STATES + states[:-1]) * STATES + states[1:]
    counts: np.ndarray = np.bincount(moves, weight[1:], slots * STATES**2).reshape(slots, STATES, STATES)
    counts = uniform_filter1d(counts, 2 * reach + 1, axis=0, output=float, mode="wrap")
    counts = np.where(counts > _NOTHING, counts, 0) + _NOTHING * np.eye(STATES)  # a state never seen stays as it is
    return counts / counts.sum(axis=2, keepdims=True)
