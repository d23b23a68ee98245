"""The wrapper through which a policy uses a forecaster during an episode.

The wrapper validates each forecast, expands a single path into several using the forecaster's past errors, and fills
gaps with the built-in forecast.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from controllers.forecasting.calendar import day_steps, history_steps, measurement_delay, step_number
from controllers.forecasting.forecaster import Forecaster, LoadAndPvPaths, checked_forecast
from controllers.forecasting.past_errors import ERROR_HISTORY_DAYS, DayAheadErrors, StepAheadErrors
from controllers.forecasting.scenarios import ScenarioModel
from ems_gym.errors import InputError
from ems_gym.policy import Policy, replace_note
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, earlier_view

_STEP_BACKTEST_DAYS = 3
"""Number of days before an episode over which a user's forecaster is backtested to collect its one-step errors."""
_UNLIKELY_FACTOR = 30
"""Multiple of the last week's highest reading above which a forecast triggers a warning about its unit."""
_FALLBACK_NOTE = "The forecaster gave no forecast for some steps, so the built-in forecast is used for those steps."
"""Note shown to the user the first time that the built-in forecast fills a gap in their forecaster's output."""
ForecasterLike = Forecaster | type[Forecaster] | str | os.PathLike[str] | None
"""Type of a policy's ``forecaster`` argument: a forecaster, its class, the path of a forecast table, or ``None``."""


def as_forecaster(given: Any) -> Forecaster | None:
    """Convert a ``forecaster`` argument (an instance, a class or a table's path) to a `Forecaster`, or keep None.

    Classes and paths are accepted because the command line cannot pass an instance.
    """
    if isinstance(given, str | os.PathLike):
        from controllers.forecasting.issued import IssuedForecasts

        return IssuedForecasts(given)
    if isinstance(given, type) and issubclass(given, Forecaster):
        given = given()
    if not isinstance(given, Forecaster | None):
        raise InputError(
            f"forecaster must be a controllers.Forecaster, as in forecaster=mine.py:Mine, or a file, not {given!r}."
        )
    return given


class EpisodeForecasts:
    """A policy's source of forecasts for one episode, which validates a forecaster's output and fills its gaps.

    Without a forecaster, the built-in model draws ``count`` paths. ``spread`` says whether to expand a single 24-hour
    path into several, using past errors. ``next_step`` says whether the policy will also request one-step forecasts.
    """

    def __init__(
        self,
        forecaster: Forecaster | None,
        view: View,
        seed: int | None,
        count: int,
        *,
        spread: bool,
        next_step: bool,
    ) -> None:
        self._builtin = ScenarioModel(seed, count)
        self._forecaster, self._day = self._builtin if forecaster is None else forecaster, day_steps(view)
        self._spread = spread
        self._day_errors = DayAheadErrors(self._day), DayAheadErrors(self._day)
        self._step_errors = StepAheadErrors(self._day), StepAheadErrors(self._day)
        self._request_count = self._incomplete_count = 0
        self._missing_share_sums = np.zeros(2)
        self._fallback_note = self._backtest_note = ""
        if forecaster is not None and (spread or (next_step and measurement_delay(view))):
            self._backtest(view, seed, next_step and measurement_delay(view) > 0)
        self._forecaster.reset(view, seed)

    def _backtest(self, view: View, seed: int | None, next_step: bool) -> None:
        """Run the user's forecaster on the days before the episode to collect its past errors.

        The forecaster may fail there for lack of history. A failure is recorded as a note instead of being raised.
        """
        max_lag = history_steps(view) - self._day if isinstance(view, View) else 0
        days = (
            range(self._day, min(ERROR_HISTORY_DAYS * self._day, max_lag) + 1, self._day) if self._spread else range(0)
        )
        steps = range(1, min(_STEP_BACKTEST_DAYS * self._day, max_lag) + 1) if next_step else range(0)
        lags_by_method, is_reset = {self._forecast_day: days, self._forecast_step: steps}, False
        for lag in sorted({*days, *steps}, reverse=True):
            for predict in [predict for predict, lags in lags_by_method.items() if lag in lags]:
                past = earlier_view(view, lag)
                try:
                    if not is_reset:
                        self._forecaster.reset(past, seed)
                        is_reset = True
                    if all(len(paths) > 1 for paths in predict(past)):
                        del lags_by_method[predict]  # a forecast with several paths needs no past errors
                except Exception as error:
                    self._backtest_note = (
                        f"The forecaster failed on some steps before the episode, with {type(error).__name__}: "
                        f"{error}. Its uncertainty is therefore estimated from fewer past errors at first."
                    )

    def _forecast_day(self, view: View) -> LoadAndPvPaths:
        """Return the forecaster's 24-hour load and PV paths, recording single paths to measure their errors."""
        forecast = checked_forecast(self._forecaster, view, self._day)
        for paths, errors in zip(forecast, self._day_errors, strict=True):
            if self._spread and len(paths) == 1:
                errors.add(step_number(view), paths[0])
        return forecast

    def _forecast_step(self, view: View) -> LoadAndPvPaths:
        """Return the forecaster's one-step load and PV forecast, recording single values to measure errors."""
        forecast = checked_forecast(self._forecaster, view, 1)
        for paths, errors in zip(forecast, self._step_errors, strict=True):
            if len(paths) == 1:
                errors.add(step_number(view), paths.item())
        return forecast

    def paths(self, policy: Policy, view: View) -> LoadAndPvPaths | None:
        """Return equally likely 24-hour load and PV paths (kW) with gaps filled, or ``None`` if all values are missing.

        Gaps and implausible values are reported as notes on the policy.
        """
        if self._forecaster is self._builtin:  # the built-in forecast needs no validation
            return self.builtin_paths(view)
        forecast = self._forecast_day(view)
        gaps = np.array([np.isnan(paths).any(axis=0) for paths in forecast])
        self._report_gaps(policy, gaps)
        for text in _plausibility_warnings(view, *forecast):
            policy.note(text)
        if np.all(gaps):
            return None
        builtin = self.builtin_paths(view) if np.any(gaps) else forecast
        completed = []
        for paths, gap, errors, fallback, measured in zip(
            forecast, gaps, self._day_errors, builtin, (view.load_kw, view.pv_kw), strict=True
        ):
            if self._spread and len(paths) == 1:
                paths = errors.spread(step_number(view), paths[0], measured[: history_steps(view)])
            if gap.any():
                paths = np.where(gap, fallback, _repeat_paths(paths, len(fallback)))
            if not measurement_delay(view):
                paths[:, 0] = measured[-1]
            completed.append(paths)
        return completed[0], completed[1]

    def builtin_paths(self, view: View) -> LoadAndPvPaths:
        """Return equally likely 24-hour load and PV paths (kW) from the built-in scenario model."""
        return self._builtin.predict(view, self._day)

    def net_loads(self, view: View) -> Floats:
        """Return equally likely net loads (kW) for the current step, from the user's forecaster or the built-in one."""
        # If the step is already measured, the built-in model returns the measurement.
        if self._forecaster is self._builtin or not measurement_delay(view):
            return net_load_paths(*self._builtin.predict(view, 1))[:, 0]
        forecast, outcomes = self._forecast_step(view), []
        for index, (paths, measured) in enumerate(zip(forecast, (view.load_kw, view.pv_kw), strict=True)):
            if np.isnan(paths).any():
                outcomes.append(self._builtin.predict(view, 1)[index][:, 0])
            else:
                outcomes.append(self._step_errors[index].outcomes(measured) if len(paths) == 1 else paths[:, 0])
        return net_load_paths(*outcomes)

    def _report_gaps(self, policy: Policy, gaps: np.ndarray) -> None:
        """Count the missing forecast values, and report them and any backtest failure in the policy's notes."""
        if self._backtest_note:
            policy.note(self._backtest_note)
        self._request_count += 1
        self._incomplete_count += bool(np.any(gaps))
        self._missing_share_sums += np.mean(gaps, axis=1)
        if self._incomplete_count:
            load, pv = 100 * self._missing_share_sums / self._request_count
            text = (
                f"The built-in forecast filled gaps in {self._incomplete_count} of {self._request_count} plans: "
                f"the forecaster had no load for {load:.3g} % of the steps asked for, and no PV for {pv:.3g} %."
            )
            if not self._fallback_note:
                policy.note(_FALLBACK_NOTE)
            replace_note(policy, self._fallback_note or _FALLBACK_NOTE, text)
            self._fallback_note = text


def _plausibility_warnings(view: View, load_kw: Floats, pv_kw: Floats) -> Iterator[str]:
    """Yield a warning for a forecast that is implausibly large (probably not in kW) or that has a negative total."""
    week = 7 * day_steps(view)
    highest_kw = max(view.load_kw[-week:].max(initial=0), view.pv_kw[-week:].max(initial=0))
    if highest_kw and any((paths > _UNLIKELY_FACTOR * highest_kw).any() for paths in (load_kw, pv_kw)):
        yield f"A forecast is over {_UNLIKELY_FACTOR} times the last week's highest reading. Is it in kW?"
    if min(np.nansum(load_kw), np.nansum(pv_kw)) < -highest_kw:
        yield "A day's forecast of load or PV is negative. Give both as positive numbers."


def net_load_paths(load_kw: Floats, pv_kw: Floats) -> Floats:
    """Return load minus PV (kW) for paths paired by index, repeating the smaller set of paths to match the larger."""
    count = max(len(load_kw), len(pv_kw))
    return _repeat_paths(load_kw, count) - _repeat_paths(pv_kw, count)


def _repeat_paths(paths: Floats, count: int) -> Floats:
    """Return exactly ``count`` paths by cycling through the given paths."""
    return paths if len(paths) == count else paths[np.arange(count) % len(paths)]
