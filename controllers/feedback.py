"""The cost-to-go with which a planner under feedback chooses each step's power.

It is computed for each scenario alone, by dynamic programming. That would value stored energy as if every later step
knew the future, so two corrections are made. Each step pays a share of progressive hedging's multipliers, which price
the use of that knowledge. Under decision-hazard, each step also pays its expected bill over one-step forecast errors.
"""

import numpy as np

from controllers.dynamic.values import cost_to_go_on_scenarios, terminal_cost_to_go
from controllers.optimization.battery.problem import BatteryProblem
from ems_gym.support.compiled import Floats

_MULTIPLIER_SHARE, _MULTIPLIER_SHARE_WITH_ERRORS = 0.5, 0.25
"""The share of progressive hedging's multipliers that a step pays, without and with one-step forecast errors.

The full multipliers would value energy as if no later step could react. Both shares were tuned on development homes.
"""
_ERROR_OUTCOMES = 8
"""The number of equally likely forecast errors with which each step of a scenario is billed."""
_ERROR_SCALE = 1.3
"""The factor on one-step forecast errors, tuned on development homes. Above 1, it offsets a scenario's foresight."""


def forecast_errors(paths_kw: Floats, scenario_mean_kw: Floats) -> Floats:
    """Return equally likely errors, in kW, of a scenario's net load as a one-step forecast, with shape (steps, errors).

    ``paths_kw`` holds the net-load paths before scenario reduction. The errors are the residuals of regressing each
    step on the step before it. They also restore the paths' mean, since reduction tends to drop paths with high peaks.
    """
    mean_kw = paths_kw.mean(axis=0)
    deviations = paths_kw - mean_kw
    previous = np.roll(deviations, 1, axis=1)
    slopes = (deviations * previous).sum(axis=0) / np.maximum((previous**2).sum(axis=0), 1e-12)
    residuals = np.sort(deviations - slopes * previous, axis=0).repeat(_ERROR_OUTCOMES, axis=0)
    group_means = residuals.reshape(_ERROR_OUTCOMES, len(paths_kw), -1).mean(axis=1)
    return (mean_kw - scenario_mean_kw + _ERROR_SCALE * group_means).T


def plan_cost_to_go(
    problem: BatteryProblem, multipliers: Floats, errors_kw: Floats | None, holding: Floats, steps: int
) -> Floats:
    """Return a plan's cost-to-go after each of its first ``steps``, with shape (steps, scenarios, energy levels).

    ``errors_kw`` is the result of `forecast_errors`, or ``None`` if each step knows its own net load. ``holding`` is
    the cost of ending a step at each level of stored energy.
    """
    net_kw, share = problem.net_kw.T[..., None], _MULTIPLIER_SHARE
    if errors_kw is not None:
        net_kw, share = net_kw + errors_kw[:, None], _MULTIPLIER_SHARE_WITH_ERRORS
    plant, prices = problem.plant, (problem.buy_price, problem.sell_price)
    terminal = terminal_cost_to_go(plant, *prices, len(multipliers))
    return cost_to_go_on_scenarios(
        plant, terminal, np.ascontiguousarray(net_kw), share * multipliers, *prices, problem.caps, holding, steps
    )
