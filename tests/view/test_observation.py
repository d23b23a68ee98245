"""Each entry of the observation, worked out again from what the View shows."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

from ems_gym import Battery, Site
from ems_gym.view.observation import NAMES
from tests.helpers import flat_site, house, play, started

BATTERY = Battery(10, 4, 5, 0.8, 0.9)


def named(view):
    return dict(zip(NAMES, view.observation.tolist(), strict=True))


def load_entries(view):
    day, now = round(24 / view.step_hours), len(view.past_buy_price)
    net, pv = view.load_kw - view.pv_kw, view.pv_kw
    scale = np.abs(net[-7 * day :]).mean()

    def steps(hours):
        return math.ceil(hours / view.step_hours)

    def usual(values, first, end):
        rows = [now + ahead - back * day for back in range(1, 8) for ahead in range(first, end)]
        return np.mean([values[row] for row in rows if row >= 0] or [0])

    entries = {
        "energy": view.energy_kwh / 5 - 1,
        "balancing_action": np.clip(-net[-1] / 0.9 / 5 if net[-1] > 0 else -net[-1] * 0.8 / 4, -1, 1),
        "net_load": math.asinh(2 * net[-1] / scale),
        "net_load_change": math.asinh(2 * (net[-1] - net[-2]) / scale),
        "net_load_1h": math.asinh(2 * net[-steps(1) :].mean() / scale),
        "pv": math.asinh(pv[-1] / scale),
        "pv_surprise_3h": (pv[-steps(3) :].mean() - usual(pv, -steps(3), 0)) / scale,
        "battery_size": math.log(10 / 6 / scale) / 2,
    }
    for first, end in ((0, 1), (1, 3), (3, 6), (6, 12), (12, 24)):
        entries[f"usual_net_load_{first}_{end}h"] = usual(net, int(first / view.step_hours), steps(end)) / scale
    return entries


def price_entries(view):
    day = round(24 / view.step_hours)
    prices = [*view.past_buy_price, *view.buy_price]
    while len(prices) < len(view.past_buy_price) + day:
        prices.append(prices[-day])
    ahead = np.array(prices[len(view.past_buy_price) :][:day])
    level, rise = np.abs(ahead).mean(), ahead - ahead[0]
    entries = {"buy_price": 2 * (ahead[0] / level - 1), "sell_price": view.sell_price[0] / level}
    edges = [0, 0.5, 1, 2, 3, 4, 6, 9, 12, 18, 24]
    for first, end in itertools.pairwise(edges):
        span = rise[int(first / view.step_hours) : math.ceil(end / view.step_hours)]
        entries[f"price_rise_{first}_{end}h"] = 4 * span.mean() / level
    for hours in (3, 8, 24):
        span = rise[: math.ceil(hours / view.step_hours)]
        entries[f"price_rank_{hours}h"] = (span < 0).mean() - (span > 0).mean()
        entries[f"price_low_{hours}h"] = 3 * span.min() / level
        entries[f"price_high_{hours}h"] = 3 * span.max() / level
    return entries


def calendar_entries(view):
    angle = 2 * math.pi * (view.time.hour + view.time.minute / 60) / 24
    return {
        "clock_sin": math.sin(angle),
        "clock_cos": math.cos(angle),
        "day_off": view.time.day_name() in ("Saturday", "Sunday"),
        "day_off_tomorrow": view.time.day_name() in ("Friday", "Saturday"),
    }


@pytest.mark.parametrize("step", ["5min", "10min", "1h"])
@pytest.mark.parametrize("start", ["2023-03-03", "2023-03-22"])
@pytest.mark.parametrize("settings", [{}, {"information": "hazard-decision", "prices": "day-ahead"}])
def test_every_entry_is_what_its_name_says(step, start, settings):
    site = Site(house(step).frame.assign(sell_price=0.03))
    env = started(site, start=start, days=7, step=step, battery=BATTERY, **settings)
    while env.steps_left > 17:
        expected = load_entries(env.view) | price_entries(env.view) | calendar_entries(env.view)
        assert named(env.view) == pytest.approx({name: np.clip(expected[name], -5, 5) for name in NAMES}, abs=1e-5)
        play(env, [0.02] * 17)


@pytest.mark.parametrize(("load", "pv"), [(2.0, 0.5), (0.5, 2.0)])
def test_the_balancing_action_brings_a_steady_meter_to_zero(load, pv):
    env = started(flat_site(load, pv), start="2024-01-09", battery=BATTERY)
    assert env.step([named(env.view)["balancing_action"]])[4]["meter_kw"] == pytest.approx(0, abs=1e-6)


def test_a_day_of_free_energy_keeps_a_quarter_of_the_usual_price_level():
    buy = np.r_[np.full(24 * 9, 0.2), np.zeros(48)]
    levels = play(started(flat_site(buy=buy, days=11, step="1h"), start="2024-01-16", days=2), 0)["price_level"]
    means = np.r_[np.full(8 * 24, 0.2), 0.2 * np.arange(24, -1, -1) / 24]
    usual = pd.Series(means).ewm(alpha=1 / (7 * 24), adjust=False).mean().iloc[-1]
    assert levels[[0, 12, 24]].tolist() == pytest.approx([0.2, 0.1, usual / 4])


@pytest.mark.parametrize(("sell", "level"), [(-0.5, 0.5), (0.0, 1e-9)])
def test_with_no_buy_price_the_level_is_the_sell_price_and_never_zero(sell, level):
    assert started(flat_site(buy=0.0, sell=sell)).step([0.0])[4]["price_level"] == level


def test_an_empty_building_is_scaled_by_its_battery():
    entries = named(started(flat_site(load=0.0), start="2024-01-09").view)
    assert entries["battery_size"] == pytest.approx(math.log(1000 / 6) / 2)


def test_the_first_step_of_the_data_has_no_past():
    site = flat_site(buy=[0.1, 0.3], step="1h", days=2)
    entries = named(started(site, start="2024-01-08").view)
    assert [entries[name] for name in NAMES if "net_load" in name or "pv" in name] == [0] * 10


def test_the_spaces_say_their_limits():
    env = started(house())
    assert (set(env.observation_space.low), set(env.observation_space.high)) == ({-5}, {5})
    assert (env.action_space.low.tolist(), env.action_space.high.tolist()) == ([-1], [1])
