"""Model predictive control."""

import numpy as np

from controllers.forecasting.forecasts import Forecasts, GivenForecaster
from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery.planning import Plan, plan_alone
from controllers.optimization.battery.problem import BatteryProblem
from controllers.planner import Planner
from ems_gym.errors import check_choice
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

_PATHS = {"sample": 1, "mean": 100}


class MPC(Planner):
    """Model predictive control: plan 24 hours on one forecast as if it were certain, and soon plan again.

    Args:
        forecast: "sample" is one drawn scenario, as in the paper, and "mean" is the mean of 100, or of all that
            a forecaster gives.
        solver: "exact", "proxqp", "interior", or any installed solver of qpsolvers.
        replan_hours: How long to follow a plan, up to 24.
        feedback: Let each step's power answer the last measurement, in place of following the plan's.
        forecaster: A `Forecaster` in place of ours. Its single path is planned on as it is.

    Examples:
        >>> from controllers import MPC
        >>> from ems_gym import compare
        >>> compare(None, {"sample": MPC(), "mean": MPC(forecast="mean")}, days=7).ranking
        ['mean', 'sample']
    """

    def __init__(
        self,
        *,
        forecast: str = "sample",
        solver: str = "exact",
        replan_hours: float = 0.5,
        feedback: bool = False,
        forecaster: GivenForecaster = None,
    ) -> None:
        super().__init__(solver, replan_hours, feedback, forecaster)
        self.forecast = check_choice("forecast", forecast, _PATHS)

    def _forecasts_for(self, view: View, seed: int | None) -> Forecasts:
        self._rng = np.random.default_rng(seed)
        return Forecasts(self.forecaster, view, seed, _PATHS[self.forecast], spread=False, next_step=self.feedback)

    def _scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios:
        place, certain = self._rng.random(), np.ones(1)
        load, pv = (
            paths.mean(axis=0) if self.forecast == "mean" else paths[int(place * len(paths))]
            for paths in (load_kw, pv_kw)
        )
        return Scenarios(load[None], certain, pv[None], certain)

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        return plan_alone(problem, self.solver)
