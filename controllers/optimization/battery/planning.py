"""Plan battery powers for one scenario (MPC), or for a scenario tree by progressive hedging (PHA and VPPHA).

On a tree, the objective is the expected cost plus alpha/2 times the variance of the power across scenarios. The
iteration stops when the gap between a feasible plan and a dual lower bound is within the tolerance. It can be
warm-started from an earlier plan.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.optimization.battery.certificate import FeasibleSet, expected_cost, objective_lower_bound
from controllers.optimization.battery.costate_bound import costate_lower_bound
from controllers.optimization.battery.exact import ExactSolver
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.segments import QpsolversSolver
from controllers.optimization.battery.smoothed import InteriorSolver
from controllers.optimization.battery.solver import Solver
from controllers.optimization.battery.working_set import ProxsuiteSolver
from controllers.optimization.hedging import RELAXATION, Hedging, Solution
from controllers.optimization.tree import ScenarioTree, variance
from ems_gym.model.curve import convex_price_steps, curve_costs
from ems_gym.support.allocator import keep_freed_memory
from ems_gym.support.compiled import Floats

SOLVERS: dict[str, Callable[[BatteryProblem], Solver]] = {
    "exact": ExactSolver,
    "proxqp": ProxsuiteSolver,
    "interior": InteriorSolver,
}
"""The built-in solvers of the battery's scenario subproblems, by name. Any other name is passed to qpsolvers."""

TOLERANCE = 0.005
"""The default duality gap at which progressive hedging stops, as a share of the saving over an idle battery."""
WARM_TOLERANCE = 0.02
"""The duality gap at which a warm-started plan stops, as a share of the saving over an idle battery.

Each such plan continues the work of the one before it. On the development homes, a tighter gap did not raise the score.
"""
_WARM_PENALTY_SHARE = 0.7
"""The proximal weight r after a warm start, as a share of its usual value. It was tuned for speed."""
_WARM_RELAXATION = 1.5
"""Progressive hedging's over-relaxation factor after a warm start. It was tuned for speed."""
_WARM_ITERATIONS_BEFORE_CHECK = 10
"""The most iterations that a warm-started plan runs before its first convergence check. It was tuned for speed."""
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
    gap: float = math.nan
    """The proven duality gap as a share of the plan's saving over an idle battery, or NaN for a single scenario."""


def make_solver(name: str, problem: BatteryProblem) -> Solver:
    """Create the named solver for a battery problem's scenario subproblems: a built-in one, or one from qpsolvers."""
    return SOLVERS[name](problem) if name in SOLVERS else QpsolversSolver(problem, name)


def _final_error_kwh(problem: BatteryProblem, power: Floats) -> float:
    """Return the largest amount, in kWh, by which a scenario's final stored energy is outside its allowed range."""
    final_kwh = problem.energy_kwh + problem.plant.step_hours * power.sum(axis=1)
    low, high = problem.final_range_kwh
    return float(max(low - final_kwh.min(), final_kwh.max() - high, 0.0))


def _on_chosen_sides(problem: BatteryProblem, power_kw: Floats) -> Floats:
    """Return the given powers, except that steps with non-convex prices take those that chose the problem's sides."""
    if problem.sides_kw is None:
        return power_kw
    return np.where(convex_price_steps(problem.buy_price, problem.sell_price), power_kw, problem.sides_kw)


def plan_single_scenario(problem: BatteryProblem, solver: str) -> Plan:
    """Return the cheapest battery plan for a single scenario, with a small quadratic penalty on power to break ties.

    Without the penalty eps/2 |power|^2, solvers would differ on ties, such as whether to dump energy. Where sides
    are chosen, the penalty is centred on them, so that it does not outweigh the thin margin of cycling the battery.
    """
    zeros = np.zeros(problem.net_kw.shape)
    eps = _TIE_BREAK_WEIGHT * problem.price_scale / problem.power_scale
    power = make_solver(solver, problem)(_on_chosen_sides(problem, zeros), eps)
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
    *,
    start_kw: Floats | None = None,
) -> Plan:
    """Return a feasible battery plan for a scenario tree, computed by progressive hedging with variance penalty alpha.

    The iteration stops once the plan's saving over an idle battery is proved to be within the share ``tolerance`` of
    the optimal saving, when the solver reports that it has settled, or after ``max_iterations``. ``start_kw`` is a
    warm start: a guess of the mean power at each step.
    """
    keep_freed_memory()  # page faults would take a third of the time of a warm-started plan
    curvature = problem.price_scale / problem.power_scale
    r = curvature * (0.25 + 0.5 * alpha / (alpha + 3 * curvature))  # tuned by trial on houses and a business
    r, relaxation = (r, RELAXATION) if start_kw is None else (_WARM_PENALTY_SHARE * r, _WARM_RELAXATION)
    subproblem_solver = make_solver(solver, problem)
    hedging = Hedging(subproblem_solver, tree, alpha, r, relaxation)
    stride = subproblem_solver.stride(0, math.inf)
    if start_kw is not None:
        # Successive plans often choose opposite sides, and hedging would need many iterations to cross over.
        hedging.z[:], stride = _on_chosen_sides(problem, start_kw), min(stride, _WARM_ITERATIONS_BEFORE_CHECK)
    feasible = FeasibleSet(problem, tree)
    best = np.zeros(problem.net_kw.shape)
    idle_cost = expected_cost(problem, tree, best)
    floor = _MIN_SAVING_SHARE * problem.price_scale * problem.power_scale * len(problem.buy_price)
    lower, upper, converged = -math.inf, idle_cost, False
    while not converged and hedging.iterations < max_iterations:
        hedging.advance(min(stride, max_iterations - hedging.iterations))
        power = feasible.clip(hedging.y)
        objective = expected_cost(problem, tree, power) + alpha / 2 * variance(tree, power)
        if objective < upper:
            upper, best = objective, power
        # A warm start needs so few iterations that the exact dual bound would add about two thirds to their time.
        if start_kw is not None and (costates := subproblem_solver.costates()) is not None:
            lower = max(lower, costate_lower_bound(problem, tree, alpha, hedging, costates))
        else:
            lower = max(lower, objective_lower_bound(problem, tree, alpha, hedging.y, hedging.multipliers))
        gap = max(upper - lower, 0.0) / (idle_cost - upper + floor)
        converged = bool(gap <= tolerance) or subproblem_solver.has_settled(hedging, tolerance)
        stride = subproblem_solver.stride(hedging.iterations, gap / tolerance)
    (primal, dual), violation = hedging.residuals, _final_error_kwh(problem, best)
    solution = Solution(best, problem.plant.step_hours * upper, primal, dual, violation, hedging.iterations, converged)
    return Plan(solution, hedging.multipliers, gap)
