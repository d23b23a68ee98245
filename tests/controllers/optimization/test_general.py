import runpy
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from proxsuite import proxqp
from scipy.optimize import minimize

from controllers import ControlProblem, Quadratic, solve
from controllers.optimization.general import solving
from controllers.optimization.general.interior import InteriorProx
from controllers.optimization.general.quadratic import scenario_qps
from controllers.optimization.hedging import Hedging, SubproblemError
from controllers.optimization.qp import with_proxsuite
from controllers.optimization.qp.with_proxsuite import ProxsuiteProx
from controllers.optimization.qp.with_qpsolvers import QpsolversProx
from controllers.optimization.tree import build_scenario_tree, mean, project, variance
from ems_gym import InputError
from tests.helpers import ROOT


def random_problem(seed, delay=1, scenarios=4, steps=6, scale=1.0):
    """Two states and two controls. The second state feels no disturbance, so it can be steered to a fixed end."""
    rng = np.random.default_rng(seed)
    coins = rng.integers(2, size=(scenarios, steps))
    root = rng.normal(size=(scenarios, steps, 4, 3))
    A = np.triu(np.eye(2) * 0.9 + 0.1 * rng.normal(size=(steps, 2, 2)))
    return ControlProblem(
        initial_state=[0.5, 0.0],
        A=A,
        B=rng.normal(size=(steps, 2, 2)),
        disturbance=np.stack([0.2 * coins, 0 * coins], axis=-1),
        C=np.r_[np.zeros((4, 2)), [[0.1, 0.3]]],
        D=np.r_[np.eye(2), -np.eye(2), [[1, 1]]],
        E=[-1, -1, -1, -1, -0.6],
        F=[[0, 1]],
        G=[0],
        cost=Quadratic(scale * 0.2 * root @ root.swapaxes(-1, -2), scale * rng.normal(size=(scenarios, steps, 4))),
        terminal_cost=Quadratic(scale * np.eye(2), scale * rng.normal(size=(scenarios, 2))),
        observations=coins,
        weights=rng.dirichlet(np.full(scenarios, 4)),
        delay=delay,
        step=0.5,
    )


@pytest.mark.parametrize("solver", ["proxqp", "piqp", "interior"])
@pytest.mark.parametrize("alpha", [0, 2])
@pytest.mark.parametrize("delay", [0, 1, 3])
def test_hedging_reaches_the_whole_qp(solver, alpha, delay):
    problem = random_problem(delay + alpha, delay)
    hedged, whole = (
        solve(problem, alpha=alpha, solver=solver),
        solve(problem, alpha=alpha, solver="clarabel", whole=True),
    )
    assert hedged.converged
    assert hedged.objective == pytest.approx(whole.objective, abs=2e-4)
    np.testing.assert_allclose(hedged.plan, whole.plan, atol=5e-3)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("solver", ["proxqp", "interior"])
def test_the_unit_of_the_cost_does_not_matter(scale, solver):
    scaled = solve(random_problem(0, scale=scale), solver=solver)
    assert scaled.converged
    assert scaled.objective / scale == pytest.approx(solve(random_problem(0), whole=True).objective, abs=2e-4)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_scenarios_share_a_node_exactly_while_they_agree(delay):
    observed = np.random.default_rng(0).integers(2, size=(20, 7, 2)).astype(float)
    leaders = build_scenario_tree(observed, np.full(20, 0.05), delay).leaders
    for first, second, t in np.ndindex(20, 20, 7):
        known = max(t - delay + 1, 0)
        assert (leaders[first, t] == leaders[second, t]) == np.array_equal(
            observed[first, :known], observed[second, :known]
        )


def test_a_larger_alpha_never_gives_a_larger_variance():
    problem = random_problem(7, delay=0)
    spreads = [
        variance(problem.expanded.tree, solve(problem, alpha=alpha).plan.reshape(4, -1)) for alpha in (0, 0.3, 1, 5, 50)
    ]
    assert (np.diff(spreads) < 0).all()


@pytest.mark.parametrize("alpha", [0, 3])
def test_the_iterates_are_those_of_the_papers_three_lines(alpha):
    problem, r = random_problem(1), 0.7
    tree, prox = problem.expanded.tree, QpsolversProx(scenario_qps(problem), "piqp")
    hedging = Hedging(prox, tree, alpha, r, relaxation=1.0)
    z = multiplier = np.zeros(tree.leaders.shape)
    for _ in range(8):
        x = prox(project(tree, z) - multiplier / r, r)  # completes the square of <lambda, x> + r/2 |x - N z|^2
        multiplier = multiplier + r * (x - project(tree, x))
        z = z - x + (alpha * mean(tree, 2 * x - z) + r * project(tree, 2 * x - z)) / (r + alpha)
        hedging.advance()
        np.testing.assert_allclose([hedging.x, hedging.z], [x, z], atol=1e-6)
    np.testing.assert_allclose(multiplier, -r * (z - project(tree, z)), atol=1e-6)


def test_the_interior_solver_matches_scipy_on_a_cost_that_is_not_quadratic():
    shocks = np.array([[0.0, 0.3, -0.2, 0.1], [0.5, -0.4, 0.2, 0.0]])

    def cost(points, scenarios):
        grown = np.exp(points * [1, -2] + shocks[scenarios, :, None])
        return grown.sum(axis=-1), grown * [1, -2], grown[..., None] * np.diag([1, 4])

    def objective(free):
        plan = np.array([free[:4], [free[0], *free[4:]]])
        states = 1 + np.cumsum(plan + shocks, axis=1) - plan - shocks
        return cost(np.stack([states, plan], axis=-1), [0, 1])[0].sum() / 2 + 0.2 * plan.var(axis=0).sum()

    problem = ControlProblem(
        initial_state=[1.0],
        A=[[1]],
        B=[[1]],
        disturbance=shocks[..., None],
        D=[[1], [-1]],
        E=[-0.4, -0.4],
        cost=cost,
        observations=shocks,
    )
    reference = minimize(objective, np.zeros(7), bounds=[(-0.4, 0.4)] * 7, tol=1e-13)
    assert solve(problem, alpha=0.4).objective == pytest.approx(reference.fun, abs=1e-4)
    with pytest.raises(InputError, match="interior"):
        solve(problem, solver="proxqp")


def one_shock(**changes):
    shocks = np.array([[1.0], [-1.0]])
    given = {"initial_state": [0.0], "A": [[1]], "B": [[1]], "disturbance": shocks[..., None], "observations": shocks}
    return ControlProblem(**given | {"cost": Quadratic(np.eye(2)), "F": [[1]], "G": [0]} | changes)


@pytest.mark.parametrize("how", [{}, {"whole": True}, {"solver": "interior"}])
def test_scenarios_that_are_feasible_only_alone_are_never_solved(how):
    with pytest.raises(InputError, match="together"):
        solve(one_shock(delay=1), **how)
    np.testing.assert_allclose(solve(one_shock(delay=0), **how).plan.ravel(), [-1, 1], atol=1e-3)


def test_an_infeasible_scenario_is_named():
    with pytest.raises(InputError, match="scenario 1"):
        solve(one_shock(delay=0, D=[[1]], E=[-0.5]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": [0.5, 0.6]}, "sum to one"),
        ({"weights": [1.0]}, "weights has the shape"),
        ({"A": np.eye(2)}, r"A has the shape \(2, 2\)"),
        ({"disturbance": np.zeros((3, 1, 1))}, "disturbance has the shape"),
        ({"B": [[np.nan]]}, "B is not finite"),
        ({"cost": Quadratic(-np.eye(2))}, "not convex in scenario 0"),
        ({"cost": lambda points, scenarios: (0, 0, 0)}, "cost must be"),
        ({"delay": -1}, "delay"),
    ],
)
def test_a_malformed_problem_names_the_array(changes, message):
    with pytest.raises(InputError, match=message):
        one_shock(**changes)


def test_running_out_of_iterations_is_not_convergence():
    assert not solve(random_problem(0), max_iterations=3).converged


def test_the_hot_water_example_heats_ahead_of_the_showers():
    example = runpy.run_path(str(ROOT / "examples" / "hot_water.py"))
    solution, temperatures = example["solution"], example["temperatures"]
    assert solution.converged
    assert np.ptp(solution.plan[:, :8], axis=0).max() < 1e-9
    assert temperatures[0, 7] > 60
    assert temperatures.min() > 45
    clairvoyant = solve(
        replace(example["problem"], observations=np.arange(4)[:, None] * np.ones(24), delay=0), tolerance=1e-3
    )
    assert clairvoyant.objective < solution.objective


def test_the_objective_and_the_violation_of_a_plan_that_is_cut_short():
    problem = random_problem(3)
    solution = solve(problem, alpha=2, max_iterations=2)
    states, weights = problem.states(solution.plan), problem.weights
    points = np.concatenate([states[:, :-1], solution.plan], axis=-1)

    def quadratic(cost, v):
        return 0.5 * np.einsum("...i,...ij,...j", v, cost.hessian, v) + (cost.gradient * v).sum(axis=-1)

    spread = weights @ ((solution.plan - np.tensordot(weights, solution.plan, 1)) ** 2).sum(axis=(1, 2))
    costs = 0.5 * quadratic(problem.cost, points).sum(axis=1) + quadratic(problem.terminal_cost, states[:, -1])
    over = states[:, :-1] @ problem.C.T + solution.plan @ problem.D.T + problem.E
    assert (solution.iterations, solution.objective) == (2, pytest.approx(weights @ costs + 0.5 * spread))
    assert solution.violation == pytest.approx(max(over.max(), np.abs(states[:, -1, 1]).max()))


@pytest.mark.parametrize("how", [{}, {"whole": True}, {"solver": "interior"}])
def test_a_fixed_end_a_constant_and_a_start_by_hand(how):
    problem = one_shock(delay=0, initial_state=[2.0], G=[-5], cost=Quadratic(np.eye(2), constant=7))
    solution = solve(problem, **how)
    np.testing.assert_allclose(solution.plan.ravel(), [2, 4], atol=1e-3)
    assert solution.objective == pytest.approx(7 + 2 + (2 + 8) / 2, abs=1e-2)
    assert solution.converged
    assert max(solution.primal_residual, solution.dual_residual, solution.violation) < 1e-3


def test_another_r_goes_on_from_the_same_solution():
    problem = random_problem(1)
    hedging = Hedging(QpsolversProx(scenario_qps(problem), "piqp"), problem.expanded.tree, 1.0, r=0.5)
    hedging.advance(1)
    primal = np.sqrt(problem.weights @ ((hedging.x - hedging.y) ** 2).mean(axis=1))
    assert hedging.residuals == pytest.approx((primal, 0.5 * primal))
    hedging.advance(150)
    settled = hedging.y
    hedging.retune(3.0)
    hedging.advance()
    np.testing.assert_allclose(hedging.y, settled, atol=2e-3)


@pytest.mark.parametrize("solver", ["piqp", "interior"])
def test_an_unbounded_problem_is_never_called_solved(solver):
    problem = one_shock(F=0, G=0, cost=Quadratic(gradient=[0, 1]))
    if solver == "interior":
        assert not solve(problem, solver=solver, max_iterations=20).converged
    else:
        with pytest.raises(SubproblemError, match="bounded below"):
            solve(problem, solver=solver, whole=True)


def test_the_interior_solver_needs_few_newton_steps_and_fewer_when_warm():
    problem = random_problem(0)
    system, _, cost, final_cost = problem.expanded
    prox = InteriorProx(system, lambda v, live, _: cost(v, live), lambda v, live, _: final_cost(v, live), size=1.0)
    counts = []
    for target in (0.0, 1e-3):
        with mock.patch.object(prox, "_newton_step", wraps=prox._newton_step) as step:
            prox(np.full((4, 12), target), 0.7)
        counts.append(step.call_count)
    assert counts[0] <= 20
    assert counts[1] <= 4


def test_proxsuite_factorises_a_quadratic_cost_again_only_when_r_changes():
    qps, builds = scenario_qps(random_problem(0)), []
    prox, other = ProxsuiteProx(qps, accuracy=1e-8), QpsolversProx(qps, "piqp")
    with mock.patch.object(prox, "_build", wraps=prox._build) as build:
        for target, r in ((0.0, 1.0), (0.1, 1.0), (0.1, 3.0), (0.2, 3.0)):
            targets = np.full((4, 12), target)
            np.testing.assert_allclose(prox(targets, r), other(targets, r), atol=1e-4)
            builds.append(build.call_count)
    assert builds == [4, 4, 8, 8]


def test_constraints_that_are_left_out_have_no_rows():
    system = one_shock(F=0, G=0).expanded.system
    assert (system.limits.shape, system.terminal.shape) == ((2, 1, 0, 2), (2, 0, 1))


@pytest.mark.parametrize("scale", [1e-2, 1, 1e2])
def test_hedging_stops_soon_after_its_tolerance_is_met_at_any_scale(scale):
    loose, tight = (solve(random_problem(0, scale=scale), tolerance=tolerance) for tolerance in (1e-2, 1e-5))
    size = np.sqrt(np.mean(tight.plan**2))
    for solution, tolerance in ((loose, 1e-2), (tight, 1e-5)):
        assert 0.01 * tolerance * size < solution.primal_residual < 1.2 * tolerance * size
        assert solution.violation < 12 * tolerance * size
    assert loose.iterations < tight.iterations <= 200


@pytest.mark.parametrize("solver", ["proxqp", "interior"])
def test_a_problem_whose_best_plan_and_slope_are_zero_converges_at_once(solver):
    solution = solve(one_shock(F=0, G=0), solver=solver)
    assert (solution.converged, solution.iterations, np.abs(solution.plan).max()) == (True, 5, 0)


def in_other_units(problem, size, cost):
    """The same problem, with states and controls ``size`` times as large and costs ``cost`` times."""

    def scaled(own):
        return Quadratic(own.hessian * cost / size**2, own.gradient * cost / size)

    sizes = {name: size * np.array(getattr(problem, name)) for name in ("initial_state", "disturbance", "E")}
    return replace(problem, cost=scaled(problem.cost), terminal_cost=scaled(problem.terminal_cost), **sizes)


@pytest.mark.parametrize(("size", "cost"), [(100, 1), (0.01, 1e-4), (1, 1e3)])
def test_hedging_stops_at_the_first_check_within_tolerance_and_keeps_r_near_slope_over_size(size, cost, monkeypatch):
    problem, checks, retunes = in_other_units(random_problem(0), size, cost), [], []
    judge, retune = solving._evaluate_plan, Hedging.retune

    class Watched(Hedging):
        def advance(self, iterations=1):
            super().advance(iterations)
            _, violation, slope = judge(problem, self.y, 0.0)
            checks.append(
                (*self.residuals, violation, self.size(self.y), max(slope, self.size(self.multipliers)), self.r)
            )

        def retune(self, r):
            retunes.append((self.iterations, r))
            retune(self, r)

    monkeypatch.setattr(solving, "Hedging", Watched)
    solution = solve(problem, solver="piqp", tolerance=1e-3)
    primal, dual, violation, sizes, slopes, rs = np.array(checks).T
    sizes, slopes = (np.maximum(own, np.maximum.accumulate(own) / 100) for own in (sizes, slopes))
    within = np.max([primal / sizes, dual / slopes, violation / sizes / 10], axis=0) <= 1e-3
    assert (within.tolist(), solution.iterations) == ([False] * (len(checks) - 1) + [True], 5 * len(checks))
    wanted = slopes / sizes / rs
    due = [at for at in range(3, len(checks) - 1, 4) if not 0.5 < wanted[at] < 2]
    assert retunes == [(5 * at + 5, pytest.approx(rs[at] * np.clip(wanted[at], 1 / 30, 30))) for at in due]
    assert solution.objective / cost == pytest.approx(solve(random_problem(0), whole=True).objective, abs=0.02)


def test_only_the_symmetric_part_of_a_hessian_counts():
    lopsided, even = (
        one_shock(delay=0, F=0, G=0, initial_state=[1.0], cost=Quadratic(h))
        for h in ([[2, 2], [0, 2]], [[2, 1], [1, 2]])
    )
    np.testing.assert_allclose([solve(one).plan.ravel() for one in (lopsided, even)], -0.5, atol=1e-4)


def test_the_slope_of_a_plans_costs_is_their_root_mean_square():
    problem = one_shock(F=0, G=0, cost=Quadratic(gradient=[3, -3]), terminal_cost=Quadratic(gradient=[4]))
    assert solving._evaluate_plan(problem, np.zeros((2, 1)), 0.0) == (0, 0, 5)


@pytest.mark.parametrize("failures", [0, 1, 2])
def test_a_doubtful_answer_of_proxqp_is_solved_again_tighter_then_unscaled_then_given_up(failures, monkeypatch):
    qps, target = scenario_qps(random_problem(0))[:1], np.zeros((1, 12))
    prox = ProxsuiteProx(qps, accuracy=1e-6)
    expected, tries = prox(target, 1.0), []

    def solved(solver):
        tries.append((solver.settings.eps_abs, solver.settings.compute_preconditioner))
        return len(tries) > failures + 1  # the first call only chooses the next warm start

    monkeypatch.setattr(with_proxsuite, "_trusted", lambda solver: False)
    monkeypatch.setattr(with_proxsuite, "_solved", solved)
    if failures == 2:
        with pytest.raises(SubproblemError, match="scenario 0"):
            prox(target, 1.0)
    else:
        np.testing.assert_allclose(prox(target, 1.0), expected, atol=1e-4)
    assert tries[1:] == [(pytest.approx(1e-8), True), (1e-6, False)][: failures + 1]


@pytest.mark.parametrize(
    ("gap", "objective", "trusted"), [(9e-5, 0, True), (-2e-4, 0, False), (9e-4, -9, True), (2e-3, 9, False)]
)
def test_proxqp_is_trusted_only_with_a_small_duality_gap(gap, objective, trusted):
    solver = mock.Mock()
    solver.results.info.configure_mock(duality_gap=gap, objValue=objective, status=proxqp.QPSolverOutput.PROXQP_SOLVED)
    assert with_proxsuite._trusted(solver) == trusted
