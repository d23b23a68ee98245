"""The inverter follows the meter within a band, and is billed at the resolution of the data."""

import copy
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.optimize import linprog

from ems_gym import (
    Band,
    Battery,
    DiscreteActions,
    Grid,
    InputError,
    LevelActions,
    Notice,
    PeakCharge,
    Tariff,
    compare,
    load_results,
    perfect_foresight,
)
from tests import by_hand
from tests.helpers import ASYMMETRIC_BATTERY, ScriptedBands, Steady, flat_site, house, started

BANDS = [
    Band(),
    Band(0),
    Band(max_kw=0),
    Band(1.1),
    Band(max_kw=-0.9),
    Band(2, 2.2, 1.7),
    Band(0, 0, 0.6),
    Band(-0.3, 0.4),
]
DAYS = {"start": "2023-03-30", "days": 4}  # across the end of a month


def peaks(minutes, **charge):
    charges = [PeakCharge(minutes=minutes, **(charge or {"per_kw": 9})), PeakCharge(4, hours="17:00-21:00", top_days=2)]
    return Tariff(peaks=charges, daily_charge=0.4)


@pytest.mark.parametrize(
    ("battery", "grid", "tariff"),
    [
        ({}, Grid(), None),
        ({"standby_kw": 0.05}, Grid(2.3, 0.8), peaks(None)),
        ({"grid_charging": False}, Grid(), peaks(15)),  # splits the 10-minute readings
        ({"battery_export": False}, Grid(), peaks(60)),  # spans two steps
        ({}, Grid(), peaks(20, steps=[(1.5, 3), (3, 7), (30, 12)])),
    ],
)
def test_a_run_matches_an_independent_inverter(battery, grid, tariff):
    battery, site = replace(ASYMMETRIC_BATTERY, **battery), house("10min")
    settings = {"battery": battery, "grid": grid, "tariff": tariff, "control": "band", "step": "30min"}
    result = compare(site, {"bands": ScriptedBands(*BANDS)}, **settings, **DAYS)
    trace, row = result.trace("bands"), result.table.loc["bands"]
    per_step = len(trace) // (4 * 48)
    assert per_step == (6 if tariff and tariff.peaks[0].minutes == 15 else 3)
    frame = site.frame["2023-03-30":"2023-04-02"].reindex(trace.index).ffill()
    bands = [BANDS[reading // per_step % len(BANDS)] for reading in range(len(frame))]
    run = by_hand.follow_meter(frame, bands, battery, grid, battery.start_kwh)
    pd.testing.assert_frame_equal(trace[list(run)], run, atol=1e-5, check_freq=False, check_index_type=False)
    assert row["bill"] == pytest.approx(by_hand.bill_of_readings(frame, run, battery, tariff), abs=1e-5)
    idle = pd.DataFrame(
        {"power_kw": 0.0, "meter_kw": (frame["load_kw"] - frame["pv_kw"]).clip(-(grid.export_limit_kw or 99))}
    )
    assert result.no_battery_bill == pytest.approx(by_hand.bill_of_readings(frame, idle, battery, tariff))
    assert row["energy_bill"] + row["peak_bill"] + row["fixed_bill"] == pytest.approx(row["bill"])
    plan = result.trace()
    assert result.bound == pytest.approx(by_hand.bill_of_readings(frame, plan, battery, tariff), abs=1e-3)
    excess_kw = (run["meter_kw"] - (grid.import_limit_kw or 99)).clip(lower=0)
    assert row["excess_kwh"] == pytest.approx(excess_kw.sum() * 0.5 / per_step, abs=1e-5)
    assert (row["cut_share"] > 0) == ((battery, grid) != (ASYMMETRIC_BATTERY, Grid()))
    assert not row["notes"]


def test_the_bound_is_that_of_the_readings_whatever_the_step():
    fine = perfect_foresight(house("10min"), step="10min", **DAYS)
    band = perfect_foresight(house("10min"), step="1h", control="band", **DAYS)
    pd.testing.assert_frame_equal(band.trace, fine.trace)


def test_the_bound_caps_interval_means_and_not_single_readings():
    load = np.tile([0.2, 3.1, 0.9, 1.4, 0.3, 4.2, 2.2, 0.1, 0.5], 16)
    site, battery = flat_site(load=load, buy=0.0, days=1), Battery(0.4, 0.5, 0.7, 1, 1, initial_kwh=0.1)
    tariff = Tariff(peaks=[PeakCharge(31, minutes=30)])  # one day pays 1 per kW
    plan = perfect_foresight(site, battery=battery, tariff=tariff, control="band", step="1h", start="2024-01-08")
    means, stored = np.kron(np.eye(48), np.ones(3) / 3), np.tri(144) / 6
    rows = np.block([[means, -np.ones((48, 1))], [stored, np.zeros((144, 1))], [-stored, np.zeros((144, 1))]])
    limits = np.r_[-means @ load, np.full(144, 0.3), np.full(144, 0.1)]
    assert plan.bill == pytest.approx(
        linprog(np.eye(145)[-1], rows, limits, bounds=[(-0.7, 0.5)] * 144 + [(0, None)]).fun
    )
    assert plan.no_battery_bill == pytest.approx((1.4 + 0.3 + 4.2) / 3)


def test_a_steps_info_sums_money_and_averages_power():
    site = flat_site(load=[2.0, 0.0, 0.5], pv=[0.0, 4.25, 0.0], buy=0.3, sell=0.1)
    env = started(site, start="2024-01-08", days=1, battery=ASYMMETRIC_BATTERY, step="30min", control="band")
    _, reward, *_, info = env.step([-1 / 3.4, 1, 1])
    powers, meters = np.array([-1, 2.6, -0.5 / 0.95]), np.array([2 - 0.95, -1, 0])
    bill = (0.3 * 1.05 - 0.1 + 0.013 * (1 + 0.5 / 0.95)) / 6
    expected = {"bill": bill, "power_kw": powers.mean(), "meter_kw": meters.mean(), "stored_kwh": powers.sum() / 6}
    expected |= {"energy_kwh": 4.1 + powers.sum() / 6, "saving": (0.3 * 2.5 - 0.425) / 6 - bill, "price_level": 0.3}
    assert {key: info[key] for key in expected} == pytest.approx(expected)
    assert reward == pytest.approx(-bill, abs=1e-3)
    assert (env.view.load_kw.tolist(), env.view.step_hours) == ([pytest.approx(2.5 / 3)], 0.5)


@pytest.mark.parametrize(
    ("action", "power_kw"),
    [([1, -0.5, 1], (2.6 - 1.7) / 2), ([9, 9, 9], 2.6), ([1, 1, 0], (3.4 - 1.3) * 0.8), ([1, 1, -2], -1.3 / 0.95)],
)
def test_crossed_ends_meet_and_the_cap_overrides_them(action, power_kw):
    env = started(flat_site(load=1.3), days=1, battery=ASYMMETRIC_BATTERY, control="band")
    assert env.step(action)[4]["power_kw"] == pytest.approx(power_kw)


@pytest.mark.parametrize("tariff", [None, peaks(None), peaks(60)])
def test_the_vector_form_matches_single_environments_on_sites_of_different_resolution(tariff):
    settings = {"site": [house("10min"), house("30min")], "step": "30min", "days": 1, "control": "band"}
    settings |= {"tariff": tariff, "observation_version": 2, "battery": ASYMMETRIC_BATTERY}
    forms = [gym.make_vec("EMS-v0", 4, mode, **settings) for mode in ("vector_entry_point", "sync")]
    np.testing.assert_array_equal(*(envs.reset(seed=1)[0] for envs in forms))
    for actions in np.random.default_rng(0).uniform(-1, 1, (110, 4, 3)):
        ours, theirs = (envs.step(actions) for envs in forms)
        for mine, other in zip(
            [*ours[:4], *ours[4].values()], [*theirs[:4], *map(theirs[4].get, ours[4])], strict=True
        ):
            np.testing.assert_allclose(mine, other, atol=1e-6)


def test_a_snapshot_or_a_copy_keeps_a_half_finished_metering_interval():
    env = started(house("10min"), step="30min", tariff=peaks(60), control="band", **DAYS)
    env.step([1, 1, 1])
    state, other = env.save_state(), copy.deepcopy(env)
    first = env.step([0.3, 1, 1])[4]
    env.restore_state(state)
    assert first["bill"] > 1
    assert env.step([0.3, 1, 1])[4] == first == other.step([0.3, 1, 1])[4]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_environment_follows_gymnasiums_rules():
    check_env(gym.make("EMS-v0", site=house("10min"), days=1, step="30min", control="band").unwrapped)


@pytest.mark.parametrize("action", [0.5, [0.5], [0, np.nan, 1], [0, 1, 1, 1], "abc", None])
def test_an_action_must_be_three_finite_numbers(action):
    with pytest.raises(InputError, match="three finite numbers"):
        started(house(), control="band").step(action)
    envs = gym.make_vec("EMS-v0", 1, site=house(), control="band")
    envs.reset()
    with pytest.raises(InputError, match="three finite numbers"):
        envs.step([[0, np.nan, 1]] if action in ("abc", None) else [action])


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"control": "band", "information": "hazard-decision"}, "cannot be combined"),
        ({"control": "bands"}, "band"),
        ({"control": "band", "task": "homes-v1"}, "Leave out control"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, said):
    with pytest.raises(InputError, match=said):
        gym.make("EMS-v0", **settings)


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([0, 0, 0, 0], [-1, 1, 1]),
        ([1, 0, 0, 0], [0, 1, 1]),
        ([0.2, -1, -1, 0], [(1.5 - 2.6) / 3.4, 1, 1]),
        ([0, 0.4, 0, 0], [(3 - 2.6) / 2.6, 1, 1]),
        ([0, 0, 0.8, 0], [-1, (1.5 - 2.6) / 3.4, 1]),
        ([1, 0, 0.8, 0], [0, 0, 1]),
    ],
)
def test_level_actions_give_a_band(parts, expected):
    env = LevelActions(started(house(), battery=ASYMMETRIC_BATTERY, control="band", **DAYS))  # 2.6 of 7.5 kWh, hourly
    np.testing.assert_allclose(env.action(parts), expected, atol=1e-6)


def test_the_cap_of_level_actions_is_never_below_the_months_peak():
    env = LevelActions(started(house(), tariff=Tariff(peaks=[PeakCharge(9)]), control="band", **DAYS))
    peak_kw = env.step([0, 1, 0, 0])[4]["meter_kw"]
    assert env.step([0, 1, 0, -1])[4]["meter_kw"] == pytest.approx(peak_kw, rel=1e-5)
    assert env.step([0, 1, 0, 0.2])[4]["meter_kw"] > 1.2 * peak_kw


def test_discrete_actions_need_whole_bands():
    env = started(flat_site(load=1.3), days=1, control="band")
    with pytest.raises(InputError, match="three numbers"):
        DiscreteActions(env)
    assert DiscreteActions(env, [(0, 0, 1), (-1, 1, 1)]).step(1)[4]["meter_kw"] == pytest.approx(0)


def test_a_result_folder_records_the_control_and_does_not_reuse_another(tmp_path):
    settings = {"step": "30min", "out": tmp_path, **DAYS}
    compare(house("10min"), {"steady": Steady(0.1)}, **settings)
    with pytest.warns(Notice, match="held other results"):
        result = compare(house("10min"), {"steady": Steady(0.1)}, control="band", resume=True, **settings)
    loaded = load_results(tmp_path)
    assert (loaded.settings.control, result.reused_runs, len(loaded.trace("steady"))) == ("band", 0, 4 * 144)
    assert load_results(tmp_path / "results-1.json").settings.control == "power"
    pd.testing.assert_frame_equal(loaded.daily_savings, result.daily_savings)
    page = (tmp_path / "report.html").read_text()
    assert "band control" in page
    assert '"step": 600' in page
