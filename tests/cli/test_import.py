import json

import numpy as np
import pandas as pd
import pytest

from ems_gym import Site
from tests.helpers import cli

INDEX = pd.date_range("2024-01-01", "2024-01-15", freq="15min", inclusive="left", name="Time")
RNG = np.random.default_rng(0)
METER = pd.DataFrame({"Import (kW)": RNG.random(len(INDEX)), "Export (kW)": RNG.random(len(INDEX)) / 9}, INDEX).round(3)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_import(*arguments):
    return cli("import", *arguments, "-o", "site.csv", "--tz", "Europe/Paris")


def test_daily_files_pv_and_prices_are_joined(tmp_path):
    (tmp_path / "meter").mkdir()
    for day, part in METER.groupby(INDEX.day):  # alone, each of the first twelve could be either way round
        part.to_csv(f"meter/{day}.csv", date_format="%d/%m/%Y %H:%M")
    pd.Series(2000, pd.date_range("2023-12-31", "2024-01-20", freq="5min"), name="Solar (W)").to_csv("pv.csv")
    hours = pd.date_range("2023-12-31", "2024-01-20", freq="h", tz="UTC")
    pd.Series(hours.hour * 10, hours, name="Price (EUR/MWh)").to_csv("prices.csv")
    result = run_import("meter", "pv.csv", "prices.csv")
    frame = Site.read("site.csv").frame
    assert frame.index.tz_localize(None).equals(INDEX.as_unit("us"))
    np.testing.assert_allclose(frame["load_kw"], METER["Import (kW)"] - METER["Export (kW)"] + 2)
    assert frame["buy_price"].tolist()[3:9] == [0.23, 0, 0, 0, 0, 0.01]
    assert all(
        words in result.out for words in ("13 more", "'Solar (W)' in W", "1,344 steps of 15 min", "PV 672.0 kWh")
    )


def test_without_pv_the_site_is_net_metered():
    METER.to_csv("meter.csv")
    assert "--price" in run_import("meter.csv").err
    assert "net-metered" in run_import("meter.csv", "--price", "0,25", "--sell-price", "0.05").out
    frame = Site.read("site.csv").frame
    np.testing.assert_array_equal(frame[["load_kw", "pv_kw"]], METER)
    assert frame.iloc[0, 2:].tolist() == [0.25, 0.05]


def test_gaps_are_filled_from_the_past_and_long_ones_only_on_request(tmp_path):
    METER.drop(INDEX[[*range(10, 13), *range(200, 240)]]).to_csv("meter.csv")
    refused = run_import("meter.csv", "--price", 0.2)
    assert refused.status == 2
    assert "from 2024-01-03 02:00 to 2024-01-03 12:00" in refused.err
    assert not (tmp_path / "site.csv").exists()
    assert "filled 43 missing" in run_import("meter.csv", "--price", 0.2, "--fill").out
    load = Site.read("site.csv").frame["load_kw"].tolist()
    assert load[10:13] == [load[9]] * 3
    assert load[200:240] == load[104:144]


def test_nights_that_an_inverter_leaves_out_are_dark():
    sun = pd.Series(np.sin((INDEX.hour - 8) * np.pi / 8), INDEX, name="PV (kW)").round(3).between_time("08:00", "16:00")
    sun.to_csv("pv.csv")
    METER.to_csv("meter.csv")
    assert "13 nights" in run_import("meter.csv", "pv.csv", "--price", 0.2, "--stamps", "start").out
    assert Site.read("site.csv").frame["pv_kw"].sum() == pytest.approx(sun.sum())


def test_fill_does_not_bridge_to_a_stray_date():
    pd.concat([METER, METER[:1].shift(2000, "D")]).to_csv("meter.csv")
    assert "stray date" in run_import("meter.csv", "--price", 0.2, "--fill").err


def test_files_with_the_same_heading_are_told_apart_by_name():
    for name, column in zip(("house.csv", "roof.csv"), METER, strict=True):
        METER[column].rename("Value").to_csv(name)
    assert (
        run_import(
            "house.csv", "roof.csv", "--load", "house.csv", "--pv", "roof.csv:Value", "--unit", "kW", "--price", 0.2
        ).status
        == 0
    )
    np.testing.assert_array_equal(Site.read("site.csv").frame[["load_kw", "pv_kw"]], METER)


def test_an_input_is_never_overwritten_and_a_wrong_column_is_named():
    METER.to_csv("site.csv")
    assert "would be lost" in run_import("site.csv", "--price", 0.2).err
    METER.to_csv("meter.csv")
    assert "--pv 'roof' names no column" in run_import("meter.csv", "--pv", "roof").err


def test_one_command_goes_from_an_export_and_a_tariff_to_a_comparison(tmp_path):
    METER.to_csv("meter.csv")
    (tmp_path / "home.toml").write_text(
        '[data]\nfiles = ["met*.csv"]\ntz = "Europe/Paris"\n[battery]\ncapacity_kwh = 4\n[tariff]\nbuy = 0.3'
    )
    result = json.loads(
        cli("compare", "home.toml", "-c", "rule", "--start", "2024-01-01", "--max-charge-kw", 2, "--json").out
    )
    assert result["no_battery_bill"] == pytest.approx(
        0.3 / 4 * (METER["Import (kW)"] - METER["Export (kW)"]).clip(lower=0).sum()
    )
    assert [result["settings"]["battery"][key] for key in ("capacity_kwh", "max_charge_kw")] == [4, 2]


def test_a_tariff_given_to_both_import_and_compare_counts_once(tmp_path):
    METER.assign(**{"Price (ct/kWh)": 10}).to_csv("meter.csv")
    (tmp_path / "home.toml").write_text('[data]\nfiles = ["site.csv"]\n[tariff]\nmarkup = 0.15\ntax = 0.2')
    assert run_import("meter.csv", "--config", "home.toml").status == 0
    once, twice = (json.loads(cli("compare", name, "-c", "rule", "--json").out) for name in ("site.csv", "home.toml"))
    assert once["no_battery_bill"] == twice["no_battery_bill"]
    assert Site.read("site.csv").frame["buy_price"].iloc[0] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("toml", "flags", "buy", "sell"),
    [
        ("[tariff]\nmarkup = 0.05\ntax = 0.2", [], 0.36, 0),
        ("[tariff]\nbuy = 0.4\ntax = 0.2", [], 0.3, 0),
        ("[tariff]\nsell = 0.01", ["--sell-price", 0.08], 0.25, 0.08),
        ("[data]\ndecimal = ','", ["--decimal", "."], 0.25, 0),
    ],
)
def test_the_next_command_bills_the_prices_that_were_imported(toml, flags, buy, sell, tmp_path):
    METER.to_csv("meter.csv")
    (tmp_path / "home.toml").write_text(f"[battery]\ncapacity_kwh = 4\n{toml}")
    words = run_import("meter.csv", "--price", 0.25, "--config", "home.toml", *flags).out.split("Next: ems-gym ")[1]
    result = json.loads(cli(*words.split(), "-c", "rule", "--start", "2024-01-01", "--json").out)
    net = METER["Import (kW)"] - METER["Export (kW)"]
    assert result["no_battery_bill"] == pytest.approx((buy * net.clip(lower=0) + sell * net.clip(upper=0)).sum() / 4)
    assert result["settings"]["battery"]["capacity_kwh"] == 4
