"""A forecaster as a policy uses it through an episode: checked, given a spread, and with its gaps filled."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from controllers.forecasting.calendar import day_steps, delay, history_steps, step_number
from controllers.forecasting.forecaster import Forecaster, Paths, predicted
from controllers.forecasting.past_errors import DAYS, DayErrors, StepErrors
from controllers.forecasting.scenarios import ScenarioModel
from ems_gym.errors import InputError
from ems_gym.policy import Policy, restate
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, earlier_view

_REHEARSED_STEP_DAYS = 3
_UNLIKELY_FACTOR = 30
_FALLING_BACK = "Its forecaster has nothing for some steps, where it falls back on ours."
GivenForecaster = Forecaster | type[Forecaster] | str | os.PathLike[str] | None


def as_forecaster(given: Any) -> Forecaster | None:
    """The command line can give only a class, or the name of a table."""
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


class Forecasts:
    """Without a forecaster, ours draws ``count`` paths. The two switches say what the policy will ask for."""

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
        self._ours = ScenarioModel(seed, count)
        self._forecaster, self._day = self._ours if forecaster is None else forecaster, day_steps(view)
        self._spread = spread
        self._day_errors = DayErrors(self._day), DayErrors(self._day)
        self._step_errors = StepErrors(self._day), StepErrors(self._day)
        self._asked = self._incomplete = 0
        self._missing = np.zeros(2)
        self._fallback_note = self._rehearsal_note = ""
        if forecaster is not None and (spread or (next_step and delay(view))):
            self._rehearse(view, seed, next_step and delay(view) > 0)
        self._forecaster.reset(view, seed)

    def _rehearse(self, view: View, seed: int | None, next_step: bool) -> None:
        """Ask what it would have said on past days. It may well not work there, for want of history."""
        most = history_steps(view) - self._day if isinstance(view, View) else 0
        days = range(self._day, min(DAYS * self._day, most) + 1, self._day) if self._spread else range(0)
        steps = range(1, min(_REHEARSED_STEP_DAYS * self._day, most) + 1) if next_step else range(0)
        questions, is_reset = {self._day_ahead: days, self._step_ahead: steps}, False
        for back in sorted({*days, *steps}, reverse=True):
            for ask in [ask for ask, backs in questions.items() if back in backs]:
                past = earlier_view(view, back)
                try:
                    if not is_reset:
                        self._forecaster.reset(past, seed)
                        is_reset = True
                    if all(len(paths) > 1 for paths in ask(past)):
                        del questions[ask]  # several paths bring their own spread
                except Exception as error:
                    self._rehearsal_note = (
                        f"Its forecaster failed on some steps before the episode, with {type(error).__name__}: "
                        f"{error}. So it starts with fewer past errors."
                    )

    def _day_ahead(self, view: View) -> Paths:
        answer = predicted(self._forecaster, view, self._day)
        for paths, errors in zip(answer, self._day_errors, strict=True):
            if self._spread and len(paths) == 1:
                errors.add(step_number(view), paths[0])
        return answer

    def _step_ahead(self, view: View) -> Paths:
        answer = predicted(self._forecaster, view, 1)
        for paths, errors in zip(answer, self._step_errors, strict=True):
            if len(paths) == 1:
                errors.add(step_number(view), paths.item())
        return answer

    def paths(self, policy: Policy, view: View) -> Paths | None:
        """Equally likely paths for 24 hours, or ``None`` if it has nothing at all. The policy says what was missing."""
        if self._forecaster is self._ours:  # whose answers need no check
            return self.our_paths(view)
        answer = self._day_ahead(view)
        gaps = np.array([np.isnan(paths).any(axis=0) for paths in answer])
        self._tally(policy, gaps)
        for text in _doubts(view, *answer):
            policy.note(text)
        if np.all(gaps):
            return None
        ours = self.our_paths(view) if np.any(gaps) else answer
        own = []
        for paths, gap, errors, spare, measured in zip(
            answer, gaps, self._day_errors, ours, (view.load_kw, view.pv_kw), strict=True
        ):
            if self._spread and len(paths) == 1:
                paths = errors.spread(step_number(view), paths[0], measured[: history_steps(view)])
            if gap.any():
                paths = np.where(gap, spare, _repeated(paths, len(spare)))
            if not delay(view):
                paths[:, 0] = measured[-1]
            own.append(paths)
        return own[0], own[1]

    def our_paths(self, view: View) -> Paths:
        return self._ours.predict(view, self._day)

    def net_loads(self, view: View) -> Floats:
        """Equally likely net loads for this step."""
        if self._forecaster is self._ours or not delay(view):  # ours gives a step that is measured as it is
            return net_paths(*self._ours.predict(view, 1))[:, 0]
        answer, outcomes = self._step_ahead(view), []
        for at, (paths, measured) in enumerate(zip(answer, (view.load_kw, view.pv_kw), strict=True)):
            if np.isnan(paths).any():
                outcomes.append(self._ours.predict(view, 1)[at][:, 0])
            else:
                outcomes.append(self._step_errors[at].outcomes(measured) if len(paths) == 1 else paths[:, 0])
        return net_paths(*outcomes)

    def _tally(self, policy: Policy, gaps: np.ndarray) -> None:
        if self._rehearsal_note:
            policy.note(self._rehearsal_note)
        self._asked += 1
        self._incomplete += bool(np.any(gaps))
        self._missing += np.mean(gaps, axis=1)
        if self._incomplete:
            load, pv = 100 * self._missing / self._asked
            text = (
                f"It fell back on our forecast in {self._incomplete} of {self._asked} plans: its forecaster had no "
                f"load for {load:.3g} % of the steps asked for, and no PV for {pv:.3g} %."
            )
            if not self._fallback_note:
                policy.note(_FALLING_BACK)
            restate(policy, self._fallback_note or _FALLING_BACK, text)
            self._fallback_note = text


def _doubts(view: View, load_kw: Floats, pv_kw: Floats) -> Iterator[str]:
    week = 7 * day_steps(view)
    highest_kw = max(view.load_kw[-week:].max(initial=0), view.pv_kw[-week:].max(initial=0))
    if highest_kw and any((paths > _UNLIKELY_FACTOR * highest_kw).any() for paths in (load_kw, pv_kw)):
        yield f"A forecast is over {_UNLIKELY_FACTOR} times the last week's highest reading. Is it in kW?"
    if min(np.nansum(load_kw), np.nansum(pv_kw)) < -highest_kw:
        yield "A day's forecast of load or PV is negative. Both count as positive."


def net_paths(load_kw: Floats, pv_kw: Floats) -> Floats:
    """Paths go together by their place, and the smaller set is repeated."""
    count = max(len(load_kw), len(pv_kw))
    return _repeated(load_kw, count) - _repeated(pv_kw, count)


def _repeated(paths: Floats, count: int) -> Floats:
    return paths if len(paths) == count else paths[np.arange(count) % len(paths)]
