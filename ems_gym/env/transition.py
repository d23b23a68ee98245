"""One step of the environment, compiled. Both forms call this, and then the `Ledger` if the tariff has charges."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.model.battery import requested_power
from ems_gym.model.physics import (
    SMOOTHING,
    Plant,
    above_reserve,
    applied_power,
    cost_rate,
    cost_rate_without_battery,
    demand,
    metered,
    plant_in,
)
from ems_gym.support.compiled import Floats, inner_kernel, kernel

INFO_KEYS = (
    "bill",
    "power_kw",
    "meter_kw",
    "energy_kwh",
    "excess_kw",
    "curtailed_kw",
    "saving",
    "stored_kwh",
    "price_level",
)
_ENERGY = INFO_KEYS.index("energy_kwh")


def reset_info(energy_kwh: Any, price_level: Any) -> dict[str, Any]:
    """The keys of a step's info, for one environment or for arrays of them. Nothing has flowed yet."""
    return {key: 0.0 * abs(energy_kwh) for key in INFO_KEYS} | {"energy_kwh": energy_kwh, "price_level": price_level}


def one_transition(
    plant_values: Floats, market: Floats, row: int, energy_kwh: float, action: float
) -> tuple[float, dict[str, Any]]:
    """The reward and the info. The `Plant` comes as an array, which numba takes fastest."""
    values = _transition_one(plant_values, market, row, energy_kwh, action)
    bill, power_kw, meter_kw, energy_kwh, excess_kw, curtailed_kw, saving, stored_kwh, price_level, reward = values
    # Zipping with `INFO_KEYS` would cost a fifth of the step.
    return reward, {
        "bill": bill,
        "power_kw": power_kw,
        "meter_kw": meter_kw,
        "energy_kwh": energy_kwh,
        "excess_kw": excess_kw,
        "curtailed_kw": curtailed_kw,
        "saving": saving,
        "stored_kwh": stored_kwh,
        "price_level": price_level,
    }


@partial(kernel, brief=True)
def _transition_one(
    plant_values: Floats, market: Floats, row: int, energy_kwh: float, action: float
) -> tuple[float, ...]:
    return _transition(plant_in(plant_values), market, row, energy_kwh, action)


@partial(inner_kernel, inlined=True)
def _transition(plant: Plant, market: Floats, row: int, energy_kwh: float, action: float) -> tuple[float, ...]:
    """The values of `INFO_KEYS`, and then the reward."""
    net, buy, sell, price_level = market[row, 0], market[row, 1], market[row, 2], market[row, 3]
    hours = plant.step_hours
    request_kw = requested_power(action, plant.max_charge_kw, plant.max_discharge_kw)
    usable_kwh = above_reserve(plant, energy_kwh)
    power_kw = applied_power(plant, usable_kwh, net, sell, request_kw)
    stored_kwh = hours * power_kw
    energy_after = plant.reserve_kwh + min(max(usable_kwh + stored_kwh, 0.0), plant.usable_kwh)

    demand_kw, idle_kw = demand(plant, net, power_kw, 0.0), demand(plant, net, 0.0, 0.0)
    meter_kw = metered(plant, demand_kw, sell)
    curtailed_kw = meter_kw - demand_kw
    excess_kw = max(min(demand_kw, idle_kw) - plant.import_limit_kw, 0.0)  # charging never adds to it

    bill = hours * cost_rate(plant, net, power_kw, buy, sell, 0.0)
    saving = hours * cost_rate_without_battery(plant, net, buy, sell) - bill
    reward = -hours * cost_rate(plant, net, power_kw, buy, sell, SMOOTHING)
    return bill, power_kw, meter_kw, energy_after, excess_kw, curtailed_kw, saving, stored_kwh, price_level, reward


def transition_all(
    plants: Floats,
    market: Floats,
    rows: NDArray[np.int64],
    energies: Floats,
    actions: Floats,
    active: NDArray[np.bool_],
) -> tuple[Floats, Floats]:
    """Advance the active environments in place. Returns the rewards, and a row for each of `INFO_KEYS`."""
    rewards, info = np.zeros(len(rows)), np.zeros((len(INFO_KEYS), len(rows)))
    _transition_active(plants, market, rows, energies, actions, active, rewards, info)
    return rewards, info


@kernel
def _transition_active(
    plants: Floats,
    market: Floats,
    rows: NDArray[np.int64],
    energies: Floats,
    actions: Floats,
    active: NDArray[np.bool_],
    rewards: Floats,
    info: Floats,
) -> None:
    for env in range(len(rows)):
        if active[env]:
            values = _transition(plant_in(plants[env]), market, rows[env], energies[env], actions[env])
            rewards[env] = values[-1]
            for key in range(len(values) - 1):
                info[key, env] = values[key]
            energies[env] = values[_ENERGY]
            rows[env] += 1
