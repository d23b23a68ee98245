"""The iteration: Douglas-Rachford splitting, which is PHA for alpha = 0 and VPPHA above.

With N the projection on non-anticipative plans and E the mean over scenarios:

    x = argmin f(x) + r/2 |x - z|^2                  scenario by scenario
    y = (alpha E(2x - z) + r N(2x - z)) / (r + alpha)
    z = z + relaxation (y - x)

A relaxation of 1 is the paper's method, whose multiplier is -r (z - N z). Any below 2 has the same limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.optimization.tree import Tree, average_nodes, inner, shared_decisions
from ems_gym.support.compiled import Floats, Ints, kernel

Prox = Callable[[Floats, float], Floats]
"""Given z and r, each scenario's plan that minimises its cost plus r/2 |plan - z|^2."""

RELAXATION = 1.7


class SubproblemError(RuntimeError):
    """A solver failed on a problem that has a solution."""


@dataclass(frozen=True)
class Solution:
    """The outcome of a solve."""

    plan: Floats
    """The controls, with the scenario on the first axis and the step on the second. They are non-anticipative."""
    objective: float
    """The plan's expected cost plus alpha/2 times its variance."""
    primal_residual: float
    """The root mean square of x - y, in the unit of the controls."""
    dual_residual: float
    """The same of the sum of the two subgradients, in the unit of the cost's slope."""
    violation: float
    """The most by which the plan breaks a constraint, such as the final state's."""
    iterations: int
    """How many iterations of hedging it took."""
    converged: bool
    """Whether it met its tolerance."""


class Hedging:
    """The iterates, from z = 0. The start matters: it settles ties in favour of doing little."""

    def __init__(self, prox: Prox, tree: Tree, alpha: float, r: float, relaxation: float = RELAXATION) -> None:
        self._prox, self._tree, self._alpha, self._relaxation = prox, tree, float(alpha), relaxation
        self.r = r
        self.x, self.y, self.z, self._used_z = np.zeros((4, *tree.leaders.shape))
        self._shared = shared_decisions(tree)
        self.iterations = 0

    def advance(self, iterations: int = 1) -> None:
        for _ in range(iterations):
            self.x = self._prox(self.z, self.r)
            self.z, self._used_z = self._used_z, self.z  # two arrays take turns: large new ones are slow to get
            pull, centre = self._alpha / (self.r + self._alpha), np.zeros(self.x.shape[1])
            _reconcile(*self._tree, self._shared, pull, self._relaxation, self.x, self._used_z, centre, self.y, self.z)
            self.iterations += 1

    @property
    def multipliers(self) -> Floats:
        """A subgradient at y of the variance penalty and the non-anticipativity constraint."""
        return self.r * (2 * self.x - self._used_z - self.y)

    @property
    def residuals(self) -> tuple[float, float]:
        """The primal and the dual residual."""
        primal = self.size(self.x - self.y)
        return primal, self.r * primal

    def size(self, plan: Floats) -> float:
        """The weighted root mean square."""
        return math.sqrt(inner(self._tree, plan, plan) / plan.shape[1])

    def retune(self, r: float) -> None:
        """Go on with another r, from the same plan and multipliers."""
        self.z, self.r = self.y - self.multipliers / r, r


@kernel
def _reconcile(
    weights: Floats,
    leaders: Ints,
    shares: Floats,
    shared: int,
    pull: float,
    relaxation: float,
    x: Floats,
    z: Floats,
    centre: Floats,
    y: Floats,
    next_z: Floats,
) -> None:
    """Write the new y and z. ``centre`` begins at 0, and ``pull`` is alpha / (r + alpha)."""
    for s in range(x.shape[0]):
        weight = weights[s]
        for t in range(x.shape[1]):
            y[s, t] = 2 * x[s, t] - z[s, t]
            centre[t] += weight * y[s, t]
    average_nodes(leaders, shares, shared, y)
    for s in range(x.shape[0] - 1, -1, -1):  # the last rows are still in the cache
        for t in range(x.shape[1]):
            y[s, t] += pull * (centre[t] - y[s, t])
            next_z[s, t] = z[s, t] + relaxation * (y[s, t] - x[s, t])
