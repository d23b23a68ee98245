"""The running and terminal cost functions of a general stochastic control problem."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ems_gym.support.compiled import Floats, Ints

Derivatives = tuple[Floats, Floats, Floats]
"""A cost function's values, gradients and Hessians."""


class SmoothCost(Protocol):
    """The protocol for a convex, twice differentiable cost function that returns its values and derivatives."""

    def __call__(self, points: Floats, scenarios: Ints, /) -> Derivatives:
        """Return the cost's values, gradients and Hessians at the given points.

        Args:
            points: For a running cost, of shape (scenarios, steps, states + controls), with the state first. For a
                terminal cost, of shape (scenarios, states).
            scenarios: The index of the scenario for each entry of the first axis.

        Returns:
            The values (without the last axis of ``points``), the gradients (with the shape of ``points``) and the
            Hessians (with the last axis twice).
        """


@dataclass(frozen=True)
class Quadratic:
    """A quadratic cost, v' hessian v / 2 + gradient' v + constant, whose terms broadcast over scenarios and steps.

    For a running cost v is the state followed by the control, and for a terminal cost v is the state.

    Args:
        hessian: The positive semidefinite matrix of the quadratic term.
        gradient: The vector of the linear term.
        constant: The constant term.
    """

    hessian: ArrayLike = 0.0
    gradient: ArrayLike = 0.0
    constant: ArrayLike = 0.0


@dataclass(frozen=True)
class FullQuadratic:
    """A validated quadratic cost whose arrays are broadcast to their full shapes, callable as a `SmoothCost`."""

    hessian: Floats
    gradient: Floats
    constant: Floats

    def __call__(self, points: Floats, scenarios: Ints, /) -> Derivatives:
        """Return the quadratic cost's values, gradients and Hessians at the given points of the given scenarios."""
        hessian, gradient = self.hessian[scenarios], self.gradient[scenarios]
        hessian_product = np.einsum("...ij,...j->...i", hessian, points)
        return (
            ((hessian_product / 2 + gradient) * points).sum(axis=-1) + self.constant[scenarios],
            hessian_product + gradient,
            hessian,
        )
