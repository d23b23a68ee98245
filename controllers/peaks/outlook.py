"""What every planner asks about peak charges."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers.dynamic.decision import best_power
from controllers.dynamic.values import CELLS, NO_HOLDING
from controllers.forecasting.analogues import Analogues
from controllers.forecasting.calendar import (
    calendar_around,
    day_steps,
    delay,
    history_steps,
    step_number,
    steps_ahead,
)
from controllers.peaks.past import covered_at, past_of
from controllers.peaks.risk import energy_costs, peak_costs, requests_to_try, risk_table
from controllers.peaks.stakes import Month, Stake, stake_of
from ems_gym.billing.peak_charge import fees_of
from ems_gym.billing.tariff import Tariff
from ems_gym.model.curve import NO_CAPS, Caps
from ems_gym.model.physics import power_for_meter
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, energy_for, plant_for

_DAYS_AHEAD = 5
_NEXT_MONTH = Month(earlier_kw=np.zeros(0), later_days=29, share=1.0)
_EXCESS_HOURS = 3.0
"""A curve's penalty takes an excess over the cap to last this long."""
_HOURS_BETWEEN_SURPRISES = 1500
_SURPRISE_HOURS = 4.0
"""How often a load comes that no path foresaw, and how long it lasts on average."""
_RISK_HOURS = (6, 48)
_DISCHARGES_AT_RISK = 3
"""Within those limits, risk is followed for as long as the usual net load takes to empty the battery so often."""


class _Watched(NamedTuple):
    """One charge in this month or in the next."""

    charge: int
    is_this_month: bool
    counts: NDArray[np.bool_]
    """For each step from the fit on."""
    stake: Stake


class _Standing(NamedTuple):
    """The same at this step."""

    counts: NDArray[np.bool_]
    stake: Stake
    today_kw: float
    cap_kw: float
    is_this_month: bool


class PeakOutlook:
    """The caps of one episode, chosen anew each day. Where the tariff has no peak charge, it changes nothing."""

    def __init__(self, view: View) -> None:
        self._tariff: Tariff = getattr(view, "tariff", None) or Tariff()  # a user's stand-in for a View may have none
        self._valid_steps = range(0)

    def caps(self, view: View, steps: int) -> Caps:
        """For the cost curves of so many steps from this one on. Where charges overlap, the lowest cap counts."""
        if not self._tariff.peaks:
            return NO_CAPS
        standings = self._standings(view)
        caps = Caps(np.zeros(steps), np.zeros(steps))
        for counts, stake, _, cap_kw, _ in sorted(standings, key=lambda one: -one.cap_kw):
            caps.meter_kw[counts[:steps]] = cap_kw
            excess_kw = stake.usual_excess(cap_kw)
            caps.penalty[counts[:steps]] = stake.cost_of_excess(cap_kw, excess_kw) / (excess_kw * _EXCESS_HOURS)
        return caps

    def holding_costs(self, view: View) -> Floats:
        """For each level of energy, what a step there risks from a load like none that has been seen."""
        if not self._tariff.peaks:
            return NO_HOLDING
        energies_kwh, costs = np.linspace(0, plant_for(view).usable_kwh, CELLS + 1), np.zeros(CELLS + 1)
        for one in self._standings(view):
            if one.is_this_month:
                excess_kw = max(one.stake.highest_kw - one.cap_kw, one.stake.usual_excess(one.cap_kw))
                unshaved = np.exp(-energies_kwh / (excess_kw * _SURPRISE_HOURS))
                costs += one.stake.cost_of_excess(one.cap_kw, excess_kw) * unshaved
        return costs * view.step_hours / _HOURS_BETWEEN_SURPRISES

    def most_power(self, view: View) -> float:
        """The most that may be charged, without passing a cap at the last load that was seen."""
        return _most_power(view, self._standings(view)) if self._tariff.peaks else np.inf

    def best_power(self, view: View, net_kw: Floats, to_go: Floats) -> float:
        """The power with the least expected cost. ``to_go`` is that after this step, for each level of energy."""
        plant, energy_kwh, buy, sell = plant_for(view), energy_for(view), view.buy_price[0], view.sell_price[0]
        standings = self._standings(view) if self._tariff.peaks else []
        if not standings:
            return best_power(plant, energy_kwh, net_kw, buy, sell, to_go)
        cells, ahead = len(to_go) - 1, slice(1, 1 + self._risk_steps)
        aims_kw = np.concatenate([one.stake.aims_kw for one in standings] + [[one.today_kw for one in standings]])
        own_caps_kw = np.array([one.cap_kw for one in standings])
        requests_kw = requests_to_try(plant, energy_kwh, net_kw, aims_kw, own_caps_kw, cells)
        requests_kw = np.unique(np.minimum(requests_kw, _most_power(view, standings)))
        costs = energy_costs(plant, energy_kwh, net_kw, buy, sell, requests_kw, to_go)

        paths_kw, chances = self._analogues.paths(view, self._risk_steps + delay(view))
        paths_kw = np.ascontiguousarray(paths_kw[:, delay(view) :])  # from the next step on
        caps_kw = np.min([np.where(one.counts[ahead], one.cap_kw, np.inf) for one in standings], axis=0)
        for counts, stake, today_kw, *_ in standings:
            first = min(int(stake.levels_kw.searchsorted(today_kw, "right")), len(stake.levels_kw) - 1) - 1
            levels_kw = stake.levels_kw[first:]
            table = risk_table(plant, paths_kw, chances, counts[ahead], caps_kw, levels_kw, stake.costs[first:], cells)
            costs += peak_costs(plant, energy_kwh, net_kw, sell, requests_kw, counts[0], today_kw, levels_kw, table)
        is_best = costs <= costs.min() + 1e-12 * np.abs(costs).max()
        return float(min(requests_kw[is_best], key=abs))

    def _standings(self, view: View) -> list[_Standing]:
        if step_number(view) not in self._valid_steps:
            self._fit(view)
        step, peaks_kw, standings = step_number(view) - self._valid_steps.start, view.daily_peaks_kw, []
        for charge, is_this_month, counts, stake in self._watched:
            today_kw = float(peaks_kw[charge, -1]) if is_this_month else 0.0
            standings.append(_Standing(counts[step:], stake, today_kw, stake.cap(today_kw), is_this_month))
        return standings

    def _fit(self, view: View) -> None:
        """The fit holds until midnight, or for less while history is short."""
        plant, time, day = plant_for(view), view.time, day_steps(view)
        days_on = calendar_around(view, 0, _DAYS_AHEAD).day
        days_on = np.maximum.accumulate(days_on - days_on[0])
        self._valid_steps = steps_ahead(view, min(history_steps(view), int((days_on == 0).sum())))
        in_this_month = days_on <= time.days_in_month - time.day
        covered = covered_at(view, self._tariff, np.arange(len(days_on)))
        fees, past, billed = fees_of(self._tariff.peaks), past_of(view, self._tariff), view.billed_days
        later_days = max(billed.stop - 1 - time.day, 0)  # the View after an episode's last step is past its billed days

        self._watched: list[_Watched] = []
        for at, charge in enumerate(self._tariff.peaks):
            if time.month in charge.months:
                month = Month(view.daily_peaks_kw[at, :-1], later_days, len(billed) / time.days_in_month)
                stake = stake_of(plant, fees, at, past, month)
                self._watched.append(_Watched(at, True, covered[:, at] & in_this_month, stake))
            if time.month % 12 + 1 in charge.months and not in_this_month[: (_DAYS_AHEAD - 1) * day].all():
                stake = stake_of(plant, fees, at, past, _NEXT_MONTH)
                self._watched.append(_Watched(at, False, covered[:, at] & ~in_this_month, stake))
        self._analogues = Analogues(view)
        hours = _DISCHARGES_AT_RISK * plant.usable_kwh / max(np.abs(past.net_kw[-7 * day :]).mean(), 1e-9)
        self._risk_steps = round(np.clip(hours, *_RISK_HOURS) / view.step_hours)


def _most_power(view: View, standings: list[_Standing]) -> float:
    cap_kw = min((one.cap_kw for one in standings if one.counts[0]), default=np.inf)
    return max(power_for_meter(plant_for(view), view.load_kw[-1] - view.pv_kw[-1], cap_kw), 0.0)
