"""The statement of a general problem, and its checks."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.optimization.general.costs import FullQuadratic, Quadratic, SmoothCost
from controllers.optimization.general.interior import System
from controllers.optimization.tree import Tree, tree_of
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.compiled import Floats


class Expanded(NamedTuple):
    """A problem as the solvers take it: checked, and with every axis of every array."""

    system: System
    tree: Tree
    cost: SmoothCost
    final_cost: SmoothCost


@dataclass(frozen=True, kw_only=True, eq=False)
class ControlProblem:
    """A linear stochastic control problem with a convex cost, for `solve`.

    Choose controls u for t = 0 .. T-1 that minimise E[ step * sum cost(y_t, u_t) + terminal_cost(y_T) ], with

        y_0 = initial_state
        y_t+1 = A y_t + B u_t + disturbance
        C y_t + D u_t + E <= 0
        F y_T + G = 0

    Arrays broadcast as in NumPy: ``A`` may have the shape (n, n), (steps, n, n) or (scenarios, steps, n, n), and ``F``,
    ``G`` and the terminal cost may have a leading axis of scenarios. What is left out is zero. The paper's continuous
    dynamics become these with A = I + step A_c and B = step B_c.

    Args:
        initial_state: The n states at the start.
        A: How the state moves the next, (n, n).
        B: How the m controls move the next state, (n, m).
        observations: What each scenario shows, of shape (scenarios, steps) or (scenarios, steps, signals).
        cost: The running cost.
        terminal_cost: The cost of the last state.
        disturbance: What else moves the next state, (n,).
        C: The state's part in the p constraints of each step, (p, n).
        D: The control's part in them, (p, m).
        E: Their constant, (p,).
        F: The state's part in the q constraints at the end, (q, n).
        G: Their constant, (q,).
        weights: The chances of the scenarios, equal by default.
        delay: Two scenarios must have the same u_t if their observations agree through step t - delay. So 0 is
            hazard-decision, and 1 is decision-hazard.
        step: The length of a step.

    Raises:
        InputError: If an array has the wrong shape or a cost is not convex. The message names it.
    """

    initial_state: ArrayLike
    A: ArrayLike
    B: ArrayLike
    observations: ArrayLike
    cost: Quadratic | SmoothCost
    terminal_cost: Quadratic | SmoothCost = field(default_factory=Quadratic)
    disturbance: ArrayLike = 0.0
    C: ArrayLike = 0.0
    D: ArrayLike = 0.0
    E: ArrayLike = 0.0
    F: ArrayLike = 0.0
    G: ArrayLike = 0.0
    weights: ArrayLike | None = None
    delay: int = 1
    step: float = 1.0

    expanded: Expanded = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_number("step", self.step, 0, above=True)
        observed, start, B = (_array(name, getattr(self, name)) for name in ("observations", "initial_state", "B"))
        for name, array, axes in (
            ("observations", observed, (2, 3)),
            ("initial_state", start, (1,)),
            ("B", B, (2, 3, 4)),
        ):
            if array.ndim not in axes or not array.size:
                raise InputError(
                    f"{name} has the shape {array.shape}; it needs {' or '.join(map(str, axes))} axes, none empty."
                )
        S, T = observed.shape[:2]
        n, m = len(start), B.shape[-1]
        p, q = self._rows("C", "D", vector="E"), self._rows("F", vector="G")

        def full(name: str, leading: tuple[int, ...], *core: int) -> Floats:
            return _broadcast(name, getattr(self, name), leading, core)

        system = System(
            initial_state=full("initial_state", (S,), n),
            dynamics=np.concatenate([full("A", (S, T), n, n), full("B", (S, T), n, m)], axis=-1),
            disturbance=full("disturbance", (S, T), n),
            limits=np.concatenate([full("C", (S, T), p, n), full("D", (S, T), p, m)], axis=-1),
            limit_offsets=full("E", (S, T), p),
            terminal=full("F", (S,), q, n),
            terminal_offsets=full("G", (S,), q),
        )
        tree = tree_of(observed.reshape(S, T, -1), _weights(self.weights, S), check_count("delay", self.delay, 0), m)
        running = np.broadcast_to(np.r_[start, np.zeros(m)], (S, T, n + m))
        cost = _cost("cost", self.cost, running)
        final_cost = _cost("terminal_cost", self.terminal_cost, system.initial_state)
        object.__setattr__(self, "expanded", Expanded(system, tree, cost, final_cost))

    def _rows(self, *matrices: str, vector: str) -> int:
        """How many constraints the first of these arrays that is given has."""
        for name, axis in [*((name, -2) for name in matrices), (vector, -1)]:
            shape = _array(name, getattr(self, name)).shape
            if shape:
                return shape[max(axis, -len(shape))]
        return 0

    def states(self, plan: Floats) -> Floats:
        """Where a plan leads.

        Args:
            plan: Controls of shape (scenarios, steps, controls).

        Returns:
            States of shape (scenarios, steps + 1, states).
        """
        system = self.expanded.system
        states = [system.initial_state]
        for t in range(plan.shape[1]):
            v = np.concatenate([states[-1], plan[:, t]], axis=-1)
            states.append(np.einsum("sij,sj->si", system.dynamics[:, t], v) + system.disturbance[:, t])
        return np.stack(states, axis=1)


def _array(name: str, value: ArrayLike) -> Floats:
    try:
        array = np.array(value, np.float64)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite at index {np.argwhere(~np.isfinite(array))[0].tolist()}.")
    return array


def _broadcast(name: str, value: ArrayLike, leading: tuple[int, ...], core: tuple[int, ...]) -> Floats:
    """Only the leading axes broadcast, and a plain zero: a scalar spread over a matrix is seldom what was meant."""
    array = _array(name, value)
    ends_in_core = array.shape[array.ndim - len(core) :] == core
    is_plain_number = array.ndim == 0 and (array == 0 or np.prod(core) == 1)
    if ends_in_core or is_plain_number:
        with suppress(ValueError):
            return np.broadcast_to(array, leading + core)
    shapes = [str(leading[first:] + core) for first in range(len(leading), -1, -1)]
    raise InputError(f"{name} has the shape {array.shape}, but this problem needs {' or '.join(shapes)}.")


def _weights(given: ArrayLike | None, scenarios: int) -> Floats:
    weights = np.full(scenarios, 1 / scenarios) if given is None else _array("weights", given)
    if weights.shape != (scenarios,):
        raise InputError(f"weights has the shape {weights.shape}, but observations has {scenarios} scenarios.")
    if weights.min() <= 0:
        raise InputError(f"weights must be positive, but scenario {weights.argmin()} has {weights.min():g}.")
    if abs(weights.sum() - 1) > 1e-6:
        raise InputError(f"weights must sum to one, not {weights.sum():g}.")
    return weights / weights.sum()


def _cost(name: str, cost: Quadratic | SmoothCost, points: Floats) -> SmoothCost:
    leading, size = points.shape[:-1], points.shape[-1]
    shapes = {"constant": (), "gradient": (size,), "hessian": (size, size)}
    if not isinstance(cost, Quadratic):
        with np.errstate(all="ignore"):
            found = [np.shape(part) for part in cost(points, np.arange(len(points)))] if callable(cost) else []
        needed = [leading + core for core in shapes.values()]
        if found != needed:
            raise InputError(f"{name} must be a Quadratic, or return arrays of the shapes {needed}, not {found}.")
        return cost
    parts = {part: _broadcast(f"{name}.{part}", getattr(cost, part), leading, core) for part, core in shapes.items()}
    hessian = (parts["hessian"] + parts["hessian"].swapaxes(-1, -2)) / 2
    concave = np.linalg.eigvalsh(hessian)[..., 0] < -1e-9 * np.abs(hessian).max()
    if concave.any():
        raise InputError(f"{name}.hessian is not convex in scenario {np.argwhere(concave)[0, 0]}.")
    return FullQuadratic(hessian, parts["gradient"], parts["constant"])
