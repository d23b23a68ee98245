"""A builder for sparse linear and mixed-integer programs, which are solved by HiGHS.

The problem is to minimise a linear cost subject to equality constraints, inequality constraints and bounds on the
variables. Variables and constraints are added in blocks.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ems_gym.support.compiled import Floats, Ints
from ems_gym.support.highs import solve_linear_program

_MIP_RELATIVE_GAP = 1e-8
"""The relative optimality gap at which HiGHS stops solving a mixed-integer program."""


class LinearProgramSolution(NamedTuple):
    """The solution of a linear program: the variables' values, the optimal cost and the dual prices."""

    values: Floats
    cost: float
    """The optimal objective value. For a mixed-integer program, the dual bound."""
    prices: Floats
    """For each equality constraint, the marginal cost of its right-hand side. All zero for a mixed-integer program."""


class LinearProgram:
    """A linear or mixed-integer minimisation problem, built in blocks of variables and constraints.

    Each method that adds variables or constraints returns their indices.
    """

    def __init__(self) -> None:
        self._variables: list[Any] = []
        self._rows: list[Any] = []
        self._entries: list[Any] = []
        self._added_costs: list[tuple[Ints, Floats]] = []
        self.constant_cost = 0.0
        """The part of the objective that no variable changes."""
        self.prefers_interior_point = False
        """Whether to solve by the interior-point method instead of the dual simplex method, if there is no integer."""
        self.named: dict[Any, Ints] = {}
        """Variables that were given a name, so that their values can be read from the solution."""

    def add_variables(self, cost: Any, low: Any = 0.0, high: Any = np.inf, integer: bool = False) -> Ints:
        """Add variables with given costs, bounds and integrality to the linear program, and return their indices."""
        return _append_block(self._variables, np.atleast_1d(cost), low, high, integer)

    def add_costs(self, variables: Ints, costs: Floats) -> None:
        """Add to the costs of variables that the linear program already has."""
        self._added_costs.append((variables, costs))

    def add_equalities(self, values: Any) -> Ints:
        """Add equality constraints with the given right-hand sides to the linear program, and return their indices."""
        return _append_block(self._rows, np.atleast_1d(values), True)

    def add_inequalities(self, values: Any) -> Ints:
        """Add ``<=`` constraints with the given right-hand sides to the linear program, and return their indices."""
        return _append_block(self._rows, np.atleast_1d(values), False)

    def add_coefficients(self, rows: Any, variables: Any, values: Any) -> None:
        """Add coefficients to the linear program's constraint matrix at the given rows and variables, broadcasting."""
        self._entries.append([array.ravel() for array in np.broadcast_arrays(rows, variables, values)])

    def solve(self) -> LinearProgramSolution | None:
        """Solve the linear or mixed-integer program with HiGHS, and return the solution, or ``None`` if infeasible."""
        cost, low, high, integer = map(np.concatenate, zip(*self._variables, strict=True))
        for variables, costs in self._added_costs:
            np.add.at(cost, variables, costs)
        rhs, is_equal = map(np.concatenate, zip(*self._rows, strict=True))
        rows, variables, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, variables)), (len(rhs), len(cost)))
        scale = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0  # HiGHS's tolerances are absolute
        result = solve_linear_program(
            "find the perfect-foresight bound",
            "Choose fewer days, or a longer step.",
            {"mip_rel_gap": _MIP_RELATIVE_GAP},
            c=cost / scale,
            A_ub=matrix[~is_equal],
            b_ub=rhs[~is_equal],
            A_eq=matrix[is_equal],
            b_eq=rhs[is_equal],
            bounds=np.column_stack([low, high]),
            integrality=integer,
            method="highs-ipm" if self.prefers_interior_point and not integer.any() else "highs",
        )
        if result is None:
            return None
        prices = np.zeros(len(rhs))
        if integer.any():
            return LinearProgramSolution(result.x, scale * result.mip_dual_bound + self.constant_cost, prices)
        prices[is_equal] = scale * result.eqlin.marginals
        return LinearProgramSolution(result.x, scale * result.fun + self.constant_cost, prices)


def _append_block(blocks: list[Any], *columns: Any) -> Ints:
    """Append a block of variables or constraints to a linear program's list of blocks, and return their indices."""
    first = sum(len(block[0]) for block in blocks)
    blocks.append(np.broadcast_arrays(*columns))
    return first + np.arange(len(blocks[-1][0]))
