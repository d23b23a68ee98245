"""Peak-charge handling for MPC, PHA, VPPHA and SDP.

A monthly peak charge reaches beyond any planning horizon. It is therefore approximated each day by an import cap, with
a penalty per kWh above the cap. SDP and feedback also price, at each step, the risk that the stored energy cannot hold
the cap on net-load paths taken from similar past days.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers.dynamic.band import best_band
from controllers.dynamic.decision import best_power
from controllers.dynamic.values import ENERGY_CELLS, NO_HOLDING_COSTS
from controllers.forecasting.analogues import Analogues
from controllers.forecasting.calendar import (
    calendar_around,
    day_steps,
    history_steps,
    measurement_delay,
    step_number,
    upcoming_steps,
)
from controllers.peaks.cost_curve import PeakCostCurve, PeakMonthState, build_peak_cost_curve
from controllers.peaks.reference_days import charge_coverage, select_reference_days
from controllers.peaks.risk import candidate_powers, energy_costs, peak_costs, peak_risk_table
from ems_gym.billing.peak_charge import build_peak_rates
from ems_gym.billing.tariff import Tariff
from ems_gym.model.band import Band
from ems_gym.model.curve import NO_CAPS, ImportCaps
from ems_gym.model.physics import power_for_meter
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, plant_for, usable_energy_for

_DAYS_AHEAD = 5
"""Number of days ahead for which the steps that count towards each peak charge are precomputed."""
_NEXT_MONTH = PeakMonthState(earlier_kw=np.zeros(0), later_days=29, share=1.0)
"""Assumed state of a peak charge at the start of next month: no peaks yet, 29 later days and the full fee."""
_EXCESS_HOURS = 3.0
"""Assumed duration, in hours, of an excess over an import cap, used to convert its cost into a penalty per kWh."""
_HOURS_BETWEEN_SURPRISES = 1500
"""Assumed mean time, in hours, between high loads that no forecast path foresaw."""
_SURPRISE_HOURS = 4.0
"""Assumed mean duration, in hours, of a high load that no forecast path foresaw."""
_RISK_HORIZON_HOURS = (6, 48)
"""Shortest and longest horizon, in hours, over which the risk of exceeding an import cap is evaluated."""
_RISK_HORIZON_DISCHARGES = 3
"""Length of the horizon for peak risk, as a number of full battery discharges at the last week's mean net load.

The mean is of the absolute net load, and the horizon is clipped to `_RISK_HORIZON_HOURS`.
"""


class _ActiveCharge(NamedTuple):
    """A peak charge that applies this month or next month, with its cost curve and the steps that count towards it."""

    charge: int
    is_this_month: bool
    is_counted: NDArray[np.bool_]
    """Whether each step, starting at the step of the daily fit, counts towards the charge."""
    cost_curve: PeakCostCurve


class _ChargeState(NamedTuple):
    """A peak charge's state at the current step: today's peak, the import cap and the coming steps that count."""

    is_counted: NDArray[np.bool_]
    cost_curve: PeakCostCurve
    today_peak_kw: float
    cap_kw: float
    is_this_month: bool


class _PeakRisk(NamedTuple):
    """One peak charge's expected cost after the current step, by today's peak import and the stored energy."""

    state: _ChargeState
    levels_kw: Floats
    """Levels of today's peak import, from the last one that is not above today's peak so far."""
    table: Floats
    """The expected cost, with a row for each of ``levels_kw`` and a column for each level of stored energy."""


class PeakOutlook:
    """A planner's model of peak charges, which chooses import caps daily and prices the risk of exceeding them.

    It has no effect if the tariff has no peak charge. ``follows_meter`` says that an inverter will hold each cap.
    """

    def __init__(self, view: View, follows_meter: bool = False) -> None:
        self.follows_meter = follows_meter
        # A user's stand-in for a View may have no tariff.
        self._tariff: Tariff = getattr(view, "tariff", None) or Tariff()
        self._valid_steps = range(0)

    def caps(self, view: View, steps: int) -> ImportCaps:
        """Return the import cap (kW) and the penalty per kWh above it for each of the next ``steps`` steps.

        Where peak charges overlap, the lowest cap applies.
        """
        if not self._tariff.peaks:
            return NO_CAPS
        charge_states = self._charge_states(view)
        caps = ImportCaps(np.zeros(steps), np.zeros(steps))
        for is_counted, cost_curve, _, cap_kw, _ in sorted(charge_states, key=lambda state: -state.cap_kw):
            caps.meter_kw[is_counted[:steps]] = cap_kw
            excess_kw = cost_curve.typical_excess(cap_kw)
            caps.penalty[is_counted[:steps]] = cost_curve.cost_of_excess(cap_kw, excess_kw) / (
                excess_kw * _EXCESS_HOURS
            )
        return caps

    def holding_costs(self, view: View) -> Floats:
        """Return, for each stored-energy level, the expected peak cost per step from an unprecedented high load."""
        if not self._tariff.peaks:
            return NO_HOLDING_COSTS
        energies_kwh, costs = np.linspace(0, plant_for(view).usable_kwh, ENERGY_CELLS + 1), np.zeros(ENERGY_CELLS + 1)
        for state in self._charge_states(view):
            if state.is_this_month:
                excess_kw = max(
                    state.cost_curve.highest_kw - state.cap_kw, state.cost_curve.typical_excess(state.cap_kw)
                )
                unshaved = np.exp(-energies_kwh / (excess_kw * _SURPRISE_HOURS))
                costs += state.cost_curve.cost_of_excess(state.cap_kw, excess_kw) * unshaved
        return costs * view.step_hours / _HOURS_BETWEEN_SURPRISES

    def max_charging_power(self, view: View) -> float:
        """Return the highest charging power (kW) that respects every import cap at the last measured net load."""
        return _max_charging_power(view, self._charge_states(view)) if self._tariff.peaks else np.inf

    def best_power(self, view: View, net_kw: Floats, cost_to_go: Floats) -> float:
        """Return the battery power (kW) that minimises the step's expected bill, cost-to-go and peak-charge cost.

        ``net_kw`` holds equally likely net loads. ``cost_to_go`` is the cost-to-go after the step at each stored-energy
        level.
        """
        charge_states = self._charge_states(view) if self._tariff.peaks else []
        if not charge_states:
            buy, sell = view.buy_price[0], view.sell_price[0]
            return best_power(plant_for(view), usable_energy_for(view), net_kw, buy, sell, cost_to_go)
        risks = self._peak_risks(view, charge_states, len(cost_to_go) - 1)
        return _best_power_with_risks(view, net_kw, cost_to_go, risks)

    def best_band(self, view: View, net_kw: Floats, cost_to_go: Floats) -> Band:
        """Return the band that minimises the step's bill, cost-to-go and peak-charge cost. See `best_power`.

        The band's ends value stored energy also as a guard against later peaks. Its import cap is today's.
        """
        plant, energy_kwh, buy, sell = plant_for(view), usable_energy_for(view), view.buy_price[0], view.sell_price[0]
        charge_states = self._charge_states(view) if self._tariff.peaks else []
        if not charge_states:
            return best_band(plant, energy_kwh, net_kw, buy, sell, cost_to_go)
        risks = self._peak_risks(view, charge_states, len(cost_to_go) - 1)
        risk_costs = sum(table[levels_kw[1:].searchsorted(state.cap_kw, "right")] for state, levels_kw, table in risks)
        band = best_band(plant, energy_kwh, net_kw, buy, sell, cost_to_go + risk_costs)
        return Band(band.min_kw, band.max_kw, _current_cap_kw(charge_states))

    def _peak_risks(self, view: View, charge_states: list[_ChargeState], cells: int) -> list[_PeakRisk]:
        """Return each peak charge's expected cost on net-load paths from similar days, for ``cells`` energy cells."""
        plant, ahead, risks = plant_for(view), slice(1, 1 + self._risk_steps), []
        paths_kw, probabilities = self._analogues.paths(view, self._risk_steps + measurement_delay(view))
        paths_kw = np.ascontiguousarray(paths_kw[:, measurement_delay(view) :])  # from the next step on
        caps_kw = np.min([np.where(state.is_counted[ahead], state.cap_kw, np.inf) for state in charge_states], axis=0)
        for state in charge_states:
            levels_kw, costs = state.cost_curve.levels_kw, state.cost_curve.costs
            first = min(int(levels_kw.searchsorted(state.today_peak_kw, "right")), len(levels_kw) - 1) - 1
            table = peak_risk_table(
                plant,
                paths_kw,
                probabilities,
                state.is_counted[ahead],
                caps_kw,
                levels_kw[first:],
                costs[first:],
                cells,
            )
            risks.append(_PeakRisk(state, levels_kw[first:], table))
        return risks

    def _charge_states(self, view: View) -> list[_ChargeState]:
        """Return the current state of each active peak charge, first refitting the cost curves if they have expired."""
        if step_number(view) not in self._valid_steps:
            self._fit(view)
        step, peaks_kw, charge_states = step_number(view) - self._valid_steps.start, view.daily_peaks_kw, []
        for charge, is_this_month, is_counted, cost_curve in self._active_charges:
            today_peak_kw = float(peaks_kw[charge, -1]) if is_this_month else 0.0
            charge_states.append(
                _ChargeState(is_counted[step:], cost_curve, today_peak_kw, cost_curve.cap(today_peak_kw), is_this_month)
            )
        return charge_states

    def _fit(self, view: View) -> None:
        """Rebuild each peak charge's cost curve, the analogue days and the risk horizon from the site's history.

        The fit is valid until midnight, or for the length of the history if that is shorter.
        """
        plant, time, day = plant_for(view), view.time, day_steps(view)
        day_offsets = calendar_around(view, 0, _DAYS_AHEAD).day
        day_offsets = np.maximum.accumulate(day_offsets - day_offsets[0])
        self._valid_steps = upcoming_steps(view, min(history_steps(view), int((day_offsets == 0).sum())))
        in_this_month = day_offsets <= time.days_in_month - time.day
        covered = charge_coverage(view, self._tariff, np.arange(len(day_offsets)))
        fees, past, billed = (
            build_peak_rates(self._tariff.peaks),
            select_reference_days(view, self._tariff, self.follows_meter),
            view.billed_days,
        )
        # The View after an episode's last step lies beyond the billed days, so the count could be negative.
        later_days = max(billed.stop - 1 - time.day, 0)

        self._active_charges: list[_ActiveCharge] = []
        for index, charge in enumerate(self._tariff.peaks):
            if time.month in charge.months:
                month = PeakMonthState(view.daily_peaks_kw[index, :-1], later_days, len(billed) / time.days_in_month)
                cost_curve = build_peak_cost_curve(plant, fees, index, past, month)
                self._active_charges.append(_ActiveCharge(index, True, covered[:, index] & in_this_month, cost_curve))
            if time.month % 12 + 1 in charge.months and not in_this_month[: (_DAYS_AHEAD - 1) * day].all():
                cost_curve = build_peak_cost_curve(plant, fees, index, past, _NEXT_MONTH)
                self._active_charges.append(_ActiveCharge(index, False, covered[:, index] & ~in_this_month, cost_curve))
        self._analogues = Analogues(view)
        hours = _RISK_HORIZON_DISCHARGES * plant.usable_kwh / max(np.abs(past.net_kw[-7 * day :]).mean(), 1e-9)
        self._risk_steps = round(np.clip(hours, *_RISK_HORIZON_HOURS) / view.step_hours)


def _best_power_with_risks(view: View, net_kw: Floats, cost_to_go: Floats, risks: list[_PeakRisk]) -> float:
    """Return the power (kW), within the import caps, that minimises the expected bill, cost-to-go and peak risks."""
    plant, energy_kwh, buy, sell = plant_for(view), usable_energy_for(view), view.buy_price[0], view.sell_price[0]
    states = [risk.state for risk in risks]
    targets_kw = np.concatenate(
        [state.cost_curve.targets_kw for state in states] + [[state.today_peak_kw for state in states]]
    )
    caps_kw = np.array([state.cap_kw for state in states])
    requests_kw = candidate_powers(plant, energy_kwh, net_kw, targets_kw, caps_kw, len(cost_to_go) - 1)
    requests_kw = np.unique(np.minimum(requests_kw, _max_charging_power(view, states)))
    costs = energy_costs(plant, energy_kwh, net_kw, buy, sell, requests_kw, cost_to_go)
    for state, levels_kw, table in risks:
        costs += peak_costs(
            plant, energy_kwh, net_kw, sell, requests_kw, state.is_counted[0], state.today_peak_kw, levels_kw, table
        )
    is_best = costs <= costs.min() + 1e-12 * np.abs(costs).max()
    return float(min(requests_kw[is_best], key=abs))


def _current_cap_kw(charge_states: list[_ChargeState]) -> float:
    """Return the lowest import cap (kW) of the charges that the current step counts towards, or infinity."""
    return min((state.cap_kw for state in charge_states if state.is_counted[0]), default=np.inf)


def _max_charging_power(view: View, charge_states: list[_ChargeState]) -> float:
    """Return the highest charging power (kW) that respects the given import caps at the last measured net load."""
    return max(power_for_meter(plant_for(view), view.load_kw[-1] - view.pv_kw[-1], _current_cap_kw(charge_states)), 0.0)
