"""Input features of the one-step forecast of load or PV, computed from the earlier readings and the calendar."""

import math
from typing import NamedTuple

import numpy as np

from controllers.forecasting.calendar import Calendar
from ems_gym.support.clock import Clock
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel

SLOT, FIXED_SLOT, WEEKDAY, DATE = range(4)
"""Column indices in a clock table: local time of day, time of day without clock changes, weekday and day number."""
_RECENT_STEPS = 12
"""Number of latest readings behind the recent low, high, mean and volatility features of the one-step forecast."""
_PAST_DAYS = 7
"""Number of past days whose readings at the same time of day give the one-step forecast's typical-value features."""
_HABIT_DAYS = 28
"""Number of past days behind the similar-day and same-weekday features of the one-step forecast."""
_SOLAR_YEAR_DAYS = 365.25
"""Mean length of a year in days, used to compute the season feature."""
_SOLSTICE_TO_NEW_YEAR = 10
"""Number of days from the December solstice to 1 January."""
_SUMMED_STEPS = 4
"""Number of latest readings that are summed for the one-step forecast's ``last_hours`` feature."""
_SIMILARITY_BANDWIDTH = 0.15
"""Relative mismatch between a past day's readings and the latest ones at which that day's weight falls to a quarter."""
_VOLATILITY_DECAY = 0.7
"""Factor by which a change in power counts less, per step of age, in the volatility feature (``unrest``)."""
_CALM_TOLERANCE = 0.2
"""Largest relative difference from the latest reading at which an earlier reading still counts as steady."""


class Features(NamedTuple):
    """The input features for forecasting one step of load or PV, computed from the readings before that step.

    Readings from before the start of the data are taken to equal the first reading.
    """

    last: float
    time_of_day: float
    time_of_sun: float
    """Time of day without daylight saving changes, which the sun and many water heaters follow."""
    weekday: float
    season: float
    """Number of days before or after the June solstice."""
    date: float
    """Day number, which lets a tree tell recent habits from old ones."""
    rise_over_1: float
    """The last reading minus the reading one step earlier. The next three fields look back 2, 3 and 4 steps."""
    rise_over_2: float
    rise_over_3: float
    rise_over_4: float
    change_before_last: float
    above_recent_low: float
    below_recent_high: float
    above_recent_mean: float
    unrest: float
    """Volatility: the sum of the recent absolute changes, with less weight on older changes."""
    calm_steps: float
    """Number of consecutive recent readings that are close to the last reading."""
    below_usual: float
    """Mean power at the coming step's time of day over the past week, minus the last reading."""
    usual_change: float
    """Mean signed square root of the change into the coming step's time of day over the past week."""
    clearness: float
    """The last reading as a fraction of the past week's highest reading at the same time of day."""
    clear_change: float
    """`clearness` times the change in the past week's highest reading from the last step to the coming step."""
    oldest_change: float
    """Change into the coming step's time of day a week ago, or on the earliest day if the history is shorter."""
    change_yesterday: float
    like_days_change: float
    """`usual_change` over four weeks, with more weight on recent days and on days with similar preceding readings."""
    usual_low: float
    """Lowest power at the coming step's time of day over the past week."""
    usual_high: float
    """Highest power at the coming step's time of day over the past week."""
    same_weekday: float
    """Mean power at the coming step's time on the same weekday of the last four weeks, minus the last reading."""
    last_hours: float
    """Sum of the latest readings, minus the mean of the corresponding sums over the past week."""


FEATURE_COUNT = len(Features._fields)
"""Number of input features of the one-step forecast."""


def build_clock_table(calendar: Calendar, day_steps: int) -> Ints:
    """Return a table of each calendar step's local time of day, fixed-clock time of day, weekday and day number."""
    steps = calendar.first_step + np.arange(len(calendar.slot))
    return np.column_stack([calendar.slot, steps % day_steps, Clock(calendar.day, calendar.slot).weekday, calendar.day])


@inner_kernel
def compute_features(power_kw: Floats, row: int, clock: Ints, day_steps: int) -> Features:
    """Return the features for forecasting the load or PV of step ``row``, from the readings before that step."""
    last = power_kw[row - 1]
    low = high = last
    total = unrest = 0.0
    calm_steps, memory = 0, 1.0
    for lag in range(1, _RECENT_STEPS + 1):
        value, before = power_kw[max(row - lag, 0)], power_kw[max(row - lag - 1, 0)]
        low, high = min(low, value), max(high, value)
        total += value
        memory *= _VOLATILITY_DECAY
        unrest += abs(value - before) * memory
        if calm_steps == lag - 1 and abs(value - last) <= _CALM_TOLERANCE * abs(last):
            calm_steps = lag

    usual = usual_change = peak = peak_before = change = change_yesterday = usual_before = 0.0
    days, trough = min(_PAST_DAYS, (row - 1) // day_steps), np.inf
    for days_back in range(1, days + 1):
        past_row = row - days_back * day_steps
        value, before = power_kw[past_row], power_kw[past_row - 1]
        change = value - before
        change_yesterday = change if days_back == 1 else change_yesterday
        usual += value * (1 / days)
        usual_change += _signed_sqrt(change) * (1 / days)
        usual_before += _recent_sum(power_kw, past_row) * (1 / days)
        peak, peak_before, trough = max(peak, value), max(peak_before, before), min(trough, value)
    trough = min(trough, peak)
    clearness = last / peak_before if peak_before > 0 else 0.0
    like_days_change, same_weekday = _habit_features(power_kw, row, day_steps)

    return Features(
        last=last,
        time_of_day=float(clock[SLOT]),
        time_of_sun=float(clock[FIXED_SLOT]),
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
        last_hours=_recent_sum(power_kw, row) - usual_before,
    )


@inner_kernel
def _signed_sqrt(change: float) -> float:
    """Return the square root of a number's magnitude, with the number's sign."""
    return math.copysign(math.sqrt(abs(change)), change)


@inner_kernel
def _recent_sum(power_kw: Floats, row: int) -> float:
    """Return the sum of the `_SUMMED_STEPS` power readings just before step ``row``."""
    total = 0.0
    for lag in range(1, _SUMMED_STEPS + 1):
        total += power_kw[max(row - lag, 0)]
    return total


@inner_kernel
def _habit_features(power_kw: Floats, row: int, day_steps: int) -> tuple[float, float]:
    """Return two forecast features from the last four weeks: the change on similar days and the same-weekday offset.

    They are `Features.like_days_change` and `Features.same_weekday`.
    """
    last, days = power_kw[row - 1], min(_HABIT_DAYS, (row - 2) // day_steps)
    changes = weights = weekly = 0.0
    for days_back in range(1, days + 1):
        past_row = row - days_back * day_steps
        value, before = power_kw[past_row], power_kw[past_row - 1]
        size = abs(last) + abs(before) + 1e-9
        mismatch = abs(before - last) + 0.5 * abs(power_kw[past_row - 2] - power_kw[row - 2])
        weight = size * size / ((_SIMILARITY_BANDWIDTH * size + mismatch) ** 2 * (_PAST_DAYS + days_back))
        changes, weights = changes + weight * _signed_sqrt(value - before), weights + weight
        weekly += value - last if days_back % 7 == 0 else 0.0
    return changes / weights if days > 0 else 0.0, weekly / max(days // 7, 1)


@inner_kernel
def fill_features(power_kw: Floats, row: int, clock: Ints, day_steps: int, out: np.ndarray) -> None:
    """Write the forecast features of step ``row`` into the array ``out``."""
    for column, value in enumerate(compute_features(power_kw, row, clock, day_steps)):
        out[column] = value


def compute_feature_table(power_kw: Floats, first_row: int, clocks: Ints, day_steps: int) -> np.ndarray:
    """Return a table of forecast features, with one row for each measured step from ``first_row`` on.

    ``clocks`` starts at ``first_row``.
    """
    table = np.empty((len(power_kw) - first_row, FEATURE_COUNT), np.float32)
    _fill_feature_table(power_kw, first_row, clocks, day_steps, table)
    return table


@kernel
def _fill_feature_table(power_kw: Floats, first_row: int, clocks: Ints, day_steps: int, table: np.ndarray) -> None:
    """Write one row of forecast features into ``table`` for each step from ``first_row`` on."""
    for index in range(len(table)):
        fill_features(power_kw, first_row + index, clocks[index], day_steps, table[index])
