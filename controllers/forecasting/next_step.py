"""The distribution of the coming step's net load, from what followed similar past moments."""

import numpy as np

from controllers.forecasting.calendar import calendar_around, day_steps, row_now
from controllers.forecasting.forest import Forest, grow, neighbours
from ems_gym.compiled import Floats, Ints, kernel
from ems_gym.env.view import View

_WINDOW_DAYS, _REFIT_DAYS = 180, 10
_SMALL_CHANGE = 0.3
_FEATURES = 18


class NextStep:
    """Load and PV each have a forest, refitted on a trailing window."""

    def __init__(self) -> None:
        self._valid_rows = range(0)

    def net_loads(self, view: View) -> Floats:
        """Equally likely net loads for this step. Under hazard-decision there is one, the measured."""
        now, load, pv = row_now(view), view.load_kw, view.pv_kw
        if len(load) > now or now < 2:
            return load[-1:] - pv[-1:]
        if now not in self._valid_rows:
            self._fit(view)
        at, day = now - self._calendar.first_row, day_steps(view)
        slot, day_off = self._calendar.slot[at], self._calendar.day_off[at]
        loads, pvs = (
            _outcomes(forest, measured, self._first_row, slot, day_off, day)
            for forest, measured in zip(self._forests, (load, pv), strict=True)
        )
        return loads - pvs

    def _fit(self, view: View) -> None:
        now, day = row_now(view), day_steps(view)
        self._calendar = calendar = calendar_around(view, _WINDOW_DAYS, _REFIT_DAYS + 1)
        self._first_row = calendar.first_row + 1
        rng = np.random.default_rng(0)
        self._forests: list[Forest] = []
        for measured in (view.load_kw, view.pv_kw):
            features = _describe_all(measured, self._first_row, calendar.slot[1:], calendar.day_off[1:], day)
            after, change = measured[self._first_row :], np.diff(measured[calendar.first_row :])
            size = np.sqrt(np.abs(change))  # roots keep rare jumps from deciding every cut
            targets = np.column_stack([np.sign(change) * size, size, 0.5 * np.sqrt(np.abs(after))])
            self._forests.append(grow(features, targets, rng))
        self._valid_rows = range(now, now + max(1, min(now // 8, _REFIT_DAYS * day)))


@kernel
def _describe(x: Floats, row: int, slot: int, day_off: bool, day: int, out: Floats) -> None:
    """Features of the moment before ``row``: the last readings, the clock, and this time on the last seven days."""
    last = x[row - 1]
    out[0], out[1], out[2] = last, slot, day_off
    for lag in range(1, 5):
        out[2 + lag] = last - x[max(row - 1 - lag, 0)]
    low, high, total, unrest, calm = last, last, 0.0, 0.0, 0
    for lag in range(1, 13):
        value, before = x[max(row - lag, 0)], x[max(row - lag - 1, 0)]
        low, high, total = min(low, value), max(high, value), total + value
        unrest += abs(value - before) * 0.7**lag
        calm += calm == lag - 1 and abs(value - last) <= 0.2 * abs(last)
    out[7], out[8], out[9], out[10], out[11] = last - low, high - last, last - total / 12, unrest, calm
    usual = usual_change = peak = peak_before = 0.0
    days = min(7, (row - 1) // day)
    for back in range(1, days + 1):
        value, before = x[row - back * day], x[row - back * day - 1]
        usual += value / days
        usual_change += np.sign(value - before) * np.sqrt(abs(value - before)) / days
        peak, peak_before = max(peak, value), max(peak_before, before)
    clearness = last / peak_before if peak_before > 0 else 0.0
    out[12], out[13], out[14], out[15] = usual - last, usual_change, clearness, clearness * (peak - peak_before)
    out[16] = x[row - days * day] - x[row - days * day - 1] if days else 0.0
    out[17] = x[max(row - 2, 0)] - x[max(row - 3, 0)]


@kernel
def _describe_all(x: Floats, first_row: int, slots: Ints, days_off: np.ndarray, day: int) -> Floats:
    features = np.empty((len(x) - first_row, _FEATURES))
    for at in range(len(features)):
        _describe(x, first_row + at, slots[at], days_off[at], day, features[at])
    return features


@kernel
def _outcomes(forest: Forest, x: Floats, first_row: int, slot: int, day_off: bool, day: int) -> Floats:
    features = np.empty(_FEATURES)
    _describe(x, len(x), slot, day_off, day, features)
    rows = first_row + neighbours(forest, features)
    outcomes = np.empty(len(rows))
    for at, row in enumerate(rows):
        # A small change is added to today's reading. A jump, such as an oven switching off, goes where it went then.
        before, after = x[row - 1], x[row]
        carried = _SMALL_CHANGE**2 / (_SMALL_CHANGE**2 + ((after - before) / (abs(after) + abs(before) + 1e-12)) ** 2)
        outcomes[at] = max(after + carried * (x[-1] - before), min(after, 0.0))
    return outcomes
