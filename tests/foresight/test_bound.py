"""The bound and the perfect-foresight plan under real contracts, against programmes that were written apart."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ems_gym import Battery, Grid, InputError, PeakCharge, Period, Site, Tariff, compare, perfect_foresight
from ems_gym.billing.linear_program import LinearProgram
from ems_gym.results.scored_episode import ScoredEpisode
from ems_gym.suite.tasks import TASKS
from ems_gym.view.settings import Settings
from tests import by_hand
from tests.helpers import (
    ASYMMETRIC_BATTERY,
    ASYMMETRIC_TARIFF,
    STEP,
    STEP_HOURS,
    Scripted,
    flat_site,
    house,
    measured,
    needs_data,
)
from tests.strategies import contracts, real_batteries, real_grids

pytestmark = pytest.mark.filterwarnings("ignore::ems_gym.Notice")
seeds = st.integers(0, 10**6)
START = "2024-01-28"


def random_site(seed, convex, curtail=False, days=8):
    """Steps of two hours, across the end of a month."""
    rng, steps = np.random.default_rng(seed), 12 * days
    buy = rng.uniform(0.05, 0.4, steps) if convex else rng.normal(0.15, 0.15, steps)
    sell = buy * rng.uniform(-0.5 * curtail, 1, steps) if convex else rng.normal(0.15, 0.15, steps)
    load, pv = rng.gamma(2, 0.7, steps), 4 * rng.random(steps) * (rng.random(steps) < 0.3)
    return flat_site(load, pv, buy, sell, days=days, step="2h", start=START)


@settings(max_examples=120)
@given(seeds, contracts, real_batteries, real_grids, st.booleans())
def test_the_bound_equals_an_independent_programme(seed, tariff, battery, grid, ends_as_it_began):
    site, final_kwh = random_site(seed, True, grid.curtail), battery.start_kwh if ends_as_it_began else None
    plan = perfect_foresight(site, start=START, tariff=tariff, battery=battery, grid=grid, final_kwh=final_kwh)
    assert plan.bill == pytest.approx(by_hand.least_bill(site.frame, tariff, battery, grid, 2.0, final_kwh), abs=1e-5)
    assert plan.plan_bill == pytest.approx(plan.bill, abs=1e-5)
    assert plan.no_battery_bill == pytest.approx(by_hand.bill(site.frame, tariff, grid, hours=2.0))


@settings(max_examples=40)
@given(seeds, contracts, real_batteries, real_grids)
def test_on_any_prices_the_plan_is_billed_as_it_says_and_nothing_is_below_the_bound(seed, tariff, battery, grid):
    site, episode = random_site(seed, False), {"start": START, "tariff": tariff, "battery": battery, "grid": grid}
    plan = perfect_foresight(site, **episode)
    powers = plan.trace["power_kw"].to_numpy()
    noise = np.random.default_rng(seed).normal(0, 1, len(powers))
    result = compare(site, {str(size): Scripted(powers + size * noise) for size in (0, 1e-5, 0.3, 5)}, **episode)
    assert result.table.loc["0", "bill"] == pytest.approx(plan.plan_bill, abs=1e-3)
    assert result.trace("0")["energy_kwh"].to_numpy() == pytest.approx(plan.trace["energy_kwh"], abs=1e-3)
    assert result.table["bill"].min() >= result.bound - 1e-7
    assert not (result.table["score"] > 1 + 1e-6).any()


@settings(max_examples=15)
@given(seeds, real_batteries)
def test_where_the_bill_is_not_convex_the_plan_is_nearly_the_best_one(seed, battery):
    site = random_site(seed, False, days=2)
    plan = perfect_foresight(site, start=START, battery=battery, final_kwh=battery.start_kwh)
    best = by_hand.least_bill(site.frame, Tariff(), battery, Grid(), 2.0, battery.start_kwh, either_or=True)
    assert plan.bill - 1e-6 <= best <= plan.plan_bill + 1e-6
    assert plan.plan_bill - best <= 0.01 * abs(plan.no_battery_bill - best) + 1e-6
    assert plan.trace["energy_kwh"].iloc[-1] == pytest.approx(battery.start_kwh)


@pytest.mark.parametrize("tariff", [Tariff(0.3, 0.44), Tariff(0.27, 0.15, periods=[Period(0.07, "00:00-06:00")])])
@pytest.mark.parametrize("step", ["10min", "1h"])
def test_with_dear_exports_the_plan_gets_nearly_all_of_the_bound(tariff, step):
    plan = perfect_foresight(flat_site(days=16, step=step), start="2024-01-08", tariff=tariff, final_kwh=6.5)
    assert plan.no_battery_bill - plan.plan_bill > 0.96 * (plan.no_battery_bill - plan.bill) > 0


def test_with_dear_exports_the_plan_still_holds_its_peak():
    tariff = Tariff(0.3, 0.44, peaks=[PeakCharge(steps=[(4, 0), (10, 1000)])])
    plan = perfect_foresight(flat_site(days=4), start="2024-01-08", tariff=tariff, final_kwh=6.5)
    assert plan.trace["meter_kw"].max() == pytest.approx(4)
    discharging = 96 * 2.7 / (2.7 + 8)  # hours at 8 kW; in the others it charges 2.7 kW and draws 3
    by_hand_saving = discharging * (0.3 + 6.2 * 0.44) - (96 - discharging) * 3 * 0.3
    assert plan.no_battery_bill - plan.plan_bill == pytest.approx(by_hand_saving, rel=0.01)


def test_a_policy_that_leans_on_the_tolerance_of_a_step_is_not_below_the_bound():
    site = flat_site(load=[0, 0, 9, 9], buy=[0.1, 0.1, 0.9, 0.9], step="6h")
    tariff = Tariff(peaks=[PeakCharge(steps=[(1, 0), (9, 9000)], hours="00:00-12:00")])
    leaning = Scripted([1.00005, 1.00005, -1.00005, -1.00005])
    result = compare(site, {"p": leaning}, start="2024-01-08", tariff=tariff, battery=Battery(20, 2, 2, 1, 1, 0))
    assert result.table.loc["p", "peak_bill"] == 0
    assert result.bound <= result.table.loc["p", "bill"] < result.trace()["bound"].sum()
    assert result.table.loc["p", "score"] <= 1


def test_a_load_within_the_tolerance_is_in_its_step_for_the_bound_too():
    tariff, battery = Tariff(0.0, peaks=[PeakCharge(steps=[(1, 0), (9, 31)])]), Battery(initial_kwh=0)
    bounds = [perfect_foresight(flat_site(kw), tariff=tariff, battery=battery).bill for kw in (1.00005, 1.0002)]
    assert bounds == pytest.approx([0, 1])


@pytest.mark.parametrize("charge", [PeakCharge(8), PeakCharge(steps=[(0.5, 3), (1, 8), (2, 14), (9, 30)], top_days=2)])
def test_settling_on_the_last_months_alone_agrees_with_the_whole(charge):
    site, tariff = house("2h", "2023-01-01", "2023-03-20"), Tariff(peaks=[charge])
    episode = ScoredEpisode.of("house", site, Settings(tariff=tariff), "2023-01-10", None)
    for energy_kwh in (0.0, 13.0):
        whole = perfect_foresight(site, start="2023-01-10", tariff=tariff, final_kwh=energy_kwh).bill
        with mock.patch.object(LinearProgram, "solve", autospec=True, side_effect=LinearProgram.solve) as solve:
            assert episode.bound_ending_with(energy_kwh, 1e9) == pytest.approx(whole, abs=1e-5)
        assert max(len(call.args[0]._variables[1][0]) for call in solve.call_args_list) == 12 * 48 + 1


def test_an_end_out_of_reach_and_too_many_steps_are_refused():
    tariff = Tariff(peaks=[PeakCharge(steps=[(0.5, 1), (2, 2), (9, 3)])])
    with pytest.raises(InputError, match="cannot reach"):
        perfect_foresight(flat_site(), tariff=tariff, battery=Battery(grid_charging=False), final_kwh=13)
    with pytest.raises(InputError, match="at least 2"):
        perfect_foresight(flat_site(), battery=Battery(reserve_kwh=2), final_kwh=1)
    with pytest.raises(InputError, match="250,000 steps"):
        perfect_foresight(flat_site(days=180, step="1min"), start="2024-01-08", step="1min", tariff=tariff)


@needs_data
@pytest.mark.long
def test_trondheim_has_its_published_figures():
    plan = perfect_foresight(measured("trondheim"), start="2022-01-01", **TASKS["trondheim-v1"].settings)
    assert [plan.no_battery_bill, plan.bill, plan.plan_bill] == pytest.approx([25051.67, 21189.31, 21189.31], abs=0.005)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("final_kwh", [None, 6.3])
def test_an_asymmetric_battery_at_half_hourly_steps_gets_the_best_plan_where_the_bill_is_not_convex(seed, final_kwh):
    rng = np.random.default_rng(seed)
    site = flat_site(rng.gamma(2, 0.7, 48), 0.0, *rng.normal(0.15, 0.15, (2, 48)), days=1, step=STEP)
    plan = perfect_foresight(site, start="2024-01-08", battery=ASYMMETRIC_BATTERY, final_kwh=final_kwh)
    best = by_hand.least_bill(site.frame, Tariff(), ASYMMETRIC_BATTERY, Grid(), STEP_HOURS, final_kwh, either_or=True)
    assert plan.plan_bill == pytest.approx(best, abs=0.002 * (plan.no_battery_bill - best))
    assert final_kwh is None or plan.trace["energy_kwh"].iloc[-1] == pytest.approx(final_kwh)


def test_an_asymmetric_battery_at_half_hourly_steps_has_the_right_bound_under_a_peak_charge():
    site, tariff = ASYMMETRIC_TARIFF.apply(house(STEP, "2023-03-29", "2023-04-02")), Tariff(peaks=[PeakCharge(3.7)])
    site = Site(site.frame.drop(columns="market_price"))
    plan = perfect_foresight(site, start="2023-03-29", tariff=tariff, battery=ASYMMETRIC_BATTERY)
    assert plan.bill == pytest.approx(by_hand.least_bill(site.frame, tariff, ASYMMETRIC_BATTERY, Grid(), STEP_HOURS))
