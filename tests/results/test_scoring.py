"""Each figure of a comparison, by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers import Rule
from ems_gym import Battery, Grid, InputError, PeakCharge, Tariff, compare, load_results, perfect_foresight
from ems_gym.report import phrases
from ems_gym.results.bootstrap import ratio_interval
from tests import by_hand
from tests.helpers import (
    ASYMMETRIC,
    ASYMMETRIC_BATTERY,
    ASYMMETRIC_TARIFF,
    STEP,
    STEP_HOURS,
    Scripted,
    Steady,
    flat_site,
    house,
)
from tests.strategies import batteries, grids

# Each day is four steps of six hours, of which two are cheap. Without a battery it costs 6 * 2 * 0.8 = 9.6, and moving
# all 12 kWh saves 2.4.
SITE = flat_site(load=2.0, buy=[0.1, 0.1, 0.3, 0.3], days=8, step="6h")
EPISODE = {"start": "2024-01-08", "battery": Battery(12, 5, 5, 1, 1, initial_kwh=0)}


def cycling(share, by_seed=0.0):
    """Moves this share of the capacity each day."""
    return Scripted([2 * share, 0, 0, -2 * share], by_seed)


def test_the_bill_the_saving_and_the_score():
    result = compare(SITE, {"half": cycling(0.5), "backwards": Scripted([0, 0, 1, 0, -1, 0, 0, 0])}, **EPISODE)
    assert (result.no_battery_bill, result.bound) == pytest.approx((8 * 9.6, 8 * 7.2))
    assert result.table.loc["half", ["bill", "saving_percent", "score"]].tolist() == pytest.approx([8 * 8.4, 12.5, 0.5])
    assert result.table.loc["backwards", ["saving_percent", "score"]].tolist() == pytest.approx([-6.25, -0.25])
    assert result.table.loc["half", ["saving", "settlement"]].tolist() == pytest.approx([9.6, 0])
    assert result.daily_savings["backwards"].tolist() == pytest.approx([-1.8, 0.6] * 4)
    assert result.daily_possible_savings.tolist() == pytest.approx([2.4] * 8)
    assert result.daily_savings.index[[0, -1]].strftime("%m-%d").tolist() == ["01-08", "01-15"]


def test_the_final_energy_is_that_after_the_last_step_and_a_mean_over_seeds():
    result = compare(SITE, {"filling": Scripted([0.01], by_seed=0.01)}, seed=1, seeds=2, **EPISODE)
    assert result.seeds == (1, 2)
    assert result.table.loc["filling", "final_kwh"] == pytest.approx(8 * 24 * 0.025)
    assert result.trace("filling")["power_kw"].iloc[0] == pytest.approx(0.02)
    assert result.trace("filling", seed=2)["power_kw"].iloc[0] == pytest.approx(0.03)
    bills = [result.trace("filling", seed)["bill"].sum() for seed in (1, 2)]
    assert result.table.loc["filling", "bill"] == pytest.approx(np.mean(bills))


def test_excess_and_curtailment_are_energies():
    site = flat_site(load=[5, 0, 0, 0], pv=[0, 0, 4, 0], days=2, step="6h")
    table = compare(site, {"idle": Steady()}, start="2024-01-08", grid=Grid(3, 1)).table
    assert table.loc["idle", ["excess_kwh", "curtailed_kwh"]].tolist() == pytest.approx([2 * 6 * 2, 2 * 6 * 3])


def test_policies_are_ranked_and_paired_from_the_best_with_failures_last():
    policies = {"broken": Steady(np.nan), "low": cycling(0.25), "high": cycling(1), "middle": cycling(0.5)}
    result = compare(SITE, policies, **EPISODE)
    assert result.ranking == ["high", "middle", "low", "broken"]
    pairs = result.differences.set_index(["first", "second"])["difference"].to_dict()
    assert pairs == pytest.approx({("high", "middle"): 0.5, ("high", "low"): 0.75, ("middle", "low"): 0.25})
    assert result.table.loc["broken", ["bill", "score", "final_kwh"]].isna().all()
    assert list(result.daily_savings) == ["low", "high", "middle"]


def test_a_lead_within_its_interval_is_not_distinct():
    erratic = Scripted([power for share in (1, 1, 1, 0, 0, 0, 1, 0.2) for power in (2 * share, 0, 0, -2 * share)])
    result = compare(SITE, {"erratic": erratic, "steady": cycling(0.5)}, **EPISODE)
    (pair,) = result.differences.itertuples()
    assert (pair.first, pair.distinct) == ("erratic", False)
    assert pair.low < 0 < pair.difference < pair.high


def test_the_interval_of_a_score_is_that_of_its_daily_savings_on_every_seed():
    result = compare(SITE, {"seeded": Scripted([0.4, 0, 0, -1, 0.2, 0, 0, -1], by_seed=0.02)}, seeds=3, **EPISODE)
    savings = [9.6 - result.trace("seeded", seed)["bill"].to_numpy().reshape(8, 4).sum(axis=1) for seed in range(3)]
    expected = ratio_interval(np.array(savings), np.full(8, 2.4))
    assert result.table.loc["seeded", ["score_low", "score_high"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"), [(["nobody"], "Unknown policy"), (["idle", 1], "seeds are"), (["broken"], "NaN")]
)
def test_a_trace_that_does_not_exist_says_why(arguments, message):
    result = compare(SITE, {"idle": Steady(), "broken": Steady(np.nan)}, **EPISODE)
    with pytest.raises(InputError, match=message):
        result.trace(*arguments)


def test_editing_what_a_comparison_hands_out_does_not_change_it():
    result = compare(SITE, {"idle": Steady(), "half": cycling(0.5)}, **EPISODE)
    before = result.summary()
    result.summary()["controllers"]["idle"]["notes"].append("edited")
    result.table.loc["idle", "notes"].append("edited")
    result.summary()["differences"][0].clear()
    with pytest.raises(AttributeError):
        result.days = 1
    assert result.summary() == before


def test_a_tiny_saving_still_has_a_score():
    site = flat_site(load=2.0, buy=[1e-4, 1e-4, 3e-4, 3e-4], days=8, step="6h")
    assert compare(site, {"half": cycling(0.5)}, **EPISODE).table.loc["half", "score"] == pytest.approx(0.5)


def test_the_free_half_charge_is_no_saving():
    site, battery = flat_site(load=1.0, buy=0.3, days=10, step="1h"), Battery(40)
    result = compare(site, {"rule": Rule(), "idle": Steady()}, start="2024-01-08", battery=battery)
    assert result.table.loc["rule", "bill"] == pytest.approx(result.no_battery_bill - 20 * 0.9 * 0.3)
    assert result.table.loc["rule", ["settlement", "saving"]].tolist() == pytest.approx([-20 * 0.9 * 0.3, 0], abs=1e-6)
    assert result.settled_bound == pytest.approx(result.no_battery_bill)
    assert result.table["score"].isna().all()
    assert "could have saved nothing" in phrases.answer(result)


def test_energy_that_is_left_is_credited_and_can_change_the_order():
    keeps = Scripted([2, 0, 0, -2] * 7 + [2, 0, 0, 0])  # perfect, but it ends full
    result = compare(SITE, {"spends": cycling(0.9), "keeps": keeps}, **EPISODE)
    table = result.table
    assert table.loc["keeps", "bill"] > table.loc["spends", "bill"]
    assert result.ranking == ["keeps", "spends"]
    assert table.loc["keeps", ["settlement", "saving", "score"]].tolist() == pytest.approx([3.6, 8 * 2.4, 1])
    assert result.daily_savings["keeps"].tolist() == pytest.approx([2.4 + 0.45] * 7 + [-1.2 + 0.45])


@given(batteries, grids, st.integers(0, 10**6))
def test_no_score_or_interval_passes_1_and_an_idle_battery_scores_0(battery, grid, seed):
    rng = np.random.default_rng(seed)
    site = flat_site(*rng.exponential(2, (2, 28)), rng.normal(0.2, 0.1, 28), 0.03, days=7, step="6h")
    episode = {"start": "2024-01-08", "battery": battery, "grid": grid}
    best = perfect_foresight(site, final_kwh=None if seed % 2 else battery.start_kwh, **episode)
    policies = {"best": Scripted(best.trace["power_kw"].tolist()), "random": Scripted(rng.normal(0, 1, 28).tolist())}
    result = compare(site, policies | {"idle": Steady()}, **episode)
    if result.can_save:
        table = result.table
        assert ((table["score_low"] <= table["score"]) & (table["score"] <= table["score_high"])).all()
        assert table["score_high"].max() <= 1
        assert table.loc["idle", "score"] == 0
        assert result.differences.query("second == 'idle'")["high"].max() <= 1 or result.ranking[0] == "idle"
        assert result.daily_possible_savings.sum() == pytest.approx(result.no_battery_bill - result.settled_bound)
        np.testing.assert_allclose(result.daily_savings.sum(), table["saving"], atol=1e-9)


@pytest.mark.parametrize(
    ("price_scale", "share", "distinct"),
    [(1, 0.50004, False), (1, 0.502, True), (0.01, 0.52, False), (1000, 0.5005, False)],
)
def test_a_steady_lead_is_distinct_only_if_the_table_shows_it(price_scale, share, distinct):
    site = flat_site(load=2.0, buy=price_scale * np.array([0.1, 0.1, 0.3, 0.3]), days=8, step="6h")
    (pair,) = compare(site, {"a": cycling(0.5), "b": cycling(share)}, **EPISODE).differences.itertuples()
    assert (pair.low > 0, pair.distinct) == (True, distinct)


@pytest.mark.parametrize(("pv", "percent"), [(0.0, 25), (1.0, 50), (1.9, None), (3.0, None)])
def test_a_saving_is_no_share_of_a_bill_that_is_negative_or_smaller_than_it(pv, percent):
    prices = [0.1, 0.1, 0.3, 0.3]
    result = compare(flat_site(2.0, pv, prices, prices, days=8, step="6h"), {"full": cycling(1)}, **EPISODE)
    assert result.summary()["controllers"]["full"]["saving_percent"] == pytest.approx(percent)
    assert ("% of the bill" in phrases.answer(result)) == (percent is not None)


@pytest.mark.parametrize(("information", "notes"), [("decision-hazard", 1), ("hazard-decision", 0)])
def test_steps_that_a_grid_limit_cut_are_counted_and_those_that_the_battery_cut_are_not(information, notes):
    site = flat_site(load=[1.0, 0.2, 1.0, 1.0], buy=[0.1, 0.3], days=1, step="6h")
    policies = {"greedy": Scripted([-0.5, -0.5, 99, 1]), "within": Scripted([-1.0, -0.2, 0, 0])}
    battery = Battery(20, 5, 5, 1, 1)
    result = compare(site, policies, battery=battery, grid=Grid(export_limit_kw=0), information=information)
    assert result.table["cut_share"].tolist() == [0.25, 0]
    assert [len(own) for own in result.table["notes"]] == [notes, 0]
    assert ("greedy: A grid limit or a switch cut its power on 25 % of steps" in repr(result)) == bool(notes)


@pytest.mark.parametrize(
    ("days", "words"), [(6, "no intervals"), (7, "same season"), (364, "same season"), (365, "another such period")]
)
def test_an_interval_says_what_it_covers(days, words):
    site = flat_site(load=2.0, buy=[0.1, 0.1, 0.3, 0.3], days=days, step="6h", tz="UTC")
    result = compare(site, {"half": cycling(0.5)}, **EPISODE)
    assert words in phrases.verdicts(result)[0]
    assert result.table["score_low"].notna().all() == (days >= 7)


def test_the_settlement_and_the_score_of_a_lossy_battery_with_a_reserve_by_hand():
    site = flat_site(load=4.0, days=2, step=STEP)
    policies = {"emptying": Steady(-9), "filling": Steady(9)}
    result = compare(site, policies, start="2024-01-08", **ASYMMETRIC)
    bounds = {
        kwh: by_hand.least_bill(
            ASYMMETRIC_TARIFF.apply(site).frame, Tariff(), ASYMMETRIC_BATTERY, Grid(), STEP_HOURS, kwh
        )
        for kwh in (None, 1.5, 4.1, 9)
    }
    assert (result.bound, result.settled_bound) == pytest.approx((bounds[None], bounds[4.1]))
    # Emptying takes under an hour, at 0.31. Filling stores 2.6 kWh at that price, and the rest at the night's 0.12.
    saved = {"emptying": 2.6 * (0.95 * 0.31 - 0.013), "filling": -(2.6 * 0.31 + 2.3 * 0.12) / 0.8}
    for name, final_kwh in {"emptying": 1.5, "filling": 9}.items():
        row, settlement = result.table.loc[name], bounds[final_kwh] - bounds[4.1]
        assert row[["final_kwh", "settlement"]].tolist() == pytest.approx([final_kwh, settlement])
        assert row["bill"] == pytest.approx(result.no_battery_bill - saved[name])
        assert row["score"] == pytest.approx((saved[name] + settlement) / (result.no_battery_bill - bounds[4.1]))
    assert result.trace()["energy_kwh"].agg(["min", "max"]).tolist() == pytest.approx([1.5, 9])


def test_under_a_fee_in_steps_stored_energy_is_credited_at_most_what_it_could_cost_to_store():
    tariff = Tariff(0.31, 0.07, peaks=[PeakCharge(steps=[(1.2, 0), (20, 3100)])])
    site, episode = flat_site(load=1.19, days=1, step=STEP), ASYMMETRIC | {"tariff": tariff}
    row = compare(site, {"filling": Steady(9)}, start="2024-01-08", **episode).table.loc["filling"]
    assert row["settlement"] == pytest.approx((9 - 4.1) * 0.31 / 0.8)
    assert "credited at the dearest price" in " ".join(row["notes"])


def test_what_an_asymmetric_battery_cuts_by_itself_is_not_counted_as_cut_by_the_grid():
    policies = {"cycling": Scripted([9] * 7 + [-9] * 6), "slow": Scripted([2.0] * 9 + [-3.0] * 8)}
    result = compare(flat_site(load=4.0, days=1, step=STEP), policies, grid=Grid(50, 50), **ASYMMETRIC)
    assert result.table["cut_share"].tolist() == [0, 0]


def test_the_plans_bill_and_the_bill_without_a_battery_are_reported_apart(tmp_path):
    result = compare(house(STEP), {"rule": Rule()}, start="2023-03-10", days=2, out=tmp_path, **ASYMMETRIC)
    plan = perfect_foresight(house(STEP), start="2023-03-10", days=2, **ASYMMETRIC)
    for one in (result, load_results(tmp_path)):
        assert (one.no_battery_bill, one.bound) == pytest.approx((plan.no_battery_bill, plan.bill))
        assert one.bound < one.settled_bound < one.no_battery_bill
