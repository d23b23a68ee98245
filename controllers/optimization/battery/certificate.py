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
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel, kernel, unsigned
from ems_gym.support.threads import run_in_threads

_MIN_SCENARIOS_PER_THREAD = 24
"""The minimum number of scenarios given to each thread when computing a battery problem's lower bound."""


class FeasibleSet:
    """The set of non-anticipative battery plans that meet the limits, and the final energy, in all scenarios."""

    def __init__(self, problem: BatteryProblem, tree: ScenarioTree) -> None:
        """Compute the feasible ranges of power and stored energy for each node of the scenario tree."""
        self._energy, capacity, final_low, final_high = problem.energies_kw
        self._limits = np.empty((4, *tree.leaders.T.shape))
        _fill_node_limits(
            problem.curves.knots, tree.leaders, tree.shared, capacity, final_low, final_high, *self._limits
        )

    def clip(self, plan: Floats) -> Floats:
        """Return a feasible copy of a non-anticipative battery plan, clipping its powers step by step to the limits.

        The result is still non-anticipative.
        """
        clipped = np.empty(plan.shape)
        _clip_to_limits(plan, np.full(len(plan), self._energy), clipped, *self._limits)
        return clipped


@kernel
def _fill_node_limits(
    knots: Floats,
    leaders: Ints,
    shared: int,
    capacity: float,
    final_low: float,
    final_high: float,
    min_power: Floats,
    max_power: Floats,
    min_energy: Floats,
    max_energy: Floats,
) -> None:
    """Write the feasible ranges of battery power and stored energy, into arrays of shape (steps, scenarios).

    The energy range applies after the step, and holds the values from which the final energy can still be reached. Both
    ranges are valid for all scenarios in a tree node. Energies are divided by the step length.
    """
    scenarios, steps = leaders.shape
    for t in range(steps - 1, -1, -1):
        for s in range(scenarios):
            min_power[t, s], max_power[t, s] = knots[s, t, 0], knots[s, t, -1]
            if t == steps - 1:
                min_energy[t, s], max_energy[t, s] = final_low, final_high
            else:
                min_energy[t, s] = max(0.0, min_energy[t + 1, s] - max_power[t + 1, s])
                max_energy[t, s] = min(capacity, max_energy[t + 1, s] - min_power[t + 1, s])
        if t < shared:
            _intersect_in_nodes(leaders[:, t], min_power[t], max_power[t])
            _intersect_in_nodes(leaders[:, t], min_energy[t], max_energy[t])


@inner_kernel
def _intersect_in_nodes(leaders: Ints, low: Floats, high: Floats) -> None:
    """Narrow each scenario's range at one step, in place, to the part that all scenarios in its tree node allow."""
    for s in range(len(leaders)):
        leader = unsigned(leaders[s])
        low[leader], high[leader] = max(low[leader], low[s]), min(high[leader], high[s])
    for s in range(len(leaders)):
        low[s], high[s] = low[unsigned(leaders[s])], high[unsigned(leaders[s])]


@kernel
def _clip_to_limits(
    plan: Floats,
    stored: Floats,
    clipped: Floats,
    min_power: Floats,
    max_power: Floats,
    min_energy: Floats,
    max_energy: Floats,
) -> None:
    """Clip a plan's battery powers step by step to the power and stored energy limits, writing to ``clipped``.

    ``stored`` starts as each scenario's initial energy, and is updated in place.
    """
    for t in range(plan.shape[1]):
        for s in range(plan.shape[0]):
            power = min(max(plan[s, t], min_energy[t, s] - stored[s]), max_energy[t, s] - stored[s])
            clipped[s, t] = power = min(max(power, min_power[t, s]), max_power[t, s])
            stored[s] += power


def expected_cost(problem: BatteryProblem, tree: ScenarioTree, plan: Floats) -> float:
    """Return a battery plan's cost per hour, summed over steps and averaged over scenarios by probability."""
    return float(tree.weights @ curve_costs(problem.curves, plan).sum(axis=1))


def lagrangian_dual_cost(problem: BatteryProblem, tree: ScenarioTree, multipliers: Floats) -> float:
    """Return the minimum expected cost if each scenario has perfect foresight but pays ``multipliers`` on its powers.

    This is the Lagrangian dual function. The cost is per hour, summed over steps, and includes the multiplier payments.
    """
    curves, plan = problem.curves, np.empty(multipliers.shape)
    arrays = (curves.knots, curves.slopes, multipliers, plan)
    final_kwh = problem.energy_kwh if problem.terminal_price is None else np.nan

    def solve(first: int, end: int) -> None:
        """Write the cheapest battery plan for each scenario from ``first`` up to ``end``."""
        _fill_cheapest_plans(first, end, problem.plant, problem.energy_kwh, final_kwh, *arrays)

    run_in_threads(solve, len(plan), _MIN_SCENARIOS_PER_THREAD)
    return expected_cost(problem, tree, plan) + inner(tree, multipliers, plan)


def objective_lower_bound(
    problem: BatteryProblem, tree: ScenarioTree, alpha: float, plan: Floats, multipliers: Floats
) -> float:
    """Return a dual lower bound on a battery problem's expected cost plus alpha/2 times the variance of its powers.

    ``plan`` and ``multipliers`` are progressive hedging's y and multipliers. If each scenario's powers sum to 0, a
    multiplier that is constant over its steps costs nothing. That constant part, which progressive hedging is slowest
    to remove, is therefore left out of the dual penalty on the multipliers.
    """
    bound = lagrangian_dual_cost(problem, tree, multipliers)
    if alpha == 0:
        return bound
    deviation = plan - mean(tree, plan)
    if problem.terminal_price is None:
        deviation -= deviation.mean(axis=1, keepdims=True)
    return bound - alpha / 2 * variance(tree, project(tree, deviation))


@allocating_kernel
def _fill_cheapest_plans(
    first: int,
    end: int,
    plant: Plant,
    energy: float,
    final: float,
    knots: Floats,
    slopes: Floats,
    multipliers: Floats,
    plan: Floats,
) -> None:
    """Fill ``plan`` with each scenario's cheapest battery powers, with the multipliers added to the cost slopes.

    Each scenario from ``first`` up to ``end`` is solved with perfect foresight, and ends with the energy ``final``,
    unless that is NaN.
    """
    priced_slopes = np.empty(slopes.shape[1:])
    for s in range(first, end):
        for t in range(slopes.shape[1]):
            for j in range(slopes.shape[2]):
                priced_slopes[t, j] = slopes[s, t, j] + multipliers[s, t]
        for t, power in enumerate(cheapest_powers(plant, knots[s], priced_slopes, energy, final)):
            plan[s, t] = power
