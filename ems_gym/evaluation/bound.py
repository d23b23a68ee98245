"""The least that any policy could pay."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats, kernel
from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.env.readings import Readings
from ems_gym.env.replay import Replay, as_site
from ems_gym.env.settings import Information, Prices, Settings, Step
from ems_gym.errors import InputError, check_number, checks_keywords
from ems_gym.model.battery import Battery
from ems_gym.model.curve import cost_curves, curve_costs
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.grid import Grid
from ems_gym.model.physics import Plant, cost_rate


@dataclass(frozen=True)
class Foresight:
    """The best plan for an episode that is known in advance."""

    trace: pd.DataFrame
    """Each step's data, the plan's ``power_kw`` and ``energy_kwh``, and its ``bound``, ``bill`` and ``idle_bill``."""

    @property
    def bill(self) -> float:
        """The bound: the optimum on the convex envelope of the bill. No policy can pay less."""
        return float(self.trace["bound"].sum())

    @property
    def plan_bill(self) -> float:
        """What the plan would really be billed. It exceeds `bill` only where prices make the bill non-convex."""
        return float(self.trace["bill"].sum())

    @property
    def no_battery_bill(self) -> float:
        """The bill of the building without a battery."""
        return float(self.trace["idle_bill"].sum())


@checks_keywords
def perfect_foresight(
    site: Site | None = None,
    *,
    start: Date | None = None,
    days: int | None = None,
    final_kwh: float | None = None,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
) -> Foresight:
    """The least that any policy could pay: the best plan for an episode that is known in advance.

    Args:
        site: The site, by default the synthetic ``Site.demo()``.
        start: The first date, by default as for `compare`.
        days: The length, by default all that is left.
        final_kwh: The energy to end with. By default the end is free.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which shows a step's load before it.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.

    Returns:
        The plan, whose ``bill`` is the bound.

    Raises:
        InputError: If the episode is not within the data, or ``final_kwh`` cannot be reached.

    Examples:
        >>> from ems_gym import perfect_foresight
        >>> plan = perfect_foresight(start="2023-06-05", days=7, final_kwh=6.5)
        >>> plan.bill < plan.no_battery_bill, round(float(plan.trace["energy_kwh"].iloc[-1]), 6)
        (True, 6.5)
    """
    settings = Settings.of(battery=battery, grid=grid, step=step, information=information, prices=prices)
    replay = Replay(as_site(site), settings)
    return foresee(*replay.episode(*replay.episode_days(start, days)), final_kwh)


def foresee(readings: Readings, rows: slice, final_kwh: float | None = None) -> Foresight:
    """The best plan for these rows."""
    plant, initial = readings.plant, readings.settings.battery.start_kwh
    final = math.nan if final_kwh is None else check_number("final_kwh", final_kwh, 0, plant.capacity_kwh)
    net, buy, sell = (values[rows].copy() for values in (readings.net_kw, readings.buy_price, readings.sell_price))
    curves = cost_curves(plant, net[None], buy, sell)
    power = cheapest_powers(plant, curves.knots[0], curves.slopes[0], initial, final)
    energy = np.clip(initial + plant.step_hours * power.cumsum(), 0, plant.capacity_kwh)
    if final_kwh is not None and abs(energy[-1] - final) > 1e-6 * plant.capacity_kwh:
        raise InputError(f"The battery cannot reach final_kwh={final:g} in this episode, only {energy[-1]:g}.")
    columns = {
        "load_kw": readings.load_kw[rows],
        "pv_kw": readings.pv_kw[rows],
        "buy_price": buy,
        "sell_price": sell,
        "power_kw": power,
        "energy_kwh": energy,
        "bound": plant.step_hours * curve_costs(curves, power[None])[0],
        "bill": _bills(plant, net, power, buy, sell),
        "idle_bill": _bills(plant, net, np.zeros_like(power), buy, sell),
    }
    return Foresight(pd.DataFrame(columns, readings.times(rows)))


def bounds_ending_with(
    plant: Plant, trace: pd.DataFrame, initial_kwh: float, finals_kwh: Iterable[float]
) -> list[float]:
    """B(e): for each of these energies, the bound among plans that end with it. Each must be within reach."""
    net, buy, sell = (
        np.array(own) for own in (trace["load_kw"] - trace["pv_kw"], trace["buy_price"], trace["sell_price"])
    )
    curves = cost_curves(plant, net[None], buy, sell)
    plans = (cheapest_powers(plant, curves.knots[0], curves.slopes[0], initial_kwh, final) for final in finals_kwh)
    return [math.fsum(plant.step_hours * curve_costs(curves, power[None])[0]) for power in plans]


@kernel
def _bills(plant: Plant, net: Floats, power: Floats, buy: Floats, sell: Floats) -> Floats:
    bills = np.empty(len(net))
    for t in range(len(net)):
        bills[t] = plant.step_hours * cost_rate(plant, net[t], power[t], buy[t], sell[t], 0.0)
    return bills
