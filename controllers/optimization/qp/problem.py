"""One scenario as a quadratic programme, and its proximal step through proxsuite or qpsolvers."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import proxsuite
import qpsolvers
from scipy import sparse

from ems_gym.compiled import Floats, cores
from ems_gym.errors import InputError, check_choice

# Settings that bring the solvers whose defaults are loose to about the accuracy of the others.
_ACCURATE: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 200_000},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7},
    "proxqp": {"eps_abs": 1e-7, "check_duality_gap": True, "eps_duality_gap_abs": 1e-6, "eps_duality_gap_rel": 1e-8},
}
_GAP = 1e-4


class SolverError(RuntimeError):
    """A solver failed on a problem that has a solution."""


class ScenarioQP(NamedTuple):
    """Minimise v'Pv/2 + q'v subject to A v = b, low <= C v <= high and floor <= v <= ceiling.

    The plan is ``controls @ v + offset``. Half its squared distance from z is v'Rv/2 + (anchor - controls' z)'v, up to
    a constant, at least where v is optimal.
    """

    P: Any
    q: Floats
    A: Any
    b: Floats
    C: Any
    low: Floats
    high: Floats
    floor: Floats
    ceiling: Floats
    controls: Any
    offset: Floats
    R: Any
    anchor: Floats

    def proximal_gradient(self, target: Floats, r: float) -> Floats:
        """The linear term of the proximal problem, whose objective is divided by r."""
        return self.q / r + self.anchor - target @ self.controls

    def as_problem(self, hessian: Any, gradient: Floats, dense: bool = False) -> qpsolvers.Problem:
        """These constraints, with the given objective, as qpsolvers takes them."""
        upper, lower = np.isfinite(self.high), np.isfinite(self.low)
        rows = sparse.csr_matrix(self.C)
        inequalities, limits = sparse.vstack([rows[upper], -rows[lower]]), np.r_[self.high[upper], -self.low[lower]]

        def matrix(value: Any) -> Any:
            return None if not value.shape[0] else value.toarray() if dense else sparse.csc_matrix(value)

        bounds = (self.floor, self.ceiling) if np.isfinite(self.floor).any() else (None, None)
        return qpsolvers.Problem(
            matrix(hessian),
            gradient,
            matrix(inequalities),
            limits if len(limits) else None,
            matrix(self.A),
            self.b if len(self.b) else None,
            *bounds,
        )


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
        raise SolverError(f"{solver} found no solution. Check that the cost is bounded below, or try another solver.")
    return solution.x


class QpsolversProx:
    """The proximal step through any solver of qpsolvers, from cold each time."""

    def __init__(self, scenarios: Sequence[ScenarioQP], solver: str) -> None:
        self._scenarios, self._solver, self._r = scenarios, solver, 0.0

    def __call__(self, target: Floats, r: float) -> Floats:
        if r != self._r:
            dense, self._r = self._solver not in qpsolvers.sparse_solvers, r
            self._problems = [qp.as_problem(qp.P / r + qp.R, qp.q, dense) for qp in self._scenarios]
        plan = np.empty(target.shape)
        for s, (qp, problem) in enumerate(zip(self._scenarios, self._problems, strict=True)):
            problem.q = qp.proximal_gradient(target[s], r)
            plan[s] = qp.controls @ solve_problem(problem, self._solver) + qp.offset
        return plan


class ProxsuiteProx:
    """The proximal step through ProxQP's dense back end. Each scenario keeps its factorisation and warm start."""

    def __init__(self, scenarios: Sequence[ScenarioQP], accuracy: float) -> None:
        self._scenarios, self._accuracy, self._r = scenarios, accuracy, 0.0
        self._batch: Any = None

    def __call__(self, target: Floats, r: float) -> Floats:
        api, plan = proxsuite.proxqp, np.array([qp.offset for qp in self._scenarios])
        free = [(s, qp, qp.proximal_gradient(target[s], r)) for s, qp in enumerate(self._scenarios) if len(qp.q)]
        if self._batch is None or (r != self._r and any(qp.P.nnz for qp in self._scenarios)):
            self._batch, self._r = api.dense.BatchQP(2 * len(free)), r
            for _, qp, gradient in free:
                self._batch.insert(self._build(qp, gradient, r, precondition=True))
            # Only `insert` takes a QP with box constraints, but the batch does not count it, and solves as many as it
            # has counted. Empty ones at the end raise the count.
            while self._batch.size() < len(free):
                self._batch.init_qp_in_place(1, 0, 0)
        else:
            for at, (_, _, gradient) in enumerate(free):
                self._batch.get(at).update(g=gradient)
        _solve_batch(self._batch)
        for at, (s, qp, gradient) in enumerate(free):
            solver, guess = self._batch.get(at), api.InitialGuess
            solver.settings.initial_guess = (
                guess.WARM_START_WITH_PREVIOUS_RESULT if _solved(solver) else guess.NO_INITIAL_GUESS
            )
            # ProxQP can stall, call a feasible problem infeasible, or stop short of a bound with small residuals.
            # Then start afresh, and then without its scaling.
            info = solver.results.info
            trusted = _solved(solver) and abs(info.duality_gap) <= _GAP * (1 + abs(info.objValue))
            for precondition, tighter in ((True, 0.01), (False, 1.0)):
                if not trusted:
                    solver = self._build(qp, gradient, r, precondition)
                    solver.settings.eps_abs *= tighter
                    solver.solve()
                    trusted = _solved(solver)
            if not _solved(solver):
                raise SolverError(
                    f"ProxQP failed on scenario {s} with {solver.results.info.status.name}. Try another solver."
                )
            plan[s] += qp.controls @ solver.results.x
        return plan

    def _build(self, qp: ScenarioQP, gradient: Floats, r: float, precondition: bool) -> Any:
        dense, boxed = proxsuite.proxqp.dense, bool(np.isfinite(qp.floor).any())
        hessian = qp.P / r + qp.R
        diagonal = hessian.count_nonzero() == np.count_nonzero(hessian.diagonal())
        kind = dense.HessianType.Diagonal if diagonal else dense.HessianType.Dense
        solver = dense.QP(len(gradient), len(qp.b), len(qp.low), boxed, kind, dense.DenseBackend.PrimalDualLDLT)
        solver.settings.eps_abs, solver.settings.eps_rel = self._accuracy, 0.0
        solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = 1e-14
        solver.settings.max_iter, solver.settings.max_iter_in = 300, 100
        constraints = [qp.A.toarray(), qp.b, qp.C.toarray(), np.maximum(qp.low, -1e20), np.minimum(qp.high, 1e20)]
        box = [qp.floor, qp.ceiling] if boxed else []
        solver.init(hessian.toarray(), gradient, *constraints, *box, compute_preconditioner=precondition)
        return solver


def _solved(solver: Any) -> bool:
    return solver.results.info.status == proxsuite.proxqp.QPSolverOutput.PROXQP_SOLVED


def _solve_batch(batch: Any) -> None:
    threads = min(cores(), batch.size())
    if threads > 1 and hasattr(proxsuite.proxqp.dense, "solve_in_parallel"):  # builds without OpenMP lack it
        proxsuite.proxqp.dense.solve_in_parallel(batch, threads)
    else:
        for at in range(batch.size()):
            batch.get(at).solve()
