"""Progressive hedging (PHA) and its variance-penalised form (VPPHA), as Douglas-Rachford splitting.

The problem is to minimise the expected cost f plus alpha/2 times the variance of the controls across scenarios, over
non-anticipative plans: those in which no decision depends on what is not yet observed. PHA is the case alpha = 0. With
N the projection onto non-anticipative plans and E the mean over scenarios, one iteration is:

    x = argmin f(x) + r/2 |x - z|^2                  scenario by scenario
    y = (alpha E(2x - z) + r N(2x - z)) / (r + alpha)
    z = z + relaxation (y - x)

A relaxation of 1 gives the method of the paper (Malisani, Spagnol and Smis-Michel, arXiv 2411.02015), whose multiplier
is -r (z - N z). Any relaxation below 2 converges to the same limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.optimization.tree import ScenarioTree, average_nodes, inner
from ems_gym.support.compiled import Floats, Ints, kernel

Prox = Callable[[Floats, float], Floats]
"""A proximal operator: given z and r, it returns each scenario's plan that minimises cost + r/2 |plan - z|^2."""

RELAXATION = 1.7
"""The default over-relaxation factor in progressive hedging's update z = z + relaxation (y - x).

The paper uses 1. Any value below 2 converges to the same limit.
"""


class SubproblemError(RuntimeError):
    """The error raised when a numerical solver fails on an optimisation problem that has a solution."""


@dataclass(frozen=True)
class Solution:
    """The result of solving a stochastic control problem: the plan, its objective and convergence diagnostics."""

    plan: Floats
    """The controls, with the scenario on the first axis and the step on the second. They are non-anticipative."""
    objective: float
    """The plan's expected cost plus alpha/2 times its variance."""
    primal_residual: float
    """The root mean square of x - y (scenario solutions minus the plan), in the unit of the controls."""
    dual_residual: float
    """The root mean square of the sum of the two subgradients, in the unit of the cost's gradient."""
    violation: float
    """The largest amount by which the plan violates a constraint, such as the one on the final state."""
    iterations: int
    """The number of progressive hedging iterations that were run."""
    converged: bool
    """Whether the solver met its tolerance."""


class Hedging:
    """The state of a progressive hedging run: the iterates x, y and z, the penalty r and the iteration count.

    The run starts from z = 0, which breaks ties in favour of small controls. To warm-start it, write a plan into z.
    """

    def __init__(self, prox: Prox, tree: ScenarioTree, alpha: float, r: float, relaxation: float = RELAXATION) -> None:
        """Start progressive hedging on a scenario tree, with all iterates at zero."""
        self._prox, self._tree, self._alpha, self._relaxation = prox, tree, float(alpha), relaxation
        self.r = r
        self.x, self.y, self.z, self._previous_z = np.zeros((4, *tree.leaders.shape))
        self.iterations = 0

    def advance(self, iterations: int = 1) -> None:
        """Run the given number of progressive hedging iterations, updating the iterates x, y and z."""
        for _ in range(iterations):
            self.x = self._prox(self.z, self.r)
            self.z, self._previous_z = self._previous_z, self.z  # swap two buffers: allocating large arrays is slow
            variance_weight, scenario_mean = self._alpha / (self.r + self._alpha), np.zeros(self.x.shape[1])
            _update_y_and_z(
                *self._tree,
                variance_weight,
                self._relaxation,
                self.x,
                self._previous_z,
                scenario_mean,
                self.y,
                self.z,
            )
            self.iterations += 1

    @property
    def multipliers(self) -> Floats:
        """Progressive hedging's Lagrange multipliers, one for each scenario and decision.

        They are a subgradient at y of the variance penalty plus the non-anticipativity constraint.
        """
        return self.r * (2 * self.x - self._previous_z - self.y)

    @property
    def scenario_multipliers(self) -> Floats:
        """The multipliers under which each scenario alone would choose x. They tend to `multipliers`."""
        return self.r * (self.x - self._previous_z)

    @property
    def residuals(self) -> tuple[float, float]:
        """Progressive hedging's primal residual (the root mean square of x - y) and dual residual (r times that)."""
        primal = self.size(self.x - self.y)
        return primal, self.r * primal

    def size(self, plan: Floats) -> float:
        """Return the root mean square of a plan's entries, weighting each scenario by its probability."""
        return math.sqrt(inner(self._tree, plan, plan) / plan.shape[1])

    def retune(self, r: float) -> None:
        """Change progressive hedging's penalty parameter r, adjusting z to keep the current plan and multipliers."""
        self.z, self.r = self.y - self.multipliers / r, r


@kernel
def _update_y_and_z(
    weights: Floats,
    leaders: Ints,
    shares: Floats,
    shared: int,
    variance_weight: float,
    relaxation: float,
    x: Floats,
    z: Floats,
    scenario_mean: Floats,
    y: Floats,
    next_z: Floats,
) -> None:
    """Compute progressive hedging's non-anticipative plan y and next iterate z from the scenario solutions x.

    The results are written to ``y`` and ``next_z``. ``scenario_mean`` is scratch space that must start at zero, and
    ``variance_weight`` is alpha / (r + alpha).
    """
    for s in range(x.shape[0]):
        weight = weights[s]
        for t in range(x.shape[1]):
            y[s, t] = 2 * x[s, t] - z[s, t]
            scenario_mean[t] += weight * y[s, t]
    average_nodes(leaders, shares, shared, y)
    for s in range(x.shape[0] - 1, -1, -1):  # in reverse, since the last rows are still in the CPU cache
        for t in range(x.shape[1]):
            y[s, t] += variance_weight * (scenario_mean[t] - y[s, t])
            next_z[s, t] = z[s, t] + relaxation * (y[s, t] - x[s, t])
