"""Paths of net load, from what followed this time of day on past days.

Unlike the chain and the quantiles, they keep rare events whole, with their height and their length.
"""

import numpy as np

from controllers.forecasting.calendar import DAYS_IN_52_WEEKS, calendar_around, day_steps, history_steps
from ems_gym.support.compiled import Floats, Ints, allocating_kernel
from ems_gym.view.view import View

_RECENT_DAYS = 120
_SEASON_DAYS = 45
"""Days this near to the same date of the last two years count too."""
_HALF_LIFE_DAYS = 60
_OTHER_TYPE_OF_DAY = 0.5
_NEAR_SHARE = 0.1
_BANDWIDTH = 0.3
"""A moment has a quarter of its weight at this share of the distance within which the nearest `_NEAR_SHARE` lie."""
_FAST_HOURS = (0.75, 1.5, 3.0, 8.0)
"""How soon a path forgets by how much its last reading differed from ours: an oven, or an air conditioner."""
_SLOW_HOURS = 12.0
"""The same for its last day."""


class Analogues:
    """Which past moments stand for those of today, and how much each counts before it is compared."""

    def __init__(self, view: View) -> None:
        day = day_steps(view)
        seasons = DAYS_IN_52_WEEKS * np.array([[1], [2]]) + np.arange(-_SEASON_DAYS, _SEASON_DAYS)
        back = np.r_[1:_RECENT_DAYS, seasons.ravel()]
        back = back[back <= max(history_steps(view) // day - 1, 1)]
        off_season = np.abs((back + DAYS_IN_52_WEEKS // 2) % DAYS_IN_52_WEEKS - DAYS_IN_52_WEEKS // 2)
        age = np.where(back < _RECENT_DAYS, back, _HALF_LIFE_DAYS + off_season)
        week = calendar_around(view, 0, 7).day_off[::day]
        self._weights = 0.5 ** (age / _HALF_LIFE_DAYS) * np.where(week[-back % 7] == week[0], 1, _OTHER_TYPE_OF_DAY)
        self._lags = back * day

    def paths(self, view: View, steps: int) -> tuple[Floats, Floats]:
        """Net loads of shape (paths, steps) that follow the last reading, and their chances."""
        day = day_steps(view)
        reach = int(self._lags.max()) + day
        load_kw, pv_kw = view.load_kw[-reach:], view.pv_kw[-reach:]
        if len(load_kw) < reach:
            load_kw, pv_kw = (np.pad(values, (reach - len(values), 0), "wrap") for values in (load_kw, pv_kw))
        return _paths(load_kw - pv_kw, day, self._lags, self._weights, steps)


@allocating_kernel
def _paths(net_kw: Floats, day: int, lags: Ints, weights: Floats, steps: int) -> tuple[Floats, Floats]:
    gaps = np.zeros((3, len(lags)))  # by how much our last reading, three hours and day are above each moment's
    distances = np.zeros(len(lags))
    for span, length in enumerate((1, max(day // 8, 1), day)):
        ours = net_kw[-length:].mean()
        for path, lag in enumerate(lags):
            gaps[span, path] = ours - net_kw[len(net_kw) - lag - length : len(net_kw) - lag].mean()
        variance = gaps[span].var() + 1e-18
        for path in range(len(lags)):
            distances[path] += gaps[span, path] ** 2 / variance
    near = np.sort(distances)[min(max(int(_NEAR_SHARE * len(lags)), 10), len(lags) - 1)]
    chances = weights / (1 + distances / (_BANDWIDTH * near + 1e-9)) ** 2

    paths = np.empty((len(lags), steps))
    slow_memory = np.exp(-24 / day / _SLOW_HOURS)
    for path, lag in enumerate(lags):
        fast_memory = np.exp(-24 / day / _FAST_HOURS[path % len(_FAST_HOURS)])
        fast, slow, row = gaps[0, path] - gaps[2, path], gaps[2, path], len(net_kw) - lag
        for t in range(steps):
            fast, slow = fast * fast_memory, slow * slow_memory
            paths[path, t] = net_kw[row] + fast + slow
            row += 1 if row + 1 < len(net_kw) else 1 - day  # a path that reaches the present repeats its last day
    return paths, chances / chances.sum()
