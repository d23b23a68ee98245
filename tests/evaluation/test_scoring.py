"""Each figure of a comparison, by hand."""

import numpy as np
import pytest

from ems_gym import Battery, Grid, InputError, compare
from ems_gym.evaluation.bootstrap import ratio_interval
from tests.support import Scripted, Steady, flat_site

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
