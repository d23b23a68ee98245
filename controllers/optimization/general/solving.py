"""Solving a general problem, by hedging or whole."""

import numpy as np

from controllers.optimization.general.costs import FullQuadratic
from controllers.optimization.general.interior import InteriorProx
from controllers.optimization.general.problem import ControlProblem
from controllers.optimization.general.quadratic import scenario_qps
from controllers.optimization.hedging import Hedging, Prox, Solution
from controllers.optimization.qp.problem import ScenarioQP
from controllers.optimization.qp.whole import is_feasible, solve_whole, whole_qp
from controllers.optimization.qp.with_proxsuite import ProxsuiteProx
from controllers.optimization.qp.with_qpsolvers import QpsolversProx, check_solver
from controllers.optimization.tree import variance
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.compiled import Floats, Ints

_CHECK_EVERY = 5
_RETUNE_EVERY = 20
_RETUNE_UNTIL = 400


def solve(
    problem: ControlProblem,
    *,
    alpha: float = 0.0,
    solver: str | None = None,
    whole: bool = False,
    tolerance: float = 1e-5,
    max_iterations: int = 5000,
) -> Solution:
    """Minimise the expected cost plus alpha/2 times the variance of the controls, integrated over time.

    Args:
        problem: The problem.
        alpha: The weight of the variance. 0 is plain progressive hedging.
        solver: "proxqp", the default for quadratic costs; "interior", the default for others; or any of qpsolvers.
        whole: Solve one sparse quadratic programme in place of hedging. For a large one, PIQP or Clarabel is faster
            than ProxQP.
        tolerance: Hedging has converged when both residuals are within this, relative to the plan and to the cost's
            slope, and the violation is within ten times that.
        max_iterations: When to give up.

    Returns:
        The solution. Its ``plan`` has the shape (scenarios, steps, controls).

    Raises:
        InputError: If the problem is infeasible, or the solver cannot take its cost.

    Examples:
        >>> from controllers import ControlProblem, Quadratic, solve
        >>> demand = [[[1.0]], [[3.0]]]  # two scenarios of one step, of which the order cannot know
        >>> order = ControlProblem(
        ...     initial_state=[0], A=[[1]], B=[[-1]], disturbance=demand, observations=demand,
        ...     cost=Quadratic(), terminal_cost=Quadratic(hessian=[[1]]),
        ... )
        >>> solve(order).plan.ravel().round(3).tolist()
        [2.0, 2.0]
    """
    alpha, tolerance = check_number("alpha", alpha, 0), check_number("tolerance", tolerance, 0, above=True)
    _, tree, cost, final_cost = problem.expanded
    quadratic = isinstance(cost, FullQuadratic) and isinstance(final_cost, FullQuadratic)
    solver = check_solver(solver or ("proxqp" if quadratic else "interior"), ["interior"])
    if not quadratic and solver != "interior":
        raise InputError(f"{solver} takes only Quadratic costs. Use solver='interior'.")
    if whole and solver == "interior":
        raise InputError("whole=True needs Quadratic costs and a solver of qpsolvers.")
    qps = scenario_qps(problem)
    _check_feasible(problem, qps)
    if whole:
        plan = solve_whole(qps, tree, alpha, solver)
        objective, violation, _ = _judge(problem, plan, alpha)
        return Solution(_shaped(problem, plan), objective, 0.0, 0.0, violation, 1, converged=True)

    hedging = Hedging(_prox(problem, qps, solver, tolerance), tree, alpha, r=1.0)
    return _hedge(problem, hedging, alpha, tolerance, check_count("max_iterations", max_iterations))


def _hedge(problem: ControlProblem, hedging: Hedging, alpha: float, tolerance: float, limit: int) -> Solution:
    """Iterate, and for a while keep r near the ratio of the cost's slope to the plan's size."""
    largest_size = largest_slope = 0.0
    while True:
        hedging.advance(min(_CHECK_EVERY, limit - hedging.iterations))
        objective, violation, slope = _judge(problem, hedging.y, alpha)
        size, slope = hedging.size(hedging.y), max(slope, hedging.size(hedging.multipliers))
        # Where the optimum or its slope is zero, the tolerance is relative to what was seen on the way there.
        largest_size, largest_slope = max(largest_size, size), max(largest_slope, slope)
        size, slope = max(size, 0.01 * largest_size, 1e-4), max(slope, 0.01 * largest_slope, 1e-4)
        primal, dual = hedging.residuals
        converged = max(primal / size, dual / slope, violation / (10 * size)) <= tolerance
        if converged or hedging.iterations == limit:
            return Solution(
                _shaped(problem, hedging.y), objective, primal, dual, violation, hedging.iterations, converged
            )
        balanced = slope / size
        may_retune = hedging.iterations % _RETUNE_EVERY == 0 and hedging.iterations <= _RETUNE_UNTIL
        if may_retune and not 0.5 < balanced / hedging.r < 2:
            hedging.retune(float(np.clip(balanced, hedging.r / 30, hedging.r * 30)))


def _prox(problem: ControlProblem, qps: list[ScenarioQP], solver: str, tolerance: float) -> Prox:
    if solver == "proxqp":
        return ProxsuiteProx(qps, accuracy=max(tolerance / 1000, 1e-9))
    if solver != "interior":
        return QpsolversProx(qps, solver)
    system, _, cost, final_cost = problem.expanded

    def final(points: Floats, scenarios: Ints, _: Floats) -> tuple[Floats, Floats, Floats]:
        value, gradient, hessian = final_cost(points, scenarios)
        return value / problem.step, gradient / problem.step, hessian / problem.step

    return InteriorProx(system, lambda points, scenarios, _: cost(points, scenarios), final, size=1.0)


def _check_feasible(problem: ControlProblem, qps: list[ScenarioQP]) -> None:
    if is_feasible(whole_qp(qps, problem.expanded.tree, 0.0)):
        return
    for scenario, qp in enumerate(qps):
        if not is_feasible(qp):
            raise InputError(f"The problem is infeasible: no controls meet the constraints of scenario {scenario}.")
    raise InputError(
        f"The problem is infeasible: each scenario can be met alone, but with a delay of {problem.delay} no plan meets "
        "them together. Soften a constraint or shorten the delay."
    )


def _shaped(problem: ControlProblem, plan: Floats) -> Floats:
    return plan.reshape(*problem.expanded.system.dynamics.shape[:2], -1)


def _judge(problem: ControlProblem, plan: Floats, alpha: float) -> tuple[float, float, float]:
    """A plan's objective, its largest violation of a constraint, and the typical slope of its costs."""
    system, tree, cost, final_cost = problem.expanded
    states, everyone = problem.states(_shaped(problem, plan)), np.arange(len(plan))
    points = np.concatenate([states[:, :-1], _shaped(problem, plan)], axis=-1)
    running, slopes, _ = cost(points, everyone)
    final, final_slopes, _ = final_cost(states[:, -1], everyone)
    expected = tree.weights @ (problem.step * running.sum(axis=1) + final)
    objective = expected + problem.step * alpha / 2 * variance(tree, plan)
    over = np.einsum("stij,stj->sti", system.limits, points) + system.limit_offsets
    off = np.einsum("sij,sj->si", system.terminal, states[:, -1]) + system.terminal_offsets
    slope = np.sqrt(np.mean(slopes**2) + np.mean(final_slopes**2))
    return float(objective), float(max(over.max(initial=0), np.abs(off).max(initial=0))), float(slope)
