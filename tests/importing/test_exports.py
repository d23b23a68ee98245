import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pytest

from ems_gym import InputError, read_export
from tests.helpers import DATA, needs_data

INDEX = pd.date_range("2023-10-28", "2023-10-31", freq="15min", tz="Europe/Berlin", inclusive="left")
RNG = np.random.default_rng(0)
TAKEN, GIVEN = (RNG.integers(0, 900, len(INDEX)) * 0.004 for _ in range(2))  # kW; whole Wh in a quarter of an hour
STEP = pd.Timedelta("15min")


def table(header, *columns, sep=";"):
    rows = (
        sep.join(
            f"{cell:.6f}".replace(".", "," if sep == ";" else ".") if isinstance(cell, float) else cell for cell in row
        )
        for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows]) + "\n"


def at(spelling, shift=0):
    return (INDEX + shift * STEP).strftime(spelling)


def long_table():
    day = np.where((INDEX.hour > 6) & (INDEX.hour < 22), "Dag", "Nacht")
    rows = [
        (date, clock, f"{kind} {register}", value / 4, "kWh")
        for date, clock, register, *values in zip(at("%d-%m-%Y"), at("%H:%M:%S"), day, TAKEN, GIVEN, strict=True)
        for kind, value in zip(("Afname", "Injectie"), values, strict=True)
    ]
    return table("Van datum;Van tijdstip;Telwerk;Volume;Eenheid", *zip(*rows, strict=True))


def counters():
    stamps, high = INDEX.append(INDEX[-1:] + STEP).strftime("%Y-%m-%d %H:%M"), INDEX.hour > 6
    totals = [np.r_[0, np.cumsum(values / 4)] + 1234.5 for values in (TAKEN * high, TAKEN * ~high, GIVEN, 0 * GIVEN)]
    return table("time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh", stamps, *totals, sep=",")


ENDS_ON_THE_OLD_CLOCK = (INDEX.tz_localize(None) + STEP).strftime("%d.%m.%Y %H:%M")
METERS = {
    "german, with a row of units": table(
        "Anlage 12\nDatum und Uhrzeit;Netzbezug;Einspeisung\n[dd.MM.yyyy];[Wh];[Wh]",
        at("%d.%m.%Y %H:%M"),
        TAKEN * 250,
        GIVEN * 250,
    ),
    "french, with end stamps": table(
        "Horodatage;Énergie soutirée (kWh);Énergie injectée (kWh)", at("%d/%m/%Y %H:%M", 1), TAKEN / 4, GIVEN / 4
    ),
    "ends on the clock of the interval": table("Zeit;Bezug kW;Einspeisung kW", ENDS_ON_THE_OLD_CLOCK, TAKEN, GIVEN),
    "00:00 under the date that it ends": table(
        "Datum;Uhrzeit;Bezug kW;Einspeisung kW", at("%d.%m.%Y"), ENDS_ON_THE_OLD_CLOCK.str[-5:], TAKEN, GIVEN
    ),
    "dutch, long": long_table(),
    "counters for two tariffs": counters(),
    "a range of clock times": table(
        "Datum;Zeit;Verbrauch [kW];Einspeisung [kW]", at("%d.%m.%Y"), at("%H:%M-") + at("%H:%M", 1), TAKEN, GIVEN
    ),
    "seconds since 1970, export negative": table(
        "timestamp,importW,exportW", (INDEX.as_unit("s").asi8 + 2).astype(str), TAKEN * 1000, GIVEN * -1000, sep=","
    ),
    "utc in the heading, and costs": table(
        "Time (UTC),From grid (MW),To grid (MW),Import cost (EUR)",
        INDEX.tz_convert("UTC").strftime("%Y-%m-%d %H:%M"),
        TAKEN / 1000,
        GIVEN / 1000,
        TAKEN,
        sep=",",
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(content, tz="Europe/Berlin", **hints):
        (tmp_path / "export.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(category=UserWarning, action="ignore"):
            return read_export(tmp_path / "export.csv", tz, **hints)

    return read


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("vendor", METERS)
def test_meters_of_any_make_give_the_same_powers(vendor, newest_first, read):
    lines = METERS[vendor].splitlines()
    top = next(at for at, line in enumerate(lines) if line[0].isdigit())
    frame = read("\n".join(lines[:top] + lines[top:][:: -1 if newest_first else 1]))
    assert frame.index.equals(INDEX.as_unit("us"))
    np.testing.assert_allclose(frame[["import_kw", "export_kw"]].T, [TAKEN, GIVEN], atol=1e-6)


def test_a_signed_grid_power_is_split_and_a_battery_is_left_out(read):
    frame = read(
        table(
            "Tijd;Net (W);Batterij (W);Zonne-energie (W)",
            at("%d-%m-%Y %H:%M"),
            (TAKEN - GIVEN) * 1000,
            TAKEN,
            GIVEN * 1000,
        )
    )
    assert set(frame) == {"import_kw", "export_kw", "pv_kw"}
    np.testing.assert_allclose(frame["export_kw"], np.maximum(GIVEN - TAKEN, 0), atol=1e-9)


def test_a_row_for_each_day_and_a_column_for_each_time(read):
    clocks = ",".join(f"{hour % 24}:00" for hour in range(1, 25))
    rows = "".join(
        f"{day}/01/2024,Consumption kWh,{','.join(map(str, TAKEN[24 * at :][:24]))}\n"
        for at, day in enumerate((13, 14))
    )
    frame = read(f"Date,Channel,{clocks}\n{rows}")
    assert frame.index[0].isoformat() == "2024-01-13T00:00:00+01:00"
    np.testing.assert_allclose(frame["load_kw"], TAKEN[:48])


@pytest.mark.parametrize("hour", ["{0}", "{1}", "{0:02} - {1:02}"])
def test_a_column_of_whole_hours(hour, read):
    frame = read(
        table("Date;Hour;Price EUR/kWh", ["2024-01-15"] * 24, [hour.format(at, at + 1) for at in range(24)], TAKEN[:24])
    )
    assert frame.index[0].isoformat() == "2024-01-15T00:00:00+01:00"
    np.testing.assert_allclose(frame["price"], TAKEN[:24])


def test_a_consumption_that_stops_during_export_is_the_import(read):
    net = TAKEN - GIVEN
    frame = read(
        table("Tijd;Verbruik kW;Teruglevering kW;Opwek kW", at("%Y-%m-%d %H:%M"), net.clip(0), (-net).clip(0), GIVEN)
    )
    assert set(frame) == {"import_kw", "export_kw", "pv_kw"}


def test_a_counter_that_starts_anew_each_day(read):
    stamps = pd.date_range("2024-05-13", periods=49, freq="h")
    sun = np.maximum(np.sin((stamps.hour - 6) * np.pi / 12), 0).round(3)
    today = pd.Series(sun).groupby(stamps.day).cumsum() - sun
    frame = read(table("Time,Yield today (kWh)", stamps.astype(str), today, sep=","))
    np.testing.assert_allclose(frame["pv_kw"], sun[:48], atol=1e-9)


@pytest.mark.parametrize(
    ("heading", "price"), [("Prijs (€/kWh)", 12.5), ("Preis ct/kWh", 0.125), ("Prix EUR par MWh", 0.0125)]
)
def test_prices_come_out_for_each_kwh(heading, price, read):
    assert read(table(f"Date;{heading}", at("%Y-%m-%d %H:%M"), np.full(len(INDEX), 12.5)))[
        "price"
    ].tolist() == pytest.approx([price] * len(INDEX))


def test_when_the_step_changes_prices_are_held_and_energies_are_joined(read):
    stamps = (
        pd.date_range("2024-01-15", periods=24, freq="h")
        .append(pd.date_range("2024-01-16", periods=96, freq="15min"))
        .astype(str)
    )
    values = np.resize([1.0, 3.0], 120)
    assert read(table("Time;Price /kWh", stamps, values))["price"].tolist() == [
        *np.repeat(values[:24], 4),
        *values[24:],
    ]
    assert read(table("Time;Load kWh", stamps, values))["load_kw"].tolist() == [*values[:24], *[8.0] * 24]


STAMPS = at("%Y-%m-%d %H:%M")
WHOLE_WH = [f"{value:,.0f}".replace(",", ".") for value in TAKEN * 1000]


@pytest.mark.parametrize(
    ("content", "flag", "hints"),
    [
        (table("Zeit;Kanal A (kW)", STAMPS, TAKEN), "--load", {"columns": {"load": "kanal a"}}),
        (table("Zeit;Verbrauch", STAMPS, TAKEN), "--unit", {"unit": "kW"}),
        (table("Zeit;Verbrauch W", STAMPS, WHOLE_WH), "--decimal", {"decimal": ","}),
        (table("Zeit;Verbrauch kW", STAMPS[5:-9], TAKEN[5:-9]), "--stamps", {"stamps": "start"}),
        (table("Zeit;Verbrauch Haus kW;Verbrauch Garage kW", STAMPS, TAKEN, GIVEN), "--load", {"columns": {"load": 2}}),
        (table("", STAMPS, TAKEN), "--load", {"columns": {"load": 2}, "unit": "kW"}),
    ],
    ids=lambda value: str(value)[:28],
)
def test_what_cannot_be_inferred_is_asked_for_and_the_answer_works(content, flag, hints, read):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **hints)["load_kw"][INDEX[20]] == pytest.approx(TAKEN[20])


def test_a_meter_that_ignores_summer_time_is_asked_about_and_the_site_keeps_its_zone(read):
    content = table("Time;Load kW", pd.date_range("2024-03-31", periods=24, freq="h").astype(str), TAKEN[:24] + 1)
    with pytest.raises(InputError, match="--clock standard"):
        read(content)
    frame = read(content, clock="standard")
    assert (len(frame), frame.index[-1].isoformat()) == (24, "2024-04-01T00:00:00+02:00")


@pytest.mark.parametrize("seed", range(6))
def test_mangled_files_only_ever_succeed_or_raise_our_error(seed, read):
    rng, outcomes = np.random.default_rng(seed), set()
    scraps = [
        b'"',
        b"\0",
        b";",
        b",",
        b"\n",
        b"\r",
        b"9" * 30,
        b"-",
        b":",
        b"1e999",
        b"\xff\xfe",
        b"+99:99",
        b"24:00",
        "²٣é".encode(),
        b"0000",
    ]
    sources = [content.encode() for content in METERS.values()]
    for _ in range(60):
        content = bytearray(sources[rng.integers(len(sources))][: rng.choice([90, 200, 900, 3000])])
        if rng.random() < 0.1:
            content = bytearray(gzip.compress(content, mtime=0))
        for _ in range(rng.integers(4)):
            where = rng.integers(len(content) + 1)
            content[where : where + rng.choice([0, 1, 3, 40])] = scraps[rng.integers(len(scraps))] * rng.integers(2)
        try:
            outcomes.add(type(read(bytes(content), stamps="start")))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {pd.DataFrame, InputError}


@needs_data
def test_each_real_sample_gives_its_expected_intervals_and_totals():
    samples = json.loads((DATA / "exports" / "expected.json").read_text())
    assert len(samples) == 9
    for name, expected in samples.items():
        frame = read_export(DATA / "exports" / name, expected["tz"])
        span = len(frame), frame.index[0].isoformat(), frame.index[-1].isoformat()
        assert span == (expected["rows"], expected["first_start"], expected["last_start"]), name
        totals = {f"{column}h": frame[column].sum() * expected["step_minutes"] / 60 for column in frame}
        found = {"mean_price_per_kwh": frame["price"].mean()} if "price" in frame else totals
        assert found == pytest.approx(expected["values"], rel=2e-5), name
