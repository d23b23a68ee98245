"""One step: the power that is applied, what the meter reads, and what it costs."""

import math
from typing import NamedTuple

from ems_gym.compiled import kernel
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid

SMOOTHING = 1e-5
"""The paper's mu, in kW squared."""


class Plant(NamedTuple):
    """A battery, its grid connection and the step, as plain floats that kernels can take."""

    step_hours: float
    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_cost: float
    import_limit_kw: float
    export_limit_kw: float


def plant_of(battery: Battery, grid: Grid, step_hours: float) -> Plant:
    """A limit that the grid does not have becomes infinite."""
    return Plant(
        float(step_hours),
        battery.capacity_kwh,
        battery.max_charge_kw,
        battery.max_discharge_kw,
        battery.charge_efficiency,
        battery.discharge_efficiency,
        battery.wear_cost,
        math.inf if grid.import_limit_kw is None else grid.import_limit_kw,
        math.inf if grid.export_limit_kw is None else grid.export_limit_kw,
    )


@kernel
def positive_part(x: float, mu: float) -> float:
    """max(x, 0) with the paper's smoothing; exact for mu = 0. The negative part is x minus this."""
    return max(x, 0.0) if mu == 0 else 0.5 * (x + math.sqrt(x * x + mu))


@kernel
def power_for_draw(plant: Plant, draw_kw: float) -> float:
    """The battery power that adds ``draw_kw`` to the meter."""
    return draw_kw * plant.charge_efficiency if draw_kw > 0 else draw_kw / plant.discharge_efficiency


@kernel
def power_range(plant: Plant, net_kw: float) -> tuple[float, float]:
    """The lowest and highest power that the inverter and the grid allow at this net load. Idling always is."""
    lowest = power_for_draw(plant, min(-plant.export_limit_kw - net_kw, 0.0))
    highest = power_for_draw(plant, max(plant.import_limit_kw - net_kw, 0.0))
    return max(lowest, -plant.max_discharge_kw), min(highest, plant.max_charge_kw)


@kernel
def demand(plant: Plant, net_kw: float, power_kw: float, mu: float) -> float:
    """What the meter would read if no PV were curtailed."""
    charge = positive_part(power_kw, mu)
    return net_kw + charge / plant.charge_efficiency + (power_kw - charge) * plant.discharge_efficiency


@kernel
def cost_rate(plant: Plant, net_kw: float, power_kw: float, buy: float, sell: float, mu: float) -> float:
    """The bill for each hour at this net load and applied power."""
    meter = max(demand(plant, net_kw, power_kw, mu), -plant.export_limit_kw)
    bought = positive_part(meter, mu)
    return buy * bought + sell * (meter - bought) + plant.wear_cost * positive_part(-power_kw, mu)


@kernel
def applied_power(plant: Plant, energy_kwh: float, net_kw: float, request_kw: float) -> float:
    """The request, clipped to what the battery and the grid can do."""
    lowest, highest = power_range(plant, net_kw)
    lowest = max(lowest, -energy_kwh / plant.step_hours)
    highest = min(highest, (plant.capacity_kwh - energy_kwh) / plant.step_hours)
    return min(max(request_kw, lowest), highest) + 0.0  # adding zero turns -0.0 into 0.0
