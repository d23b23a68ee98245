"""Choosing a solver, and planning with it on one scenario or on a tree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.dynamic.values import final_to_go, on_scenarios
from controllers.optimization.battery.certificate import FeasibleSet, expected_cost, least_cost
from controllers.optimization.battery.exact import ExactSolver
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.segments import segment_qps
from controllers.optimization.battery.smoothed import interior_solver
from controllers.optimization.hedging import Hedging, Prox, Solution
from controllers.optimization.qp.problem import ProxsuiteProx, QpsolversProx
from controllers.optimization.tree import Tree, variance
from ems_gym.compiled import Floats
from ems_gym.model.curve import curve_costs

SOLVERS: dict[str, Callable[[BatteryProblem], Prox]] = {
    "exact": ExactSolver,
    "proxqp": lambda problem: ProxsuiteProx(segment_qps(problem, dense=True), accuracy=1e-5 * problem.power_scale),
    "interior": interior_solver,
}
"""Our own solvers. Any other name goes to qpsolvers."""

TOLERANCE = 0.005
_FLOOR = 0.004
"""Where little can be saved, the tolerance is relative to this share of a typical bill instead."""
_CHECK_EVERY = 10
"""A check costs several iterations of the exact solver, so it comes less often while the gap is wide.

Beside an iteration of any other solver it costs nothing, and follows each one.
"""
_TIE_BREAK = 0.01


@dataclass(frozen=True)
class Plan:
    """A problem's solution, with the prices that hedging put on each scenario's powers to make them agree."""

    problem: BatteryProblem
    solution: Solution
    multipliers: Floats

    def costs_to_go(self) -> Floats:
        """For each step and scenario, the cost after the step at each level of stored energy.

        With the full multipliers, energy is valued as if no later step could react; with none, as if each knew the
        future. Feedback lies between the two, and takes half.
        """
        problem = self.problem
        final = final_to_go(problem.plant, problem.buy_price, problem.sell_price, len(self.multipliers))
        return on_scenarios(problem.plant, final, problem.curves, self.multipliers / 2)


def make_solver(name: str, problem: BatteryProblem) -> Prox:
    return SOLVERS[name](problem) if name in SOLVERS else QpsolversProx(segment_qps(problem), name)


def _final_error_kwh(problem: BatteryProblem, power: Floats) -> float:
    return problem.plant.step_hours * float(np.abs(power.sum(axis=1)).max())


def plan_alone(problem: BatteryProblem, solver: str) -> Plan:
    """Minimise the cost plus eps/2 |power|^2.

    Without that term, solvers would differ on ties, such as dumping energy.
    """
    target, eps = np.zeros(problem.net_kw.shape), _TIE_BREAK * problem.price_scale / problem.power_scale
    power = make_solver(solver, problem)(target, eps)
    cost = problem.plant.step_hours * float(curve_costs(problem.curves, power).sum())
    return Plan(problem, Solution(power, cost, 0.0, 0.0, _final_error_kwh(problem, power), 1, True), target)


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
    hedging, feasible = Hedging(make_solver(solver, problem), tree, alpha, r), FeasibleSet(problem, tree)
    best = hedging.y
    idle = upper = expected_cost(problem, tree, best)
    floor = _FLOOR * problem.price_scale * problem.power_scale * len(problem.buy_price)
    lower, converged, stride = -np.inf, False, _CHECK_EVERY if solver == "exact" else 1
    while not converged and hedging.iterations < max_iterations:
        hedging.advance(min(stride, max_iterations - hedging.iterations))
        power = feasible.clip(hedging.y)
        objective = expected_cost(problem, tree, power) + alpha / 2 * variance(tree, power)
        if objective < upper:
            upper, best = objective, power
        lower = max(lower, least_cost(problem, tree, hedging.multipliers) - alpha / 2 * variance(tree, hedging.y))
        gap = (upper - lower) / (tolerance * (idle - upper + floor))
        converged = bool(gap <= 1)
        if solver == "exact" and hedging.iterations > stride:
            stride = _CHECK_EVERY * (1 + (gap > 3) + (gap > 10))
        elif solver == "interior":  # it solves the smoothed bill, so the gap on the exact one need not close
            converged = converged or hedging.residuals[0] <= 0.1 * tolerance * problem.power_scale
    objective, error = problem.plant.step_hours * upper, _final_error_kwh(problem, best)
    return Plan(
        problem,
        Solution(best, objective, *hedging.residuals, error, hedging.iterations, converged),
        hedging.multipliers,
    )
