"""The timer that real homes run."""

import math

import numpy as np

from controllers.forecasting.calendar import day_steps, price_outlook
from controllers.rule import Rule
from ems_gym.policy import Policy
from ems_gym.view.view import View, plant_for


class Timer(Policy):
    """Charge from the grid in the cheapest hours, where that pays for the losses. Otherwise follow the `Rule`.

    The cheapest hours are those of the coming day that it takes to fill the battery, and all that cost the same. They
    pay if a kWh from them, after losses and wear, costs less than the mean of the other hours. Like a real timer, it
    knows nothing of tomorrow's sun or of peak charges.

    Examples:
        >>> from controllers import Rule, Timer
        >>> from ems_gym import Period, Tariff, compare
        >>> night_rate = Tariff(buy=0.3, sell=0.05, periods=[Period(0.1, hours="00:00-05:00")])
        >>> compare(None, {"rule": Rule(), "timer": Timer()}, days=7, tariff=night_rate).ranking
        ['timer', 'rule']
    """

    def power(self, view: View) -> float:
        plant = plant_for(view)
        prices, _ = price_outlook(view, day_steps(view))
        steps_to_fill = math.ceil(plant.usable_kwh / (plant.max_charge_kw * plant.step_hours))
        dearest = np.sort(prices)[min(steps_to_fill, len(prices)) - 1]
        if view.battery.grid_charging and prices[0] <= dearest:
            others = prices[prices > (dearest if dearest < prices.max() else prices[0])]
            cost = (prices[0] / plant.charge_efficiency + plant.wear_cost) / plant.discharge_efficiency
            if len(others) and cost < others.mean():
                return plant.max_charge_kw
        return Rule().power(view)
