"""The battery's scenarios as quadratic programmes, for qpsolvers.

There is one variable for each segment of a cost curve. Segments fill in order, so the proximal term separates over
them and its Hessian is the identity.
"""

import numpy as np
from scipy import sparse

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import Solver
from controllers.optimization.qp.problem import ScenarioQP
from controllers.optimization.qp.with_qpsolvers import QpsolversProx


class QpsolversSolver(QpsolversProx, Solver):
    """The solver of qpsolvers that has this name."""

    def __init__(self, problem: BatteryProblem, name: str) -> None:
        super().__init__(segment_qps(problem), name)


def segment_qps(problem: BatteryProblem) -> list[ScenarioQP]:
    """After the segments, the variables are the changes of energy since the start, divided by the step."""
    return [_scenario(problem, s) for s in range(len(problem.net_kw))]


def _scenario(problem: BatteryProblem, s: int) -> ScenarioQP:
    knots, hours = problem.curves.knots[s], problem.plant.step_hours
    energy, capacity = problem.energy_kwh / hours, problem.plant.usable_kwh / hours
    steps = len(knots)
    widths, lowest = np.diff(knots), knots[:, 0]
    used = widths > 0
    step_of = np.nonzero(used)[0]
    segments = len(step_of)
    states = steps - 1
    size = segments + states
    none = np.zeros(states)
    controls = sparse.csr_matrix((np.ones(segments), (step_of, np.arange(segments))), (steps, size))
    change = sparse.eye(steps, states) - sparse.eye(steps, states, -1)
    return ScenarioQP(
        P=sparse.csr_matrix((size, size)),
        q=np.r_[problem.curves.slopes[s][used], none],
        A=controls - sparse.hstack([sparse.csr_matrix((steps, segments)), change]),
        b=-lowest,
        C=sparse.csr_matrix((0, size)),
        low=np.zeros(0),
        high=np.zeros(0),
        floor=np.r_[np.zeros(segments), none - energy],
        ceiling=np.r_[widths[used], none + capacity - energy],
        controls=controls,
        offset=lowest,
        R=sparse.diags(np.r_[np.ones(segments), none]),
        anchor=np.r_[knots[:, :-1][used], none],
    )
