"""The interface that every solver of the battery's scenario subproblems implements."""

import math
from abc import ABC, abstractmethod

from controllers.optimization.hedging import Hedging
from ems_gym.support.compiled import Floats

_ITERATIONS_BEFORE_FIRST_CHECK = 20
"""The number of progressive hedging iterations that a warm-started solver runs before the first convergence check."""


class Solver(ABC):
    """The base class for solvers of a battery problem's proximal subproblems in progressive hedging.

    A solver also decides how often convergence is checked.
    """

    @abstractmethod
    def __call__(self, target: Floats, r: float) -> Floats:
        """Return each scenario's battery powers, in kW, that minimise its cost plus r/2 |power - target|^2."""

    def stride(self, iterations: int, gap: float) -> int:
        """Return how many progressive hedging iterations to run before the next convergence check; by default 1.

        ``iterations`` is the count so far, and ``gap`` is the duality gap as a multiple of its tolerance. For most
        solvers a check costs almost nothing compared with an iteration.
        """
        return 1

    def costates(self) -> Floats | None:
        """Return the latest solve's marginal value of stored energy in each scenario and step, if the solver has it."""
        return None

    def has_settled(self, hedging: Hedging, tolerance: float) -> bool:
        """Return whether progressive hedging may stop on a small primal residual alone; by default it never may."""
        return False


class WarmStartSolver(Solver):
    """The base class for battery subproblem solvers that warm-start, and so check convergence less often.

    Their iterations are cheap. All of them share one stopping rule, so that they give the same plan.
    """

    def stride(self, iterations: int, gap: float) -> int:
        """Return how many hedging iterations to run before the next convergence check, predicted from the duality gap.

        The prediction assumes that the gap falls with the square of the iteration count.
        """
        if iterations == 0:
            return _ITERATIONS_BEFORE_FIRST_CHECK
        return round(iterations * min(max(math.sqrt(gap) - 1, 0.2), 2))
