"""Solve a general stochastic control problem, by progressive hedging or as one quadratic program.

The objective is the expected cost plus alpha/2 times the variance of the controls across scenarios, over
non-anticipative plans. Progressive hedging adapts its penalty parameter r during the first iterations.
"""

import numpy as np

from controllers.optimization.general.costs import FullQuadratic
from controllers.optimization.general.interior import InteriorProx
from controllers.optimization.general.problem import ControlProblem
from controllers.optimization.general.quadratic import scenario_qps
from controllers.optimization.hedging import Hedging, Prox, Solution
from controllers.optimization.qp.extensive_form import is_feasible, solve_whole, whole_qp
from controllers.optimization.qp.problem import ScenarioQP
from controllers.optimization.qp.with_proxsuite import ProxsuiteProx
from controllers.optimization.qp.with_qpsolvers import QpsolversProx, check_solver
from controllers.optimization.tree import variance
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.compiled import Floats, Ints

_ITERATIONS_PER_CHECK = 5
"""The number of progressive hedging iterations between convergence checks, when solving a general problem."""
_ITERATIONS_PER_RETUNE = 20
"""The number of progressive hedging iterations between adjustments of the penalty parameter r."""
_LAST_RETUNE_ITERATION = 400
"""The progressive hedging iteration after which the penalty parameter r is no longer adjusted."""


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
        problem: The stochastic control problem to solve.
        alpha: The weight of the variance penalty. 0 is plain progressive hedging.
        solver: "proxqp", the default for quadratic costs; "interior", the default for others; or a solver of qpsolvers.
        whole: Solve all scenarios as one sparse quadratic program instead of by progressive hedging. For a large
            problem, PIQP or Clarabel is faster than ProxQP.
        tolerance: The convergence tolerance for the primal residual, relative to the plan's size, and for the dual
            residual, relative to the cost's gradient. The relative constraint violation may be ten times as large.
        max_iterations: The maximum number of progressive hedging iterations.

    Returns:
        The solution. Its ``plan`` has the shape (scenarios, steps, controls).

    Raises:
        InputError: If the problem is infeasible, or the solver does not support its cost.

    Examples:
        >>> from controllers import ControlProblem, Quadratic, solve
        >>> demand = [[[1.0]], [[3.0]]]  # two scenarios of one step, revealed after the order is placed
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
        objective, violation, _ = _evaluate_plan(problem, plan, alpha)
        return Solution(_unflatten_plan(problem, plan), objective, 0.0, 0.0, violation, 1, converged=True)

    hedging = Hedging(_make_prox(problem, qps, solver, tolerance), tree, alpha, r=1.0)
    return _run_hedging(problem, hedging, alpha, tolerance, check_count("max_iterations", max_iterations))


def _run_hedging(
    problem: ControlProblem, hedging: Hedging, alpha: float, tolerance: float, max_iterations: int
) -> Solution:
    """Run progressive hedging until it converges or reaches the iteration limit, and return the solution.

    During the first iterations, the penalty r is kept near the ratio of the cost's gradient to the plan's size.
    """
    largest_size = largest_slope = 0.0
    while True:
        hedging.advance(min(_ITERATIONS_PER_CHECK, max_iterations - hedging.iterations))
        objective, violation, slope = _evaluate_plan(problem, hedging.y, alpha)
        size, slope = hedging.size(hedging.y), max(slope, hedging.size(hedging.multipliers))
        # If the optimal plan or its gradient is zero, the tolerance is relative to the largest values seen so far.
        largest_size, largest_slope = max(largest_size, size), max(largest_slope, slope)
        size, slope = max(size, 0.01 * largest_size, 1e-4), max(slope, 0.01 * largest_slope, 1e-4)
        primal, dual = hedging.residuals
        converged = max(primal / size, dual / slope, violation / (10 * size)) <= tolerance
        if converged or hedging.iterations == max_iterations:
            return Solution(
                _unflatten_plan(problem, hedging.y), objective, primal, dual, violation, hedging.iterations, converged
            )
        balanced_r = slope / size
        may_retune = hedging.iterations % _ITERATIONS_PER_RETUNE == 0 and hedging.iterations <= _LAST_RETUNE_ITERATION
        if may_retune and not 0.5 < balanced_r / hedging.r < 2:
            hedging.retune(float(np.clip(balanced_r, hedging.r / 30, hedging.r * 30)))


def _make_prox(problem: ControlProblem, qps: list[ScenarioQP], solver: str, tolerance: float) -> Prox:
    """Build the proximal operator that solves a general problem's scenario subproblems with the named solver."""
    if solver == "proxqp":
        return ProxsuiteProx(qps, accuracy=max(tolerance / 1000, 1e-9))
    if solver != "interior":
        return QpsolversProx(qps, solver)
    system, _, cost, final_cost = problem.expanded

    def scaled_final_cost(points: Floats, scenarios: Ints, _: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the terminal cost and its derivatives, divided by the step length."""
        value, gradient, hessian = final_cost(points, scenarios)
        return value / problem.step, gradient / problem.step, hessian / problem.step

    return InteriorProx(system, lambda points, scenarios, _: cost(points, scenarios), scaled_final_cost, size=1.0)


def _check_feasible(problem: ControlProblem, qps: list[ScenarioQP]) -> None:
    """Raise an `InputError` if a control problem is infeasible, naming the scenario or the delay as the cause."""
    if is_feasible(whole_qp(qps, problem.expanded.tree, 0.0)):
        return
    for scenario, qp in enumerate(qps):
        if not is_feasible(qp):
            raise InputError(f"The problem is infeasible: no controls meet the constraints of scenario {scenario}.")
    raise InputError(
        f"The problem is infeasible: each scenario can be met alone, but with a delay of {problem.delay} no plan meets "
        "them together. Soften a constraint or shorten the delay."
    )


def _unflatten_plan(problem: ControlProblem, plan: Floats) -> Floats:
    """Reshape a plan from (scenarios, decisions) to (scenarios, steps, controls)."""
    return plan.reshape(*problem.expanded.system.dynamics.shape[:2], -1)


def _evaluate_plan(problem: ControlProblem, plan: Floats, alpha: float) -> tuple[float, float, float]:
    """Return a plan's objective value, its largest constraint violation, and the root mean square cost gradient."""
    system, tree, cost, final_cost = problem.expanded
    states, all_scenarios = problem.states(_unflatten_plan(problem, plan)), np.arange(len(plan))
    points = np.concatenate([states[:, :-1], _unflatten_plan(problem, plan)], axis=-1)
    running, slopes, _ = cost(points, all_scenarios)
    final, final_slopes, _ = final_cost(states[:, -1], all_scenarios)
    expected = tree.weights @ (problem.step * running.sum(axis=1) + final)
    objective = expected + problem.step * alpha / 2 * variance(tree, plan)
    inequality_values = np.einsum("stij,stj->sti", system.limits, points) + system.limit_offsets
    terminal_errors = np.einsum("sij,sj->si", system.terminal, states[:, -1]) + system.terminal_offsets
    slope = np.sqrt(np.mean(slopes**2) + np.mean(final_slopes**2))
    return (
        float(objective),
        float(max(inequality_values.max(initial=0), np.abs(terminal_errors).max(initial=0))),
        float(slope),
    )
