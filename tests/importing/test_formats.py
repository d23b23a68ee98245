"""JSON, Green Button, encodings, and times that are not plain timestamps."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ems_gym import InputError
from ems_gym.importing.parsing import json_tables, sheets
from tests.importing.files import INDEX, SUN, A, B, answer_all, questions_of, read, write

TIMES = INDEX.strftime("%Y-%m-%dT%H:%M:%S").tolist()
UNIX = [int(time.timestamp()) - 3600 for time in INDEX]
ROWS = list(zip(TIMES, A.tolist(), SUN.tolist(), strict=True))
RECORDS = [{"time": time, "load_kw": load, "pv_kw": pv} for time, load, pv in ROWS]
BOTH = {"Consumption": A.tolist(), "Production": SUN.tolist()}
DOCUMENTS = {
    "records": RECORDS,
    "nested records": {
        "created": "2024-05-01T10:00:00",
        "result": {"items": [{"kW": {"load": a, "pv": b}, "flags": [1, 2], "start": time} for time, a, b in ROWS]},
    },
    "rows with names": {"results": [{"columns": ["time", "load_kw", "pv_kw"], "values": ROWS}]},
    "columns with units": {
        "hourly_units": {"time": "iso8601", "load": "kW", "pv": "kW"},
        "hourly": {"time": TIMES, "load": A.tolist(), "pv": SUN.tolist()},
    },
    "named columns": {"unit": "kW", "unix_seconds": UNIX, "series": [{"name": k, "data": v} for k, v in BOTH.items()]},
    "a split frame": {"columns": ["load_kw", "pv_kw"], "index": TIMES, "data": np.c_[A, SUN].tolist()},
    "times as keys": {time: {"load_kw": load, "pv_kw": pv} for time, load, pv in ROWS},
    "columns with times as keys": {f"{name} kW": dict(zip(TIMES, v, strict=True)) for name, v in BOTH.items()},
    "pairs with milliseconds": {
        f"{name} kW": [[1000 * time, kw] for time, kw in zip(UNIX, values, strict=True)]
        for name, values in BOTH.items()
    },
    "a list for each meter": {
        "unit": "kWh",
        "meters": [
            {"type": name, "values": [{"date": time, "value": kw} for time, kw in zip(TIMES, values, strict=True)]}
            for name, values in BOTH.items()
        ],
    },
    "a list for each day": [
        {"date": TIMES[day][:10], "hours": [{"at": t[11:], "load_kw": a, "pv_kw": b} for t, a, b in ROWS[day:][:24]]}
        for day in range(0, 96, 24)
    ],
}


def assert_load_and_pv(path):
    frame = read(path)[0]
    assert frame.index.tz_localize(None).equals(INDEX.as_unit("us"))
    np.testing.assert_allclose(frame[["load_kw", "pv_kw"]].T, [A, SUN])


@pytest.mark.parametrize("shape", DOCUMENTS)
def test_json_of_any_shape_gives_the_same_readings(shape):
    assert_load_and_pv(write(json.dumps(DOCUMENTS[shape]), "a.json"))


def test_json_reads_the_same_however_it_was_saved():
    Path("a.gz").write_bytes(gzip.compress(json.dumps(RECORDS).encode()))
    assert_load_and_pv("a.gz")
    assert_load_and_pv(write(map(json.dumps, RECORDS), "lines.txt"))
    assert_load_and_pv(write("\r\n" + json.dumps(RECORDS, indent=2), "a.json", "utf-16"))
    assert_load_and_pv(write(json.dumps({"padding": "x" * 2_200_000, "data": RECORDS}), "one-line.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(RECORDS)[:-30], "is not valid JSON: .*line 1"),
        ("// saved by hand\n" + json.dumps(RECORDS), "is not valid JSON: .*line 1 column 1"),
        ('{"status": "error", "codes": [1, 2]}', "is JSON, but holds no list of readings"),
        ('{"a":' * 33 + json.dumps(RECORDS) + "}" * 33, "limit for JSON is 32 levels"),
        ("[" * 100_000, "limit for JSON is 32 levels"),
        (json.dumps([{"time": TIMES[0], f"key {number}": 1} for number in range(2100)]), "limit is 2000 columns"),
    ],
    ids=["cut off", "comment", "no readings", "nested", "nested past the parser", "wide"],
)
def test_faulty_json_is_refused_by_name(text, message):
    with pytest.raises(InputError, match=message):
        read(write(text, "a.json"))


@pytest.mark.parametrize(
    ("module", "limit"), [(sheets, "MAX_JSON_BYTES"), (sheets, "MAX_FILE_ROWS"), (json_tables, "_MAX_CELLS")]
)
@pytest.mark.parametrize("shape", ["records", "columns with units"])
def test_the_size_limits_hold_for_json(shape, module, limit, monkeypatch):
    monkeypatch.setattr(module, limit, 90)
    with pytest.raises(InputError, match="too large: the limit for JSON"):
        read(write(json.dumps(DOCUMENTS[shape]), "a.json"))


def interval_block(values, fields="", with_starts=True):
    periods = [f"<timePeriod><start>{time}</start></timePeriod>" * with_starts for time in UNIX]
    readings = (
        f"<IntervalReading>{p}<value>{v}</value></IntervalReading>" for p, v in zip(periods, values, strict=True)
    )
    return f"<IntervalBlock><interval>{fields}<start>{UNIX[0]}</start></interval>{''.join(readings)}</IntervalBlock>"


OWN_UNIT = "<unitOfMeasure>kWH</unitOfMeasure><secondsPerInterval>3600</secondsPerInterval>"
IN_WH = "<entry><ReadingType><uom>72</uom><powerOfTenMultiplier>3</powerOfTenMultiplier></ReadingType></entry>"
IN_THERMS = "<entry><ReadingType><commodity>7</commodity><uom>169</uom></ReadingType></entry>"


@pytest.mark.parametrize(
    "text",
    [
        f"<entry><content>{interval_block(A, OWN_UNIT)}</content></entry>",
        f'\n<?xml version="1.0"?>{interval_block(A, OWN_UNIT, with_starts=False)}',
        f"<feed><entry>{interval_block(A)}</entry>{IN_WH}</feed>",
        f"<feed>{IN_THERMS}<entry>{interval_block(B)}</entry>{IN_WH}<entry>{interval_block(A)}</entry></feed>",
    ],
    ids=["unit in the block", "no starts", "type after the block", "beside gas"],
)
def test_green_button_variants(text):
    frame = read(write(text, "a.xml"))[0]
    assert (frame.index[0].hour, list(frame)) == (0, ["import_kw"])
    np.testing.assert_allclose(frame["import_kw"], A)


def test_green_button_channels_stay_apart():
    in_watts = "<entry><ReadingType><uom>38</uom></ReadingType></entry>"
    with_power = (
        f"<feed>{IN_WH}<entry>{interval_block(A)}</entry>{in_watts}<entry>{interval_block(1000 * A)}</entry></feed>"
    )
    np.testing.assert_allclose(read(write(with_power))[0]["import_kw"], A)
    two_meters = f"<feed>{IN_WH}<entry>{interval_block(A)}</entry>{IN_WH}<entry>{interval_block(B)}</entry></feed>"
    np.testing.assert_allclose(answer_all(write(two_meters), prefer=["the sum"])[0]["import_kw"], A + B)


def test_green_button_without_a_unit_asks_and_with_only_gas_is_refused():
    assert questions_of(write(f"<feed>{interval_block(A)}</feed>"))[0].answers[0].flags == ("--unit", "import=kWh")
    with pytest.raises(InputError, match="is in therms"):
        read(write(f"<feed>{IN_THERMS}<entry>{interval_block(A)}</entry></feed>"))
    with pytest.raises(InputError, match="is XML, but has no Green Button"):
        read(write('<?xml version="1.0"?><prices/>'))


@pytest.mark.parametrize(
    ("heading", "encoding", "line_end"),
    [
        ("消費電力量", "cp932", "\r\n"),
        ("Mængde på måler", "mac_roman", "\r"),
        ("Größe", "mac_roman", "\r"),
        ("Sähkön määrä", "cp1252", "\r\n"),
        ("Größe ° £", "cp1252", "\n"),
        ("Énergie réglée", "cp1252", "\n"),
    ],
)
def test_a_heading_is_decoded_from_its_code_page(heading, encoding, line_end):
    text = line_end.join([f"Time;{heading} (kWh)", *(f"{time};{kw}" for time, kw, _ in ROWS)])
    assert repr(f"{heading} (kWh)") in questions_of(write(text, encoding=encoding))[0].answers[0].label


def local_steps(first_day, minutes):
    start = pd.Timestamp(first_day, tz="Europe/Paris")
    index = pd.date_range(start, start + pd.DateOffset(days=3), freq=f"{minutes}min", inclusive="left")
    return index, pd.Series(1, index).groupby(index.day).cumsum()


def end_of(time, minutes):
    return time + pd.Timedelta(minutes=minutes)


SPELLINGS = {
    "hours as a range": (60, "Tid", lambda t, n: f"{t:%Y-%m-%d} Kl. {t:%H}-{end_of(t, 60):%H}"),
    "a range with points": (30, "Tid", lambda t, n: f"{t:%d.%m.%Y} {t:%H.%M} – {end_of(t, 30):%H.%M}"),
    "a range in its own column": (15, "Dag;Tid", lambda t, n: f"{t:%d.%m.%Y};{t:%H%M}-{end_of(t, 15):%H%M}"),
    "half hours from 1": (30, "日付;コード", lambda t, n: f"{t:%Y/%m/%d};{n}"),
    "quarter hours from 0": (15, "Date;Period", lambda t, n: f"{t:%Y-%m-%d};{n - 1}"),
    "hours from 0": (60, "Date;Hour", lambda t, n: f"{t:%Y-%m-%d};{n - 1}"),
    "clock hours from 0": (60, "Date;Hour", lambda t, n: f"{t:%Y-%m-%d};{t.hour}"),
    "Japanese": (30, "日時", lambda t, n: f"{t:%Y年%m月%d日 %H時%M分}"),
    "five minutes": (5, "Date;No", lambda t, n: f"{t:%Y-%m-%d};{n}"),
    "hour ending": (60, "Date;HE", lambda t, n: f"{t:%Y-%m-%d};HE{n:02}"),
    "hour and quarter": (15, "Date;Hour;Interval", lambda t, n: f"{t:%Y-%m-%d};{(n + 3) // 4};{(n - 1) % 4 + 1}"),
    "hour and minute": (15, "Date;Hour;Minute", lambda t, n: f"{t:%Y-%m-%d};{t.hour};{t.minute}"),
}


@pytest.mark.parametrize("first_day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ranges_and_numbered_periods_across_a_clock_change(spelling, first_day):
    minutes, heading, format_time = SPELLINGS[spelling]
    index, numbers = local_steps(first_day, minutes)
    values = np.resize(A, len(index))
    rows = (f"{format_time(time, n)};{kw}" for time, n, kw in zip(index, numbers, values, strict=True))
    frame = read(write([f"{heading};Load kW", *rows]))[0]
    assert (frame.index.tolist(), frame["load_kw"].tolist()) == (index.tolist(), values.tolist())


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [15, 60])
def test_the_moment_when_summer_time_ends_may_be_stamped_with_the_old_clock(minutes, newest_first):
    index = local_steps("2024-10-26", minutes)[0]
    times = [
        f"{time:%F %R}" if time.isoformat() != "2024-10-27T02:00:00+01:00" else "2024-10-27 03:00" for time in index
    ]
    rows = [f"{time},{kw}" for time, kw in zip(times, np.resize(A, len(index)), strict=True)]
    frame = read(write(["Start,Load kW", *rows[:: -1 if newest_first else 1]]))[0]
    assert frame["load_kw"].tolist() == np.resize(A, len(index)).tolist()


@pytest.mark.parametrize(
    ("heading", "format_time"),
    [
        ("Date/Time", lambda t, n: f" {t:%m/%d}  {t.hour + 1:02}:00:00"),
        ("Time stamp", lambda t, n: f'"{t:%b} {t.day}, {t:%I:%M %p}"'),
        ("Datum,Zeit", lambda t, n: f"{t:%d.%m.},{t:%H:%M}"),
        ("Hour of year", lambda t, n: n + 1),
        ("Nr", lambda t, n: n),
    ],
)
def test_a_typical_year_is_placed_in_the_given_year_on_standard_time(heading, format_time):
    year, values = pd.date_range("2023-01-01", periods=8760, freq="h"), np.resize(A, 8760)
    write([f"{heading},Load kW", *(f"{format_time(time, n)},{values[n]}" for n, time in enumerate(year))])
    frame = read("a.csv", year=2021)[0]
    assert (frame.index[0].isoformat(), frame["load_kw"].tolist()) == ("2021-01-01T00:00:00+01:00", values.tolist())


def test_late_hourly_readings_on_the_half_hour_stay_there():
    times = (INDEX + pd.to_timedelta(1800 + np.resize([5, 40, 20], 96), "s")).strftime("%FT%T+05:30")
    frame = read(write(["Start,Load kW", *(f"{time},{kw}" for time, kw in zip(times, A, strict=True))]), "UTC")[0]
    assert frame.index[0].isoformat() == "2024-01-29T19:00:00+00:00"


@pytest.mark.parametrize("first_day", ["2024-03-30", "2024-10-26"])
def test_a_row_for_each_day_with_a_numbered_column_for_each_hour(first_day):
    index = local_steps(first_day, 60)[0]
    days = {str(day): values.tolist() for day, values in pd.Series(A[: len(index)], index).groupby(index.date)}
    header = ",".join(["Date", *(f"Load kWh H{hour}" for hour in range(1, 26))])
    write([header, *(",".join([day, *map(str, values)]) for day, values in days.items())])
    write(json.dumps([{"date": day, "load_kwh": values} for day, values in days.items()]), "a.json")
    for frame, _ in map(read, ["a.csv", "a.json"]):
        assert (frame.index.tolist(), frame["load_kw"].tolist()) == (index.tolist(), A[: len(index)].tolist())
