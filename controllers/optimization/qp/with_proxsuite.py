"""The proximal step through proxsuite's own interface, which keeps its work between solves."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import proxsuite

from controllers.optimization.hedging import SubproblemError
from controllers.optimization.qp.problem import ScenarioQP
from ems_gym.support.compiled import Floats
from ems_gym.support.threads import cores

_TRUSTED_GAP = 1e-4
_ATTEMPTS = (
    (1.0, False, "PrimalDualLDLT", 10),
    (0.01, True, "PrimalDualLDLT", 10),
    (0.01, False, "PrimalLDLT", 100),
    (1.0, True, "PrimalLDLT", 1000),
    (1.0, False, "PrimalDualLDLT", 1000),
)
"""The share of the accuracy to ask for, whether to scale, the back end, and the error allowed, in accuracies."""


class ProxsuiteProx:
    """The proximal step through ProxQP's dense back end. Each scenario keeps its factorisation and warm start."""

    def __init__(self, scenarios: Sequence[ScenarioQP], accuracy: float) -> None:
        self._scenarios, self._accuracy = scenarios, accuracy
        self._r = 0.0
        self._batch: Any = None

    def __call__(self, target: Floats, r: float) -> Floats:
        # A scenario whose limits leave it no choice has no variables.
        free = [(s, qp, qp.proximal_gradient(target[s], r)) for s, qp in enumerate(self._scenarios) if len(qp.q)]
        if self._batch is None or (r != self._r and any(qp.P.nnz for qp in self._scenarios)):
            built = (self._build(qp, gradient, r, precondition=True) for _, qp, gradient in free)
            self._batch = _batch_of(built, len(free))
            self._r = r
        else:
            for at, (_, _, gradient) in enumerate(free):
                self._batch.get(at).update(g=gradient)
        _solve_batch(self._batch)

        plan = np.array([qp.offset for qp in self._scenarios])
        for at, (s, qp, gradient) in enumerate(free):
            solver = self._batch.get(at)
            guess = proxsuite.proxqp.InitialGuess
            warm = _solved(solver)
            solver.settings.initial_guess = guess.WARM_START_WITH_PREVIOUS_RESULT if warm else guess.NO_INITIAL_GUESS
            if not _trusted(solver):
                solver = self._solve_afresh(s, gradient, r)
            plan[s] += qp.controls @ solver.results.x
        return plan

    def _solve_afresh(self, s: int, gradient: Floats, r: float) -> Any:
        """From cold and more tightly, and failing that without ProxQP's scaling."""
        for precondition, tighter in ((True, 0.01), (False, 1.0)):
            solver = self._build(self._scenarios[s], gradient, r, precondition)
            solver.settings.eps_abs *= tighter
            solver.solve()
            if _solved(solver):
                return solver
        raise SubproblemError(
            f"ProxQP failed on scenario {s} with {solver.results.info.status.name}. Try another solver."
        )

    def _build(self, qp: ScenarioQP, gradient: Floats, r: float, precondition: bool) -> Any:
        dense, boxed = proxsuite.proxqp.dense, bool(np.isfinite(qp.floor).any())
        hessian = qp.P / r + qp.R
        diagonal = hessian.count_nonzero() == np.count_nonzero(hessian.diagonal())
        kind = dense.HessianType.Diagonal if diagonal else dense.HessianType.Dense
        solver = dense.QP(len(gradient), len(qp.b), len(qp.low), boxed, kind, dense.DenseBackend.PrimalDualLDLT)
        _set_up(solver.settings, self._accuracy)
        constraints = [qp.A.toarray(), qp.b, qp.C.toarray(), np.maximum(qp.low, -1e20), np.minimum(qp.high, 1e20)]
        box = [qp.floor, qp.ceiling] if boxed else []
        solver.init(hessian.toarray(), gradient, *constraints, *box, compute_preconditioner=precondition)
        return solver


def nearest_point(
    wish: Floats, rows: Floats, low: Floats, high: Floats, floor: Floats, ceiling: Floats, accuracy: float
) -> tuple[Floats, Floats]:
    """The point nearest to ``wish`` with low <= rows @ point <= high and floor <= point <= ceiling.

    The last row is an equality. With the point come the rows' multipliers, positive where they pull it up.
    """
    dense = proxsuite.proxqp.dense
    data = (np.eye(len(wish)), -wish, rows[-1:], low[-1:], rows[:-1], low[:-1], high[:-1])
    box = np.maximum(floor, -1e20), np.minimum(ceiling, 1e20)
    for tighter, precondition, backend, slack in _ATTEMPTS:
        kinds = dense.HessianType.Diagonal, getattr(dense.DenseBackend, backend)
        solver = dense.QP(len(wish), 1, len(rows) - 1, True, *kinds)
        _set_up(solver.settings, tighter * accuracy)
        solver.init(*data, *box, compute_preconditioner=precondition)
        solver.solve()
        point, results = solver.results.x.copy(), solver.results
        pulls = -np.concatenate([results.z[: len(rows) - 1], results.y])
        # ProxQP can stop short of a bound with small residuals.
        error = np.abs(np.minimum(np.maximum(wish + pulls @ rows, floor), ceiling) - point).max()
        if _solved(solver) and error <= slack * accuracy:
            return point, pulls
    raise SubproblemError(f"ProxQP failed, ending with {solver.results.info.status.name}. Try another solver.")


def _set_up(settings: Any, accuracy: float) -> None:
    settings.eps_abs, settings.eps_rel = accuracy, 0.0
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-14
    settings.max_iter, settings.max_iter_in = 300, 100


def _solved(solver: Any) -> bool:
    return solver.results.info.status == proxsuite.proxqp.QPSolverOutput.PROXQP_SOLVED


def _trusted(solver: Any) -> bool:
    """ProxQP can stall, call a feasible problem infeasible, or stop short of a bound with small residuals."""
    info = solver.results.info
    return _solved(solver) and abs(info.duality_gap) <= _TRUSTED_GAP * (1 + abs(info.objValue))


def _batch_of(solvers: Iterable[Any], count: int) -> Any:
    batch = proxsuite.proxqp.dense.BatchQP(2 * count)
    for solver in solvers:
        batch.insert(solver)
    # Only `insert` takes a QP with box constraints, but the batch does not count it, and solves as many as it has
    # counted. Empty ones at the end raise the count.
    while batch.size() < count:
        batch.init_qp_in_place(1, 0, 0)
    return batch


def _solve_batch(batch: Any) -> None:
    threads = min(cores(), batch.size())
    if threads > 1 and hasattr(proxsuite.proxqp.dense, "solve_in_parallel"):  # builds without OpenMP lack it
        proxsuite.proxqp.dense.solve_in_parallel(batch, threads)
    else:
        for at in range(batch.size()):
            batch.get(at).solve()
