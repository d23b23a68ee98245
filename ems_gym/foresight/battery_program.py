"""The battery under peak charges, as a linear programme. It has whole numbers where a step is left to choose."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ems_gym.billing.linear_program import Programme
from ems_gym.billing.peak_fees import Limits
from ems_gym.billing.statement import Statement
from ems_gym.model.curve import Curves
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats, Ints


class End(NamedTuple):
    """The energy at one end of the programme, and what a kWh of it costs."""

    least_kwh: float
    most_kwh: float
    price: float = 0.0


class PeakPlan(NamedTuple):
    power_kw: Floats
    bill: float
    """With the peak and fixed charges, and what the ends cost."""
    worth: Floats
    """Of a kWh more before each step."""
    limits: Limits
    """The one step of each."""


@dataclass(frozen=True, eq=False)
class PeakProgramme:
    """There is a variable for each segment of a convex curve. The later cost and draw more, so they fill in order."""

    plant: Plant
    curves: Curves
    """Without the axis of scenarios."""
    least_kw: Floats
    """Each step's demand at its lowest power."""
    statement: Statement

    def part(self, first: int, end: int) -> "PeakProgramme":
        curves = Curves._make(values[first:end] for values in self.curves)
        return PeakProgramme(self.plant, curves, self.least_kw[first:end], self.statement.part(first, end))

    @cached_property
    def _draws(self) -> Floats:
        """What a kW of each segment adds to the meter."""
        is_charging = self.curves.knots[:, :-1] + self.curves.knots[:, 1:] > 0
        return np.where(is_charging, 1 / self.plant.charge_efficiency, self.plant.discharge_efficiency)

    def possible_limits(self) -> Limits:
        """The steps within reach of the battery's power. The highest gets a limit that no plan passes."""
        most_kw = self.least_kw + (self._draws * np.diff(self.curves.knots)).sum(axis=1)
        return self.statement.peaks.reachable_limits(self.least_kw, most_kw) if self.statement.peaks else {}

    def solve(self, start: End, end: End, limits: Limits, tolerance_kw: float) -> PeakPlan | None:
        """The optimum if a peak may pass its limit by this tolerance, or ``None`` if there is no such plan."""
        (knots, slopes, base), hours = self.curves, self.plant.step_hours
        steps, widths = len(knots), np.diff(knots)
        used = widths > 0
        step_of = np.nonzero(used)[0]
        programme = Programme()
        segments = programme.variables(hours * slopes[used], high=widths[used])

        ends = np.array([start, *[End(0.0, self.plant.usable_kwh)] * (steps - 1), end])
        energies = programme.variables(ends[:, 2], ends[:, 0], ends[:, 1])
        balances = programme.equal_to(hours * knots[:, 0])
        programme.put(balances, energies[1:], 1.0)
        programme.put(balances, energies[:-1], -1.0)
        programme.put(balances[step_of], segments, -hours)

        def import_rows(chosen_steps: Ints) -> Ints:
            row_of_step = np.full(steps, -1)
            row_of_step[chosen_steps] = rows = programme.at_most(-self.least_kw[chosen_steps])
            own = row_of_step[step_of] >= 0
            programme.put(row_of_step[step_of[own]], segments[own], self._draws[used][own])
            return rows

        for charge in self.statement.with_fee_steps(limits, tolerance_kw).charges:
            charge.add_to_program(programme, import_rows)
        solved = programme.solve()
        if solved is None:
            return None
        return PeakPlan(
            power_kw=knots[:, 0] + np.bincount(step_of, solved.values[segments], steps),
            bill=solved.cost + hours * float(base.sum()),
            worth=-solved.prices[balances],
            limits={key: [limits[key][int(solved.values[own].argmax())]] for key, own in programme.named.items()},
        )
