"""What every solver of the battery's scenarios answers."""

import math
from abc import ABC, abstractmethod

from ems_gym.support.compiled import Floats

_FIRST_CHECK = 20


class Solver(ABC):
    """The proximal step for one `BatteryProblem`, and how hedging should be paced around it."""

    @abstractmethod
    def __call__(self, target: Floats, r: float) -> Floats:
        """Each scenario's powers that minimise its cost plus r/2 |power - target|^2."""

    def stride(self, iterations: int, gap: float) -> int:
        """How many iterations to run before the next check, given those so far and the gap in tolerances.

        Beside an iteration of most solvers a check costs nothing, so it follows each one.
        """
        return 1

    def has_settled(self, residual_kw: float, tolerance: float) -> bool:
        """Whether hedging may stop on this primal residual, although no gap is proved."""
        return False


class WarmSolver(Solver):
    """One that starts from its last answer, so that iterations are cheap. All such stop alike, and give one plan."""

    def stride(self, iterations: int, gap: float) -> int:
        """The next check comes where the gap would close if it fell with the square of the iterations."""
        if iterations == 0:
            return _FIRST_CHECK
        return round(iterations * min(max(math.sqrt(gap) - 1, 0.2), 2))
