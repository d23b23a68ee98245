"""The variance-penalised progressive hedging algorithm (VPPHA) as a battery control policy.

VPPHA minimises, over a tree of load and PV scenarios, the expected bill of the next 24 hours plus alpha/2 times the
variance of the battery power across scenarios. The penalty keeps the plan from overfitting the few scenarios that were
drawn. See Malisani, Spagnol and Smis-Michel (arXiv 2411.02015). A plan that overlaps the previous one is
warm-started from it.
"""

import numpy as np

from controllers.feedback import forecast_errors
from controllers.forecasting.calendar import measurement_delay, step_number
from controllers.forecasting.forecaster import MAX_PATHS, LoadAndPvPaths
from controllers.forecasting.forecasts import EpisodeForecasts, ForecasterLike, net_load_paths
from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery.planning import TOLERANCE, WARM_TOLERANCE, Plan, plan_on_tree
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.tree import build_scenario_tree
from controllers.planner import Planner
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.policy import replace_note
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

_MAX_REDUCED_PATHS = 100
"""Largest allowed value of VPPHA's ``reduced``: the number of load paths, and of PV paths, kept for planning."""
_UNCONVERGED_NOTE = (
    "Progressive hedging stopped at its iteration limit in some plans. Their largest proven gap to the optimum was "
    "{:.1f} % of the planned saving."
)
"""Template of the note that reports how far from optimal the plans that did not converge may be."""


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
        terminal_value: Whether to put a price on the energy that is stored at the end of the 24 hours. By default, a
            plan must end with the energy that it starts with, as in the paper.
        true_bill: Whether to plan on the true bill where it is not convex: where export pays more than import, or a
            price is negative. By default, the plan minimises the bill's convex envelope.

    Attributes:
        proven_gap (float | None): The latest plan's duality gap, as a share of its saving over an idle battery, or
            ``None`` before the first plan.

    Examples:
        >>> from controllers import VPPHA
        >>> from ems_gym import compare
        >>> compare(None, {"plain": VPPHA(alpha=2), "feedback": VPPHA(alpha=2, feedback=True)}, days=4).ranking
        ['feedback', 'plain']
    """

    proven_gap: float | None = None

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
        terminal_value: bool = False,
        true_bill: bool = False,
    ) -> None:
        super().__init__(solver, replan_hours, feedback, forecaster, terminal_value, true_bill)
        self.alpha = check_number("alpha", alpha, 0)
        self.scenarios, self.reduced = check_count("scenarios", scenarios), check_count("reduced", reduced)
        if scenarios > MAX_PATHS or reduced > _MAX_REDUCED_PATHS:
            raise InputError(f"scenarios may be at most {MAX_PATHS}, and reduced at most {_MAX_REDUCED_PATHS}.")
        if reduced > scenarios:
            raise InputError(
                f"reduced ({reduced}) cannot exceed scenarios ({scenarios}). Lower reduced or raise scenarios."
            )

    def _build_forecasts(self, view: View, seed: int | None) -> EpisodeForecasts:
        """Forget the last plan's gap, and build the source of load and PV forecasts for one episode."""
        self.proven_gap = None
        return EpisodeForecasts(self.forecaster, view, seed, self.scenarios, spread=True, next_step=self.feedback)

    def _select_scenarios(self, load_kw: Floats, pv_kw: Floats) -> Scenarios:
        """Reduce the load paths and the PV paths to ``reduced`` weighted paths each, and return them as scenarios."""
        return Scenarios.of(load_kw, pv_kw, self.reduced)

    def _solve(self, problem: BatteryProblem, scenarios: Scenarios, view: View) -> Plan:
        """Build the scenario tree and return the battery plan found by variance-penalised progressive hedging."""
        tree = build_scenario_tree(scenarios.observations, scenarios.weights, measurement_delay(view))
        start_kw = self._warm_start(view)
        tolerance = TOLERANCE if start_kw is None else WARM_TOLERANCE
        plan = plan_on_tree(problem, tree, self.alpha, self.solver, tolerance, start_kw=start_kw)
        self.proven_gap = plan.gap
        if not plan.solution.converged:
            self._report_unconverged(plan.gap)
        return plan

    def _warm_start(self, view: View) -> Floats | None:
        """Return the previous plan's mean powers, shifted to start now, or ``None`` if that plan does not cover now.

        The steps beyond the previous plan repeat its powers of 24 hours earlier.
        """
        elapsed = step_number(view) - self._planned_steps.start
        if not self._planned_steps or not 0 < elapsed < self._planned_powers_kw.shape[1]:
            return None
        return np.roll(self._scenario_set.weights @ self._planned_powers_kw, -elapsed)

    def _report_unconverged(self, gap: float) -> None:
        """Report, in one note, the largest proven gap of the episode's plans that stopped at the iteration limit."""
        if not self.unconverged:
            self.note(_UNCONVERGED_NOTE.format(100 * gap))
        elif gap > self._largest_gap:
            replace_note(self, _UNCONVERGED_NOTE.format(100 * self._largest_gap), _UNCONVERGED_NOTE.format(100 * gap))
        else:
            return
        self._largest_gap: float = gap

    def _forecast_errors(self, view: View, paths: LoadAndPvPaths, scenarios: Scenarios) -> Floats | None:
        """Return the one-step forecast errors among the drawn paths, or ``None`` if each step is measured in time."""
        if not measurement_delay(view):
            return None
        return forecast_errors(net_load_paths(*paths), scenarios.weights @ scenarios.net_kw)
