"""What it takes to hold the meter under a cap, for a battery that charges all that it may below it."""

import numpy as np
from numpy.typing import NDArray

from ems_gym.model.physics import Plant, power_for_meter, power_range
from ems_gym.support.compiled import Floats, allocating_kernel, inner_kernel


@inner_kernel
def _holding_power(plant: Plant, net_kw: float, cap_kw: float) -> float:
    """It may ask for more discharge than the battery has."""
    return min(power_for_meter(plant, net_kw, cap_kw), power_range(plant, net_kw, 0.0)[1])


@inner_kernel
def needed_energy(plant: Plant, net_kw: Floats, counts: NDArray[np.bool_], others_kw: Floats, cap_kw: float) -> float:
    """The least energy with which to enter these steps, so as to hold the cap on those that count. It may be infinite.

    On the rest, the battery charges only up to the caps of other charges.
    """
    need_kwh = 0.0
    for t in range(len(net_kw) - 1, -1, -1):
        power_kw = _holding_power(plant, net_kw[t], cap_kw if counts[t] else others_kw[t])
        if power_kw < 0 and not counts[t]:
            power_kw = 0.0
        if power_kw < -plant.max_discharge_kw or need_kwh > plant.usable_kwh:
            return np.inf
        need_kwh = max(need_kwh - plant.step_hours * power_kw, 0.0)
    return need_kwh


@allocating_kernel
def least_daily_caps(plant: Plant, net_kw: Floats, counts: NDArray[np.bool_], levels_kw: Floats) -> Floats:
    """For each of these whole days, the lowest of the rising levels that could have been held."""
    day_steps = round(24 / plant.step_hours)
    least_kw = np.full(len(net_kw) // day_steps, levels_kw[0])
    for at in range(len(levels_kw) - 1):
        energy_kwh, has_failed = plant.usable_kwh, False
        for t in range(len(net_kw)):
            power_kw = _holding_power(plant, net_kw[t], levels_kw[at] if counts[t] else np.inf)
            energy_kwh = min(energy_kwh + plant.step_hours * power_kw, plant.usable_kwh)
            if power_kw < -plant.max_discharge_kw or energy_kwh < -1e-9:
                least_kw[t // day_steps], has_failed = levels_kw[at + 1], True
                energy_kwh = max(energy_kwh, 0.0)
        if not has_failed:
            break
    return least_kw
