"""Which days make an episode."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.error import ResetNeeded
from hypothesis import given, settings
from hypothesis import strategies as st

from ems_gym import Battery, InputError, Notice, Site, compare, perfect_foresight
from ems_gym.env.scalar import EMSEnv
from tests.helpers import ASYMMETRIC_TARIFF, Scripted, Steady, flat_site, house, play, started
from tests.strategies import contracts, real_batteries


def starts(env, draws=200):
    """The days of the month, the lengths in days and the energies that resets give."""
    drawn = [
        (env.reset(seed=seed), env.view.time.day, env.steps_left / 24, env.view.energy_kwh)[1:] for seed in range(draws)
    ]
    return [set(values) for values in zip(*drawn, strict=True)]


def january(days):
    return flat_site(start="2024-01-01", days=days, step="1h")


@pytest.mark.parametrize(
    ("days_of_data", "settings", "first_days", "length"),
    [
        (25, {}, range(8, 20), 7),  # after a week of history
        (12, {}, range(4, 7), 7),  # or after half of what can be spared
        (11, {}, range(3, 6), 7),
        (3, {}, [1], 3),
        (1, {}, [1], 1),
        (25, {"days": 1}, range(8, 26), 1),
        (25, {"start": "2024-01-04"}, [4], 7),
        (25, {"start": "2024-01-04", "days": 20}, [4], 20),
        (25, {"start": "2024-01-23"}, [23], 3),
        (25, {"dates": ("2023-06-01", "2024-01-10")}, range(1, 4), 7),
        (25, {"dates": ("2024-01-03", "2024-01-07")}, [3], 4),
        (25, {"dates": ("2024-01-17", "2025-01-01")}, range(17, 20), 7),
        (25, {"dates": (None, "2024-01-22"), "days": 5}, range(8, 18), 5),
    ],
)
def test_where_episodes_start_and_how_long_they_last(days_of_data, settings, first_days, length):
    assert starts(started(january(days_of_data), **settings))[:2] == [set(first_days), {length}]


def test_only_training_episodes_draw_their_energy_and_only_if_none_is_given():
    assert starts(started(january(9)))[2] == {6.5}
    assert starts(started(january(9), dates=(None, None), battery=Battery(initial_kwh=2)))[2] == {2}
    drawn = starts(started(january(9), dates=(None, None)))[2]
    assert 0 < min(drawn) < 0.5
    assert 12.5 < max(drawn) < 13


def test_each_of_several_sites_is_billed_and_observed_on_its_own_data():
    sites = [flat_site(load=np.arange(72.0) + 100 * at, buy=at + 1, days=3 - at, step="1h") for at in range(2)]
    env, seen = started(sites, days=1), set()
    for seed in range(12):
        env.reset(seed=seed)
        price, bills = env.view.buy_price[0], play(env, 0)["bill"]
        np.testing.assert_allclose(bills, price * env.view.load_kw[-24:])
        seen.add(price)
    assert seen == {1, 2}


def test_the_spaces_remember_what_an_agent_could_be_trained_on():
    env = started([house(), house(first="2023-03-12")], dates=("2023-03-10", "2023-03-20"), days=2)
    assert env.observation_space.provenance == {
        "observation_version": 1,
        "battery": vars(Battery()),
        "step_seconds": 3600,
        "information": "decision-hazard",
        "dates": [["house", "2023-03-10", "2023-03-19"], ["house", "2023-03-12", "2023-03-19"]],
    }


def test_partial_days_at_the_ends_are_history_but_no_episode():
    site = Site(january(4).frame[5:-5])
    assert starts(started(site, dates=("2024-01-01", None), days=1))[0] == {2, 3}
    assert len(started(site, start="2024-01-02").view.load_kw) == 19
    with pytest.raises(InputError, match="whole days from 2024-01-02 to 2024-01-03"):
        started(site, start="2024-01-04")


@pytest.mark.parametrize(
    ("site", "settings", "message"),
    [
        ([], {}, "empty"),
        ("site.csv", {}, "no file site.csv"),
        ([house(), house("30min")], {}, "step='60min'"),
        (Site(january(2).frame[1:-1]), {}, "no whole day"),
        (Site(january(1).frame[1:4]), {"step": "6h"}, "no whole day"),
        (house(), {"dates": "2023-03-10"}, "a pair"),
        (house(), {"dates": (None,)}, "a pair"),
        (house(), {"dates": (None, None), "start": "2023-03-10"}, "a pair"),
        (house(), {"dates": ("2023-03-10", "2023-03-12"), "days": 3}, "No episode of 3 days fits within"),
        (house(), {"dates": ("2023-03-12", "2023-03-10")}, "reversed"),
        (house(), {"battery": 13}, "ems_gym.Battery"),
        (house(), {"prices": "spot"}, "day-ahead"),
    ],
)
def test_what_makes_no_episode_is_refused(site, settings, message):
    with pytest.raises(InputError, match=message):
        EMSEnv(site, **settings)


def test_there_is_no_step_before_a_reset_or_after_the_end():
    env = EMSEnv(january(2), days=1)
    assert (env.steps_left, len(env.view.load_kw), env.view.energy_kwh) == (0, 0, 6.5)
    for _ in range(2):
        with pytest.raises(ResetNeeded):
            env.step([0.0])
        env.reset(seed=0)
        play(env, 0)


@pytest.mark.parametrize("step", ["2h", "6h"])
def test_long_steps_begin_at_midnight_on_either_side_of_a_clock_change(step):
    env, hours = started(house(), dates=("2023-03-01", None), days=1, step=step), int(step[0])
    days = set()
    for seed in range(150):
        env.reset(seed=seed)
        time = env.view.time
        first_hours = house().frame["load_kw"][time:][:hours]
        env.step([0.0])
        assert (time.hour, env.view.load_kw[-1]) == (0, pytest.approx(first_hours.mean()))
        days.add(time.strftime("%m-%d"))
    assert {"03-25", "03-27", "04-09"} <= days


def test_an_episode_across_a_clock_change_says_that_long_steps_miss_midnight():
    with pytest.warns(Notice, match="miss midnight on 2 days of house, first on 2023-03-27"):
        result = compare(house(), {"idle": Steady()}, start="2023-03-25", days=4, step="2h")
    assert len(result.daily_savings) == 4


@pytest.mark.parametrize(
    ("zone", "day", "hours"), [("America/Havana", "2023-03-12", 23), ("America/Havana", "2023-11-05", 25)]
)
def test_a_day_whose_midnight_is_skipped_or_repeated(zone, day, hours):
    site = flat_site(start="2023-03-01", days=260, step="1h", tz="UTC")
    env = started(Site(site.frame.tz_convert(zone)), start=day, days=1)
    assert (env.steps_left, f"{env.view.time:%Y-%m-%d}") == (hours, day)


@pytest.mark.filterwarnings("ignore:.*splits")
def test_a_step_of_a_second_costs_only_the_days_up_to_the_episode_or_is_refused():
    result = compare(None, {"idle": Steady()}, start="2023-01-01", days=1, step="1s")
    assert result.table.loc["idle", "bill"] == pytest.approx(
        perfect_foresight(start="2023-01-01", days=1).no_battery_bill
    )
    with pytest.raises(InputError, match="limit of 12,000,000 steps"):
        compare(None, {"idle": Steady()}, start="2023-12-01", days=1, step="1s")
    with pytest.raises(InputError, match="Observations of 345,600 steps"):
        started(None, start="2023-01-01", days=1, step="1s")


def test_several_date_ranges_give_every_episode_that_fits_within_one_of_them():
    ranges = [("2024-01-02", "2024-01-05"), ("2024-01-10", "2024-01-16"), ("2024-01-23", None)]
    env = started(january(25), dates=ranges, days=2)
    assert starts(env)[:2] == [{2, 3, 10, 11, 12, 13, 14, 23, 24}, {2}]
    spans = [span[1:] for span in env.observation_space.provenance["dates"]]
    assert spans == [["2024-01-02", "2024-01-04"], ["2024-01-10", "2024-01-15"], ["2024-01-23", "2024-01-25"]]
    first_days = [(env.reset(seed=seed), env.view.time.day)[1] for seed in range(900)]
    assert np.bincount(first_days)[[2, 12, 24]] == pytest.approx(100, abs=30)  # days are equally likely, not ranges


def test_a_reset_cannot_start_between_date_ranges():
    env = started(january(25), dates=[("2024-01-02", "2024-01-05"), ("2024-01-10", "2024-01-16")], days=2)
    env.reset(options={"start": "2024-01-11"})
    assert env.view.time.day == 11
    for start in ("2024-01-04", "2024-01-07"):
        with pytest.raises(InputError, match="2024-01-02 until 2024-01-05, 2024-01-10 until 2024-01-16"):
            env.reset(options={"start": start})


def test_each_site_needs_a_date_range_and_each_range_a_site():
    sites, ranges = [january(9), house()], [("2024-01-02", "2024-01-05"), ("2023-03-10", "2023-03-12")]
    env = started(sites, dates=ranges, days=2)
    assert starts(env)[0] == {2, 3, 10}
    for wrong in ([*ranges, ("2030-01-01", "2030-02-01")], ranges[:1], [], [ranges[0], "2023-03-10"]):
        with pytest.raises(InputError, match=r"No episode|a pair"):
            started(sites, dates=wrong, days=2)


def in_zone(zone, data_step, load=1.0, buy=0.2):
    """Readings that begin on the hour in UTC, which is not on the hour in every zone."""
    return Site(flat_site(load, buy=buy, days=9, step=data_step, tz="UTC").frame.tz_convert(zone))


@pytest.mark.filterwarnings("ignore:.*splits")
@pytest.mark.parametrize("step", ["20min", "30min", "15min", "2h"])
def test_an_episode_starts_at_local_midnight_where_readings_straddle_it(step):
    site = in_zone("Asia/Kolkata", "1h", load=np.arange(24.0))
    result = compare(site, {"idle": Steady()}, start="2024-01-10", days=2, step=step)
    trace = result.trace("idle")
    assert f"{trace.index[0]:%m-%d %H:%M}" == "01-10 00:00"
    assert trace.index[-1] + pd.Timedelta(step) == trace.index[0] + pd.Timedelta(days=2)
    assert result.no_battery_bill == pytest.approx(2 * 0.2 * sum(range(24)))


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@settings(max_examples=60)
@given(
    st.sampled_from(["Asia/Kolkata", "Asia/Kathmandu", "Australia/Adelaide", "America/St_Johns", "Europe/Paris"]),
    st.sampled_from(["1h", "30min", "2h"]),
    st.sampled_from([None, "20min", "45min", "1h", "3h"]),
    st.one_of(contracts, st.just(ASYMMETRIC_TARIFF)),
    real_batteries,
    st.integers(0, 10**6),
)
def test_no_score_exceeds_1_in_any_zone_at_any_step_under_any_contract(zone, data_step, step, tariff, battery, seed):
    rng = np.random.default_rng(seed)
    site = in_zone(zone, data_step, rng.gamma(2, 0.8, 50), rng.uniform(0.05, 0.5, 31))
    episode = {"start": "2024-01-10", "days": 1 + seed % 3, "step": step, "tariff": tariff, "battery": battery}
    plans = [perfect_foresight(site, final_kwh=end, **episode).trace for end in (None, battery.start_kwh)]
    policies = {f"plan {at}": Scripted(plan["power_kw"].tolist()) for at, plan in enumerate(plans)}
    result = compare(site, policies | {"emptying": Steady(-9), "filling": Steady(9)}, **episode)
    assert len(result.daily_savings) == episode["days"]
    if result.can_save:
        assert result.table["score"].max() <= 1 + 1e-6
        assert result.table.loc["plan 1", "score"] == pytest.approx(1, abs=1e-3)


def test_at_the_datas_own_step_readings_that_straddle_midnight_stay_whole_and_a_note_says_so():
    with pytest.warns(Notice, match="straddle local midnight"):
        result = compare(in_zone("Asia/Kolkata", "1h"), {"idle": Steady()}, start="2024-01-10", days=2)
    assert (f"{result.trace().index[0]:%d %H:%M}", len(result.trace())) == ("10 00:30", 48)
