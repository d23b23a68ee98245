"""One-step lookahead under a peak charge, by enumeration of candidate battery powers.

Each candidate is scored by its expected energy cost plus its expected peak cost. The peak cost covers the import of the
current step, and the risk that the remaining stored energy cannot hold the cap in the following hours.
"""

import numpy as np
from numpy.typing import NDArray

from controllers.peaks.energy_need import energy_to_hold_cap
from ems_gym.model.physics import Plant, applied_power, cost_rate, power_for_meter, uncurtailed_meter_power
from ems_gym.model.value_grid import interpolate_cost_to_go
from ems_gym.support.compiled import Floats, allocating_kernel

_SAMPLED_NET_LOADS = 16
"""Approximate number of net-load outcomes from which candidate battery powers are derived under a peak charge."""


@allocating_kernel
def peak_risk_table(
    plant: Plant,
    paths_kw: Floats,
    probabilities: Floats,
    is_counted: NDArray[np.bool_],
    other_caps_kw: Floats,
    levels_kw: Floats,
    costs: Floats,
    cells: int,
) -> Floats:
    """Return the expected peak-charge cost for each level of today's peak so far and each level of stored energy.

    The result has shape (peak levels, ``cells`` + 1), and the stored energy is that after the current step. On each
    net-load path, the peak rises to the lowest level that the stored energy can hold.
    """
    table, spacing = np.zeros((len(levels_kw), cells + 1)), plant.usable_kwh / cells
    for path, chance in enumerate(probabilities):
        need_kwh = np.nan
        for peak_level in range(len(levels_kw) - 1):
            rise = chance * (costs[peak_level + 1] - costs[peak_level])
            if rise <= 1e-9 * chance:
                need_kwh = np.nan
                continue
            if np.isnan(need_kwh):
                need_kwh = energy_to_hold_cap(plant, paths_kw[path], is_counted, other_caps_kw, levels_kw[peak_level])
            if need_kwh == 0:
                break
            next_need_kwh = energy_to_hold_cap(
                plant, paths_kw[path], is_counted, other_caps_kw, levels_kw[peak_level + 1]
            )
            # The cost increase is paid in full below the smaller energy need, and not at all above the larger one.
            for level in range(cells + 1):
                paid = 1 - (level * spacing - next_need_kwh) / max(need_kwh - next_need_kwh, spacing)
                table[peak_level, level] += rise if need_kwh == np.inf else rise * min(max(paid, 0.0), 1.0)
            need_kwh = next_need_kwh
    for level in range(cells + 1):
        higher_levels_cost = 0.0
        for peak_level in range(len(levels_kw) - 1, -1, -1):
            higher_levels_cost += table[peak_level, level]
            table[peak_level, level] = costs[peak_level] + higher_levels_cost
    return table


@allocating_kernel
def candidate_powers(
    plant: Plant, energy_kwh: float, net_kw: Floats, levels_kw: Floats, caps_kw: Floats, cells: int
) -> Floats:
    """Return the feasible candidate battery powers (kW) for one step under a peak charge: the cost's breakpoints.

    The candidates are zero, the power limits, the powers that reach each level of stored energy, and the powers that
    give certain meter readings. Those readings are each peak level at the median net load, and zero and each cap at a
    sample of the net loads.
    """
    lowest = max(-plant.max_discharge_kw, -energy_kwh / plant.step_hours)
    highest = min(plant.max_charge_kw, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    requests, ordered = [0.0, lowest, highest], np.sort(net_kw)
    for level in range(cells + 1):
        requests.append((level * plant.usable_kwh / cells - energy_kwh) / plant.step_hours)
    for meter_kw in levels_kw:
        requests.append(power_for_meter(plant, ordered[len(ordered) // 2], meter_kw))
    for net in ordered[:: -max(len(ordered) // _SAMPLED_NET_LOADS, 1)]:
        requests.append(power_for_meter(plant, net, 0.0))
        for cap_kw in caps_kw:
            requests.append(power_for_meter(plant, net, cap_kw))
    return np.array([request for request in requests if lowest <= request <= highest])


@allocating_kernel
def energy_costs(
    plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, requests_kw: Floats, cost_to_go: Floats
) -> Floats:
    """Return each candidate battery power's energy bill for one step plus cost-to-go, averaged over the net loads."""
    costs = np.zeros(len(requests_kw))
    for index, request_kw in enumerate(requests_kw):
        for net in net_kw:
            power_kw = applied_power(plant, energy_kwh, net, sell, request_kw)
            costs[index] += plant.step_hours * cost_rate(plant, net, power_kw, buy, sell, 0.0)
            costs[index] += interpolate_cost_to_go(plant, cost_to_go, energy_kwh + plant.step_hours * power_kw)
    return costs / len(net_kw)


@allocating_kernel
def peak_costs(
    plant: Plant,
    energy_kwh: float,
    net_kw: Floats,
    sell: float,
    requests_kw: Floats,
    is_counted: bool,
    today_peak_kw: float,
    levels_kw: Floats,
    table: Floats,
) -> Floats:
    """Return each candidate battery power's expected cost under one peak charge, read from its `peak_risk_table`."""
    costs = np.zeros(len(requests_kw))
    for index, request_kw in enumerate(requests_kw):
        for net in net_kw:
            power_kw = applied_power(plant, energy_kwh, net, sell, request_kw)
            peak_kw = (
                max(today_peak_kw, uncurtailed_meter_power(plant, net, power_kw, 0.0)) if is_counted else today_peak_kw
            )
            below = 0
            while below < len(levels_kw) - 2 and levels_kw[below + 1] <= peak_kw:
                below += 1
            share = (peak_kw - levels_kw[below]) / (levels_kw[below + 1] - levels_kw[below])
            after_kwh = energy_kwh + plant.step_hours * power_kw
            low, high = (
                interpolate_cost_to_go(plant, table[below], after_kwh),
                interpolate_cost_to_go(plant, table[below + 1], after_kwh),
            )
            costs[index] += low + share * (high - low)
    return costs / len(net_kw)
