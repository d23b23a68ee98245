"""Build realistic planning problems from measured data, for timing the solvers."""

import warnings

import gymnasium as gym
import numpy as np
from common import load_site

from controllers.forecasting.calendar import price_outlook
from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import ScenarioTree, build_scenario_tree
from ems_gym import Notice
from ems_gym.view.view import plant_for

YEARS = {"seattle": 2022, "aargau": 2019}
"""The year of data that is used for each site."""


def planning_problem(
    name: str, reduced: int = 15, days: int = 1, month: int = 4
) -> tuple[BatteryProblem, ScenarioTree]:
    """Return a battery problem with 10-minute steps, and its scenario tree.

    For a horizon of several days, each day's scenarios are sampled separately and concatenated.
    """
    warnings.simplefilter("ignore", Notice)  # split readings inflate scores, but these problems are only timed
    env = gym.make("EMS-v0", site=load_site(name), start=f"{YEARS[name]}-{month:02}-12", days=1, step="10min")
    env.reset(seed=0)
    view, model = env.unwrapped.view, ScenarioModel(0)
    first, *later = (Scenarios.of(*model.draw(view, max(100, 4 * reduced)), reduced) for _ in range(days))
    scenarios = first._replace(
        load_kw=np.hstack([one.load_kw for one in (first, *later)]),
        pv_kw=np.hstack([one.pv_kw for one in (first, *later)]),
    )
    problem = BatteryProblem(plant_for(view), view.energy_kwh, scenarios.net_kw, *price_outlook(view, 144 * days))
    return problem, build_scenario_tree(scenarios.observations, scenarios.weights, 1)
