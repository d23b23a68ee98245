"""What the forecast of the coming step knows of a moment."""

import math
from typing import NamedTuple

import numpy as np

from controllers.forecasting.calendar import Calendar
from ems_gym.support.clock import Clock
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel

SLOT, SUN, WEEKDAY, DATE = range(4)
"""The columns of `clocks_of`."""
_RECENT_STEPS = 12
_PAST_DAYS = 7
_HABIT_DAYS = 28
_SOLAR_YEAR_DAYS = 365.25
_SOLSTICE_TO_NEW_YEAR = 10
_SUMMED_STEPS = 4
_ALIKE_SHARE = 0.15
"""A past day whose last readings missed ours by this share of their size has a quarter of the weight."""
_UNREST_MEMORY = 0.7
_CALM_SHARE = 0.2


class Features(NamedTuple):
    """The moment before a step, for one measured power. Before the first reading, that reading is taken to hold."""

    last: float
    time_of_day: float
    time_of_sun: float
    """The time of day on a clock that never changes, as the sun and many a water heater keep it."""
    weekday: float
    season: float
    """The days from the June solstice, before or after."""
    date: float
    """By this a tree can tell recent habits from old ones."""
    rise_over_1: float
    """The last reading less the one so many steps before it."""
    rise_over_2: float
    rise_over_3: float
    rise_over_4: float
    change_before_last: float
    above_recent_low: float
    below_recent_high: float
    above_recent_mean: float
    unrest: float
    """The sizes of the recent changes, which count for less as they age."""
    calm_steps: float
    """For how many readings in a row the power has been near the last."""
    below_usual: float
    """The coming step's mean on the past days, less the last reading."""
    usual_change: float
    """The mean signed root of the change into the coming step on those days."""
    clearness: float
    """The last reading as a share of the highest at its time on those days."""
    clear_change: float
    """That share of the change in those highest values."""
    oldest_change: float
    """The change into the coming step on the earliest of those days, which is a week ago once there is one."""
    change_yesterday: float
    like_days_change: float
    """`usual_change` over the last weeks, with more weight on recent days and on those that began like this one."""
    usual_low: float
    usual_high: float
    """The least and the most that the coming step has had on the past days."""
    same_weekday: float
    """The coming step's mean on this day of the last weeks, less the last reading."""
    last_hours: float
    """The sum of the last readings, less its mean on the past days."""


FEATURE_COUNT = len(Features._fields)


def clocks_of(calendar: Calendar, day_steps: int) -> Ints:
    """A row for each step of the calendar, as `describe` takes it."""
    steps = calendar.first_step + np.arange(len(calendar.slot))
    return np.column_stack([calendar.slot, steps % day_steps, Clock(calendar.day, calendar.slot).weekday, calendar.day])


@inner_kernel
def describe(power_kw: Floats, row: int, clock: Ints, day_steps: int) -> Features:
    """The features for step ``row``, from the readings before it."""
    last = power_kw[row - 1]
    low = high = last
    total = unrest = 0.0
    calm_steps, memory = 0, 1.0
    for lag in range(1, _RECENT_STEPS + 1):
        value, before = power_kw[max(row - lag, 0)], power_kw[max(row - lag - 1, 0)]
        low, high = min(low, value), max(high, value)
        total += value
        memory *= _UNREST_MEMORY
        unrest += abs(value - before) * memory
        if calm_steps == lag - 1 and abs(value - last) <= _CALM_SHARE * abs(last):
            calm_steps = lag

    usual = usual_change = peak = peak_before = change = change_yesterday = usual_before = 0.0
    days, trough = min(_PAST_DAYS, (row - 1) // day_steps), np.inf
    for back in range(1, days + 1):
        then = row - back * day_steps
        value, before = power_kw[then], power_kw[then - 1]
        change = value - before
        change_yesterday = change if back == 1 else change_yesterday
        usual += value * (1 / days)
        usual_change += _root(change) * (1 / days)
        usual_before += _last_sum(power_kw, then) * (1 / days)
        peak, peak_before, trough = max(peak, value), max(peak_before, before), min(trough, value)
    trough = min(trough, peak)
    clearness = last / peak_before if peak_before > 0 else 0.0
    like_days_change, same_weekday = _habits(power_kw, row, day_steps)

    return Features(
        last=last,
        time_of_day=float(clock[SLOT]),
        time_of_sun=float(clock[SUN]),
        weekday=float(clock[WEEKDAY]),
        season=float(abs((clock[DATE] + _SOLSTICE_TO_NEW_YEAR) % _SOLAR_YEAR_DAYS - _SOLAR_YEAR_DAYS / 2)),
        date=float(clock[DATE]),
        rise_over_1=last - power_kw[max(row - 2, 0)],
        rise_over_2=last - power_kw[max(row - 3, 0)],
        rise_over_3=last - power_kw[max(row - 4, 0)],
        rise_over_4=last - power_kw[max(row - 5, 0)],
        change_before_last=power_kw[max(row - 2, 0)] - power_kw[max(row - 3, 0)],
        above_recent_low=last - low,
        below_recent_high=high - last,
        above_recent_mean=last - total / _RECENT_STEPS,
        unrest=unrest,
        calm_steps=float(calm_steps),
        below_usual=usual - last,
        usual_change=usual_change,
        clearness=clearness,
        clear_change=clearness * (peak - peak_before),
        oldest_change=change,
        change_yesterday=change_yesterday,
        like_days_change=like_days_change,
        usual_low=trough,
        usual_high=peak,
        same_weekday=same_weekday,
        last_hours=_last_sum(power_kw, row) - usual_before,
    )


@inner_kernel
def _root(change: float) -> float:
    return math.copysign(math.sqrt(abs(change)), change)


@inner_kernel
def _last_sum(power_kw: Floats, row: int) -> float:
    total = 0.0
    for lag in range(1, _SUMMED_STEPS + 1):
        total += power_kw[max(row - lag, 0)]
    return total


@inner_kernel
def _habits(power_kw: Floats, row: int, day_steps: int) -> tuple[float, float]:
    """`Features.like_days_change` and `Features.same_weekday`."""
    last, days = power_kw[row - 1], min(_HABIT_DAYS, (row - 2) // day_steps)
    changes = weights = weekly = 0.0
    for back in range(1, days + 1):
        then = row - back * day_steps
        value, before = power_kw[then], power_kw[then - 1]
        size = abs(last) + abs(before) + 1e-9
        miss = abs(before - last) + 0.5 * abs(power_kw[then - 2] - power_kw[row - 2])
        weight = size * size / ((_ALIKE_SHARE * size + miss) ** 2 * (_PAST_DAYS + back))
        changes, weights = changes + weight * _root(value - before), weights + weight
        weekly += value - last if back % 7 == 0 else 0.0
    return changes / weights if days > 0 else 0.0, weekly / max(days // 7, 1)


@inner_kernel
def fill_features(power_kw: Floats, row: int, clock: Ints, day_steps: int, out: np.ndarray) -> None:
    """`describe`, into an array."""
    for column, value in enumerate(describe(power_kw, row, clock, day_steps)):
        out[column] = value


def describe_all(power_kw: Floats, first_row: int, clocks: Ints, day_steps: int) -> np.ndarray:
    """A row of features for each measured step from ``first_row``, at which ``clocks`` begins."""
    table = np.empty((len(power_kw) - first_row, FEATURE_COUNT), np.float32)
    _fill_table(power_kw, first_row, clocks, day_steps, table)
    return table


@kernel
def _fill_table(power_kw: Floats, first_row: int, clocks: Ints, day_steps: int, table: np.ndarray) -> None:
    for at in range(len(table)):
        fill_features(power_kw, first_row + at, clocks[at], day_steps, table[at])
