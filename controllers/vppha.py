"""Variance-penalised progressive hedging."""

from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.planning import Plan, plan_on_tree
from controllers.optimization.battery.problem import BatteryProblem
from controllers.planner import Planner
from ems_gym.env.view import View
from ems_gym.errors import InputError, check_count, check_number

_MOST_SCENARIOS, _MOST_REDUCED = 5000, 100


class VPPHA(Planner):
    """Plan on a tree of scenarios, paying ``alpha``/2 for the variance of the power across them.

    So many ``scenarios`` of load and of PV are drawn, each set is ``reduced``, and the two are crossed.
    ``feedback=True`` lets each step's power answer the last measurement.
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
    ) -> None:
        super().__init__(solver, replan_hours, feedback)
        self.alpha = check_number("alpha", alpha, 0)
        self.scenarios, self.reduced = check_count("scenarios", scenarios), check_count("reduced", reduced)
        if scenarios > _MOST_SCENARIOS or reduced > _MOST_REDUCED:
            raise InputError(f"scenarios may be at most {_MOST_SCENARIOS}, and reduced at most {_MOST_REDUCED}.")
        if reduced > scenarios:
            raise InputError(f"reduced ({reduced}) cannot exceed scenarios ({scenarios}). Lower it too.")

    def _scenarios(self, model: ScenarioModel, view: View) -> Scenarios:
        return model.scenarios(view, self.scenarios, self.reduced)

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        tree = scenarios.tree(delay=int(view.information == "decision-hazard"))
        return plan_on_tree(problem, tree, self.alpha, self.solver)
