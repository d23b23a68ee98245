"""A time-of-use timer policy, as used by real home batteries."""

import math

import numpy as np

from controllers.forecasting.calendar import day_steps, price_outlook
from controllers.rule import Rule
from ems_gym.model.band import Band
from ems_gym.policy import Policy
from ems_gym.view.view import View, plant_for


class Timer(Policy):
    """Timer policy: charge from the grid in the cheapest hours if profitable, and otherwise follow the `Rule` policy.

    The charging window consists of the cheapest of the next 24 hours, as many as are needed to fill the battery, plus
    any hours at the same price. Charging is profitable if a kWh, after losses and wear, costs less than the mean price
    of the other hours. Like a real timer, the policy ignores tomorrow's PV and peak charges.

    Examples:
        >>> from controllers import Rule, Timer
        >>> from ems_gym import Period, Tariff, compare
        >>> night_rate = Tariff(buy=0.3, sell=0.05, periods=[Period(0.1, hours="00:00-05:00")])
        >>> compare(None, {"rule": Rule(), "timer": Timer()}, days=7, tariff=night_rate).ranking
        ['timer', 'rule']
    """

    def power(self, view: View) -> float:
        """Return full charging power if the current step is cheap enough, and the self-consumption power otherwise.

        Args:
            view: What is known now.

        Returns:
            The power in kW, positive when charging.
        """
        return view.battery.max_charge_kw if _is_charging_time(view) else Rule().power(view)

    def band(self, view: View) -> Band:
        """Return a band that forces full charging if the current step is cheap enough, and self-consumption otherwise.

        Args:
            view: What is known now.

        Returns:
            The band.
        """
        return Band(min_kw=view.battery.max_charge_kw) if _is_charging_time(view) else Band()


def _is_charging_time(view: View) -> bool:
    """Return whether the current step is among the cheapest of the next 24 hours, and charging in it is profitable."""
    plant = plant_for(view)
    prices, _ = price_outlook(view, day_steps(view))
    steps_to_fill = math.ceil(plant.usable_kwh / (plant.max_charge_kw * plant.step_hours))
    threshold_price = np.sort(prices)[min(steps_to_fill, len(prices)) - 1]
    if not view.battery.grid_charging or prices[0] > threshold_price:
        return False
    other_prices = prices[prices > (threshold_price if threshold_price < prices.max() else prices[0])]
    delivered_cost = (prices[0] / plant.charge_efficiency + plant.wear_cost) / plant.discharge_efficiency
    return bool(len(other_prices) and delivered_cost < other_prices.mean())
