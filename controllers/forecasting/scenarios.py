"""The scenario model of a site: clusters of past days, refitted daily."""

import math
from typing import NamedTuple

import numpy as np

from controllers.forecasting.calendar import Calendar, calendar_around, day_steps, row_now
from controllers.forecasting.drawing import best_mixing, draw_paths
from controllers.forecasting.quantiles import quantile_curves
from controllers.forecasting.reduction import fast_forward
from controllers.optimization.tree import Tree, tree_of
from ems_gym.compiled import Floats, kernel
from ems_gym.env.view import View

LOAD_DAYS, PV_DAYS = 56, 28
"""The trailing windows. PV follows the season more closely, and takes no days off."""
_LEAST_CLUSTER_DAYS = 2
_MEMORY_HOURS, _SHARPNESS = 1.5, 3.0
_FITS_FOR_A_SEARCH = 7  # the mixing weight changes slowly, and its search costs more than the rest of a fit


class Scenarios(NamedTuple):
    """Weighted paths of load and of PV. Every pair of them is a scenario."""

    load_kw: Floats
    load_weights: Floats
    pv_kw: Floats
    pv_weights: Floats

    @property
    def weights(self) -> Floats:
        return np.outer(self.load_weights, self.pv_weights).ravel()

    @property
    def net_kw(self) -> Floats:
        """Of shape (scenarios, steps)."""
        return (self.load_kw[:, None] - self.pv_kw).reshape(-1, self.load_kw.shape[1])

    def tree(self, delay: int) -> Tree:
        load, pv = np.broadcast_arrays(self.load_kw[:, None], self.pv_kw)
        return tree_of(np.stack([load, pv], axis=-1).reshape(-1, load.shape[-1], 2), self.weights, delay)

    def nearest(self, load_kw: Floats, pv_kw: Floats) -> int:
        """The scenario whose first steps are nearest to these."""
        load, pv = _distances(self.load_kw, load_kw, 1.0), _distances(self.pv_kw, pv_kw, 1.0)
        return int(load.argmin() * len(pv) + pv.argmin())

    def chances(self, load_kw: Floats, pv_kw: Floats, step_hours: float) -> Floats:
        """The weights, shifted towards the scenarios that have lately been near these measurements."""
        memory = math.exp(-step_hours / _MEMORY_HOURS)
        load = _reweighted(self.load_weights, _distances(self.load_kw, load_kw, memory))
        return np.outer(load, _reweighted(self.pv_weights, _distances(self.pv_kw, pv_kw, memory))).ravel()


@kernel
def _distances(paths: Floats, measured: Floats, memory: float) -> Floats:
    """Each path's sum of squared errors, in which each step counts ``memory`` times as much as the next."""
    distances = np.zeros(len(paths))
    for t in range(len(measured)):
        for path in range(len(paths)):
            distances[path] = memory * distances[path] + (paths[path, t] - measured[t]) ** 2
    return distances


@kernel
def _reweighted(weights: Floats, distances: Floats) -> Floats:
    shifted = weights * np.exp(-_SHARPNESS * distances / ((weights * distances).sum() + 1e-300))
    return shifted / shifted.sum()


class PowerModel:
    """Quantile curves and a mixing weight for each cluster of one measured power."""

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
        clusters = calendar.day_off & by_day_type
        self._first_row, self._rows = calendar.first_row, calendar.slot + slots * clusters
        first = max(calendar.first_row, len(measured) - days * slots)
        values, past = measured[first:].copy(), slice(first - calendar.first_row, len(measured) - calendar.first_row)
        members = [np.flatnonzero(clusters[past] == cluster) for cluster in range(1 + by_day_type)]
        members = [own if len(own) >= _LEAST_CLUSTER_DAYS * slots else np.arange(len(values)) for own in members]
        self.curves = np.concatenate(
            [quantile_curves(values[own], calendar.day[past][own], calendar.slot[past][own], slots) for own in members]
        )
        """The quantiles at each time of a working day, then of a day off."""
        if mixing is None:
            mixing = np.repeat(
                [best_mixing(self.curves, self._rows[past], values, own, step_hours) for own in members], slots
            )
        self.mixing: Floats = mixing

    def draw(self, measured: Floats, now: int, steps: int, count: int, rng: np.random.Generator) -> Floats:
        """Paths for so many steps from row ``now``. A step that is already measured has its measured value."""
        rows = self._rows[len(measured) - 1 - self._first_row : now + steps - self._first_row]
        paths = draw_paths(self.curves, rows, self.mixing, measured[-1], rng.random((count, len(rows))))
        return paths if len(measured) == now else np.insert(paths, 0, measured[-1], axis=1)


class ScenarioModel:
    """Draws the next 24 hours of load and PV from what the View has shown."""

    def __init__(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)
        self._valid_rows, self._fits = range(0), 0

    def fit(self, view: View) -> None:
        calendar = calendar_around(view, LOAD_DAYS, 3)
        now, search = row_now(view), self._fits % _FITS_FOR_A_SEARCH == 0
        self.load: PowerModel = PowerModel(
            view.load_kw, calendar, LOAD_DAYS, view.step_hours, True, None if search else self.load.mixing
        )
        self.pv: PowerModel = PowerModel(
            view.pv_kw, calendar, PV_DAYS, view.step_hours, False, None if search else self.pv.mixing
        )
        self._fits += 1
        self._valid_rows = range(now, now + max(1, min(now, day_steps(view))))  # sooner while history is short

    def draw(self, view: View, count: int) -> tuple[Floats, Floats]:
        """Equally likely paths of load and of PV, each of shape (count, steps)."""
        now, steps = row_now(view), day_steps(view)
        if now not in self._valid_rows:
            self.fit(view)
        return self.load.draw(view.load_kw, now, steps, count, self._rng), self.pv.draw(
            view.pv_kw, now, steps, count, self._rng
        )

    def scenarios(self, view: View, drawn: int, kept: int) -> Scenarios:
        load, pv = self.draw(view, drawn)
        (load_kept, load_weights), (pv_kept, pv_weights) = fast_forward(load, kept), fast_forward(pv, kept)
        return Scenarios(load[load_kept], load_weights, pv[pv_kept], pv_weights)
