"""The battery for the interior solver: the paper's smoothed bill, or the smoothed envelope where it has more bends."""

import numpy as np

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import Solver
from controllers.optimization.general.costs import Derivatives
from controllers.optimization.general.interior import InteriorProx, System
from ems_gym.model.curve import Curves
from ems_gym.model.physics import SMOOTHING, Plant, cost_rate, demand, positive_part
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel


class InteriorSolver(InteriorProx, Solver):
    """The paper's Newton method."""

    def __init__(self, problem: BatteryProblem) -> None:
        size = problem.power_scale
        data = (problem.plant, problem.curves, problem.net_kw, problem.buy_price, problem.sell_price)

        def cost(points: Floats, live: Ints, eps: Floats) -> Derivatives:
            return smoothed_costs(*data, points[..., 1].copy(), live, SMOOTHING + 10 * size**2 * eps)

        def final_cost(points: Floats, live: Ints, eps: Floats) -> Derivatives:
            return np.zeros(len(live)), np.zeros((len(live), 1)), np.zeros((len(live), 1, 1))

        super().__init__(_system(problem), cost, final_cost, size, problem.price_scale / size)
        self._power_scale = size

    def has_settled(self, residual_kw: float, tolerance: float) -> bool:
        """It solves the smoothed bill, so the gap on the exact one need not close."""
        return residual_kw <= 0.1 * tolerance * self._power_scale


def _system(problem: BatteryProblem) -> System:
    """The state is the energy divided by the step, and the control is the power."""
    plant, curves = problem.plant, problem.curves
    scenarios, steps = problem.net_kw.shape
    energy, capacity = problem.energy_kwh / plant.step_hours, plant.usable_kwh / plant.step_hours
    # The method needs an inside, which a range of one point lacks. Plans are clipped afterwards.
    margin = 1e-6 * problem.power_scale
    offsets = np.broadcast_arrays(0.0, -capacity, curves.knots[..., 0], -curves.knots[..., -1])
    return System(
        initial_state=np.full((scenarios, 1), energy),
        dynamics=np.ones((scenarios, steps, 1, 2)),
        disturbance=np.zeros((scenarios, steps, 1)),
        limits=np.broadcast_to([[-1.0, -1.0], [1.0, 1.0], [0.0, -1.0], [0.0, 1.0]], (scenarios, steps, 4, 2)),
        limit_offsets=np.stack(offsets, axis=-1) - margin,
        terminal=np.ones((scenarios, 1, 1)),
        terminal_offsets=np.full((scenarios, 1), -energy),
    )


@inner_kernel
def _slopes(x: float, mu: float) -> tuple[float, float]:
    """The first and second derivatives of `positive_part`."""
    root = np.sqrt(x * x + mu)
    return 0.5 * (1 + x / root), 0.5 * mu / root**3


@allocating_kernel
def smoothed_costs(
    plant: Plant, curves: Curves, net: Floats, buy: Floats, sell: Floats, power: Floats, live: Ints, smoothing: Floats
) -> Derivatives:
    """The cost for each hour and its derivatives in (energy, power), for the ``live`` scenarios."""
    shape = (len(live), power.shape[1])
    values, gradients, hessians = np.empty(shape), np.zeros((*shape, 2)), np.zeros((*shape, 2, 2))
    loss = 1 / plant.charge_efficiency - plant.discharge_efficiency
    for i, s in enumerate(live):
        for t in range(shape[1]):
            u, mu = power[i, t], smoothing[i]
            if 0 <= sell[t] <= buy[t] and curves.slopes.shape[2] == 3:  # no export limit and no cap
                charging, bend = _slopes(u, mu)
                buying, meter_bend = _slopes(demand(plant, net[s, t], u, mu), mu)
                price, flow = sell[t] + (buy[t] - sell[t]) * buying, plant.discharge_efficiency + loss * charging
                value = cost_rate(plant, net[s, t], u, buy[t], sell[t], mu)
                first = price * flow - plant.wear_cost * (1 - charging)
                second = (buy[t] - sell[t]) * meter_bend * flow**2 + (price * loss + plant.wear_cost) * bend
            else:
                knots, slopes = curves.knots[s, t], curves.slopes[s, t]
                value, first, second = curves.base[s, t] + slopes[0] * (u - knots[0]), slopes[0], 0.0
                for j in range(1, len(slopes)):
                    if knots[j] < knots[-1]:
                        rise = slopes[j] - slopes[j - 1]
                        beyond, bend = _slopes(u - knots[j], mu)
                        value += rise * positive_part(u - knots[j], mu)
                        first, second = first + rise * beyond, second + rise * bend
            values[i, t], gradients[i, t, 1], hessians[i, t, 1, 1] = value, first, second
    return values, gradients, hessians
