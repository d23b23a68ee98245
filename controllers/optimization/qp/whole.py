"""All scenarios as one sparse quadratic programme: the independent check on hedging, and the speed to beat."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qpsolvers
from scipy import sparse

from controllers.optimization.qp.problem import ScenarioQP
from controllers.optimization.qp.with_qpsolvers import solve_problem
from controllers.optimization.tree import Tree, project
from ems_gym.support.compiled import Floats
from ems_gym.support.highs import solve_linear_program


def whole_qp(scenarios: Sequence[ScenarioQP], tree: Tree, alpha: float) -> ScenarioQP:
    """The variables are those of each scenario and then, if alpha > 0, a free centre for each decision.

    The mean squared distance from a centre is least at the mean, where it is the variance; this keeps P sparse.
    """
    count, decisions = tree.leaders.shape
    centres = decisions if alpha else 0

    def blocks(matrices: Sequence[Any]) -> Any:
        return sparse.block_diag([*matrices, sparse.csr_matrix((0, centres))], format="csr")

    def joined(name: str, *tail: float) -> Floats:
        return np.concatenate([*(getattr(qp, name) for qp in scenarios), np.repeat(tail, centres)])

    controls, offset = blocks([qp.controls for qp in scenarios]), joined("offset")
    weighted = list(zip(tree.weights, scenarios, strict=True))
    hessian = sparse.block_diag([*(w * qp.P for w, qp in weighted), sparse.csr_matrix((centres, centres))])
    gradient = np.concatenate([*(w * qp.q for w, qp in weighted), np.zeros(centres)])
    own = np.arange(count * decisions)
    if alpha:
        centre = sparse.csr_matrix(
            (np.ones(len(own)), (own, len(gradient) - centres + own % decisions)), controls.shape
        )
        deviation = controls - centre
        penalty = deviation.T @ sparse.diags(alpha * tree.weights.repeat(decisions))
        hessian, gradient = hessian + penalty @ deviation, gradient + penalty @ offset
    leader = tree.leaders.ravel() * decisions + own % decisions
    own, leader = own[own != leader], leader[own != leader]
    return ScenarioQP(
        P=hessian,
        q=gradient,
        A=sparse.vstack([blocks([qp.A for qp in scenarios]), controls[own] - controls[leader]]),
        b=np.r_[joined("b"), offset[leader] - offset[own]],
        C=blocks([qp.C for qp in scenarios]),
        low=joined("low"),
        high=joined("high"),
        floor=joined("floor", -np.inf),
        ceiling=joined("ceiling", np.inf),
        controls=controls,
        offset=offset,
        R=controls.T @ controls,
        anchor=offset @ controls,
    )


def solve_whole(scenarios: Sequence[ScenarioQP], tree: Tree, alpha: float, solver: str, **settings: Any) -> Floats:
    """The optimal plan, of shape (scenarios, decisions)."""
    qp = whole_qp(scenarios, tree, alpha)
    values = solve_problem(qp.as_problem(qp.P, qp.q, solver not in qpsolvers.sparse_solvers), solver, **settings)
    return project(tree, (qp.controls @ values + qp.offset).reshape(tree.leaders.shape))


def is_feasible(qp: ScenarioQP) -> bool:
    """Whether any point meets the constraints, by HiGHS."""
    inequalities, limits = sparse.vstack([qp.C, -qp.C], format="csr"), np.r_[qp.high, -qp.low]
    result = solve_linear_program(
        "tell whether the problem is feasible",
        "Use fewer scenarios, or fewer steps.",
        c=np.zeros(len(qp.q)),
        A_ub=inequalities[np.isfinite(limits)],
        b_ub=limits[np.isfinite(limits)],
        A_eq=qp.A,
        b_eq=qp.b,
        bounds=np.column_stack([qp.floor, qp.ceiling]),
    )
    return result is not None
