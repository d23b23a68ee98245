"""The quadratic program of one scenario, in a form that does not depend on the solver."""

from typing import Any, NamedTuple

import numpy as np
import qpsolvers
from scipy import sparse

from ems_gym.support.compiled import Floats


class ScenarioQP(NamedTuple):
    """One scenario's quadratic program, with the affine map from its variables v to the plan.

    Minimise v'Pv/2 + q'v subject to A v = b, low <= C v <= high and floor <= v <= ceiling.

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
        """Return the linear term of the quadratic program that minimises cost / r + |plan - target|^2 / 2."""
        return self.q / r + self.anchor - target @ self.controls

    def as_problem(self, hessian: Any, gradient: Floats, dense: bool = False) -> qpsolvers.Problem:
        """Build a ``qpsolvers.Problem`` from this scenario's constraints and the given Hessian and linear term."""
        upper, lower = np.isfinite(self.high), np.isfinite(self.low)
        rows = sparse.csr_matrix(self.C)
        inequalities, limits = sparse.vstack([rows[upper], -rows[lower]]), np.r_[self.high[upper], -self.low[lower]]

        def convert_matrix(value: Any) -> Any:
            """Convert a sparse matrix to the dense or CSC form that the solver takes, or None if it has no rows."""
            if not value.shape[0]:
                return None
            return value.toarray() if dense else sparse.csc_matrix(value)

        bounds = (self.floor, self.ceiling) if np.isfinite(self.floor).any() else (None, None)
        return qpsolvers.Problem(
            convert_matrix(hessian),
            gradient,
            convert_matrix(inequalities),
            limits if len(limits) else None,
            convert_matrix(self.A),
            self.b if len(self.b) else None,
            *bounds,
        )
