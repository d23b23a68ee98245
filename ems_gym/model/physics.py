"""The physics and energy cost of one step: the applied battery power, the meter reading and the cost per hour.

Net load is load minus PV. Battery power is positive when charging, and meter power is positive when importing. An
argument ``mu`` is the smoothing parameter of `positive_part`; 0 gives the exact, unsmoothed result.
"""

import math
from typing import NamedTuple

import numpy as np

from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.compiled import Floats, inner_kernel, to_fixed_tuple

SMOOTHING_MU = 1e-5
"""The parameter mu, in kW squared, with which max(x, 0) is smoothed in the bill. The value is the paper's."""


class Plant(NamedTuple):
    """The parameters of a battery, its grid connection and the step length, as plain floats for compiled kernels.

    Kernels measure stored energy above the reserve, from 0 to ``usable_kwh``.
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
    """The grid import in kW up to which the battery may charge; 0 if charging from the grid is not allowed."""
    discharging_limit_kw: float
    """The grid export in kW up to which the battery may discharge; 0 if the battery may not export."""
    min_sell_price: float
    """The sell price below which nothing is exported: 0 with curtailment, otherwise minus infinity."""


_PLANT_FIELD_COUNT = len(Plant._fields)
"""The number of fields in the `Plant` named tuple, which numba needs as a compile-time constant."""


def build_plant(battery: Battery, grid: Grid, step_hours: float) -> Plant:
    """Build the `Plant` parameter tuple from a battery, a grid and a step length. Absent limits become infinite."""
    import_limit_kw = math.inf if grid.import_limit_kw is None else grid.import_limit_kw
    export_limit_kw = math.inf if grid.export_limit_kw is None else grid.export_limit_kw
    usable_kwh = battery.capacity_kwh - battery.reserve_kwh
    if battery.reserve_kwh + usable_kwh > battery.capacity_kwh:  # floating-point rounding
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
        min_sell_price=0.0 if grid.curtail else -math.inf,
    )


@inner_kernel
def plant_from_array(values: Floats) -> Plant:
    """Rebuild a `Plant` named tuple from the array ``np.array(plant)``, inside a kernel.

    Passing the array to a kernel takes a twentieth of the time of passing the named tuple.
    """
    return Plant(*to_fixed_tuple(values, _PLANT_FIELD_COUNT))


@inner_kernel
def with_step_hours(plant: Plant, step_hours: float) -> Plant:
    """Return a `Plant` with another step length, inside a kernel, where ``_replace`` is not available."""
    return Plant(step_hours, *plant[1:])


@inner_kernel
def energy_above_reserve(plant: Plant, stored_kwh: float) -> float:
    """Return the stored energy in kWh above the battery's reserve, clipped to between 0 and the usable capacity."""
    return min(max(stored_kwh - plant.reserve_kwh, 0.0), plant.usable_kwh)


@inner_kernel
def positive_part(x: float, mu: float) -> float:
    """Return max(x, 0), smoothed as (x + sqrt(x^2 + mu)) / 2. The result is exact for mu = 0.

    The smoothing is the paper's. The negative part is x minus the result.
    """
    return max(x, 0.0) if mu == 0 else 0.5 * (x + math.sqrt(x * x + mu))


@inner_kernel
def power_for_meter(plant: Plant, net_kw: float, meter_kw: float) -> float:
    """Return the battery power in kW that gives a target meter reading at a given net load, ignoring all limits.

    This is the inverse of `uncurtailed_meter_power`.
    """
    draw_kw = meter_kw - net_kw - plant.standby_kw
    return draw_kw * plant.charge_efficiency if draw_kw > 0 else draw_kw / plant.discharge_efficiency


@inner_kernel
def export_limit(plant: Plant, sell: float) -> float:
    """Return the maximum export in kW at a given sell price: 0 if that price triggers curtailment, else the limit."""
    return 0.0 if sell < plant.min_sell_price else plant.export_limit_kw


def export_limits(plant: Plant, sell: Floats) -> Floats:
    """Return the `export_limit` in kW at each of an array of sell prices."""
    return np.where(sell < plant.min_sell_price, 0.0, plant.export_limit_kw)


@inner_kernel
def power_range(plant: Plant, net_kw: float, sell: float) -> tuple[float, float]:
    """Return the lowest and highest battery power in kW that the inverter and grid limits allow at a net load.

    The range always includes 0, and takes no account of the stored energy.
    """
    lowest = min(power_for_meter(plant, net_kw, -min(plant.discharging_limit_kw, export_limit(plant, sell))), 0.0)
    highest = max(power_for_meter(plant, net_kw, plant.charging_limit_kw), 0.0)
    return max(lowest, -plant.max_discharge_kw), min(highest, plant.max_charge_kw)


@inner_kernel
def uncurtailed_meter_power(plant: Plant, net_kw: float, power_kw: float, mu: float) -> float:
    """Return the meter power in kW before PV curtailment: net load, plus standby, plus battery power with losses."""
    charge = positive_part(power_kw, mu)
    site_kw = net_kw + plant.standby_kw
    return site_kw + charge / plant.charge_efficiency + (power_kw - charge) * plant.discharge_efficiency


@inner_kernel
def curtailed_meter_power(plant: Plant, demand_kw: float, sell: float) -> float:
    """Return the meter reading in kW after PV is curtailed to keep the export within the export limit."""
    return max(demand_kw, -export_limit(plant, sell)) + 0.0


@inner_kernel
def meter_cost(meter_kw: float, buy: float, sell: float, mu: float) -> float:
    """Return the cost per hour of a meter reading: imports at the buy price, less exports at the sell price."""
    import_kw = positive_part(meter_kw, mu)
    return buy * import_kw + sell * (meter_kw - import_kw)


@inner_kernel
def cost_rate(plant: Plant, net_kw: float, power_kw: float, buy: float, sell: float, mu: float) -> float:
    """Return the energy and battery wear cost per hour at a net load and battery power, without monthly charges."""
    meter_kw = curtailed_meter_power(plant, uncurtailed_meter_power(plant, net_kw, power_kw, mu), sell)
    return meter_cost(meter_kw, buy, sell, mu) + plant.wear_cost * positive_part(-power_kw, mu)


@inner_kernel
def cost_rate_without_battery(plant: Plant, net_kw: float, buy: float, sell: float) -> float:
    """Return the energy cost per hour of a net load for a building with no battery, and so no standby power."""
    return meter_cost(curtailed_meter_power(plant, net_kw, sell), buy, sell, 0.0)


@inner_kernel
def applied_power(plant: Plant, energy_kwh: float, net_kw: float, sell: float, request_kw: float) -> float:
    """Clip a requested battery power in kW to the limits of the inverter, the grid and the stored energy."""
    lowest, highest = power_range(plant, net_kw, sell)
    lowest = max(lowest, -energy_kwh / plant.step_hours)
    highest = min(highest, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    return min(max(request_kw, lowest), highest) + 0.0  # adding zero turns -0.0 into 0.0
