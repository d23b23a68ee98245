"""Perfect-foresight battery dispatch under monthly charges, as a linear program.

The program minimises the energy cost plus the monthly charges, subject to the energy balance of each step and the
battery's limits. It becomes a mixed-integer program when a month may choose among several fee steps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ems_gym.billing.linear_program import LinearProgram
from ems_gym.billing.peak_fees import FeeStepLimits
from ems_gym.billing.program_bill import MeterLimits, ProgramBill, Terms
from ems_gym.billing.statement import Statement
from ems_gym.model.curve import CostCurves
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats


class BoundaryEnergy(NamedTuple):
    """The bounds in kWh on the stored energy at the start or end of a plan, and the cost per kWh of that energy."""

    min_kwh: float
    max_kwh: float
    price: float = 0.0


class PeakPlan(NamedTuple):
    """A solution of the battery's linear program under peak charges: powers, bill, marginal values and fee steps."""

    power_kw: Floats
    bill: float
    """The total cost, including peak and fixed charges and the cost of the initial and final stored energy."""
    marginal_values: Floats
    """The marginal value of one more kWh of stored energy at the start of each step."""
    limits: FeeStepLimits
    """The limit of the chosen fee step, as a list of one, for each month and stepped charge."""


@dataclass(frozen=True, eq=False)
class PeakProgram:
    """The linear program that finds the cheapest battery plan under monthly charges, with perfect foresight.

    Each segment of a step's convex cost curve is a variable. Later segments cost more and import more, so they fill in
    order.
    """

    plant: Plant
    curves: CostCurves
    """The convex cost curve of each step, without the scenario axis. With adjustments, it holds only the wear."""
    limits: MeterLimits
    statement: Statement

    def part(self, first: int, end: int) -> "PeakProgram":
        """Return the battery's linear program restricted to the steps from ``first`` up to, excluding, ``end``."""
        curves = CostCurves._make(values[first:end] for values in self.curves)
        limits = MeterLimits._make(
            values[first:end] if isinstance(values, np.ndarray) else values for values in self.limits
        )
        return PeakProgram(self.plant, curves, limits, self.statement.part(first, end))

    @cached_property
    def _meter_per_battery_kw(self) -> Floats:
        """The increase in meter power per kW of battery power, on each segment of each step's cost curve."""
        is_charging = self.curves.knots[:, :-1] + self.curves.knots[:, 1:] > 0
        return np.where(is_charging, 1 / self.plant.charge_efficiency, self.plant.discharge_efficiency)

    def reachable_fee_steps(self) -> FeeStepLimits:
        """Return the limits in kW of the peak fee steps that each month can reach within the battery's power range.

        The highest fee step gets a limit that no plan can exceed.
        """
        return self.statement.peaks.reachable_limits(self.limits) if self.statement.peaks else {}

    def solve(
        self, start: BoundaryEnergy, end: BoundaryEnergy, limits: FeeStepLimits, tolerance_kw: float
    ) -> PeakPlan | None:
        """Return the cheapest battery plan with the given boundary energies and fee steps, or ``None`` if infeasible.

        A peak may exceed the limit of its fee step by ``tolerance_kw``.
        """
        (knots, slopes, base), hours = self.curves, self.plant.step_hours
        steps, widths = len(knots), np.diff(knots)
        used = widths > 0
        step_of = np.nonzero(used)[0]
        program = LinearProgram()
        segments = program.add_variables(hours * slopes[used], high=widths[used])

        energy_bounds = np.array([start, *[BoundaryEnergy(0.0, self.plant.usable_kwh)] * (steps - 1), end])
        energies = program.add_variables(energy_bounds[:, 2], energy_bounds[:, 0], energy_bounds[:, 1])
        balances = program.add_equalities(hours * knots[:, 0])
        program.add_coefficients(balances, energies[1:], 1.0)
        program.add_coefficients(balances, energies[:-1], -1.0)
        program.add_coefficients(balances[step_of], segments, -hours)

        bill = ProgramBill(program, Terms(step_of, segments, self._meter_per_battery_kw[used]), self.limits)
        for charge in self.statement.with_fee_steps(limits, tolerance_kw).charges:
            charge.add_to_program(bill)
        bill.close()
        solution = program.solve()
        if solution is None:
            return None
        return PeakPlan(
            power_kw=knots[:, 0] + np.bincount(step_of, solution.values[segments], steps),
            bill=solution.cost + hours * float(base.sum()),
            marginal_values=-solution.prices[balances],
            limits={
                key: [limits[key][int(solution.values[variables].argmax())]] for key, variables in program.named.items()
            },
        )
