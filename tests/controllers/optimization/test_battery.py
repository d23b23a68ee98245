from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controllers.forecasting.scenarios import Scenarios
from controllers.optimization.battery import exact, working_set
from controllers.optimization.battery.certificate import (
    FeasibleSet,
    expected_cost,
    lagrangian_dual_cost,
    objective_lower_bound,
)
from controllers.optimization.battery.exact import ExactSolver
from controllers.optimization.battery.planning import make_solver, plan_on_tree, plan_single_scenario
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.segments import segment_qps
from controllers.optimization.battery.smoothed import smoothed_costs
from controllers.optimization.hedging import Hedging, SubproblemError
from controllers.optimization.qp import with_proxsuite
from controllers.optimization.qp.extensive_form import solve_whole
from controllers.optimization.tree import build_scenario_tree, project, variance
from ems_gym import Battery, Grid
from ems_gym.model.curve import curve_costs
from ems_gym.model.physics import build_plant
from ems_gym.support.threads import thread_limit
from tests.strategies import battery_problems


@pytest.mark.parametrize("solver", ["proxqp", "piqp", "clarabel", "interior"])
@given(battery_problems(), st.sampled_from([0.003, 0.1, 3.0]))
def test_solvers_agree_from_cold_and_warm(solver, problem, r):
    ours, other, rng = ExactSolver(problem), make_solver(solver, problem), np.random.default_rng(0)
    target = np.zeros(problem.net_kw.shape)

    def objective(power):
        return (curve_costs(problem.curves, power) + r / 2 * (power - target) ** 2).mean()

    for _ in range(3):
        best, theirs = ours(target, r), other(target, r)
        # Smoothing moves the cost of a step by up to its price times the root of mu.
        assert objective(theirs) == pytest.approx(objective(best), abs=1e-3 if solver == "interior" else 1e-4)
        assert np.abs(theirs - best).max() < (0.5 if solver == "interior" else 0.02)
        target = target + rng.normal(0, 1, target.shape)


@settings(max_examples=300)
@given(battery_problems(), st.sampled_from([0.001, 0.1, 10.0]), st.sampled_from([0.001, 0.1, 5.0]))
def test_a_warm_start_changes_nothing(problem, r, move):
    warm, rng, target = ExactSolver(problem), np.random.default_rng(1), np.zeros(problem.net_kw.shape)
    for _ in range(8):
        power = warm(target, r)
        np.testing.assert_allclose(power, ExactSolver(problem)(target, r), atol=1e-7)
        path = problem.energy_kwh + problem.plant.step_hours * power.cumsum(axis=1)
        assert -1e-7 <= path.min() <= path.max() <= problem.plant.usable_kwh + 1e-7
        if problem.terminal_price is None:
            np.testing.assert_allclose(path[:, -1], problem.energy_kwh, atol=1e-7)
        target = target + rng.normal(0, move, target.shape)


@given(battery_problems())
def test_the_smoothed_costs_have_the_derivatives_that_they_claim(problem):
    power = np.random.default_rng(0).normal(0, 0.5, problem.net_kw.shape)

    def at(shift):
        data = problem.plant, problem.curves, problem.net_kw, problem.buy_price, problem.sell_price
        values, gradients, hessians = smoothed_costs(*data, 0.07, power + shift, np.arange(2), np.full(2, 0.05))
        return np.array([values, gradients[..., 1], hessians[..., 1, 1]])

    np.testing.assert_allclose((at(1e-5) - at(-1e-5))[:2] / 2e-5, at(0)[1:], atol=1e-6)
    assert at(0)[2].min() >= 0


def day_on_a_tree(seed, size=1.0, price=0.15, grid=None, delay=1, paths=4):
    rng, hours = np.random.default_rng(seed), np.arange(24)
    load = size * rng.exponential(1.0, (paths, 24))
    load[:, :3] = load[0, :3]
    pv = size * np.maximum(np.sin((hours - 6) * np.pi / 12), 0) * rng.uniform(0.5, 5, (paths, 1))
    scenarios = Scenarios(load, rng.dirichlet(np.full(paths, 3)), pv, rng.dirichlet(np.full(paths, 3)))
    plant = build_plant(Battery(13 * size, 7.2 * size, 8 * size), grid or Grid(), 1.0)
    buy = price * rng.normal(1, 0.6, 24)
    return BatteryProblem(plant, rng.choice([0, 5, 13]) * size, scenarios.net_kw, buy, 0 * buy), build_scenario_tree(
        scenarios.observations, scenarios.weights, delay
    )


def assert_near_the_whole_qp(problem, tree, alpha, solver, tolerance=0.005):
    def gain(plan):
        return (
            expected_cost(problem, tree, 0 * plan)
            - expected_cost(problem, tree, plan)
            - alpha / 2 * variance(tree, plan)
        )

    solution = plan_on_tree(problem, tree, alpha, solver).solution
    best = gain(solve_whole(segment_qps(problem), tree, alpha, "piqp"))
    floor = 24 * 2e-5 * problem.price_scale * problem.power_scale
    assert solution.converged
    assert best * (1 - tolerance) - floor <= gain(solution.plan) <= best * (1 + 1e-4) + floor
    np.testing.assert_allclose(project(tree, solution.plan), solution.plan, atol=1e-9 * problem.power_scale)
    assert (solution.plan <= problem.curves.knots[..., -1]).all()
    assert solution.violation < 1e-9 * problem.plant.usable_kwh


@pytest.mark.parametrize("alpha", [0, 5])
@pytest.mark.parametrize("price", [0.03, 30])
@pytest.mark.parametrize("size", [0.1, 1, 300])
@pytest.mark.parametrize("seed", [0, 1])
def test_plans_are_within_half_a_percent_at_any_scale(alpha, price, size, seed):
    assert_near_the_whole_qp(*day_on_a_tree(seed, size, price), alpha, "exact")


@pytest.mark.parametrize("solver", ["exact", "proxqp", "piqp", "interior"])
@pytest.mark.parametrize(("alpha", "grid", "delay"), [(0, Grid(), 1), (5, Grid(2.0, 1.0), 1), (0.5, Grid(3.0), 0)])
def test_every_solver_reaches_the_whole_qp(solver, alpha, grid, delay):
    problem, tree = day_on_a_tree(2, grid=grid, delay=delay, paths=3)
    assert_near_the_whole_qp(problem, tree, alpha, solver, 0.02 if solver == "interior" else 0.005)


def test_proxqp_is_given_a_small_part_of_each_scenario_and_reaches_the_exact_solvers_plan():
    problem, tree = day_on_a_tree(0, paths=3)
    with mock.patch.object(working_set, "nearest_point", wraps=working_set.nearest_point) as solve:
        solution = plan_on_tree(problem, tree, 5, "proxqp").solution
    assert 9 * solution.iterations <= solve.call_count < 2 * 9 * solution.iterations
    assert np.mean([len(call.args[0]) for call in solve.call_args_list]) < 72 / 4
    np.testing.assert_allclose(solution.plan, plan_on_tree(problem, tree, 5, "exact").solution.plan, atol=1e-3)


def test_the_proxsuite_solver_owes_nothing_to_the_exact_one_and_says_so_if_proxqp_fails(monkeypatch):
    problem, _ = day_on_a_tree(0, paths=1)
    best = plan_single_scenario(problem, "exact").solution.plan
    monkeypatch.delattr(exact, "_solve_all")
    np.testing.assert_allclose(plan_single_scenario(problem, "proxqp").solution.plan, best, atol=1e-3)
    monkeypatch.setattr(with_proxsuite, "_solved", lambda solver: False)
    with pytest.raises(SubproblemError, match="ProxQP failed"):
        plan_single_scenario(problem, "proxqp")


@given(st.integers(0, 10**6), st.sampled_from([0.01, 5.0]), st.sampled_from([1, 4]))
def test_the_lower_bound_holds_from_the_first_iteration_and_is_no_looser_than_plain_duality(seed, alpha, iterations):
    problem, tree = day_on_a_tree(seed, paths=2)
    hedging = Hedging(ExactSolver(problem), tree, alpha, 0.1)
    hedging.advance(iterations)
    best = solve_whole(segment_qps(problem), tree, alpha, "piqp")
    plain = lagrangian_dual_cost(problem, tree, hedging.multipliers) - alpha / 2 * variance(tree, hedging.y)
    bound = objective_lower_bound(problem, tree, alpha, hedging.y, hedging.multipliers)
    assert plain < bound <= expected_cost(problem, tree, best) + alpha / 2 * variance(tree, best) + 1e-6


def test_a_plan_that_is_cut_short_says_so_and_is_still_feasible():
    solution = plan_on_tree(*day_on_a_tree(0), 5, "exact", max_iterations=2).solution
    assert (solution.converged, solution.iterations) == (False, 2)
    assert solution.violation < 1e-9


def test_free_energy_plans_to_idle():
    problem, tree = day_on_a_tree(0)
    solution = plan_on_tree(replace(problem, buy_price=np.zeros(24)), tree, 5, "exact").solution
    assert solution.converged
    assert not solution.plan.any()


def test_threads_do_not_change_a_plan(monkeypatch):
    monkeypatch.setattr(exact, "_STEPS_FOR_A_THREAD", 100)
    plans = []
    for threads in (1, 2):
        with thread_limit(threads):
            plans.append(plan_on_tree(*day_on_a_tree(0, paths=10), 5, "exact").solution.plan)
    np.testing.assert_array_equal(*plans)


def test_the_scales_of_a_problem():
    def scales(net_kw, battery, buy=(0.1, -0.3), sell=(0.2, 0.0)):
        problem = BatteryProblem(
            build_plant(battery, Grid(), 1.0), 0.0, np.array([net_kw]), np.array(buy), np.array(sell)
        )
        return problem.price_scale, problem.power_scale

    assert scales([1.0, -2.0], Battery(wear_cost=0.05)) == pytest.approx((0.3, 1.5))
    assert scales([0.0, 0.0], Battery(), (0, 0), (0, 0)) == pytest.approx((1, 0.02 * 13 / 4))
    assert [scales([9.0, 9.0], Battery(40, *powers))[1] for powers in ((2, 3), (5, 4))] == [2, 4]


def test_a_solution_states_its_own_objective_and_residuals():
    problem, tree = day_on_a_tree(0)
    problem = replace(problem, plant=problem.plant._replace(step_hours=0.5))
    solution = plan_on_tree(problem, tree, 5, "exact").solution
    costs = curve_costs(problem.curves, solution.plan).sum(axis=1)
    spread = np.cov(solution.plan.T, aweights=tree.weights, ddof=0).trace()
    assert solution.objective == pytest.approx(0.5 * (tree.weights @ costs + 2.5 * spread))
    assert 0 < solution.primal_residual < 0.05
    assert solution.iterations <= 150

    alone = replace(problem, net_kw=problem.net_kw[:1])
    solution = plan_single_scenario(alone, "exact").solution
    best = lagrangian_dual_cost(alone, build_scenario_tree(np.zeros((1, 24, 1)), np.ones(1), 0), np.zeros((1, 24)))
    assert solution.objective == pytest.approx(0.5 * best, abs=0.005)
    assert (solution.converged, solution.iterations, solution.primal_residual, solution.dual_residual) == (
        True,
        1,
        0,
        0,
    )


@given(st.integers(0, 10**6), st.sampled_from([Grid(), Grid(2.0, 0.5), Grid(None, 0.0)]), st.sampled_from([0.25, 1.0]))
def test_clipping_makes_any_shared_plan_feasible_and_leaves_a_feasible_one_alone(seed, grid, hours):
    problem, tree = day_on_a_tree(seed, grid=grid, paths=2, delay=1 if seed % 2 else 20)
    problem = replace(problem, plant=problem.plant._replace(step_hours=hours))
    feasible = FeasibleSet(problem, tree)
    plan = feasible.clip(project(tree, np.random.default_rng(seed).normal(40 * (seed % 3 - 1), 20, (4, 24))))
    energy = problem.energy_kwh + hours * plan.cumsum(axis=1)
    assert -1e-9 <= energy.min() <= energy.max() <= 13 + 1e-9
    assert ((problem.curves.knots[..., 0] <= plan) & (plan <= problem.curves.knots[..., -1])).all()
    np.testing.assert_allclose(energy[:, -1], problem.energy_kwh, atol=1e-9)
    np.testing.assert_allclose(project(tree, plan), plan, atol=1e-9)
    best = solve_whole(segment_qps(problem), tree, 0, "piqp")
    np.testing.assert_allclose(feasible.clip(best), best, atol=1e-4)


def test_each_solver_says_how_hedging_is_paced_around_it():
    problem, _ = day_on_a_tree(0, paths=1)
    ours, other, interior = (make_solver(name, problem) for name in ("exact", "piqp", "interior"))
    progress = ((0, np.inf), (20, 1.1), (20, 4), (30, 2.25), (20, 99))
    assert [ours.stride(*one) for one in progress] == [20, 4, 20, 15, 40]
    still, near, far = (mock.Mock(residuals=(share * problem.power_scale, 9.0)) for share in (0, 4e-4, 6e-4))
    assert (other.stride(20, 99), other.has_settled(still, 0.005), ours.has_settled(still, 0.005)) == (1, False, False)
    assert (interior.has_settled(near, 0.005), interior.has_settled(far, 0.005)) == (True, False)


def test_once_a_plan_barely_moves_the_exact_solver_goes_through_the_horizon_once(monkeypatch):
    """The kernels are run as plain Python, so that their calls can be counted."""
    monkeypatch.setattr(exact, "_solve_all", exact._solve_all.py_func)
    monkeypatch.setattr(exact, "_costate_for", search := mock.Mock(wraps=exact._costate_for))
    solver, target = ExactSolver(day_on_a_tree(0)[0]), np.random.default_rng(0).normal(size=(16, 24))
    horizons = []
    for scale in (1, 1.0001):
        search.reset_mock()
        solver(target * scale, 0.3)
        horizons.append(sum(call.args[-1] - call.args[-2] for call in search.call_args_list) / (16 * 24))
    assert horizons[0] > 1.5
    assert horizons[1] < 1.1


def test_hedging_stops_at_its_limit_within_a_stride():
    assert plan_on_tree(*day_on_a_tree(0), 5, "exact", 1e-9, max_iterations=13).solution.iterations == 13
