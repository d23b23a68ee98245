"""Define and validate a general linear stochastic control problem."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.optimization.general.costs import FullQuadratic, Quadratic, SmoothCost
from controllers.optimization.general.interior import LinearSystem
from controllers.optimization.tree import ScenarioTree, build_scenario_tree
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.compiled import Floats


class ExpandedProblem(NamedTuple):
    """A validated control problem in the form that the solvers take, with every array broadcast to its full shape."""

    system: LinearSystem
    tree: ScenarioTree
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
    ``G`` and the terminal cost may have a leading axis of scenarios. Omitted arrays are zero. The paper's
    continuous-time dynamics take this form with A = I + step A_c and B = step B_c.

    Args:
        initial_state: The n states at the start.
        A: The state transition matrix, (n, n).
        B: The effect of the m controls on the next state, (n, m).
        observations: The values observed in each scenario, of shape (scenarios, steps) or (scenarios, steps, signals).
        cost: The running cost.
        terminal_cost: The cost of the final state.
        disturbance: The additive term in the dynamics, (n,).
        C: The state's coefficients in the p inequality constraints of each step, (p, n).
        D: The controls' coefficients in the inequality constraints, (p, m).
        E: The constant term of the inequality constraints, (p,).
        F: The final state's coefficients in the q terminal constraints, (q, n).
        G: The constant term of the terminal constraints, (q,).
        weights: The probabilities of the scenarios, equal by default.
        delay: Two scenarios must have the same u_t if their observations agree through step t - delay. So 0 is
            hazard-decision, and 1 is decision-hazard.
        step: The length of a step.

    Raises:
        InputError: If an array has the wrong shape or a cost is not convex. The message names the argument.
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

    expanded: ExpandedProblem = field(init=False, repr=False)

    def __post_init__(self) -> None:
        """Validate the arguments, broadcast the arrays and build the scenario tree."""
        check_number("step", self.step, 0, above=True)
        observed, start, B = (
            _to_finite_array(name, getattr(self, name)) for name in ("observations", "initial_state", "B")
        )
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
        p, q = self._count_constraints("C", "D", vector="E"), self._count_constraints("F", vector="G")

        def broadcast(name: str, leading: tuple[int, ...], *core: int) -> Floats:
            """Broadcast the named argument to the given leading and core dimensions."""
            return _broadcast_argument(name, getattr(self, name), leading, core)

        system = LinearSystem(
            initial_state=broadcast("initial_state", (S,), n),
            dynamics=np.concatenate([broadcast("A", (S, T), n, n), broadcast("B", (S, T), n, m)], axis=-1),
            disturbance=broadcast("disturbance", (S, T), n),
            limits=np.concatenate([broadcast("C", (S, T), p, n), broadcast("D", (S, T), p, m)], axis=-1),
            limit_offsets=broadcast("E", (S, T), p),
            terminal=broadcast("F", (S,), q, n),
            terminal_offsets=broadcast("G", (S,), q),
        )
        tree = build_scenario_tree(
            observed.reshape(S, T, -1), _check_weights(self.weights, S), check_count("delay", self.delay, 0), m
        )
        running = np.broadcast_to(np.r_[start, np.zeros(m)], (S, T, n + m))
        cost = _check_cost("cost", self.cost, running)
        final_cost = _check_cost("terminal_cost", self.terminal_cost, system.initial_state)
        object.__setattr__(self, "expanded", ExpandedProblem(system, tree, cost, final_cost))

    def _count_constraints(self, *matrices: str, vector: str) -> int:
        """Return the number of constraint rows in the first of the named arrays that is not a scalar, or else 0."""
        for name, axis in [*((name, -2) for name in matrices), (vector, -1)]:
            shape = _to_finite_array(name, getattr(self, name)).shape
            if shape:
                return shape[max(axis, -len(shape))]
        return 0

    def states(self, plan: Floats) -> Floats:
        """Simulate the linear dynamics under a plan, and return the state trajectory of each scenario.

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


def _to_finite_array(name: str, value: ArrayLike) -> Floats:
    """Convert an argument to a float array, and raise an `InputError` if it is ragged, not numeric or not finite."""
    try:
        array = np.array(value, np.float64)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite at index {np.argwhere(~np.isfinite(array))[0].tolist()}.")
    return array


def _broadcast_argument(name: str, value: ArrayLike, leading: tuple[int, ...], core: tuple[int, ...]) -> Floats:
    """Broadcast an array argument over leading scenario and step axes, or raise an `InputError` for a wrong shape.

    The trailing axes must equal ``core``. A scalar is accepted only if it is zero or the core has one entry, since
    filling a matrix with a scalar is seldom what the user meant.
    """
    array = _to_finite_array(name, value)
    ends_in_core = array.shape[array.ndim - len(core) :] == core
    is_plain_number = array.ndim == 0 and (array == 0 or np.prod(core) == 1)
    if ends_in_core or is_plain_number:
        with suppress(ValueError):
            return np.broadcast_to(array, leading + core)
    shapes = [str(leading[first:] + core) for first in range(len(leading), -1, -1)]
    raise InputError(f"{name} has the shape {array.shape}, but this problem needs {' or '.join(shapes)}.")


def _check_weights(given: ArrayLike | None, scenarios: int) -> Floats:
    """Return the scenario probabilities, equal by default, after checking that they are positive and sum to one."""
    weights = np.full(scenarios, 1 / scenarios) if given is None else _to_finite_array("weights", given)
    if weights.shape != (scenarios,):
        raise InputError(f"weights has the shape {weights.shape}, but observations has {scenarios} scenarios.")
    if weights.min() <= 0:
        raise InputError(f"weights must be positive, but scenario {weights.argmin()} has {weights.min():g}.")
    if abs(weights.sum() - 1) > 1e-6:
        raise InputError(f"weights must sum to one, not {weights.sum():g}.")
    return weights / weights.sum()


def _check_cost(name: str, cost: Quadratic | SmoothCost, points: Floats) -> SmoothCost:
    """Validate a control problem's cost and return it as a callable, broadcasting a quadratic cost to full shape.

    A quadratic cost must be convex. Any other cost is called at ``points`` to check the shapes that it returns.
    """
    leading, size = points.shape[:-1], points.shape[-1]
    shapes = {"constant": (), "gradient": (size,), "hessian": (size, size)}
    if not isinstance(cost, Quadratic):
        with np.errstate(all="ignore"):
            found = [np.shape(part) for part in cost(points, np.arange(len(points)))] if callable(cost) else []
        needed = [leading + core for core in shapes.values()]
        if found != needed:
            raise InputError(f"{name} must be a Quadratic, or return arrays of the shapes {needed}, not {found}.")
        return cost
    parts = {
        part: _broadcast_argument(f"{name}.{part}", getattr(cost, part), leading, core) for part, core in shapes.items()
    }
    hessian = (parts["hessian"] + parts["hessian"].swapaxes(-1, -2)) / 2
    concave = np.linalg.eigvalsh(hessian)[..., 0] < -1e-9 * np.abs(hessian).max()
    if concave.any():
        raise InputError(f"{name}.hessian is not convex in scenario {np.argwhere(concave)[0, 0]}.")
    return FullQuadratic(hessian, parts["gradient"], parts["constant"])
