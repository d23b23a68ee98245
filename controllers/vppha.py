"""Variance-penalised progressive hedging."""

from controllers.forecasting.calendar import delay
from controllers.forecasting.forecaster import MOST_PATHS
from controllers.forecasting.forecasts import Forecasts, GivenForecaster
from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery.planning import Plan, plan_on_tree
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import tree_of
from controllers.planner import Planner
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

_MOST_REDUCED = 100


class VPPHA(Planner):
    """Variance-penalised progressive hedging: plan on a tree of scenarios, and pay for powers that differ among them.

    Args:
        alpha: A plan pays alpha/2 for the variance of its power across scenarios, for each hour.
        scenarios: How many paths of load, and of PV, to draw.
        reduced: How many of each to keep. Every pair of them is a scenario.
        solver: "exact", "proxqp", "interior", or any installed solver of qpsolvers.
        replan_hours: How long to follow a plan, up to 24.
        feedback: Let each step's power answer the last measurement, in place of following the plan's.
        forecaster: A `Forecaster` in place of ours. Its paths take the place of the drawn ones.

    Examples:
        >>> from controllers import VPPHA
        >>> from ems_gym import compare
        >>> compare(None, {"plain": VPPHA(alpha=2), "feedback": VPPHA(alpha=2, feedback=True)}, days=4).ranking
        ['feedback', 'plain']
    """

    def __init__(
        self,
        alpha: float = 5.0,
        *,
        scenarios: int = 100,
        reduced: int = 15,
        solver: str = "exact",
        replan_hours: float = 24.0,
        feedback: bool = False,
        forecaster: GivenForecaster = None,
    ) -> None:
        super().__init__(solver, replan_hours, feedback, forecaster)
        self.alpha = check_number("alpha", alpha, 0)
        self.scenarios, self.reduced = check_count("scenarios", scenarios), check_count("reduced", reduced)
        if scenarios > MOST_PATHS or reduced > _MOST_REDUCED:
            raise InputError(f"scenarios may be at most {MOST_PATHS}, and reduced at most {_MOST_REDUCED}.")
        if reduced > scenarios:
            raise InputError(f"reduced ({reduced}) cannot exceed scenarios ({scenarios}). Lower it too.")

    def _forecasts_for(self, view: View, seed: int | None) -> Forecasts:
        return Forecasts(self.forecaster, view, seed, self.scenarios, spread=True, next_step=self.feedback)

    def _scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios:
        return Scenarios.of(load_kw, pv_kw, self.reduced)

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        tree = tree_of(scenarios.observations, scenarios.weights, delay(view))
        return plan_on_tree(problem, tree, self.alpha, self.solver)
