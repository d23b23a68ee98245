"""What MPC, PHA and VPPHA share: plan 24 hours, follow the plan, and plan again."""

from abc import abstractmethod

from controllers.dynamic.decision import best_power
from controllers.dynamic.values import final_to_go, on_scenarios, worth
from controllers.forecasting.calendar import has_history, measured_since, price_outlook, step_number, steps_ahead
from controllers.forecasting.next_step import NextStep
from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.planning import SOLVERS, Plan
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.qp.with_qpsolvers import check_solver
from ems_gym.compiled import Floats
from ems_gym.env.view import View, plant_for
from ems_gym.errors import InputError, check_number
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
        self._model = ScenarioModel(seed)
        self._next_step = NextStep()
        self._planned_steps = range(0)

    def power(self, view: View) -> float:
        if not hasattr(self, "_model"):
            self.reset(view)
        now = step_number(view)
        if now not in self._planned_steps:
            if not has_history(self, view):
                return 0.0
            self._plan(view)
        step = now - self._planned_steps.start
        if not self.feedback:
            return float(self._powers[self._nearest(view), step])
        chances = self._paths.chances(*measured_since(view, self._planned_steps.start), view.step_hours)
        plant = plant_for(view)
        values = worth(plant, chances @ self._to_go[step])
        net_kw = self._next_step.net_loads(view)
        return best_power(plant, view.energy_kwh, net_kw, view.buy_price[0], view.sell_price[0], values)

    def _plan(self, view: View) -> None:
        self._paths = self._scenarios(self._model, view)
        net_kw = self._paths.net_kw
        problem = BatteryProblem(plant_for(view), view.energy_kwh, net_kw, *price_outlook(view, net_kw.shape[1]))
        plan = self._solve(problem, self._paths, view)
        if not plan.solution.converged:
            self.unconverged += 1
        self._powers = plan.solution.plan
        self._planned_steps = steps_ahead(view, round(self.replan_hours / view.step_hours))
        if self.feedback:
            self._to_go = costs_to_go(problem, plan.multipliers)

    def _nearest(self, view: View) -> int:
        """The scenario nearest to all that has been measured since the plan was made."""
        if len(self._powers) == 1:
            return 0
        return self._paths.nearest(*measured_since(view, self._planned_steps.start))


def costs_to_go(problem: BatteryProblem, multipliers: Floats) -> Floats:
    """For each step and scenario, the cost after the step at each level of stored energy.

    With hedging's full multipliers, energy is valued as if no later step could react; with none, as if each knew the
    future. Feedback lies between the two, and takes half.
    """
    final = final_to_go(problem.plant, problem.buy_price, problem.sell_price, len(multipliers))
    return on_scenarios(problem.plant, final, problem.curves, multipliers / 2)
