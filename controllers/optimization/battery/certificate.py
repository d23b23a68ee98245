"""Upper and lower bounds on the optimum of a battery problem, which prove when progressive hedging may stop.

Any feasible non-anticipative plan gives an upper bound. Lagrangian duality gives a lower bound: each scenario is solved
with perfect foresight, but pays progressive hedging's multipliers on its battery powers.
"""

import numpy as np

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import ScenarioTree, inner, mean, project, variance
from ems_gym.model.curve import curve_costs
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, kernel
from ems_gym.support.threads import run_in_threads

_MIN_POWER_INDEX = 0
"""The position of the minimum battery power on the last axis of the array of feasible limits."""
_MAX_POWER_INDEX = 1
"""The position of the maximum battery power on the last axis of the array of feasible limits."""
_MIN_ENERGY_INDEX = 2
"""The position of the minimum stored energy on the last axis of the array of feasible limits."""
_MAX_ENERGY_INDEX = 3
"""The position of the maximum stored energy on the last axis of the array of feasible limits."""
_MIN_SCENARIOS_PER_THREAD = 24
"""The minimum number of scenarios given to each thread when computing a battery problem's lower bound."""


class FeasibleSet:
    """The set of non-anticipative battery plans that meet the limits in all scenarios and end at the initial energy."""

    def __init__(self, problem: BatteryProblem, tree: ScenarioTree) -> None:
        """Compute the feasible ranges of power and stored energy for each node of the scenario tree."""
        self._energy = problem.energy_kwh / problem.plant.step_hours
        capacity = problem.plant.usable_kwh / problem.plant.step_hours
        self._limits = np.empty((*tree.leaders.shape, 4))
        _fill_node_limits(problem.curves.knots, tree.leaders, self._energy, capacity, self._limits)

    def clip(self, plan: Floats) -> Floats:
        """Return a feasible copy of a non-anticipative battery plan, clipping its powers step by step to the limits.

        The result is still non-anticipative.
        """
        clipped = np.empty(plan.shape)
        _clip_to_limits(plan, self._limits, self._energy, clipped)
        return clipped


@kernel
def _fill_node_limits(knots: Floats, leaders: Ints, energy: float, capacity: float, limits: Floats) -> None:
    """Fill ``limits`` with the feasible ranges of battery power and stored energy for each scenario and step.

    The energy range applies after the step, and holds the values from which the final energy can still be reached. Both
    ranges are valid for all scenarios in a tree node. Energies are divided by the step length.
    """
    scenarios, steps = leaders.shape
    for t in range(steps - 1, -1, -1):
        for s in range(scenarios):
            scenario_limits, node_limits = limits[s, t], limits[leaders[s, t], t]
            scenario_limits[_MIN_POWER_INDEX], scenario_limits[_MAX_POWER_INDEX] = knots[s, t, 0], knots[s, t, -1]
            scenario_limits[_MIN_ENERGY_INDEX] = scenario_limits[_MAX_ENERGY_INDEX] = energy
            if t < steps - 1:
                next_limits = limits[s, t + 1]
                scenario_limits[_MIN_ENERGY_INDEX] = max(
                    0.0, next_limits[_MIN_ENERGY_INDEX] - next_limits[_MAX_POWER_INDEX]
                )
                scenario_limits[_MAX_ENERGY_INDEX] = min(
                    capacity, next_limits[_MAX_ENERGY_INDEX] - next_limits[_MIN_POWER_INDEX]
                )
            for lower, upper in ((_MIN_POWER_INDEX, _MAX_POWER_INDEX), (_MIN_ENERGY_INDEX, _MAX_ENERGY_INDEX)):
                node_limits[lower] = max(node_limits[lower], scenario_limits[lower])
                node_limits[upper] = min(node_limits[upper], scenario_limits[upper])
        for s in range(scenarios):
            for limit in range(4):
                limits[s, t, limit] = limits[leaders[s, t], t, limit]


@kernel
def _clip_to_limits(plan: Floats, limits: Floats, energy: float, clipped: Floats) -> None:
    """Clip a plan's battery powers step by step to the power and stored energy limits, writing to ``clipped``."""
    for s in range(plan.shape[0]):
        stored = energy
        for t in range(plan.shape[1]):
            power = min(
                max(plan[s, t], limits[s, t, _MIN_ENERGY_INDEX] - stored), limits[s, t, _MAX_ENERGY_INDEX] - stored
            )
            clipped[s, t] = min(max(power, limits[s, t, _MIN_POWER_INDEX]), limits[s, t, _MAX_POWER_INDEX])
            stored += clipped[s, t]


def expected_cost(problem: BatteryProblem, tree: ScenarioTree, plan: Floats) -> float:
    """Return a battery plan's cost per hour, summed over steps and averaged over scenarios by probability."""
    return float(tree.weights @ curve_costs(problem.curves, plan).sum(axis=1))


def lagrangian_dual_cost(problem: BatteryProblem, tree: ScenarioTree, multipliers: Floats) -> float:
    """Return the minimum expected cost if each scenario has perfect foresight but pays ``multipliers`` on its powers.

    This is the Lagrangian dual function. The cost is per hour, summed over steps, and includes the multiplier payments.
    """
    curves, plan = problem.curves, np.empty(multipliers.shape)
    arrays = (curves.knots, curves.slopes, multipliers, plan)

    def solve(first: int, end: int) -> None:
        """Write the cheapest battery plan for each scenario from ``first`` up to ``end``."""
        _fill_cheapest_plans(first, end, problem.plant, problem.energy_kwh, *arrays)

    run_in_threads(solve, len(plan), _MIN_SCENARIOS_PER_THREAD)
    return expected_cost(problem, tree, plan) + inner(tree, multipliers, plan)


def objective_lower_bound(
    problem: BatteryProblem, tree: ScenarioTree, alpha: float, plan: Floats, multipliers: Floats
) -> float:
    """Return a dual lower bound on a battery problem's expected cost plus alpha/2 times the variance of its powers.

    ``plan`` and ``multipliers`` are progressive hedging's y and multipliers. Each scenario's powers sum to 0, so a
    multiplier that is constant over its steps costs nothing. That constant part, which progressive hedging is slowest
    to remove, is therefore left out of the dual penalty on the multipliers.
    """
    bound = lagrangian_dual_cost(problem, tree, multipliers)
    if alpha == 0:
        return bound
    deviation = plan - mean(tree, plan)
    deviation -= deviation.mean(axis=1, keepdims=True)
    return bound - alpha / 2 * variance(tree, project(tree, deviation))


@allocating_kernel
def _fill_cheapest_plans(
    first: int, end: int, plant: Plant, energy: float, knots: Floats, slopes: Floats, multipliers: Floats, plan: Floats
) -> None:
    """Fill ``plan`` with each scenario's cheapest battery powers, with the multipliers added to the cost slopes.

    Each scenario from ``first`` up to ``end`` is solved with perfect foresight, and ends at its initial stored energy.
    """
    priced_slopes = np.empty(slopes.shape[1:])
    for s in range(first, end):
        for t in range(slopes.shape[1]):
            for j in range(slopes.shape[2]):
                priced_slopes[t, j] = slopes[s, t, j] + multipliers[s, t]
        for t, power in enumerate(cheapest_powers(plant, knots[s], priced_slopes, energy, energy)):
            plan[s, t] = power
