import subprocess
import sys
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from ems_gym import Battery, Grid, InputError, Notice, Site, perfect_foresight
from tests.helpers import flat_site, house, play, started
from tests.strategies import batteries, grids


def test_gymnasium_finds_nothing_to_warn_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make("EMS-v0", render_mode="rgb_array").unwrapped)


@pytest.mark.parametrize("step", ["10min", "15min", "1h"])
def test_a_kwh_from_the_grid_stores_09_and_returns_081(step):
    env = started(flat_site(load=0.0, step=step), battery=Battery(initial_kwh=0), days=1)
    hours = env.view.step_hours
    charged, emptied = play(env, [0.9 / hours / 7.2, -1]).to_dict("records")
    assert (charged["meter_kw"] * hours, charged["energy_kwh"]) == pytest.approx((1, 0.9))
    assert (emptied["meter_kw"] * hours, emptied["energy_kwh"]) == pytest.approx((-0.81, 0))


def test_discharging_an_empty_battery_leaves_the_no_battery_bill():
    env = started(flat_site(load=2.0, buy=0.25), battery=Battery(initial_kwh=0), days=1)
    assert play(env, -1)["bill"].sum() == pytest.approx(24 * 2 * 0.25)


def test_the_reward_is_the_papers_smoothed_bill_and_infos_are_plain_floats():
    def smooth(x, sign):
        return (x + sign * np.sqrt(x * x + 1e-5)) / 2

    _, reward, terminated, _, info = started(flat_site(load=0.001, buy=0.3, sell=0.1)).step([0.0])
    meter = 0.001 + smooth(0, 1) / 0.9 + 0.9 * smooth(0, -1)
    assert reward == pytest.approx(-(0.3 * smooth(meter, 1) + 0.1 * smooth(meter, -1)) / 6)
    assert info["bill"] == pytest.approx(0.3 * 0.001 / 6)
    assert not terminated
    assert {type(value) for value in info.values()} == {float}


def test_a_seed_gives_the_same_episode_whatever_ran_before_and_in_any_process():
    env = gym.make("EMS-v0")
    view = env.unwrapped.view
    env.reset(seed=1)
    play(env.unwrapped, [1] * 20)
    observation, _ = env.reset(seed=5)
    code = "import gymnasium; print(gymnasium.make('ems_gym:EMS-v0').reset(seed=5)[0].tolist())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str(observation.tolist())
    assert env.unwrapped.view is view
    assert not np.array_equal(observation, env.reset(seed=6)[0])


def test_a_step_after_two_years_copies_no_history():
    env = started(flat_site(days=730), start="2026-01-05", days=1)
    env.step([0.0])
    tracemalloc.start()
    env.step([0.0])
    history = env.view.load_kw, env.view.past_buy_price
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < history[0].nbytes / 100


@pytest.mark.parametrize("information", ["decision-hazard", "hazard-decision"])
@pytest.mark.parametrize("prices", ["24h", "day-ahead"])
@pytest.mark.parametrize(("start", "cut"), [("2023-03-01", 0), ("2023-03-25", 13), ("2023-04-08", 5)])
def test_no_observation_depends_on_what_is_not_revealed(information, prices, start, cut):
    def observations(site):
        env = started(site, start=start, days=1, information=information, prices=prices)
        return env.view, [env.view.observation] + [env.step([0.3])[0] for _ in range(cut)]

    view, original = observations(house())
    frame = house().frame
    frame.iloc[len(view.load_kw) :, :2] += 50
    frame.iloc[len(view.past_buy_price) + len(view.buy_price) :, 2:] += 7
    np.testing.assert_array_equal(observations(Site(frame))[1], original)


def test_day_ahead_prices_appear_at_13():
    env, known = started(house(), start="2023-03-10", days=1, prices="day-ahead"), []
    for _ in range(15):
        known.append(len(env.view.buy_price))
        env.step([0.0])
    assert known[0] == 24
    assert known[12:] == [12, 35, 34]


def test_past_the_data_the_last_day_of_prices_repeats():
    env = started(flat_site(buy=np.arange(48.0), step="1h"), start="2024-01-09")
    play(env, [0] * 22)
    assert env.view.buy_price[:4].tolist() == [46, 47, 24, 25]


@pytest.mark.parametrize(("information", "seen"), [("decision-hazard", 23), ("hazard-decision", 24)])
def test_the_view_shows_the_past_and_is_read_only(information, seen):
    view = started(flat_site(load=np.arange(48.0), step="1h"), start="2024-01-09", information=information).view
    assert view.load_kw[-1] == seen
    assert view.time.isoformat() == "2024-01-09T00:00:00+01:00"
    for values in (view.load_kw, view.pv_kw, view.buy_price, view.past_sell_price):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 1


@pytest.mark.parametrize(("day", "steps"), [("2023-03-26", 138), ("2023-10-29", 150), ("2023-12-31", 144)])
def test_days_follow_the_local_clock(day, steps):
    env = started(None, start=day, days=1)
    assert [env.step([0.0])[3] for _ in range(steps)] == [False] * (steps - 1) + [True]
    assert (env.view.time.hour, env.view.time.minute) == (0, 0)


def test_negative_prices_are_billed_exactly():
    info = play(started(flat_site(buy=-0.1, sell=-0.2, step="1h")), [0.5, -0.5])
    assert info["bill"].tolist() == pytest.approx([-0.1 * (1 + 4), -0.2 * (1 - 3.6)])


@pytest.mark.parametrize("action", [[np.nan], [np.inf], [0.1, 0.2], "up", None])
def test_a_bad_action_is_an_error_and_changes_nothing(action):
    env = started(house())
    before = env.view.time, env.view.energy_kwh
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert (env.view.time, env.view.energy_kwh) == before


def test_finer_data_is_averaged_and_coarser_keeps_its_step():
    assert started(flat_site(load=[1, 3], step="5min"), start="2024-01-09").view.load_kw[-1] == 2
    assert started(flat_site(step="15min")).view.step_hours == 0.25
    with pytest.warns(Notice, match="splits"):
        view = started(flat_site(load=[1, 3], step="15min"), step="10min", start="2024-01-09").view
    assert view.load_kw[:3].tolist() == [1, 2, 3]


def test_an_export_limit_cuts_discharging_and_then_curtails():
    info = play(started(flat_site(load=0.0, pv=[1.1, 5], sell=0.1, step="1h"), grid=Grid(export_limit_kw=2)), [-1, -1])
    assert info["power_kw"].tolist() == pytest.approx([-1, 0])
    assert info["curtailed_kw"].tolist() == pytest.approx([0, 3])
    assert info["bill"].tolist() == pytest.approx([-0.2, -0.2])


def test_an_import_limit_cuts_charging_but_never_the_load():
    info = play(started(flat_site(load=[1, 5], step="1h"), grid=Grid(import_limit_kw=3)), [1, 1])
    assert info["power_kw"].tolist() == pytest.approx([1.8, 0])
    assert info["excess_kw"].tolist() == pytest.approx([0, 2])


@given(batteries, grids, st.integers(0, 10**6))
def test_energy_balances_limits_hold_and_nothing_beats_the_bound(battery, grid, seed):
    rng = np.random.default_rng(seed)
    load, pv, buy, sell = (
        rng.exponential(2, 24),
        rng.exponential(2, 24),
        rng.normal(0.1, 0.2, 24),
        rng.normal(0.1, 0.2, 24),
    )
    site, settings = flat_site(load, pv, buy, sell, days=1, step="1h"), {"battery": battery, "grid": grid}
    bound = perfect_foresight(site, **settings)
    for actions in (rng.uniform(-1.2, 1.2, 24), [battery.action(power) for power in bound.trace["power_kw"]]):
        info = play(started(site, **settings), actions)
        power, meter = info["power_kw"].to_numpy(), info["meter_kw"].to_numpy()
        drawn = np.where(power > 0, power / battery.charge_efficiency, power * battery.discharge_efficiency)
        np.testing.assert_allclose(meter, load - pv + drawn + info["curtailed_kw"], atol=1e-9)
        np.testing.assert_allclose(info["energy_kwh"], battery.start_kwh + power.cumsum(), atol=1e-9)
        assert info["energy_kwh"].between(0, battery.capacity_kwh).all()
        assert grid.import_limit_kw is None or (meter <= np.maximum(grid.import_limit_kw, load - pv) + 1e-9).all()
        assert grid.export_limit_kw is None or (meter >= -grid.export_limit_kw).all()
        assert info["bill"].sum() >= bound.bill - 1e-9
    assert info["bill"].sum() == pytest.approx(bound.plan_bill)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": "2022-01-01"}, "outside the data"),
        ({"start": "2023-04-01", "days": 10}, "at most 9 days"),
        ({"start": "01/03/2023"}, "such as 2022-03-01"),
        ({"days": 0}, "days"),
        ({"information": "hazard"}, "hazard-decision"),
        ({"step": "7min"}, "divide a day"),
        ({"batery": None}, "Did you mean 'battery'"),
        ({"dates": ("2024-01-01", None)}, "No episode"),
    ],
)
def test_bad_settings_say_what_to_do(settings, message):
    with pytest.raises(InputError, match=message):
        started(house(), **settings)


def test_training_episodes_stay_within_their_dates_and_vary():
    env = started([house(), house(first="2023-03-05")], dates=("2023-03-10", "2023-03-20"), days=2)
    drawn = [
        (env.reset(seed=seed), env.view.time.day, env.view.energy_kwh, len(env.view.load_kw))[1:] for seed in range(150)
    ]
    assert {day for day, _, _ in drawn} == set(range(10, 19))
    assert len({energy for _, energy, _ in drawn}) == 150
    assert {day - rows // 24 for day, _, rows in drawn} == {1, 5}


def test_the_observation_is_named_and_the_same_in_any_currency_and_size():
    frame = house().frame
    small = started(house(), start="2023-03-20")
    large = started(Site(frame * [100, 100, 1000, 1000]), start="2023-03-20", battery=Battery(1300, 720, 800))
    np.testing.assert_allclose(small.view.observation, large.view.observation, atol=1e-5)
    assert len(set(small.observation_space.names)) == len(small.view.observation) == len(started(None).view.observation)


def test_every_value_of_the_info_by_hand():
    battery, site = Battery(10, 4, 5, 0.8, 0.9, wear_cost=0.05), flat_site(load=6.0, buy=0.3, step="30min")
    info = started(site, battery=battery, grid=Grid(import_limit_kw=3)).step([-0.4])[4]
    assert info == pytest.approx(
        {
            "power_kw": -2,
            "stored_kwh": -1,
            "energy_kwh": 4,
            "meter_kw": 4.2,
            "excess_kw": 1.2,
            "curtailed_kw": 0,
            "bill": 0.5 * 4.2 * 0.3 + 0.05,
            "saving": 0.9 * 0.3 - 0.05,
            "price_level": 0.3,
        }
    )


def test_a_full_battery_takes_only_what_fits():
    info = play(started(flat_site(step="30min"), battery=Battery(initial_kwh=12)), [1, 1, -1])
    assert info["power_kw"].tolist() == pytest.approx([2, 0, -8])


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_keyword_is_an_input_error_and_the_type_error_that_torchrl_looks_for(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'from_pixels'") as raised:
        make("EMS-v0", from_pixels=False)
    assert isinstance(raised.value, InputError)
