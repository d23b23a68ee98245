"""Solve the battery's proximal subproblems with the interior solver, on a smoothed cost.

Newton's method needs a twice differentiable cost, so each max(x, 0) in the bill is smoothed, as in the paper (arXiv
2411.02015). Under an export limit, an import cap or non-convex prices, the convex cost curves are smoothed instead.
"""

import numpy as np

from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.solver import Solver
from controllers.optimization.general.costs import Derivatives
from controllers.optimization.general.interior import InteriorProx, LinearSystem
from controllers.optimization.hedging import Hedging
from ems_gym.model.curve import CostCurves
from ems_gym.model.physics import SMOOTHING_MU, Plant, cost_rate, positive_part, uncurtailed_meter_power
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel


class InteriorSolver(InteriorProx, Solver):
    """A solver of the battery's proximal subproblems that applies a primal-dual Newton method to a smoothed bill."""

    def __init__(self, problem: BatteryProblem) -> None:
        """Set up the interior solver with the battery's dynamics, limits and smoothed cost."""
        size = problem.power_scale
        data = (problem.plant, problem.curves, problem.net_kw, problem.buy_price, problem.sell_price)

        def cost(points: Floats, active: Ints, eps: Floats) -> Derivatives:
            """Return the smoothed cost per hour and its derivatives, with more smoothing for a larger eps."""
            smoothing = SMOOTHING_MU + 10 * size**2 * eps
            return smoothed_costs(*data, problem.terminal_price or 0.0, points[..., 1].copy(), active, smoothing)

        def final_cost(points: Floats, active: Ints, eps: Floats) -> Derivatives:
            """Return a terminal cost of zero, with zero derivatives."""
            return np.zeros(len(active)), np.zeros((len(active), 1)), np.zeros((len(active), 1, 1))

        super().__init__(_build_linear_system(problem), cost, final_cost, size, problem.price_scale / size)
        self._power_scale = size

    def has_settled(self, hedging: Hedging, tolerance: float) -> bool:
        """Return whether the primal residual (kW) is at most 0.1 x tolerance x the typical power, so hedging may stop.

        This solver minimises the smoothed bill, so the duality gap of the exact bill may never close.
        """
        return hedging.residuals[0] <= 0.1 * tolerance * self._power_scale


def _build_linear_system(problem: BatteryProblem) -> LinearSystem:
    """Express a battery problem's dynamics, power and energy limits and final energy as a `LinearSystem`.

    The state is the stored energy divided by the step length, and the control is the battery power. Both are in kW.
    """
    curves = problem.curves
    scenarios, steps = problem.net_kw.shape
    energy, capacity, _, _ = problem.energies_kw
    # The method needs a non-empty interior, so the limits are widened slightly. Plans are clipped afterwards.
    margin = 1e-6 * problem.power_scale
    offsets = np.broadcast_arrays(0.0, -capacity, curves.knots[..., 0], -curves.knots[..., -1])
    final_rows = 1 if problem.terminal_price is None else 0
    return LinearSystem(
        initial_state=np.full((scenarios, 1), energy),
        dynamics=np.ones((scenarios, steps, 1, 2)),
        disturbance=np.zeros((scenarios, steps, 1)),
        limits=np.broadcast_to([[-1.0, -1.0], [1.0, 1.0], [0.0, -1.0], [0.0, 1.0]], (scenarios, steps, 4, 2)),
        limit_offsets=np.stack(offsets, axis=-1) - margin,
        terminal=np.ones((scenarios, final_rows, 1)),
        terminal_offsets=np.full((scenarios, final_rows), -energy),
    )


@inner_kernel
def _positive_part_derivatives(x: float, mu: float) -> tuple[float, float]:
    """Return the first and second derivatives of the smoothed max(x, 0), which is (x + sqrt(x^2 + mu)) / 2."""
    root = np.sqrt(x * x + mu)
    return 0.5 * (1 + x / root), 0.5 * mu / root**3


@allocating_kernel
def smoothed_costs(
    plant: Plant,
    curves: CostCurves,
    net: Floats,
    buy: Floats,
    sell: Floats,
    terminal_price: float,
    power: Floats,
    active: Ints,
    smoothing: Floats,
) -> Derivatives:
    """Return the battery's smoothed cost per hour, with gradients and Hessians in (energy, power), per scenario."""
    shape = (len(active), power.shape[1])
    values, gradients, hessians = np.empty(shape), np.zeros((*shape, 2)), np.zeros((*shape, 2, 2))
    loss = 1 / plant.charge_efficiency - plant.discharge_efficiency
    for i, s in enumerate(active):
        for t in range(shape[1]):
            u, mu = power[i, t], smoothing[i]
            if 0 <= sell[t] <= buy[t] and curves.slopes.shape[2] == 3:  # no export limit and no cap
                charging, curvature = _positive_part_derivatives(u, mu)
                buying, meter_curvature = _positive_part_derivatives(
                    uncurtailed_meter_power(plant, net[s, t], u, mu), mu
                )
                price, flow = sell[t] + (buy[t] - sell[t]) * buying, plant.discharge_efficiency + loss * charging
                value = cost_rate(plant, net[s, t], u, buy[t], sell[t], mu) - terminal_price * u
                first = price * flow - plant.wear_cost * (1 - charging) - terminal_price
                second = (buy[t] - sell[t]) * meter_curvature * flow**2 + (price * loss + plant.wear_cost) * curvature
            else:
                knots, slopes = curves.knots[s, t], curves.slopes[s, t]
                value, first, second = curves.base[s, t] + slopes[0] * (u - knots[0]), slopes[0], 0.0
                for j in range(1, len(slopes)):
                    if knots[j] < knots[-1]:
                        slope_increase = slopes[j] - slopes[j - 1]
                        beyond, curvature = _positive_part_derivatives(u - knots[j], mu)
                        value += slope_increase * positive_part(u - knots[j], mu)
                        first, second = first + slope_increase * beyond, second + slope_increase * curvature
            values[i, t], gradients[i, t, 1], hessians[i, t, 1, 1] = value, first, second
    return values, gradients, hessians
