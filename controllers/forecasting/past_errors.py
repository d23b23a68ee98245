"""The spread of a single forecast, from how that forecaster's earlier ones turned out."""

import numpy as np

from ems_gym.support.compiled import Floats

DAYS = 28
_NEXT_STEP_DAYS = 14
_OUTCOMES = 48
_LEAST_FOR_A_FIT = 24


class DayErrors:
    """Those of one power over the next 24 hours. ``measured`` always ends just before the step ``now``."""

    def __init__(self, day_steps: int) -> None:
        self._day = day_steps
        self._forecasts: dict[int, Floats] = {}

    def add(self, now: int, path: Floats) -> None:
        self._forecasts = {step: old for step, old in self._forecasts.items() if now - step <= DAYS * self._day}
        if not np.isnan(path).all():
            self._forecasts[now] = path.copy()

    def spread(self, now: int, path: Floats, measured: Floats) -> Floats:
        """The path plus the errors of each past day, at the same times of day. With none yet, it stands alone."""
        ages = [now - step for step in self._forecasts if self._day <= now - step <= len(measured)]
        errors = [
            np.roll(measured[-age:][: self._day] - self._forecasts[now - age], -age)
            for age in sorted(ages, key=lambda age: age % self._day)[:DAYS]
        ]
        return np.maximum(path + np.nan_to_num(errors), np.minimum(path, 0.0)) if errors else path[None]


class StepErrors:
    """Those of one power in the coming step.

    Part of an error can be foreseen, from the error before it and from how far the last reading is from the forecast.
    That part is fitted by least squares. The rest is taken from the past steps that are nearest in time of day.
    """

    def __init__(self, day_steps: int) -> None:
        self._last_step = 0
        self._forecasts = np.full(_NEXT_STEP_DAYS * day_steps, np.nan)
        lags = np.arange(len(self._forecasts) - 2, 0, -1)
        self._by_nearness = np.lexsort([lags, np.minimum(lags % day_steps, -lags % day_steps)])

    def add(self, now: int, forecast_kw: float) -> None:
        passed = min(max(now - self._last_step, 0), len(self._forecasts))
        self._forecasts = np.concatenate([self._forecasts[passed:], np.full(passed, np.nan)])
        self._forecasts[-1], self._last_step = forecast_kw, now

    def outcomes(self, measured: Floats) -> Floats:
        """Equally likely powers for the step that was added last. The readings end just before it."""
        forecasts, readings = self._forecasts, np.full(len(self._forecasts) - 1, np.nan)
        count = min(len(readings), len(measured))
        readings[len(readings) - count :] = measured[len(measured) - count :]
        errors = readings - forecasts[:-1]
        signs = np.column_stack([errors, readings - forecasts[1:]])
        known = self._by_nearness[np.isfinite(errors[:-1] + errors[1:])[self._by_nearness]]
        if len(known) < _LEAST_FOR_A_FIT:
            return forecasts[-1:].copy()
        past, followed = signs[known], errors[known + 1]
        weights = np.linalg.lstsq(past.T @ past, past.T @ followed, rcond=1e-9)[0]
        rest = followed[:_OUTCOMES] - past[:_OUTCOMES] @ weights
        return np.maximum(forecasts[-1] + np.nan_to_num(signs[-1]) @ weights + rest, min(forecasts[-1], 0.0))
