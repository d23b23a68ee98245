"""What the forecast of the coming step knows of a moment."""

import math
from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, Ints, inner_kernel, kernel

_RECENT_STEPS = 12
_PAST_DAYS = 7
_UNREST_MEMORY = 0.7
_CALM_SHARE = 0.2


class Features(NamedTuple):
    """The moment before a step, for one measured power. Before the first reading, that reading is taken to hold."""

    last: float
    time_of_day: float
    day_off: float
    rise_over_1: float
    """The last reading less the one so many steps before it."""
    rise_over_2: float
    rise_over_3: float
    rise_over_4: float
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
    change_before_last: float


FEATURE_COUNT = len(Features._fields)


@inner_kernel
def describe(power_kw: Floats, row: int, slot: int, day_off: bool, day_steps: int) -> Features:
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

    usual = usual_change = peak = peak_before = change = 0.0
    days = min(_PAST_DAYS, (row - 1) // day_steps)
    for back in range(1, days + 1):
        value, before = power_kw[row - back * day_steps], power_kw[row - back * day_steps - 1]
        change = value - before
        usual += value / days
        usual_change += math.copysign(math.sqrt(abs(change)), change) / days
        peak, peak_before = max(peak, value), max(peak_before, before)
    clearness = last / peak_before if peak_before > 0 else 0.0
    day_type = 1.0 if day_off else 0.0

    return Features(
        last=last,
        time_of_day=float(slot),
        day_off=day_type,
        rise_over_1=last - power_kw[max(row - 2, 0)],
        rise_over_2=last - power_kw[max(row - 3, 0)],
        rise_over_3=last - power_kw[max(row - 4, 0)],
        rise_over_4=last - power_kw[max(row - 5, 0)],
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
        change_before_last=power_kw[max(row - 2, 0)] - power_kw[max(row - 3, 0)],
    )


@inner_kernel
def fill_features(power_kw: Floats, row: int, slot: int, day_off: bool, day_steps: int, out: np.ndarray) -> None:
    """`describe`, into an array."""
    for column, value in enumerate(describe(power_kw, row, slot, day_off, day_steps)):
        out[column] = value


def describe_all(power_kw: Floats, first_row: int, slots: Ints, days_off: np.ndarray, day_steps: int) -> np.ndarray:
    """A row of features for each measured step from ``first_row``, at which ``slots`` and ``days_off`` begin."""
    table = np.empty((len(power_kw) - first_row, FEATURE_COUNT), np.float32)
    _fill_table(power_kw, first_row, slots, days_off, day_steps, table)
    return table


@kernel
def _fill_table(
    power_kw: Floats, first_row: int, slots: Ints, days_off: np.ndarray, day_steps: int, table: np.ndarray
) -> None:
    for at in range(len(table)):
        fill_features(power_kw, first_row + at, slots[at], days_off[at], day_steps, table[at])
