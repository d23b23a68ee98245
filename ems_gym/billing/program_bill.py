"""The bill within the perfect-foresight linear program, to which each monthly charge adds its own part."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ems_gym.billing.linear_program import LinearProgram
from ems_gym.support.compiled import Floats, Ints


class Terms(NamedTuple):
    """Terms of a linear expression, each with the step to which it belongs, so that they can be summed by month."""

    steps: Ints
    variables: Ints
    values: Floats

    @classmethod
    def of(cls, steps: Any, variables: Any, values: Any) -> "Terms":
        """Build terms from numbers or arrays, which are broadcast against each other."""
        return cls(*(array.ravel() for array in np.broadcast_arrays(steps, variables, values)))


class MeterLimits(NamedTuple):
    """What the battery can do to the meter at each step. Relaxations of non-convex charges are built from it."""

    step_hours: float
    idle_kw: Floats
    """The meter power with an idle battery, before curtailment."""
    lowest_kw: Floats
    """The meter power at the lowest battery power, before curtailment."""
    highest_kw: Floats
    """The meter power at the highest battery power, after curtailment."""
    export_limit_kw: Floats
    deliverable_kwh: float
    """The energy that a full battery can deliver."""


@dataclass(eq=False)
class ProgramBill:
    """A linear program, its meter powers as linear expressions, and the parts of the bill that charges have added."""

    program: LinearProgram
    demand: Terms
    """Each step's meter power in kW before curtailment, less ``limits.lowest_kw``."""
    limits: MeterLimits
    charges: list[Terms] = field(default_factory=list)
    """The cost of imported energy. `close` adds it to the objective."""
    credits: list[Terms] = field(default_factory=list)
    """The payment for exported energy. `close` subtracts it from the objective."""
    fees: list[Terms] = field(default_factory=list)
    """The peak and fixed fees, which are already in the objective."""
    imports: Ints | None = None
    """The variable for each step's import in kW, if each step is priced as an import or an export."""

    @cached_property
    def one(self) -> Ints:
        """A variable that is fixed at 1, with which a term can be a constant."""
        return self.program.add_variables(0.0, 1.0, 1.0)

    def import_rows(self, steps: Ints) -> Ints:
        """Add the constraint ``import <= 0`` for each step. A charge subtracts its variables from the left side."""
        return self.meter_rows(np.arange(len(steps)), steps, 1.0, len(steps))

    def meter_rows(self, rows: Ints, steps: Ints, weights: Any, count: int, curtailed: bool = False) -> Ints:
        """Add ``count`` constraints on weighted sums of the steps' meter powers, and return their indices.

        The first three arguments give each weight with its constraint and its step. Each sum is at most 0 or, for the
        power after curtailment, equal to 0.
        """
        terms, lowest_kw = self._curtailed_demand if curtailed else self.demand, self.limits.lowest_kw
        sums = sparse.csr_array((np.broadcast_to(weights, len(steps)), (rows, steps)), (count, len(lowest_kw)))
        meters = sparse.csr_array(
            (terms.values, (terms.steps, terms.variables)), (len(lowest_kw), terms.variables.max(initial=0) + 1)
        )
        added = (self.program.add_equalities if curtailed else self.program.add_inequalities)(-(sums @ lowest_kw))
        entries = (sums @ meters).tocoo()
        self.program.add_coefficients(added[entries.row], entries.col, entries.data)
        return added

    @cached_property
    def _curtailed_demand(self) -> Terms:
        """The terms of `demand`, plus a variable for the curtailed PV at each step that can exceed the export limit."""
        excess_kw = -self.limits.lowest_kw - self.limits.export_limit_kw
        steps = np.flatnonzero(excess_kw > 1e-9)
        curtailed = self.program.add_variables(np.zeros(len(steps)), high=excess_kw[steps])
        within_limit = self.meter_rows(np.arange(len(steps)), steps, -1.0, len(steps))
        self.program.add_coefficients(within_limit, curtailed, -1.0)
        self.program.add_coefficients(within_limit, self.one, -self.limits.export_limit_kw[steps])
        return Terms._make(map(np.concatenate, zip(self.demand, Terms.of(steps, curtailed, 1.0), strict=True)))

    def add_to_rows(self, row_of_step: Ints, terms: list[Terms], factor: float) -> None:
        """Add terms, times a factor, to the constraint that belongs to each term's step."""
        for steps, variables, values in terms:
            self.program.add_coefficients(row_of_step[steps], variables, factor * values)

    def add_excess(self, terms: list[Terms], lowest: float, highest: float, is_cost: bool) -> Ints:
        """Add a variable for max(y, 0), where y is a sum of terms that lies from ``lowest`` to ``highest``.

        If the variable ``is_cost``, minimising makes it exact. Otherwise it is bounded above by the chord of max(y, 0)
        over that range, which is a relaxation unless y cannot change its sign.
        """
        excess, row = self.program.add_variables(0.0), self.program.add_inequalities(0.0)
        low, high = min(lowest, 0.0), max(highest, 0.0)
        slope = 1.0 if is_cost else -high / (high - low) if high else 0.0
        for _, variables, values in terms:
            self.program.add_coefficients(row, variables, slope * values)
        self.program.add_coefficients(row, excess, -1.0 if is_cost else 1.0)
        if not is_cost:
            self.program.add_coefficients(row, self.one, -slope * low)
        return excess

    def limit_to_convex_hull(
        self, imports: Ints, most_import: Floats, exports: Ints, most_export: Floats, where: Any = True
    ) -> None:
        """Relax "either import or export" for pairs of variables: their shares of their upper bounds sum to at most 1.

        Only the pairs that ``where`` selects, and in which both can be positive, get a constraint.
        """
        both = np.flatnonzero(where & (most_import > 1e-9) & (most_export > 1e-9))
        hulls = self.program.add_inequalities(np.ones(len(both)))
        self.program.add_coefficients(hulls, imports[both], 1 / most_import[both])
        self.program.add_coefficients(hulls, exports[both], 1 / most_export[both])

    def close(self) -> None:
        """Add the energy charges, less the credits, to the program's objective."""
        for terms, sign in ((self.charges, 1.0), (self.credits, -1.0)):
            for _, variables, values in terms:
                self.program.add_costs(variables, sign * values)
