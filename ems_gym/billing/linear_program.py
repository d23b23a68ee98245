"""A linear programme that is put together in blocks, and solved by HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ems_gym.support.compiled import Floats, Ints
from ems_gym.support.highs import solve_linear_program

_RELATIVE_GAP = 1e-8


class Solved(NamedTuple):
    values: Floats
    cost: float
    """With whole numbers, the dual bound."""
    prices: Floats
    """For each equality, what a unit more on its right side would cost. They mean nothing with whole numbers."""


class Programme:
    """Each method that adds variables or rows returns their numbers."""

    def __init__(self) -> None:
        self._variables: list[Any] = []
        self._rows: list[Any] = []
        self._entries: list[Any] = []
        self.constant_cost = 0.0
        """The part of the objective that no variable changes."""
        self.named: dict[Any, Ints] = {}
        """Variables that were given a name, so that their values can be read from the solution."""

    def variables(self, cost: Any, low: Any = 0.0, high: Any = np.inf, whole: bool = False) -> Ints:
        return _add(self._variables, np.atleast_1d(cost), low, high, whole)

    def equal_to(self, values: Any) -> Ints:
        return _add(self._rows, np.atleast_1d(values), True)

    def at_most(self, values: Any) -> Ints:
        return _add(self._rows, np.atleast_1d(values), False)

    def put(self, rows: Any, variables: Any, values: Any) -> None:
        self._entries.append([one.ravel() for one in np.broadcast_arrays(rows, variables, values)])

    def solve(self) -> Solved | None:
        """The optimum, or ``None`` if no values meet the rows."""
        cost, low, high, whole = map(np.concatenate, zip(*self._variables, strict=True))
        right, is_equal = map(np.concatenate, zip(*self._rows, strict=True))
        rows, variables, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, variables)), (len(right), len(cost)))
        scale = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0  # HiGHS's tolerances are absolute
        result = solve_linear_program(
            "find the perfect-foresight bound",
            "Choose fewer days, or a longer step.",
            {"mip_rel_gap": _RELATIVE_GAP},
            c=cost / scale,
            A_ub=matrix[~is_equal],
            b_ub=right[~is_equal],
            A_eq=matrix[is_equal],
            b_eq=right[is_equal],
            bounds=np.column_stack([low, high]),
            integrality=whole,
        )
        if result is None:
            return None
        prices = np.zeros(len(right))
        if whole.any():
            return Solved(result.x, scale * result.mip_dual_bound + self.constant_cost, prices)
        prices[is_equal] = scale * result.eqlin.marginals
        return Solved(result.x, scale * result.fun + self.constant_cost, prices)


def _add(blocks: list[Any], *columns: Any) -> Ints:
    first = sum(len(block[0]) for block in blocks)
    blocks.append(np.broadcast_arrays(*columns))
    return first + np.arange(len(blocks[-1][0]))
