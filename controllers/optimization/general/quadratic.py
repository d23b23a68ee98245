"""Formulate each scenario of a general stochastic control problem as a quadratic program."""

import numpy as np
from scipy import sparse

from controllers.optimization.general.costs import FullQuadratic
from controllers.optimization.general.problem import ControlProblem
from controllers.optimization.qp.problem import ScenarioQP


def scenario_qps(problem: ControlProblem) -> list[ScenarioQP]:
    """Build one sparse quadratic program for each scenario of a general control problem.

    The variables are (state, control) for each step, then the final state. The objective is divided by the step length,
    like the proximal term. It is zero unless both the running and the terminal cost are quadratic.
    """
    system, _, cost, final_cost = problem.expanded
    scenarios, steps, n, width = system.dynamics.shape
    size = steps * width + n
    is_state = np.arange(size) % width < n
    identity = sparse.eye(size, format="csr")
    states, controls = identity[is_state], identity[~is_state]

    def block_diagonal(blocks: np.ndarray, last: np.ndarray) -> sparse.csr_matrix:
        """Build a sparse block-diagonal matrix from one block for each step and a final block."""
        return sparse.block_diag([sparse.coo_matrix(block) for block in (*blocks, last)], format="csr")

    qps = []
    for s in range(scenarios):
        hessian, gradient = sparse.csr_matrix((size, size)), np.zeros(size)
        if isinstance(cost, FullQuadratic) and isinstance(final_cost, FullQuadratic):
            hessian = block_diagonal(cost.hessian[s], final_cost.hessian[s] / problem.step)
            gradient = np.r_[cost.gradient[s].ravel(), final_cost.gradient[s] / problem.step]
        no_rows, high = np.zeros((0, n)), -system.limit_offsets[s].ravel()
        dynamics_rows = states[n:] - block_diagonal(system.dynamics[s], no_rows)
        qps.append(
            ScenarioQP(
                P=hessian,
                q=gradient,
                A=sparse.vstack([states[:n], dynamics_rows, sparse.csr_matrix(system.terminal[s]) @ states[-n:]]),
                b=np.r_[system.initial_state[s], system.disturbance[s].ravel(), -system.terminal_offsets[s]],
                C=block_diagonal(system.limits[s], no_rows),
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
