import json
import re
import warnings

import numpy as np
import pytest

from ems_gym import InputError, Notice, PeakCharge, Tariff, Tier, compare
from ems_gym.env.replay import SiteReplay
from ems_gym.foresight.hindsight import ForesightProblem
from ems_gym.view.settings import Settings
from tests.helpers import DATA, Steady, cli, flat_site, measured, needs_data, play, started

EVENINGS = [[0] * 16 + [1] * 5 + [0] * 3] * 12
NEVER = [[0] * 24] * 12
RECORD = {
    "name": "A made-up rate",
    "energyratestructure": [[{"rate": 0.1, "adj": 0.02}], [{"rate": 0.3, "sell": 0.05, "unit": "kWh"}]],
    "energyweekdayschedule": EVENINGS,
    "energyweekendschedule": NEVER,
}
FLAT_DEMAND = {"flatdemandstructure": [[{"rate": 9}]], "flatdemandmonths": [0] * 12}


@pytest.fixture
def read(tmp_path):
    def read(content=None, **fields):
        (tmp_path / "rate.json").write_text(json.dumps(RECORD | fields if content is None else content), "utf-8-sig")
        with warnings.catch_warnings(record=True, action="always") as said:
            return Tariff.read(tmp_path / "rate.json"), " ".join(str(one.message) for one in said)

    return read


@needs_data
@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@pytest.mark.parametrize(
    ("record", "scale", "pysam"),
    [
        ("aps_et2_residential_tou", 0.06, [998.91, 0, 202.92, 1201.83]),
        ("aps_r2_residential_tou_demand", 0.06, [705.34, 287.34, 155.88, 1148.56]),
        ("sdge_altou_commercial", 1, [19670.91, 34109.50, 9202.92, 62983.34]),
    ],
)
def test_bills_equal_pysams_to_the_cent(record, scale, pysam):
    load = scale * measured("aargau").frame["load_kw"].to_numpy()
    site = flat_site(np.r_[load, load[0]][:35040], days=365, step="15min", start="2018-01-01", tz="Etc/GMT+7")
    episode = {"start": "2018-01-01", "days": 365, "tariff": Tariff.read(DATA / "tariffs" / f"{record}.json")}
    assert play(started(site, **episode), 0)["bill"].sum() == pytest.approx(pysam[3], abs=0.005)
    row = compare(site, {"idle": Steady()}, **episode).table.loc["idle"]
    assert row[["energy_bill", "peak_bill", "fixed_bill", "bill"]].tolist() == pytest.approx(pysam, abs=0.005)


@needs_data
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_real_records_match_pysam_or_are_refused_by_name(tmp_path):
    load, pv = measured("seattle").frame[["load_kw", "pv_kw"]].to_numpy().reshape(-1, 3, 2).mean(axis=1).T
    year = {"days": 365, "step": "15min", "start": "2018-01-01", "tz": "Etc/GMT+8"}
    cases = {"no_pv": flat_site(load, **year)} | dict.fromkeys(
        ["net_billing", "net_metering"], flat_site(load, pv, **year)
    )
    refusals = []
    for label, entry in json.loads((DATA / "tariffs" / "records.json").read_text()).items():
        (file := tmp_path / "rate.json").write_text(json.dumps(entry["record"]))
        try:
            tariffs = {
                case: Tariff.read(file, "net-metering" if case == "net_metering" else "net-billing") for case in cases
            }
        except InputError as error:
            refusals.append(re.search(r"does not bill (.*?) \(", str(error))[1])
            continue
        for case, site in cases.items():
            problem = ForesightProblem.of(*SiteReplay(site, Settings(tariff=tariffs[case])).episode(0, 365))
            assert problem.bills_without_battery().sum() == pytest.approx(entry["pysam"][case]["total"], abs=0.03), (
                label
            )
    assert sorted(refusals) == [*["a demand ratchet"] * 2, "demand in kVA", "tiers whose limits have mixed units"]


def test_blocks_become_tiers_that_have_hours_only_where_the_periods_differ(read):
    blocks = [
        [
            {"rate": first, "max": 10, "unit": "kWh daily"},
            {"rate": first + 0.1, "max": 30, "unit": "kWh daily"},
            {"rate": last},
        ]
        for first, last in ((0.1, 0.25), (0.3, 0.35))
    ]
    demand = [[{"rate": 0, "max": 10}, {"rate": 9, "max": 50}, {"rate": 7}]]
    tariff, _ = read(energyratestructure=blocks, flatdemandstructure=demand, mincharge=0.6, minchargeunits="$/day")
    assert set(tariff.tiers) == {
        Tier(10, 0.1, per="day"),
        Tier(30, 0.05, per="day", hours="mon-fri 00:00-16:00, mon-fri 21:00-24:00, sat-sun 00:00-24:00"),
        Tier(30, -0.05, per="day", hours="mon-fri 16:00-21:00"),
    }
    assert (tariff.peaks, tariff.monthly_minimum) == ((PeakCharge(tiers=[(10, 9), (50, -2)]),), pytest.approx(18.25))


@pytest.mark.parametrize(
    ("rule", "netting", "evening_sell"),
    [("net-metering", "rollover", 0), ("net-billing", "step", 0.05), ("0.07", "step", 0.07), (0, "step", 0)],
)
def test_the_users_export_rule_takes_the_place_of_the_records(rule, netting, evening_sell, tmp_path):
    (file := tmp_path / "rate.json").write_text(json.dumps(RECORD | {"dgrules": "Buy All Sell All"}))
    with pytest.warns(Notice, match="is used instead"):
        tariff = Tariff.read(file, export_rule=rule)
    view = started(flat_site(), start="2024-01-08", tariff=tariff).view
    assert (tariff.netting, view.sell_price[17 * 6], tariff.export_unstated) == (netting, evening_sell, False)


def test_a_missing_export_rule_is_on_the_page_only_if_the_site_exports(read, tmp_path):
    tariff, _ = read()
    assert compare(flat_site(), {"idle": Steady()}, tariff=tariff).summary()["notes"] == []
    words = ["compare", "--days", 1, "-c", "rule", "--tariff", tmp_path / "rate.json", "--out", tmp_path / "out"]
    assert "names no export rule, so exports earn only" in " ".join(cli(*words).out.split())
    assert "--export-rule" in (tmp_path / "out" / "report.html").read_text()
    assert "so exports earn only" not in cli(*words, "--export-rule", "net-billing").err
    assert "net-metering, net-billing or a price" in cli(*words, "--export-rule", "nem").err
    assert "Give one with --tariff" in cli("compare", "--export-rule", "net-billing").err
    (tmp_path / "t.toml").write_text("[tariff]")
    with pytest.raises(InputError, match="only to a US rate record"):
        Tariff.read(tmp_path / "t.toml", "net-billing")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"enddate": 1483146000}, "expired on 2016-12-31"),
        ({"endDate": {"$date": "2019-05-01T00:00:00Z"}}, "expired on 2019-05-01"),
        ({"enddate": {"$date": {"$numberLong": "1500000000000"}}}, "expired on 2017-07-14"),
        ({"enddate": "1500000000"}, "expired on 2017-07-14"),
        ({"enddate": [1]}, "could not be read"),
        ({"servicetype": "Delivery"}, "covers delivery only"),
        ({"enddate": 4102444800, "servicetype": "Bundled"}, None),
    ],
)
def test_an_expired_or_partial_rate_causes_a_warning(fields, words, read):
    assert words in read(**fields)[1] if words else read(**fields)[1] == read()[1]
    notes = compare(flat_site(), {"idle": Steady()}, tariff=read(**fields)[0]).summary()["notes"]
    assert [words in note for note in notes] == [True] * (words not in (None, "could not be read"))


@pytest.mark.parametrize(
    ("fields", "sell", "words"),
    [
        ({"dgrules": "Net Metering"}, [0, 0], "'Net Metering': exported kWh cancel"),
        ({"dgRules": "Net Metering"}, [0, 0], "own sell rates"),
        ({"usenetmetering": True}, [0, 0], "Net Metering"),
        ({"dgrules": "Net Billing Instantaneous"}, [0, 0.05], "the sell rate of its period"),
        ({"dgrules": "Net Billing Hourly"}, [0, 0.05], "step of 1h"),
        ({}, [0, 0.05], "names no export rule"),
    ],
)
def test_it_says_how_the_export_rule_was_understood(fields, sell, words, read):
    tariff, said = read(**fields)
    with warnings.catch_warnings(action="ignore"):
        frame = tariff.apply(flat_site(sell=9, days=6)).frame
    assert frame.loc[["2024-01-08 15:50+01:00", "2024-01-08 16:00+01:00"], "sell_price"].tolist() == pytest.approx(sell)
    assert frame.loc["2024-01-13 16:00", "buy_price"] == pytest.approx(0.12)
    assert (words in said, tariff.netting) == (True, "rollover" if "Net Metering" in said else "step")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"energyratestructure": [[{"rate": 0.1}, {"rate": 0.2}]] * 2}, "limits do not rise"),
        ({"energyratestructure": [[{"rate": 0.1, "max": 5, "unit": "kWh/hp"}, {"rate": 0.2}]] * 2}, "tiers in kWh/hp"),
        ({"energyratestructure": [[{"rate": 0.1, "max": 5, "sell": 1}, {"rate": 0.2}]] * 2}, "sell rates that change"),
        ({"energyratestructure": [[{"rate": 0.1, "max": kwh}, {"rate": 0.2}] for kwh in (5, 9)]}, "differ between"),
        ({"energyratestructure": [[{"rate": 0.1, "rebate": 1}]] * 2}, "'rebate'"),
        (FLAT_DEMAND | {"flatDemandUnits": "kVA"}, r"demand in kVA \(flatDemandUnits\)"),
        (FLAT_DEMAND | {"flatdemandunit": "kW daily"}, "kW daily"),
        ({"demandratchetpercentage": [0] * 11 + [0.8]}, "ratchet"),
        ({"lookbackpercent": 0.5, "lookbackrange": 11}, "ratchet"),
        ({"coincidentratestructure": [[{"rate": 4}]]}, "coincident"),
        ({"annualmincharge": 12, "fixedchargefirstmeter": 5}, "minimum charge"),
        ({"dgrules": "Buy All Sell All"}, "Buy All Sell All"),
        ({"stormcharge": 3}, "stormcharge"),
        ({"energyweekendschedule": None}, "energyweekendschedule is missing"),
        ({"energyweekendschedule": [[2] * 24] * 12}, "names the period 2"),
        ({"energyratestructure": None}, "detail=full"),
        ({"energyratestructure": [[{"rate": "cheap"}]]}, "finite number"),
    ],
)
def test_what_is_not_billed_is_refused_by_name(fields, words, read):
    with pytest.raises(InputError, match=words):
        read(**fields)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"demandReactPwrCharge": 0.25}, "demandReactPwrCharge, since a site has no reactive power"),
        ({"fixedchargeeaaddl": 4}, "one meter"),
        ({"peakkwcapacitymax": 50}, "who may take"),
        ({"energycomments": "Plus a rider."}, "free text"),
        ({"colour": "green"}, "colour"),
        ({"demandratchetpercentage": [0] * 12, "coincidentratestructure": [[{"rate": 0}]], "mincharge": 0}, ""),
    ],
)
def test_what_cannot_matter_is_reported(fields, words, read):
    tariff, said = read(**fields)
    assert (tariff, words in said, "Not used" in said) == (read()[0], True, bool(words))


def test_a_minimum_that_the_fixed_charge_reaches_cannot_matter(read):
    flat = {"energyratestructure": [[{"rate": 0.1}]], "mincharge": 10, "fixedchargefirstmeter": 10}
    assert "the fixed charge alone" in read(flat)[1]


@pytest.mark.parametrize(
    ("fields", "daily", "monthly"),
    [
        ({"fixedmonthlycharge": 7}, 0, 7),
        ({"fixedchargefirstmeter": 0.5, "fixedchargeunits": "$/day"}, 0.5, 0),
        ({"fixedchargefirstmeter": 60, "fixedchargeunits": "$/year"}, 0, 5),
    ],
)
def test_fixed_charges_in_each_unit(fields, daily, monthly, read):
    tariff, _ = read(**fields)
    assert (tariff.daily_charge, tariff.monthly_charge, tariff.currency) == (daily, monthly, "USD")


def test_a_demand_period_has_one_peak_over_all_its_hours(read):
    demand = {"demandratestructure": [[{"rate": 2}], [{"rate": 5, "adj": 1}]], "demandwindow": 30}
    seasons = {"flatdemandstructure": [[{"rate": 0}], [{"rate": 9}]], "flatdemandmonths": [0] * 10 + [1] * 2}
    tariff, _ = read(**demand, **seasons, demandweekdayschedule=EVENINGS, demandweekendschedule=NEVER)
    assert tariff.peaks == (
        PeakCharge(2, minutes=30, hours="mon-fri 00:00-16:00, mon-fri 21:00-24:00, sat-sun 00:00-24:00"),
        PeakCharge(6, minutes=30, hours="mon-fri 16:00-21:00"),
        PeakCharge(9, minutes=30, months=[11, 12]),
    )


def test_fuel_adjustments_are_billed(read):
    tariff, _ = read(fueladjustmentsmonthly=[0.01] + [0] * 11)
    view = started(flat_site(start="2024-01-31"), start="2024-02-01", tariff=tariff).view
    assert (view.past_buy_price[0], view.buy_price[0]) == pytest.approx((0.13, 0.12))


def test_a_record_reads_the_same_in_each_wrapping(read):
    bulk = {
        "energyRateStrux": [{"energyRateTiers": tiers} for tiers in RECORD["energyratestructure"]],
        "energyWeekdaySched": EVENINGS,
        "energyWeekendSched": NEVER,
    }
    assert read({"items": [RECORD]})[0] == read([RECORD])[0] == read(bulk)[0] == read()[0]
    assert "2 records" in read({"items": [RECORD, {}]})[1]
    with pytest.raises(InputError, match="no record"):
        read({"items": []})


def test_weekdays_weekends_and_months_each_keep_their_own_prices(read):
    weekdays = [[0] * 7 + [1] * 2 + [0] * 15] + [[0] * 18 + [2] * 6] * 11
    weekends = [[2] * 3 + [0] * 21] + [[1] * 24] * 11
    rates = [[{"rate": 0.11, "sell": 0.03}], [{"rate": 0.2, "adj": 0.03, "sell": 0.05}], [{"rate": 0.37, "adj": -0.02}]]
    tariff, _ = read(energyratestructure=rates, energyweekdayschedule=weekdays, energyweekendschedule=weekends)
    frame = tariff.apply(flat_site(start="2024-01-26", days=10, step="1h")).frame
    periods = [(weekends if time.weekday() > 4 else weekdays)[time.month - 1][time.hour] for time in frame.index]
    np.testing.assert_allclose(frame["buy_price"], np.array([0.11, 0.23, 0.35])[periods])
    np.testing.assert_allclose(frame["sell_price"], np.array([0.03, 0.05, 0])[periods])


@pytest.mark.parametrize("fixed", [(12.0, "$/month"), (144.0, "$/year"), (144 / 365, "$/day")])
@pytest.mark.parametrize(
    ("field", "amount", "unit"),
    [
        ("mincharge", 12, "$/month"),
        ("mincharge", 144, "$/year"),
        ("mincharge", 144 / 365, "$/day"),
        ("minmonthlycharge", 12, "$/day"),
        ("annualmincharge", 144, "$/day"),
    ],
)
def test_a_minimum_is_compared_with_the_fixed_charge_in_the_same_unit(fixed, field, amount, unit, read):
    record = {"energyratestructure": [[{"rate": 0.1}]], "minchargeunits": unit}
    record |= {"fixedchargefirstmeter": fixed[0], "fixedchargeunits": fixed[1]}
    assert "the fixed charge alone" in read(record | {field: 0.999 * amount})[1]
    if amount == 144:
        with pytest.raises(InputError, match="yearly minimum charge"):
            read(record | {field: 1.001 * amount})
    else:
        assert read(record | {field: 1.001 * amount})[0].monthly_minimum == pytest.approx(12.012)
