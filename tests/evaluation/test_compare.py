import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from controllers import MPC, Rule
from ems_gym import Battery, Grid, InputError, Policy, compare, load_results, perfect_foresight
from ems_gym.evaluation.bootstrap import ratio_interval
from tests.support import Steady, flat_site, house, measured, needs_data, started


def test_the_bound_by_hand():
    site, battery = flat_site(load=5.0, buy=[0.1] * 12 + [0.3] * 12, days=1, step="1h"), Battery(10, initial_kwh=0)
    assert perfect_foresight(site, battery=battery).bill == pytest.approx(24 + 10 / 0.9 * 0.1 - 9 * 0.3)
    assert perfect_foresight(site, battery=battery, final_kwh=10).bill == pytest.approx(24 + 10 / 0.9 * 0.1)
    with pytest.raises(InputError, match="cannot reach"):
        perfect_foresight(site, battery=battery, grid=Grid(5), final_kwh=10)


def test_a_comparison_bills_what_a_users_own_loop_does():
    result = compare(house(), {"mpc": MPC(), "idle": Steady()}, days=3, seed=2)
    env, policy = started(house(), start=result.start, days=3), MPC()
    policy.reset(env.view, seed=2)
    bills = [env.step(policy.act(env.view))[4]["bill"] for _ in range(72)]
    assert result.trace("mpc")["bill"].tolist() == bills
    assert result.table.loc["mpc", "score"] == pytest.approx(
        (result.no_battery_bill - sum(bills)) / (result.no_battery_bill - result.bound)
    )
    assert result.table.loc["idle", ["saving_percent", "score"]].tolist() == [0, 0]


def test_the_default_episode_is_every_whole_day_after_some_history():
    assert [
        (one.start, one.days) for one in (compare(site, {"rule": Rule()}) for site in (house(), flat_site(days=5)))
    ] == [
        ("2023-03-29", 12),
        ("2024-01-10", 3),
    ]


def test_a_frozen_dataclass_can_be_a_policy_and_leave_a_note():
    @dataclass(frozen=True)
    class Frozen(Policy):
        def power(self, view):
            self.note("idling")
            return 0.0

    with pytest.warns(UserWarning, match="idling"):
        assert compare(house(), {"frozen": Frozen()}, days=1).table.loc["frozen", "notes"] == ["idling"]


def test_with_nothing_to_save_the_score_is_null():
    result = compare(flat_site(buy=0.0, days=10), {"rule": Rule(), "idle": Steady()})
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["controllers"]["rule"]["score"] is None


def test_equal_policies_cannot_be_told_apart_and_unequal_ones_can():
    result = compare(house(), {"rule": Rule(), "twin": Rule(), "idle": Steady()}, start="2023-03-08", seeds=2)
    assert result.differences.set_index(["first", "second"])["distinct"].to_dict() == {
        ("rule", "twin"): False,
        ("rule", "idle"): True,
        ("twin", "idle"): True,
    }


@pytest.mark.parametrize(("days", "memory"), [(30, 0.3), (59, 0.6), (300, 0.0), (300, 0.5), (300, 0.8)])
def test_intervals_cover_a_known_mean_about_95_times_in_100(days, memory):
    rng, covered = np.random.default_rng(days), 0
    for _ in range(600):
        possible = rng.gamma(4, 1, days)
        gains = 0.3 * possible + lfilter([1], [1, -memory], rng.normal(size=days + 50))[50:]
        low, high = ratio_interval(gains[None], possible)
        covered += low <= 0.3 <= high
    assert 0.92 <= covered / 600 <= 0.98


def test_a_result_folder_loads_back_whole(tmp_path):
    policies = {"mpc": MPC(), "nan": Steady(float("nan"))}
    saved = compare(house(), policies, start="2023-03-24", days=5, seeds=2, grid=Grid(3), out=tmp_path)
    loaded = load_results(tmp_path)
    assert loaded.summary() == saved.summary()
    assert "returned NaN" in loaded.table.loc["nan", "error"]
    pd.testing.assert_frame_equal(loaded.trace("mpc", seed=1), saved.trace("mpc", seed=1))
    assert not loaded.trace("mpc", 0).equals(loaded.trace("mpc", 1))
    study = compare([house(), house()], {"rule": Rule()}, days=2, out=tmp_path)
    assert load_results(tmp_path).summary() == study.summary()


@pytest.mark.parametrize(("content", "message"), [('{"format_version": 99}', "Upgrade"), ("[1]", "no result folder")])
def test_a_foreign_results_file_is_neither_read_nor_replaced(content, message, tmp_path):
    (tmp_path / "results.json").write_text(content)
    for use in (load_results, lambda out: compare(house(), {"rule": Rule()}, out=out)):
        with pytest.raises(InputError, match=message):
            use(tmp_path)
    assert (tmp_path / "results.json").read_text() == content


@needs_data
@pytest.mark.parametrize(
    ("name", "start", "days", "no_battery", "bound", "rule"),
    [
        ("seattle", "2022-03-01", 300, 1557.5993, 605.4903, 0.658),
        ("aargau", "2019-03-01", 300, 15481.0424, 13980.5632, 0.682),
        ("london", "2019-01-25", 730, 439.6046, 87.4586, 0.350),
    ],
)
def test_the_reference_figures(name, start, days, no_battery, bound, rule):
    result = compare(measured(name), {"rule": Rule()}, start=start, days=days)
    assert (result.no_battery_bill, result.bound) == pytest.approx((no_battery, bound), rel=1e-6)
    assert result.table.loc["rule", "score"] == pytest.approx(rule, abs=5e-4)


@needs_data
def test_the_solar_home_benchmark():
    settings = {
        "start": "2011-11-29",
        "days": 30,
        "battery": Battery(8, 100, 100, 1, 1),
        "grid": Grid(3),
        "information": "hazard-decision",
    }
    assert round(perfect_foresight(measured("sydney"), final_kwh=4, **settings).bill / 30, 5) == 0.35373
    assert round(compare(measured("sydney"), {"rule": Rule()}, **settings).table.loc["rule", "bill"] / 30, 5) == 0.56331
