"""A general problem's scenarios as quadratic programmes."""

import numpy as np
from scipy import sparse

from controllers.optimization.general.costs import FullQuadratic
from controllers.optimization.general.problem import ControlProblem
from controllers.optimization.qp.problem import ScenarioQP


def scenario_qps(problem: ControlProblem) -> list[ScenarioQP]:
    """The variables are (state, control) for each step, then the final state. A cost that is not quadratic is left out.

    Objectives are divided by the step, like the proximal term.
    """
    system, _, cost, final_cost = problem.expanded
    scenarios, steps, n, width = system.dynamics.shape
    size = steps * width + n
    is_state = np.arange(size) % width < n
    identity = sparse.eye(size, format="csr")
    states, controls = identity[is_state], identity[~is_state]

    def stepwise(blocks: np.ndarray, last: np.ndarray) -> sparse.csr_matrix:
        return sparse.block_diag([sparse.coo_matrix(block) for block in (*blocks, last)], format="csr")

    qps = []
    for s in range(scenarios):
        hessian, gradient = sparse.csr_matrix((size, size)), np.zeros(size)
        if isinstance(cost, FullQuadratic) and isinstance(final_cost, FullQuadratic):
            hessian = stepwise(cost.hessian[s], final_cost.hessian[s] / problem.step)
            gradient = np.r_[cost.gradient[s].ravel(), final_cost.gradient[s] / problem.step]
        none, high = np.zeros((0, n)), -system.limit_offsets[s].ravel()
        moves = states[n:] - stepwise(system.dynamics[s], none)
        qps.append(
            ScenarioQP(
                P=hessian,
                q=gradient,
                A=sparse.vstack([states[:n], moves, sparse.csr_matrix(system.terminal[s]) @ states[-n:]]),
                b=np.r_[system.initial_state[s], system.disturbance[s].ravel(), -system.terminal_offsets[s]],
                C=stepwise(system.limits[s], none),
                low=np.full(len(high), -np.inf),
                high=high,
                floor=np.full(size, -np.inf),
                ceiling=np.full(size, np.inf),
                controls=controls,
                offset=np.zeros(controls.shape[0]),
                R=controls.T @ controls,
                anchor=np.zeros(size),
            )
        )
    return qps
