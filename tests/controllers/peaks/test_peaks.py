"""The parts of planning under a peak charge, by hand."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from controllers.forecasting.analogues import Analogues
from controllers.peaks.cost_curve import PeakMonthState, build_peak_cost_curve
from controllers.peaks.energy_need import energy_to_hold_cap, lowest_feasible_daily_caps
from controllers.peaks.outlook import PeakOutlook
from controllers.peaks.reference_days import select_reference_days
from controllers.peaks.risk import candidate_powers, energy_costs, peak_costs, peak_risk_table
from ems_gym import Battery, Grid, Notice, PeakCharge, Tariff
from ems_gym.billing.peak_charge import build_peak_rates
from ems_gym.model.physics import build_plant
from tests.helpers import ASYMMETRIC, ASYMMETRIC_BATTERY, ASYMMETRIC_TARIFF, STEP, STEP_HOURS, flat_site, started

IDEAL = Battery(4, 3, 3, 1, 1)
PLANT = build_plant(IDEAL, Grid(), 1.0)
DAY = [1.0] * 18 + [5.0] * 2 + [1.0] * 4  # the battery can hold 3 kW
ALL, NO_OTHERS = np.ones(3, bool), np.full(3, np.inf)


@pytest.fixture(autouse=True)
def with_the_whole_battery(monkeypatch):
    monkeypatch.setattr("controllers.peaks.cost_curve._EFFECTIVE_BATTERY_SHARE", 1.0)


def view_under(*charges, days=40, start="2024-02-10", load=DAY, buy=0.2):
    episode = {"tariff": Tariff(peaks=charges), "battery": IDEAL, "information": "hazard-decision"}
    return started(flat_site(load, buy=buy, days=days, step="1h"), start=start, **episode).view


@pytest.mark.parametrize(
    ("net_kw", "cap_kw", "need_kwh"),
    [([5, 5, 1], 3, 4), ([2, 5, 5], 3, 3), ([0, 5, 5], 4, 0), ([7, 0, 0], 3, np.inf), ([0, 6, 6], 3, np.inf)],
)
def test_the_energy_that_holds_a_cap(net_kw, cap_kw, need_kwh):
    assert energy_to_hold_cap(PLANT, np.array(net_kw, float), ALL, NO_OTHERS, float(cap_kw)) == need_kwh


@pytest.mark.parametrize(("other_kw", "need_kwh"), [(np.inf, 1), (10, 3), (2, 4)])
def test_outside_its_hours_the_battery_charges_up_to_the_other_caps(other_kw, need_kwh):
    counts, others_kw = np.array([False, True, True]), np.full(3, float(other_kw))
    assert energy_to_hold_cap(PLANT, np.array([9.0, 5, 5]), counts, others_kw, 3.0) == need_kwh


def test_each_days_least_cap_is_set_by_energy_or_by_power():
    net_kw = np.array(DAY + [1.0] * 23 + [8.0] + [1.0] * 24)
    assert lowest_feasible_daily_caps(PLANT, net_kw, np.ones(72, bool), np.arange(2.0, 9)).tolist() == [3, 5, 2]


def test_the_risk_is_the_cost_of_the_level_that_the_energy_can_hold():
    paths, levels = np.array([[5.0, 5, 1], [1, 1, 1]]), np.array([3.0, 4, 5])
    table = peak_risk_table(PLANT, paths, np.array([0.25, 0.75]), ALL, NO_OTHERS, levels, 8 * (levels - 3), 4)
    assert table.tolist() == [[4, 3, 2, 1, 0], [10, 9, 8, 8, 8], [16] * 5]


def stake(charge, month, **site):
    view = view_under(charge, **site)
    return build_peak_cost_curve(PLANT, build_peak_rates([charge]), 0, select_reference_days(view, view.tariff), month)


def test_a_peak_that_the_month_will_reach_anyway_is_free_but_not_on_its_last_day():
    early, last = (stake(PeakCharge(10), PeakMonthState(np.array([2.0]), days, 0.5)) for days in (20, 0))
    assert early.cap(0) == pytest.approx(3, abs=0.1)
    assert (early.cost_of_excess(0, 2.9), early.cost_of_excess(3.5, 1)) == pytest.approx((0, 5), abs=1e-6)
    assert (last.cap(0), last.cap(4.4), last.cost_of_excess(0, 3)) == pytest.approx((2, 4.4, 5))


@pytest.mark.parametrize(
    ("earlier_kw", "dearer", "cap_kw"), [([], 50, 3.499), ([], 1.01, 7.999), ([3, 4.5], 50, 7.999), ([3, 3.7], 50, 3.3)]
)
def test_it_takes_the_next_step_if_cheap_energy_pays_for_it_or_the_month_is_lost(earlier_kw, dearer, cap_kw):
    charge = PeakCharge(steps=[(2, 0), (3.5, 1), (8, dearer), (20, 900)], top_days=2)
    found = stake(charge, PeakMonthState(np.array(earlier_kw), 20, 1.0), buy=[0.05] + [0.3] * 23).cap(0)
    assert cap_kw - 0.1 < found <= cap_kw + 0.002 if cap_kw < 7 else found >= 7.999


def test_caps_hold_within_a_charges_hours_and_months_and_the_lowest_counts():
    view = view_under(
        PeakCharge(10, hours="06:00-24:00"), PeakCharge(10, hours="08:00-10:00"), PeakCharge(9, months=[7])
    )
    caps = PeakOutlook(view).caps(view, 24)
    assert (caps.penalty > 0).tolist() == [False] * 6 + [True] * 18
    assert caps.meter_kw[[7, 8, 10]] == pytest.approx([3, 0, 3], abs=0.15)


def test_a_charge_that_begins_next_month_is_planned_for():
    view = view_under(PeakCharge(10, months=[2]), start="2024-01-31")
    assert (PeakOutlook(view).caps(view, 36).penalty > 0).tolist() == [False] * 24 + [True] * 12


def test_the_past_has_the_same_season_of_last_year_at_todays_prices():
    days = np.arange(420).repeat(24)
    view = view_under(PeakCharge(1), days=420, start="2025-02-11", load=days, buy=days)  # day 400
    past = select_reference_days(view, view.tariff)
    assert past.net_kw[::24].tolist() == [*range(29, 64), *range(372, 400)]
    assert set(past.buy) == set(range(372, 400))
    assert past.weights.sum() == pytest.approx(1)


def test_analogues_are_the_past_days_that_began_like_this_one():
    quiet, busy = [1.0] * 24, [2.0] * 12 + [6.0] * 12
    for today, later_kw in (("2024-05-07", 1), ("2024-05-08", 6)):
        env = started(flat_site(quiet + busy, days=130, step="1h"), start=today)
        for _ in range(10):
            env.step([0])
        paths, chances = Analogues(env.view).paths(env.view, 8)
        assert chances @ paths[:, 6] == pytest.approx(later_kw, abs=0.3)


@pytest.mark.parametrize(("information", "cap_kw"), [("hazard-decision", 2), ("decision-hazard", 5)])
def test_a_spike_at_a_new_hour_each_day_is_shaved_only_if_it_is_seen(information, cap_kw):
    tariff, site = Tariff(peaks=[PeakCharge(10)]), flat_site([1.0] * 22 + [5.0], days=40, step="1h")
    view = started(site, start="2024-02-10", days=7, tariff=tariff, battery=IDEAL, information=information).view
    assert PeakOutlook(view).caps(view, 1).meter_kw[0] == pytest.approx(cap_kw, abs=0.1)


def test_an_emptier_battery_risks_more_from_an_unforeseen_load():
    view = view_under(PeakCharge(10))
    costs = PeakOutlook(view).holding_costs(view)
    assert (np.diff(costs) < 0).all()
    assert (np.diff(costs, 2) > 0).all()


def test_however_much_energy_is_worth_the_most_that_is_charged_is_up_to_the_cap():
    view = view_under(PeakCharge(10), load=[2.5, *DAY[1:]])
    outlook = PeakOutlook(view)
    power_kw = outlook.best_power(view, np.full(1, 2.5), cost_to_go=-1000 * np.linspace(0, 4, 41))
    assert power_kw == outlook.max_charging_power(view) == pytest.approx(outlook.caps(view, 1).meter_kw[0] - 2.5)
    assert 0.4 < power_kw < 0.7


LOSSY = build_plant(ASYMMETRIC_BATTERY, Grid(), STEP_HOURS)  # 7.5 kWh above its reserve


def test_the_energy_that_a_lossy_battery_needs_by_hand():
    need_kwh = energy_to_hold_cap(LOSSY, np.array([2.0, 5.5, 4.2]), ALL, NO_OTHERS, 3.0)
    assert need_kwh == pytest.approx(STEP_HOURS * ((2.5 + 1.2) / 0.95 - 1.0 * 0.8))


def test_the_least_cap_of_a_lossy_battery_by_hand():
    net_kw = np.array([1.0] * 38 + [5.0] * 10 + [1.0] * 48)  # 7.5 kWh shave 5 hours by 1.425 kW
    levels_kw = np.array([2, 3.5, 3.57, 3.58, 4, 5])
    assert lowest_feasible_daily_caps(LOSSY, net_kw, np.ones(96, bool), levels_kw).tolist() == [3.58, 2]


@pytest.mark.parametrize(("energy_kwh", "lowest", "highest"), [(1.0, -2, 2.6), (7.0, -3.4, 1)])
def test_the_powers_to_try_are_the_limits_the_energy_levels_and_those_that_meet_a_reading(energy_kwh, lowest, highest):
    found = candidate_powers(LOSSY, energy_kwh, np.array([1.1]), np.array([1.6]), np.array([0.7]), 5)
    to_levels = (np.linspace(0, 7.5, 6) - energy_kwh) / STEP_HOURS
    expected = np.r_[0, lowest, highest, to_levels, 0.5 * 0.8, -0.4 / 0.95, -1.1 / 0.95]
    assert np.unique(found) == pytest.approx(np.unique(expected[(expected >= lowest) & (expected <= highest)]))


def test_the_expected_costs_of_a_request_by_hand():
    net_kw, requests_kw, cost_to_go = np.array([1.1, -3.0]), np.array([2.0]), -0.2 * np.linspace(0, 7.5, 6)
    energy_cost = STEP_HOURS * ((1.1 + 2.5) * 0.31 + (-3 + 2.5) * 0.07) / 2
    assert energy_costs(LOSSY, 3.0, net_kw, 0.31, 0.07, requests_kw, cost_to_go) == pytest.approx(
        [energy_cost - 0.2 * 4]
    )
    levels_kw = np.array([0.0, 2, 6])
    table = 10 * levels_kw[:, None] + cost_to_go
    for counts, peak_kw in ((True, (3.6 + 0.9) / 2), (False, 0.9)):
        found = peak_costs(LOSSY, 3.0, net_kw, 0.07, requests_kw, counts, 0.9, levels_kw, table)
        assert found == pytest.approx([10 * peak_kw - 0.2 * 4])


def lossy_view(step=STEP, battery=ASYMMETRIC_BATTERY, days=7, **charge):
    site = flat_site([1.0] * 16 + [5.0] * 4 + [1.0] * 4, days=40, step="1h")
    tariff = replace(ASYMMETRIC_TARIFF, peaks=[PeakCharge(**{"per_kw": 10} | charge)])
    with warnings.catch_warnings(action="ignore", category=Notice):
        episode = {"tariff": tariff, "battery": battery, "information": "hazard-decision", "step": step}
        return started(site, start="2024-02-10", days=days, **episode).view


def test_the_cap_its_penalty_and_the_risk_for_each_hour_do_not_depend_on_the_step():
    found = []
    for step in ("1h", STEP):
        view = lossy_view(step)
        caps = PeakOutlook(view).caps(view, 1)
        found.append(np.r_[caps.meter_kw, caps.penalty, PeakOutlook(view).holding_costs(view) / view.step_hours])
    assert found[1] == pytest.approx(found[0], rel=1e-3)


def test_the_penalty_and_the_holding_cost_price_an_excess_above_the_cap():
    view = lossy_view(days=1, minimum_kw=4.5)  # on the last day, each kW above 4.5 costs the full fee
    outlook, fee_per_kw = PeakOutlook(view), 10 / 29
    caps = outlook.caps(view, 1)
    assert caps.meter_kw[0] == pytest.approx(4.5)
    assert caps.penalty[0] == pytest.approx(fee_per_kw / 3, rel=0.02)  # an excess is taken to last 3 hours
    assert outlook.holding_costs(view)[0] == pytest.approx(fee_per_kw * 4.5 / 4 * STEP_HOURS / 1500, rel=0.02)


def test_the_levels_of_the_peak_reach_to_the_highest_load_with_full_charging():
    view = lossy_view()
    found = build_peak_cost_curve(
        LOSSY,
        build_peak_rates(view.tariff.peaks),
        0,
        select_reference_days(view, view.tariff),
        PeakMonthState(np.zeros(3), 9, 1.0),
    )
    assert found.levels_kw[-2] == pytest.approx(5 + 2.6 / 0.8)
    assert np.diff(found.levels_kw[found.levels_kw >= 5][:-1]) == pytest.approx(2.6 / 0.8 / 12)


@pytest.mark.parametrize("months", [[2], [7]])
@pytest.mark.parametrize(("worth", "power_kw"), [(0.5, 1.0), (0.2, -1 / 0.95), (0.01, -3.4)])
def test_far_below_the_cap_the_best_power_follows_the_worth_of_energy(months, worth, power_kw):
    view = lossy_view(battery=replace(ASYMMETRIC_BATTERY, initial_kwh=8.5), minimum_kw=20, months=months)
    found = PeakOutlook(view).best_power(view, np.full(1, 1.0), cost_to_go=-worth * np.linspace(0, 7.5, 41))
    assert found == pytest.approx(power_kw, abs=1e-5)


def test_at_half_hourly_steps_a_cap_holds_exactly_within_its_charges_hours():
    view = lossy_view(hours="16:30-19:00")
    assert np.flatnonzero(PeakOutlook(view).caps(view, 48).penalty).tolist() == [33, 34, 35, 36, 37]


def test_next_months_charge_is_valued_at_its_full_fee():
    tariff = Tariff(peaks=[PeakCharge(10, minimum_kw=6, months=[2])])
    episode = ASYMMETRIC | {"tariff": tariff, "information": "hazard-decision"}
    view = started(flat_site(np.repeat(DAY, 2), days=40, step=STEP), start="2024-01-31", **episode).view
    assert PeakOutlook(view).caps(view, 60).penalty[-1] == pytest.approx(10 / 3, rel=0.02)
