"""One scenario as a quadratic programme."""

from typing import Any, NamedTuple

import numpy as np
import qpsolvers
from scipy import sparse

from ems_gym.support.compiled import Floats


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
            if not value.shape[0]:
                return None
            return value.toarray() if dense else sparse.csc_matrix(value)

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
