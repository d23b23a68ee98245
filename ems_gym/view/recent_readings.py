"""The entries of observation 2 that tell what load and PV may do in the coming step."""

import math

import numpy as np
from numpy.typing import NDArray

from ems_gym.support.compiled import Floats, allocating_kernel, inner_kernel

SMALL_SHARE = 0.05
"""Powers are compared by their logarithms, but linearly where they are below this share of the scale."""

_LOADS, _PV_CHANGES = 8, 3
_RECENT_STEPS, _USUAL_DAYS, _PEAK_DAYS = 18, 14, 28
_CYCLE_STEPS = 48
"""So far back, moments like this one are looked for: an appliance that cycles repeats itself."""
_ORDERS = ("min", "low", "median", "high", "max")
_ALIKE = 0.2
"""A past moment whose last two loads missed ours by this much in logarithms has a quarter of the weight."""

NAMES = (
    "load",
    *(f"load_before_{lag}" for lag in range(1, _LOADS + 1)),
    *(f"pv_change_{lag}" for lag in range(_PV_CHANGES)),
    *(f"recent_load_{order}" for order in _ORDERS),
    *(f"usual_load_{order}" for order in _ORDERS),
    *(f"usual_load_change_{order}" for order in _ORDERS),
    "like_days_load_change",
    "like_moments_load_change",
    "load_last_week",
    "usual_pv_change",
    "clear_pv_change",
    "pv_clearness",
    "usual_peak",
)
_BEFORE, _PV, _RECENT, _USUAL, _CHANGE, _LIKE_DAYS = (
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
_LIKE_MOMENTS, _LAST_WEEK, _USUAL_PV, _CLEAR_PV, _CLEARNESS, _PEAK = range(_LIKE_DAYS + 1, len(NAMES))


def recent_entries(
    load_kw: Floats, pv_kw: Floats, seen: np.ndarray, scales: Floats, day_steps: int
) -> dict[str, Floats]:
    """For each row, from its ``seen`` first readings alone. With none, all are 0."""
    from scipy.ndimage import maximum_filter1d

    table = _table(load_kw, pv_kw, seen, scales, day_steps)
    span = _PEAK_DAYS * day_steps
    peaks_kw = maximum_filter1d(np.r_[0.0, load_kw - pv_kw], span, mode="constant", origin=(span - 1) // 2)
    table[:, _PEAK] = np.arcsinh(peaks_kw[seen] / scales)
    return dict(zip(NAMES, table.T, strict=True))


@allocating_kernel
def _table(load_kw: Floats, pv_kw: Floats, seen: np.ndarray, scales: Floats, day_steps: int) -> NDArray[np.float32]:
    table, scratch = np.zeros((len(seen), len(NAMES)), np.float32), np.empty((2, _CYCLE_STEPS + 2))
    for row, end in enumerate(seen):
        if end:
            small_kw = SMALL_SHARE * scales[row]
            _fill_last_loads(load_kw[:end], small_kw, scratch[0], table[row])
            _fill_usual_loads(load_kw[:end], small_kw, day_steps, scratch, table[row])
            _fill_pv(pv_kw[:end], small_kw, day_steps, table[row])
    return table


@inner_kernel
def _logged(power_kw: float, small_kw: float) -> float:
    return math.copysign(math.log(1 + abs(power_kw) / small_kw), power_kw)


@inner_kernel
def _likeness(last_miss: float, earlier_miss: float) -> float:
    return 1 / (_ALIKE + abs(last_miss) + abs(earlier_miss)) ** 2


@inner_kernel
def _fill_last_loads(load_kw: Floats, small_kw: float, scratch: Floats, entries: np.ndarray) -> None:
    """Before the first reading, that reading is taken to hold."""
    last = _logged(load_kw[-1], small_kw)
    entries[0] = last / 2 - 1
    for lag in range(len(scratch)):
        scratch[lag] = _logged(load_kw[max(len(load_kw) - 1 - lag, 0)], small_kw) - last
    for lag in range(_LOADS):
        entries[_BEFORE + lag] = scratch[lag + 1]
    changes = weights = 0.0
    for lag in range(1, _CYCLE_STEPS + 1):
        weight = _likeness(scratch[lag], scratch[lag + 1] - scratch[1]) ** 2  # there are many more moments than days
        changes, weights = changes + weight * (scratch[lag - 1] - scratch[lag]), weights + weight
    entries[_LIKE_MOMENTS] = changes / weights
    _fill_orders(scratch[:_RECENT_STEPS], entries[_RECENT:])


@inner_kernel
def _fill_usual_loads(load_kw: Floats, small_kw: float, day_steps: int, scratch: Floats, entries: np.ndarray) -> None:
    """From the time of the next reading on the last days."""
    days = min(_USUAL_DAYS, (len(load_kw) - 2) // day_steps)
    if days < 1:
        return
    last, before_last = _logged(load_kw[-1], small_kw), _logged(load_kw[-2], small_kw)
    changes = weights = 0.0
    for back in range(days):
        then = len(load_kw) - (back + 1) * day_steps
        value, before = _logged(load_kw[then], small_kw), _logged(load_kw[then - 1], small_kw)
        scratch[0, back], scratch[1, back] = value - last, value - before
        weight = _likeness(before - last, _logged(load_kw[then - 2], small_kw) - before_last)
        changes, weights = changes + weight * (value - before), weights + weight
    entries[_LIKE_DAYS] = changes / weights
    entries[_LAST_WEEK] = scratch[0, 6] if days > 6 else 0.0
    _fill_orders(scratch[0, :days], entries[_USUAL:])
    _fill_orders(scratch[1, :days], entries[_CHANGE:])


@inner_kernel
def _fill_pv(pv_kw: Floats, small_kw: float, day_steps: int, entries: np.ndarray) -> None:
    """A clear day is the highest that the last days have had at each time."""
    for lag in range(_PV_CHANGES):
        after, before = pv_kw[max(len(pv_kw) - 1 - lag, 0)], pv_kw[max(len(pv_kw) - 2 - lag, 0)]
        entries[_PV + lag] = _logged(after, small_kw) - _logged(before, small_kw)
    days = min(_USUAL_DAYS, (len(pv_kw) - 1) // day_steps)
    total = total_before = clear = clear_before = 0.0
    for back in range(1, days + 1):
        value, before = pv_kw[len(pv_kw) - back * day_steps], pv_kw[len(pv_kw) - back * day_steps - 1]
        total, total_before = total + value / days, total_before + before / days
        clear, clear_before = max(clear, value), max(clear_before, before)
    entries[_USUAL_PV] = _logged(total, small_kw) - _logged(total_before, small_kw)
    entries[_CLEAR_PV] = _logged(clear, small_kw) - _logged(clear_before, small_kw)
    entries[_CLEARNESS] = _logged(pv_kw[-1], small_kw) - _logged(clear_before, small_kw) if days else 0.0


@inner_kernel
def _fill_orders(values: Floats, entries: np.ndarray) -> None:
    """Sort the values, and write the least, the quartiles and the most."""
    for end in range(1, len(values)):
        value, at = values[end], end
        while at > 0 and values[at - 1] > value:
            values[at] = values[at - 1]
            at -= 1
        values[at] = value
    for order in range(len(_ORDERS)):
        place = order / (len(_ORDERS) - 1) * (len(values) - 1)
        below = values[int(place)]
        entries[order] = below + (place - int(place)) * (values[min(int(place) + 1, len(values) - 1)] - below)
