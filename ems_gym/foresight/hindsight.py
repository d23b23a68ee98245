"""An episode that is known in advance: its bound, and the best plan for it."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import has_charges
from ems_gym.errors import InputError, SolverError
from ems_gym.foresight.battery_program import End, PeakProgramme
from ems_gym.foresight.fee_steps import Optimum, cheapest_with_peaks
from ems_gym.foresight.nonconvex_plan import true_plan
from ems_gym.model.curve import Curves, cost_curves, curve_costs, true_curves
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import (
    Plant,
    above_reserve,
    cost_rate,
    cost_rate_without_battery,
    demand,
    metered,
    power_for_meter,
)
from ems_gym.support.compiled import Floats, allocating_kernel, kernel
from ems_gym.view.readings import Readings

MOST_STEPS_WITH_PEAKS = 250_000
_TAIL_DAYS = 31
_ROUNDING_SHARE = 1e-6
_DEMAND, _METER, _BILL, _IDLE_BILL = range(4)


@dataclass(frozen=True, eq=False)
class Hindsight:
    """Energies here are those of the kernels, above the reserve, unless a method says that they are stored ones."""

    plant: Plant
    net_kw: Floats
    buy: Floats
    sell: Floats
    initial_kwh: float
    statement: Statement | None

    @classmethod
    def of(cls, readings: Readings, rows: slice) -> "Hindsight":
        plant, tariff, statement = readings.plant, readings.settings.tariff, None
        if tariff and has_charges(tariff):
            if tariff.peaks and rows.stop - rows.start > MOST_STEPS_WITH_PEAKS:
                raise InputError(
                    f"Under peak charges the bound is limited to {MOST_STEPS_WITH_PEAKS:,} steps, and this episode has "
                    f"{rows.stop - rows.start:,}. Choose fewer days, or a longer step."
                )
            statement = readings.statement.part(rows.start, rows.stop)
        net, buy, sell = (values[rows].copy() for values in (readings.net_kw, readings.buy_price, readings.sell_price))
        return cls(plant, net, buy, sell, above_reserve(plant, readings.settings.battery.start_kwh), statement)

    @cached_property
    def free_optimum(self) -> Optimum:
        return _known_feasible(self.optimum(math.nan))

    def optimum(self, final_kwh: float) -> Optimum | None:
        """The best plan on the envelope, or ``None`` if it cannot end with this energy. NaN is any end."""
        plant, statement = self.plant, self.statement
        curves = self._curves
        if statement and statement.depends_on_meter:
            least_kw = self._outcomes(curves.knots[0, :, 0].copy())[_DEMAND]
            programme = PeakProgramme(plant, Curves._make(values[0] for values in curves), least_kw, statement)
            end = End(0.0, plant.usable_kwh) if math.isnan(final_kwh) else End(final_kwh, final_kwh)
            return cheapest_with_peaks(programme, End(self.initial_kwh, self.initial_kwh), end)
        power_kw = cheapest_powers(plant, curves.knots[0], curves.slopes[0], self.initial_kwh, final_kwh)
        if abs(self.energies(power_kw)[-1] - final_kwh) > 1e-6 * plant.usable_kwh:
            return None
        bill = float(np.sum(self._on_envelope(power_kw) + self._charges(power_kw)))
        return Optimum(power_kw, bill, bill)

    def bound_ending_with(self, stored_kwh: float, bill: float) -> float:
        """B(e), the bound among plans that end with the stored energy of a run that had this bill.

        A large programme is solved again only for its last months, unless that fails or comes out above the bill.
        """
        final_kwh = above_reserve(self.plant, stored_kwh)
        if self._tail and (optimum := self._tail[0].optimum(final_kwh)) and self._tail[1] + optimum.bill <= bill:
            return max(self._tail[1] + optimum.bill, self.free_optimum.bill)
        optimum = _known_feasible(self.optimum(final_kwh) or self.optimum(self._slightly_nearer(final_kwh)))
        return optimum.bill if optimum.bill <= bill else optimum.tolerant_bill

    def _slightly_nearer(self, final_kwh: float) -> float:
        """Move a final energy towards the initial one, since rounding may put the end of a run just out of reach."""
        return final_kwh + _ROUNDING_SHARE * (self.initial_kwh - final_kwh)

    @cached_property
    def _tail(self) -> "tuple[Hindsight, float] | None":
        """The last months, from the energy with which the best plan enters them, and the bound of all before."""
        if not (self.statement and self.statement.depends_on_meter):
            return None
        latest = len(self.net_kw) - _TAIL_DAYS * 24 / self.plant.step_hours
        month_rows = self.statement.calendar.month_rows()
        row = max(month_rows[month_rows <= latest], default=0)
        if row == 0:
            return None
        energy_kwh = float(self.energies(self.free_optimum.power_kw)[row - 1])
        data = (self.net_kw[row:], self.buy[row:], self.sell[row:])
        tail = Hindsight(self.plant, *data, energy_kwh, self.statement.part(row, len(self.net_kw)))
        return tail, math.fsum(self.step_bounds(self.free_optimum)[:row])

    def energies(self, power_kw: Floats) -> Floats:
        """After each step."""
        return np.clip(self.initial_kwh + self.plant.step_hours * power_kw.cumsum(), 0, self.plant.usable_kwh)

    def meter_kw(self, power_kw: Floats) -> Floats:
        return self._outcomes(power_kw)[_METER]

    def step_bounds(self, optimum: Optimum) -> Floats:
        """The bound, step by step. What a solver's tolerance leaves open is put on the first."""
        bounds = self._on_envelope(optimum.power_kw) + self._charges(optimum.power_kw)
        bounds[0] += optimum.bill - bounds.sum()
        return bounds

    def bills(self, power_kw: Floats) -> Floats:
        """What each step of a plan is billed."""
        return self._outcomes(power_kw)[_BILL] + self._charges(power_kw)

    def bills_without_battery(self) -> Floats:
        bills = self._outcomes(np.zeros(len(self.net_kw)))[_IDLE_BILL]
        return bills + self.statement.step_charges(self.net_kw) if self.statement else bills

    def plan(self, optimum: Optimum, final_kwh: float) -> Floats:
        """The powers with the least true bill that can be found from those of the envelope's optimum."""
        plant, power_kw = self.plant, optimum.power_kw
        envelope = self._on_envelope(power_kw)
        missed = ~np.isclose(self._outcomes(power_kw)[_BILL], envelope, 1e-7, 1e-10)
        if not missed.any():
            return power_kw
        curves = true_curves(plant, self.net_kw[None], self.buy, self.sell)
        if self.statement:
            highest = _powers_for(plant, self.net_kw, self.statement.free_imports(self.meter_kw(power_kw)))
            curves = curves._replace(knots=np.minimum(curves.knots, np.maximum(highest, power_kw)[None, :, None]))
        better = true_plan(plant, curves, power_kw, missed, self.initial_kwh, final_kwh)
        return min(power_kw, better, key=lambda plan: self.bills(plan).sum())

    @property
    def _curves(self) -> Curves:
        return _curves_of(self)

    def _outcomes(self, power_kw: Floats) -> Floats:
        """A row each for a plan's demand, its meter, its bill and that with no battery, without the month's charges."""
        outcomes = np.empty((4, len(power_kw)))
        _fill_outcomes(self.plant, self.net_kw, power_kw, self.buy, self.sell, outcomes)
        return outcomes

    def _on_envelope(self, power_kw: Floats) -> Floats:
        return self.plant.step_hours * curve_costs(self._curves, power_kw[None])[0]

    def _charges(self, power_kw: Floats) -> Floats | float:
        return self.statement.step_charges(self.meter_kw(power_kw)) if self.statement else 0.0


def _known_feasible(optimum: Optimum | None) -> Optimum:
    """Return the optimum of a problem that has a known plan, such as idling. ``None`` is then a numerical failure."""
    if optimum is None:
        raise SolverError(
            "The solver found no perfect-foresight plan, although one exists. "
            "Check that no power, price or limit is extremely large or small."
        )
    return optimum


@lru_cache(1)
def _curves_of(known: Hindsight) -> Curves:
    """Only the last episode's are kept, since a study holds many."""
    return cost_curves(known.plant, known.net_kw[None], known.buy, known.sell)


@allocating_kernel
def _powers_for(plant: Plant, net: Floats, meter: Floats) -> Floats:
    powers = np.empty(len(net))
    for t in range(len(net)):
        powers[t] = power_for_meter(plant, net[t], meter[t])
    return powers


@kernel
def _fill_outcomes(plant: Plant, net: Floats, power: Floats, buy: Floats, sell: Floats, outcomes: Floats) -> None:
    for t in range(len(net)):
        outcomes[_DEMAND, t] = demand(plant, net[t], power[t], 0.0)
        outcomes[_METER, t] = metered(plant, outcomes[_DEMAND, t], sell[t])
        outcomes[_BILL, t] = plant.step_hours * cost_rate(plant, net[t], power[t], buy[t], sell[t], 0.0)
        outcomes[_IDLE_BILL, t] = plant.step_hours * cost_rate_without_battery(plant, net[t], buy[t], sell[t])
