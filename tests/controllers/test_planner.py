"""What MPC, PHA and VPPHA plan on, and how they follow a plan."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from controllers import MPC, PHA, VPPHA
from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.battery.planning import plan_on_tree, plan_single_scenario
from ems_gym import Battery, InputError, Notice
from ems_gym.policy import notes_of
from tests.helpers import flat_site, house, started


def powers(policy, env, steps, seed=0):
    policy.reset(env.view, seed)
    return [env.step(policy.act(env.view))[4]["power_kw"] for _ in range(steps)]


def on_two_futures(alpha, sunny, information="decision-hazard"):
    """The sun may shine from 01:00 to 03:00, and only that is worth storing. The planner knows both futures."""
    sun = np.r_[0, 2.0, 2.0, np.zeros(21)]
    futures = Scenarios(
        np.r_[np.zeros(20), np.ones(4)][None], np.ones(1), np.array([0 * sun, sun]), np.array([0.7, 0.3])
    )
    site = flat_site(load=futures.load_kw[0], pv=sun * sunny, days=9, step="1h")
    env = started(site, start="2024-01-16", information=information, battery=Battery(10, 5, 5, 0.5, 1, initial_kwh=0))
    with mock.patch.object(Scenarios, "of", return_value=futures):
        return np.array(powers(VPPHA(alpha), env, 3))


@pytest.mark.parametrize(("information", "stored"), [("decision-hazard", [0, 0, 1]), ("hazard-decision", [0, 1, 1])])
def test_a_plan_reacts_to_the_sun_as_soon_as_it_is_seen_and_no_sooner(information, stored):
    np.testing.assert_allclose(on_two_futures(0, True, information), stored, atol=0.1)
    np.testing.assert_allclose(on_two_futures(0, False, information), 0, atol=0.1)


@pytest.mark.parametrize(("information", "first_apart"), [("decision-hazard", 2), ("hazard-decision", 1)])
def test_scenarios_share_their_decisions_until_a_difference_is_seen(information, first_apart):
    with mock.patch("controllers.vppha.plan_on_tree", wraps=plan_on_tree) as plan:
        on_two_futures(0, True, information)
    assert plan.call_args.args[1].leaders[1].tolist() == [0] * first_apart + [1] * (24 - first_apart)


def test_the_larger_alpha_is_the_less_a_plan_depends_on_the_scenario():
    gaps = [on_two_futures(alpha, True)[2] - on_two_futures(alpha, False)[2] for alpha in (0, 0.5, 5)]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] > 0


@pytest.mark.parametrize(
    ("policy", "alpha", "branches"), [(VPPHA(2, reduced=3), 2, 9), (PHA(scenarios=2, reduced=2), 0, 4)]
)
def test_the_settings_reach_the_solver(policy, alpha, branches):
    env = started(house(), start="2023-03-20")
    with mock.patch("controllers.vppha.plan_on_tree", wraps=plan_on_tree) as plan:
        powers(policy, env, 1)
    problem, _, *rest = plan.call_args.args
    assert (problem.net_kw.shape, problem.energy_kwh, rest) == ((branches, 24), 6.5, [alpha, "exact", 0.005])


@pytest.mark.parametrize(("replan_hours", "plans"), [(0.01, 12), (0.5, 12), (2, 3), (24, 1)])
def test_a_plan_is_followed_step_by_step_until_the_next(replan_hours, plans):
    made = []

    def watched(problem, solver):
        made.append(plan_single_scenario(problem, solver))
        return made[-1]

    with mock.patch("controllers.mpc.plan_single_scenario", watched):
        followed = powers(MPC(replan_hours=replan_hours), started(house("30min"), start="2023-03-20"), 12)
    assert len(made) == plans
    np.testing.assert_allclose(followed, np.ravel([plan.solution.plan[0, : 12 // plans] for plan in made]), atol=1e-5)


@pytest.mark.parametrize(("forecast", "paths"), [("sample", 1), ("mean", 100)])
def test_mpc_plans_on_the_mean_of_its_paths(forecast, paths):
    env = started(house(), start="2023-03-20")
    load, pv = ScenarioModel(3).draw(env.view, paths)
    with mock.patch("controllers.mpc.plan_single_scenario", wraps=plan_single_scenario) as plan:
        powers(MPC(forecast=forecast), env, 1, seed=3)
    np.testing.assert_allclose(plan.call_args.args[0].net_kw, [(load - pv).mean(axis=0)])


def test_the_defaults_of_pha_and_mpc():
    assert vars(PHA()) == vars(VPPHA(0))
    assert vars(MPC()) == {
        "forecast": "sample",
        "solver": "exact",
        "replan_hours": 0.5,
        "feedback": False,
        "forecaster": None,
        "terminal_value": False,
        "true_bill": False,
    }


@pytest.mark.parametrize(
    "settings",
    [
        {"replan_hours": 0},
        {"replan_hours": 24.5},
        {"feedback": "yes"},
        {"terminal_value": 0.2},
        {"true_bill": "no"},
        {"alpha": -0.5},
        {"reduced": 16, "scenarios": 15},
        {"scenarios": 5001},
        {"reduced": 101, "scenarios": 5000},
    ],
)
def test_impossible_settings_are_refused_by_name(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        VPPHA(**settings)


def test_the_largest_tree_is_allowed():
    assert VPPHA(scenarios=5000, reduced=100).reduced == VPPHA(scenarios=100, reduced=100).reduced == 100


def plans_made(policy, env, steps):
    """Return the warm start, the tolerance and the mean planned powers of each plan."""
    made = []

    def watched(problem, tree, alpha, solver, tolerance, start_kw):
        plan = plan_on_tree(problem, tree, alpha, solver, tolerance, start_kw=start_kw)
        made.append((start_kw, tolerance, tree.weights @ plan.solution.plan))
        return plan

    with mock.patch("controllers.vppha.plan_on_tree", watched):
        powers(policy, env, steps)
    return made


@pytest.mark.parametrize(("replan_hours", "shift"), [(0.5, 1), (1.5, 3)])
def test_hedging_starts_from_the_previous_plan_shifted_to_the_present(replan_hours, shift):
    policy, env = VPPHA(reduced=3, replan_hours=replan_hours), started(house("30min"), start="2023-03-20")
    (cold, cold_tolerance, planned), (warm, warm_tolerance, _) = plans_made(policy, env, shift + 1)
    assert (cold, cold_tolerance, warm_tolerance) == (None, 0.005, 0.02)
    assert np.abs(planned).max() > 0.5
    np.testing.assert_array_equal(warm, np.r_[planned[shift:], planned[:shift]])
    assert 0 < policy.proven_gap <= 0.02


def test_daily_plans_and_new_episodes_start_cold():
    policy, env = VPPHA(reduced=2), started(house(), start="2023-03-20", days=3)
    assert [start_kw for start_kw, *_ in plans_made(policy, env, 25)] == [None, None]
    assert plans_made(policy, env, 1)[0][0] is None
    policy.reset(env.view)
    assert policy.proven_gap is None


def test_the_note_on_unconverged_plans_has_their_largest_gap():
    gaps = iter([0.1, 0.4, 0.2])

    def cut_short(*arguments, start_kw):
        return replace(plan_on_tree(*arguments, 1, start_kw=start_kw), gap=next(gaps))

    policy = VPPHA(reduced=2, replan_hours=1)
    with mock.patch("controllers.vppha.plan_on_tree", cut_short), pytest.warns(Notice, match="10.0 %"):
        powers(policy, started(house(), start="2023-03-20"), 3)
    (note,) = notes_of(policy)
    assert (policy.unconverged, policy.proven_gap, "40.0 % of the planned saving" in note) == (3, 0.2, True)
