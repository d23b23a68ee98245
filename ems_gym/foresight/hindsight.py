"""The perfect-foresight problem: minimise an episode's bill when all load, PV and prices are known in advance.

The bound is the minimum on the convex envelope of the bill. It is found by greedy dispatch, or by a linear program if
monthly charges depend on the meter. Where the true bill is not convex, dynamic programming then improves the plan.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ems_gym.billing.program_bill import MeterLimits
from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import has_adjustments, has_monthly_charges
from ems_gym.errors import InputError, SolverError
from ems_gym.foresight.battery_program import BoundaryEnergy, PeakProgram
from ems_gym.foresight.fee_steps import Optimum, solve_with_peak_charges
from ems_gym.foresight.nonconvex_plan import improve_nonconvex_plan
from ems_gym.model.curve import CostCurves, convex_cost_curves, curve_costs, true_cost_curves
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import (
    Plant,
    cost_rate,
    cost_rate_without_battery,
    curtailed_meter_power,
    energy_above_reserve,
    export_limits,
    power_for_meter,
    uncurtailed_meter_power,
)
from ems_gym.support.compiled import Floats, allocating_kernel, kernel
from ems_gym.view.readings import Readings

MAX_STEPS_WITH_PEAKS = 250_000
"""The maximum number of steps in an episode for which the perfect-foresight bound is computed under peak charges."""
_TAIL_DAYS = 31
"""The minimum number of days at the end of an episode that are solved again when only the final energy changes.

The part that is solved again starts on the first step of a month.
"""
_FINAL_ENERGY_NUDGE = 1e-6
"""The fraction by which an unreachable final energy is moved towards the initial energy, to allow for rounding."""
_DEMAND, _METER, _BILL, _IDLE_BILL = range(4)
"""The row indices in a plan's outcome array: power before curtailment, meter power, bill, and no-battery bill."""


@dataclass(frozen=True, eq=False)
class ForesightProblem:
    """The perfect-foresight problem of one episode: its known net load, prices, monthly charges and battery.

    Energies are in kWh above the reserve, except for arguments named ``stored_kwh``.
    """

    plant: Plant
    net_kw: Floats
    buy: Floats
    sell: Floats
    initial_kwh: float
    statement: Statement | None

    @classmethod
    def of(cls, readings: Readings, rows: slice) -> "ForesightProblem":
        """Build the perfect-foresight problem for a range of rows of a site's readings."""
        plant, tariff, statement = readings.plant, readings.settings.tariff, None
        if tariff and has_monthly_charges(tariff):
            if (tariff.peaks or has_adjustments(tariff)) and rows.stop - rows.start > MAX_STEPS_WITH_PEAKS:
                raise InputError(
                    f"Under peak charges, tiers, netting, expiring credits or a minimum, the bound is limited to "
                    f"{MAX_STEPS_WITH_PEAKS:,} steps, and this episode has "
                    f"{rows.stop - rows.start:,}. Choose fewer days, or a longer step."
                )
            statement = readings.statement.part(rows.start, rows.stop)
        net, buy, sell = (values[rows].copy() for values in (readings.net_kw, readings.buy_price, readings.sell_price))
        return cls(plant, net, buy, sell, energy_above_reserve(plant, readings.settings.battery.start_kwh), statement)

    @cached_property
    def free_end_optimum(self) -> Optimum:
        """The optimal perfect-foresight solution when the final stored energy is unconstrained."""
        return _require_optimum(self.optimum(math.nan))

    def optimum(self, final_kwh: float) -> Optimum | None:
        """Return the optimal plan on the bill's convex envelope that ends at a given energy, or ``None`` if none does.

        A ``final_kwh`` of NaN leaves the final energy unconstrained.
        """
        plant, statement = self.plant, self.statement
        curves = self._curves
        if statement and statement.depends_on_meter:
            program = PeakProgram(
                plant, CostCurves._make(values[0] for values in curves), self._meter_limits, statement
            )
            end = (
                BoundaryEnergy(0.0, plant.usable_kwh) if math.isnan(final_kwh) else BoundaryEnergy(final_kwh, final_kwh)
            )
            return solve_with_peak_charges(program, BoundaryEnergy(self.initial_kwh, self.initial_kwh), end)
        power_kw = cheapest_powers(plant, curves.knots[0], curves.slopes[0], self.initial_kwh, final_kwh)
        if abs(self.energies(power_kw)[-1] - final_kwh) > 1e-6 * plant.usable_kwh:
            return None
        bill = float(np.sum(self._envelope_costs(power_kw) + self._monthly_charges(power_kw)))
        return Optimum(power_kw, bill, bill)

    def bound_ending_with(self, stored_kwh: float, bill: float) -> float:
        """Return the perfect-foresight bound among plans that end with the same stored energy as a given run.

        ``bill`` is that run's bill. A large linear program is solved again only for its last months, unless that is
        infeasible or gives a bound above ``bill``.
        """
        final_kwh = energy_above_reserve(self.plant, stored_kwh)
        if self._tail and (optimum := self._tail[0].optimum(final_kwh)) and self._tail[1] + optimum.bill <= bill:
            return max(self._tail[1] + optimum.bill, self.free_end_optimum.bill)
        optimum = _require_optimum(self.optimum(final_kwh) or self.optimum(self._nudge_towards_initial(final_kwh)))
        return optimum.bill if optimum.bill <= bill else optimum.tolerant_bill

    def _nudge_towards_initial(self, final_kwh: float) -> float:
        """Move a final stored energy slightly towards the initial one, in case rounding made it unreachable."""
        return final_kwh + _FINAL_ENERGY_NUDGE * (self.initial_kwh - final_kwh)

    @cached_property
    def _tail(self) -> "tuple[ForesightProblem, float] | None":
        """The perfect-foresight subproblem of the episode's last months, and the bound for all steps before them.

        The subproblem starts from the optimal plan's stored energy at that time. The value is ``None`` if there is no
        linear program, or it cannot be split.
        """
        if not (self.statement and self.statement.depends_on_meter) or self.statement.links_months:
            return None
        latest = len(self.net_kw) - _TAIL_DAYS * 24 / self.plant.step_hours
        month_rows = self.statement.calendar.month_rows()
        row = max(month_rows[month_rows <= latest], default=0)
        if row == 0:
            return None
        energy_kwh = float(self.energies(self.free_end_optimum.power_kw)[row - 1])
        data = (self.net_kw[row:], self.buy[row:], self.sell[row:])
        tail = ForesightProblem(self.plant, *data, energy_kwh, self.statement.part(row, len(self.net_kw)))
        return tail, math.fsum(self.step_bounds(self.free_end_optimum)[:row])

    def energies(self, power_kw: Floats) -> Floats:
        """Return the stored energy in kWh above the reserve after each step of a plan of battery powers."""
        return np.clip(self.initial_kwh + self.plant.step_hours * power_kw.cumsum(), 0, self.plant.usable_kwh)

    def meter_kw(self, power_kw: Floats) -> Floats:
        """Return the meter reading in kW at each step of a plan of battery powers, after PV curtailment."""
        return self._plan_outcomes(power_kw)[_METER]

    def step_bounds(self, optimum: Optimum) -> Floats:
        """Split the perfect-foresight bound into a cost per step. Any solver residual is added to the first step.

        With adjustments, the steps have the plan's true bills, and share the gap to a relaxed bound evenly.
        """
        if self._has_adjustments:
            bills = self.bills(optimum.power_kw)
            return bills + (optimum.bill - bills.sum()) / len(bills)
        bounds = self._envelope_costs(optimum.power_kw) + self._monthly_charges(optimum.power_kw)
        bounds[0] += optimum.bill - bounds.sum()
        return bounds

    def bills(self, power_kw: Floats) -> Floats:
        """Return the true bill of each step of a plan of battery powers, including monthly charges."""
        return self._plan_outcomes(power_kw)[_BILL] + self._monthly_charges(power_kw)

    def bills_without_battery(self) -> Floats:
        """Return the bill of each step for the building without a battery, including monthly charges."""
        bills = self._plan_outcomes(np.zeros(len(self.net_kw)))[_IDLE_BILL]
        return bills + self.statement.step_charges(self.net_kw) if self.statement else bills

    def plan(self, optimum: Optimum, final_kwh: float) -> Floats:
        """Return the battery powers of the convex envelope's optimum, improved where the true bill is not convex."""
        plant, power_kw = self.plant, optimum.power_kw
        if self._has_adjustments:  # a step's cost then depends on the other steps
            return power_kw
        envelope = self._envelope_costs(power_kw)
        above_envelope = ~np.isclose(self._plan_outcomes(power_kw)[_BILL], envelope, 1e-7, 1e-10)
        if not above_envelope.any():
            return power_kw
        curves = true_cost_curves(plant, self.net_kw[None], self.buy, self.sell)
        if self.statement:
            highest = _powers_for_meter(plant, self.net_kw, self.statement.free_imports(self.meter_kw(power_kw)))
            curves = curves._replace(knots=np.minimum(curves.knots, np.maximum(highest, power_kw)[None, :, None]))
        candidate = improve_nonconvex_plan(plant, curves, power_kw, above_envelope, self.initial_kwh, final_kwh)
        return min(power_kw, candidate, key=lambda plan: self.bills(plan).sum())

    @property
    def _has_adjustments(self) -> bool:
        """Whether the bill has tiers, netting, expiring credits or a minimum, which then price all the energy."""
        return bool(self.statement and self.statement.adjustments)

    @cached_property
    def _meter_limits(self) -> MeterLimits:
        """The range of meter powers that the battery allows at each step."""
        plant, knots = self.plant, self._curves.knots[0]
        lowest, highest = self._plan_outcomes(knots[:, 0].copy()), self._plan_outcomes(knots[:, -1].copy())
        powers_kw = self.net_kw + plant.standby_kw, lowest[_DEMAND], highest[_METER], export_limits(plant, self.sell)
        return MeterLimits(plant.step_hours, *powers_kw, plant.usable_kwh * plant.discharge_efficiency)

    @property
    def _curves(self) -> CostCurves:
        """The convex envelope of the cost curve at each step of the episode, as a single scenario."""
        return _cached_cost_curves(self)

    def _plan_outcomes(self, power_kw: Floats) -> Floats:
        """Return four rows for a plan: power before curtailment, meter power, bill and no-battery bill at each step.

        The bills exclude monthly charges.
        """
        outcomes = np.empty((4, len(power_kw)))
        _fill_plan_outcomes(self.plant, self.net_kw, power_kw, self.buy, self.sell, outcomes)
        return outcomes

    def _envelope_costs(self, power_kw: Floats) -> Floats:
        """Return each step's cost of a plan of battery powers on the convex envelope, without monthly charges."""
        return self.plant.step_hours * curve_costs(self._curves, power_kw[None])[0]

    def _monthly_charges(self, power_kw: Floats) -> Floats | float:
        """Return the peak and fixed charges billed at each step of a plan of battery powers, or 0 if there are none."""
        return self.statement.step_charges(self.meter_kw(power_kw)) if self.statement else 0.0


def _require_optimum(optimum: Optimum | None) -> Optimum:
    """Return the optimum of a problem that is known to be feasible, or raise `SolverError` if the solver found none."""
    if optimum is None:
        raise SolverError(
            "The solver found no perfect-foresight plan, although one exists. "
            "Check that no power, price or limit is extremely large or small."
        )
    return optimum


@lru_cache(1)
def _cached_cost_curves(problem: ForesightProblem) -> CostCurves:
    """Build the convex cost curves of a perfect-foresight problem, caching only the most recent problem's.

    A study holds many problems, so the curves are not stored on each one. If adjustments price the energy, the
    curves hold only the battery's wear.
    """
    curves = convex_cost_curves(problem.plant, problem.net_kw[None], problem.buy, problem.sell)
    if not (problem.statement and problem.statement.adjustments):
        return curves
    lowest, highest, wear = curves.knots[..., 0], curves.knots[..., -1], problem.plant.wear_cost
    slopes = np.broadcast_to([-wear, 0.0], (*lowest.shape, 2))
    return CostCurves(np.stack([lowest, 0 * lowest, highest], axis=-1), slopes, -wear * lowest)


@allocating_kernel
def _powers_for_meter(plant: Plant, net: Floats, meter: Floats) -> Floats:
    """Return the battery power in kW at each step that gives a target meter reading at that step's net load."""
    powers = np.empty(len(net))
    for t in range(len(net)):
        powers[t] = power_for_meter(plant, net[t], meter[t])
    return powers


@kernel
def _fill_plan_outcomes(plant: Plant, net: Floats, power: Floats, buy: Floats, sell: Floats, outcomes: Floats) -> None:
    """Write each step's power before curtailment, meter power, bill and no-battery bill into the rows of an array."""
    for t in range(len(net)):
        outcomes[_DEMAND, t] = uncurtailed_meter_power(plant, net[t], power[t], 0.0)
        outcomes[_METER, t] = curtailed_meter_power(plant, outcomes[_DEMAND, t], sell[t])
        outcomes[_BILL, t] = plant.step_hours * cost_rate(plant, net[t], power[t], buy[t], sell[t], 0.0)
        outcomes[_IDLE_BILL, t] = plant.step_hours * cost_rate_without_battery(plant, net[t], buy[t], sell[t])
