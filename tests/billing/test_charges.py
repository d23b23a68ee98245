"""Peak and fixed charges, and a battery's rules, in both forms of the environment."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems_gym import Battery, Grid, InputError, Notice, PeakCharge, Period, Tariff, compare
from ems_gym.view.settings import Settings
from ems_gym.view.view import build_live_view
from tests import by_hand
from tests.helpers import Steady, flat_site, house, known_table, play, started
from tests.strategies import contracts, real_batteries, real_grids

IDEAL = {
    "capacity_kwh": 100,
    "max_charge_kw": 4,
    "max_discharge_kw": 4,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
}


def notices(make):
    with warnings.catch_warnings(record=True, action="always") as said:
        make()
    return [str(one.message) for one in said if one.category is Notice]


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@given(contracts, real_batteries, real_grids, st.integers(0, 10**6))
def test_the_steps_sum_to_the_bill_by_hand(tariff, battery, grid, seed):
    rng = np.random.default_rng(seed)
    site = flat_site(rng.gamma(2, 0.7, 50), 3 * rng.random(7), 0.3, [0.1, -0.1, 0.2], 9, "1h", "2024-03-27")
    env = started(site, start="2024-03-28", tariff=tariff, battery=battery, grid=grid)
    steps = [env.step([action]) for action in rng.uniform(-1, 1, env.steps_left)]
    info = {key: np.array([step[4][key] for step in steps]) for key in steps[0][4]}
    frame, power = site.frame["2024-03-28":"2024-04-03"], info["power_kw"]
    draw = (
        np.where(power > 0, power / battery.charge_efficiency, power * battery.discharge_efficiency)
        + battery.standby_kw
    )
    bill = by_hand.bill(frame, tariff, grid, draw) - battery.wear_cost * power[power < 0].sum()
    assert info["bill"].sum() == pytest.approx(bill)
    assert info["saving"].sum() == pytest.approx(by_hand.bill(frame, tariff, grid) - bill)
    unavoidable = by_hand.bill(0 * frame, tariff, grid)
    assert -sum(step[1] for step in steps) == pytest.approx(bill - unavoidable, abs=0.1)
    assert battery.reserve_kwh <= info["energy_kwh"].min() <= info["energy_kwh"].max() <= battery.capacity_kwh
    assert battery.grid_charging or info["meter_kw"][power > 0].max(initial=0) < 1e-9
    assert battery.battery_export or info["meter_kw"][power < 0].min(initial=0) > -1e-9


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@settings(max_examples=10)
@given(contracts, real_batteries, real_grids)
def test_the_vector_form_books_each_environment_apart(tariff, battery, grid):
    sites = [house("2h", "2023-03-28", "2023-04-05"), house("2h", "2023-01-27", "2023-02-05")]
    episode = {"site": sites, "dates": (None, None), "days": 3, "tariff": tariff, "battery": battery, "grid": grid}
    forms = [gym.make_vec("EMS-v0", 4, mode, **episode) for mode in ("vector_entry_point", "sync")]
    for form in forms:
        form.reset(seed=1)
    for actions in np.random.default_rng(0).uniform(-1, 1, (80, 4, 1)):
        (_, rewards, *_, info), (_, expected, *_, expected_info) = (form.step(actions) for form in forms)
        assert rewards == pytest.approx(expected)
        for key in ("bill", "saving", "energy_kwh"):
            assert info[key] == pytest.approx(expected_info.get(key, np.zeros(4)))


def test_a_step_pays_for_the_rise_of_the_peak_and_the_view_shows_it():
    tariff = Tariff(0.0, peaks=[PeakCharge(31, minimum_kw=2), PeakCharge(0, top_days=3)], daily_charge=4)
    site = flat_site([1, 3, 2, 0, 5, 1, 1, 1, 4, 0, 0, 0], days=5, step="6h", start="2024-01-30")
    env = started(site, start="2024-01-30", days=3, tariff=tariff)
    assert (env.view.tariff, env.view.peaks_kw, env.view.billed_days) == (tariff, (0, 0), range(30, 32))
    steps = [env.step([0]) for _ in range(5)]
    assert [step[1] for step in steps] == pytest.approx([0, -2, 0, 0, -4], abs=0.01)  # two days of 31 at 31 a kW
    assert [step[4]["bill"] for step in steps] == pytest.approx([1.5, 3.5, 1.5, 1.5, 5.5], abs=0.01)
    assert env.view.peaks_kw == pytest.approx((5, 8 / 3))
    assert env.view.daily_peaks_kw.tolist() == [[0] * 29 + [3, 5]] * 2
    play(env, [0] * 3)
    assert (env.view.peaks_kw, env.view.billed_days, env.view.daily_peaks_kw.shape) == ((0, 0), range(1, 2), (2, 1))
    play(env, [0])
    env.reset()
    assert env.view.peaks_kw == (0, 0)


def test_a_view_without_charges_or_without_an_environment_has_no_peak():
    view = started(house(), start="2023-03-20").view
    assert (view.tariff, view.peaks_kw, view.daily_peaks_kw.shape, view.billed_days) == (
        None,
        (),
        (0, 20),
        range(1, 32),
    )
    live = build_live_view(known_table(view), 1.0, Settings(tariff=Tariff(peaks=[PeakCharge(1)])))
    assert (live.peaks_kw, live.daily_peaks_kw.shape, live.billed_days) == ((0,), (1, 20), range(1, 32))


@pytest.mark.parametrize(("load_kw", "fee", "said"), [(2.00009, 31, 0), (2.00011, 62, 0), (5.00009, 62, 0), (6, 62, 1)])
def test_a_step_has_a_tolerance_and_a_peak_above_the_last_pays_its_fee(load_kw, fee, said):
    tariff, infos = Tariff(0.0, peaks=[PeakCharge(steps=[(2, 31), (5, 62)])]), []
    env = started(flat_site(load_kw), start="2024-01-08", tariff=tariff)
    assert len(notices(lambda: infos.append(play(env, 0)))) == said
    assert infos[0]["bill"].sum() == pytest.approx(fee * 2 / 31)


def test_holidays_count_as_sundays_for_peaks():
    site = flat_site([9] * 4 + [1] * 4, step="6h", start="2024-01-01")
    charge = PeakCharge(31, days=["mon", "tue"])
    envs = [started(site, start="2024-01-01", tariff=Tariff(0.0, peaks=[charge], holidays=own)) for own in (None, "FR")]
    assert [play(env, 0)["bill"].sum() for env in envs] == pytest.approx([18, 2])


@pytest.mark.parametrize(
    ("rule", "load", "pv", "action", "power_kw", "meter_kw"),
    [
        ({"grid_charging": False}, 1, 3, 1, 2, 0),
        ({"grid_charging": False, "standby_kw": 0.5}, 1, 3, 1, 1.5, 0),
        ({"grid_charging": False}, 3, 1, 1, 0, 2),
        ({"battery_export": False}, 3, 1, -1, -2, 0),
        ({"battery_export": False}, 1, 3, -1, 0, -2),
        ({"reserve_kwh": 49}, 3, 0, -1, -1, 2),
        ({"reserve_kwh": 70}, 3, 0, -1, 0, 3),
        ({"standby_kw": 0.25}, 1, 0, 0, 0, 1.25),
    ],
)
def test_a_batterys_rules_by_hand(rule, load, pv, action, power_kw, meter_kw):
    info = started(flat_site(load, pv, step="1h"), battery=Battery(**IDEAL, **rule)).step([action])[4]
    assert (info["power_kw"], info["meter_kw"]) == (power_kw, meter_kw)


def test_curtailment_exports_nothing_at_a_negative_price():
    env = started(
        flat_site(1, 3, sell=[-0.1, -0.1, 0.0, 0.1], step="1h"), battery=Battery(**IDEAL), grid=Grid(curtail=True)
    )
    steps = play(env, [0.25, -1, 0, 0])[["power_kw", "meter_kw", "curtailed_kw", "bill", "saving"]]
    assert steps.to_numpy().tolist() == [[1, 0, 1, 0, 0], [0, 0, 2, 0, 0], [0, -2, 0, 0, 0], [0, -2, 0, -0.2, 0]]


def test_training_episodes_start_above_the_reserve():
    envs = gym.make_vec("EMS-v0", 200, site=house(), dates=(None, None), battery=Battery(10, reserve_kwh=6))
    energy = 5 * (envs.reset(seed=0)[0][:, 0] + 1)
    assert (energy.min(), energy.max()) == pytest.approx((6, 10), abs=0.2)


@pytest.mark.parametrize(
    ("data", "minutes", "step", "used", "word"),
    [
        ("5min", 15, None, 15, None),
        ("5min", 60, None, 60, None),
        ("1min", 5, None, 5, None),
        ("5min", None, None, 10, None),
        ("30min", 15, None, 30, "understated"),
        ("5min", 15, "1h", 60, "understated"),
        ("30min", 15, "15min", 15, "understated"),
        ("5min", 15, "5min", 5, "overstated"),
        ("10min", 15, None, 10, "overstated"),
    ],
)
def test_a_charges_minutes_set_the_step_or_the_results_say_what_that_does(data, minutes, step, used, word):
    tariff, results = Tariff(peaks=[PeakCharge(1, minutes=minutes)]), []
    said = notices(lambda: results.append(compare(flat_site(step=data), {"idle": Steady()}, tariff=tariff, step=step)))
    assert results[0].settings.step == f"{60 * used}s"
    assert said == results[0].summary()["notes"]
    assert [text.split()[-1] for text in said if "peaks" in text] == ([f"{word}."] if word else [])


def test_peak_hours_within_a_step_do_not_vanish():
    site, tariff = (
        flat_site([1] * 16 + [3] + [1] * 7, step="1h"),
        Tariff(0.0, peaks=[PeakCharge(31, hours="16:30-17:00")]),
    )
    with pytest.warns(Notice, match="All of such a step counts"):
        assert play(started(site, start="2024-01-09", tariff=tariff), 0)["bill"].sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("data", "step", "words", "prices"),
    [
        ("1h", None, ["weighted by time"], [0.2, 0.1]),
        ("30min", "1h", ["averaged over it"], [0.2, 0.1]),
        ("30min", None, [], [0.3, 0.1]),
        ("1h", "30min", ["splits"], [0.3, 0.1]),
    ],
)
def test_prices_between_steps_are_weighted_by_time_and_it_is_said(data, step, words, prices):
    tariff, envs = Tariff(0.3, periods=[Period(0.1, "00:30-04:00")]), []
    said = notices(lambda: envs.append(started(flat_site(step=data), tariff=tariff, step=step)))
    assert envs[0].view.buy_price[:2] == pytest.approx(prices)
    assert all(word in text for word, text in zip(words, said, strict=True))


@pytest.mark.parametrize(("buy", "count"), [([0.1, 0.2], 1), ([0.1, 0.1, 0.2, 0.2], 0)])
def test_a_sites_own_prices_that_are_averaged_are_mentioned(buy, count):
    assert len(notices(lambda: started(flat_site(buy=buy, step="5min")))) == count


def test_a_path_is_no_tariff():
    with pytest.raises(InputError, match=r"Tariff\.read"):
        started(house(), tariff="tariff.toml")
