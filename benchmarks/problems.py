"""Planning problems as the policies meet them."""

import warnings

import gymnasium as gym
import numpy as np
from common import load_site

from controllers.forecasting.calendar import price_outlook
from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import Tree, tree_of
from ems_gym import Notice
from ems_gym.view.view import plant_for

YEARS = {"seattle": 2022, "aargau": 2019}


def planning_problem(name: str, reduced: int = 15, days: int = 1, month: int = 4) -> tuple[BatteryProblem, Tree]:
    """A day at 10 minutes. For a longer horizon, days are drawn one after another."""
    warnings.simplefilter("ignore", Notice)  # splitting readings flatters a score, and these problems are only timed
    env = gym.make("EMS-v0", site=load_site(name), start=f"{YEARS[name]}-{month:02}-12", days=1, step="10min")
    env.reset(seed=0)
    view, model = env.unwrapped.view, ScenarioModel(0)
    first, *later = (Scenarios.of(*model.draw(view, max(100, 4 * reduced)), reduced) for _ in range(days))
    scenarios = first._replace(
        load_kw=np.hstack([one.load_kw for one in (first, *later)]),
        pv_kw=np.hstack([one.pv_kw for one in (first, *later)]),
    )
    problem = BatteryProblem(plant_for(view), view.energy_kwh, scenarios.net_kw, *price_outlook(view, 144 * days))
    return problem, tree_of(scenarios.observations, scenarios.weights, 1)
