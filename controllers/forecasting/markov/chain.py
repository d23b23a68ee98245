"""A Markov chain of net load whose states and transitions depend on the local time of day.

The typical net load for the time of day and the day type (working day or day off) is subtracted first, so that all days
inform both types. The residual is the fast signal. Its exponential moving average is the slow signal, which captures a
cloudy or a busy day. A state pairs a class of each signal. The classes rank a step among past steps at about the same
time of day.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from controllers.forecasting.calendar import (
    Calendar,
    calendar_around,
    day_steps,
    history_steps,
    measured_since,
    measurement_delay,
    step_number,
    upcoming_steps,
)
from controllers.forecasting.markov.states import STATE_COUNT, classify_state, classify_states, fit_states
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel
from ems_gym.view.view import View

_MAX_REFIT_DAYS = 3
"""Maximum number of days for which a fitted Markov chain of net load is used before it is refitted."""
_MAX_DAY_STEPS_FOR_DAILY_REFIT = 96
"""Largest number of steps per day at which the Markov chain is always refitted daily. More steps make a fit slow."""
_WINDOW_DAYS = 91
"""Number of past days on which the Markov chain of net load is fitted."""
_HALF_LIFE_DAYS = 18
"""Half-life, in days, of a past reading's weight when fitting the Markov chain's states and transitions."""
_LOAD_HALF_LIFE_DAYS = 35
"""Half-life, in days, of a past reading's weight in the typical daily load profile. It is long because habits last."""
_PV_HALF_LIFE_DAYS = 14
"""Half-life, in days, of a past reading's weight in the typical daily PV profile. It is short to follow the season."""
_MEMORY_HOURS = 4
"""Time constant, in hours, of the moving average of residual net load that is the Markov chain's slow signal."""
_CLASS_POOLING_HOURS = 0.35
"""Half-width, in hours, of the time-of-day window whose readings are pooled to define the Markov chain's states."""
_TRANSITION_POOLING_HOURS = 3.0
"""Half-width, in hours, of the time-of-day window whose readings are pooled to count the Markov chain's transitions."""
_OUTCOMES_PER_STATE = 8
"""Number of equally likely net loads per Markov chain state, when a step is decided before its load is known."""
_PRIOR_WEIGHT = 1e-9
"""Tiny weight of a default value, which affects a mean or a transition probability only where there is no data."""


class NetLoadChain:
    """A Markov chain of net load that depends on the time of day, fitted on a site's measured history.

    With ``follows_meter``, a step's state is that of its own net load, as an inverter within a band sees it.
    """

    def __init__(self, view: View, follows_meter: bool = False) -> None:
        self._calendar = calendar = calendar_around(view, _WINDOW_DAYS, _MAX_REFIT_DAYS + 3)
        history, day = history_steps(view), day_steps(view)
        days = max(min(history // (10 * day), _MAX_REFIT_DAYS), 1) if day > _MAX_DAY_STEPS_FOR_DAILY_REFIT else 1
        self.valid_steps = upcoming_steps(view, min(history, days * day))
        """Step numbers for which the fit is used: one day, or more if short steps make fitting slow.

        The range is never longer than the available history.
        """
        self._delay = 0 if follows_meter else measurement_delay(view)
        self._memory = math.exp(-view.step_hours / _MEMORY_HOURS)
        self._memory_steps = round(8 * _MEMORY_HOURS / view.step_hours)
        load_kw, pv_kw = measured_since(view, calendar.first_step)
        slots, slot = day_steps(view), calendar.slot[: len(load_kw)]
        age_days = np.arange(len(load_kw))[::-1] / slots
        weight = np.exp2(-age_days / _HALF_LIFE_DAYS)
        half_window = round(_CLASS_POOLING_HOURS / view.step_hours)
        # Long steps give few samples per time of day, so the classes also pool up to two steps within an hour.
        pooled = max(half_window, min(int(1 / view.step_hours), 2))

        self._typical_net_kw = _usual_net_load(load_kw, pv_kw, age_days, calendar, slots, half_window)
        fast, slow = _deviation_signals(load_kw - pv_kw, self._typical_net_kw, self._memory)
        outcomes = _OUTCOMES_PER_STATE if self._delay else 1
        self._edges, self._outcomes = fit_states(fast, slow, weight, slot, slots, pooled, outcomes)
        states = classify_states(fast, slow, slot, self._edges)
        self.transitions = _transition_probabilities(
            states, weight, slot, slots, round(_TRANSITION_POOLING_HOURS / view.step_hours)
        )
        """Transition probabilities into each time of day, with shape (times of day, previous states, states)."""

    def state(self, view: View) -> int:
        """Return the index of the Markov chain state at the last measurement."""
        end = step_number(view) + 1 - measurement_delay(view) - self._calendar.first_step
        load_kw = view.load_kw
        memory_steps = min(self._memory_steps, end, len(load_kw))
        edges = self._edges[self._calendar.slot[end - 1]]
        return _last_state(load_kw, view.pv_kw, memory_steps, self._typical_net_kw, end, self._memory, edges)

    def state_probabilities(self, view: View) -> Floats:
        """Return the probability of each state at the current step, before its net load is measured."""
        slot = self._calendar.slot[step_number(view) - self._calendar.first_step]
        return self.transitions[slot, self.state(view)]

    def ahead(self, view: View, steps: int) -> tuple[Floats, Ints]:
        """Return each state's equally likely net loads (kW) for the coming steps, and each step's transition index.

        The net loads have shape (steps, states, outcomes). The index into `transitions` is the time of day of the next
        reading.
        """
        coming = step_number(view) - self._calendar.first_step + np.arange(steps)
        last_measured, slot = coming - self._delay, self._calendar.slot
        net_kw = self._outcomes.take(slot[last_measured], axis=0)
        net_kw.reshape(steps, -1)[:] += self._typical_net_kw[coming, None]
        return net_kw, slot[last_measured + 1]


def _usual_net_load(
    load_kw: Floats, pv_kw: Floats, age_days: Floats, calendar: Calendar, slots: int, half_window: int
) -> Floats:
    """Return the typical net load (kW) of each calendar step: the mean at its time of day, adjusted for day type."""
    slot, day_off = calendar.slot[: len(load_kw)], calendar.day_off[: len(load_kw)]

    def daily_profile(values: Floats, weights: Floats, prior: Floats | float) -> Floats:
        """Return the weighted mean of the values at each time of day, or ``prior`` where there is no data."""
        total = np.bincount(slot, weights * values, slots) + _PRIOR_WEIGHT * prior
        return total / (np.bincount(slot, weights, slots) + _PRIOR_WEIGHT)

    weight = np.exp2(-age_days / _LOAD_HALF_LIFE_DAYS)
    any_day = daily_profile(load_kw, weight, load_kw.mean())
    by_type = [daily_profile(load_kw, np.where(is_of_type, weight, 0.0), any_day) for is_of_type in (~day_off, day_off)]
    day_type_offset = uniform_filter1d(np.array(by_type) - any_day, 2 * half_window + 1, mode="wrap")
    usual = any_day + day_type_offset - daily_profile(pv_kw, np.exp2(-age_days / _PV_HALF_LIFE_DAYS), pv_kw.mean())
    return usual[calendar.day_off.astype(int), calendar.slot]


def _deviation_signals(net_kw: Floats, usual: Floats, memory: float) -> tuple[Floats, Floats]:
    """Return the net load's deviation from its typical value (kW), and that deviation's exponential moving average."""
    fast = net_kw - usual[: len(net_kw)]
    slow = np.empty(len(fast))
    _fill_moving_average(fast, memory, slow)
    return fast, slow


@inner_kernel
def _update_moving_average(mean: float, value: float, memory: float) -> float:
    """Return an exponential moving average updated with one new value, where ``memory`` is the old average's weight."""
    return memory * mean + (1 - memory) * value


@kernel
def _fill_moving_average(fast: Floats, memory: float, slow: Floats) -> None:
    """Write the exponential moving average of ``fast``, starting from zero, into ``slow``."""
    mean = 0.0
    for t in range(len(fast)):
        mean = slow[t] = _update_moving_average(mean, fast[t], memory)


@kernel
def _last_state(
    load_kw: Floats, pv_kw: Floats, memory_steps: int, usual: Floats, end: int, memory: float, edges: Floats
) -> int:
    """Return the Markov chain state of the latest reading, computed from the last ``memory_steps`` readings.

    ``usual[end - 1]`` is the typical net load of the latest reading.
    """
    fast = slow = 0.0
    for lag in range(memory_steps, 0, -1):
        fast = load_kw[-lag] - pv_kw[-lag] - usual[end - lag]
        slow = _update_moving_average(slow, fast, memory)
    return classify_state(fast, slow, edges)


def _transition_probabilities(states: Ints, weight: Floats, slot: Ints, slots: int, reach: int) -> Floats:
    """Return the state transition probabilities for each time of day, from weighted counts of past transitions.

    Transitions within ``reach`` steps of each time of day are pooled. The shape is (times of day, states,
    states).
    """
    moves = (slot[1:] * STATE_COUNT + states[:-1]) * STATE_COUNT + states[1:]
    counts: np.ndarray = np.bincount(moves, weight[1:], slots * STATE_COUNT**2).reshape(slots, STATE_COUNT, STATE_COUNT)
    counts = uniform_filter1d(counts, 2 * reach + 1, axis=0, output=float, mode="wrap")
    counts = np.where(counts > _PRIOR_WEIGHT, counts, 0) + _PRIOR_WEIGHT * np.eye(
        STATE_COUNT
    )  # an unseen state is absorbing
    return counts / counts.sum(axis=2, keepdims=True)
