"""One-step probabilistic forecast of load and PV by nearest neighbours from a random forest.

A forest of extremely randomised trees finds past steps that resemble the current one. The change that followed each of
them is applied to the latest reading, which gives equally likely outcomes for the coming step.
"""

from typing import Any, NamedTuple

import numpy as np

from controllers.forecasting.calendar import calendar_around, day_steps, measurement_delay, step_number, upcoming_steps
from controllers.forecasting.features import FEATURE_COUNT, build_clock_table, compute_feature_table, fill_features
from controllers.forecasting.forest import NEIGHBOUR_COUNT, Float32Array, UInt32Array, fill_neighbours, grow_forest
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel
from ems_gym.view.view import View


class _ForestSettings(NamedTuple):
    """Settings of a forecast's random forest: days of training data, number of trees and days between refits."""

    days: int
    trees: int
    refit_days: int


_FOREST_SETTINGS = {
    0.5: _ForestSettings(730, 48, 20),
    0.25: _ForestSettings(365, 16, 20),
    0.0: _ForestSettings(180, 16, 30),
}
"""Settings of the one-step forecast's random forest, keyed by the minimum step length in hours.

Shorter steps get less history and fewer trees, because they yield more samples than can be processed quickly.
"""
_JUMP_THRESHOLD = 0.3
"""Relative change in power at which a past transition is replayed half as an increment and half as a jump."""


class NextStepForecaster:
    """A probabilistic forecaster of the current step's load and PV, with one random forest for each.

    PV is simpler to predict, so its forest has fewer trees.
    """

    def __init__(self) -> None:
        self._load, self._pv = _PowerForest(share_of_trees=1.0, seed=0), _PowerForest(share_of_trees=0.4, seed=1)

    def powers(self, view: View) -> tuple[Floats, Floats]:
        """Return equally likely loads and PV powers (kW) for the current step, paired by index.

        Under hazard-decision, or with fewer than two readings, the only pair is the last measurement.
        """
        load_kw, pv_kw = view.load_kw, view.pv_kw
        if len(load_kw) < 2 or measurement_delay(view) == 0:
            return load_kw[-1:], pv_kw[-1:]
        now = step_number(view)
        return self._load.outcomes(view, now, load_kw), self._pv.outcomes(view, now, pv_kw)

    def net_loads(self, view: View) -> Floats:
        """Return equally likely net loads (load minus PV, in kW) for the current step, from the random forests."""
        load_kw, pv_kw = self.powers(view)
        return load_kw - pv_kw


class _PowerForest:
    """A random forest that forecasts one step of either load or PV, and refits itself periodically.

    While the history is short, the forest is refitted whenever the history has grown by a fifth.
    """

    def __init__(self, share_of_trees: float, seed: int) -> None:
        self._share_of_trees, self._seed = share_of_trees, seed
        self._valid_steps = range(0)

    def outcomes(self, view: View, now: int, measured: Floats) -> Floats:
        """Return equally likely powers (kW) for the current step, first refitting the forest if it has expired."""
        if now not in self._valid_steps:
            self._fit(view, measured)
        outcomes_kw = np.empty(NEIGHBOUR_COUNT)
        _fill_outcomes(outcomes_kw, measured, now - self._valid_steps.start, *self._fitted)
        return outcomes_kw

    def _fit(self, view: View, measured: Floats) -> None:
        """Grow the random forest on past step-to-step changes in power, and set the steps for which it is valid.

        Sample i is the transition from ``window[i]`` to ``window[i + 1]``.
        """
        day = day_steps(view)
        days, trees, refit_days = max(size for hours, size in _FOREST_SETTINGS.items() if view.step_hours >= hours)
        calendar = calendar_around(view, days, refit_days + 1)
        steps, clocks = step_number(view) - calendar.first_step, build_clock_table(calendar, day)
        window = measured[-steps:]
        features = compute_feature_table(measured, len(measured) - steps + 1, clocks[1:], day)
        change = np.diff(window)
        size = np.sqrt(np.abs(change))  # square roots keep rare jumps from dominating every split
        targets = np.column_stack([np.sign(change) * size, size, 0.5 * np.sqrt(np.abs(window[1:]))])
        scratch = np.empty(FEATURE_COUNT, np.float32), np.empty(NEIGHBOUR_COUNT, np.uint32)
        forest = grow_forest(features, targets, round(self._share_of_trees * trees), np.random.default_rng(self._seed))
        self._fitted: tuple[Any, ...] = (clocks[steps:].copy(), day, window, *forest, *scratch)
        self._valid_steps = upcoming_steps(view, min(steps // 5, refit_days * day))


@kernel
def _fill_outcomes(
    outcomes_kw: Floats,
    measured: Floats,
    steps_since_fit: int,
    clocks: Ints,
    day_steps: int,
    window: Floats,
    nodes: UInt32Array,
    thresholds: Float32Array,
    samples: UInt32Array,
    query: Float32Array,
    neighbours: UInt32Array,
) -> None:
    """Write the coming step's possible powers (kW), by applying similar past transitions to the last reading."""
    fill_features(measured, len(measured), clocks[steps_since_fit], day_steps, query)
    fill_neighbours(nodes, thresholds, samples, query, neighbours)
    for index in range(NEIGHBOUR_COUNT):
        outcomes_kw[index] = replay_transition(window[neighbours[index]], window[neighbours[index] + 1], measured[-1])


@inner_kernel
def replay_transition(before: float, after: float, last: float) -> float:
    """Return the power (kW) that results from replaying a past transition, ``before`` to ``after``, from ``last``.

    A small change is added to the last reading. A jump, such as an oven switching off, ends at the level where it ended
    in the past. The two cases are blended smoothly.
    """
    relative_change = (after - before) / (abs(after) + abs(before) + 1e-12)
    offset_share = _JUMP_THRESHOLD**2 / (_JUMP_THRESHOLD**2 + relative_change**2)
    return max(after + offset_share * (last - before), min(after, 0.0))
