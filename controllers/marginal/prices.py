"""Estimate marginal prices once a day, and show them to a policy in place of the tariff's own.

The marginal price of a kWh depends on where the month or the year will end, and that depends on what the battery does
at those prices. The two are reconciled by the Frank-Wolfe method: dispatch the battery on sample days at the current
prices, average the resulting energy with that of earlier rounds, and differentiate the projected bill at that average.
"""

import sys
from typing import Any, cast

import numpy as np

from controllers.forecasting.calendar import day_steps, history_steps, step_number
from controllers.marginal.months import SampleDays, TariffMonth, sample_days, tariff_month
from controllers.marginal.projection import BillProjection, PriceMap
from ems_gym.billing.ledger import Ledger
from ems_gym.billing.monthly_charge import WITH_BATTERY
from ems_gym.billing.tariff import has_adjustments
from ems_gym.model.curve import convex_cost_curves
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import Plant, curtailed_meter_power, meter_cost, uncurtailed_meter_power
from ems_gym.support.compiled import Floats, Ints, kernel
from ems_gym.view.view import View, ledger_for, plant_for

_ROUNDS = 16
"""The largest number of Frank-Wolfe rounds. The result is the mean of the prices in the second half of them."""
_IDLE_PREFERENCE = 1e-6
"""A wear cost per kWh that keeps the battery idle on the sample days wherever cycling would gain nothing."""
_DAYS_AHEAD = 4
"""The number of days after an estimate for which it prices steps. That covers its own day and all known prices."""


class MarginalPrices:
    """Shows a policy marginal prices under tiers, netting, expiring credits or a minimum, and else changes nothing."""

    def __init__(self, view: View) -> None:
        self._applies = has_adjustments(getattr(view, "tariff", None)) and ledger_for(view) is not None
        self._valid_steps = range(0)

    def shown_in(self, view: View) -> View:
        """Return a View like the given one, whose past and coming prices are the marginal ones."""
        if not self._applies:
            return view
        if step_number(view) not in self._valid_steps:
            self._estimate(view)
        elapsed, known = step_number(view) - self._valid_steps.start, len(view.buy_price)
        now, offsets = self._history + elapsed, self._offsets[:, elapsed : elapsed + known]
        self._prices[:, now : now + known] = self._factors * [view.buy_price, view.sell_price] + offsets
        past = self._prices[:, max(now - history_steps(view), 0) : now]
        return cast(View, _RepricedView(view, *past, *self._prices[:, now : now + known]))

    def steps_left(self, view: View) -> int:
        """Return the number of steps, from the current one, until the prices are estimated again."""
        return self._valid_steps.stop - step_number(view) if self._applies else sys.maxsize

    def _estimate(self, view: View) -> None:
        """Estimate today's marginal prices, and price the history and the coming days with them.

        Steps in the next month take the offsets of this month's last day, and earlier months those of its first week.
        """
        ledger, time, day, history = ledger_for(view), view.time, day_steps(view), history_steps(view)
        assert ledger is not None
        months = _open_months(view, ledger)
        prices = estimate_price_map(view, ledger, sample_days(view, months, int(ledger.days[0, 1])))
        groups, step_seconds = months[0].group_of_step, round(3600 * view.step_hours)
        steps = (round(time.timestamp()) - months[0].first_second) // step_seconds + np.arange(
            -history, _DAYS_AHEAD * day
        )
        steps = np.where(steps < len(groups), steps, (steps - len(groups)) % day + len(groups) - day)
        steps = np.where(steps >= 0, steps, steps % (7 * day))
        offsets = np.array([prices.buy_offsets, prices.sell_offsets])[:, groups[steps]]
        self._factors, self._history = np.array([[prices.buy_factor], [prices.sell_factor]]), history
        self._offsets, self._prices = offsets[:, history:].copy(), offsets
        self._prices[:, :history] += self._factors * [view.past_buy_price, view.past_sell_price]
        steps_today = -(-(24 * 3600 - 3600 * time.hour - 60 * time.minute) // step_seconds)
        self._valid_steps = range(step_number(view), step_number(view) + steps_today)


class _RepricedView:
    """A stand-in for a View that has other prices, and passes every other attribute on to that View."""

    def __init__(self, view: View, past_buy: Floats, past_sell: Floats, buy: Floats, sell: Floats) -> None:
        self._view, self.past_buy_price, self.past_sell_price = view, past_buy, past_sell
        self.buy_price, self.sell_price = buy, sell

    def __getattr__(self, name: str) -> Any:
        if name == "_view":  # a copy that is being rebuilt has no attributes yet
            raise AttributeError(name)
        return getattr(self._view, name)


def _open_months(view: View, ledger: Ledger) -> list[TariffMonth]:
    """Return the months from the current one until the bill's last open span closes, or the episode ends."""
    assert view.tariff is not None
    time, step_seconds, row = view.time, round(3600 * view.step_hours), int(ledger.rows[0])
    current = 12 * (time.year - 1970) + time.month - 1
    end = max(one.closing_month(totals[0, WITH_BATTERY], row) for one, totals in ledger.adjustments_with_totals())
    last_billed = int(np.datetime64(int(ledger.days[0, 1]) - 1, "D").astype("datetime64[M]").astype(np.int64))
    phase = round(time.timestamp()) % step_seconds
    numbers = range(current, max(min(end, last_billed + 1), current + 1))
    return [tariff_month(view.tariff, number, step_seconds, phase, time.tz) for number in numbers]


def estimate_price_map(view: View, ledger: Ledger, samples: list[SampleDays]) -> PriceMap:
    """Return the current month's marginal prices, at which the battery's dispatch and the projected bill agree."""
    assert view.tariff is not None
    projection, plant = BillProjection(view.tariff, ledger, samples, view.time.day), plant_for(view)
    plant = plant._replace(wear_cost=plant.wear_cost + _IDLE_PREFERENCE)
    net_kw, buy, sell = (np.concatenate([getattr(one, name) for one in samples]) for name in ("net_kw", "buy", "sell"))
    first_groups = np.cumsum([0, *(len(one.month.step_of_group) for one in samples)])
    groups = np.concatenate([first + one.groups for first, one in zip(first_groups, samples, strict=False)])
    lengths = [len(one.net_kw) for one in samples]
    hours = np.repeat([24 * one.days_left / max(len(one.net_kw), 1) for one in samples], lengths)

    def energy_totals(power_kw: Floats) -> Floats:
        """Return the kWh and the money that each group would import and export, at the given battery powers."""
        totals = np.zeros((2, 2 * first_groups[-1]))
        _add_energy(plant, net_kw, power_kw, buy, sell, hours, groups, totals)
        return totals

    def dispatch(maps: list[PriceMap]) -> Floats:
        """Return the battery's cheapest powers on the sample days at the given marginal prices."""
        buy_factors, sell_factors, buy_offsets, sell_offsets = (np.hstack(values) for values in zip(*maps, strict=True))
        marginal_buy = np.repeat(buy_factors, lengths) * buy + buy_offsets[groups]
        marginal_sell = np.repeat(sell_factors, lengths) * sell + sell_offsets[groups]
        curves, half_kwh = convex_cost_curves(plant, net_kw[None], marginal_buy, marginal_sell), plant.usable_kwh / 2
        return cheapest_powers(plant, curves.knots[0], curves.slopes[0], half_kwh, half_kwh)

    peak_kw, totals = net_kw.max(initial=0.0), energy_totals(np.zeros(len(net_kw)))
    rounds = [projection.price_maps(totals, peak_kw)]
    while len(net_kw) and len(rounds) <= _ROUNDS:
        totals += (energy_totals(dispatch(rounds[-1])) - totals) / len(rounds)
        rounds.append(projection.price_maps(totals, peak_kw))
        if len(rounds) == 2 and all(map(np.array_equal, *(sum(maps, ()) for maps in rounds))):
            break  # the battery does not change the prices
    later = [maps[0] for maps in rounds[len(rounds) // 2 :]]
    return PriceMap._make(np.mean(values, axis=0) for values in zip(*later, strict=True))


@kernel
def _add_energy(
    plant: Plant,
    net_kw: Floats,
    power_kw: Floats,
    buy: Floats,
    sell: Floats,
    hours: Floats,
    groups: Ints,
    totals: Floats,
) -> None:
    """Add each step's kWh and money to its group's import column, or to the export column that follows it."""
    for t in range(len(net_kw)):
        kwh = hours[t] * curtailed_meter_power(
            plant, uncurtailed_meter_power(plant, net_kw[t], power_kw[t], 0.0), sell[t]
        )
        column = 2 * groups[t] + (kwh < 0)
        totals[0, column] += kwh
        totals[1, column] += meter_cost(kwh, buy[t], sell[t], 0.0)
