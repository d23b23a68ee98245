"""One step: the power that is applied, what the meter reads, and what it costs."""

import math
from typing import NamedTuple

from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.compiled import Floats, inner_kernel, to_fixed_tuple

SMOOTHING = 1e-5
"""The paper's mu, in kW squared."""


class Plant(NamedTuple):
    """A battery, its grid connection and the step, as plain floats that kernels can take.

    A kernel's energy is what lies above the reserve, from 0 to ``usable_kwh``.
    """

    step_hours: float
    usable_kwh: float
    reserve_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_cost: float
    standby_kw: float
    import_limit_kw: float
    export_limit_kw: float
    charging_limit_kw: float
    """The import up to which the battery may charge."""
    discharging_limit_kw: float
    """The export up to which it may discharge."""
    least_sell_price: float
    """Below this price, nothing is exported."""


_PLANT_FIELDS = len(Plant._fields)


def plant_of(battery: Battery, grid: Grid, step_hours: float) -> Plant:
    """A limit that the grid does not have becomes infinite."""
    import_limit_kw = math.inf if grid.import_limit_kw is None else grid.import_limit_kw
    export_limit_kw = math.inf if grid.export_limit_kw is None else grid.export_limit_kw
    usable_kwh = battery.capacity_kwh - battery.reserve_kwh
    if battery.reserve_kwh + usable_kwh > battery.capacity_kwh:  # by rounding
        usable_kwh = math.nextafter(usable_kwh, 0)
    return Plant(
        step_hours=float(step_hours),
        usable_kwh=usable_kwh,
        reserve_kwh=battery.reserve_kwh,
        max_charge_kw=battery.max_charge_kw,
        max_discharge_kw=battery.max_discharge_kw,
        charge_efficiency=battery.charge_efficiency,
        discharge_efficiency=battery.discharge_efficiency,
        wear_cost=battery.wear_cost,
        standby_kw=battery.standby_kw,
        import_limit_kw=import_limit_kw,
        export_limit_kw=export_limit_kw,
        charging_limit_kw=import_limit_kw if battery.grid_charging else 0.0,
        discharging_limit_kw=export_limit_kw if battery.battery_export else 0.0,
        least_sell_price=0.0 if grid.curtail else -math.inf,
    )


@inner_kernel
def plant_in(values: Floats) -> Plant:
    """From ``np.array(plant)``. Handing a kernel that array takes a twentieth of the time that a named tuple does."""
    return Plant(*to_fixed_tuple(values, _PLANT_FIELDS))


@inner_kernel
def above_reserve(plant: Plant, stored_kwh: float) -> float:
    """A kernel's energy, from all that is stored."""
    return min(max(stored_kwh - plant.reserve_kwh, 0.0), plant.usable_kwh)


@inner_kernel
def positive_part(x: float, mu: float) -> float:
    """max(x, 0) with the paper's smoothing; exact for mu = 0. The negative part is x minus this."""
    return max(x, 0.0) if mu == 0 else 0.5 * (x + math.sqrt(x * x + mu))


@inner_kernel
def power_for_meter(plant: Plant, net_kw: float, meter_kw: float) -> float:
    """The battery power at which the meter would read this. It is the inverse of `demand`."""
    draw_kw = meter_kw - net_kw - plant.standby_kw
    return draw_kw * plant.charge_efficiency if draw_kw > 0 else draw_kw / plant.discharge_efficiency


@inner_kernel
def export_limit(plant: Plant, sell: float) -> float:
    """The most that is exported at this price."""
    return 0.0 if sell < plant.least_sell_price else plant.export_limit_kw


@inner_kernel
def power_range(plant: Plant, net_kw: float, sell: float) -> tuple[float, float]:
    """The lowest and highest power that the inverter and the grid allow at this net load. Idling always is."""
    lowest = min(power_for_meter(plant, net_kw, -min(plant.discharging_limit_kw, export_limit(plant, sell))), 0.0)
    highest = max(power_for_meter(plant, net_kw, plant.charging_limit_kw), 0.0)
    return max(lowest, -plant.max_discharge_kw), min(highest, plant.max_charge_kw)


@inner_kernel
def demand(plant: Plant, net_kw: float, power_kw: float, mu: float) -> float:
    """What the meter would read if no PV were curtailed."""
    charge = positive_part(power_kw, mu)
    own_kw = net_kw + plant.standby_kw
    return own_kw + charge / plant.charge_efficiency + (power_kw - charge) * plant.discharge_efficiency


@inner_kernel
def metered(plant: Plant, demand_kw: float, sell: float) -> float:
    """What the meter reads once PV is curtailed."""
    return max(demand_kw, -export_limit(plant, sell)) + 0.0


@inner_kernel
def meter_cost(meter_kw: float, buy: float, sell: float, mu: float) -> float:
    """What a reading of the meter costs for each hour."""
    bought = positive_part(meter_kw, mu)
    return buy * bought + sell * (meter_kw - bought)


@inner_kernel
def cost_rate(plant: Plant, net_kw: float, power_kw: float, buy: float, sell: float, mu: float) -> float:
    """The bill for each hour at this net load and applied power, without peak and fixed charges."""
    meter_kw = metered(plant, demand(plant, net_kw, power_kw, mu), sell)
    return meter_cost(meter_kw, buy, sell, mu) + plant.wear_cost * positive_part(-power_kw, mu)


@inner_kernel
def cost_rate_without_battery(plant: Plant, net_kw: float, buy: float, sell: float) -> float:
    """The same for the building alone, which has no standby power."""
    return meter_cost(metered(plant, net_kw, sell), buy, sell, 0.0)


@inner_kernel
def applied_power(plant: Plant, energy_kwh: float, net_kw: float, sell: float, request_kw: float) -> float:
    """The request, clipped to what the battery and the grid can do."""
    lowest, highest = power_range(plant, net_kw, sell)
    lowest = max(lowest, -energy_kwh / plant.step_hours)
    highest = min(highest, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    return min(max(request_kw, lowest), highest) + 0.0  # adding zero turns -0.0 into 0.0
