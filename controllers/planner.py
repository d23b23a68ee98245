"""Receding-horizon planning, shared by MPC, PHA and VPPHA.

A planner minimises the bill of the next 24 hours on forecast scenarios, follows the plan for ``replan_hours``, and then
plans again. Without feedback, it applies the planned power of the scenario closest to the measurements. With feedback,
it derives a cost-to-go from the plan, and at each step minimises that plus the step's expected bill. Under band
control, the band always comes from that cost-to-go, since the inverter reacts to the meter in any case.
"""

from abc import abstractmethod

import numpy as np

from controllers.dynamic.band import equally_likely
from controllers.dynamic.values import terminal_price
from controllers.feedback import plan_cost_to_go
from controllers.forecasting.calendar import has_history, measured_since, price_outlook, step_number, upcoming_steps
from controllers.forecasting.forecaster import LoadAndPvPaths
from controllers.forecasting.forecasts import EpisodeForecasts, ForecasterLike, as_forecaster
from controllers.forecasting.scenarios import Scenarios
from controllers.marginal.prices import MarginalPrices
from controllers.optimization.battery.planning import SOLVERS, Plan
from controllers.optimization.battery.problem import BatteryProblem, with_sides_chosen
from controllers.optimization.qp.with_qpsolvers import check_solver
from controllers.peaks.outlook import PeakOutlook
from ems_gym.errors import check_bool, check_number
from ems_gym.model.band import Band
from ems_gym.model.curve import ImportCaps
from ems_gym.model.physics import Plant
from ems_gym.policy import Policy, notes_of
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, plant_for, usable_energy_for

_CAP_SAFETY_FACTOR = 0.995
"""Fraction of an import cap that a plan aims for, to leave a safety margin.

Plans are solved only to a tolerance, and even a tiny excess over a cap may trigger the next fee step.
"""
_RESERVE_PREMIUM = 1.1
"""Value of a kWh at the end of a plan under a peak charge, as a multiple of the typical cost of charging it.

Stored energy guards against peaks that no scenario foresees. On the development homes, multiples from 1.05 to 1.9 did
equally well, and those below 1 lost up to a quarter of the saving.
"""
_CONVEX_ENVELOPE_NOTE = (
    "Where a price is negative, or export pays more than import, the bill is not convex. There the policy planned on "
    "the bill's convex envelope, which can lose much of the saving. Set true_bill=True to plan on the true bill."
)
"""Note shown to the user when a planner optimised the convex envelope of a non-convex bill instead of the true bill."""


class Planner(Policy):
    """Base class of policies that plan 24 hours ahead on scenarios, follow the plan, and replan periodically.

    A subclass chooses the scenarios and the way to solve the planning problem.
    """

    def __init__(
        self,
        solver: str,
        replan_hours: float,
        feedback: bool,
        forecaster: ForecasterLike,
        terminal_value: bool,
        true_bill: bool,
    ) -> None:
        self.solver = check_solver(solver, list(SOLVERS))
        self.replan_hours = check_number("replan_hours", replan_hours, 0, 24, above=True)
        self.feedback = check_bool("feedback", feedback)
        self.forecaster = as_forecaster(forecaster)
        self.terminal_value = check_bool("terminal_value", terminal_value)
        self.true_bill = check_bool("true_bill", true_bill)

    @abstractmethod
    def _build_forecasts(self, view: View, seed: int | None) -> EpisodeForecasts:
        """Build the source of load and PV forecasts that a planner uses for one episode."""

    @abstractmethod
    def _select_scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios:
        """Return the weighted scenarios to plan on, given equally likely load and PV paths of shape (paths, steps)."""

    @abstractmethod
    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        """Solve the 24-hour battery problem on the given scenarios and return the plan."""

    def reset(self, view: View, seed: int | None = None) -> None:
        """Start a new episode: discard the current plan, and rebuild the forecasts and the peak-charge model.

        Args:
            view: What is known at the first step.
            seed: The seed of all random draws.
        """
        super().reset(view, seed)
        self._forecasts = self._build_forecasts(view, seed)
        self._marginal_prices, self._peak_outlook = MarginalPrices(view), PeakOutlook(view)
        self._planned_steps = range(0)

    def power(self, view: View) -> float:
        """Return the battery power for the current step, replanning first if the plan has expired.

        Args:
            view: What is known now.

        Returns:
            The power in kW, positive when charging. It is 0 while there is no history to forecast from.
        """
        view, step = self._step_in_plan(view, follows_meter=False)
        if step is None:
            return 0.0
        if not self.feedback:
            return min(
                float(self._planned_powers_kw[self._nearest_scenario(view), step]),
                self._peak_outlook.max_charging_power(view),
            )
        probabilities = self._scenario_set.chances(*measured_since(view, self._planned_steps.start), view.step_hours)
        return self._peak_outlook.best_power(
            view, self._forecasts.net_loads(view), probabilities @ self._cost_to_go[step]
        )

    def band(self, view: View) -> Band:
        """Return the band that the plan's cost-to-go gives for the current step, replanning first if it has expired.

        Args:
            view: What is known now.

        Returns:
            The band. It is self-consumption while there is no history to forecast from.
        """
        view, step = self._step_in_plan(view, follows_meter=True)
        if step is None:
            return Band()
        probabilities = self._scenario_set.chances(*measured_since(view, self._planned_steps.start), view.step_hours)
        net_kw = equally_likely(self._scenario_set.net_kw[:, step], probabilities)
        return self._peak_outlook.best_band(view, net_kw, probabilities @ self._cost_to_go[step])

    def _step_in_plan(self, view: View, follows_meter: bool) -> tuple[View, int | None]:
        """Return the View with marginal prices, and the current step's index in the plan, replanning first if needed.

        The index is ``None`` without any history.
        """
        if not hasattr(self, "_forecasts"):
            self.reset(view)
        view = self._marginal_prices.shown_in(view)
        if follows_meter != self._peak_outlook.follows_meter:
            self._peak_outlook, self._planned_steps = PeakOutlook(view, follows_meter), range(0)
        now = step_number(view)
        if now not in self._planned_steps:
            if not has_history(self, view):
                return view, None
            self._replan(view)
        return view, now - self._planned_steps.start

    def planned_kw(self, view: View) -> Floats | None:
        """Return the remaining battery powers, in kW, of the most recent plan.

        Args:
            view: What is known now.

        Returns:
            The power of each step from the current one on, averaged over the scenarios, or ``None`` without a plan.
        """
        if step_number(view) not in self._planned_steps:
            return None
        return (self._scenario_set.weights @ self._planned_powers_kw)[step_number(view) - self._planned_steps.start :]

    def _replan(self, view: View) -> None:
        """Forecast the next 24 hours, solve for a new battery plan and store it, with its cost-to-go under feedback."""
        paths = self._forecasts.paths(self, view) or self._forecasts.builtin_paths(view)
        scenarios = self._select_scenarios(*paths)
        problem = self._build_problem(view, scenarios)
        plan = self._solve(problem, scenarios, view)
        if not plan.solution.converged:
            self.unconverged += 1
        self._scenario_set, self._planned_powers_kw = scenarios, plan.solution.plan
        self._planned_steps = upcoming_steps(
            view, min(round(self.replan_hours / view.step_hours), self._marginal_prices.steps_left(view))
        )
        if self.feedback or self._peak_outlook.follows_meter:
            errors_kw = None if self._peak_outlook.follows_meter else self._forecast_errors(view, paths, scenarios)
            holding = self._peak_outlook.holding_costs(view)
            self._cost_to_go = plan_cost_to_go(problem, plan.multipliers, errors_kw, holding, len(self._planned_steps))
        elif not self.true_bill and _CONVEX_ENVELOPE_NOTE not in notes_of(self) and not problem.is_convex:
            self.note(_CONVEX_ENVELOPE_NOTE)

    def _build_problem(self, view: View, scenarios: Scenarios) -> BatteryProblem:
        """Return the battery problem for the next 24 hours on the given scenarios."""
        plant, net_kw = plant_for(view), scenarios.net_kw
        prices, caps = price_outlook(view, net_kw.shape[1]), self._peak_outlook.caps(view, net_kw.shape[1])
        target_caps = ImportCaps(_CAP_SAFETY_FACTOR * caps.meter_kw, caps.penalty)
        price = _planned_terminal_price(plant, *prices, caps) if self.terminal_value else None
        problem = BatteryProblem(plant, usable_energy_for(view), net_kw, *prices, target_caps, price)
        return with_sides_chosen(problem, scenarios.weights) if self.true_bill else problem

    def _forecast_errors(self, view: View, paths: LoadAndPvPaths, scenarios: Scenarios) -> Floats | None:
        """Return the one-step forecast errors that feedback allows for, or ``None`` to treat each scenario as exact."""
        return None

    def _nearest_scenario(self, view: View) -> int:
        """Return the index of the scenario closest to the load and PV measured since the plan was made."""
        if len(self._planned_powers_kw) == 1:
            return 0
        return self._scenario_set.nearest(*measured_since(view, self._planned_steps.start))


def _planned_terminal_price(plant: Plant, buy: Floats, sell: Floats, caps: ImportCaps) -> float:
    """Return the value of a kWh that is stored at the end of a plan. Under a peak charge, it pays to end full."""
    price = terminal_price(plant, buy, sell)
    if caps.penalty.any():
        return max(price, _RESERVE_PREMIUM * float(np.median(buy)) / plant.charge_efficiency)
    return price
