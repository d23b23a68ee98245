"""The proximal step through any solver of qpsolvers."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import qpsolvers

from controllers.optimization.hedging import SubproblemError
from controllers.optimization.qp.problem import ScenarioQP
from ems_gym.errors import InputError, check_choice
from ems_gym.support.compiled import Floats

# Settings that bring the solvers whose defaults are loose to about the accuracy of the others.
_ACCURATE: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 200_000},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7},
    "proxqp": {"eps_abs": 1e-7, "check_duality_gap": True, "eps_duality_gap_abs": 1e-6, "eps_duality_gap_rel": 1e-8},
}


def check_solver(name: str, own: Sequence[str]) -> str:
    """The name, if it is one of ours or an installed solver of qpsolvers."""
    return check_choice("or uninstalled solver", name, dict.fromkeys([*own, *qpsolvers.available_solvers]))


def solve_problem(problem: qpsolvers.Problem, solver: str, **settings: Any) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a failure is raised below
        try:
            solution = qpsolvers.solve_problem(problem, solver, **(settings or _ACCURATE.get(solver, {})))
        except qpsolvers.ProblemError as error:
            raise InputError(f"{solver} cannot take this problem ({error}). Choose another solver.") from error
    if not solution.found or solution.x is None:
        raise SubproblemError(
            f"{solver} found no solution. Check that the cost is bounded below, or try another solver."
        )
    return solution.x


class QpsolversProx:
    """The proximal step through any solver of qpsolvers, from cold each time."""

    def __init__(self, scenarios: Sequence[ScenarioQP], solver: str) -> None:
        self._scenarios, self._solver, self._r = scenarios, solver, 0.0

    def __call__(self, target: Floats, r: float) -> Floats:
        if r != self._r:
            self._r = r
            dense = self._solver not in qpsolvers.sparse_solvers
            self._problems = [qp.as_problem(qp.P / r + qp.R, qp.q, dense) for qp in self._scenarios]
        plan = np.empty(target.shape)
        for s, (qp, problem) in enumerate(zip(self._scenarios, self._problems, strict=True)):
            problem.q = qp.proximal_gradient(target[s], r)
            plan[s] = qp.controls @ solve_problem(problem, self._solver) + qp.offset
        return plan
