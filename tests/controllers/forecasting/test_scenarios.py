import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.forecasting.drawing import best_mixing, draw_paths
from controllers.forecasting.next_step import NextStep
from controllers.forecasting.quantiles import LEVELS, PERCENTS, quantile_curves
from controllers.forecasting.reduction import fast_forward
from controllers.forecasting.scenarios import ScenarioModel
from ems_gym import Site
from tests.support import flat_site, house, play, started


def fitted(values, slots):
    rows = np.arange(len(values))
    return quantile_curves(values, rows // slots, rows % slots, slots)


@pytest.mark.parametrize("days", [1, 20, 37])
def test_quantiles_are_the_papers_order_statistics(days):
    values = np.random.default_rng(0).random(days * 4)
    expected = [
        [sorted(values[slot::4])[math.ceil(days * percent / 100) - 1] for percent in PERCENTS] for slot in range(4)
    ]
    np.testing.assert_array_equal(fitted(values, 4), expected)


@pytest.mark.parametrize("mixing", [0.05, 0.3, 0.8])
def test_drawn_paths_have_the_quantiles_they_were_fitted_on(mixing):
    rng = np.random.default_rng(0)
    curves = fitted(rng.gamma(2, 1, 12 * 200) * np.tile(np.arange(12), 200), 12)  # all ranks tie at the first slot
    paths = draw_paths(curves, np.arange(12), np.full(12, mixing), 0.0, rng.random((40_000, 12)))
    shares = (paths[:, :, None] <= curves[1:] + 1e-12).mean(axis=0)
    np.testing.assert_allclose(shares[:, :-1], np.tile(LEVELS[:-1], (11, 1)), atol=0.01)


def test_paths_start_from_the_rank_of_the_last_measurement():
    curves, uniforms = np.tile(LEVELS, (3, 1)), np.random.default_rng(0).random((200, 3))
    np.testing.assert_allclose(draw_paths(curves, np.arange(3), np.full(3, 0.02), 0.8, uniforms), 0.8, atol=0.03)


@pytest.mark.parametrize(("mixing", "low", "high"), [(0.1, 0.05, 0.15), (0.4, 0.3, 0.6)])
def test_the_grid_search_finds_the_weight_that_made_the_data(mixing, low, high):
    curves, rows = np.tile(LEVELS, (144, 1)), np.arange(8001) % 144
    values = draw_paths(curves, rows, np.full(144, mixing), 0.5, np.random.default_rng(1).random((1, 8001)))[0]
    assert low <= best_mixing(curves, rows[1:], values, np.arange(8000), 1 / 6) <= high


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
    scenarios = ScenarioModel(0).scenarios(started(house(), start="2023-04-01").view, 100, 15)
    tree = scenarios.tree(delay=1)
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


def test_the_next_step_forecast_learns_a_cycle_that_persistence_misses():
    cycle = [0.2, 0.2, 0.2, 0.2, 2.0, 2.0, 0.2]
    env, forecast = started(flat_site(load=cycle, days=21), start="2024-01-28"), NextStep()
    for _ in range(14):
        assert np.median(forecast.net_loads(env.view)) == pytest.approx(cycle[len(env.view.load_kw) % 7], abs=0.01)
        play(env, [0])
