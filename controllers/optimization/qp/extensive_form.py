"""Solve all scenarios as one sparse quadratic program (the extensive form, or deterministic equivalent).

The objective is the expected cost plus alpha/2 times the variance of the controls, with non-anticipativity as equality
constraints. It serves as an independent check on progressive hedging, and as the baseline for its speed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qpsolvers
from scipy import sparse

from controllers.optimization.qp.problem import ScenarioQP
from controllers.optimization.qp.with_qpsolvers import solve_problem
from controllers.optimization.tree import ScenarioTree, project
from ems_gym.support.compiled import Floats
from ems_gym.support.highs import solve_linear_program


def whole_qp(scenarios: Sequence[ScenarioQP], tree: ScenarioTree, alpha: float) -> ScenarioQP:
    """Combine all scenarios into one quadratic program with non-anticipativity constraints and the variance penalty.

    The variables are those of each scenario and then, if alpha > 0, a free centre for each decision. The mean squared
    distance from a centre is smallest at the mean, where it equals the variance. This form keeps the Hessian sparse.
    """
    count, decisions = tree.leaders.shape
    centres = decisions if alpha else 0

    def block_diagonal(matrices: Sequence[Any]) -> Any:
        """Stack the scenarios' matrices block-diagonally, with zero columns for the centre variables."""
        return sparse.block_diag([*matrices, sparse.csr_matrix((0, centres))], format="csr")

    def concatenate_field(name: str, *tail: float) -> Floats:
        """Concatenate the named vector of all scenarios, followed by the ``tail`` value for each centre variable."""
        return np.concatenate([*(getattr(qp, name) for qp in scenarios), np.repeat(tail, centres)])

    controls, offset = block_diagonal([qp.controls for qp in scenarios]), concatenate_field("offset")
    weighted = list(zip(tree.weights, scenarios, strict=True))
    hessian = sparse.block_diag([*(w * qp.P for w, qp in weighted), sparse.csr_matrix((centres, centres))])
    gradient = np.concatenate([*(w * qp.q for w, qp in weighted), np.zeros(centres)])
    entries = np.arange(count * decisions)
    if alpha:
        centre = sparse.csr_matrix(
            (np.ones(len(entries)), (entries, len(gradient) - centres + entries % decisions)), controls.shape
        )
        deviation = controls - centre
        penalty = deviation.T @ sparse.diags(alpha * tree.weights.repeat(decisions))
        hessian, gradient = hessian + penalty @ deviation, gradient + penalty @ offset
    leader = tree.leaders.ravel() * decisions + entries % decisions
    entries, leader = entries[entries != leader], leader[entries != leader]
    return ScenarioQP(
        P=hessian,
        q=gradient,
        A=sparse.vstack([block_diagonal([qp.A for qp in scenarios]), controls[entries] - controls[leader]]),
        b=np.r_[concatenate_field("b"), offset[leader] - offset[entries]],
        C=block_diagonal([qp.C for qp in scenarios]),
        low=concatenate_field("low"),
        high=concatenate_field("high"),
        floor=concatenate_field("floor", -np.inf),
        ceiling=concatenate_field("ceiling", np.inf),
        controls=controls,
        offset=offset,
        R=controls.T @ controls,
        anchor=offset @ controls,
    )


def solve_whole(
    scenarios: Sequence[ScenarioQP], tree: ScenarioTree, alpha: float, solver: str, **settings: Any
) -> Floats:
    """Solve all scenarios as one quadratic program, and return the optimal plan of shape (scenarios, decisions)."""
    qp = whole_qp(scenarios, tree, alpha)
    values = solve_problem(qp.as_problem(qp.P, qp.q, solver not in qpsolvers.sparse_solvers), solver, **settings)
    return project(tree, (qp.controls @ values + qp.offset).reshape(tree.leaders.shape))


def is_feasible(qp: ScenarioQP) -> bool:
    """Return whether any point satisfies a quadratic program's constraints, by solving a linear program with HiGHS."""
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
