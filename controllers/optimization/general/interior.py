"""The paper's primal-dual method, for many scenarios at once.

Newton's method runs on the optimality conditions, with complementarity written through the smoothed
Fischer-Burmeister function FB(mu, g, eps) = mu - g - sqrt(mu^2 + g^2 + 2 eps), while eps falls towards zero. With the
multipliers mu eliminated and the unknowns ordered by step, each Newton system is banded: work is linear in the horizon.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from controllers.optimization.general.costs import Derivatives
from controllers.optimization.hedging import SubproblemError
from ems_gym.support.compiled import Floats, Ints

_FINAL_EPSILON = 1e-11
_SHRINK = 0.1
_NEIGHBOURHOOD = 1.0
_MOST_NEWTON_STEPS = 600
_MOST_HALVINGS = 30
_REGULARISATION = 1e-13  # lets a redundant terminal equality through

Cost = Callable[[Floats, Ints, Floats], Derivatives]
"""A `SmoothCost` that is also told each scenario's eps. A cost with sharp bends may soften them by that much."""


class System(NamedTuple):
    """Dynamics and constraints, each with a leading axis of scenarios. v is the state followed by the control."""

    initial_state: Floats
    dynamics: Floats
    """The next state is ``dynamics @ v + disturbance``."""
    disturbance: Floats
    limits: Floats
    """``limits @ v + limit_offsets <= 0``."""
    limit_offsets: Floats
    terminal: Floats
    """``terminal @ final_state + terminal_offsets == 0``."""
    terminal_offsets: Floats


class _Linearised(NamedTuple):
    conditions: Floats
    """The residuals of stationarity, the dynamics and the end, in the order of the unknowns."""
    complementarity: Floats
    slack: Floats
    hessian: Floats
    final_hessian: Floats

    @property
    def merit(self) -> Floats:
        merit = (self.conditions**2).sum(axis=1) + (self.complementarity**2).sum(axis=(1, 2))
        return np.where(np.isfinite(merit), merit, np.inf)

    @property
    def largest(self) -> Floats:
        return np.maximum(np.abs(self.conditions).max(axis=1), np.abs(self.complementarity).max(axis=(1, 2), initial=0))


class InteriorProx:
    """The proximal step, warm-started from the last one.

    The unknowns of a scenario are (state, control, costate) for each step, then the final state and its multiplier.
    ``size`` is a typical control and ``curvature`` a typical slope of the cost over it, by default r. They make eps
    relative.
    """

    def __init__(
        self, system: System, cost: Cost, final_cost: Cost, size: float, curvature: float | None = None
    ) -> None:
        self._system, self._cost, self._final_cost = system, cost, final_cost
        self._size, self._given_curvature = size, curvature
        scenarios, self._steps, self._states, self._width = system.dynamics.shape
        self._block = self._width + self._states
        self._unknowns = np.zeros((scenarios, self._steps * self._block + self._states + system.terminal.shape[1]))
        stages, final = self._split(self._unknowns)
        stages[..., : self._states], final[:, : self._states] = system.initial_state[:, None], system.initial_state
        self._multipliers = np.full(system.limit_offsets.shape, size)
        self._last: tuple[Floats, float] | None = None

    def __call__(self, target: Floats, r: float) -> Floats:
        epsilon = np.ones(len(target))
        if self._last is not None and self._last[1] == r:
            moved = np.abs(target - self._last[0]).max(axis=1) / self._size
            epsilon = np.clip((0.03 * moved) ** 2, _FINAL_EPSILON, 1)
        self._last = (target, r)
        self._curvature = self._given_curvature or r
        self._target, self._r = target.reshape(len(target), self._steps, -1), r
        with np.errstate(all="ignore"):  # a trial point may leave the cost's domain
            self._follow_path(epsilon)
        return self._split(self._unknowns)[0][..., self._states : self._width].reshape(target.shape).copy()

    def _follow_path(self, epsilon: Floats) -> None:
        live = np.arange(len(epsilon))
        for _ in range(_MOST_NEWTON_STEPS):
            unknowns, multipliers, eps = self._unknowns[live], self._multipliers[live], epsilon[live]
            here = self._linearise(live, unknowns, multipliers, eps)
            change, multiplier_change = self._newton_step(live, here, multipliers, eps)
            merit, largest = here.merit, here.largest
            length, trying = np.ones(len(live)), np.arange(len(live))
            for _ in range(_MOST_HALVINGS):
                trial = unknowns[trying] + length[trying, None] * change[trying]
                trial_multipliers = multipliers[trying] + length[trying, None, None] * multiplier_change[trying]
                there = self._linearise(live[trying], trial, trial_multipliers, eps[trying])
                better = there.merit <= (1 - 1e-4 * length[trying]) * merit[trying]
                moved = live[trying[better]]
                self._unknowns[moved], self._multipliers[moved] = trial[better], trial_multipliers[better]
                largest[trying[better]] = there.largest[better]
                trying = trying[~better]
                length[trying] /= 2
                if not len(trying):
                    break
            centred = largest <= _NEIGHBOURHOOD * self._size * np.sqrt(eps)
            epsilon[live[centred]] = np.maximum(_SHRINK * eps[centred], _FINAL_EPSILON)
            epsilon[live[~centred & (length < 0.01)]] *= 30  # too near a corner to move: step back along the path
            live = live[~(centred & (eps <= _FINAL_EPSILON))]
            if not len(live):
                return
        raise SubproblemError(
            f"The interior solver did not converge on scenario {live[0]}. Is its cost smooth and convex?"
        )

    def _split(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Views of the steps' blocks and of the final one."""
        end = self._steps * self._block
        return unknowns[..., :end].reshape(*unknowns.shape[:-1], self._steps, self._block), unknowns[..., end:]

    def _linearise(self, live: Ints, unknowns: Floats, multipliers: Floats, eps: Floats) -> _Linearised:
        n, width, system = self._states, self._width, self._system
        stages, final = self._split(unknowns)
        v, costate, final_state = stages[..., :width], stages[..., width:], final[:, :n]
        dynamics, limits, terminal = system.dynamics[live], system.limits[live], system.terminal[live]
        _, gradient, hessian = self._cost(v, live, eps)
        _, final_gradient, final_hessian = self._final_cost(final_state, live, eps)

        conditions = np.empty(unknowns.shape)
        rows, final_rows = self._split(conditions)
        rows[..., :width] = (
            gradient / self._curvature + _transposed(dynamics, costate) + _transposed(limits, multipliers)
        )
        rows[..., n:width] += self._r / self._curvature * (v[..., n:] - self._target[live])
        rows[:, 1:, :n] -= costate[:, :-1]
        rows[:, 0, :n] = 0  # the first state is given
        next_state = np.concatenate([v[:, 1:, :n], final_state[:, None]], axis=1)
        rows[..., width:] = _applied(dynamics, v) + system.disturbance[live] - next_state
        final_rows[:, :n] = final_gradient / self._curvature - costate[:, -1] + _transposed(terminal, final[:, n:])
        final_rows[:, n:] = _applied(terminal, final_state) + system.terminal_offsets[live]
        slack = _applied(limits, v) + system.limit_offsets[live]
        complementarity = multipliers - slack - np.sqrt(multipliers**2 + slack**2 + self._gap(eps))
        return _Linearised(conditions, complementarity, slack, hessian, final_hessian)

    def _gap(self, eps: Floats) -> Floats:
        return 2 * self._size**2 * eps[:, None, None]

    def _newton_step(self, live: Ints, here: _Linearised, mu: Floats, eps: Floats) -> tuple[Floats, Floats]:
        n, width, limits = self._states, self._width, self._system.limits[live]
        g, gap = here.slack, self._gap(eps)
        root = np.sqrt(mu**2 + g**2 + gap)
        # The root times the slopes of FB in mu and in -g, written so that nothing cancels.
        by_mu = np.where(mu > 0, (g**2 + gap) / (root + np.abs(mu)), root - mu)
        by_slack = np.where(g < 0, (mu**2 + gap) / (root + np.abs(g)), root + g)
        stiffness, shift = by_slack / by_mu, -here.complementarity * root / by_mu

        hessian = here.hessian / self._curvature + np.einsum("stki,stk,stkj->stij", limits, stiffness, limits)
        hessian[..., n:, n:] += self._r / self._curvature * np.eye(width - n)
        right = -here.conditions
        self._split(right)[0][..., :width] -= _transposed(limits, shift)
        right[:, :n] = 0
        band = self._band(live, hessian, here.final_hessian / self._curvature)
        reach = len(band) // 2
        try:
            flat = solve_banded((reach, reach), band.reshape(len(band), -1), right.ravel(), check_finite=False)
        except np.linalg.LinAlgError as error:
            raise SubproblemError("The interior solver met a singular system. Is the cost convex?") from error
        change = flat.reshape(right.shape)
        return change, shift + stiffness * _applied(limits, self._split(change)[0][..., :width])

    def _band(self, live: Ints, hessian: Floats, final_hessian: Floats) -> Floats:
        """The Newton matrices of all live scenarios, in LAPACK's banded storage."""
        n, width = self._states, self._width
        dynamics, terminal = self._system.dynamics[live], self._system.terminal[live]
        ends = terminal.shape[1]
        reach = max(self._block, n + ends) - 1
        band = np.zeros((2 * reach + 1, len(live), self._unknowns.shape[1]))
        stages, final = self._split(band)

        def put(where: Floats, row: int, column: int, block: Floats) -> None:
            for i, j in np.ndindex(block.shape[-2:]):
                offset = row + i - column - j
                where[reach + offset, ..., column + j] = where[reach - offset, ..., row + i] = block[..., i, j]

        hessian[:, 0, :n], hessian[:, 0, :, :n], dynamics[:, 0, :, :n] = 0, 0, 0
        hessian[:, 0, :n, :n] = np.eye(n)
        put(stages, 0, 0, hessian)
        put(stages, width, 0, dynamics)
        put(final, 0, 0, final_hessian)
        put(final, n, 0, terminal)
        final[reach, :, n:] = -_REGULARISATION
        stages[reach + n, ..., width:] = stages[reach - n, :, 1:, :n] = final[reach - n, :, :n] = -1  # the next state
        return band


def _applied(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _transposed(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...i->...j", matrices, vectors)
