"""Analogue forecasting: net-load paths copied from what followed the same time of day on past days.

Each past day (an analogue) is weighted by its age, its day type and how closely its preceding readings match the
current ones. Its path is shifted by the current difference, which decays over time. Unlike the Markov chain and the
quantile model, analogues preserve both the height and the duration of rare events.
"""

import numpy as np

from controllers.forecasting.calendar import DAYS_IN_52_WEEKS, calendar_around, day_steps, history_steps
from ems_gym.support.compiled import Floats, Ints, allocating_kernel
from ems_gym.view.view import View

_RECENT_DAYS = 120
"""Length, in days, of the recent window in which every past day is used as an analogue of today's net load."""
_SEASON_DAYS = 45
"""Number of days on either side of today's date, in each of the last two years, that are used as analogue days."""
_HALF_LIFE_DAYS = 60
"""Half-life, in days, of an analogue day's weight as the day ages.

A day from an earlier year counts as one half-life old, plus its distance from today's date.
"""
_OTHER_DAY_TYPE_WEIGHT = 0.5
"""Factor on the weight of an analogue day whose type (working day or day off) differs from today's."""
_NEAR_SHARE = 0.1
"""Fraction of the analogue days, closest first, whose largest distance sets the scale of the similarity weights."""
_BANDWIDTH = 0.3
"""Bandwidth of the analogue days' similarity weights, as a fraction of the distance that covers the closest days.

A day at this distance keeps a quarter of its weight. The closest days are the nearest `_NEAR_SHARE` of all.
"""
_FAST_DECAY_HOURS = (0.75, 1.5, 3.0, 8.0)
"""Time constants, in hours, with which the gap between the latest reading and an analogue day's reading decays.

The paths take the values in turn, to cover short loads such as an oven and long ones such as an air conditioner.
"""
_SLOW_DECAY_HOURS = 12.0
"""Time constant, in hours, with which the gap between the last 24 hours' mean net load and an analogue's decays."""


class Analogues:
    """A net-load forecaster that reuses past days as paths, weighted by age, day type and similarity to today."""

    def __init__(self, view: View) -> None:
        day = day_steps(view)
        seasons = DAYS_IN_52_WEEKS * np.array([[1], [2]]) + np.arange(-_SEASON_DAYS, _SEASON_DAYS)
        days_back = np.r_[1:_RECENT_DAYS, seasons.ravel()]
        days_back = days_back[days_back <= max(history_steps(view) // day - 1, 1)]
        off_season = np.abs((days_back + DAYS_IN_52_WEEKS // 2) % DAYS_IN_52_WEEKS - DAYS_IN_52_WEEKS // 2)
        age = np.where(days_back < _RECENT_DAYS, days_back, _HALF_LIFE_DAYS + off_season)
        is_day_off = calendar_around(view, 0, 7).day_off[::day]
        self._weights = 0.5 ** (age / _HALF_LIFE_DAYS) * np.where(
            is_day_off[-days_back % 7] == is_day_off[0], 1, _OTHER_DAY_TYPE_WEIGHT
        )
        self._lags = days_back * day

    def paths(self, view: View, steps: int) -> tuple[Floats, Floats]:
        """Return net-load paths (kW) from similar past days, with shape (paths, steps), and their probabilities.

        The paths start at the step after the last reading.
        """
        day = day_steps(view)
        needed_steps = int(self._lags.max()) + day
        load_kw, pv_kw = view.load_kw[-needed_steps:], view.pv_kw[-needed_steps:]
        if len(load_kw) < needed_steps:
            load_kw, pv_kw = (np.pad(values, (needed_steps - len(values), 0), "wrap") for values in (load_kw, pv_kw))
        return _analogue_paths(load_kw - pv_kw, day, self._lags, self._weights, steps)


@allocating_kernel
def _analogue_paths(net_kw: Floats, day: int, lags: Ints, weights: Floats, steps: int) -> tuple[Floats, Floats]:
    # The current mean net load minus each analogue's, over the last step, the last three hours and the last day.
    """Return one net-load path (kW) per past day, shifted to match recent readings, and the paths' probabilities."""
    gaps = np.zeros((3, len(lags)))
    distances = np.zeros(len(lags))
    for span, length in enumerate((1, max(day // 8, 1), day)):
        current_mean = net_kw[-length:].mean()
        for path, lag in enumerate(lags):
            gaps[span, path] = current_mean - net_kw[len(net_kw) - lag - length : len(net_kw) - lag].mean()
        variance = gaps[span].var() + 1e-18
        for path in range(len(lags)):
            distances[path] += gaps[span, path] ** 2 / variance
    near_distance = np.sort(distances)[min(max(int(_NEAR_SHARE * len(lags)), 10), len(lags) - 1)]
    probabilities = weights / (1 + distances / (_BANDWIDTH * near_distance + 1e-9)) ** 2

    paths = np.empty((len(lags), steps))
    slow_memory = np.exp(-24 / day / _SLOW_DECAY_HOURS)
    for path, lag in enumerate(lags):
        fast_memory = np.exp(-24 / day / _FAST_DECAY_HOURS[path % len(_FAST_DECAY_HOURS)])
        fast, slow, row = gaps[0, path] - gaps[2, path], gaps[2, path], len(net_kw) - lag
        for t in range(steps):
            fast, slow = fast * fast_memory, slow * slow_memory
            paths[path, t] = net_kw[row] + fast + slow
            row += 1 if row + 1 < len(net_kw) else 1 - day  # a path that reaches the present repeats its last day
    return paths, probabilities / probabilities.sum()
