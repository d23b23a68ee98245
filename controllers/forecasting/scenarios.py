"""Scenario generation for load and PV, after Malisani, Spagnol and Smis-Michel (arXiv 2411.02015).

Recent days are grouped into clusters, each with quantile curves over the time of day that are refitted daily.
Autocorrelated paths are drawn through those curves, starting from the last measurement. The paths are reduced to a few
weighted ones, and every pair of a load path and a PV path is a scenario.
"""

import math
from typing import NamedTuple

import numpy as np

from controllers.forecasting.calendar import (
    Calendar,
    calendar_around,
    day_steps,
    history_steps,
    measured_since,
    measurement_delay,
    step_number,
    upcoming_steps,
)
from controllers.forecasting.drawing import best_mixing_weight, draw_paths
from controllers.forecasting.forecaster import Forecaster
from controllers.forecasting.next_step import NextStepForecaster
from controllers.forecasting.quantiles import quantile_curves
from controllers.forecasting.reduction import fast_forward
from ems_gym.support.compiled import Floats, allocating_kernel
from ems_gym.view.view import View

LOAD_DAYS = 56
"""Number of most recent days on which the scenario model of load is fitted."""
PV_DAYS = 28
"""Number of most recent days on which the scenario model of PV is fitted.

It is shorter than for load, because PV follows the season more closely and is not split by day type.
"""
_MIN_CLUSTER_DAYS = 2
"""Minimum days of data for a day type (working day or day off) to get its own quantiles instead of all days'."""
_MEMORY_HOURS = 1.5
"""Time constant, in hours, with which a scenario's past errors are forgotten when scenarios are reweighted."""
_REWEIGHTING_SHARPNESS = 3.0
"""Exponential rate at which a scenario's probability falls with its recent squared error, relative to the mean."""
_FITS_PER_MIXING_SEARCH = 7
"""Number of daily fits of the scenario model per grid search for its mixing weight.

The weight changes slowly, and the search takes longer than the rest of a fit.
"""


class Scenarios(NamedTuple):
    """Weighted load paths and PV paths, in which every pair of a load path and a PV path is one scenario."""

    load_kw: Floats
    load_weights: Floats
    pv_kw: Floats
    pv_weights: Floats

    @classmethod
    def of(cls, load_kw: Floats, pv_kw: Floats, kept: int) -> "Scenarios":
        """Build scenarios by reducing equally likely load and PV paths to at most ``kept`` weighted paths each."""
        (load_kept, load_weights), (pv_kept, pv_weights) = fast_forward(load_kw, kept), fast_forward(pv_kw, kept)
        return cls(load_kw[load_kept], load_weights, pv_kw[pv_kept], pv_weights)

    @property
    def weights(self) -> Floats:
        """The probability of each scenario: the product of its load path's weight and its PV path's weight."""
        return np.outer(self.load_weights, self.pv_weights).ravel()

    @property
    def net_kw(self) -> Floats:
        """The net load (load minus PV, in kW) of each scenario, with shape (scenarios, steps)."""
        return (self.load_kw[:, None] - self.pv_kw).reshape(-1, self.load_kw.shape[1])

    @property
    def observations(self) -> Floats:
        """The load and PV (kW) of each scenario at each step, with shape (scenarios, steps, 2)."""
        pairs = np.empty((len(self.load_kw), *self.pv_kw.shape, 2))
        pairs[..., 0], pairs[..., 1] = self.load_kw[:, None], self.pv_kw
        return pairs.reshape(-1, *pairs.shape[2:])

    def nearest(self, load_kw: Floats, pv_kw: Floats) -> int:
        """Return the index of the scenario whose first steps have the least squared error to the given readings."""
        load, pv = (
            _discounted_squared_errors(self.load_kw, load_kw, 1.0),
            _discounted_squared_errors(self.pv_kw, pv_kw, 1.0),
        )
        return int(load.argmin() * len(pv) + pv.argmin())

    def chances(self, load_kw: Floats, pv_kw: Floats, step_hours: float) -> Floats:
        """Return the scenario probabilities, reweighted towards scenarios that match the recent readings."""
        memory = math.exp(-step_hours / _MEMORY_HOURS)
        load = _reweight_paths(self.load_weights, _discounted_squared_errors(self.load_kw, load_kw, memory))
        return np.outer(
            load, _reweight_paths(self.pv_weights, _discounted_squared_errors(self.pv_kw, pv_kw, memory))
        ).ravel()


@allocating_kernel
def _discounted_squared_errors(paths: Floats, measured: Floats, memory: float) -> Floats:
    """Return each path's sum of squared errors against the measurements, discounted by ``memory`` per step of age."""
    distances = np.zeros(len(paths))
    for t in range(len(measured)):
        for path in range(len(paths)):
            distances[path] = memory * distances[path] + (paths[path, t] - measured[t]) ** 2
    return distances


@allocating_kernel
def _reweight_paths(weights: Floats, distances: Floats) -> Floats:
    """Return normalised path probabilities, each reduced exponentially with its distance from the measurements."""
    shifted = weights * np.exp(-_REWEIGHTING_SHARPNESS * distances / ((weights * distances).sum() + 1e-300))
    return shifted / shifted.sum()


class QuantilePathModel:
    """A generator of random load or PV paths, with quantile curves and a mixing weight for each cluster of days.

    ``measured`` starts at the calendar's first step, and only its last ``days`` days are used. If ``mixing`` is
    ``None``, the mixing weights are found by grid search.
    """

    def __init__(
        self,
        measured: Floats,
        calendar: Calendar,
        days: int,
        step_hours: float,
        by_day_type: bool,
        mixing: Floats | None,
    ) -> None:
        slots = round(24 / step_hours)
        clusters = calendar.day_off.astype(int) if by_day_type else np.zeros_like(calendar.slot)
        self._first_step = calendar.first_step
        self._curve_of_step = clusters * slots + calendar.slot

        past = slice(max(len(measured) - days * slots, 0), len(measured))
        values, day, slot = measured[past].copy(), calendar.day[past], calendar.slot[past]
        members = [np.flatnonzero(clusters[past] == cluster) for cluster in range(2 if by_day_type else 1)]
        members = [
            member_rows if len(member_rows) >= _MIN_CLUSTER_DAYS * slots else np.arange(len(values))
            for member_rows in members
        ]
        self.curves = np.concatenate(
            [
                quantile_curves(values[member_rows], day[member_rows], slot[member_rows], slots)
                for member_rows in members
            ]
        )
        """Quantiles (kW) for each time of day: first for working days and then, if split by day type, for days off."""
        if mixing is None:
            best = [
                best_mixing_weight(self.curves, self._curve_of_step[past], values, member_rows, step_hours)
                for member_rows in members
            ]
            mixing = np.repeat(best, slots)
        self.mixing: Floats = mixing

    def draw(self, view: View, last_kw: float, count: int, rng: np.random.Generator) -> Floats:
        """Return ``count`` random 24-hour paths (kW) of one power, load or PV, that continue from the last measurement.

        If the current step is already measured, every path starts with the measured value.
        """
        now = step_number(view) - self._first_step
        rows = self._curve_of_step[now - measurement_delay(view) : now + day_steps(view)]
        paths = draw_paths(self.curves, rows, self.mixing, last_kw, rng.random((count, len(rows))))
        return paths if measurement_delay(view) else np.concatenate([np.full((count, 1), last_kw), paths], axis=1)


class ScenarioModel(Forecaster):
    """The built-in forecaster: ``count`` random 24-hour paths from quantile curves, and random forests for one step."""

    load: QuantilePathModel
    pv: QuantilePathModel

    def __init__(self, seed: int | None = None, count: int = 100) -> None:
        self.count = count
        self.reset(None, seed)

    def reset(self, view: View | None, seed: int | None = None) -> None:
        """Reseed the built-in forecaster's random generator and discard its fitted models."""
        self._rng = np.random.default_rng(seed)
        self._next_step = NextStepForecaster()
        self._valid_steps = range(0)
        self._fits = 0

    def predict(self, view: View, steps: int) -> tuple[Floats, Floats]:
        """Return equally likely load and PV paths (kW): from random forests for one step, else from quantile curves."""
        if steps == 1:
            load, pv = self._next_step.powers(view)
            return load[:, None], pv[:, None]
        load, pv = self.draw(view, self.count)
        return load[:, :steps], pv[:, :steps]

    def fit(self, view: View) -> None:
        """Fit the quantile models of load and PV on recent history.

        The fit is valid for one day, or for the length of the history if that is shorter.
        """
        calendar = calendar_around(view, LOAD_DAYS, 3)
        load_kw, pv_kw = measured_since(view, calendar.first_step)
        search = self._fits % _FITS_PER_MIXING_SEARCH == 0
        load_mixing, pv_mixing = (None, None) if search else (self.load.mixing, self.pv.mixing)
        self.load = QuantilePathModel(
            load_kw, calendar, LOAD_DAYS, view.step_hours, by_day_type=True, mixing=load_mixing
        )
        self.pv = QuantilePathModel(pv_kw, calendar, PV_DAYS, view.step_hours, by_day_type=False, mixing=pv_mixing)
        self._fits += 1
        self._valid_steps = upcoming_steps(view, min(history_steps(view), day_steps(view)))

    def draw(self, view: View, count: int) -> tuple[Floats, Floats]:
        """Return ``count`` equally likely 24-hour paths (kW) of load and of PV, refitting expired models first."""
        if step_number(view) not in self._valid_steps:
            self.fit(view)
        load = self.load.draw(view, view.load_kw[-1], count, self._rng)
        pv = self.pv.draw(view, view.pv_kw[-1], count, self._rng)
        return load, pv
