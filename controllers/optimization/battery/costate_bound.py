"""A lower bound on the optimum of a battery problem in closed form, by Lagrangian relaxation of the storage limits.

Each step of each scenario pays a multiplier on its power, and trades energy with the storage at its costate (the
marginal value of stored energy). The steps can then be optimised one at a time. With the costates of progressive
hedging's latest iteration, the bound is about as tight as the one in ``certificate.py``, in a third of the time.
"""

import numpy as np

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.hedging import Hedging
from controllers.optimization.tree import ScenarioTree, inner, mean, project
from ems_gym.support.compiled import Floats, kernel

_SLOPE_TOLERANCE = 1e-5
"""The share of the typical price within which a multiplier counts as cancelling the slope of a cost segment."""


def costate_lower_bound(
    problem: BatteryProblem, tree: ScenarioTree, alpha: float, hedging: Hedging, costates: Floats
) -> float:
    """Return a lower bound on a battery problem's objective, from the latest iteration of progressive hedging.

    The scenarios' own multipliers give the tighter bound, unless alpha is small: the bound divides their error by it.
    """
    if alpha < hedging.r:
        return relaxed_lower_bound(problem, tree, alpha, hedging.multipliers, costates)
    multipliers = _with_mean_zero(problem, tree, hedging.scenario_multipliers, costates)
    return relaxed_lower_bound(problem, tree, alpha, multipliers, costates)


def _with_mean_zero(problem: BatteryProblem, tree: ScenarioTree, multipliers: Floats, costates: Floats) -> Floats:
    """Return multipliers shifted so that their mean over the scenarios is zero at each step.

    A scenario whose best power is at a breakpoint of its cost curve keeps that power under a small shift, which
    therefore barely loosens the bound. Such scenarios take as much of the shift as they can, and all share the rest.
    """
    excess, slack = mean(tree, multipliers), np.empty(multipliers.shape)
    _fill_slack(problem.curves.slopes, multipliers, costates, np.sign(excess), problem.price_scale, slack)
    mean_slack = mean(tree, slack)
    share = np.sign(excess) * np.minimum(np.abs(excess) / np.maximum(mean_slack, 1e-300), 1.0)
    return multipliers - share * slack - (excess - share * mean_slack)


@kernel
def _fill_slack(
    slopes: Floats, multipliers: Floats, costates: Floats, signs: Floats, price_scale: float, slack: Floats
) -> None:
    """Write how far each multiplier can move against its step's sign before the best power changes, up to a limit."""
    for s in range(slopes.shape[0]):
        for t in range(slopes.shape[1]):
            nearest = price_scale
            for j in range(slopes.shape[2]):
                distance = signs[t] * (slopes[s, t, j] + multipliers[s, t] - costates[s, t])
                nearest = min(nearest, distance if distance > -_SLOPE_TOLERANCE * price_scale else price_scale)
            slack[s, t] = max(nearest, 0.0)


def relaxed_lower_bound(
    problem: BatteryProblem, tree: ScenarioTree, alpha: float, multipliers: Floats, costates: Floats
) -> float:
    """Return a lower bound on a battery problem's objective, which is valid for any costates.

    The multipliers must have mean zero: in each node of the tree if alpha is 0, and otherwise at each step.
    """
    costs = np.empty(len(multipliers))
    _fill_relaxed_costs(*problem.curves, multipliers, costates, *problem.energies_kw, costs)
    bound = float(tree.weights @ costs)
    if alpha == 0:
        return bound
    projected = project(tree, multipliers)
    if problem.terminal_price is None:  # the powers sum to zero, so a constant multiplier costs nothing
        projected = project(tree, projected - projected.mean(axis=1, keepdims=True))
    return bound - inner(tree, projected, projected) / (2 * alpha)


@kernel
def _fill_relaxed_costs(
    knots: Floats,
    slopes: Floats,
    base: Floats,
    multipliers: Floats,
    costates: Floats,
    energy: float,
    capacity: float,
    final_low: float,
    final_high: float,
    costs: Floats,
) -> None:
    """Write each scenario's minimum cost if its steps and its storage are optimised apart, and trade at the costates.

    A step uses every segment whose slope plus multiplier is below the costate. The storage is full before the costate
    rises, and empty before it falls.
    """
    scenarios, steps, count = slopes.shape
    for s in range(scenarios):
        cost = min(costates[s, -1] * final_low, costates[s, -1] * final_high) - costates[s, 0] * energy
        for t in range(steps):
            price = multipliers[s, t] - costates[s, t]
            step_cost = base[s, t] + price * knots[s, t, 0]
            for j in range(count):
                step_cost += min(slopes[s, t, j] + price, 0.0) * (knots[s, t, j + 1] - knots[s, t, j])
            cost += step_cost + capacity * min(costates[s, max(t - 1, 0)] - costates[s, t], 0.0)
        costs[s] = cost
