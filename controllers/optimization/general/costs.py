"""The costs of a general problem."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ems_gym.support.compiled import Floats, Ints

Derivatives = tuple[Floats, Floats, Floats]
"""Values, gradients and Hessians."""


class SmoothCost(Protocol):
    """Any twice differentiable, convex cost, as a function."""

    def __call__(self, points: Floats, scenarios: Ints, /) -> Derivatives:
        """The cost and its derivatives.

        Args:
            points: For a running cost, of shape (scenarios, steps, states + controls), with the state first. For a
                terminal cost, of shape (scenarios, states).
            scenarios: Which scenario each entry of the first axis is.

        Returns:
            The values, which drop the last axis; the gradients, which keep it; and the Hessians, which repeat it.
        """


@dataclass(frozen=True)
class Quadratic:
    """The cost v' hessian v / 2 + gradient' v + constant. Each part broadcasts over scenarios and steps.

    For a running cost v is the state followed by the control, and for a terminal cost the state.

    Args:
        hessian: A positive semidefinite matrix.
        gradient: A vector.
        constant: A number.
    """

    hessian: ArrayLike = 0.0
    gradient: ArrayLike = 0.0
    constant: ArrayLike = 0.0


@dataclass(frozen=True)
class FullQuadratic:
    """A `Quadratic` that has been checked and given all its axes. It is a `SmoothCost`."""

    hessian: Floats
    gradient: Floats
    constant: Floats

    def __call__(self, points: Floats, scenarios: Ints, /) -> Derivatives:
        hessian, gradient = self.hessian[scenarios], self.gradient[scenarios]
        bend = np.einsum("...ij,...j->...i", hessian, points)
        return ((bend / 2 + gradient) * points).sum(axis=-1) + self.constant[scenarios], bend + gradient, hessian
