"""One step of the environment, compiled. Both forms call this."""

import numpy as np
from numpy.typing import NDArray

from ems_gym.compiled import Floats, kernel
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


@kernel
def transition(
    plant: Plant, market: Floats, row: int, energy_kwh: float, action: float
) -> tuple[float, tuple[float, ...]]:
    """The reward, and the values of `INFO_KEYS`."""
    net, buy, sell, level = market[row, 0], market[row, 1], market[row, 2], market[row, 3]
    hours = plant.step_hours
    request = action * (plant.max_charge_kw if action > 0 else plant.max_discharge_kw)
    power = applied_power(plant, energy_kwh, net, request)
    wanted = demand(plant, net, power, 0.0)
    meter = max(wanted, -plant.export_limit_kw)
    bill = hours * cost_rate(plant, net, power, buy, sell, 0.0)
    return -hours * cost_rate(plant, net, power, buy, sell, SMOOTHING), (
        bill,
        power,
        meter,
        min(max(energy_kwh + hours * power, 0.0), plant.capacity_kwh),
        max(net - plant.import_limit_kw + min(wanted - net, 0.0), 0.0),
        meter - wanted,
        hours * cost_rate(plant, net, 0.0, buy, sell, 0.0) - bill,
        hours * power,
        level,
    )


@kernel
def transition_all(
    plant: Plant, market: Floats, rows: NDArray[np.int64], energies: Floats, actions: Floats, active: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Advance the active environments in place. Returns the rewards, and a row for each of `INFO_KEYS`."""
    rewards, info = np.zeros(len(rows)), np.zeros((len(INFO_KEYS), len(rows)))
    for env in range(len(rows)):
        if active[env]:
            rewards[env], values = transition(plant, market, rows[env], energies[env], actions[env])
            for key in range(len(values)):
                info[key, env] = values[key]
            energies[env] = values[3]
            rows[env] += 1
    return rewards, info
