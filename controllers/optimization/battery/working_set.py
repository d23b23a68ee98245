"""The battery's scenarios through ProxQP, which is given only the part of each that is in doubt.

With costs divided by r, a scenario is: minimise the sum over segments of (fill - wish)^2 / 2, within their widths and
the limits on energy. At the optimum a segment's fill is clip(wish + costate, 0, width). So the last costates tell
which segments will stay empty, full or in between, and the last multipliers which limits will bind.

ProxQP gets those limits and the doubtful segments. Those that stay in between move together from one limit to the next,
and are one variable. The rest are fixed where they were, so that the last plan is always feasible. Whatever the answer
shows to be misjudged is added, and ProxQP solves again, until it meets the optimality conditions of the whole.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import WarmSolver
from controllers.optimization.hedging import SubproblemError
from controllers.optimization.qp.with_proxsuite import nearest_point
from ems_gym.support.compiled import Floats, Ints

Mask = NDArray[np.bool_]

_ACCURACY = 1e-6
_MARGIN = 0.003
"""A segment this near to being empty or full is in doubt. Both are shares of the typical power."""


@dataclass
class _Scenario:
    """The segments that have a width, in the order of their steps, and the last solution."""

    step: Ints
    start: Floats
    width: Floats
    slope: Floats
    lowest: Floats
    """The power at each step, if all its segments are empty."""
    fill: Floats
    costates: Floats
    """For each step, in the unit of the slopes."""
    limits: Ints
    """The steps after which a limit on energy binds, and the last step."""

    def powers(self, fill: Floats) -> Floats:
        return self.lowest + np.bincount(self.step, fill, len(self.lowest))


class ProxsuiteSolver(WarmSolver):
    """ProxQP's dense back end on a working set. It keeps no factorisation, only each scenario's last solution."""

    def __init__(self, problem: BatteryProblem) -> None:
        hours = problem.plant.step_hours
        self._least, self._most = -problem.energy_kwh / hours, (problem.plant.usable_kwh - problem.energy_kwh) / hours
        self._accuracy, self._margin = _ACCURACY * problem.power_scale, _MARGIN * problem.power_scale
        self._scenarios = [_idle(*curves) for curves in zip(*problem.curves[:2], strict=True)]
        self._is_cold = True

    def __call__(self, target: Floats, r: float) -> Floats:
        """From cold, each scenario starts from the costates of the one before."""
        power, previous = np.empty(target.shape), None
        for s, scenario in enumerate(self._scenarios):
            if len(scenario.step):
                if previous and self._is_cold:
                    scenario.costates, scenario.limits = previous.costates, previous.limits
                self._solve(scenario, target[s], r)
                previous = scenario
            power[s] = scenario.powers(scenario.fill)
        self._is_cold = False
        return power

    def _solve(self, scenario: _Scenario, target: Floats, r: float) -> None:
        step, width, last_fill, limits = scenario.step, scenario.width, scenario.fill, scenario.limits
        wish = target[step] - scenario.start - scenario.slope / r
        expected = wish + scenario.costates[step] / r
        is_between = (expected > self._margin) & (expected < width - self._margin)
        stays_empty = (expected < -self._margin) & (last_fill == 0)
        stays_full = (expected > width + self._margin) & (last_fill == width)
        in_doubt = ~(is_between | stays_empty | stays_full)
        while True:
            try:
                fill, costates, binds = self._solve_part(scenario, wish, in_doubt, is_between & ~in_doubt, limits)
            except SubproblemError:
                if in_doubt.all():
                    raise
                in_doubt[:] = True  # with nothing fixed, ProxQP has more room
                continue
            error = np.abs(np.minimum(np.maximum(wish + costates[step], 0), width) - fill)
            misjudged = (error > 10 * self._accuracy) & ~in_doubt
            broken = self._broken_limits(scenario.powers(fill), limits)
            if not (len(broken) or misjudged.any()):
                break
            in_doubt, limits = in_doubt | misjudged, np.union1d(limits, broken)
        fill[fill < self._accuracy] = 0.0
        scenario.fill = np.where(fill > width - self._accuracy, width, fill)
        scenario.costates, scenario.limits = r * costates, limits[binds]

    def _solve_part(
        self, scenario: _Scenario, wish: Floats, in_doubt: Mask, together: Mask, limits: Ints
    ) -> tuple[Floats, Floats, Mask]:
        """Each segment's fill, each step's costate, and which of the ``limits`` bind."""
        count, stretch = len(limits), limits.searchsorted(scenario.step)
        fill = np.where(together, wish, scenario.fill)
        fill[in_doubt] = 0.0
        # A stretch's variable is its costate times the root of the number that move together.
        roots = np.sqrt(np.bincount(stretch[together], minlength=count))
        own = np.concatenate([np.arange(count), stretch[in_doubt]])
        sums = (own <= np.arange(count)[:, None]) * np.concatenate([roots, np.ones(len(own) - count)])
        # The last plan met its limits only to within the accuracy, and must stay feasible.
        last = scenario.powers(scenario.fill).cumsum()[limits]
        low, high = np.minimum(self._least, last), np.maximum(self._most, last)
        low[-1] = high[-1] = 0.0 if roots[-1] else last[-1]
        reached = scenario.powers(fill).cumsum()[limits]
        point, pulls = nearest_point(
            np.concatenate([np.zeros(count), wish[in_doubt]]),
            sums,
            low - reached,
            high - reached,
            np.concatenate([np.full(count, -np.inf), fill[in_doubt]]),
            np.concatenate([np.full(count, np.inf), scenario.width[in_doubt]]),
            self._accuracy,
        )
        fill[in_doubt] = point[count:]
        fill[together] += (point[:count] / np.maximum(roots, 1))[stretch[together]]
        binds = np.abs(pulls) > self._accuracy
        binds[-1] = True
        return fill, pulls[::-1].cumsum()[::-1][limits.searchsorted(np.arange(len(scenario.lowest)))], binds

    def _broken_limits(self, power: Floats, limits: Ints) -> Ints:
        """The worst step of each spell in which the energy is outside its limits."""
        level = power.cumsum()
        excess = np.maximum(self._least - level, level - self._most) - 10 * self._accuracy
        excess[limits] = 0.0
        steps = np.flatnonzero(excess > 0)
        if not len(steps):
            return steps
        spells = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        return np.array([spell[excess[spell].argmax()] for spell in spells])


def _idle(knots: Floats, slopes: Floats) -> _Scenario:
    """A scenario whose last plan is to do nothing, at a typical price."""
    widths = np.diff(knots)
    used = widths > 0
    start, width = knots[:, :-1][used], widths[used]
    costates, last_step = np.full(len(knots), np.median(slopes)), np.array([len(knots) - 1])
    fill = np.clip(-start, 0, width)
    return _Scenario(np.nonzero(used)[0], start, width, slopes[used], knots[:, 0], fill, costates, last_step)
