"""Tiers, netting, expiring credits and minimums, against a bill that is computed from their definitions."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from controllers import MPC, SDP, VPPHA, Rule, Timer
from ems_gym import (
    Battery,
    Grid,
    InputError,
    Notice,
    PeakCharge,
    Period,
    Site,
    Tariff,
    Tier,
    audit,
    compare,
    decide,
    load_results,
    perfect_foresight,
    size,
)
from tests import by_hand
from tests.helpers import ASYMMETRIC_BATTERY, Scripted, Steady, cli, flat_site, house, known_table, play, started

SUMMER = (4, 5, 6)
PERIODS = [Period(0.41, "16:00-20:00", months=SUMMER, sell=0.06), Period(0.12, "00:00-06:00")]
BASE = Tariff(0.23, 0.04, tax=0.1, periods=PERIODS, daily_charge=0.2)
CONVEX = {
    "rising tiers": {"tiers": [Tier(60, 0.07), Tier(5, 0.05, per="day", months=(3, 5))]},
    "minimum": {"monthly_minimum": 33, "peaks": [PeakCharge(1, tiers=[(2, 1.5)])]},
    "monthly netting": {"netting": "month", "monthly_minimum": 9},
    "netted tiers": {"netting": "month", "tiers": [Tier(20, 0.07)]},
    "yearly netting": {"netting": "year", "year_starts": "may"},
    "rollover": {"netting": "rollover", "periods": PERIODS[1:], "year_starts": 5, "sell": 0.0},
    "monthly expiry": {"credit_expiry": "month", "sell": 0.12, "periods": [Period(0.4, "16:00-20:00")]},
    "yearly expiry": {"credit_expiry": "year", "year_starts": 4, "sell": 0.1},
    "fee steps and a year": {"netting": "year", "peaks": [PeakCharge(steps=[(1.5, 3), (9, 8)])]},
}
NOT_CONVEX = {
    "falling tiers": {"tiers": [Tier(90, -0.06)], "monthly_minimum": 12},
    "windows": {"tiers": [Tier(60, 0.07, hours="16:00-22:00"), Tier(60, -0.03, hours="22:00-16:00", days=["sat"])]},
    "per kW": {"tiers": [Tier(30, -0.05, per="kw"), Tier(20, 0.04, per="kw", hours="06:00-20:00")]},
    "falling peak tiers": {"peaks": [PeakCharge(tiers=[(0.5, 6), (2, -4)])]},
    "rollover and seasons": {
        "netting": "rollover",
        "monthly_minimum": 11,
        "tiers": [Tier(9, 0.1, hours="00:00-06:00")],
    },
    "netted per kW": {"netting": "month", "tiers": [Tier(10, -0.05, per="kw")], "credit_expiry": "month"},
    "dear surplus": {"netting": "month", "sell": 0.2},
}
ALL = CONVEX | NOT_CONVEX
SETTINGS = {"battery": ASYMMETRIC_BATTERY, "start": "2023-03-19", "days": 55}


def period_of(tariff, time):
    covering = (
        n for n, period in enumerate(tariff.periods) if by_hand.within(period, time) and time.month in period.months
    )
    return next(covering, None)


def utility_bill(tariff, meter_kw, hours=2.0):
    """The bill without wear, month by month."""
    index, total, carried, year_energy, year_net = meter_kw.index, 0.0, {}, 0.0, {}
    months = list(by_hand.months_of(index))

    def buy(period):
        return (tariff.buy if period is None else tariff.periods[period].price) * (1 + tariff.tax)

    def sell(period):
        return tariff.sell if period is None or tariff.periods[period].sell is None else tariff.periods[period].sell

    for month, steps, share in months:
        times, kwh = index[steps], hours * meter_kw.to_numpy()[steps]
        periods, ends_year = (
            [period_of(tariff, time) for time in times],
            month in (months[-1][0], (tariff.year_starts or 0) - 1),
        )
        scale = {"month": 1, "day": times[0].days_in_month, "kw": max(kwh.max() / hours, 0)}
        tiers = [(tier, share * tier.above_kwh * scale[tier.per]) for tier in tariff.tiers if month in tier.months]
        payout = 0.0
        if tariff.netting == "step":
            energy = sum(one * (buy if one > 0 else sell)(period) for one, period in zip(kwh, periods, strict=True))
            for tier, limit in tiers:
                above = np.diff(np.maximum(kwh.clip(0).cumsum() - limit, 0), prepend=0)
                energy += tier.add * (1 + tariff.tax) * above[[by_hand.within(tier, time) for time in times]].sum()
        else:
            net = year_net if tariff.netting == "year" else carried
            for one, period in zip(kwh, periods, strict=True):
                net[period] = net.get(period, 0) + one
            use = {period: max(one, 0) for period, one in net.items()}
            energy = sum(one * buy(period) for period, one in use.items())
            for tier, limit in tiers:
                inside = sum(use[period] for period in use if by_hand.within(tier, times[periods.index(period)]))
                energy += (
                    tier.add * (1 + tariff.tax) * max(sum(use.values()) - limit, 0) * inside / (sum(use.values()) or 1)
                )
            surplus, carried = {period: min(one, 0) for period, one in net.items()}, {}
            credit = sum(one * sell(period) for period, one in surplus.items())
            if tariff.netting == "rollover":
                payout, carried = (credit, {}) if ends_year else (0, surplus)
            elif tariff.netting == "month" or ends_year:
                energy, year_net = energy + credit, {}
            else:
                energy = 0
        if tariff.credit_expiry:
            year_energy, energy = year_energy + energy, 0
            if tariff.credit_expiry == "month" or ends_year:
                energy, year_energy = max(year_energy, 0), 0
        peak_kw = max(kwh.max() / hours, 0)
        fees = by_hand.peak_fees(tariff, meter_kw.iloc[steps]) + by_hand.fixed_charges(tariff, times)
        fees += share * sum(add * max(peak_kw - kw, 0) for charge in tariff.peaks for kw, add in charge.tiers)
        total += max(energy + fees, share * tariff.monthly_minimum or -np.inf) + payout
    return total


def with_wear(tariff, trace):
    return utility_bill(tariff, trace["meter_kw"]) - 0.013 * 2 * trace["power_kw"].clip(upper=0).sum()


def utc_site():
    """Two-hour steps keep to the clock only without a clock change."""
    frame = Site.demo().frame.tz_convert("Etc/GMT-1")["2023-03-01":"2023-05-20"].resample("2h").mean()
    return Site(frame.assign(pv_kw=frame["pv_kw"] * 1.3))


@pytest.mark.parametrize("name", ALL)
def test_bills_and_the_bound(name):
    tariff, grid = replace(BASE, **ALL[name]), Grid(export_limit_kw=2.2)
    policies = {"rule": Rule(), "random": Scripted(np.random.default_rng(0).uniform(-1, 1, 97)), "sdp": SDP()}
    result = compare(utc_site(), policies, tariff=tariff, grid=grid, information="hazard-decision", **SETTINGS)
    plan, table = result.trace(), result.table
    for policy, row in table.iterrows():
        assert row["bill"] == pytest.approx(with_wear(tariff, result.trace(policy)), abs=1e-6)
        assert row[["energy_bill", "peak_bill", "fixed_bill", "minimum_bill"]].sum() == pytest.approx(row["bill"])
        assert result.bound < row["bill"]
        assert row["score"] <= 1
    assert result.no_battery_bill == pytest.approx(utility_bill(tariff, (plan["load_kw"] - plan["pv_kw"]).clip(-2.2)))
    assert plan["bill"].sum() == pytest.approx(with_wear(tariff, plan))
    if name in CONVEX:
        assert result.bound == pytest.approx(plan["bill"].sum(), abs=1e-5)
    assert result.bound - 1e-5 < plan["bill"].sum() < result.bound + 0.3 * (result.no_battery_bill - result.bound)
    without = replace(
        tariff, tiers=(), monthly_minimum=0, netting="step", credit_expiry=None, year_starts=None, peaks=()
    )
    meters_kw = [result.trace(policy)["meter_kw"] for policy in (None, "rule", "random")]
    assert max(abs(utility_bill(without, meter_kw) - utility_bill(tariff, meter_kw)) for meter_kw in meters_kw) > 0.05


@pytest.mark.parametrize("name", ["rising tiers", "per kW", "yearly netting", "monthly expiry", "netted tiers"])
def test_a_step_pays_the_change_in_the_bill_if_no_more_energy_flowed(name):
    tariff = replace(BASE, **ALL[name], daily_charge=0)
    env = started(utc_site(), tariff=tariff, **SETTINGS | {"battery": replace(ASYMMETRIC_BATTERY, wear_cost=0)})
    index = pd.date_range(env.view.time, periods=env.steps_left, freq="2h")
    steps = [env.step([action]) for action in np.random.default_rng(0).uniform(-0.4, 0.4, len(index))]
    infos = pd.DataFrame([step[4] for step in steps], index)
    for end in (90, 300, 500):
        meter_kw = infos["meter_kw"].where(np.arange(len(index)) < end, 0.0)
        assert infos["bill"][:end].sum() == pytest.approx(utility_bill(tariff, meter_kw))
    np.testing.assert_allclose([step[1] for step in steps], -infos["bill"], atol=2e-3)
    net_kw = (utc_site().frame["load_kw"] - utc_site().frame["pv_kw"])[index]
    assert (infos["saving"] + infos["bill"]).sum() == pytest.approx(utility_bill(tariff, net_kw))


def test_the_minimum_is_in_the_first_bill_but_not_in_the_reward():
    env = started(flat_site(days=4), start="2024-01-08", days=3, tariff=Tariff(0.2, monthly_minimum=620))
    (_, reward, *_, info), rest = env.step([0.5]), play(env, 0.0)
    assert (info["bill"], reward, rest["bill"].abs().sum()) == pytest.approx((60, 0, 0), abs=1e-3)


@pytest.mark.parametrize(("start", "paid_kwh"), [("2022-01-01", 1), ("2022-01-20", 1), ("2022-02-01", 0)])
def test_a_year_begins_with_the_episode(start, paid_kwh):
    frame = flat_site(load=0.0, days=450, step="6h", start="2022-01-01", tz="UTC").frame
    frame.loc["2022-06-01 12:00", "pv_kw"], frame.loc["2023-01-25 12:00", "load_kw"] = 5 / 6, 1 / 6
    frame.loc["2023-02-01 12:00", "load_kw"] = 0 if start == "2022-02-01" else (start == "2022-01-20") / 6
    for netting in ("year", "rollover"):
        plan = perfect_foresight(Site(frame), start=start, tariff=Tariff(1.0, 0.0, netting=netting))
        assert plan.no_battery_bill == pytest.approx(paid_kwh)


def test_a_surplus_goes_to_the_period_that_takes_over_its_hours():
    periods = [Period(0.5, "12:00-16:00", months=[1]), Period(0.3, "12:00-18:00", months=[2])]
    frame = flat_site(load=0.0, days=4, step="1h", start="2024-01-30").frame
    frame.loc["2024-01-31 13:00", "pv_kw"], frame.loc["2024-02-01 17:00", "load_kw"] = 3, 5
    tariff = Tariff(0.1, 0.0, periods=periods, netting="rollover")
    assert perfect_foresight(Site(frame), start="2024-01-30", tariff=tariff).no_battery_bill == pytest.approx(2 * 0.3)


def test_a_step_across_two_periods_is_shared_between_them():
    site, periods = flat_site(load=[1.0, 0] + [0] * 22, pv=[0, 0.4] + [0] * 22, step="1h"), [Period(0.5, "00:00-00:15")]
    tariff = Tariff(0.2, 0.0, periods=periods, netting="month")
    assert perfect_foresight(site, start="2024-01-08", days=1, tariff=tariff).no_battery_bill == pytest.approx(
        0.25 * 0.5 + 0.35 * 0.2
    )


@pytest.mark.parametrize("control", ["power", "band"])
@pytest.mark.parametrize("name", ["minimum", "per kW", "rollover and seasons", "yearly expiry"])
def test_the_vector_form_and_snapshots_match_a_single_environment(name, control):
    settings = {
        "site": house("30min"),
        "step": "2h",
        "dates": ("2023-03-27", "2023-04-05"),
        "days": 4,
        "control": control,
    }
    forms = [
        gym.make_vec("EMS-v0", 3, mode, tariff=replace(BASE, **ALL[name]), **settings)
        for mode in ("vector_entry_point", "sync")
    ]
    for envs in forms:
        envs.reset(seed=1)
    single = forms[1].envs[0].unwrapped
    for actions in np.random.default_rng(0).uniform(-1, 1, (110, *forms[0].action_space.shape)):
        if single.steps_left:
            state = single.save_state()
            single.step(-actions[0])
            single.restore_state(state)
        ours, theirs = (envs.step(actions) for envs in forms)
        np.testing.assert_allclose(
            [ours[1], ours[4]["bill"], ours[4]["saving"]],
            [theirs[1], theirs[4]["bill"], theirs[4]["saving"]],
            atol=1e-9,
        )
    np.testing.assert_allclose(*(np.hstack(list(envs.get_attr("view")[2].totals.values())) for envs in forms))


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"tiers": [Tier(300, 0.1), Tier(300, 0.2, months=[6])]}, "repeat the limit"),
        ({"tiers": [(300, 0.1)]}, "ems_gym.Tier"),
        ({"netting": "month", "buy": "market"}, "fixed prices"),
        ({"netting": "month", "sell": None}, "fixed prices"),
        ({"netting": "monthly"}, "month"),
        ({"netting": "year", "tiers": [Tier(1, 1)]}, "cannot be combined with tiers"),
        ({"netting": "rollover", "credit_expiry": "month"}, "cannot be combined"),
        ({"credit_expiry": "year", "monthly_minimum": 5}, "no bill of its own"),
        ({"year_starts": 4}, "no effect"),
        ({"netting": "year", "year_starts": 13}, "year_starts"),
        ({"monthly_minimum": -1}, "monthly_minimum"),
        ({"netting": "month", "tiers": [Tier(1, 1, hours="00:00-03:00")]}, "tier 1 applies changes within period 2"),
        (
            {"netting": "month", "periods": [*PERIODS, Period(add=0.1, hours="00:00-01:00")]},
            "price changes within period 2",
        ),
        ({"netting": "year", "periods": [*PERIODS, Period(add=0.1, months=[5])]}, "changes with the month"),
    ],
)
def test_a_tariff_that_cannot_be_billed_is_refused(settings, said):
    with pytest.raises(InputError, match=said):
        replace(BASE, **settings)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"tiers": [(2, 1), (2, 3)]}, "repeat"),
        ({"tiers": [(2, -3)]}, "cost less"),
        ({"tiers": [2, 3]}, "pairs"),
        ({"per_kw": 0, "tiers": [(1, 1)], "steps": [(1, 1)]}, "not both"),
    ],
)
def test_impossible_peak_tiers_are_refused(settings, said):
    with pytest.raises(InputError, match=said):
        PeakCharge(**{"per_kw": 2} | settings)


def test_a_toml_file_reaches_the_table_the_page_and_the_folder(tmp_path):
    (file := tmp_path / "t.toml").write_text(
        '[tariff]\nbuy = 0.2\nsell = 0.19\nmonthly_minimum = 30\ncredit_expiry = "month"\n'
        '[[tariff.tiers]]\nabove_kwh = 2\nadd = 0.05\nper = "day"\n[[tariff.peaks]]\ntiers = [[1, 2]]'
    )
    result = cli(
        "compare", "--tariff", file, "--start", "2023-06-01", "--days", 3, "-c", "rule", "--out", tmp_path / "out"
    )
    assert "bill of energy tiers expired credit peaks fixed minimum in all" in " ".join(result.out.split())
    page, loaded = (tmp_path / "out" / "report.html").read_text(), load_results(tmp_path / "out")
    for words in (
        "Above 2 kWh for each day in a month, a kWh costs 0.05 more",
        "A month pays at least 30",
        "+2 for each kW above 1",
    ):
        assert words in page
    assert loaded.settings.tariff == Tariff.read(file)
    assert loaded.table.loc["rule", "minimum_bill"] > 0


@pytest.mark.parametrize("name", ["rising tiers", "minimum", "rollover", "yearly expiry", "netted per kW"])
def test_decide_takes_the_totals_that_the_view_shows(name):
    settings = {"tariff": replace(BASE, **ALL[name] | {"peaks": []}), "battery": ASYMMETRIC_BATTERY}
    env = started(utc_site(), start="2023-03-01", days=75, **settings)
    play(env, [0.0] * 12 * 20)
    view, policy = env.view, MPC(forecast="mean")
    policy.reset(view, 0)
    with pytest.warns(Notice, match="replay"):
        decision = decide(MPC(forecast="mean"), known_table(view), view.energy_kwh, totals=view.totals, **settings)
    policy.power(view)
    np.testing.assert_allclose(decision.plan["power_kw"], policy.planned_kw(view), atol=1e-6)


class Seeing(Steady):
    def power(self, view):
        return sum(np.sum(value) for value in view.totals.values())


@pytest.mark.filterwarnings("ignore:This is a replay")
def test_totals_are_checked_and_reach_the_command(tmp_path):
    frame, tariff = (
        known_table(started(utc_site(), start="2023-04-10").view),
        replace(BASE, netting="rollover", year_starts=1),
    )
    with pytest.warns(Notice, match="Give it as in --total .net_kwh=0 0 0."):
        decide(Rule(), frame, 4, tariff=tariff)
    for given, said in [
        ({"tariff": replace(tariff, year_starts=None)}, "year_starts"),
        (
            {"tariff": tariff, "totals": {"net_kwh": [1, 2]}},
            r"takes 3 values, not 2: \(1\) 16:00-20:00 in months 4 5 6; \(2\) 00:00-06:00;",
        ),
        ({"tariff": tariff, "totals": {"import_kwh": 1}}, "net_kwh"),
        ({"tariff": BASE, "totals": {"import_kwh": 1}}, "no tiers"),
    ]:
        with pytest.raises(InputError, match=said):
            decide(Rule(), frame, 4, control="band", **given)
    frame.to_csv(file := tmp_path / "live.csv")
    (toml := tmp_path / "t.toml").write_text(
        '[tariff]\nbuy=0.2\nsell=0\nnetting="month"\nmonthly_minimum=5\n[[tariff.periods]]\nprice=0.1\nhours="0-6"'
    )
    words = ["--total", "net_kwh=-20 75", "--total", "month_bill=3", "-c", f"{__file__}:Seeing", "--json"]
    assert json.loads(cli("decide", file, "--energy-kwh", 4, "--tariff", toml, *words).out)["power_kw"] == 58


@pytest.mark.parametrize("control", ["power", "band"])
@pytest.mark.parametrize("netting", ["month", "rollover", "year"])
def test_no_controller_stores_solar_power_where_netting_makes_that_a_loss(netting, control):
    policies = {"timer": Timer(), "sdp": SDP(), "mpc": MPC(replan_hours=6), "vppha": VPPHA(reduced=2), "rule": Rule()}
    settings = {"tariff": Tariff(0.3, 0.05, netting=netting), "start": "2023-03-20", "days": 20, "control": control}
    savings = compare(house("2h"), policies, **settings).table["saving"]
    assert savings["rule"] < -2
    assert (savings.drop("rule") > -0.1).all(), savings


@pytest.mark.parametrize("name", ["rising tiers", "monthly expiry", "rollover", "monthly netting"])
def test_sdp_earns_most_of_the_bound_and_passes_the_audit(name):
    settings = {"tariff": replace(BASE, **ALL[name]), "information": "hazard-decision", "start": "2023-04-01"}
    site = Site(utc_site().frame.assign(pv_kw=lambda rows: rows["pv_kw"] / 4))
    result = compare(site, {"sdp": SDP()}, battery=Battery(6, 3, 3, 0.95, 0.95), days=45, **settings)
    assert result.table.loc["sdp", "score"] > 0.85
    assert audit(site, SDP(), days=2, cuts=3, **settings).passed


def test_sizing_finds_no_saving_under_yearly_netting():
    with pytest.warns(Notice, match="seasons"):
        table = size(
            house("2h"), [5], tariff={"netted": Tariff(0.3, 0.05, netting="year"), "not": Tariff(0.3, 0.05)}
        ).table
    assert table["yearly_saving"].tolist() == [pytest.approx(0, abs=3), pytest.approx(300, abs=200)]
