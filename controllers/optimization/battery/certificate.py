"""Bounds on a battery problem's optimum: a feasible plan from above, and duality from below."""

import numpy as np

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import Tree, inner, mean, project, variance
from ems_gym.model.curve import curve_costs
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, kernel
from ems_gym.support.threads import on_every_core

_LEAST_POWER, _MOST_POWER, _LEAST_ENERGY, _MOST_ENERGY = range(4)
_SCENARIOS_FOR_A_THREAD = 24


class FeasibleSet:
    """The non-anticipative plans that respect every limit in every scenario and end at the starting energy."""

    def __init__(self, problem: BatteryProblem, tree: Tree) -> None:
        self._energy = problem.energy_kwh / problem.plant.step_hours
        capacity = problem.plant.usable_kwh / problem.plant.step_hours
        self._limits = np.empty((*tree.leaders.shape, 4))
        _fill_node_limits(problem.curves.knots, tree.leaders, self._energy, capacity, self._limits)

    def clip(self, plan: Floats) -> Floats:
        """Clip a non-anticipative plan forward in time. It stays non-anticipative."""
        clipped = np.empty(plan.shape)
        _clip(plan, self._limits, self._energy, clipped)
        return clipped


@kernel
def _fill_node_limits(knots: Floats, leaders: Ints, energy: float, capacity: float, limits: Floats) -> None:
    """For each step: the range of power, and the range of energy after it from which the end can still be reached.

    Both hold for all scenarios of a node. Energies are divided by the step.
    """
    scenarios, steps = leaders.shape
    for t in range(steps - 1, -1, -1):
        for s in range(scenarios):
            own, shared = limits[s, t], limits[leaders[s, t], t]
            own[_LEAST_POWER], own[_MOST_POWER] = knots[s, t, 0], knots[s, t, -1]
            own[_LEAST_ENERGY] = own[_MOST_ENERGY] = energy
            if t < steps - 1:
                following = limits[s, t + 1]
                own[_LEAST_ENERGY] = max(0.0, following[_LEAST_ENERGY] - following[_MOST_POWER])
                own[_MOST_ENERGY] = min(capacity, following[_MOST_ENERGY] - following[_LEAST_POWER])
            for least, most in ((_LEAST_POWER, _MOST_POWER), (_LEAST_ENERGY, _MOST_ENERGY)):
                shared[least] = max(shared[least], own[least])
                shared[most] = min(shared[most], own[most])
        for s in range(scenarios):
            for limit in range(4):
                limits[s, t, limit] = limits[leaders[s, t], t, limit]


@kernel
def _clip(plan: Floats, limits: Floats, energy: float, clipped: Floats) -> None:
    for s in range(plan.shape[0]):
        level = energy
        for t in range(plan.shape[1]):
            power = min(max(plan[s, t], limits[s, t, _LEAST_ENERGY] - level), limits[s, t, _MOST_ENERGY] - level)
            clipped[s, t] = min(max(power, limits[s, t, _LEAST_POWER]), limits[s, t, _MOST_POWER])
            level += clipped[s, t]


def expected_cost(problem: BatteryProblem, tree: Tree, plan: Floats) -> float:
    """The expected sum over steps of the cost for each hour."""
    return float(tree.weights @ curve_costs(problem.curves, plan).sum(axis=1))


def least_cost(problem: BatteryProblem, tree: Tree, multipliers: Floats) -> float:
    """The same sum at its least, if each scenario knew its future but paid the ``multipliers`` on its powers."""
    curves, plan = problem.curves, np.empty(multipliers.shape)
    arrays = (curves.knots, curves.slopes, multipliers, plan)

    def solve(first: int, end: int) -> None:
        _cheapest(first, end, problem.plant, problem.energy_kwh, *arrays)

    on_every_core(solve, len(plan), _SCENARIOS_FOR_A_THREAD)
    return expected_cost(problem, tree, plan) + inner(tree, multipliers, plan)


def least_objective(problem: BatteryProblem, tree: Tree, alpha: float, plan: Floats, multipliers: Floats) -> float:
    """A lower bound on the expected cost plus alpha/2 times the variance, from hedging's y and its multipliers.

    Each scenario's powers sum to 0, so a multiplier that is the same at all its steps costs it nothing. That part,
    which hedging is slowest to get rid of, is therefore left out of what duality charges for the multipliers.
    """
    least = least_cost(problem, tree, multipliers)
    if alpha == 0:
        return least
    deviation = plan - mean(tree, plan)
    deviation -= deviation.mean(axis=1, keepdims=True)
    return least - alpha / 2 * variance(tree, project(tree, deviation))


@allocating_kernel
def _cheapest(
    first: int, end: int, plant: Plant, energy: float, knots: Floats, slopes: Floats, multipliers: Floats, plan: Floats
) -> None:
    priced = np.empty(slopes.shape[1:])
    for s in range(first, end):
        for t in range(slopes.shape[1]):
            for j in range(slopes.shape[2]):
                priced[t, j] = slopes[s, t, j] + multipliers[s, t]
        for t, power in enumerate(cheapest_powers(plant, knots[s], priced, energy, energy)):
            plan[s, t] = power
