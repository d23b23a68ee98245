"""The variance-penalised progressive hedging algorithm (VPPHA) as a battery control policy.

VPPHA minimises, over a tree of load and PV scenarios, the expected bill of the next 24 hours plus alpha/2 times the
variance of the battery power across scenarios. The penalty keeps the plan from overfitting the few scenarios that were
drawn. See Malisani, Spagnol and Smis-Michel (arXiv 2411.02015).
"""

from controllers.forecasting.calendar import measurement_delay
from controllers.forecasting.forecaster import MAX_PATHS
from controllers.forecasting.forecasts import EpisodeForecasts, ForecasterLike
from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery.planning import Plan, plan_on_tree
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import build_scenario_tree
from controllers.planner import Planner
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

_MAX_REDUCED_PATHS = 100
"""Largest allowed value of VPPHA's ``reduced``: the number of load paths, and of PV paths, kept for planning."""


class VPPHA(Planner):
    """Variance-penalised progressive hedging: plan on a scenario tree, penalising the variance of battery power.

    Args:
        alpha: The penalty weight. Each hour costs alpha/2 times the variance of the power across scenarios.
        scenarios: The number of load paths to draw, and also the number of PV paths.
        reduced: The number of load paths, and of PV paths, kept by scenario reduction. Each load-PV pair is a scenario.
        solver: "exact", "proxqp", "interior", or any installed solver of qpsolvers.
        replan_hours: The number of hours to follow a plan before replanning, up to 24.
        feedback: Whether to choose each step's power from the latest measurement instead of following the plan.
        forecaster: A `Forecaster` to use instead of the built-in one. Its paths replace the randomly drawn paths.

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
        forecaster: ForecasterLike = None,
    ) -> None:
        super().__init__(solver, replan_hours, feedback, forecaster)
        self.alpha = check_number("alpha", alpha, 0)
        self.scenarios, self.reduced = check_count("scenarios", scenarios), check_count("reduced", reduced)
        if scenarios > MAX_PATHS or reduced > _MAX_REDUCED_PATHS:
            raise InputError(f"scenarios may be at most {MAX_PATHS}, and reduced at most {_MAX_REDUCED_PATHS}.")
        if reduced > scenarios:
            raise InputError(
                f"reduced ({reduced}) cannot exceed scenarios ({scenarios}). Lower reduced or raise scenarios."
            )

    def _build_forecasts(self, view: View, seed: int | None) -> EpisodeForecasts:
        """Build the source of load and PV forecasts that VPPHA uses for one episode."""
        return EpisodeForecasts(self.forecaster, view, seed, self.scenarios, spread=True, next_step=self.feedback)

    def _select_scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios:
        """Reduce the load paths and the PV paths to ``reduced`` weighted paths each, and return them as scenarios."""
        return Scenarios.of(load_kw, pv_kw, self.reduced)

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        """Build the scenario tree and return the battery plan found by variance-penalised progressive hedging."""
        tree = build_scenario_tree(scenarios.observations, scenarios.weights, measurement_delay(view))
        return plan_on_tree(problem, tree, self.alpha, self.solver)
