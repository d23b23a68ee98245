"""Solve the battery's proximal subproblems with ProxQP by a working-set method, which keeps each QP small.

A segment's fill is the power used in that segment of a cost curve. With costs divided by r, a scenario minimises the
sum over segments of (fill - unconstrained fill)^2 / 2, subject to the segment widths and the limits on stored energy.
At the optimum, fill = clip(unconstrained fill + costate, 0, width). So the previous costates predict which segments
stay empty, full or partly filled, and the previous multipliers predict which energy limits bind.

ProxQP receives those limits and the segments whose status is uncertain: the working set. The partly filled segments
between two consecutive limits move together, and are merged into one variable. The rest are fixed at their previous
fill, so the previous plan is always feasible. Misclassified segments and violated limits are added and ProxQP solves
again, until the solution meets the optimality conditions of the full problem.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import WarmStartSolver
from controllers.optimization.hedging import SubproblemError
from controllers.optimization.qp.with_proxsuite import nearest_point
from ems_gym.support.compiled import Floats, Ints

Mask = NDArray[np.bool_]

_RELATIVE_ACCURACY = 1e-6
"""The accuracy that the working-set battery solver asks of ProxQP, as a share of the problem's typical power."""
_WORKING_SET_MARGIN = 0.003
"""How near to empty or full a cost segment must be to enter the working set, as a share of the typical power."""


@dataclass
class _ScenarioSegments:
    """One scenario's cost curve segments of non-zero width, in step order, and its previous solution (warm start)."""

    step: Ints
    start: Floats
    width: Floats
    slope: Floats
    lowest: Floats
    """The battery power at each step when all its segments are empty, in kW."""
    fill: Floats
    costates: Floats
    """The marginal value of stored energy at each step, in the unit of the slopes."""
    limits: Ints
    """The steps after which a limit on stored energy binds, and the last step."""

    def powers(self, fill: Floats) -> Floats:
        """Return the battery power at each step, in kW, given how much of each cost curve segment is filled."""
        return self.lowest + np.bincount(self.step, fill, len(self.lowest))


class ProxsuiteSolver(WarmStartSolver):
    """A solver of the battery's proximal subproblems that runs ProxQP's dense back end on a small working set.

    It keeps each scenario's previous solution as a warm start, but no factorisation.
    """

    def __init__(self, problem: BatteryProblem) -> None:
        """Start every scenario of the battery problem from the plan that leaves the battery idle."""
        hours = problem.plant.step_hours
        self._min_change, self._max_change = (
            -problem.energy_kwh / hours,
            (problem.plant.usable_kwh - problem.energy_kwh) / hours,
        )
        self._has_fixed_end = problem.terminal_price is None
        self._accuracy, self._margin = (
            _RELATIVE_ACCURACY * problem.power_scale,
            _WORKING_SET_MARGIN * problem.power_scale,
        )
        self._scenarios = [_idle_scenario(*curves) for curves in zip(*problem.curves[:2], strict=True)]
        self._is_cold = True

    def __call__(self, target: Floats, r: float) -> Floats:
        """Return each scenario's battery powers, in kW, that minimise its cost plus r/2 |power - target|^2.

        On the first call, each scenario starts from the costates of the scenario before it.
        """
        power, previous = np.empty(target.shape), None
        for s, scenario in enumerate(self._scenarios):
            if len(scenario.step):
                if previous and self._is_cold:
                    scenario.costates, scenario.limits = previous.costates, previous.limits
                self._solve_scenario(scenario, target[s], r)
                previous = scenario
            power[s] = scenario.powers(scenario.fill)
        self._is_cold = False
        return power

    def costates(self) -> Floats:
        """Return the marginal value of stored energy in each scenario and step, from the latest solve."""
        return np.array([scenario.costates for scenario in self._scenarios])

    def _solve_scenario(self, scenario: _ScenarioSegments, target: Floats, r: float) -> None:
        """Solve one scenario's proximal subproblem, growing the working set until the solution is optimal.

        The segment fills, costates and binding limits are stored in ``scenario``.
        """
        step, width, last_fill, limits = scenario.step, scenario.width, scenario.fill, scenario.limits
        unconstrained_fill = target[step] - scenario.start - scenario.slope / r
        expected = unconstrained_fill + scenario.costates[step] / r
        stays_partial = (expected > self._margin) & (expected < width - self._margin)
        stays_empty = (expected < -self._margin) & (last_fill == 0)
        stays_full = (expected > width + self._margin) & (last_fill == width)
        in_working_set = ~(stays_partial | stays_empty | stays_full)
        while True:
            try:
                fill, costates, binds = self._solve_reduced_qp(
                    scenario, unconstrained_fill, in_working_set, stays_partial & ~in_working_set, limits
                )
            except SubproblemError:
                if in_working_set.all():
                    raise
                in_working_set[:] = True  # retry with no segment fixed, which gives ProxQP more freedom
                continue
            error = np.abs(np.minimum(np.maximum(unconstrained_fill + costates[step], 0), width) - fill)
            misclassified = (error > 10 * self._accuracy) & ~in_working_set
            violated = self._violated_limits(scenario.powers(fill), limits)
            if not (len(violated) or misclassified.any()):
                break
            in_working_set, limits = in_working_set | misclassified, np.union1d(limits, violated)
        fill[fill < self._accuracy] = 0.0
        scenario.fill = np.where(fill > width - self._accuracy, width, fill)
        scenario.costates, scenario.limits = r * costates, limits[binds]

    def _solve_reduced_qp(
        self, scenario: _ScenarioSegments, unconstrained_fill: Floats, in_working_set: Mask, merged: Mask, limits: Ints
    ) -> tuple[Floats, Floats, Mask]:
        """Solve one battery scenario's quadratic program with ProxQP, restricted to the current working set.

        Return each segment's fill, each step's costate, and a mask of the energy ``limits`` that bind.
        """
        count, interval = len(limits), limits.searchsorted(scenario.step)
        fill = np.where(merged, unconstrained_fill, scenario.fill)
        fill[in_working_set] = 0.0
        # An interval's variable is its costate times the square root of its number of merged segments.
        roots = np.sqrt(np.bincount(interval[merged], minlength=count))
        variable_interval = np.concatenate([np.arange(count), interval[in_working_set]])
        sums = (variable_interval <= np.arange(count)[:, None]) * np.concatenate(
            [roots, np.ones(len(variable_interval) - count)]
        )
        # The previous plan met its limits only to within the accuracy, and must stay feasible.
        last = scenario.powers(scenario.fill).cumsum()[limits]
        low, high = np.minimum(self._min_change, last), np.maximum(self._max_change, last)
        if self._has_fixed_end:
            low[-1] = high[-1] = 0.0 if roots[-1] else last[-1]
        reached = scenario.powers(fill).cumsum()[limits]
        point, multipliers = nearest_point(
            np.concatenate([np.zeros(count), unconstrained_fill[in_working_set]]),
            sums,
            low - reached,
            high - reached,
            np.concatenate([np.full(count, -np.inf), fill[in_working_set]]),
            np.concatenate([np.full(count, np.inf), scenario.width[in_working_set]]),
            self._accuracy,
        )
        fill[in_working_set] = point[count:]
        fill[merged] += (point[:count] / np.maximum(roots, 1))[interval[merged]]
        binds = np.abs(multipliers) > self._accuracy
        binds[-1] = True
        return fill, multipliers[::-1].cumsum()[::-1][limits.searchsorted(np.arange(len(scenario.lowest)))], binds

    def _violated_limits(self, power: Floats, limits: Ints) -> Ints:
        """Return the worst step in each run of consecutive steps at which the stored energy is outside its limits."""
        energy_change = power.cumsum()
        excess = np.maximum(self._min_change - energy_change, energy_change - self._max_change) - 10 * self._accuracy
        excess[limits] = 0.0
        steps = np.flatnonzero(excess > 0)
        if not len(steps):
            return steps
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        return np.array([run[excess[run].argmax()] for run in runs])


def _idle_scenario(knots: Floats, slopes: Floats) -> _ScenarioSegments:
    """Build one scenario's cost segments, starting from zero battery power and the median slope as the costate."""
    widths = np.diff(knots)
    used = widths > 0
    start, width = knots[:, :-1][used], widths[used]
    costates, last_step = np.full(len(knots), np.median(slopes)), np.array([len(knots) - 1])
    fill = np.clip(-start, 0, width)
    return _ScenarioSegments(np.nonzero(used)[0], start, width, slopes[used], knots[:, 0], fill, costates, last_step)
