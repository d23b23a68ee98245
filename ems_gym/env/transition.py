"""The environment's transition function, compiled with numba.

A step clips the requested power to what the battery and the grid allow, updates the stored energy, and bills the power
at the meter. The single and the vector environment both call it, and then the `Ledger` if the tariff has peak or fixed
charges.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.model.battery import requested_power
from ems_gym.model.physics import (
    SMOOTHING_MU,
    Plant,
    applied_power,
    cost_rate,
    cost_rate_without_battery,
    curtailed_meter_power,
    energy_above_reserve,
    plant_from_array,
    uncurtailed_meter_power,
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
"""The keys of the info dict that each environment step returns, in the order in which the kernel computes them."""
_ENERGY = INFO_KEYS.index("energy_kwh")
"""The position of the stored energy, ``energy_kwh``, among the values that the transition kernel returns."""


def reset_info(energy_kwh: Any, price_level: Any) -> dict[str, Any]:
    """Return the info dict for a reset: the stored energy and price level, and 0 for every other key of a step.

    The arguments may be numbers or arrays with an entry for each environment.
    """
    return {key: 0.0 * abs(energy_kwh) for key in INFO_KEYS} | {"energy_kwh": energy_kwh, "price_level": price_level}


def one_transition(
    plant_values: Floats, market: Floats, row: int, energy_kwh: float, action: float
) -> tuple[float, dict[str, Any]]:
    """Simulate one step of a single environment, and return its reward and its info dict.

    The `Plant` is passed as an array, because numba accepts arrays fastest.
    """
    return info_from_values(_transition_one(plant_values, market, row, energy_kwh, action))


def info_from_values(values: tuple[float, ...]) -> tuple[float, dict[str, Any]]:
    """Return the reward and the info dict of a step, from the values that a transition kernel returns."""
    bill, power_kw, meter_kw, energy_kwh, excess_kw, curtailed_kw, saving, stored_kwh, price_level, reward = values
    # The dict is written out, because zipping with `INFO_KEYS` would add a fifth to the time of a step.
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
    """Kernel that unpacks the plant array, simulates one step, and returns the info values and then the reward."""
    return _transition(plant_from_array(plant_values), market, row, energy_kwh, action)


@partial(inner_kernel, inlined=True)
def _transition(plant: Plant, market: Floats, row: int, energy_kwh: float, action: float) -> tuple[float, ...]:
    """Simulate one battery step at the fixed power that an action requests."""
    request_kw = requested_power(action, plant.max_charge_kw, plant.max_discharge_kw)
    return apply_request(plant, market, row, energy_kwh, request_kw)


@partial(inner_kernel, inlined=True)
def apply_request(plant: Plant, market: Floats, row: int, energy_kwh: float, request_kw: float) -> tuple[float, ...]:
    """Simulate one row of ``market``: clip the requested power, update the stored energy and compute the bill.

    Return the values of `INFO_KEYS`, followed by the reward.
    """
    net, buy, sell, price_level = market[row, 0], market[row, 1], market[row, 2], market[row, 3]
    hours = plant.step_hours
    usable_kwh = energy_above_reserve(plant, energy_kwh)
    power_kw = applied_power(plant, usable_kwh, net, sell, request_kw)
    stored_kwh = hours * power_kw
    energy_after = plant.reserve_kwh + min(max(usable_kwh + stored_kwh, 0.0), plant.usable_kwh)

    demand_kw, idle_kw = (
        uncurtailed_meter_power(plant, net, power_kw, 0.0),
        uncurtailed_meter_power(plant, net, 0.0, 0.0),
    )
    meter_kw = curtailed_meter_power(plant, demand_kw, sell)
    curtailed_kw = meter_kw - demand_kw
    excess_kw = max(min(demand_kw, idle_kw) - plant.import_limit_kw, 0.0)  # charging never adds to the excess

    bill = hours * cost_rate(plant, net, power_kw, buy, sell, 0.0)
    saving = hours * cost_rate_without_battery(plant, net, buy, sell) - bill
    reward = -hours * cost_rate(plant, net, power_kw, buy, sell, SMOOTHING_MU)
    return bill, power_kw, meter_kw, energy_after, excess_kw, curtailed_kw, saving, stored_kwh, price_level, reward


def transition_all(
    plants: Floats,
    market: Floats,
    rows: NDArray[np.int64],
    energies: Floats,
    actions: Floats,
    active: NDArray[np.bool_],
) -> tuple[Floats, Floats]:
    """Simulate one step of every active environment, updating ``rows`` and ``energies`` in place.

    Return the rewards, and an array with a row for each of `INFO_KEYS` and a column for each environment.
    """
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
    """Kernel that steps each active environment, writing its reward, info, stored energy and next row in place."""
    for env in range(len(rows)):
        if active[env]:
            values = _transition(plant_from_array(plants[env]), market, rows[env], energies[env], actions[env])
            rewards[env] = values[-1]
            for key in range(len(values) - 1):
                info[key, env] = values[key]
            energies[env] = values[_ENERGY]
            rows[env] += 1
