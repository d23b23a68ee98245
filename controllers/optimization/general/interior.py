"""A primal-dual path-following method for the proximal subproblems of many scenarios at once.

Each scenario minimises a smooth convex cost plus r/2 |controls - target|^2, subject to linear dynamics and constraints.
As in the paper (arXiv 2411.02015), Newton's method is applied to the optimality conditions. Complementarity is written
with the smoothed Fischer-Burmeister function FB(mu, g, eps) = mu - g - sqrt(mu^2 + g^2 + 2 eps), and eps is reduced
towards zero. With the multipliers mu eliminated and the unknowns ordered by step, each Newton system is banded, so the
work is linear in the horizon.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from controllers.optimization.general.costs import Derivatives
from controllers.optimization.hedging import SubproblemError
from ems_gym.support.compiled import Floats, Ints

_FINAL_EPSILON = 1e-11
"""The smallest value of the interior solver's relative smoothing parameter eps, at which a solve finishes."""
_EPSILON_REDUCTION = 0.1
"""The factor by which the interior solver multiplies its smoothing parameter eps once the residuals are small."""
_PATH_NEIGHBOURHOOD = 1.0
"""The largest residual at which the interior solver reduces eps, in units of sqrt(eps) times a typical control."""
_MAX_NEWTON_STEPS = 600
"""The maximum number of Newton steps in one call of the interior solver, after which it raises an error."""
_MAX_STEP_HALVINGS = 30
"""The maximum number of times that the interior solver's line search halves the length of a Newton step."""
_REGULARISATION = 1e-13
"""A tiny diagonal term that keeps the interior solver's Newton matrix invertible with redundant terminal equalities."""

Cost = Callable[[Floats, Ints, Floats], Derivatives]
"""A `SmoothCost` that also receives each scenario's smoothing parameter eps, with which it may smooth its kinks."""


class LinearSystem(NamedTuple):
    """The linear dynamics and constraints of a control problem, as arrays with a leading axis of scenarios.

    In the formulas below, v is the state followed by the control.
    """

    initial_state: Floats
    dynamics: Floats
    """The next state is ``dynamics @ v + disturbance``."""
    disturbance: Floats
    limits: Floats
    """The inequality constraints of each step are ``limits @ v + limit_offsets <= 0``."""
    limit_offsets: Floats
    terminal: Floats
    """The terminal constraints are ``terminal @ final_state + terminal_offsets == 0``."""
    terminal_offsets: Floats


class _Linearisation(NamedTuple):
    """The residuals of the optimality conditions and the cost's Hessians at one iterate of the interior solver."""

    conditions: Floats
    """The residuals of stationarity, the dynamics and the terminal constraints, in the order of the unknowns."""
    complementarity: Floats
    slack: Floats
    hessian: Floats
    final_hessian: Floats

    @property
    def merit(self) -> Floats:
        """Each scenario's sum of squared optimality residuals (infinity if not finite), used in the line search."""
        merit = (self.conditions**2).sum(axis=1) + (self.complementarity**2).sum(axis=(1, 2))
        return np.where(np.isfinite(merit), merit, np.inf)

    @property
    def max_residual(self) -> Floats:
        """Each scenario's largest absolute residual of the optimality conditions, including complementarity."""
        return np.maximum(np.abs(self.conditions).max(axis=1), np.abs(self.complementarity).max(axis=(1, 2), initial=0))


class InteriorProx:
    """A proximal operator that solves all scenarios' subproblems by a warm-started primal-dual Newton method.

    The unknowns of a scenario are (state, control, costate) for each step, then the final state and its multiplier.
    ``size`` is a typical control, and ``curvature`` is a typical cost gradient divided by that size, by default r. They
    scale the problem so that the smoothing parameter eps is relative.
    """

    def __init__(
        self, system: LinearSystem, cost: Cost, final_cost: Cost, size: float, curvature: float | None = None
    ) -> None:
        """Store the problem, and set the initial guess to the initial state with zero controls."""
        self._system, self._cost, self._final_cost = system, cost, final_cost
        self._size, self._given_curvature = size, curvature
        scenarios, self._steps, self._states, self._width = system.dynamics.shape
        self._block = self._width + self._states
        self._unknowns = np.zeros((scenarios, self._steps * self._block + self._states + system.terminal.shape[1]))
        stages, final = self._split_unknowns(self._unknowns)
        stages[..., : self._states], final[:, : self._states] = system.initial_state[:, None], system.initial_state
        self._multipliers = np.full(system.limit_offsets.shape, size)
        self._previous_call: tuple[Floats, float] | None = None

    def __call__(self, target: Floats, r: float) -> Floats:
        """Return each scenario's controls that minimise its cost plus r/2 |controls - target|^2."""
        epsilon = np.ones(len(target))
        if self._previous_call is not None and self._previous_call[1] == r:
            moved = np.abs(target - self._previous_call[0]).max(axis=1) / self._size
            epsilon = np.clip((0.03 * moved) ** 2, _FINAL_EPSILON, 1)
        self._previous_call = (target, r)
        self._curvature = self._given_curvature or r
        self._target, self._r = target.reshape(len(target), self._steps, -1), r
        with np.errstate(all="ignore"):  # a trial point may leave the cost's domain
            self._follow_path(epsilon)
        return self._split_unknowns(self._unknowns)[0][..., self._states : self._width].reshape(target.shape).copy()

    def _follow_path(self, epsilon: Floats) -> None:
        """Take damped Newton steps, reducing the smoothing parameter eps, until every scenario has converged.

        The stored unknowns and multipliers are updated in place. Raise a `SubproblemError` if the step limit is
        reached.
        """
        active = np.arange(len(epsilon))
        for _ in range(_MAX_NEWTON_STEPS):
            unknowns, multipliers, eps = self._unknowns[active], self._multipliers[active], epsilon[active]
            current = self._linearise(active, unknowns, multipliers, eps)
            change, multiplier_change = self._newton_step(active, current, multipliers, eps)
            merit, max_residual = current.merit, current.max_residual
            length, searching = np.ones(len(active)), np.arange(len(active))
            for _ in range(_MAX_STEP_HALVINGS):
                trial = unknowns[searching] + length[searching, None] * change[searching]
                trial_multipliers = (
                    multipliers[searching] + length[searching, None, None] * multiplier_change[searching]
                )
                at_trial = self._linearise(active[searching], trial, trial_multipliers, eps[searching])
                better = at_trial.merit <= (1 - 1e-4 * length[searching]) * merit[searching]
                moved = active[searching[better]]
                self._unknowns[moved], self._multipliers[moved] = trial[better], trial_multipliers[better]
                max_residual[searching[better]] = at_trial.max_residual[better]
                searching = searching[~better]
                length[searching] /= 2
                if not len(searching):
                    break
            centred = max_residual <= _PATH_NEIGHBOURHOOD * self._size * np.sqrt(eps)
            epsilon[active[centred]] = np.maximum(_EPSILON_REDUCTION * eps[centred], _FINAL_EPSILON)
            epsilon[active[~centred & (length < 0.01)]] *= 30  # stalled near a corner, so smooth more
            active = active[~(centred & (eps <= _FINAL_EPSILON))]
            if not len(active):
                return
        raise SubproblemError(
            f"The interior solver did not converge on scenario {active[0]}. Is its cost smooth and convex?"
        )

    def _split_unknowns(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Split the interior solver's unknowns into two views: the blocks of the steps, and the terminal block."""
        end = self._steps * self._block
        return unknowns[..., :end].reshape(*unknowns.shape[:-1], self._steps, self._block), unknowns[..., end:]

    def _linearise(self, active: Ints, unknowns: Floats, multipliers: Floats, eps: Floats) -> _Linearisation:
        """Evaluate the optimality residuals and the cost's Hessians at an iterate, for the active scenarios."""
        n, width, system = self._states, self._width, self._system
        stages, final = self._split_unknowns(unknowns)
        v, costate, final_state = stages[..., :width], stages[..., width:], final[:, :n]
        dynamics, limits, terminal = system.dynamics[active], system.limits[active], system.terminal[active]
        _, gradient, hessian = self._cost(v, active, eps)
        _, final_gradient, final_hessian = self._final_cost(final_state, active, eps)

        conditions = np.empty(unknowns.shape)
        rows, final_rows = self._split_unknowns(conditions)
        rows[..., :width] = (
            gradient / self._curvature + _transposed_matvec(dynamics, costate) + _transposed_matvec(limits, multipliers)
        )
        rows[..., n:width] += self._r / self._curvature * (v[..., n:] - self._target[active])
        rows[:, 1:, :n] -= costate[:, :-1]
        rows[:, 0, :n] = 0  # the first state is given
        next_state = np.concatenate([v[:, 1:, :n], final_state[:, None]], axis=1)
        rows[..., width:] = _matvec(dynamics, v) + system.disturbance[active] - next_state
        final_rows[:, :n] = (
            final_gradient / self._curvature - costate[:, -1] + _transposed_matvec(terminal, final[:, n:])
        )
        final_rows[:, n:] = _matvec(terminal, final_state) + system.terminal_offsets[active]
        slack = _matvec(limits, v) + system.limit_offsets[active]
        complementarity = multipliers - slack - np.sqrt(multipliers**2 + slack**2 + self._smoothing_term(eps))
        return _Linearisation(conditions, complementarity, slack, hessian, final_hessian)

    def _smoothing_term(self, eps: Floats) -> Floats:
        """Return each scenario's term 2 size^2 eps under the root of the smoothed Fischer-Burmeister function."""
        return 2 * self._size**2 * eps[:, None, None]

    def _newton_step(self, active: Ints, current: _Linearisation, mu: Floats, eps: Floats) -> tuple[Floats, Floats]:
        """Solve the banded Newton system, and return the changes to the unknowns and to the inequality multipliers."""
        n, width, limits = self._states, self._width, self._system.limits[active]
        g, smoothing = current.slack, self._smoothing_term(eps)
        root = np.sqrt(mu**2 + g**2 + smoothing)
        # The derivatives of FB in mu and in -g, times the root, in a form that avoids numerical cancellation.
        slope_in_mu = np.where(mu > 0, (g**2 + smoothing) / (root + np.abs(mu)), root - mu)
        slope_in_slack = np.where(g < 0, (mu**2 + smoothing) / (root + np.abs(g)), root + g)
        stiffness, shift = slope_in_slack / slope_in_mu, -current.complementarity * root / slope_in_mu

        hessian = current.hessian / self._curvature + np.einsum("stki,stk,stkj->stij", limits, stiffness, limits)
        hessian[..., n:, n:] += self._r / self._curvature * np.eye(width - n)
        right_side = -current.conditions
        self._split_unknowns(right_side)[0][..., :width] -= _transposed_matvec(limits, shift)
        right_side[:, :n] = 0
        band = self._banded_newton_matrix(active, hessian, current.final_hessian / self._curvature)
        bandwidth = len(band) // 2
        try:
            flat = solve_banded(
                (bandwidth, bandwidth), band.reshape(len(band), -1), right_side.ravel(), check_finite=False
            )
        except np.linalg.LinAlgError as error:
            raise SubproblemError("The interior solver met a singular system. Is the cost convex?") from error
        change = flat.reshape(right_side.shape)
        return change, shift + stiffness * _matvec(limits, self._split_unknowns(change)[0][..., :width])

    def _banded_newton_matrix(self, active: Ints, hessian: Floats, final_hessian: Floats) -> Floats:
        """Assemble the Newton matrices of all active scenarios in LAPACK's banded storage format."""
        n, width = self._states, self._width
        dynamics, terminal = self._system.dynamics[active], self._system.terminal[active]
        terminal_count = terminal.shape[1]
        bandwidth = max(self._block, n + terminal_count) - 1
        band = np.zeros((2 * bandwidth + 1, len(active), self._unknowns.shape[1]))
        stages, final = self._split_unknowns(band)

        def put_block(storage: Floats, row: int, column: int, block: Floats) -> None:
            """Write a block and its transpose into the symmetric banded matrix, at the given row and column."""
            for i, j in np.ndindex(block.shape[-2:]):
                offset = row + i - column - j
                storage[bandwidth + offset, ..., column + j] = storage[bandwidth - offset, ..., row + i] = block[
                    ..., i, j
                ]

        hessian[:, 0, :n], hessian[:, 0, :, :n], dynamics[:, 0, :, :n] = 0, 0, 0
        hessian[:, 0, :n, :n] = np.eye(n)
        put_block(stages, 0, 0, hessian)
        put_block(stages, width, 0, dynamics)
        put_block(final, 0, 0, final_hessian)
        put_block(final, n, 0, terminal)
        final[bandwidth, :, n:] = -_REGULARISATION
        stages[bandwidth + n, ..., width:] = stages[bandwidth - n, :, 1:, :n] = final[
            bandwidth - n, :, :n
        ] = -1  # the next state
        return band


def _matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix in a batch by the corresponding vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _transposed_matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply the transpose of each matrix in a batch by the corresponding vector."""
    return np.einsum("...ij,...i->...j", matrices, vectors)
