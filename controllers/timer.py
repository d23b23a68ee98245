"""A time-of-use timer policy, as used by real home batteries."""

import math

import numpy as np

from controllers.forecasting.calendar import day_steps, price_outlook
from controllers.marginal.prices import MarginalPrices
from controllers.rule import Rule
from ems_gym.billing.tariff import has_adjustments
from ems_gym.model.band import Band
from ems_gym.model.physics import Plant
from ems_gym.policy import Policy
from ems_gym.view.view import View, plant_for


class Timer(Policy):
    """Timer policy: charge from the grid in the cheapest hours if profitable, and otherwise follow the `Rule` policy.

    The charging window consists of the cheapest of the next 24 hours, as many as are needed to fill the battery, plus
    any hours at the same price. Charging is profitable if a kWh, after losses and wear, costs less than the mean price
    of the other hours. Like a real timer, the policy ignores tomorrow's PV and peak charges.

    Under tiers, netting, expiring credits or a minimum, it uses marginal prices, and follows the rule only where
    storing energy can repay its losses.

    Examples:
        >>> from controllers import Rule, Timer
        >>> from ems_gym import Period, Tariff, compare
        >>> night_rate = Tariff(buy=0.3, sell=0.05, periods=[Period(0.1, hours="00:00-05:00")])
        >>> compare(None, {"rule": Rule(), "timer": Timer()}, days=7, tariff=night_rate).ranking
        ['timer', 'rule']
    """

    _marginal_prices: MarginalPrices

    def reset(self, view: View, seed: int | None = None) -> None:
        """Start a new episode, and discard any estimate of marginal prices.

        Args:
            view: What is known at the first step.
            seed: Not used, since the timer draws nothing at random.
        """
        super().reset(view, seed)
        object.__setattr__(self, "_marginal_prices", MarginalPrices(view))  # a subclass may be a frozen dataclass

    def power(self, view: View) -> float:
        """Return full charging power if the current step is cheap enough, and the self-consumption power otherwise.

        Args:
            view: What is known now.

        Returns:
            The power in kW, positive when charging.
        """
        band = self._limits(view)
        return band.min_kw if band.min_kw > 0 else min(max(Rule().power(view), band.min_kw), band.max_kw)

    def band(self, view: View) -> Band:
        """Return a band that forces full charging if the current step is cheap enough, and self-consumption otherwise.

        Args:
            view: What is known now.

        Returns:
            The band.
        """
        return self._limits(view)

    def _limits(self, view: View) -> Band:
        """Return the band for the current step, at marginal prices."""
        if not hasattr(self, "_marginal_prices"):
            Timer.reset(self, view)
        view = self._marginal_prices.shown_in(view)
        if _is_charging_time(view):
            return Band(min_kw=view.battery.max_charge_kw)
        return _profitable_self_consumption(view) if has_adjustments(getattr(view, "tariff", None)) else Band()


def _profitable_self_consumption(view: View) -> Band:
    """Return self-consumption, without charging or discharging where no other hour of the next 24 would repay it."""
    plant, (buy, sell) = plant_for(view), price_outlook(view, day_steps(view))
    refill_price = min(sell.min(), buy.min()) if view.battery.grid_charging else sell.min()
    may_discharge = _delivered_cost(plant, refill_price) < buy[0]
    return Band(-math.inf if may_discharge else 0.0, math.inf if _delivered_cost(plant, sell[0]) < buy.max() else 0.0)


def _delivered_cost(plant: Plant, price: float) -> float:
    """Return the cost of a kWh that the battery delivers, after losses and wear, if it was charged at a given price."""
    return (price / plant.charge_efficiency + plant.wear_cost) / plant.discharge_efficiency


def _is_charging_time(view: View) -> bool:
    """Return whether the current step is among the cheapest of the next 24 hours, and charging in it is profitable."""
    plant = plant_for(view)
    prices, _ = price_outlook(view, day_steps(view))
    steps_to_fill = math.ceil(plant.usable_kwh / (plant.max_charge_kw * plant.step_hours))
    threshold_price = np.sort(prices)[min(steps_to_fill, len(prices)) - 1]
    if not view.battery.grid_charging or prices[0] > threshold_price:
        return False
    other_prices = prices[prices > (threshold_price if threshold_price < prices.max() else prices[0])]
    return bool(len(other_prices) and _delivered_cost(plant, prices[0]) < other_prices.mean())
