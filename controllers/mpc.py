"""Model predictive control."""

import numpy as np

from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.planning import Plan, plan_alone
from controllers.optimization.battery.problem import BatteryProblem
from controllers.planner import Planner
from ems_gym.env.view import View
from ems_gym.errors import check_choice

_PATHS = {"sample": 1, "mean": 100}


class MPC(Planner):
    """Plan on one forecast as if it were certain: a drawn scenario as in the paper, or the ``"mean"`` of 100.

    ``feedback=True`` lets each step's power answer the last measurement.
    """

    def __init__(
        self, *, forecast: str = "sample", solver: str = "exact", replan_hours: float = 0.5, feedback: bool = False
    ) -> None:
        super().__init__(solver, replan_hours, feedback)
        self.forecast = check_choice("forecast", forecast, _PATHS)

    def _scenarios(self, model: ScenarioModel, view: View) -> Scenarios:
        load, pv = (paths.sum(axis=0, keepdims=True) / len(paths) for paths in model.draw(view, _PATHS[self.forecast]))
        return Scenarios(load, np.ones(1), pv, np.ones(1))

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        return plan_alone(problem, self.solver)
