"""The least that any policy could pay."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats, kernel
from ems_gym.data.clock import Date, instants
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay, Settings, as_site
from ems_gym.errors import InputError, check_number
from ems_gym.model.curve import cost_curves, curve_costs
from ems_gym.model.dispatch import cheapest_powers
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
        return float(self.trace["idle_bill"].sum())


def perfect_foresight(
    site: Site | None = None,
    *,
    start: Date | None = None,
    days: int | None = None,
    final_kwh: float | None = None,
    **settings: Any,
) -> Foresight:
    """The bound for an episode, which takes the settings of `compare`.

    The end is free unless ``final_kwh`` is given.
    """
    replay = Replay(as_site(site), Settings.of(**settings))
    return foresee(replay, replay.episode_rows(*replay.episode_days(start, days)), final_kwh)


def foresee(replay: Replay, rows: slice, final_kwh: float | None = None) -> Foresight:
    plant, initial = replay.plant, replay.settings.battery.start_kwh
    final = math.nan if final_kwh is None else check_number("final_kwh", final_kwh, 0, plant.capacity_kwh)
    net, buy, sell = (values[rows].copy() for values in (replay.net_kw, replay.buy_price, replay.sell_price))
    curves = cost_curves(plant, net[None], buy, sell)
    power = cheapest_powers(plant, curves.knots[0], curves.slopes[0], initial, final)
    energy = np.clip(initial + plant.step_hours * power.cumsum(), 0, plant.capacity_kwh)
    if abs(energy[-1] - final) > 1e-6 * plant.capacity_kwh:
        raise InputError(f"The battery cannot reach final_kwh={final:g} in this episode, only {energy[-1]:g}.")
    columns = {
        "load_kw": replay.load_kw[rows],
        "pv_kw": replay.pv_kw[rows],
        "buy_price": buy,
        "sell_price": sell,
        "power_kw": power,
        "energy_kwh": energy,
        "bound": plant.step_hours * curve_costs(curves, power[None])[0],
        "bill": _bills(plant, net, power, buy, sell),
        "idle_bill": _bills(plant, net, np.zeros_like(power), buy, sell),
    }
    seconds = replay.first_second + replay.step_seconds * np.arange(rows.start, rows.stop)
    return Foresight(pd.DataFrame(columns, instants(seconds, replay.zone)))


@kernel
def _bills(plant: Plant, net: Floats, power: Floats, buy: Floats, sell: Floats) -> Floats:
    bills = np.empty(len(net))
    for t in range(len(net)):
        bills[t] = plant.step_hours * cost_rate(plant, net[t], power[t], buy[t], sell[t], 0.0)
    return bills
