"""Tariffs and a battery's rules, on the command line and in results."""

import json
import shlex
from pathlib import Path

import pytest

from controllers import Rule
from ems_gym import Battery, Grid, Notice, PeakCharge, Period, Site, Tariff, compare, load_results
from tests.helpers import Scripted, Steady, cli, flat_site, house

TOML = "[tariff]\nbuy = 0.2\ndaily_charge = 0.5\ncurrency = 'EUR'\n[[tariff.peaks]]\nper_kw = 31\n"
TARIFF = Tariff(0.2, daily_charge=0.5, currency="EUR", peaks=[PeakCharge(31)])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    house().write("site.csv")
    house().frame[["load_kw", "pv_kw"]].to_csv("meter.csv")
    (tmp_path / "t.toml").write_text(TOML)
    (tmp_path / "all.toml").write_text(f"{TOML}[data]\nfiles = ['meter.csv']\n")
    (tmp_path / "flat.toml").write_text("[tariff]\nbuy = 0.4\n[data]\nfiles = ['site.csv']\n")
    (tmp_path / "own.toml").write_text("[data]\nfiles = ['site.csv']\n")


def summary(*words):
    return json.loads(cli(*words, "-c", "rule", "--days", 3, "--json").out)


@pytest.mark.parametrize(
    "words", ["site.csv --tariff t.toml", "site.csv --config t.toml", "all.toml", "flat.toml --tariff t.toml"]
)
def test_a_tariff_reaches_the_bill_by_every_way(words):
    expected = compare(house(), {"rule": Rule()}, days=3, tariff=TARIFF).table.loc["rule"]
    found = summary("compare", *words.split())["controllers"]["rule"]
    assert (found["bill"], found["peak_bill"], found["fixed_bill"]) == pytest.approx(
        (expected.bill, expected.peak_bill, 1.5)
    )


def test_each_rule_has_a_flag():
    flags = "--reserve-kwh 2 --standby-kw 0.1 --no-grid-charging --no-battery-export --curtail"
    found = summary("compare", "site.csv", *flags.split())
    battery = Battery(reserve_kwh=2, standby_kw=0.1, grid_charging=False, battery_export=False)
    assert (Battery(**found["settings"]["battery"]), Grid(**found["settings"]["grid"])) == (battery, Grid(curtail=True))
    assert "a switch cut its power" in found["controllers"]["rule"]["notes"][0]


@pytest.mark.parametrize("flag", ["--config", "--tariff"])
def test_an_import_names_what_the_site_cannot_carry_and_its_next_command_brings_that(flag):
    result = cli("import", "meter.csv", flag, "t.toml", "-o", "new.csv")
    assert "does not carry the tariff's peaks, daily_charge, currency" in " ".join(result.err.split())
    assert summary(*shlex.split(result.out.rpartition("Next: ems-gym")[2]))["no_battery"][
        "fixed_bill"
    ] == pytest.approx(1.5)


def test_an_import_says_when_it_averages_prices():
    house("30min").frame["buy_price"].rename("price (EUR/kWh)").to_csv("prices.csv")
    assert (
        "every 30 min, are averaged over each 60 min" in cli("import", "meter.csv", "prices.csv", "-o", "new.csv").out
    )


def test_the_sites_of_a_study_may_differ_in_prices_but_not_in_charges():
    flat, own = summary("compare", "flat.toml", "own.toml")["sites"].values()
    assert flat["no_battery_bill"] == summary("compare", "flat.toml")["no_battery_bill"] != own["no_battery_bill"]
    Path("dear.toml").write_text(Path("all.toml").read_text().replace("buy = 0.2", "buy = 0.4"))
    cheap, dear = (one["no_battery"] for one in summary("compare", "all.toml", "dear.toml")["sites"].values())
    assert (dear["energy_bill"], dear["peak_bill"]) == pytest.approx((2 * cheap["energy_bill"], cheap["peak_bill"]))
    assert cheap == summary("compare", "all.toml")["no_battery"]
    result = cli("compare", "flat.toml", "all.toml")
    assert (result.status, "peak and fixed charges" in result.err) == (2, True)


def test_the_terminal_splits_the_bill_in_its_currency():
    out = cli("compare", "site.csv", "--tariff", "t.toml", "-c", "sdp", "--days", 3).out
    assert all(word in out for word in ("energy", "peaks", "fixed", "1.50", " EUR ("))


def test_results_hold_the_parts_and_each_months_peak_also_when_saved():
    site = flat_site([1, 3, 2, 2], days=4, step="6h", start="2024-01-30")
    episode = {"start": "2024-01-30", "battery": Battery(24, 1, 1, 1, 1), "tariff": TARIFF}
    result = compare(site, {"shaving": Scripted([1, -1, 0, 0])}, out="results", **episode)
    summary = result.summary()
    fees = [2 * 3, 2 * 31 / 29 * 3]
    assert [(one["month"], one["peak_kw"]) for one in summary["no_battery"]["peaks"]] == [
        ("2024-01", 3),
        ("2024-02", 3),
    ]
    assert [one["fee"] for one in summary["no_battery"]["peaks"]] == pytest.approx(fees)
    row = result.table.loc["shaving", ["energy_bill", "peak_bill", "fixed_bill", "saving"]]
    assert row.tolist() == pytest.approx([4 * 48 * 0.2, sum(fees) * 2 / 3, 2, sum(fees) / 3])
    loaded = load_results("results")
    assert (loaded.summary(), loaded.settings.tariff, loaded.currency) == (summary, TARIFF, "EUR")


def test_a_run_is_not_reused_under_another_peak_charge():
    for per_kw in (1, 2):
        result = compare(house(), {"idle": Steady()}, days=2, out="results", tariff=Tariff(peaks=[PeakCharge(per_kw)]))
    assert result.reused_runs == 0


def test_standby_power_is_the_batterys_own_loss():
    result = compare(house(), {"idle": Steady()}, days=2, tariff=Tariff(0.2, 0.2), battery=Battery(standby_kw=0.1))
    assert result.table.loc["idle", "saving"] == pytest.approx(-48 * 0.1 * 0.2)


def test_results_say_when_a_peak_is_above_the_last_step():
    with pytest.warns(Notice, match="above the last step"):
        result = compare(flat_site(3.0), {"idle": Steady()}, tariff=Tariff(peaks=[PeakCharge(steps=[(2, 5)])]))
    assert "2024-01 is above the last step" in result.table.loc["idle", "notes"][0]
    assert result.summary()["notes"][0].startswith("No battery")


def test_stored_energy_is_not_credited_with_a_step_that_only_perfect_foresight_would_lose():
    tariff = Tariff(0.2, peaks=[PeakCharge(steps=[(1.1, 0), (20, 310)])])
    site, battery = flat_site([2, 0, 1, 1], step="6h"), Battery(20, 3, 3, 1, 1, initial_kwh=6)
    filling = Scripted([0] * 7 + [2])
    row = compare(site, {"p": filling}, start="2024-01-08", tariff=tariff, battery=battery).table.loc["p"]
    assert (row["settlement"], row["saving"]) == pytest.approx((12 * 0.2, 0), abs=1e-5)
    assert "dearer step" in row["notes"][0]


def test_an_import_at_a_fixed_price_still_remembers_the_market():
    house().frame["buy_price"].rename("price (EUR/kWh)").to_csv("prices.csv")
    cli("import", "meter.csv", "prices.csv", "--tariff", "t.toml", "-o", "new.csv")
    assert Site.read("new.csv").frame["market_price"].tolist() == house().frame["buy_price"].tolist()
    house().frame["buy_price"][:99].rename("price (EUR/kWh)").to_csv("prices.csv")
    assert "left out the prices" in cli("import", "meter.csv", "prices.csv", "--tariff", "t.toml", "-o", "new.csv").out


def test_a_tariff_that_takes_the_place_of_another_says_so():
    assert "takes the place" in cli("compare", "flat.toml", "--tariff", "t.toml", "-c", "rule", "--days", 1).err
    with pytest.warns(Notice, match="goes back to its market prices"):
        compare(Tariff(markup=0.1).apply(house()), {"idle": Steady()}, days=1, tariff=Tariff(peaks=[PeakCharge(1)]))


@pytest.mark.parametrize(
    ("tariff", "words"),
    [
        (Tariff(periods=[Period(0.2, "7-23"), Period(0.5, "16-19", sell=0.1)]), "price of period 2 never counts"),
        (Tariff(periods=[Period(0.0, "1-2"), Period(add=0.1), Period(add=0.2, hours="1-2")]), "add of period 3"),
        (Tariff(peaks=[PeakCharge(minimum_kw=3)]), "costs nothing"),
    ],
)
def test_a_part_of_a_tariff_that_can_never_be_billed_is_mentioned(tariff, words):
    with pytest.warns(Notice):
        (note,) = compare(house(), {"idle": Steady()}, days=1, tariff=tariff).summary()["notes"]
    assert words in note
