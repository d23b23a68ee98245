"""The cost-to-go of a planner under feedback."""

from unittest import mock

import numpy as np
import pytest

from controllers import MPC, VPPHA
from controllers.dynamic.values import NO_HOLDING_COSTS
from controllers.feedback import forecast_errors, plan_cost_to_go
from controllers.optimization.battery.problem import BatteryProblem
from ems_gym import Battery, Grid
from ems_gym.model.physics import build_plant
from tests.by_hand import worth
from tests.helpers import house, started

PLANT = build_plant(Battery(10, 5, 5, 1, 1), Grid(), 1.0)


def marginal_values(net_kw, multiplier, errors_kw):
    problem = BatteryProblem(PLANT, 5.0, np.full((1, 2), net_kw), np.full(2, 0.3), np.zeros(2))
    cost_to_go = plan_cost_to_go(problem, np.full((1, 2), multiplier), errors_kw, NO_HOLDING_COSTS, 2)
    return [worth(PLANT, step[0]) for step in cost_to_go]


@pytest.mark.parametrize(("errors_kw", "first_kwh"), [(None, 0.35), (np.zeros((2, 3)), 0.325)])
def test_feedback_values_energy_under_a_share_of_the_multipliers(errors_kw, first_kwh):
    first, second = marginal_values(9.0, 0.1, errors_kw)
    assert [first[0], first[-1], second[0]] == pytest.approx([first_kwh, 0.15, 0.15])


def test_energy_that_meets_an_uncertain_load_is_worth_the_price_times_the_chance_that_it_is_needed():
    """The load is 1, 2, 3 or 4 kW. Beyond the median, a kWh is better kept for its terminal price."""
    first, _ = marginal_values(2.5, 0.0, np.tile([-1.5, -0.5, 0.5, 1.5], (2, 1)))
    assert first[[2, 6, 10, 14]] == pytest.approx([0.3, 0.225, 0.15, 0.15])


def test_forecast_errors_are_what_the_previous_step_leaves_unexplained():
    rng, paths = np.random.default_rng(0), np.empty((4000, 3))
    paths[:, 0] = rng.normal(0, 5, 4000)
    paths[:, 1] = 2 + 0.8 * paths[:, 0] + rng.uniform(-0.8, 0.8, 4000)
    paths[:, 2] = 7.0
    errors = forecast_errors(paths, paths.mean(axis=0) - [0, 0, 0.5])
    np.testing.assert_allclose(errors[1], 1.3 * np.linspace(-0.7, 0.7, 8), atol=0.03)
    np.testing.assert_allclose(errors[2], 0.5)


def test_a_single_path_has_no_forecast_errors():
    path = np.array([1.0, -2.0, 3.0])
    np.testing.assert_array_equal(forecast_errors(path[None], path), np.zeros((3, 8)))


@pytest.mark.parametrize(
    ("planner", "information", "has_errors"),
    [(VPPHA, "decision-hazard", True), (VPPHA, "hazard-decision", False), (MPC, "decision-hazard", False)],
)
def test_only_hedging_under_decision_hazard_allows_for_forecast_errors(planner, information, has_errors):
    env = started(house(), start="2023-03-20", information=information)
    with mock.patch("controllers.planner.plan_cost_to_go", wraps=plan_cost_to_go) as build:
        planner(feedback=True).power(env.view)
    assert (build.call_args.args[2] is not None) == has_errors
