"""Solve scenario subproblems with any solver that the qpsolvers library supports."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import qpsolvers

from controllers.optimization.hedging import SubproblemError
from controllers.optimization.qp.problem import ScenarioQP
from ems_gym.errors import InputError, check_choice
from ems_gym.support.compiled import Floats

_ACCURATE_SETTINGS: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 200_000},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7},
    "proxqp": {"eps_abs": 1e-7, "check_duality_gap": True, "eps_duality_gap_abs": 1e-6, "eps_duality_gap_rel": 1e-8},
}
"""Tighter tolerances for the QP solvers whose defaults are loose, to make them about as accurate as the others."""


def check_solver(name: str, built_in: Sequence[str]) -> str:
    """Return a solver's name if it is built in or an installed solver of qpsolvers, or else raise an `InputError`."""
    return check_choice("or uninstalled solver", name, dict.fromkeys([*built_in, *qpsolvers.available_solvers]))


def solve_problem(problem: qpsolvers.Problem, solver: str, **settings: Any) -> Floats:
    """Solve a quadratic program with the named solver of qpsolvers, and return the solution vector, or raise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a failure is raised below
        try:
            solution = qpsolvers.solve_problem(problem, solver, **(settings or _ACCURATE_SETTINGS.get(solver, {})))
        except qpsolvers.ProblemError as error:
            raise InputError(f"{solver} cannot take this problem ({error}). Choose another solver.") from error
    if not solution.found or solution.x is None:
        raise SubproblemError(
            f"{solver} found no solution. Check that the cost is bounded below, or try another solver."
        )
    return solution.x


class QpsolversProx:
    """A proximal operator that solves each scenario's quadratic program through qpsolvers, with no warm start."""

    def __init__(self, scenarios: Sequence[ScenarioQP], solver: str) -> None:
        """Store the scenarios' quadratic programs and the solver's name."""
        self._scenarios, self._solver, self._r = scenarios, solver, 0.0

    def __call__(self, target: Floats, r: float) -> Floats:
        """Return each scenario's plan that minimises its cost plus r/2 |plan - target|^2, solved through qpsolvers."""
        if r != self._r:
            self._r = r
            dense = self._solver not in qpsolvers.sparse_solvers
            self._problems = [qp.as_problem(qp.P / r + qp.R, qp.q, dense) for qp in self._scenarios]
        plan = np.empty(target.shape)
        for s, (qp, problem) in enumerate(zip(self._scenarios, self._problems, strict=True)):
            problem.q = qp.proximal_gradient(target[s], r)
            plan[s] = qp.controls @ solve_problem(problem, self._solver) + qp.offset
        return plan
