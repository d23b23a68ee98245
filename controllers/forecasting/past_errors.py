"""Empirical forecast uncertainty: expand a point forecast into equally likely outcomes using its past errors.

A 24-hour forecast is combined with whole days of past errors. A one-step forecast is corrected by linear regression and
combined with the regression's past residuals.
"""

import numpy as np

from ems_gym.support.compiled import Floats

ERROR_HISTORY_DAYS = 28
"""Number of past days of 24-hour forecast errors that are used to expand a point forecast into several paths."""
_STEP_ERROR_HISTORY_DAYS = 14
"""Number of past days for which one-step forecasts are kept to estimate their errors."""
_MAX_OUTCOMES = 48
"""Maximum number of equally likely outcomes generated from a one-step point forecast."""
_MIN_ERRORS_FOR_FIT = 24
"""Minimum number of past one-step errors needed to fit the error regression. With fewer, the forecast is used as is."""


class DayAheadErrors:
    """A record of past 24-hour forecasts of load or PV, whose errors expand a new point forecast into several paths."""

    def __init__(self, day_steps: int) -> None:
        self._day = day_steps
        self._forecasts: dict[int, Floats] = {}

    def add(self, now: int, path: Floats) -> None:
        """Record the 24-hour forecast made at step ``now``, and drop forecasts older than `ERROR_HISTORY_DAYS`."""
        self._forecasts = {
            step: old for step, old in self._forecasts.items() if now - step <= ERROR_HISTORY_DAYS * self._day
        }
        if not np.isnan(path).all():
            self._forecasts[now] = path.copy()

    def spread(self, now: int, path: Floats, measured: Floats) -> Floats:
        """Return paths (kW) made by adding each past day's forecast errors to a point forecast, aligned by time of day.

        Without past errors, the forecast is the only path. ``measured`` must end just before step ``now``.
        """
        ages = [now - step for step in self._forecasts if self._day <= now - step <= len(measured)]
        errors = [
            np.roll(measured[-age:][: self._day] - self._forecasts[now - age], -age)
            for age in sorted(ages, key=lambda age: age % self._day)[:ERROR_HISTORY_DAYS]
        ]
        return np.maximum(path + np.nan_to_num(errors), np.minimum(path, 0.0)) if errors else path[None]


class StepAheadErrors:
    """A record of past one-step forecasts of load or PV, whose errors expand a new point forecast into outcomes.

    Part of an error is predictable from the previous error and from the gap between the last reading and the forecast.
    That part is fitted by least squares. The residuals come from the past steps closest in time of day.
    """

    def __init__(self, day_steps: int) -> None:
        self._last_step = 0
        self._forecasts = np.full(_STEP_ERROR_HISTORY_DAYS * day_steps, np.nan)
        lags = np.arange(len(self._forecasts) - 2, 0, -1)
        self._time_of_day_order = np.lexsort([lags, np.minimum(lags % day_steps, -lags % day_steps)])

    def add(self, now: int, forecast_kw: float) -> None:
        """Record the one-step forecast (kW) for step ``now``, marking any skipped steps as missing."""
        elapsed_steps = min(max(now - self._last_step, 0), len(self._forecasts))
        self._forecasts = np.concatenate([self._forecasts[elapsed_steps:], np.full(elapsed_steps, np.nan)])
        self._forecasts[-1], self._last_step = forecast_kw, now

    def outcomes(self, measured: Floats) -> Floats:
        """Return equally likely powers (kW) for the last recorded step: its corrected forecast plus past residuals.

        ``measured`` must end just before that step.
        """
        forecasts, readings = self._forecasts, np.full(len(self._forecasts) - 1, np.nan)
        count = min(len(readings), len(measured))
        readings[len(readings) - count :] = measured[len(measured) - count :]
        errors = readings - forecasts[:-1]
        predictors = np.column_stack([errors, readings - forecasts[1:]])
        known = self._time_of_day_order[np.isfinite(errors[:-1] + errors[1:])[self._time_of_day_order]]
        if len(known) < _MIN_ERRORS_FOR_FIT:
            return forecasts[-1:].copy()
        past_predictors, next_errors = predictors[known], errors[known + 1]
        coefficients = np.linalg.lstsq(
            past_predictors.T @ past_predictors, past_predictors.T @ next_errors, rcond=1e-9
        )[0]
        residuals = next_errors[:_MAX_OUTCOMES] - past_predictors[:_MAX_OUTCOMES] @ coefficients
        return np.maximum(
            forecasts[-1] + np.nan_to_num(predictors[-1]) @ coefficients + residuals, min(forecasts[-1], 0.0)
        )
