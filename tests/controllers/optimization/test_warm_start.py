"""Warm-started progressive hedging, and the gap that it proves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.optimization.battery.certificate import expected_cost, objective_lower_bound
from controllers.optimization.battery.costate_bound import costate_lower_bound, relaxed_lower_bound
from controllers.optimization.battery.planning import make_solver, plan_on_tree
from controllers.optimization.battery.problem import with_sides_chosen
from controllers.optimization.battery.segments import segment_qps
from controllers.optimization.hedging import Hedging
from controllers.optimization.qp.extensive_form import solve_whole
from controllers.optimization.tree import mean, project, variance
from ems_gym import Grid
from tests.controllers.optimization.test_battery import day_on_a_tree

terminal_prices = st.sampled_from([None, 0.0, 0.1])


def objective(problem, tree, alpha, plan):
    return expected_cost(problem, tree, plan) + alpha / 2 * variance(tree, plan)


def optimum(problem, tree, alpha):
    plan = solve_whole(segment_qps(problem), tree, alpha, "piqp")
    return objective(problem, tree, alpha, plan), plan


@given(st.integers(0, 10**6), st.sampled_from([0, 0.01, 5.0]), terminal_prices, st.sampled_from([Grid(), Grid(2, 1)]))
def test_the_bounds_hold_at_every_iteration_and_the_costate_bound_tends_to_the_optimum(seed, alpha, price, grid):
    problem, tree = day_on_a_tree(seed, paths=2, grid=grid)
    problem = replace(problem, terminal_price=price, plant=problem.plant._replace(step_hours=0.5))
    best, solver = optimum(problem, tree, alpha)[0], make_solver("exact", problem)
    hedging = Hedging(solver, tree, alpha, 0.1)
    for iterations in (1, 3, 20, 3000):
        hedging.advance(iterations)
        bound = costate_lower_bound(problem, tree, alpha, hedging, solver.costates())
        assert bound <= best + 1e-6
        assert objective_lower_bound(problem, tree, alpha, hedging.y, hedging.multipliers) <= best + 1e-6
    assert bound == pytest.approx(best, abs=0.02)


@given(st.integers(0, 10**6), st.sampled_from([0, 2.0]), terminal_prices)
def test_the_relaxed_bound_holds_for_costates_and_multipliers_near_the_optimal_ones(seed, alpha, price):
    problem, tree = day_on_a_tree(seed, paths=2)
    problem, rng = replace(problem, terminal_price=price), np.random.default_rng(seed)
    hedging = Hedging(solver := make_solver("exact", problem), tree, alpha, 0.1)
    hedging.advance(300)
    noise = rng.normal(0, 1e-4, (4, 24)) + rng.normal(0, 1e-3, (4, 1))
    multipliers = hedging.multipliers + noise - (mean(tree, noise) if alpha else project(tree, noise))
    bound = relaxed_lower_bound(problem, tree, alpha, multipliers, solver.costates() + noise)
    assert bound <= optimum(problem, tree, alpha)[0] + 1e-6


@pytest.mark.parametrize("solver", ["exact", "proxqp", "piqp", "interior"])
@pytest.mark.parametrize(("alpha", "price", "true_bill"), [(5, None, False), (5, 0.1, True), (0, 0.1, False)])
def test_every_solver_proves_a_gap_that_covers_its_true_error(solver, alpha, price, true_bill):
    problem, tree = day_on_a_tree(2, paths=2)
    problem = replace(problem, terminal_price=price)
    problem = with_sides_chosen(problem, tree.weights) if true_bill else problem
    best, best_plan = optimum(problem, tree, alpha)
    plan = plan_on_tree(problem, tree, alpha, solver, 0.02, start_kw=0.9 * mean(tree, best_plan))
    reached, idle = (objective(problem, tree, alpha, share * plan.solution.plan) for share in (1, 0))
    assert plan.solution.converged
    assert -1e-6 <= (reached - best) / (idle - reached) <= 1.01 * plan.gap + 1e-6
    assert plan.gap <= 0.02
    assert plan.solution.violation < 1e-9


@pytest.mark.parametrize("solver", ["exact", "proxqp", "piqp", "interior"])
def test_every_solver_needs_fewer_iterations_after_a_warm_start(solver):
    problem, tree = day_on_a_tree(1, size=0.3, paths=2)
    problem = replace(problem, plant=problem.plant._replace(usable_kwh=40.0, max_charge_kw=20.0))
    start_kw = mean(tree, optimum(problem, tree, 5)[1])
    warm, from_zero = (plan_on_tree(problem, tree, 5, solver, 0.02, start_kw=kw) for kw in (start_kw, 0 * start_kw))
    assert warm.solution.iterations < 0.6 * from_zero.solution.iterations


@pytest.mark.parametrize("start_kw", [None, np.zeros(24)])
def test_a_plan_that_is_cut_short_still_proves_its_gap(start_kw):
    problem, tree = day_on_a_tree(0, paths=2)
    plan = plan_on_tree(problem, tree, 5, "exact", max_iterations=3, start_kw=start_kw)
    reached, idle = (objective(problem, tree, 5, share * plan.solution.plan) for share in (1, 0))
    assert not plan.solution.converged
    assert 0.005 < (reached - optimum(problem, tree, 5)[0]) / (idle - reached) <= plan.gap < np.inf


@pytest.mark.parametrize("price", [None, 0.1])
def test_both_warm_started_solvers_give_the_same_costates(price):
    problem, _ = day_on_a_tree(3, paths=2)
    problem, target = replace(problem, terminal_price=price), np.random.default_rng(0).normal(0, 6, (4, 24))
    exact, proxqp = (make_solver(name, problem) for name in ("exact", "proxqp"))
    for solver in (exact, proxqp):
        solver(target, 0.3)
    assert np.median(np.abs(exact.costates() - proxqp.costates())) < 1e-5
    assert np.ptp(exact.costates()) > 0.1


def test_a_warm_start_on_the_wrong_side_of_a_concave_breakpoint_is_ignored_there():
    problem, tree = day_on_a_tree(0, paths=2)
    problem = replace(problem, buy_price=np.full(24, 0.07), sell_price=np.full(24, 0.15), terminal_price=0.1)
    problem = with_sides_chosen(problem, tree.weights)
    right, wrong = (plan_on_tree(problem, tree, 5, "exact", start_kw=sign * problem.sides_kw) for sign in (1, -1))
    assert wrong.solution.iterations == right.solution.iterations


def test_with_a_large_alpha_the_scenarios_own_multipliers_give_the_tighter_bound():
    errors = np.zeros(2)
    for seed in range(6):
        problem, tree = day_on_a_tree(seed)
        hedging = Hedging(solver := make_solver("exact", problem), tree, 5, 0.1, 1.5)
        best, best_plan = optimum(problem, tree, 5)
        hedging.z[:] = mean(tree, best_plan)
        hedging.advance(10)
        own = costate_lower_bound(problem, tree, 5, hedging, solver.costates())
        errors += best - np.array([own, relaxed_lower_bound(problem, tree, 5, hedging.multipliers, solver.costates())])
    assert 0 < errors[0] < 0.8 * errors[1]
