import json

import numpy as np
import pandas as pd
import pytest

from controllers import SDP
from ems_gym import Battery, InputError, Notice, PeakCharge, Period, Site, Tariff, compare, size
from ems_gym.data.panels import align_pv_to_site
from ems_gym.report.sizes_words import answer, assumptions, caveats
from ems_gym.results.annual import annualise
from tests.helpers import ASYMMETRIC_BATTERY, STEP, cli, flat_site, house

pytestmark = pytest.mark.filterwarnings("ignore:The data holds only")
FLAT = Tariff(0.3, 0.05, currency="EUR")
SUNNY = flat_site(load=1, pv=[0, 0, 3, 0], days=10, step="6h")
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1}


def test_under_a_flat_tariff_it_is_self_consumption_arithmetic():
    site = house("1h", "2023-04-01", "2023-06-29")
    energy, saved, given, bought = 2.5, 0.0, 0.0, 0.0
    for net in site.frame["load_kw"] - site.frame["pv_kw"]:
        stored = min(-0.9 * net, 2.5, 5 - energy) if net < 0 else -min(net / 0.9, 2.5, energy)
        saved -= 0.05 * stored / 0.9 if net < 0 else 0.3 * 0.9 * stored
        energy, given, bought = energy + stored, given - min(stored, 0), bought + max(net + 0.9 * min(stored, 0), 0)
    row = size(site, [5], tariff=FLAT).table.iloc[0]
    assert [row["yearly_saving"], row["cycles"]] == pytest.approx([saved * 365 / 90, given / 5 * 365 / 90], rel=0.01)
    assert row["self_sufficiency"] == pytest.approx(1 - bought / site.frame["load_kw"].sum(), abs=0.005)


def test_payback_and_net_present_value_by_hand():
    with pytest.warns(Notice, match="seasons are missing"):
        result = size(SUNNY, [24, 4], 100, 50, years=2, discount=0.25, battery=IDEAL | {"initial_kwh": 4}, tariff=FLAT)
    small, large = result.summary()["sizes"]
    assert (small["yearly_saving"], small["cost"], small["max_charge_kw"]) == pytest.approx((365 * 4 * 0.25, 300, 2))
    assert (small["payback_years"], small["npv"]) == pytest.approx((300 / 365, 365 * (0.8 + 0.64) - 300))
    # It gives out 118 kWh for 120 that were not sold, and ends with 2 more, which could have been.
    assert (large["yearly_saving"], result.without_battery["yearly_bill"][0]) == pytest.approx((365 * 2.95, 365 * 4.8))
    assert answer(result).startswith(
        "Judging by only 10 of 365 days, a battery of 24 kWh pays best: it costs 1,300 EUR"
    )


def test_the_energy_at_the_start_is_no_saving_and_the_answer_may_be_that_none_pays():
    nothing = size(flat_site(days=3, step="6h"), [10], 100)
    assert (nothing.table["yearly_saving"][0], nothing.summary()["sizes"][0]["payback_years"]) == (
        pytest.approx(0, abs=1e-4),
        None,
    )
    dear = size(SUNNY, [4], 9000, tariff=FLAT)
    for result in (nothing, dear):
        assert ("none of these batteries pays" in answer(result), result.summary()["best"]["capacity_kwh"]) == (True, 0)
    assert "once interest is counted" in answer(size(SUNNY, [4], 4500, tariff=FLAT))
    assert "depends on its cost" in answer(size(SUNNY, [4], tariff=FLAT))


@pytest.mark.parametrize(
    ("given", "settings"), [({}, {"control": "band"}), ({"control": "power"}, {"information": "hazard-decision"})]
)
def test_it_takes_the_better_control_on_all_days_with_the_meter_in_view(given, settings):
    tariff = Tariff(0.2, 0.05, peaks=[PeakCharge(10)])
    row = size(house(), [4], tariff=tariff, step="2h", **given).table.iloc[0]
    own = compare(
        house(),
        {"sdp": SDP()},
        start="2023-03-01",
        battery=Battery(4, 2, 2),
        tariff=tariff,
        step="2h",
        **settings,
    )
    discharged_kwh = -own.trace("sdp")["power_kw"].clip(upper=0).mean() * 24 * 365
    assert row["cycles"] == pytest.approx(discharged_kwh / 4, rel=0.01)
    assert (row["policy"], row["yearly_saving"]) == (
        "sdp",
        pytest.approx(own.table["saving"].iloc[0] * 365 / own.days, rel=0.02),
    )


@pytest.mark.parametrize(("prices", "said"), [(None, "the next 24 hours"), ("day-ahead", "from 13:00")])
def test_the_assumptions_say_how_far_ahead_prices_are_known(prices, said):
    assert said in dict(assumptions(size(SUNNY, [4], prices=prices)))["What the control knows"]


def test_a_season_that_the_data_holds_twice_counts_once():
    days = pd.date_range("2023-01-01", "2024-06-30")
    assert annualise(pd.Series(1.0 * (days.month <= 6), days)) == pytest.approx(181)


@pytest.mark.parametrize(
    ("battery", "powers"),
    [(Battery(standby_kw=0.01), [3, 3]), (Battery(max_charge_kw=1), [1, 8]), ({"max_discharge_kw": 8}, [3, 8])],
)
def test_the_power_is_half_the_capacity_unless_given(battery, powers):
    assert size(SUNNY, [6], battery=battery).table.loc[0, ["max_charge_kw", "max_discharge_kw"]].tolist() == powers


def test_a_battery_that_pays_on_a_dear_tariff_loses_to_a_cheap_tariff_without_one():
    result = size(
        SUNNY, [4], 1500, tariff={"dear": FLAT, "cheap": Tariff(0.1, 0.1, periods=[Period(0.09, "00:00-06:00")])}
    )
    assert (result.table["npv"] > 0).tolist() == [True, False]
    assert result.summary()["best"] == {"tariff": "cheap", "capacity_kwh": 0}
    assert "cheapest choice is the tariff “cheap” with no battery" in answer(result)


def pvgis(path, year=2019):
    times = pd.date_range(f"{year}-01-01 00:10", f"{year}-12-31 23:10", freq="1h")
    rows = [f"{time:%Y%m%d:%H%M},{3000.0 * (11 <= time.hour < 17)},0.0" for time in times]
    path.write_text("\n".join(["time,P,H_sun", *rows]))
    return path


def test_panels_come_from_a_file_of_another_year_or_are_scaled(tmp_path):
    dark, half = (Site(SUNNY.frame.assign(pv_kw=share * SUNNY.frame["pv_kw"])) for share in (0, 0.5))
    expected = size(SUNNY, [4], tariff=FLAT).table
    added = size(dark, [4], tariff=FLAT, pv=pvgis(tmp_path / "pvgis.csv"))
    for result in (added, size(half, [4], tariff=FLAT, pv_scale=2)):
        pd.testing.assert_frame_equal(result.table, expected)
    assert added.without_battery["yearly_bill_with_present_panels"][0] == pytest.approx(365 * 24 * 0.3)
    assert "sunshine of 2019" in added.panels


def test_panels_keep_their_own_year_where_they_have_it_and_else_the_latest():
    hours = pd.date_range("2021-01-01", "2023-12-31 23:00", freq="1h", tz="UTC")
    pv_kw = pd.Series(hours.year + hours.hour / 100, hours)
    for day, year in (("2021-05-01", 2021), ("2024-12-31", 2023)):
        laid, years = align_pv_to_site(pv_kw, pd.date_range(f"{day} 12:00", periods=2, freq="1h", tz="Asia/Kolkata"))
        assert (laid.tolist(), years) == (pytest.approx([year + 0.065, year + 0.075]), [year])
    by_day = pd.Series(hours.day, hours)
    assert align_pv_to_site(by_day, pd.date_range("2024-06-15", periods=2, freq="1h", tz="UTC"))[0].tolist() == [15, 15]
    with pytest.raises(InputError, match="no year with 01 May"):
        align_pv_to_site(pv_kw[:"2021-03-01"], pd.date_range("2024-05-01", periods=2, freq="1h", tz="UTC"))


def test_data_of_a_net_meter_is_flagged():
    with pytest.warns(Notice, match="other panels cannot be worked out"):
        size(flat_site(load=[1, 1, 0, 1], pv=[0, 0, 2, 0], step="6h"), [4], pv_scale=2)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"capacities": []}, "list of kWh"),
        ({"capacities": [5, 0]}, "above 0"),
        ({"capacities": np.arange(1, 200)}, "at most 100"),
        ({"discount": 3}, "such as 0.03"),
        ({"years": 0}, "years"),
        ({"fixed_cost": -1}, "fixed_cost"),
        ({"pv_scale": 2}, "no PV to scale"),
        ({"tariff": [FLAT, Tariff(currency="CHF")]}, "different currencies"),
        ({"battery": {"reserve_kwh": 5}}, "leaves none"),
    ],
)
def test_bad_input_is_refused(given, said):
    with pytest.raises(InputError, match=said):
        size(flat_site(), **{"capacities": [5]} | given)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SUNNY.write("site.csv")
    for name, text in {
        "a": "[tariff]\nbuy = 0.3",
        "b": "[tariff]\nbuy = 0.2",
        "c": "[battery]\nmax_discharge_kw = 8",
    }.items():
        (tmp_path / f"{name}.toml").write_text(text)
    flags = [
        "size",
        "site.csv",
        "--capacities",
        "4,8",
        "--fixed-cost",
        "900",
        "--tariff",
        "a.toml",
        "--tariff",
        "b.toml",
        "--config",
        "c.toml",
        "--standby-kw",
        "0.1",
    ]
    printed = json.loads(cli(*flags, "--json", "--out", "out").out)
    battery = {"max_discharge_kw": 8, "standby_kw": 0.1}
    assert (
        printed["sizes"]
        == size(SUNNY, [4, 8], 900, battery=battery, tariff={"a": Tariff(0.3), "b": Tariff(0.2)}).summary()["sizes"]
    )
    assert json.loads((tmp_path / "out" / "sizes.json").read_text()) == printed | {"format_version": 1}
    assert "8 kWh on the tariff “b” is the cheapest choice" in cli(*flags, "--out", "out").out
    (tmp_path / "out" / "report.html").write_text("mine")
    for more, said in ((["--out", "out"], "would be lost"), (["--capacity", "5"], "--capacities")):
        result = cli(*flags, *more)
        assert (result.status, said in result.err) == (2, True)


def test_every_figure_of_a_lossy_battery_with_a_reserve_by_hand():
    """Each day has 4 hours of surplus, which fill the 7.5 kWh above the reserve, and the evening empties them."""
    site = flat_site(load=1.2, pv=[0] * 20 + [5.2] * 8 + [0] * 20, days=10, step=STEP)
    battery = {name: value for name, value in vars(ASYMMETRIC_BATTERY).items() if name != "capacity_kwh"}
    result = size(site, [9], 700, 110, years=3, discount=0.1, battery=battery | {"initial_kwh": 1.5}, tariff=FLAT)
    row, without = result.table.iloc[0], result.without_battery.iloc[0]
    saving = 365 * 7.5 * (0.95 * 0.3 - 0.05 / 0.8 - 0.013)
    bill = 365 * (20 * 1.2 * 0.3 - 4 * 4 * 0.05)
    assert (without["yearly_bill"], without["self_sufficiency"]) == pytest.approx((bill, 4 / 24))
    assert row[["yearly_saving", "yearly_bill", "cost"]].tolist() == pytest.approx([saving, bill - saving, 1690])
    assert row[["payback_years", "cycles"]].tolist() == pytest.approx([1690 / saving, 365 * 7.5 / 9])
    assert row["npv"] == pytest.approx(saving * (1 / 1.1 + 1 / 1.1**2 + 1 / 1.1**3) - 1690)
    assert row["self_sufficiency"] == pytest.approx((4 * 1.2 + 7.5 * 0.95) / (24 * 1.2))
    assert row[["max_charge_kw", "max_discharge_kw"]].tolist() == [2.6, 3.4]


def test_a_leap_day_shares_its_place_in_the_year_with_the_day_before():
    days = pd.date_range("2024-02-27", "2024-03-01")
    assert annualise(pd.Series([1.0, 2, 4, 8], days)) == pytest.approx(365 * (1 + 3 + 8) / 3)


def test_the_bill_with_the_present_panels_is_at_the_chosen_step_and_tariff():
    site = flat_site(load=1.2, pv=[0] * 20 + [2.0] * 8 + [0] * 20, days=3, step=STEP)
    row = size(site, [4], tariff=FLAT, pv_scale=3).without_battery.iloc[0]
    bills = [365 * (20 * 1.2 * 0.3 - 4 * surplus_kw * 0.05) for surplus_kw in (0.8, 4.8)]
    assert row[["yearly_bill_with_present_panels", "yearly_bill"]].tolist() == pytest.approx(bills)


def test_readings_past_the_bounds_limit_under_a_peak_charge_are_averaged(monkeypatch):
    monkeypatch.setattr("ems_gym.jobs.size_inputs.MAX_STEPS_WITH_PEAKS", 500)
    settings = {"tariff": Tariff(0.2, 0.05, peaks=[PeakCharge(10)]), "step": "2h"}
    result, coarse = (
        size(house(last="2023-03-24"), [4], **settings),
        size(house("2h", last="2023-03-24"), [4], **settings),
    )
    assert "averaged over 120 min" in result.notes[-1]
    assert result.table["yearly_saving"][0] == pytest.approx(coarse.table["yearly_saving"][0], rel=0.01)


def daily_peak_site(start, days):
    return flat_site(load=[1, 6, 1, 1], days=days, step="6h", start=start, tz="UTC")


@pytest.mark.parametrize(
    ("start", "days"),
    [("2023-06-10", 400), ("2023-01-20", 50)],
)
@pytest.mark.parametrize(
    ("tariff", "yearly_bill"),
    [
        (Tariff(0.0, 0.0, peaks=[PeakCharge(10)]), 720),
        (Tariff(0.1, 0.0, monthly_charge=5, daily_charge=1), 365 * 6.4 + 60),
        (Tariff(0.01, 0.0, monthly_minimum=40), 480),
    ],
)
def test_monthly_charges_are_annualised_by_months(start, days, tariff, yearly_bill):
    result = size(daily_peak_site(start, days), [6], tariff=tariff, battery=IDEAL)
    row = result.summary()["sizes"][0]
    assert result.without_battery["yearly_bill"][0] == pytest.approx(yearly_bill)
    assert row["yearly_bill"] + sum(row["monthly_savings"]) == pytest.approx(yearly_bill)
    if tariff.peaks and days > 300:
        assert 60 < row["yearly_saving"] <= 120  # 6 kWh take at most 1 kW off a six-hour peak


@pytest.mark.parametrize(("start", "days"), [("2021-01-01", 365), ("2021-07-01", 365), ("2021-04-10", 560)])
@pytest.mark.parametrize(
    ("netting", "year_starts", "paid_days"), [("year", None, 29), ("year", 1, 29), ("rollover", 1, 120)]
)
def test_a_yearly_rule_is_billed_on_whole_years(start, days, netting, year_starts, paid_days):
    frame = flat_site(load=1, days=days, step="6h", start=start, tz="UTC").frame
    frame.loc[frame.index.month.isin([5, 6, 7, 8]), "pv_kw"] = 336 / 123  # the summer produces 336 days' use
    result = size(Site(frame), [1], tariff=Tariff(1 / 24, 0.0, netting=netting, year_starts=year_starts))
    assert result.without_battery["yearly_bill"][0] == pytest.approx(paid_days, abs=3)


def test_the_answer_says_what_the_saving_depends_on():
    site, night = flat_site(load=0.1, days=14, step="2h"), [Period(0.07, "00:00-06:00")]
    result = size(site, [6], 100, battery=IDEAL, tariff=Tariff(0.27, 0.15, periods=night))
    row = result.summary()["sizes"][0]
    banned = size(site, [6], battery=IDEAL | {"battery_export": False}, tariff=Tariff(0.27, 0.15, periods=night))
    assert row["saving_without_battery_export"] == pytest.approx(banned.table["yearly_saving"][0])
    assert row["saving_without_battery_export"] == pytest.approx(365 * 1.8 * 0.2, rel=0.05)
    assert row["plain_saving"] < 25 < 1.5 * row["saving_without_battery_export"] < row["yearly_saving"]
    assert "but only if your contract lets the battery export" in answer(result)
    assert [line for line in caveats(result) if "If the" in line or "With plain" in line] == [
        "If the battery may not export, 6 kWh pays best: it saves 131 a year, and pays back in 0.8 years.",
        "With plain self-consumption alone, none of these batteries pays.",
    ]
    assert "with plain self-consumption it saves" in answer(banned)
    assert "but only if" not in answer(size(SUNNY, [4], 100, tariff=FLAT))


def test_yearly_energy_monthly_savings_and_typical_days_by_hand(tmp_path):
    result = size(SUNNY, [4], 100, battery=IDEAL | {"initial_kwh": 4}, tariff=FLAT, out=tmp_path)
    summary = result.summary()
    before, row = summary["without_battery"][0], summary["sizes"][0]
    assert [before[f"{name}_kwh"] / 365 for name in ("consumption", "production", "import", "export")] == pytest.approx(
        [24, 18, 18, 12]
    )
    assert (row["import_kwh"] / 365, row["export_kwh"] / 365) == pytest.approx((13.6, 8))
    assert row["monthly_savings"] == pytest.approx([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    assert row["break_even_cost"] == pytest.approx(row["npv"] + 100)
    assert summary["featured"]["typical_days"]["December to February"]["power_kw"][13] == pytest.approx(4 / 6)
    page = (tmp_path / "report.html").read_text()
    assert all(
        words in page
        for words in ("8,760", "A typical day, December to February", "pays if it costs less than 4,357 EUR")
    )


@pytest.mark.parametrize(("capacities", "second_year_kwh"), [([20], 12), ([4, 20], 12), ([8], 6), ([8, 6], 6)])
def test_fade_lowers_the_saving_as_a_smaller_battery_would(capacities, second_year_kwh):
    settings = {
        "years": 2,
        "discount": 0.25,
        "battery": IDEAL,
        "tariff": FLAT,
        "fade": 0.25,
        "upkeep": 30,
        "price_growth": 0.1,
    }
    row = size(SUNNY, capacities, 1500, **settings).summary()["sizes"][-1]
    first = row["yearly_saving"]
    second = 1.1 * first * second_year_kwh / min(max(capacities), 12)  # a day's surplus is 12 kWh
    assert first == pytest.approx(365 * 0.25 * min(max(capacities), 12), rel=0.02)
    assert row["break_even_cost"] == pytest.approx(0.8 * (first - 30) + 0.64 * (second - 30), rel=0.005)
    if second_year_kwh == 12:
        assert row["payback_years"] == pytest.approx(1 + (1500 - first + 30) / (second - 30), rel=0.005)


def test_the_sensitivity_table_changes_one_assumption_at_a_time():
    settings = {"battery": IDEAL, "tariff": FLAT}
    table = {case.pop("case"): case for case in size(SUNNY, [4], 900, **settings).summary()["featured"]["sensitivity"]}
    for case, changed in {
        "as given": {},
        "typical fade": {"fade": 0.02},
        "typical standby": {"battery": IDEAL | {"standby_kw": 0.025}},
        "rising prices": {"price_growth": 0.02},
        "falling prices": {"price_growth": -0.02},
    }.items():
        assert table[case]["npv"] == pytest.approx(size(SUNNY, [4], 900, **settings | changed).table["npv"][0])
    assert len({case["npv"] for case in table.values()}) == 5


NET = flat_site(load=[1, 1, 0, 1], pv=[0, 0, 2, 0], days=10, step="6h")


@pytest.mark.parametrize(
    ("site", "given", "said", "undermines"),
    [
        (SUNNY, {"tariff": Tariff(27, 0.05, currency="GBP")}, "pence or cents", True),
        (SUNNY, {"tariff": Tariff(0.27, 15)}, "pence or cents", True),
        (flat_site(buy=0, days=3, step="6h"), {}, "Every buying price is 0", True),
        (flat_site([1, 1, 0.2, 1], [0, 0, 2, 0], step="6h"), {"pv_scale": 2}, "other panels cannot", True),
        (SUNNY, {"tariff": Tariff(0.0, 0.0, monthly_charge=10)}, "Every buying price is 0", True),
        (NET, {"pv_scale": 2}, "other panels cannot be worked out", True),
        (SUNNY, {"tariff": Tariff(27, 8, currency="JPY")}, "hourly data understated", False),
        (flat_site(days=3, step="30min"), {"tariff": Tariff(3.5, 1, currency="NOK")}, "half-hourly data", False),
    ],
)
def test_a_doubt_stands_beside_the_answer(site, given, said, undermines, tmp_path):
    with pytest.warns(Notice, match=said):
        result = size(site, [4], 100, out=tmp_path, **given)
    assert answer(result).startswith("Do not rely on this answer") == undermines
    assert said in (tmp_path / "report.html").read_text().partition("<h2>")[0]


@pytest.mark.parametrize("given", [{"fade": 2}, {"fade": -0.1}, {"upkeep": -5}, {"price_growth": 3}])
def test_impossible_lifetime_settings_are_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        size(SUNNY, [4], **given)


def test_a_battery_that_fades_to_its_reserve_saves_nothing_more_and_the_answer_names_the_cause():
    result = size(SUNNY, [5], 400, discount=0, fade=0.2, battery=IDEAL | {"reserve_kwh": 4}, tariff=FLAT)
    assert result.table["break_even_cost"][0] == pytest.approx(result.table["yearly_saving"][0])
    assert "once fade is counted" in answer(result)
