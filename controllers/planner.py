"""What MPC, PHA and VPPHA share: plan 24 hours, follow the plan, and plan again."""

from abc import abstractmethod

from controllers.dynamic.decision import best_power
from controllers.dynamic.values import worth
from controllers.forecasting.calendar import has_history, price_outlook, row_now
from controllers.forecasting.next_step import NextStep
from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.planning import SOLVERS, Plan
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.qp.problem import check_solver
from ems_gym.env.view import View
from ems_gym.errors import InputError, check_number
from ems_gym.model.physics import plant_of
from ems_gym.policy import Policy


class Planner(Policy):
    """A subclass says which scenarios to plan on, and how."""

    def __init__(self, solver: str, replan_hours: float, feedback: bool) -> None:
        self.solver = check_solver(solver, list(SOLVERS))
        self.replan_hours = check_number("replan_hours", replan_hours, 0, 24, above=True)
        if feedback not in (True, False):
            raise InputError(f"feedback must be true or false, not {feedback!r}.")
        self.feedback = bool(feedback)

    @abstractmethod
    def _scenarios(self, model: ScenarioModel, view: View) -> Scenarios: ...

    @abstractmethod
    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan: ...

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        self._plant = plant_of(view.battery, view.grid, view.step_hours)
        self._model, self._next_step, self._planned_rows = ScenarioModel(seed), NextStep(), range(0)

    def power(self, view: View) -> float:
        if not hasattr(self, "_plant"):
            self.reset(view)
        now = row_now(view)
        if now not in self._planned_rows:
            if not has_history(self, view):
                return 0.0
            self._plan(view, now)
        step = now - self._planned_rows.start
        if not self.feedback:
            return float(self._powers[self._nearest(view), step])
        since = self._planned_rows.start
        chances = self._paths.chances(view.load_kw[since:], view.pv_kw[since:], view.step_hours)
        net_kw, values = self._next_step.net_loads(view), worth(self._plant, chances @ self._to_go[step])
        return best_power(self._plant, view.energy_kwh, net_kw, view.buy_price[0], view.sell_price[0], values)

    def _plan(self, view: View, now: int) -> None:
        self._paths = scenarios = self._scenarios(self._model, view)
        net_kw = scenarios.net_kw
        problem = BatteryProblem(self._plant, view.energy_kwh, net_kw, *price_outlook(view, net_kw.shape[1]))
        plan = self._solve(problem, scenarios, view)
        self.unconverged += not plan.solution.converged
        self._powers = plan.solution.plan
        self._planned_rows = range(now, now + max(1, round(self.replan_hours / view.step_hours)))
        if self.feedback:
            self._to_go = plan.costs_to_go()

    def _nearest(self, view: View) -> int:
        """The scenario nearest to all that has been measured since the plan was made."""
        if len(self._powers) == 1:
            return 0
        since = self._planned_rows.start
        return self._paths.nearest(view.load_kw[since:], view.pv_kw[since:])
