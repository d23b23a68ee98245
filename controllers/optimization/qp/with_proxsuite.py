"""Solve scenario subproblems with ProxQP through proxsuite's own interface, which reuses work between solves."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import proxsuite

from controllers.optimization.hedging import SubproblemError
from controllers.optimization.qp.problem import ScenarioQP
from ems_gym.support.compiled import Floats
from ems_gym.support.threads import available_threads

_MAX_DUALITY_GAP = 1e-4
"""The largest duality gap, relative to 1 + |objective|, at which a ProxQP solution is accepted without a re-solve."""
_PROJECTION_ATTEMPTS = (
    (1.0, False, "PrimalDualLDLT", 10),
    (0.01, True, "PrimalDualLDLT", 10),
    (0.01, False, "PrimalLDLT", 100),
    (1.0, True, "PrimalLDLT", 1000),
    (1.0, False, "PrimalDualLDLT", 1000),
)
"""The ProxQP settings that are tried in turn until a projection onto linear constraints succeeds.

Each entry holds the factor on the requested accuracy, whether to precondition, the back end, and the error allowed as a
multiple of the accuracy.
"""


class ProxsuiteProx:
    """A proximal operator that solves each scenario's quadratic program with ProxQP's dense back end.

    Each scenario keeps its factorisation and warm start between calls.
    """

    def __init__(self, scenarios: Sequence[ScenarioQP], accuracy: float) -> None:
        """Store the scenarios' quadratic programs and the absolute accuracy to ask of ProxQP."""
        self._scenarios, self._accuracy = scenarios, accuracy
        self._r = 0.0
        self._batch: Any = None

    def __call__(self, target: Floats, r: float) -> Floats:
        """Return each scenario's plan that minimises its cost plus r/2 |plan - target|^2, solved by ProxQP."""
        # A scenario whose limits leave it no choice has no variables.
        with_variables = [
            (s, qp, qp.proximal_gradient(target[s], r)) for s, qp in enumerate(self._scenarios) if len(qp.q)
        ]
        if self._batch is None or (r != self._r and any(qp.P.nnz for qp in self._scenarios)):
            built = (self._build(qp, gradient, r, precondition=True) for _, qp, gradient in with_variables)
            self._batch = _make_batch(built, len(with_variables))
            self._r = r
        else:
            for index, (_, _, gradient) in enumerate(with_variables):
                self._batch.get(index).update(g=gradient)
        _solve_batch(self._batch)

        plan = np.array([qp.offset for qp in self._scenarios])
        for index, (s, qp, gradient) in enumerate(with_variables):
            solver = self._batch.get(index)
            guess = proxsuite.proxqp.InitialGuess
            warm = _solved(solver)
            solver.settings.initial_guess = guess.WARM_START_WITH_PREVIOUS_RESULT if warm else guess.NO_INITIAL_GUESS
            if not _trusted(solver):
                solver = self._solve_from_scratch(s, gradient, r)
            plan[s] += qp.controls @ solver.results.x
        return plan

    def _solve_from_scratch(self, s: int, gradient: Floats, r: float) -> Any:
        """Re-solve one scenario with ProxQP from a cold start, and return the solver that holds the result.

        The first attempt uses a tighter tolerance and the second no preconditioner. If both fail, raise a
        `SubproblemError`.
        """
        for precondition, accuracy_factor in ((True, 0.01), (False, 1.0)):
            solver = self._build(self._scenarios[s], gradient, r, precondition)
            solver.settings.eps_abs *= accuracy_factor
            solver.solve()
            if _solved(solver):
                return solver
        raise SubproblemError(
            f"ProxQP failed on scenario {s} with {solver.results.info.status.name}. Try another solver."
        )

    def _build(self, qp: ScenarioQP, gradient: Floats, r: float, precondition: bool) -> Any:
        """Create and initialise a dense ProxQP solver for one scenario's proximal subproblem, without solving it."""
        dense, has_bounds = proxsuite.proxqp.dense, bool(np.isfinite(qp.floor).any())
        hessian = qp.P / r + qp.R
        diagonal = hessian.count_nonzero() == np.count_nonzero(hessian.diagonal())
        kind = dense.HessianType.Diagonal if diagonal else dense.HessianType.Dense
        solver = dense.QP(len(gradient), len(qp.b), len(qp.low), has_bounds, kind, dense.DenseBackend.PrimalDualLDLT)
        _configure_solver(solver.settings, self._accuracy)
        constraints = [qp.A.toarray(), qp.b, qp.C.toarray(), np.maximum(qp.low, -1e20), np.minimum(qp.high, 1e20)]
        box = [qp.floor, qp.ceiling] if has_bounds else []
        solver.init(hessian.toarray(), gradient, *constraints, *box, compute_preconditioner=precondition)
        return solver


def nearest_point(
    target: Floats, rows: Floats, low: Floats, high: Floats, floor: Floats, ceiling: Floats, accuracy: float
) -> tuple[Floats, Floats]:
    """Project a point onto linear constraints with ProxQP, and return the projection and the rows' multipliers.

    The projection is the point nearest to ``target`` with low <= rows @ point <= high and floor <= point <= ceiling.
    The last row may be an equality. A multiplier is positive where its row pushes the point up.
    """
    dense, count = proxsuite.proxqp.dense, len(rows) - int(low[-1] == high[-1])  # the number of inequalities
    data = (np.eye(len(target)), -target, rows[count:], low[count:], rows[:count], low[:count], high[:count])
    box = np.maximum(floor, -1e20), np.minimum(ceiling, 1e20)
    for accuracy_factor, precondition, backend, error_factor in _PROJECTION_ATTEMPTS:
        kinds = dense.HessianType.Diagonal, getattr(dense.DenseBackend, backend)
        solver = dense.QP(len(target), len(rows) - count, count, True, *kinds)
        _configure_solver(solver.settings, accuracy_factor * accuracy)
        solver.init(*data, *box, compute_preconditioner=precondition)
        solver.solve()
        point, results = solver.results.x.copy(), solver.results
        multipliers = -np.concatenate([results.z[:count], results.y])
        # ProxQP can stop short of a bound with small residuals.
        error = np.abs(np.minimum(np.maximum(target + multipliers @ rows, floor), ceiling) - point).max()
        if _solved(solver) and error <= error_factor * accuracy:
            return point, multipliers
    raise SubproblemError(f"ProxQP failed, ending with {solver.results.info.status.name}. Try another solver.")


def _configure_solver(settings: Any, accuracy: float) -> None:
    """Set a ProxQP solver's absolute accuracy, infeasibility tolerances and iteration limits."""
    settings.eps_abs, settings.eps_rel = accuracy, 0.0
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-14
    settings.max_iter, settings.max_iter_in = 300, 100


def _solved(solver: Any) -> bool:
    """Return whether a ProxQP solver reports that it solved its quadratic program."""
    return solver.results.info.status == proxsuite.proxqp.QPSolverOutput.PROXQP_SOLVED


def _trusted(solver: Any) -> bool:
    """Return whether a ProxQP solver reports success and also has a small duality gap.

    ProxQP can stall, report a feasible problem as infeasible, or stop short of a bound with small residuals.
    """
    info = solver.results.info
    return _solved(solver) and abs(info.duality_gap) <= _MAX_DUALITY_GAP * (1 + abs(info.objValue))


def _make_batch(solvers: Iterable[Any], count: int) -> Any:
    """Collect ``count`` ProxQP solvers into a ``BatchQP``, so that they can be solved in parallel."""
    batch = proxsuite.proxqp.dense.BatchQP(2 * count)
    for solver in solvers:
        batch.insert(solver)
    # Only `insert` accepts a QP with box constraints, but it does not increase the batch's size, and the batch only
    # solves that many QPs. Appending empty QPs raises the size.
    while batch.size() < count:
        batch.init_qp_in_place(1, 0, 0)
    return batch


def _solve_batch(batch: Any) -> None:
    """Solve every quadratic program in a ProxQP batch, in parallel threads if possible."""
    threads = min(available_threads(), batch.size())
    if threads > 1 and hasattr(proxsuite.proxqp.dense, "solve_in_parallel"):  # builds without OpenMP lack it
        proxsuite.proxqp.dense.solve_in_parallel(batch, threads)
    else:
        for index in range(batch.size()):
            batch.get(index).solve()
