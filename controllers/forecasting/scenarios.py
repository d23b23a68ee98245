"""The scenario model of a site: clusters of past days, refitted daily."""

import math
from typing import NamedTuple

import numpy as np

from controllers.forecasting.calendar import (
    Calendar,
    calendar_around,
    day_steps,
    delay,
    history_steps,
    measured_since,
    step_number,
    steps_ahead,
)
from controllers.forecasting.drawing import best_mixing, draw_paths
from controllers.forecasting.forecaster import Forecaster
from controllers.forecasting.next_step import NextStep
from controllers.forecasting.quantiles import quantile_curves
from controllers.forecasting.reduction import fast_forward
from ems_gym.support.compiled import Floats, allocating_kernel
from ems_gym.view.view import View

LOAD_DAYS = 56
PV_DAYS = 28
"""The trailing windows. PV follows the season more closely, and takes no days off."""
_LEAST_CLUSTER_DAYS = 2
_MEMORY_HOURS = 1.5
_SHARPNESS = 3.0
"""How soon a scenario's distance from the measurements is forgotten, and how much it lowers its chance."""
_FITS_FOR_A_SEARCH = 7  # the mixing weight changes slowly, and its search costs more than the rest of a fit


class Scenarios(NamedTuple):
    """Weighted paths of load and of PV. Every pair of them is a scenario."""

    load_kw: Floats
    load_weights: Floats
    pv_kw: Floats
    pv_weights: Floats

    @classmethod
    def of(cls, load_kw: Floats, pv_kw: Floats, kept: int) -> "Scenarios":
        """From equally likely paths, of which each set is reduced to ``kept``."""
        (load_kept, load_weights), (pv_kept, pv_weights) = fast_forward(load_kw, kept), fast_forward(pv_kw, kept)
        return cls(load_kw[load_kept], load_weights, pv_kw[pv_kept], pv_weights)

    @property
    def weights(self) -> Floats:
        return np.outer(self.load_weights, self.pv_weights).ravel()

    @property
    def net_kw(self) -> Floats:
        """Of shape (scenarios, steps)."""
        return (self.load_kw[:, None] - self.pv_kw).reshape(-1, self.load_kw.shape[1])

    @property
    def observations(self) -> Floats:
        """What each scenario shows at each step, of shape (scenarios, steps, 2)."""
        load, pv = np.broadcast_arrays(self.load_kw[:, None], self.pv_kw)
        return np.stack([load, pv], axis=-1).reshape(-1, load.shape[-1], 2)

    def nearest(self, load_kw: Floats, pv_kw: Floats) -> int:
        """The scenario whose first steps are nearest to these."""
        load, pv = _distances(self.load_kw, load_kw, 1.0), _distances(self.pv_kw, pv_kw, 1.0)
        return int(load.argmin() * len(pv) + pv.argmin())

    def chances(self, load_kw: Floats, pv_kw: Floats, step_hours: float) -> Floats:
        """The weights, shifted towards the scenarios that have lately been near these measurements."""
        memory = math.exp(-step_hours / _MEMORY_HOURS)
        load = _reweighted(self.load_weights, _distances(self.load_kw, load_kw, memory))
        return np.outer(load, _reweighted(self.pv_weights, _distances(self.pv_kw, pv_kw, memory))).ravel()


@allocating_kernel
def _distances(paths: Floats, measured: Floats, memory: float) -> Floats:
    """Each path's sum of squared errors, in which each step counts ``memory`` times as much as the next."""
    distances = np.zeros(len(paths))
    for t in range(len(measured)):
        for path in range(len(paths)):
            distances[path] = memory * distances[path] + (paths[path, t] - measured[t]) ** 2
    return distances


@allocating_kernel
def _reweighted(weights: Floats, distances: Floats) -> Floats:
    shifted = weights * np.exp(-_SHARPNESS * distances / ((weights * distances).sum() + 1e-300))
    return shifted / shifted.sum()


class PowerModel:
    """Quantile curves and a mixing weight for each cluster of one measured power.

    ``measured`` begins where the calendar does, and its last ``days`` count. Without ``mixing``, that is searched for.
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
        members = [own if len(own) >= _LEAST_CLUSTER_DAYS * slots else np.arange(len(values)) for own in members]
        self.curves = np.concatenate([quantile_curves(values[own], day[own], slot[own], slots) for own in members])
        """The quantiles at each time of a working day, then of a day off."""
        if mixing is None:
            best = [best_mixing(self.curves, self._curve_of_step[past], values, own, step_hours) for own in members]
            mixing = np.repeat(best, slots)
        self.mixing: Floats = mixing

    def draw(self, view: View, last_kw: float, count: int, rng: np.random.Generator) -> Floats:
        """Paths for 24 hours that follow the last measurement. A step that is already measured has that value."""
        now = step_number(view) - self._first_step
        rows = self._curve_of_step[now - delay(view) : now + day_steps(view)]
        paths = draw_paths(self.curves, rows, self.mixing, last_kw, rng.random((count, len(rows))))
        return paths if delay(view) else np.insert(paths, 0, last_kw, axis=1)


class ScenarioModel(Forecaster):
    """Our forecaster. It draws ``count`` paths of the next 24 hours, and has forests for the coming step alone."""

    load: PowerModel
    pv: PowerModel

    def __init__(self, seed: int | None = None, count: int = 100) -> None:
        self.count = count
        self.reset(None, seed)

    def reset(self, view: View | None, seed: int | None = None) -> None:
        self._rng = np.random.default_rng(seed)
        self._next_step = NextStep()
        self._valid_steps = range(0)
        self._fits = 0

    def predict(self, view: View, steps: int) -> tuple[Floats, Floats]:
        if steps == 1:
            load, pv = self._next_step.powers(view)
            return load[:, None], pv[:, None]
        load, pv = self.draw(view, self.count)
        return load[:, :steps], pv[:, :steps]

    def fit(self, view: View) -> None:
        """Fit on the past. The fit holds for a day, or for less while history is short."""
        calendar = calendar_around(view, LOAD_DAYS, 3)
        load_kw, pv_kw = measured_since(view, calendar.first_step)
        search = self._fits % _FITS_FOR_A_SEARCH == 0
        load_mixing, pv_mixing = (None, None) if search else (self.load.mixing, self.pv.mixing)
        self.load = PowerModel(load_kw, calendar, LOAD_DAYS, view.step_hours, by_day_type=True, mixing=load_mixing)
        self.pv = PowerModel(pv_kw, calendar, PV_DAYS, view.step_hours, by_day_type=False, mixing=pv_mixing)
        self._fits += 1
        self._valid_steps = steps_ahead(view, min(history_steps(view), day_steps(view)))

    def draw(self, view: View, count: int) -> tuple[Floats, Floats]:
        """Equally likely paths of load and of PV, each of shape (count, steps)."""
        if step_number(view) not in self._valid_steps:
            self.fit(view)
        load = self.load.draw(view, view.load_kw[-1], count, self._rng)
        pv = self.pv.draw(view, view.pv_kw[-1], count, self._rng)
        return load, pv
