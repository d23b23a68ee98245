"""Solve the battery's proximal subproblem exactly, by searching for the costate p: the marginal value of stored energy.

Each scenario minimises the sum over steps of curve_t(u) + r/2 (u - z_t)^2, subject to the limits on stored energy and
on the final energy. The power u_t(p) that minimises curve_t(u) + r/2 (u - z_t)^2 - p u increases piecewise
linearly with p. The costate is constant except at contacts, where the stored energy touches a limit: it may fall after
the battery is empty, and rise after the battery is full. If the final energy is free, the last costate is zero
unless the battery ends empty or full.

A cold start looks for one costate for the whole horizon. The optimum has a contact where that plan violates the energy
limits the most, and the interval on each side is solved in the same way. Contacts barely move between iterations, so a
warm start begins with the previous contacts, and drops those at which the costate changes in the wrong direction.

In this module, costates are divided by r and energies by the step length, so that both are in kW.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import WarmStartSolver
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel, signed, summing_kernel, unsigned
from ems_gym.support.threads import run_in_threads

Contacts = NDArray[np.int8]
"""For each step, 1 if the battery ends it full, -1 if empty, and 0 if the costate stays constant after it."""

_STEPS_FOR_A_THREAD = 50_000
"""The minimum amount of work, in scenarios times steps, that the exact battery solver gives to each thread."""
_MAX_SEARCH_ITERATIONS = 400
"""The maximum number of Newton or bisection iterations in one search for the marginal value of stored energy."""
_WARM_START_BUDGET_HORIZONS = 8
"""The work, in passes over the horizon, after which the exact battery solver abandons a scenario's warm start.

Dropping and adding contacts can cycle, so the scenario is then solved from a cold start.
"""


class ExactSolver(WarmStartSolver):
    """An exact solver of the battery's proximal subproblems, which searches for the marginal value of stored energy.

    Each scenario's costates and contacts are kept to warm-start the next solve.
    """

    def __init__(self, problem: BatteryProblem) -> None:
        """Store the problem's cost curves and energy limits, and start with zero costates and no contacts."""
        self._curves, self._energies = problem.curves, problem.energies_kw
        self._capacity = self._energies[1]
        self._costates, self._contacts = np.zeros(problem.net_kw.shape), np.zeros(problem.net_kw.shape, np.int8)
        self._r = 0.0

    def __call__(self, target: Floats, r: float) -> Floats:
        """Return each scenario's battery powers, in kW, that exactly minimise cost plus r/2 |power - target|^2."""
        is_first_call = self._r == 0
        if r != self._r:
            self._set_penalty(r)
        power, (scenarios, steps) = np.empty(target.shape), target.shape
        tolerance = 1e-11 * min(self._capacity, self._span + 1.0)
        scalars = (*self._energies, self._costate_bound, tolerance)
        arrays: tuple[Any, ...] = (self._ramps, target, self._costates, self._contacts, power)

        def solve(first: int, end: int) -> None:
            """Solve the scenarios from ``first`` up to ``end``, and write their battery powers."""
            _solve_all(first, end, is_first_call, *scalars, self._segments, np.empty(steps + 1, np.int64), *arrays)

        # The first call chains the scenarios, so it is not split: the result must not depend on the number of threads.
        run_in_threads(solve, scenarios, scenarios if is_first_call else -(-_STEPS_FOR_A_THREAD // steps))
        return power

    def costates(self) -> Floats:
        """Return the marginal value of stored energy in each scenario and step, from the latest solve."""
        _spread_costates(self._contacts, self._costates)
        return self._r * self._costates

    def _set_penalty(self, r: float) -> None:
        """Rebuild the tables of optimal power against costate, and rescale the stored costates, for a new penalty r.

        The power u_t(p) is the lowest power plus, for each segment, clip(p + z_t - onset, 0, width). ``ramps[scenario,
        :, step]`` holds the lowest power, then each segment's onset and width.
        """
        knots, slopes, _ = self._curves
        scenarios, steps, count = slopes.shape
        self._ramps = np.empty((scenarios, 1 + 2 * count, steps))
        self._span, onset = _fill_ramps(knots, slopes, r, self._ramps)
        self._costate_bound = onset + self._span
        self._segments = tuple(range(count))  # numba knows a tuple's length, and unrolls loops over it
        self._costates *= self._r / r
        self._r = r


@kernel
def _fill_ramps(knots: Floats, slopes: Floats, r: float, ramps: Floats) -> tuple[float, float]:
    """Fill ``ramps`` with each step's lowest battery power and each cost segment's onset and width, for penalty r.

    A segment's onset is the value of costate plus target at which it starts to be used. Return the widest power range
    of any step and the largest absolute onset, both in kW.
    """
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
def _spread_costates(contacts: Contacts, costates: Floats) -> None:
    """Copy the costate at the first step of each interval between contacts to the interval's other steps."""
    for s in range(costates.shape[0]):
        costate = costates[s, 0]
        for t in range(1, costates.shape[1]):
            costate = costates[s, t] = costates[s, t] if contacts[s, t - 1] else costate


@kernel
def _solve_all(
    first_scenario: int,
    end_scenario: int,
    is_first_call: bool,
    energy: float,
    capacity: float,
    final_low: float,
    final_high: float,
    ramps_bound: float,
    min_tolerance: float,
    segments: tuple[int, ...],
    starts: Ints,
    ramps: Floats,
    target: Floats,
    costates: Floats,
    contacts: Contacts,
    power: Floats,
) -> None:
    """Solve the battery's proximal subproblem exactly for a range of scenarios, writing the optimal powers in place.

    The intervals between contacts (steps that end full or empty) are solved from left to right. ``costates`` and
    ``contacts`` hold the warm start and are updated. Each interval's costate is stored at its first step. On the first
    call there is no warm start, so a scenario begins with the solution of the scenario before it.
    """
    steps = target.shape[1]
    for s in range(first_scenario, end_scenario):
        if is_first_call and s > first_scenario:
            for t in range(steps):
                costates[s, t], contacts[s, t] = costates[s - 1, t], contacts[s - 1, t]
        costate_bound = ramps_bound + _euclidean_norm(target[s])  # all powers saturate beyond this costate
        tolerance = max(min_tolerance, 4e-16 * costate_bound * steps)  # the allowed energy error
        budget, is_cold = _WARM_START_BUDGET_HORIZONS * steps, True
        first = solved = signed(0)  # starts[:solved] are the first steps of the intervals before `first`
        while first < steps:
            end = first + 1
            while end < steps and contacts[s, end - 1] == 0:
                end += 1
            if budget == _WARM_START_BUDGET_HORIZONS * steps:
                is_cold = end == steps
            budget -= end - first
            start_energy = energy if first == 0 else capacity * (contacts[s, first - 1] > 0)
            end_energy, p = final_low if end == steps else capacity * (contacts[s, end - 1] > 0), costates[s, first]
            if end == steps and final_low < final_high:
                free_end = start_energy + _fill_powers(0.0, segments, ramps, target, power, s, first, end)[0]
                end_energy = min(max(free_end, final_low), final_high)
                p = 0.0 if end_energy == free_end else p
            p, is_reachable = _costate_for(
                end_energy - start_energy,
                p,
                costate_bound,
                tolerance,
                segments,
                ramps,
                target,
                power,
                s,
                first,
                end,
            )
            costates[s, first] = p
            if is_reachable or is_cold:
                contact_step, contact = _worst_violation(start_energy, capacity, tolerance, power, s, first, end)
                if contact:
                    contacts[s, contact_step], costates[s, contact_step + 1] = contact, p
                    continue
            rise = p - costates[s, starts[solved - 1]] if solved else 0.0
            if is_cold or (is_reachable and contacts[s, first - 1] * rise >= 0):
                starts[solved] = first
                first, solved = end, solved + 1
            elif budget < 0 or end - first == steps:
                for t in range(steps):
                    contacts[s, t] = 0
                first, solved, is_cold = 0, 0, True
            elif not is_reachable and end < steps:
                contacts[s, end - 1] = 0
            else:
                contacts[s, first - 1] = 0
                solved -= 1
                first = starts[solved]


@summing_kernel
def _euclidean_norm(values: Floats) -> float:
    """Return the Euclidean norm of a vector."""
    squares = 0.0
    for index in range(len(values)):
        squares += values[index] * values[index]
    return math.sqrt(squares)


@partial(inner_kernel, any_order=True, inlined=True)
def _fill_powers(
    p: float, segments: tuple[int, ...], ramps: Floats, target: Floats, power: Floats, s: int, first: int, end: int
) -> tuple[float, float]:
    """Write an interval's optimal battery powers at the costate p, and return their sum and its derivative in p."""
    total = slope = 0.0
    for t in range(unsigned(first), unsigned(end)):
        u, shifted_costate = ramps[s, 0, t], p + target[s, t]
        for j in range(len(segments)):
            beyond, width = shifted_costate - ramps[s, 1 + 2 * j, t], ramps[s, 2 + 2 * j, t]
            u += min(max(beyond, 0.0), width)
            slope += 1.0 if (beyond >= 0) & (beyond < width) else 0.0
        power[s, t] = u
        total += u
    return total, slope


@partial(inner_kernel, inlined=True)
def _costate_for(
    total: float,
    p: float,
    costate_bound: float,
    tolerance: float,
    segments: tuple[int, ...],
    ramps: Floats,
    target: Floats,
    power: Floats,
    s: int,
    first: int,
    end: int,
) -> tuple[float, bool]:
    """Find the marginal value of stored energy (costate) at which an interval's battery powers sum to ``total``.

    Return the costate and whether the total is reachable, and write the powers to ``power``. The search is Newton's
    method from ``p``. It takes growing jumps where the sum is flat, and bisects when a step leaves the bracket.
    """
    low, high, jump = -np.inf, np.inf, 0.0
    for _ in range(_MAX_SEARCH_ITERATIONS):
        reached, slope = _fill_powers(p, segments, ramps, target, power, s, first, end)
        shortfall = total - reached
        if abs(shortfall) <= tolerance:
            break
        if p >= costate_bound if shortfall > 0 else p <= -costate_bound:
            return p, False
        low, high = (p, high) if shortfall > 0 else (low, p)
        jump = max(3 * jump, abs(shortfall) / (end - first), 1e-4 * costate_bound) if slope == 0 else jump
        next_p = p + (shortfall / slope if slope else jump if shortfall > 0 else -jump)
        if not low < next_p < high:
            next_p = 0.5 * (low + high)
        if not low < next_p < high:  # no float lies between the bounds
            break
        p = next_p
    return p, True


@partial(inner_kernel, inlined=True)
def _worst_violation(
    energy: float, capacity: float, tolerance: float, power: Floats, s: int, first: int, end: int
) -> tuple[int, int]:
    """Return the step of an interval at which stored energy is furthest outside its limits, and which limit it breaks.

    The second value is 1 for above the capacity, -1 for below empty, and 0 if there is no violation.
    """
    contact_step, contact, half = 0, 0, capacity / 2
    energy -= half
    furthest = half + 2 * tolerance
    for t in range(unsigned(first), unsigned(end - 1)):
        energy += power[s, t]
        if abs(energy) > furthest:
            contact_step, contact, furthest = signed(t), 1 if energy > 0 else -1, abs(energy)
    return contact_step, contact
