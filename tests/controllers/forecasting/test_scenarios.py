import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.forecasting.drawing import best_mixing_weight, draw_paths
from controllers.forecasting.quantiles import PERCENTILES, QUANTILE_LEVELS, quantile_curves, rank_range, value_at_rank
from controllers.forecasting.reduction import fast_forward
from controllers.forecasting.scenarios import ScenarioModel, Scenarios
from controllers.optimization.tree import build_scenario_tree
from ems_gym import Site
from tests.helpers import flat_site, house, play, started


def fitted(values, slots):
    rows = np.arange(len(values))
    return quantile_curves(values, rows // slots, rows % slots, slots)


@pytest.mark.parametrize("days", [1, 20, 37])
def test_quantiles_are_the_papers_order_statistics(days):
    values = np.random.default_rng(0).random(days * 4)
    expected = [
        [sorted(values[slot::4])[math.ceil(days * percent / 100) - 1] for percent in PERCENTILES] for slot in range(4)
    ]
    np.testing.assert_array_equal(fitted(values, 4), expected)
    np.testing.assert_allclose(QUANTILE_LEVELS, [0.01, *np.arange(1, 20) / 20, 0.99])


@pytest.mark.parametrize("mixing", [0.05, 0.3, 0.8])
def test_drawn_paths_have_the_quantiles_they_were_fitted_on(mixing):
    rng = np.random.default_rng(0)
    curves = fitted(rng.gamma(2, 1, 12 * 200) * np.tile(np.arange(12), 200), 12)  # all ranks tie at the first slot
    paths = draw_paths(curves, np.arange(12), np.full(12, mixing), 0.0, rng.random((40_000, 12)))
    shares = (paths[:, :, None] <= curves[1:] + 1e-12).mean(axis=0)
    np.testing.assert_allclose(shares[:, :-1], np.tile(QUANTILE_LEVELS[:-1], (11, 1)), atol=0.01)


def test_paths_start_from_the_rank_of_the_last_measurement():
    curves, uniforms = np.tile(QUANTILE_LEVELS, (3, 1)), np.random.default_rng(0).random((200, 3))
    np.testing.assert_allclose(draw_paths(curves, np.arange(3), np.full(3, 0.02), 0.8, uniforms), 0.8, atol=0.03)


@pytest.mark.parametrize(("mixing", "low", "high"), [(0.1, 0.05, 0.15), (0.4, 0.3, 0.6)])
def test_the_grid_search_finds_the_weight_that_made_the_data(mixing, low, high):
    curves, rows = np.tile(QUANTILE_LEVELS, (144, 1)), np.arange(8001) % 144
    values = draw_paths(curves, rows, np.full(144, mixing), 0.5, np.random.default_rng(1).random((1, 8001)))[0]
    assert low <= best_mixing_weight(curves, rows[1:], values, np.arange(8000), 1 / 6) <= high


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_fast_forward_selection_matches_brute_force(seed, count):
    paths = np.random.default_rng(seed).normal(size=(15, 5))

    def transport(kept):
        return sum(min(math.dist(path, paths[one]) for one in kept) for path in paths)

    kept, weights = fast_forward(paths, count)
    for done in range(count):
        best = min(transport([*kept[:done], other]) for other in range(15))
        assert transport(kept[: done + 1]) == pytest.approx(best)
    nearest = [min(kept, key=lambda one: math.dist(path, paths[one])) for path in paths]
    assert weights.tolist() == pytest.approx([nearest.count(one) / 15 for one in kept])


def test_the_tree_has_225_branches_that_share_their_first_step():
    scenarios = Scenarios.of(*ScenarioModel(0).draw(started(house(), start="2023-04-01").view, 100), 15)
    tree = build_scenario_tree(scenarios.observations, scenarios.weights, delay=1)
    assert scenarios.net_kw.shape == (225, 24)
    assert tree.weights.sum() == pytest.approx(1)
    assert [len(set(tree.leaders[:, t])) for t in (0, 23)] == [1, 225]
    assert scenarios.nearest(scenarios.load_kw[3, :15], scenarios.pv_kw[7, :15]) == 3 * 15 + 7


@pytest.mark.parametrize(("day", "peak_step"), [("2023-03-26", 17), ("2023-03-27", 8)])
def test_profiles_follow_the_local_clock_and_the_day_type(day, peak_step):
    frame = house().frame
    frame["load_kw"] = 1.0 * (frame.index.hour == np.where(frame.index.day_of_week >= 5, 18, 8))
    load, _ = ScenarioModel(0).draw(started(Site(frame), start=day).view, 5)
    assert np.flatnonzero(load.mean(axis=0)).tolist() == [peak_step]


def test_a_time_of_day_without_a_value_takes_the_curves_of_the_one_before():
    curves = quantile_curves(np.array([1.0, 2.0]), np.array([5, 5]), np.array([1, 3]), 5)
    assert curves[:, 10].tolist() == [2, 1, 1, 2, 2]


@pytest.mark.parametrize("rank", [0, 0.005, 0.01, 0.03, 0.05, 0.52, 0.95, 0.97, 0.995, 1])
def test_values_and_ranks_are_linear_between_the_quantiles(rank):
    curves = (0.5 + QUANTILE_LEVELS**2)[None]
    value = value_at_rank(curves, 0, float(rank))
    assert value == pytest.approx(np.interp(rank, QUANTILE_LEVELS, curves[0]))
    low, high = rank_range(curves, 0, value)
    assert low - 1e-12 <= rank <= high + 1e-12
    assert high - low <= 0.01 + 1e-12


def test_tied_quantiles_give_the_whole_range_of_their_ranks():
    curves = np.clip(QUANTILE_LEVELS, 0.3, 0.9)[None]
    assert [rank_range(curves, 0, value) for value in (0.0, 0.3, 0.9, 5.0)] == [(0, 0.3), (0, 0.3), (0.9, 1), (0.9, 1)]


def test_a_measurement_that_ties_starts_paths_at_all_of_its_ranks():
    curves, uniforms = (
        np.array([np.clip(QUANTILE_LEVELS, 0, 0.6), QUANTILE_LEVELS]),
        np.random.default_rng(0).random((5000, 2)),
    )
    paths = draw_paths(curves, np.arange(2), np.full(2, 0.001), 0.6, uniforms)
    np.testing.assert_allclose(np.quantile(paths, [0, 0.5, 1]), [0.6, 0.8, 0.99], atol=0.02)


def test_with_too_few_steps_to_judge_the_mixing_weight_is_the_middle_one():
    assert best_mixing_weight(
        np.tile(QUANTILE_LEVELS, (24, 1)), np.arange(3), np.ones(3), np.arange(3), 1.0
    ) == pytest.approx(0.175)


def test_fewer_paths_are_kept_if_they_stand_for_all():
    kept, weights = fast_forward(np.array([[1.0], [1.0], [1.0], [2.0]]), 3)
    assert (kept.tolist(), weights.tolist()) == ([0, 3], [0.75, 0.25])


TWO_BY_TWO = Scenarios(
    np.array([[1.0, 2], [2, 1]]), np.array([0.4, 0.6]), np.array([[0.0, 0], [1, 3]]), np.full(2, 0.5)
)


def test_every_pair_of_a_load_and_a_pv_path_is_a_scenario():
    assert TWO_BY_TWO.weights.tolist() == [0.2, 0.2, 0.3, 0.3]
    assert TWO_BY_TWO.net_kw.tolist() == [[1, 2], [0, -1], [2, 1], [1, -2]]
    assert TWO_BY_TWO.observations[1].tolist() == [[1, 1], [2, 3]]


def test_the_nearest_scenario_has_the_least_squared_error_over_all_steps_alike():
    assert TWO_BY_TWO.nearest(np.array([2.1, 2.0]), np.array([0.0, 1.6])) == 2
    assert TWO_BY_TWO.nearest(np.array([2.0, 2.1]), np.array([0.0, 1.7])) == 1


def test_chances_shift_to_the_scenarios_that_were_lately_near():
    errors = np.array([0.5**2 / math.e, 0.5**2 / math.e + 1])  # with steps of an hour and a half
    load = np.array([0.4, 0.6]) * np.exp(-3 * errors / (errors @ [0.4, 0.6]))
    chances = TWO_BY_TWO.chances(np.array([1.5, 2.0]), np.array([0.5, 1.5]), 1.5)
    np.testing.assert_allclose(chances, np.repeat(load / load.sum(), 2) / 2)
    np.testing.assert_allclose(TWO_BY_TWO.chances(np.empty(0), np.empty(0), 1.0), TWO_BY_TWO.weights)


def test_load_is_fitted_on_56_days_and_pv_on_28():
    days = np.arange(70.0).repeat(24)
    model = ScenarioModel(0)
    model.fit(started(flat_site(load=days, pv=days, days=70, step="1h", tz="UTC"), start="2024-03-17").view)
    assert [(one.curves.min(), one.curves.max()) for one in (model.load, model.pv)] == [(13, 68), (41, 68)]
    assert (len(model.load.curves), len(model.pv.curves)) == (48, 24)


@pytest.mark.parametrize(("start", "pooled"), [("2024-01-14", True), ("2024-01-15", False)])
def test_days_off_have_curves_of_their_own_once_there_are_two(start, pooled):
    model = ScenarioModel(0)
    model.fit(started(flat_site(load=np.repeat([1] * 5 + [2] * 2, 24), days=9, step="1h"), start=start).view)
    assert model.load.curves[24:].min() == (1 if pooled else 2)


def test_curves_are_refitted_daily_and_the_mixing_weight_weekly():
    env, model, fits = started(house(), start="2023-03-10", days=8), ScenarioModel(0), []
    with mock.patch("controllers.forecasting.scenarios.best_mixing_weight", return_value=0.1) as search:
        while env.steps_left:
            model.draw(env.view, 1)
            fits.append((id(model.pv), model.pv, search.call_count))
            play(env, [0] * 12)
    assert [count for _, _, count in fits] == [3] * 14 + [6] * 2
    assert len({identity for identity, _, _ in fits}) == 8


def test_under_hazard_decision_every_path_begins_with_the_measurement():
    frame = house().frame.assign(pv_kw=lambda frame: 1.0 + frame.index.hour)
    view = started(Site(frame), start="2023-03-20", information="hazard-decision").view
    load, pv = ScenarioModel(0).draw(view, 4)
    assert set(load[:, 0]) == {view.load_kw[-1]}
    assert pv.tolist() == [list(range(1, 25))] * 4


@pytest.mark.parametrize(("step_hours", "steps"), [(0.5, 6), (6.0, 1)])
def test_the_search_judges_three_hours_ahead_and_one_step_at_least(step_hours, steps):
    with mock.patch("controllers.forecasting.drawing._total_crps", return_value=0.0) as error:
        best_mixing_weight(np.tile(QUANTILE_LEVELS, (48, 1)), np.arange(48), np.ones(48), np.arange(48), step_hours)
    *_, starts, uniforms = error.call_args.args
    assert (uniforms.shape, starts.max()) == ((128, 6, steps + 1), 47 - steps)
    assert [call.args[2][0] for call in error.call_args_list] == [0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6]


@pytest.mark.parametrize("paths", [5, 37, 100])
def test_fast_forward_selection_breaks_ties_as_numpy_does(paths):
    """Two paths that are nearest to each other tie exactly, so the order of additions decides between them."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        values = rng.normal(size=(paths, 48)) * rng.exponential(size=(paths, 1))
        distances = np.sqrt(((values[:, None] - values) ** 2).cumsum(axis=2)[..., -1])
        nearest, expected = np.full(paths, np.inf), []
        for _ in range(min(15, paths)):
            expected.append(np.minimum(distances, nearest).sum(axis=1).argmin())
            nearest = np.minimum(nearest, distances[expected[-1]])
        assert fast_forward(values, 15)[0].tolist() == expected
