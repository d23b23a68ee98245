"""The distribution of the coming step's net load, from what followed similar past moments."""

import numpy as np

from controllers.forecasting.calendar import calendar_around, day_steps, delay, history_steps, step_number, steps_ahead
from controllers.forecasting.features import describe, describe_all
from controllers.forecasting.forest import Forest, grow, neighbours
from ems_gym.compiled import Floats, kernel
from ems_gym.env.view import View

_WINDOW_DAYS = 180
_REFIT_DAYS = 10
_SMALL_CHANGE = 0.3


class NextStep:
    """Load and PV each have a forest, refitted on a trailing window."""

    def __init__(self) -> None:
        self._valid_steps = range(0)

    def net_loads(self, view: View) -> Floats:
        """Equally likely net loads for this step. Under hazard-decision there is one, the measured."""
        load_kw, pv_kw = view.load_kw, view.pv_kw
        if delay(view) == 0 or len(load_kw) < 2:
            return load_kw[-1:] - pv_kw[-1:]
        if step_number(view) not in self._valid_steps:
            self._fit(view)
        now = step_number(view) - self._calendar.first_step
        clock = self._calendar.slot[now], self._calendar.day_off[now], day_steps(view)
        return _outcomes(*self._load, load_kw, *clock) - _outcomes(*self._pv, pv_kw, *clock)

    def _fit(self, view: View) -> None:
        self._calendar = calendar = calendar_around(view, _WINDOW_DAYS, _REFIT_DAYS + 1)
        window_steps = step_number(view) - calendar.first_step
        rng = np.random.default_rng(0)

        def fitted(measured: Floats) -> tuple[Forest, Floats]:
            """The forest, whose sample i is the move from ``window[i]`` to ``window[i + 1]``, and the window."""
            window = measured[-window_steps:]
            first_row = len(measured) - window_steps + 1
            features = describe_all(measured, first_row, calendar.slot[1:], calendar.day_off[1:], day_steps(view))
            change = np.diff(window)
            size = np.sqrt(np.abs(change))  # roots keep rare jumps from deciding every cut
            targets = np.column_stack([np.sign(change) * size, size, 0.5 * np.sqrt(np.abs(window[1:]))])
            return grow(features, targets, rng), window

        self._load = fitted(view.load_kw)
        self._pv = fitted(view.pv_kw)
        self._valid_steps = steps_ahead(view, min(history_steps(view) // 8, _REFIT_DAYS * day_steps(view)))


@kernel
def _outcomes(forest: Forest, window: Floats, measured: Floats, slot: int, day_off: bool, day_steps: int) -> Floats:
    samples = neighbours(forest, describe(measured, len(measured), slot, day_off, day_steps))
    outcomes = np.empty(len(samples))
    for at, sample in enumerate(samples):
        outcomes[at] = repeated_move(window[sample], window[sample + 1], measured[-1])
    return outcomes


@kernel
def repeated_move(before: float, after: float, last: float) -> float:
    """Where a past move from ``before`` to ``after`` would lead from the ``last`` reading.

    A small change is added to that reading. A jump, such as an oven switching off, goes where it went then.
    """
    relative_change = (after - before) / (abs(after) + abs(before) + 1e-12)
    carried = _SMALL_CHANGE**2 / (_SMALL_CHANGE**2 + relative_change**2)
    return max(after + carried * (last - before), min(after, 0.0))
