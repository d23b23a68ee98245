"""The features of observation version 2 that help to predict the next step's load and PV from recent readings."""

import math

import numpy as np
from numpy.typing import NDArray

from ems_gym.support.compiled import Floats, allocating_kernel, inner_kernel

LOG_LINEAR_SHARE = 0.05
"""The fraction of the observation's power scale below which the log transform of a power is roughly linear.

Powers are transformed as log(1 + power / small), where small is this fraction of the scale.
"""

_LOAD_LAGS, _PV_CHANGE_LAGS = 8, 3
"""The number of earlier load readings, and of recent step-to-step PV changes, that the observation includes."""
_RECENT_STEPS, _USUAL_DAYS, _PEAK_DAYS = 18, 14, 28
"""The look-back lengths of the observation: steps for recent load, days for usual load and PV, days for the peak."""
_SIMILARITY_SEARCH_STEPS = 48
"""The number of past steps searched for load patterns like the current one, since cycling appliances repeat."""
_QUANTILE_NAMES = ("min", "low", "median", "high", "max")
"""The feature-name suffixes of the five-number summary: minimum, lower quartile, median, upper quartile, maximum."""
_SIMILARITY_SCALE = 0.2
"""The distance in log load at which a past moment's similarity weight falls to a quarter of an exact match's.

The distance is the sum of the absolute differences in the last two readings.
"""

NAMES = (
    "load",
    *(f"load_before_{lag}" for lag in range(1, _LOAD_LAGS + 1)),
    *(f"pv_change_{lag}" for lag in range(_PV_CHANGE_LAGS)),
    *(f"recent_load_{order}" for order in _QUANTILE_NAMES),
    *(f"usual_load_{order}" for order in _QUANTILE_NAMES),
    *(f"usual_load_change_{order}" for order in _QUANTILE_NAMES),
    "like_days_load_change",
    "like_moments_load_change",
    "load_last_week",
    "usual_pv_change",
    "clear_pv_change",
    "pv_clearness",
    "usual_peak",
)
"""The names of the observation features computed from recent load and PV readings, in order."""
(
    _LOAD_LAG_COLUMN,
    _PV_CHANGE_COLUMN,
    _RECENT_LOAD_COLUMN,
    _USUAL_LOAD_COLUMN,
    _USUAL_CHANGE_COLUMN,
    _SIMILAR_DAYS_COLUMN,
) = (
    NAMES.index(name)
    for name in (
        "load_before_1",
        "pv_change_0",
        "recent_load_min",
        "usual_load_min",
        "usual_load_change_min",
        "like_days_load_change",
    )
)
"""The first column of each group of features in the table of recent load and PV features."""
_SIMILAR_MOMENTS_COLUMN, _LAST_WEEK_COLUMN, _USUAL_PV_COLUMN, _CLEAR_PV_COLUMN, _CLEARNESS_COLUMN, _PEAK_COLUMN = range(
    _SIMILAR_DAYS_COLUMN + 1, len(NAMES)
)
"""The column indices of the last six features in the table of recent load and PV features."""


def recent_reading_features(
    load_kw: Floats, pv_kw: Floats, known_count: np.ndarray, scales: Floats, day_steps: int
) -> dict[str, Floats]:
    """Return the observation's recent load and PV features by name, using only the readings known at each step.

    ``known_count`` is the number of readings known at each step. Where it is 0, all features are 0.
    """
    from scipy.ndimage import maximum_filter1d

    table = _recent_feature_table(load_kw, pv_kw, known_count, scales, day_steps)
    span = _PEAK_DAYS * day_steps
    peaks_kw = maximum_filter1d(np.r_[0.0, load_kw - pv_kw], span, mode="constant", origin=(span - 1) // 2)
    table[:, _PEAK_COLUMN] = np.arcsinh(peaks_kw[known_count] / scales)
    return dict(zip(NAMES, table.T, strict=True))


@allocating_kernel
def _recent_feature_table(
    load_kw: Floats, pv_kw: Floats, known_count: np.ndarray, scales: Floats, day_steps: int
) -> NDArray[np.float32]:
    """Compute the table of recent load and PV features, with a row for each step. The peak column is left at 0."""
    table, scratch = np.zeros((len(known_count), len(NAMES)), np.float32), np.empty((2, _SIMILARITY_SEARCH_STEPS + 2))
    for row, end in enumerate(known_count):
        if end:
            small_kw = LOG_LINEAR_SHARE * scales[row]
            _fill_last_load_features(load_kw[:end], small_kw, scratch[0], table[row])
            _fill_usual_load_features(load_kw[:end], small_kw, day_steps, scratch, table[row])
            _fill_pv_features(pv_kw[:end], small_kw, day_steps, table[row])
    return table


@inner_kernel
def _signed_log(power_kw: float, small_kw: float) -> float:
    """Return the signed logarithm of a power: sign(power) * log(1 + abs(power) / small_kw)."""
    return math.copysign(math.log(1 + abs(power_kw) / small_kw), power_kw)


@inner_kernel
def _similarity_weight(last_difference: float, earlier_difference: float) -> float:
    """Return a past moment's similarity weight, which falls as its last two log loads differ from the current ones."""
    return 1 / (_SIMILARITY_SCALE + abs(last_difference) + abs(earlier_difference)) ** 2


@inner_kernel
def _fill_last_load_features(load_kw: Floats, small_kw: float, scratch: Floats, entries: np.ndarray) -> None:
    """Write the features of the latest loads: last value, lags, quartiles and the change after similar moments.

    The load before the start of the data is assumed to equal the first reading.
    """
    last = _signed_log(load_kw[-1], small_kw)
    entries[0] = last / 2 - 1
    for lag in range(len(scratch)):
        scratch[lag] = _signed_log(load_kw[max(len(load_kw) - 1 - lag, 0)], small_kw) - last
    for lag in range(_LOAD_LAGS):
        entries[_LOAD_LAG_COLUMN + lag] = scratch[lag + 1]
    changes = weights = 0.0
    for lag in range(1, _SIMILARITY_SEARCH_STEPS + 1):
        weight = (
            _similarity_weight(scratch[lag], scratch[lag + 1] - scratch[1]) ** 2
        )  # there are many more moments than days
        changes, weights = changes + weight * (scratch[lag - 1] - scratch[lag]), weights + weight
    entries[_SIMILAR_MOMENTS_COLUMN] = changes / weights
    _fill_five_number_summary(scratch[:_RECENT_STEPS], entries[_RECENT_LOAD_COLUMN:])


@inner_kernel
def _fill_usual_load_features(
    load_kw: Floats, small_kw: float, day_steps: int, scratch: Floats, entries: np.ndarray
) -> None:
    """Write the features of the load and its change at the next reading's time of day on up to 14 previous days."""
    days = min(_USUAL_DAYS, (len(load_kw) - 2) // day_steps)
    if days < 1:
        return
    last, before_last = _signed_log(load_kw[-1], small_kw), _signed_log(load_kw[-2], small_kw)
    changes = weights = 0.0
    for days_back in range(days):
        then = len(load_kw) - (days_back + 1) * day_steps
        value, before = _signed_log(load_kw[then], small_kw), _signed_log(load_kw[then - 1], small_kw)
        scratch[0, days_back], scratch[1, days_back] = value - last, value - before
        weight = _similarity_weight(before - last, _signed_log(load_kw[then - 2], small_kw) - before_last)
        changes, weights = changes + weight * (value - before), weights + weight
    entries[_SIMILAR_DAYS_COLUMN] = changes / weights
    entries[_LAST_WEEK_COLUMN] = scratch[0, 6] if days > 6 else 0.0
    _fill_five_number_summary(scratch[0, :days], entries[_USUAL_LOAD_COLUMN:])
    _fill_five_number_summary(scratch[1, :days], entries[_USUAL_CHANGE_COLUMN:])


@inner_kernel
def _fill_pv_features(pv_kw: Floats, small_kw: float, day_steps: int, entries: np.ndarray) -> None:
    """Write the PV features: recent changes, the usual and clear-sky change at this time of day, and clearness.

    Clear-sky PV is estimated as the highest PV at the same time of day on up to 14 previous days.
    """
    for lag in range(_PV_CHANGE_LAGS):
        after, before = pv_kw[max(len(pv_kw) - 1 - lag, 0)], pv_kw[max(len(pv_kw) - 2 - lag, 0)]
        entries[_PV_CHANGE_COLUMN + lag] = _signed_log(after, small_kw) - _signed_log(before, small_kw)
    days = min(_USUAL_DAYS, (len(pv_kw) - 1) // day_steps)
    total = total_before = clear = clear_before = 0.0
    for days_back in range(1, days + 1):
        value, before = pv_kw[len(pv_kw) - days_back * day_steps], pv_kw[len(pv_kw) - days_back * day_steps - 1]
        total, total_before = total + value / days, total_before + before / days
        clear, clear_before = max(clear, value), max(clear_before, before)
    entries[_USUAL_PV_COLUMN] = _signed_log(total, small_kw) - _signed_log(total_before, small_kw)
    entries[_CLEAR_PV_COLUMN] = _signed_log(clear, small_kw) - _signed_log(clear_before, small_kw)
    entries[_CLEARNESS_COLUMN] = _signed_log(pv_kw[-1], small_kw) - _signed_log(clear_before, small_kw) if days else 0.0


@inner_kernel
def _fill_five_number_summary(values: Floats, entries: np.ndarray) -> None:
    """Sort values in place, and write their minimum, three quartiles and maximum into the first five entries."""
    for end in range(1, len(values)):
        value, index = values[end], end
        while index > 0 and values[index - 1] > value:
            values[index] = values[index - 1]
            index -= 1
        values[index] = value
    for order in range(len(_QUANTILE_NAMES)):
        position = order / (len(_QUANTILE_NAMES) - 1) * (len(values) - 1)
        below = values[int(position)]
        entries[order] = below + (position - int(position)) * (values[min(int(position) + 1, len(values) - 1)] - below)
