"""One step of the environment, compiled. Both forms call this."""

import numpy as np
from numpy.typing import NDArray

from ems_gym.compiled import Floats, kernel
from ems_gym.model.battery import requested_power
from ems_gym.model.physics import SMOOTHING, Plant, applied_power, cost_rate, demand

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


@kernel
def transition(
    plant_values: tuple[float, ...], market: Floats, row: int, energy_kwh: float, action: float
) -> tuple[float, tuple[float, ...]]:
    """The reward, and the values of `INFO_KEYS`. The `Plant` comes as a plain tuple, which numba takes much faster."""
    plant = Plant(*plant_values)
    net, buy, sell, price_level = market[row, 0], market[row, 1], market[row, 2], market[row, 3]
    hours = plant.step_hours
    request_kw = requested_power(action, plant.max_charge_kw, plant.max_discharge_kw)
    power_kw = applied_power(plant, energy_kwh, net, request_kw)
    stored_kwh = hours * power_kw
    energy_after = min(max(energy_kwh + stored_kwh, 0.0), plant.capacity_kwh)

    demand_kw = demand(plant, net, power_kw, 0.0)
    meter_kw = max(demand_kw, -plant.export_limit_kw)
    curtailed_kw = meter_kw - demand_kw
    excess_kw = max(net - plant.import_limit_kw + min(demand_kw - net, 0.0), 0.0)  # charging never adds to it

    bill = hours * cost_rate(plant, net, power_kw, buy, sell, 0.0)
    saving = hours * cost_rate(plant, net, 0.0, buy, sell, 0.0) - bill
    reward = -hours * cost_rate(plant, net, power_kw, buy, sell, SMOOTHING)
    return reward, (bill, power_kw, meter_kw, energy_after, excess_kw, curtailed_kw, saving, stored_kwh, price_level)


@kernel
def transition_all(
    plant_values: tuple[float, ...],
    market: Floats,
    rows: NDArray[np.int64],
    energies: Floats,
    actions: Floats,
    active: NDArray[np.bool_],
) -> tuple[Floats, Floats]:
    """Advance the active environments in place. Returns the rewards, and a row for each of `INFO_KEYS`."""
    rewards, info = np.zeros(len(rows)), np.zeros((len(INFO_KEYS), len(rows)))
    for env in range(len(rows)):
        if active[env]:
            rewards[env], values = transition(plant_values, market, rows[env], energies[env], actions[env])
            for key in range(len(values)):
                info[key, env] = values[key]
            energies[env] = values[_ENERGY]
            rows[env] += 1
    return rewards, info
