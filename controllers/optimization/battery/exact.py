"""The exact solver: a search for the costate p, the value of stored energy.

The power u_t(p) that minimises curve_t(u) + r/2 (u - z_t)^2 - p u rises piecewise linearly with p. The costate is
constant but at contacts: where the battery is empty, after which it may fall, or full, after which it may rise.

From cold, one costate is sought for the whole horizon. Where its plan overfills or overdraws the battery the most, the
optimum has a contact, and each side is solved in the same way. Contacts barely move between iterations, so a later
solve begins from the last ones, and drops those at which the costate moves the wrong way.

Within this file costates are divided by r and energies by the step, so that both are in kW.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import WarmSolver
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel, signed, summing_kernel, unsigned
from ems_gym.support.threads import on_every_core

Contacts = NDArray[np.int8]
"""1 after a step that leaves the battery full, -1 after one that leaves it empty, and 0 where the costate stays."""

_STEPS_FOR_A_THREAD = 50_000
_MOST_PASSES = 400
_HORIZONS_FROM_WARM = 8
"""Dropping and finding contacts can go round in circles. After this much work, a scenario is solved from cold."""


class ExactSolver(WarmSolver):
    """It keeps each scenario's costates and contacts, to start the next solve from."""

    def __init__(self, problem: BatteryProblem) -> None:
        self._curves, hours = problem.curves, problem.plant.step_hours
        self._energy, self._capacity = problem.energy_kwh / hours, problem.plant.usable_kwh / hours
        self._costates, self._contacts = np.zeros(problem.net_kw.shape), np.zeros(problem.net_kw.shape, np.int8)
        self._r = 0.0

    def __call__(self, target: Floats, r: float) -> Floats:
        if r != self._r:
            self._prepare(r)
        power, (scenarios, steps) = np.empty(target.shape), target.shape
        scalars = (self._energy, self._capacity, self._reach, 1e-11 * min(self._capacity, self._span + 1.0))
        arrays: tuple[Any, ...] = (self._ramps, target, self._costates, self._contacts, power)

        def solve(first: int, end: int) -> None:
            _solve_all(first, end, *scalars, self._segments, np.empty(steps + 1, np.int64), *arrays)

        on_every_core(solve, scenarios, -(-_STEPS_FOR_A_THREAD // steps))
        return power

    def _prepare(self, r: float) -> None:
        """u_t(p) is the lowest power, plus for each segment clip(p + z_t - its onset, 0, its width).

        Those stand in ``ramps[scenario, :, step]``: the lowest power, then each segment's onset and width.
        """
        knots, slopes, _ = self._curves
        scenarios, steps, count = slopes.shape
        self._ramps = np.empty((scenarios, 1 + 2 * count, steps))
        self._span, onset = _fill_ramps(knots, slopes, r, self._ramps)
        self._reach = onset + self._span
        self._segments = tuple(range(count))  # numba knows a tuple's length, and unrolls loops over it
        self._costates *= self._r / r
        self._r = r


@kernel
def _fill_ramps(knots: Floats, slopes: Floats, r: float, ramps: Floats) -> tuple[float, float]:
    """Returns the widest range of power, and the size of the largest onset."""
    span = largest = 0.0
    for s in range(slopes.shape[0]):
        for t in range(slopes.shape[1]):
            ramps[s, 0, t] = knots[s, t, 0]
            span = max(span, knots[s, t, -1] - knots[s, t, 0])
            for j in range(slopes.shape[2]):
                onset = slopes[s, t, j] * (1 / r) + knots[s, t, j]
                ramps[s, 1 + 2 * j, t], ramps[s, 2 + 2 * j, t] = onset, knots[s, t, j + 1] - knots[s, t, j]
                largest = max(largest, abs(onset))
    return span, largest


@kernel
def _solve_all(
    first_scenario: int,
    end_scenario: int,
    energy: float,
    capacity: float,
    ramps_reach: float,
    least_rounding: float,
    segments: tuple[int, ...],
    starts: Ints,
    ramps: Floats,
    target: Floats,
    costates: Floats,
    contacts: Contacts,
    power: Floats,
) -> None:
    """Solve the stretches between contacts from left to right. Each has its costate at its first step."""
    steps = target.shape[1]
    for s in range(first_scenario, end_scenario):
        reach = ramps_reach + _length(target[s])  # past this, no costate changes a power
        rounding = max(least_rounding, 4e-16 * reach * steps)  # the error allowed in an energy
        budget, is_cold = _HORIZONS_FROM_WARM * steps, True
        first = solved = signed(0)  # starts[:solved] are the stretches before `first`
        while first < steps:
            end = first + 1
            while end < steps and contacts[s, end - 1] == 0:
                end += 1
            if budget == _HORIZONS_FROM_WARM * steps:
                is_cold = end == steps
            budget -= end - first
            before = energy if first == 0 else capacity * (contacts[s, first - 1] > 0)
            after = energy if end == steps else capacity * (contacts[s, end - 1] > 0)
            p, is_met = _costate_for(
                after - before, costates[s, first], reach, rounding, segments, ramps, target, power, s, first, end
            )
            costates[s, first] = p
            if is_met or is_cold:
                at, contact = _worst_breach(before, capacity, rounding, power, s, first, end)
                if contact:
                    contacts[s, at], costates[s, at + 1] = contact, p
                    continue
            rise = p - costates[s, starts[solved - 1]] if solved else 0.0
            if is_cold or (is_met and contacts[s, first - 1] * rise >= 0):
                starts[solved] = first
                first, solved = end, solved + 1
            elif budget < 0 or end - first == steps:
                for t in range(steps):
                    contacts[s, t] = 0
                first, solved, is_cold = 0, 0, True
            elif not is_met and end < steps:
                contacts[s, end - 1] = 0
            else:
                contacts[s, first - 1] = 0
                solved -= 1
                first = starts[solved]


@summing_kernel
def _length(values: Floats) -> float:
    squares = 0.0
    for at in range(len(values)):
        squares += values[at] * values[at]
    return math.sqrt(squares)


@summing_kernel
def _costate_for(
    total: float,
    p: float,
    reach: float,
    rounding: float,
    segments: tuple[int, ...],
    ramps: Floats,
    target: Floats,
    power: Floats,
    s: int,
    first: int,
    end: int,
) -> tuple[float, bool]:
    """The costate whose powers sum to ``total`` over some steps, and whether there is one. It writes those powers.

    Newton's method goes on from ``p``. On a flat part it leaps further each time, and it bisects what it has passed.
    """
    low, high, leap = -np.inf, np.inf, 0.0
    for _ in range(_MOST_PASSES):
        reached = rising = 0.0
        for t in range(unsigned(first), unsigned(end)):
            u, pull = ramps[s, 0, t], p + target[s, t]
            for j in range(len(segments)):
                beyond, width = pull - ramps[s, 1 + 2 * j, t], ramps[s, 2 + 2 * j, t]
                u += min(max(beyond, 0.0), width)
                rising += 1.0 if (beyond >= 0) & (beyond < width) else 0.0
            power[s, t] = u
            reached += u
        miss = total - reached
        if abs(miss) <= rounding:
            break
        if p >= reach if miss > 0 else p <= -reach:
            return p, False
        low, high = (p, high) if miss > 0 else (low, p)
        leap = max(3 * leap, abs(miss) / (end - first), 1e-4 * reach) if rising == 0 else leap
        further = p + (miss / rising if rising else leap if miss > 0 else -leap)
        if not low < further < high:
            further = 0.5 * (low + high)
        if not low < further < high:  # no number is left between them
            break
        p = further
    return p, True


@inner_kernel
def _worst_breach(
    level: float, capacity: float, rounding: float, power: Floats, s: int, first: int, end: int
) -> tuple[int, int]:
    """The step after which the energy is furthest outside its limits, and the contact there: 0 if there is none."""
    at, contact, half = 0, 0, capacity / 2
    level -= half
    furthest = half + 2 * rounding
    for t in range(unsigned(first), unsigned(end - 1)):
        level += power[s, t]
        if abs(level) > furthest:
            at, contact, furthest = signed(t), 1 if level > 0 else -1, abs(level)
    return at, contact
