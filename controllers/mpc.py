"""Model predictive control (MPC) of the battery.

MPC minimises the bill of the next 24 hours on a single forecast of load and PV, which it treats as certain. It applies
the first steps of that plan and then plans again. It is the baseline of Malisani, Spagnol and Smis-Michel (arXiv
2411.02015).
"""

import numpy as np

from controllers.forecasting.forecasts import EpisodeForecasts, ForecasterLike
from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery.planning import Plan, plan_single_scenario
from controllers.optimization.battery.problem import BatteryProblem
from controllers.planner import Planner
from ems_gym.errors import check_choice
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

_PATHS_PER_FORECAST = {"sample": 1, "mean": 100}
"""Number of load and PV paths that MPC draws for each value of its ``forecast`` argument."""


class MPC(Planner):
    """Model predictive control: plan 24 hours on one forecast as if it were certain, and replan at short intervals.

    Args:
        forecast: "sample" plans on one random scenario, as in the paper. "mean" plans on the mean of 100 scenarios, or
            of all the paths that ``forecaster`` returns.
        solver: "exact", "proxqp", "interior", or any installed solver of qpsolvers.
        replan_hours: The number of hours to follow a plan before replanning, up to 24.
        feedback: Whether to choose each step's power from the latest measurement instead of following the plan.
        forecaster: A `Forecaster` to use instead of the built-in one. If it returns a single path, that path is used
            unchanged.
        terminal_value: Whether to put a price on the energy that is stored at the end of the 24 hours. By default, a
            plan must end with the energy that it starts with, as in the paper.
        true_bill: Whether to plan on the true bill where it is not convex: where export pays more than import, or a
            price is negative. By default, the plan minimises the bill's convex envelope.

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
        forecaster: ForecasterLike = None,
        terminal_value: bool = False,
        true_bill: bool = False,
    ) -> None:
        super().__init__(solver, replan_hours, feedback, forecaster, terminal_value, true_bill)
        self.forecast = check_choice("forecast", forecast, _PATHS_PER_FORECAST)

    def _build_forecasts(self, view: View, seed: int | None) -> EpisodeForecasts:
        """Seed MPC's random generator and build its source of load and PV forecasts for one episode."""
        self._rng = np.random.default_rng(seed)
        return EpisodeForecasts(
            self.forecaster, view, seed, _PATHS_PER_FORECAST[self.forecast], spread=False, next_step=self.feedback
        )

    def _select_scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios:
        """Return MPC's single scenario: the mean of the load and PV paths, or one path picked at random."""
        position, unit_weight = self._rng.random(), np.ones(1)
        load, pv = (
            paths.mean(axis=0) if self.forecast == "mean" else paths[int(position * len(paths))]
            for paths in (load_kw, pv_kw)
        )
        return Scenarios(load[None], unit_weight, pv[None], unit_weight)

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        """Return the cheapest battery plan for MPC's single scenario."""
        return plan_single_scenario(problem, self.solver)
