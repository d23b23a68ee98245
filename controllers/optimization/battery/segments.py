"""Formulate the battery's scenario subproblems as quadratic programs, and solve them through qpsolvers.

There is one variable for each segment of a piecewise linear cost curve. Segments fill in order, so the proximal term is
separable over the segments and its Hessian is the identity.
"""

import numpy as np
from scipy import sparse

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import Solver
from controllers.optimization.qp.problem import ScenarioQP
from controllers.optimization.qp.with_qpsolvers import QpsolversProx


class QpsolversSolver(QpsolversProx, Solver):
    """A solver of the battery's scenario subproblems that passes them to a named solver of the qpsolvers library."""

    def __init__(self, problem: BatteryProblem, name: str) -> None:
        """Build the battery problem's quadratic programs for the named solver."""
        super().__init__(segment_qps(problem), name)


def segment_qps(problem: BatteryProblem) -> list[ScenarioQP]:
    """Build a quadratic program for each scenario of a battery problem, with a variable per cost curve segment."""
    return [_build_scenario_qp(problem, s) for s in range(len(problem.net_kw))]


def _build_scenario_qp(problem: BatteryProblem, s: int) -> ScenarioQP:
    """Build the quadratic program for one scenario of a battery problem.

    The variables, all in kW, are the power used in each cost curve segment, and then the change in stored energy since
    the start, divided by the step length, after each step. The last of those is left out if it is fixed at zero.
    """
    knots = problem.curves.knots[s]
    energy, capacity, _, _ = problem.energies_kw
    steps = len(knots)
    widths, lowest = np.diff(knots), knots[:, 0]
    used = widths > 0
    step_of = np.nonzero(used)[0]
    segments = len(step_of)
    states = steps - 1 if problem.terminal_price is None else steps
    size = segments + states
    state_zeros = np.zeros(states)
    controls = sparse.csr_matrix((np.ones(segments), (step_of, np.arange(segments))), (steps, size))
    change = sparse.eye(steps, states) - sparse.eye(steps, states, -1)
    return ScenarioQP(
        P=sparse.csr_matrix((size, size)),
        q=np.r_[problem.curves.slopes[s][used], state_zeros],
        A=controls - sparse.hstack([sparse.csr_matrix((steps, segments)), change]),
        b=-lowest,
        C=sparse.csr_matrix((0, size)),
        low=np.zeros(0),
        high=np.zeros(0),
        floor=np.r_[np.zeros(segments), state_zeros - energy],
        ceiling=np.r_[widths[used], state_zeros + capacity - energy],
        controls=controls,
        offset=lowest,
        R=sparse.diags(np.r_[np.ones(segments), state_zeros]),
        anchor=np.r_[knots[:, :-1][used], state_zeros],
    )
