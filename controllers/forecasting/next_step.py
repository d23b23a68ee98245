"""The distribution of the coming step's net load, from what followed similar past moments."""

from typing import Any, NamedTuple

import numpy as np

from controllers.forecasting.calendar import calendar_around, day_steps, delay, step_number, steps_ahead
from controllers.forecasting.features import FEATURE_COUNT, clocks_of, describe_all, fill_features
from controllers.forecasting.forest import NEIGHBOURS, Places, Singles, fill_neighbours, grow
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel
from ems_gym.view.view import View


class _Size(NamedTuple):
    days: int
    trees: int
    refit_days: int


_SIZES = {0.5: _Size(730, 48, 20), 0.25: _Size(365, 16, 20), 0.0: _Size(180, 16, 30)}
"""A forest's size, for steps of at least so many hours. Shorter ones give more samples than can be afforded."""
_SMALL_CHANGE = 0.3


class NextStep:
    """Load and PV each have a forest. PV is the simpler, and gains nothing from as many trees."""

    def __init__(self) -> None:
        self._load, self._pv = _Part(share_of_trees=1.0, seed=0), _Part(share_of_trees=0.4, seed=1)

    def powers(self, view: View) -> tuple[Floats, Floats]:
        """Equally likely pairs of load and PV for this step. Under hazard-decision there is one, the measured."""
        load_kw, pv_kw = view.load_kw, view.pv_kw
        if len(load_kw) < 2 or delay(view) == 0:
            return load_kw[-1:], pv_kw[-1:]
        now = step_number(view)
        return self._load.outcomes(view, now, load_kw), self._pv.outcomes(view, now, pv_kw)

    def net_loads(self, view: View) -> Floats:
        load_kw, pv_kw = self.powers(view)
        return load_kw - pv_kw


class _Part:
    """The forest of one measured power. While history is short, it is grown anew whenever that grows by a fifth."""

    def __init__(self, share_of_trees: float, seed: int) -> None:
        self._share_of_trees, self._seed = share_of_trees, seed
        self._valid_steps = range(0)

    def outcomes(self, view: View, now: int, measured: Floats) -> Floats:
        if now not in self._valid_steps:
            self._fit(view, measured)
        outcomes_kw = np.empty(NEIGHBOURS)
        _fill_outcomes(outcomes_kw, measured, now - self._valid_steps.start, *self._fitted)
        return outcomes_kw

    def _fit(self, view: View, measured: Floats) -> None:
        """Sample i is the move from ``window[i]`` to ``window[i + 1]``."""
        day = day_steps(view)
        days, trees, refit_days = max(size for hours, size in _SIZES.items() if view.step_hours >= hours)
        calendar = calendar_around(view, days, refit_days + 1)
        steps, clocks = step_number(view) - calendar.first_step, clocks_of(calendar, day)
        window = measured[-steps:]
        features = describe_all(measured, len(measured) - steps + 1, clocks[1:], day)
        change = np.diff(window)
        size = np.sqrt(np.abs(change))  # roots keep rare jumps from deciding every cut
        targets = np.column_stack([np.sign(change) * size, size, 0.5 * np.sqrt(np.abs(window[1:]))])
        scratch = np.empty(FEATURE_COUNT, np.float32), np.empty(NEIGHBOURS, np.uint32)
        forest = grow(features, targets, round(self._share_of_trees * trees), np.random.default_rng(self._seed))
        self._fitted: tuple[Any, ...] = (clocks[steps:].copy(), day, window, *forest, *scratch)
        self._valid_steps = steps_ahead(view, min(steps // 5, refit_days * day))


@kernel
def _fill_outcomes(
    outcomes_kw: Floats,
    measured: Floats,
    since_fit: int,
    clocks: Ints,
    day_steps: int,
    window: Floats,
    nodes: Places,
    thresholds: Singles,
    samples: Places,
    moment: Singles,
    found: Places,
) -> None:
    fill_features(measured, len(measured), clocks[since_fit], day_steps, moment)
    fill_neighbours(nodes, thresholds, samples, moment, found)
    for at in range(NEIGHBOURS):
        outcomes_kw[at] = repeated_move(window[found[at]], window[found[at] + 1], measured[-1])


@inner_kernel
def repeated_move(before: float, after: float, last: float) -> float:
    """Where a past move from ``before`` to ``after`` would lead from the ``last`` reading.

    A small change is added to that reading. A jump, such as an oven switching off, goes where it went then.
    """
    relative_change = (after - before) / (abs(after) + abs(before) + 1e-12)
    carried = _SMALL_CHANGE**2 / (_SMALL_CHANGE**2 + relative_change**2)
    return max(after + carried * (last - before), min(after, 0.0))
