"""What MPC, PHA and VPPHA share: plan 24 hours, follow the plan, and plan again."""

from abc import abstractmethod

from controllers.dynamic.values import NO_HOLDING, final_to_go, on_scenarios
from controllers.forecasting.calendar import has_history, measured_since, price_outlook, step_number, steps_ahead
from controllers.forecasting.forecasts import Forecasts, GivenForecaster, as_forecaster
from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery.planning import SOLVERS, Plan
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.qp.with_qpsolvers import check_solver
from controllers.peaks.outlook import PeakOutlook
from ems_gym.errors import check_number, check_switch
from ems_gym.model.curve import Caps
from ems_gym.policy import Policy, notes_of
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, energy_for, plant_for

_SHARE_OF_CAP = 0.995
"""Plans are solved only to a tolerance, and a hair above a cap may cost a whole step of its fee."""
_ON_THE_ENVELOPE = (
    "Where a price is negative, or export pays more than import, the bill is not convex. There it planned on the "
    "convex envelope, and is billed on the truth."
)


class Planner(Policy):
    """A subclass says which scenarios to plan on, and how."""

    def __init__(self, solver: str, replan_hours: float, feedback: bool, forecaster: GivenForecaster) -> None:
        self.solver = check_solver(solver, list(SOLVERS))
        self.replan_hours = check_number("replan_hours", replan_hours, 0, 24, above=True)
        self.feedback = check_switch("feedback", feedback)
        self.forecaster = as_forecaster(forecaster)

    @abstractmethod
    def _forecasts_for(self, view: View, seed: int | None) -> Forecasts: ...

    @abstractmethod
    def _scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios: ...

    @abstractmethod
    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan: ...

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        self._forecasts = self._forecasts_for(view, seed)
        self._peaks = PeakOutlook(view)
        self._planned_steps = range(0)

    def power(self, view: View) -> float:
        if not hasattr(self, "_forecasts"):
            self.reset(view)
        now = step_number(view)
        if now not in self._planned_steps:
            if not has_history(self, view):
                return 0.0
            self._plan(view)
        step = now - self._planned_steps.start
        if not self.feedback:
            return min(float(self._powers[self._nearest(view), step]), self._peaks.most_power(view))
        chances = self._paths.chances(*measured_since(view, self._planned_steps.start), view.step_hours)
        return self._peaks.best_power(view, self._forecasts.net_loads(view), chances @ self._to_go[step])

    def planned_kw(self, view: View) -> Floats | None:
        """What is left of the plan that `power` last made.

        Args:
            view: What is known now.

        Returns:
            The power of each step from this one on, as the mean over the scenarios; or ``None`` without a plan.
        """
        if step_number(view) not in self._planned_steps:
            return None
        return (self._paths.weights @ self._powers)[step_number(view) - self._planned_steps.start :]

    def _plan(self, view: View) -> None:
        self._paths = self._scenarios(*(self._forecasts.paths(self, view) or self._forecasts.our_paths(view)))
        net_kw = self._paths.net_kw
        prices, caps = price_outlook(view, net_kw.shape[1]), self._peaks.caps(view, net_kw.shape[1])
        aims = Caps(_SHARE_OF_CAP * caps.meter_kw, caps.penalty)
        problem = BatteryProblem(plant_for(view), energy_for(view), net_kw, *prices, aims)
        plan = self._solve(problem, self._paths, view)
        if not plan.solution.converged:
            self.unconverged += 1
        self._powers = plan.solution.plan
        self._planned_steps = steps_ahead(view, round(self.replan_hours / view.step_hours))
        if self.feedback:
            self._to_go = costs_to_go(problem, plan.multipliers, self._peaks.holding_costs(view))
        elif _ON_THE_ENVELOPE not in notes_of(self) and not problem.is_convex:
            self.note(_ON_THE_ENVELOPE)

    def _nearest(self, view: View) -> int:
        """The scenario nearest to all that has been measured since the plan was made."""
        if len(self._powers) == 1:
            return 0
        return self._paths.nearest(*measured_since(view, self._planned_steps.start))


def costs_to_go(problem: BatteryProblem, multipliers: Floats, holding: Floats = NO_HOLDING) -> Floats:
    """For each step and scenario, the cost after the step at each level of stored energy.

    With hedging's full multipliers, energy is valued as if no later step could react; with none, as if each knew the
    future. Feedback lies between the two, and takes half.
    """
    final = final_to_go(problem.plant, problem.buy_price, problem.sell_price, len(multipliers))
    return on_scenarios(problem.plant, final, problem.true_curves, multipliers / 2, holding)
