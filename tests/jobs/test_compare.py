import itertools
import json
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from controllers import MPC, Rule
from ems_gym import Battery, Grid, InputError, Notice, Policy, compare, load_results, perfect_foresight
from tests.helpers import Steady, flat_site, house, measured, needs_data, started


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

    def ending_with(energy_kwh):
        return perfect_foresight(house(), start=result.start, days=3, final_kwh=energy_kwh).bill

    assert result.trace("mpc")["bill"].tolist() == bills
    assert result.table.loc["mpc", "score"] == pytest.approx(
        (result.no_battery_bill - sum(bills) + ending_with(env.view.energy_kwh) - ending_with(6.5))
        / (result.no_battery_bill - ending_with(6.5))
    )
    assert result.table.loc["idle", ["saving_percent", "score"]].tolist() == [0, 0]


def test_the_default_episode_is_every_whole_day_after_some_history():
    assert [
        (one.start, one.days) for one in (compare(site, {"rule": Rule()}) for site in (house(), flat_site(days=5)))
    ] == [
        ("2023-03-21", 20),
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


def test_a_result_folder_loads_back_whole(tmp_path):
    policies = {"mpc": MPC(), "nan": Steady(float("nan"))}
    saved = compare(house(), policies, start="2023-03-24", days=5, seeds=2, grid=Grid(3), out=tmp_path)
    loaded = load_results(tmp_path)
    assert loaded.summary() == saved.summary()
    assert "returned NaN" in loaded.table.loc["nan", "error"]
    pd.testing.assert_frame_equal(loaded.trace("mpc", seed=1), saved.trace("mpc", seed=1))
    assert not loaded.trace("mpc", 0).equals(loaded.trace("mpc", 1))
    study = compare([house(), house()], {"rule": Rule(), "idle": Steady()}, days=7, out=tmp_path / "study")
    assert load_results(tmp_path / "study").summary() == study.summary()


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"format_version": 99}', "Upgrade"), ("[1]", "no result folder"), ('{"format_version": 1}', "not ours")],
)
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
    unsettled = (result.no_battery_bill - result.table.loc["rule", "bill"]) / (result.no_battery_bill - result.bound)
    assert unsettled == pytest.approx(rule, abs=5e-4)
    assert result.table.loc["rule", "score"] == pytest.approx(rule, abs=2e-3)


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


def test_progress_rises_to_one_for_each_policy():
    shares = {"a": [], "b": []}
    sites, policies = [house("10min")] * 2, {"a": Steady(), "b": Steady()}
    compare(sites, policies, days=2, seeds=2, progress=lambda name, share: shares[name].append(share))
    assert sorted(set(shares["a"])) == [eighth / 8 for eighth in range(9)]
    assert shares["a"] == shares["b"] == sorted(shares["a"])


def test_seconds_are_those_of_a_run_whether_it_fails_or_not(monkeypatch):
    monkeypatch.setattr("ems_gym.running.run.time", SimpleNamespace(perf_counter=itertools.count(100, 7).__next__))
    table = compare(house(), {"idle": Steady(), "broken": Steady(np.nan)}, days=1, seeds=2).table
    assert table["seconds"].tolist() == [7, 7]


@pytest.mark.parametrize(
    ("policies", "options", "message"),
    [
        ({}, {}, "map names"),
        ([Rule()], {}, "map names"),
        ({"rule": Rule}, {}, "an instance"),
        ({1: Rule()}, {}, "a name"),
        ({"rule": Rule()}, {"jobs": 2, "executor": object()}, "not both"),
        ({"rule": Rule()}, {"seeds": 0}, "seeds"),
        ({"rule": Rule()}, {"batery": None}, "Did you mean 'battery'"),
    ],
)
def test_arguments_that_cannot_be_used_are_refused(policies, options, message):
    with pytest.raises(InputError, match=message):
        compare(house(), policies, **options)


def test_a_policy_starts_each_run_without_the_notes_or_the_state_of_the_last():
    class Counting(Policy):
        runs = 0

        def reset(self, view, seed=None):
            self.runs += 1

        def power(self, view):
            return self.runs

    policy = Counting()
    with pytest.warns(Notice) as said:
        policy.note("from before")
    assert said[0].filename == __file__
    result = compare(house(), {"counting": policy}, days=1, seeds=2)
    assert [result.trace("counting", seed)["power_kw"].iloc[0] for seed in (0, 1)] == pytest.approx([1, 1])
    assert result.table.loc["counting", ["notes", "unconverged"]].tolist() == [[], 0]


def test_the_plan_of_the_bound_by_hand():
    site = flat_site(load=[0, 0, 1, 0], buy=[0.2, 0.1, 0.3, 0.2], days=1, step="6h")
    plan = perfect_foresight(site, battery=Battery(3, 5, 5, 1, 1, initial_kwh=0))
    expected = {"power_kw": [0, 0.5, -0.5, 0], "energy_kwh": [0, 3, 0, 0], "bill": [0, 0.3, 0.9, 0]}
    for name, values in (expected | {"bound": expected["bill"], "idle_bill": [0, 0, 1.8, 0]}).items():
        assert plan.trace[name].tolist() == pytest.approx(values), name
    assert perfect_foresight(site, final_kwh=0).trace["energy_kwh"].iloc[-1] == pytest.approx(0)
    with pytest.raises(InputError, match="final_kwh must be"):
        perfect_foresight(site, final_kwh=-0.5)


def test_a_longer_file_is_never_scored_on_fewer_days():
    lengths = [len(perfect_foresight(flat_site(days=days, step="6h")).trace) // 4 for days in range(1, 62)]
    assert lengths == sorted(lengths)
    assert [lengths[days - 1] for days in (1, 29, 30, 31, 56, 57, 58)] == [1, 15, 15, 16, 28, 29, 30]


def test_the_callers_policy_is_left_as_it_was_even_if_it_cannot_be_copied_whole():
    class Logging(Policy):
        def __init__(self):
            self.lock, self.seen = threading.Lock(), []

        def power(self, view):
            self.seen.append(view.time)
            return 0.0

    policies = {"mpc": MPC(), "logging": Logging()}
    assert compare(house(), policies, days=1).table["error"].isna().all()
    assert (vars(policies["mpc"]), policies["logging"].seen) == (vars(MPC()), [])


def test_a_failure_names_the_users_line_and_keeps_the_traceback(tmp_path):
    class Failing(Policy):
        def power(self, view):
            return np.linalg.inv(np.zeros((2, 2)))

    compare(house(), {"failing": Failing()}, days=1, out=tmp_path)
    row = load_results(tmp_path).table.loc["failing"]
    assert row["error"].endswith(f"00:00) in {__file__}, line {Failing.power.__code__.co_firstlineno + 1}")
    assert "np.linalg.inv(" in row["traceback"]
    assert "Where failing failed" in (tmp_path / "report.html").read_text()


def test_a_copys_closures_and_built_in_methods_are_bound_to_the_copy():
    told = []

    class Tangled(Policy):
        def __init__(self):
            self.history = []
            self.push, self.last = self.history.append, lambda: self.history[-1]
            self.rules = [lambda scale, own=self: scale * own.last()]
            self.tell = lambda: told.append(len(self.history))

        def power(self, view):
            self.push(view.time.hour)
            self.tell()
            return self.rules[0](0.01)

    policy = Tangled()
    powers = compare(house(), {"tangled": policy}, days=1).trace("tangled")["power_kw"]
    assert powers.tolist() == pytest.approx(np.arange(24) / 100)
    assert (policy.history, told) == ([], list(range(1, 25)))
