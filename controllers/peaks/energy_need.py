"""Peak-shaving feasibility: the stored energy needed to hold an import cap, and the lowest cap that can be held.

Both calculations assume a greedy battery. It discharges just enough to keep the import at the cap, and charges as much
as the cap allows at all other times.
"""

import numpy as np
from numpy.typing import NDArray

from ems_gym.model.physics import Plant, power_for_meter, power_range
from ems_gym.support.compiled import Floats, allocating_kernel, inner_kernel


@inner_kernel
def _power_at_cap(plant: Plant, net_kw: float, cap_kw: float) -> float:
    """Return the battery power (kW) that brings the grid import to the cap, limited to the allowed charging power.

    Discharge is not limited, so the result may exceed what the battery can deliver.
    """
    return min(power_for_meter(plant, net_kw, cap_kw), power_range(plant, net_kw, 0.0)[1])


@inner_kernel
def energy_to_hold_cap(
    plant: Plant, net_kw: Floats, is_counted: NDArray[np.bool_], other_caps_kw: Floats, cap_kw: float
) -> float:
    """Return the least initial stored energy (kWh) that keeps the import under a cap, or infinity if none suffices.

    The cap applies in the steps where ``is_counted`` is true. In the other steps the battery does not discharge, and
    charges only up to ``other_caps_kw``, the caps of other peak charges.
    """
    need_kwh = 0.0
    for t in range(len(net_kw) - 1, -1, -1):
        power_kw = _power_at_cap(plant, net_kw[t], cap_kw if is_counted[t] else other_caps_kw[t])
        if power_kw < 0 and not is_counted[t]:
            power_kw = 0.0
        if power_kw < -plant.max_discharge_kw or need_kwh > plant.usable_kwh:
            return np.inf
        need_kwh = max(need_kwh - plant.step_hours * power_kw, 0.0)
    return need_kwh


@allocating_kernel
def lowest_feasible_daily_caps(
    plant: Plant, net_kw: Floats, is_counted: NDArray[np.bool_], levels_kw: Floats
) -> Floats:
    """Return, for each whole day of net load, the lowest import cap (kW) that the battery could have held.

    The candidate caps are ``levels_kw``, in ascending order. The battery starts the first day full.
    """
    day_steps = round(24 / plant.step_hours)
    lowest_caps_kw = np.full(len(net_kw) // day_steps, levels_kw[0])
    for level in range(len(levels_kw) - 1):
        energy_kwh, has_failed = plant.usable_kwh, False
        for t in range(len(net_kw)):
            power_kw = _power_at_cap(plant, net_kw[t], levels_kw[level] if is_counted[t] else np.inf)
            energy_kwh = min(energy_kwh + plant.step_hours * power_kw, plant.usable_kwh)
            if power_kw < -plant.max_discharge_kw or energy_kwh < -1e-9:
                lowest_caps_kw[t // day_steps], has_failed = levels_kw[level + 1], True
                energy_kwh = max(energy_kwh, 0.0)
        if not has_failed:
            break
    return lowest_caps_kw
