"""Plan battery powers for one scenario (MPC), or for a scenario tree by progressive hedging (PHA and VPPHA).

On a tree, the objective is the expected cost plus alpha/2 times the variance of the power across scenarios. The
iteration stops when the gap between a feasible plan and a dual lower bound is within the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.optimization.battery.certificate import FeasibleSet, expected_cost, objective_lower_bound
from controllers.optimization.battery.exact import ExactSolver
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.segments import QpsolversSolver
from controllers.optimization.battery.smoothed import InteriorSolver
from controllers.optimization.battery.solver import Solver
from controllers.optimization.battery.working_set import ProxsuiteSolver
from controllers.optimization.hedging import Hedging, Solution
from controllers.optimization.tree import ScenarioTree, variance
from ems_gym.model.curve import curve_costs
from ems_gym.support.compiled import Floats

SOLVERS: dict[str, Callable[[BatteryProblem], Solver]] = {
    "exact": ExactSolver,
    "proxqp": ProxsuiteSolver,
    "interior": InteriorSolver,
}
"""The built-in solvers of the battery's scenario subproblems, by name. Any other name is passed to qpsolvers."""

TOLERANCE = 0.005
"""The default duality gap at which progressive hedging stops, as a share of the saving over an idle battery."""
_MIN_SAVING_SHARE = 0.004
"""The share of a typical bill that is added to the saving when progressive hedging's relative gap is computed.

It keeps the tolerance above zero when little can be saved.
"""
_TIE_BREAK_WEIGHT = 0.01
"""The weight of the small quadratic power penalty that breaks ties in single-scenario battery plans.

It is relative to the typical price divided by the typical power.
"""


@dataclass(frozen=True)
class Plan:
    """A battery problem's solution, with progressive hedging's multipliers on each scenario's powers.

    The multipliers are the prices that make the scenarios agree on their shared decisions.
    """

    solution: Solution
    multipliers: Floats


def make_solver(name: str, problem: BatteryProblem) -> Solver:
    """Create the named solver for a battery problem's scenario subproblems: a built-in one, or one from qpsolvers."""
    return SOLVERS[name](problem) if name in SOLVERS else QpsolversSolver(problem, name)


def _final_error_kwh(problem: BatteryProblem, power: Floats) -> float:
    """Return the largest difference over scenarios between a plan's final and initial stored energy, in kWh."""
    return problem.plant.step_hours * float(np.abs(power.sum(axis=1)).max())


def plan_single_scenario(problem: BatteryProblem, solver: str) -> Plan:
    """Return the cheapest battery plan for a single scenario, with a small quadratic penalty on power to break ties.

    Without the penalty eps/2 |power|^2, solvers would differ on ties, such as whether to dump energy.
    """
    zeros = np.zeros(problem.net_kw.shape)
    eps = _TIE_BREAK_WEIGHT * problem.price_scale / problem.power_scale
    power = make_solver(solver, problem)(zeros, eps)
    cost = problem.plant.step_hours * float(curve_costs(problem.curves, power).sum())
    solution = Solution(power, cost, 0.0, 0.0, _final_error_kwh(problem, power), iterations=1, converged=True)
    return Plan(solution, multipliers=zeros)


def plan_on_tree(
    problem: BatteryProblem,
    tree: ScenarioTree,
    alpha: float,
    solver: str,
    tolerance: float = TOLERANCE,
    max_iterations: int = 2000,
) -> Plan:
    """Return a feasible battery plan for a scenario tree, computed by progressive hedging with variance penalty alpha.

    The iteration stops once the plan's saving over an idle battery is proved to be within the share ``tolerance`` of
    the optimal saving, when the solver reports that it has settled, or after ``max_iterations``.
    """
    curvature = problem.price_scale / problem.power_scale
    r = curvature * (0.25 + 0.5 * alpha / (alpha + 3 * curvature))  # tuned by trial on houses and a business
    subproblem_solver = make_solver(solver, problem)
    hedging = Hedging(subproblem_solver, tree, alpha, r)
    feasible = FeasibleSet(problem, tree)
    best = np.zeros(problem.net_kw.shape)
    idle_cost = expected_cost(problem, tree, best)
    floor = _MIN_SAVING_SHARE * problem.price_scale * problem.power_scale * len(problem.buy_price)
    lower, upper, gap = -math.inf, idle_cost, math.inf
    converged = False
    while not converged and hedging.iterations < max_iterations:
        hedging.advance(min(subproblem_solver.stride(hedging.iterations, gap), max_iterations - hedging.iterations))
        power = feasible.clip(hedging.y)
        objective = expected_cost(problem, tree, power) + alpha / 2 * variance(tree, power)
        if objective < upper:
            upper, best = objective, power
        lower = max(lower, objective_lower_bound(problem, tree, alpha, hedging.y, hedging.multipliers))
        gap = (upper - lower) / (tolerance * (idle_cost - upper + floor))
        primal, dual = hedging.residuals
        converged = bool(gap <= 1) or subproblem_solver.has_settled(primal, tolerance)
    violation = _final_error_kwh(problem, best)
    solution = Solution(best, problem.plant.step_hours * upper, primal, dual, violation, hedging.iterations, converged)
    return Plan(solution, hedging.multipliers)
