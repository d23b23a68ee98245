"""Control a battery and a hot-water tank under uncertain hot-water demand, using `controllers.solve`.

The states are the battery's stored energy and the tank's temperature. The controls are the battery's power and the
heater's power. A soft constraint keeps the water warm enough, a terminal cost keeps the final temperature near 55
degrees, and the battery must end with its initial energy.
"""

import numpy as np
from scipy.special import expit

from controllers import ControlProblem, Quadratic, solve

HOURS = np.arange(24)
"""The hour of the day at each step."""
PRICE = 0.15 + 0.15 * np.exp(-(((HOURS - 19) / 2.5) ** 2)) - 0.07 * (HOURS < 6)
"""The price of a kWh in each hour: low at night, with a peak at 19:00."""
DEGREES_FOR_A_KWH = 4.3
"""The temperature rise of a 200-litre tank from one kWh, in degrees Celsius."""
COMFORT = 48.0
"""The lowest comfortable water temperature, in degrees Celsius."""

# Showers take 3 kWh at 07:00 on most days, and a bath takes 4 kWh at 20:00 on some.
draw_kwh = np.zeros((4, 24))
draw_kwh[[0, 1], 7], draw_kwh[[0, 2], 20] = 3.0, 4.0
weights = np.outer([0.8, 0.2], [0.3, 0.7]).ravel()


def cost(points, scenarios):
    """Return the values, gradients and Hessians of the cost of each step.

    The cost is the energy bill, quadratic penalties on meter and battery power, and a softplus penalty on cold water.
    """
    temperature, battery_kw, heater_kw = points[..., 1], points[..., 2], points[..., 3]
    meter_kw, cold = 1.0 + battery_kw + heater_kw, COMFORT - temperature
    values = PRICE * meter_kw + 0.01 * meter_kw**2 + 0.005 * battery_kw**2 + 0.5 * np.logaddexp(0, cold)
    gradients, hessians = np.zeros(points.shape), np.zeros((*points.shape, 4))
    gradients[..., 1] = -0.5 * expit(cold)
    gradients[..., 2:] = (PRICE + 0.02 * meter_kw)[..., None]
    gradients[..., 2] += 0.01 * battery_kw
    hessians[..., 1, 1] = 0.5 * expit(cold) * expit(-cold)
    hessians[..., 2:, 2:] = [[0.03, 0.02], [0.02, 0.02]]
    return values, gradients, hessians


problem = ControlProblem(
    initial_state=[2.5, 55.0],
    A=[[1, 0], [0, 0.99]],  # each hour the tank loses 1 % of its difference from a 20-degree room
    B=[[1, 0], [0, DEGREES_FOR_A_KWH]],
    disturbance=np.stack([0 * draw_kwh, 0.2 - DEGREES_FOR_A_KWH * draw_kwh], axis=-1),
    # After each step, the battery holds 0 to 5 kWh and the tank is at most 75 degrees.
    # The battery's power is -2 to 2 kW, and the heater's is 0 to 3 kW.
    C=[[-1, 0], [1, 0], [0, 1], [0, 0], [0, 0], [0, 0], [0, 0]],
    D=[[-1, 0], [1, 0], [0, DEGREES_FOR_A_KWH], [-1, 0], [1, 0], [0, -1], [0, 1]],
    E=[0, -5, -75, -2, -2, 0, -3],
    F=[[1, 0]],
    G=[-2.5],
    cost=cost,
    terminal_cost=Quadratic(hessian=[[0, 0], [0, 0.02]], gradient=[0, -0.02 * 55], constant=0.01 * 55**2),
    observations=draw_kwh,
    weights=weights,
    delay=1,
)
solution = solve(problem, alpha=0.05, tolerance=1e-4)
temperatures = problem.states(solution.plan)[..., 1]

print(f"objective {solution.objective:.3f} after {solution.iterations} iterations, converged: {solution.converged}")
print(f"the tank is at {temperatures[0, 7]:.1f} degrees before the showers, and never below {temperatures.min():.1f}")
