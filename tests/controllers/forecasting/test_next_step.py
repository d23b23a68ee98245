from unittest import mock

import numpy as np
import pytest

from controllers.forecasting import next_step
from controllers.forecasting.next_step import NextStepForecaster, replay_transition
from ems_gym import Site
from tests.helpers import flat_site, house, play, started


def test_the_next_step_forecast_learns_a_cycle_that_persistence_misses():
    cycle = [0.2, 0.2, 0.2, 0.2, 2.0, 2.0, 0.2]
    env, forecast = started(flat_site(load=cycle, days=21), start="2024-01-28"), NextStepForecaster()
    for _ in range(14):
        assert np.median(forecast.net_loads(env.view)) == pytest.approx(cycle[len(env.view.load_kw) % 7], abs=0.01)
        play(env, [0])


def test_it_learns_the_clock_the_type_of_day_and_that_pv_lowers_the_net_load():
    frame = flat_site(days=190, step="1h").frame
    frame["load_kw"] += 2.0 * ((frame.index.hour == 8) & (frame.index.day_of_week >= 5))
    frame["pv_kw"] = 3.0 * (frame.index.hour == 12)
    env, forecast = started(Site(frame), start="2024-07-12", days=2), NextStepForecaster()
    for actual in (frame["load_kw"] - frame["pv_kw"])["2024-07-12":"2024-07-13"]:
        assert np.median(forecast.net_loads(env.view)) == pytest.approx(actual, abs=0.01)
        play(env, [0])


@pytest.mark.parametrize(
    ("before", "after", "last", "expected"),
    [(1, 1, 3, 3), (0.7, 1.3, 1.7, 1.8), (2, 0, 3, 0.09 / 1.09), (1.3, 0.7, -1, 0), (-0.1, -0.1, -1, -0.1)],
)
def test_a_small_change_is_carried_to_the_last_reading_and_a_jump_is_not(before, after, last, expected):
    assert replay_transition(float(before), float(after), float(last)) == pytest.approx(expected)


def test_a_step_that_is_measured_is_not_forecast():
    view = started(house(), start="2023-03-20", information="hazard-decision").view
    assert NextStepForecaster().net_loads(view).tolist() == [view.load_kw[-1] - view.pv_kw[-1]]


@pytest.mark.parametrize(
    ("start", "days", "fitted_after"), [("2024-01-10", 1, [48, 57, 68]), ("2024-07-12", 21, [4463, 4943])]
)
def test_it_is_refitted_as_history_grows_by_a_fifth_and_then_every_20_days(start, days, fitted_after):
    env, forecast = started(flat_site(days=210, step="1h"), start=start, days=days), NextStepForecaster()
    counts = []
    with mock.patch.object(next_step, "grow_forest", wraps=next_step.grow_forest) as grow:
        while env.steps_left:
            forecast.net_loads(env.view)
            counts.append(grow.call_count)
            env.step([0.0])
    assert [len(call.args[0]) + 1 for call in grow.call_args_list[::2]] == fitted_after
    assert counts.count(2) == (9 if days == 1 else 480)


def test_the_forest_is_asked_about_the_direction_and_size_of_a_change_and_where_it_ends():
    with mock.patch.object(next_step, "grow_forest", wraps=next_step.grow_forest) as grow:
        NextStepForecaster().net_loads(started(flat_site(load=[16, 25], step="1h"), start="2024-01-09").view)
    assert grow.call_args_list[0].args[1][:2].tolist() == [[3, 3, 2.5], [-3, 3, 2]]


def test_it_learns_a_habit_of_one_weekday():
    frame = flat_site(days=300, step="1h").frame
    frame["load_kw"] += np.random.default_rng(0).uniform(0, 0.1, len(frame))
    frame["load_kw"] += 3.0 * ((frame.index.hour == 0) & (frame.index.day_of_week == 2))
    tuesday, wednesday = (started(Site(frame), start=day, days=1).view for day in ("2024-10-15", "2024-10-16"))
    assert [np.median(NextStepForecaster().net_loads(view)) for view in (tuesday, wednesday)] == pytest.approx(
        [1, 4], abs=0.2
    )
