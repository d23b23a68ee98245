"""The entries that version 2 adds, worked out again from what the View shows."""

import gymnasium as gym
import numpy as np
import pytest

from ems_gym import Battery, InputError, LevelActions, PeakCharge, Site, Tariff, VectorLevelActions
from ems_gym.view.observation_2 import NAMES
from ems_gym.view.settings import Settings
from ems_gym.view.view import build_live_view
from tests.helpers import ASYMMETRIC, STEP, STEP_HOURS, flat_site, house, known_table, play, started


def named(view):
    return dict(zip(NAMES, view.observation_2.tolist(), strict=True))


def recent_entries(view):
    day, net = round(24 / view.step_hours), view.load_kw - view.pv_kw
    scale = np.abs(net[-7 * day :]).mean()

    def logged(power):
        return np.log1p(power / (0.05 * scale))

    def orders(name, values):
        words = ("min", "low", "median", "high", "max")
        return {f"{name}_{word}": np.quantile(values, at / 4) for at, word in enumerate(words)}

    def like(rows, power):
        weights = (0.2 + abs(load[rows - 1] - load[-1]) + abs(load[rows - 2] - load[-2])) ** -power
        return np.average(load[rows] - load[rows - 1], weights=weights)

    load, pv, then = logged(view.load_kw), view.pv_kw, -day * np.arange(1, 15)
    return {
        "load": load[-1] / 2 - 1,
        **{f"load_before_{lag}": load[-1 - lag] - load[-1] for lag in range(1, 9)},
        **{f"pv_change_{lag}": np.diff(logged(pv))[-1 - lag] for lag in range(3)},
        **orders("recent_load", load[-18:] - load[-1]),
        **orders("usual_load", load[then] - load[-1]),
        **orders("usual_load_change", load[then] - load[then - 1]),
        "like_days_load_change": like(then, 2),
        "like_moments_load_change": like(-np.arange(1, 49), 4),
        "load_last_week": load[-7 * day] - load[-1],
        "usual_pv_change": logged(pv[then].mean()) - logged(pv[then - 1].mean()),
        "clear_pv_change": logged(pv[then].max()) - logged(pv[then - 1].max()),
        "pv_clearness": logged(pv[-1]) - logged(pv[then - 1].max()),
        "usual_peak": np.arcsinh(net[-28 * day :].max() / scale),
        "sell_rise_1_3h": 4 * (view.sell_price[2:6].mean() - view.sell_price[0]) / view.price_level,
        "sell_high_8h": 3 * (view.sell_price[:16].max() - view.sell_price[0]) / view.price_level,
        "step_length": np.log(0.5) / 2,
    }


@pytest.mark.parametrize("information", ["decision-hazard", "hazard-decision"])
def test_it_begins_with_version_1_and_each_entry_is_what_its_name_says(information):
    frame = house("30min").frame
    site, settings = Site(frame.assign(sell_price=frame["buy_price"] / 3)), {"information": information}
    env, first = (started(site, start="2023-03-28", observation_version=version, **settings) for version in (2, 1))
    while env.steps_left > 17:
        expected, found = recent_entries(env.view), named(env.view)
        assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)
        np.testing.assert_array_equal(env.view.observation[:38], first.view.observation)
        play(env, [0.02] * 17), play(first, [0.02] * 17)


@pytest.mark.parametrize("settings", [{}, {"information": "hazard-decision", "prices": "day-ahead"}])
@pytest.mark.parametrize("start", ["2023-03-02", "2023-03-30"])
def test_it_holds_nothing_that_the_view_does_not(start, settings):
    env = started(house(), start=start, days=2, **settings)
    while env.steps_left > 7:
        live = build_live_view(known_table(env.view), env.view.energy_kwh, Settings.of(**settings))
        np.testing.assert_allclose(live.observation_2, env.view.observation_2, atol=1e-6)
        play(env, [0.02] * 7)


def test_holidays_are_the_tariffs():
    site, days = flat_site(days=5, start="2024-05-15", step="1h"), ["2024-05-16", "2024-05-17", "2024-05-18"]
    seen = [named(started(site, start=day, tariff=Tariff(holidays="NO")).view) for day in days]
    assert [(one["holiday"], one["holiday_tomorrow"]) for one in seen] == [(0, 1), (1, 0), (0, 1)]


def test_the_months_peak_by_hand():
    charge = PeakCharge(steps=[(3, 10), (np.inf, 72)], hours="00:00-02:00")
    battery, site = Battery(charge_efficiency=1, max_charge_kw=1), flat_site(load=2.0, days=30, step="1h")
    env = started(site, start="2024-01-22", days=12, battery=battery, tariff=Tariff(peaks=[charge]))
    names = ["peak_counts", "peak", "free_peak", "peak_fee", "peak_days_left"]
    play(env, [0.5])
    fee = 62 * 10 / 31 / (24 * 2 * 0.2)
    expected = [1, np.arcsinh(2.5 / 2), np.arcsinh(3 / 2), np.log1p(fee), 10 / 31]
    assert [named(env.view)[name] for name in names] == pytest.approx(expected, abs=1e-5)
    play(env, [0] * 25)
    assert [named(env.view)[name] for name in names] == pytest.approx([0, *expected[1:4], 9 / 31], abs=1e-5)
    play(env, [0] * (9 * 24 - 2))
    assert [named(env.view)[name] for name in ("peak", "peak_days_left")] == pytest.approx([0, 2 / 31])
    assert [named(started(site).view)[name] for name in names] == [0] * 5


@pytest.mark.parametrize(
    ("parts", "power_kw"),
    [
        ([0, 0, 0], -1.25),
        ([-0.2, -1, -1], -(1.05 * np.exp(0.6) - 0.05 + 0.3 * 0.05 * 0.2) / 0.8),
        ([0, 0.25, 0], -1),
        ([0, 0.9, 0], 0),
        ([0, 0, 0.5], 1),
        ([0, 0, 1], 3),
    ],
)
def test_level_actions_by_hand(parts, power_kw):
    settings = {"site": flat_site(days=3, step="1h"), "start": "2024-01-09"}
    settings["battery"] = Battery(10, 3, 5, 0.9, 0.8, initial_kwh=5, reserve_kwh=2)
    one = LevelActions(gym.make("EMS-v0", **settings))
    many = VectorLevelActions(gym.make_vec("EMS-v0", 1, **settings, observation_version=2))
    for env, action in ((one, parts), (many, [parts])):
        env.reset()
        assert env.step(action)[4]["power_kw"] == pytest.approx(power_kw, abs=1e-5)


def test_level_actions_refuse_what_they_cannot_read():
    with pytest.raises(InputError, match="observation_version=2"):
        VectorLevelActions(gym.make_vec("EMS-v0", 1, site=house()))
    with pytest.raises(InputError, match="three numbers"):
        LevelActions(started(house())).step([0.0])


@pytest.mark.parametrize(
    ("parts", "power_kw"),
    [([0, -1, -1], -1.0 / 0.95), ([0, 1, -1], 0), ([0, -1, 1], 2.6), ([0, -1, 0.4], (0.4 * 7.5 - 2.6) / STEP_HOURS)],
)
def test_level_actions_with_an_asymmetric_battery(parts, power_kw):
    env = started(flat_site(days=9, step=STEP), start="2024-01-15", observation_version=2, **ASYMMETRIC)
    assert LevelActions(env).step(np.array(parts, float))[4]["power_kw"] == pytest.approx(power_kw, abs=1e-4)
