"""One step's decision when the peak is at stake: now, and in the hours for which the energy must then last."""

import numpy as np
from numpy.typing import NDArray

from controllers.peaks.need import needed_energy
from ems_gym.model.physics import Plant, applied_power, cost_rate, demand, power_for_meter
from ems_gym.model.value_grid import between_levels
from ems_gym.support.compiled import Floats, allocating_kernel

_NET_LOADS = 16


@allocating_kernel
def risk_table(
    plant: Plant,
    paths_kw: Floats,
    chances: Floats,
    counts: NDArray[np.bool_],
    others_kw: Floats,
    levels_kw: Floats,
    costs: Floats,
    cells: int,
) -> Floats:
    """The expected cost of the peak, for each level of it so far and each level of energy after this step.

    On each path, the peak rises to the lowest level that the energy can hold.
    """
    table, spacing = np.zeros((len(levels_kw), cells + 1)), plant.usable_kwh / cells
    for path, chance in enumerate(chances):
        need_kwh = np.nan
        for at in range(len(levels_kw) - 1):
            rise = chance * (costs[at + 1] - costs[at])
            if rise <= 1e-9 * chance:
                need_kwh = np.nan
                continue
            if np.isnan(need_kwh):
                need_kwh = needed_energy(plant, paths_kw[path], counts, others_kw, levels_kw[at])
            if need_kwh == 0:
                break
            less_kwh = needed_energy(plant, paths_kw[path], counts, others_kw, levels_kw[at + 1])
            for level in range(cells + 1):  # the rise is paid in full below the lesser need, and not above the greater
                paid = 1 - (level * spacing - less_kwh) / max(need_kwh - less_kwh, spacing)
                table[at, level] += rise if need_kwh == np.inf else rise * min(max(paid, 0.0), 1.0)
            need_kwh = less_kwh
    for level in range(cells + 1):
        later = 0.0
        for at in range(len(levels_kw) - 1, -1, -1):
            later += table[at, level]
            table[at, level] = costs[at] + later
    return table


@allocating_kernel
def requests_to_try(
    plant: Plant, energy_kwh: float, net_kw: Floats, levels_kw: Floats, caps_kw: Floats, cells: int
) -> Floats:
    """The powers at which a cost bends: idle, the limits, each level of energy, and some readings of the meter.

    Those are each level of the peak at the median net load, and 0 and each cap at many net loads.
    """
    lowest = max(-plant.max_discharge_kw, -energy_kwh / plant.step_hours)
    highest = min(plant.max_charge_kw, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    requests, ordered = [0.0, lowest, highest], np.sort(net_kw)
    for level in range(cells + 1):
        requests.append((level * plant.usable_kwh / cells - energy_kwh) / plant.step_hours)
    for meter_kw in levels_kw:
        requests.append(power_for_meter(plant, ordered[len(ordered) // 2], meter_kw))
    for net in ordered[:: -max(len(ordered) // _NET_LOADS, 1)]:
        requests.append(power_for_meter(plant, net, 0.0))
        for cap_kw in caps_kw:
            requests.append(power_for_meter(plant, net, cap_kw))
    return np.array([request for request in requests if lowest <= request <= highest])


@allocating_kernel
def energy_costs(
    plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, requests_kw: Floats, to_go: Floats
) -> Floats:
    """For each request, the expected cost of energy now and to go. ``net_kw`` are equally likely."""
    costs = np.zeros(len(requests_kw))
    for at, request_kw in enumerate(requests_kw):
        for net in net_kw:
            power_kw = applied_power(plant, energy_kwh, net, sell, request_kw)
            costs[at] += plant.step_hours * cost_rate(plant, net, power_kw, buy, sell, 0.0)
            costs[at] += between_levels(plant, to_go, energy_kwh + plant.step_hours * power_kw)
    return costs / len(net_kw)


@allocating_kernel
def peak_costs(
    plant: Plant,
    energy_kwh: float,
    net_kw: Floats,
    sell: float,
    requests_kw: Floats,
    counts: bool,
    today_kw: float,
    levels_kw: Floats,
    table: Floats,
) -> Floats:
    """For each request, the expected cost of one charge, from its `risk_table`."""
    costs = np.zeros(len(requests_kw))
    for at, request_kw in enumerate(requests_kw):
        for net in net_kw:
            power_kw = applied_power(plant, energy_kwh, net, sell, request_kw)
            peak_kw = max(today_kw, demand(plant, net, power_kw, 0.0)) if counts else today_kw
            below = 0
            while below < len(levels_kw) - 2 and levels_kw[below + 1] <= peak_kw:
                below += 1
            share = (peak_kw - levels_kw[below]) / (levels_kw[below + 1] - levels_kw[below])
            after_kwh = energy_kwh + plant.step_hours * power_kw
            low, high = (
                between_levels(plant, table[below], after_kwh),
                between_levels(plant, table[below + 1], after_kwh),
            )
            costs[at] += low + share * (high - low)
    return costs / len(net_kw)
