"""Choosing a solver, and planning with it on one scenario or on a tree."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.optimization.battery.certificate import FeasibleSet, expected_cost, least_objective
from controllers.optimization.battery.exact import ExactSolver
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.segments import QpsolversSolver
from controllers.optimization.battery.smoothed import InteriorSolver
from controllers.optimization.battery.solver import Solver
from controllers.optimization.battery.working_set import ProxsuiteSolver
from controllers.optimization.hedging import Hedging, Solution
from controllers.optimization.tree import Tree, variance
from ems_gym.model.curve import curve_costs
from ems_gym.support.compiled import Floats

SOLVERS: dict[str, Callable[[BatteryProblem], Solver]] = {
    "exact": ExactSolver,
    "proxqp": ProxsuiteSolver,
    "interior": InteriorSolver,
}
"""Our own solvers. Any other name goes to qpsolvers."""

TOLERANCE = 0.005
_FLOOR = 0.004
"""Where little can be saved, the tolerance is relative to this share of a typical bill instead."""
_TIE_BREAK = 0.01


@dataclass(frozen=True)
class Plan:
    """A problem's solution, with the prices that hedging put on each scenario's powers to make them agree."""

    solution: Solution
    multipliers: Floats


def make_solver(name: str, problem: BatteryProblem) -> Solver:
    return SOLVERS[name](problem) if name in SOLVERS else QpsolversSolver(problem, name)


def _final_error_kwh(problem: BatteryProblem, power: Floats) -> float:
    return problem.plant.step_hours * float(np.abs(power.sum(axis=1)).max())


def plan_alone(problem: BatteryProblem, solver: str) -> Plan:
    """Minimise the cost plus eps/2 |power|^2.

    Without that term, solvers would differ on ties, such as dumping energy.
    """
    zeros = np.zeros(problem.net_kw.shape)
    eps = _TIE_BREAK * problem.price_scale / problem.power_scale
    power = make_solver(solver, problem)(zeros, eps)
    cost = problem.plant.step_hours * float(curve_costs(problem.curves, power).sum())
    solution = Solution(power, cost, 0.0, 0.0, _final_error_kwh(problem, power), iterations=1, converged=True)
    return Plan(solution, multipliers=zeros)


def plan_on_tree(
    problem: BatteryProblem,
    tree: Tree,
    alpha: float,
    solver: str,
    tolerance: float = TOLERANCE,
    max_iterations: int = 2000,
) -> Plan:
    """Hedge until a feasible plan provably gains, over an idle battery, all but ``tolerance`` of the optimum."""
    curvature = problem.price_scale / problem.power_scale
    r = curvature * (0.25 + 0.5 * alpha / (alpha + 3 * curvature))  # found by trial, on houses and a business
    method = make_solver(solver, problem)
    hedging = Hedging(method, tree, alpha, r)
    feasible = FeasibleSet(problem, tree)
    best = np.zeros(problem.net_kw.shape)
    idle = expected_cost(problem, tree, best)
    floor = _FLOOR * problem.price_scale * problem.power_scale * len(problem.buy_price)
    lower, upper, gap = -math.inf, idle, math.inf
    converged = False
    while not converged and hedging.iterations < max_iterations:
        hedging.advance(min(method.stride(hedging.iterations, gap), max_iterations - hedging.iterations))
        power = feasible.clip(hedging.y)
        objective = expected_cost(problem, tree, power) + alpha / 2 * variance(tree, power)
        if objective < upper:
            upper, best = objective, power
        lower = max(lower, least_objective(problem, tree, alpha, hedging.y, hedging.multipliers))
        gap = (upper - lower) / (tolerance * (idle - upper + floor))
        primal, dual = hedging.residuals
        converged = bool(gap <= 1) or method.has_settled(primal, tolerance)
    violation = _final_error_kwh(problem, best)
    solution = Solution(best, problem.plant.step_hours * upper, primal, dual, violation, hedging.iterations, converged)
    return Plan(solution, hedging.multipliers)
