"""The environment's transition under band control: an inverter that follows the meter within a band.

The band holds for one step, and is applied to each of the step's readings in a compiled loop. A step's info sums the
money and the energy over its readings, and averages the powers.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.ledger import Ledger
from ems_gym.env.transition import INFO_KEYS, apply_request, info_from_values
from ems_gym.model.band import asked_power, requested_band
from ems_gym.model.physics import Plant, plant_from_array, with_step_hours
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel

READING_KEYS = (*INFO_KEYS, "net_kw", "asked_kw")
"""The columns of a step's table of readings: the info's values, the net load, and the power that the band asked for."""
_BILL, _METER, _ENERGY, _NET, _ASKED = map(READING_KEYS.index, ("bill", "meter_kw", "energy_kwh", "net_kw", "asked_kw"))
"""Column indices in a step's table of readings."""


def one_band_transition(
    plant_values: Floats,
    market: Floats,
    first: int,
    energy_kwh: float,
    action: list[float],
    readings: Floats,
    ledger: Ledger | None,
) -> tuple[float, dict[str, Any]]:
    """Simulate one step of a single environment under a band action, and return its reward and its info dict.

    ``market`` has a row for each reading, and ``first`` is the step's first. ``readings`` has a row for each of the
    step's readings, into which `READING_KEYS` are written.
    """
    reward, info = info_from_values(_follow_meter_one(plant_values, market, first, energy_kwh, readings, *action))
    if ledger:
        for index in range(len(readings)):
            bill_before = info["bill"]
            reward = ledger.charge(readings.item(index, _NET), readings.item(index, _METER), reward, info)
            readings[index, _BILL] = readings.item(index, _BILL) + (info["bill"] - bill_before)
    return reward, info


@partial(kernel, brief=True)
def _follow_meter_one(
    plant_values: Floats,
    market: Floats,
    first: int,
    energy_kwh: float,
    readings: Floats,
    low: float,
    high: float,
    cap: float,
) -> tuple[float, ...]:
    """Kernel that unpacks the plant array, simulates one step, and returns the info values and then the reward."""
    return _follow_meter(plant_from_array(plant_values), market, first, energy_kwh, readings, low, high, cap)


@partial(inner_kernel, inlined=True)
def _follow_meter(
    plant: Plant, market: Floats, first: int, energy_kwh: float, readings: Floats, low: float, high: float, cap: float
) -> tuple[float, ...]:
    """Apply a band action to each reading of one step, and write each reading's results into a row of ``readings``.

    Return the step's values of `INFO_KEYS`, followed by the reward.
    """
    count = len(readings)
    min_kw, max_kw, cap_kw = requested_band(plant, low, high, cap)
    plant = with_step_hours(plant, plant.step_hours / count)
    bill = power_kw = meter_kw = excess_kw = curtailed_kw = saving = stored_kwh = price_level = reward = 0.0
    for index in range(count):
        net_kw = market[first + index, 0]
        asked_kw = asked_power(plant, net_kw, min_kw, max_kw, cap_kw)
        values = apply_request(plant, market, first + index, energy_kwh, asked_kw)
        for key in range(_NET):
            readings[index, key] = values[key]
        readings[index, _NET], readings[index, _ASKED] = net_kw, asked_kw
        bill, power_kw, meter_kw = bill + values[0], power_kw + values[1] / count, meter_kw + values[2] / count
        energy_kwh, excess_kw, curtailed_kw = values[3], excess_kw + values[4] / count, curtailed_kw + values[5] / count
        saving, stored_kwh, price_level, reward = (
            saving + values[6],
            stored_kwh + values[7],
            values[8],
            reward + values[9],
        )
    return bill, power_kw, meter_kw, energy_kwh, excess_kw, curtailed_kw, saving, stored_kwh, price_level, reward


def band_transition_all(
    plants: Floats,
    market: Floats,
    firsts: Ints,
    counts: Ints,
    energies: Floats,
    actions: Floats,
    ledger: Ledger | None,
) -> tuple[Floats, dict[str, Any]]:
    """Simulate one step of every environment under its band action, updating ``energies`` in place.

    ``firsts`` and ``counts`` give each step's rows in ``market``. An environment with no readings is left unchanged.
    Return the rewards, and an info with an array for each of `INFO_KEYS`.
    """
    rewards, values = np.zeros(len(firsts)), np.zeros((len(INFO_KEYS), len(firsts)))
    readings = np.zeros((len(firsts), counts.max(), len(READING_KEYS)))
    _follow_meter_all(plants, market, firsts, counts, energies, actions, readings, rewards, values)
    info: dict[str, Any] = dict(zip(INFO_KEYS, values, strict=True))
    if ledger:
        for index, columns in enumerate(readings.transpose(1, 2, 0)):
            active: NDArray[np.bool_] = index < counts
            rewards = ledger.charge_all(columns[_NET].copy(), columns[_METER].copy(), active, rewards, info)
    return rewards, info


@kernel
def _follow_meter_all(
    plants: Floats,
    market: Floats,
    firsts: Ints,
    counts: Ints,
    energies: Floats,
    actions: Floats,
    readings: Floats,
    rewards: Floats,
    info: Floats,
) -> None:
    """Kernel that steps each environment that has readings, writing its reward, info and stored energy in place."""
    for env in range(len(firsts)):
        if counts[env]:
            plant, table = plant_from_array(plants[env]), readings[env, : counts[env]]
            low, high, cap = actions[env, 0], actions[env, 1], actions[env, 2]
            values = _follow_meter(plant, market, firsts[env], energies[env], table, low, high, cap)
            rewards[env], energies[env] = values[-1], values[_ENERGY]
            for key in range(len(values) - 1):
                info[key, env] = values[key]
