"""What looks like a gap or like a load, but is something else."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ems_gym import InputError, Questions, Site
from tests.importing.files import INDEX, SUN, A, B, C, questions_of, read, run_import, save, write

NET = (A - 2 * SUN).round(3)
MOMENTS = INDEX.append(INDEX[-1:] + pd.Timedelta("1h"))


def blank_if_zero(values):
    return np.where(values == 0, np.nan, values)


def counter(energies):
    return pd.Series(np.r_[0, np.cumsum(energies)] + 700, MOMENTS).round(3)


def test_a_blank_direction_is_zero_while_power_flows_the_other_way():
    frame, said = read(save({"Import kW": blank_if_zero(NET.clip(0)), "Export kW": blank_if_zero((-NET).clip(0))}))
    np.testing.assert_allclose(frame["import_kw"] - frame["export_kw"], NET)
    assert "the other way" in said


def test_blanks_beside_low_readings_are_asked_about_and_other_blanks_stay_missing():
    dip = (np.abs(INDEX.hour - 12).to_numpy() - 2).clip(0) / 8
    (question,) = questions_of(save({"Import kW": blank_if_zero(dip)}))
    as_zero, as_missing = (read("a.csv", answers=[answer])[0]["import_kw"] for answer in question.answers)
    assert (as_zero.tolist(), as_missing.isna().sum()) == (dip.tolist(), 20)
    assert read(save({"Load kW": np.where(INDEX.hour % 6 == 2, np.nan, A)}))[0]["load_kw"].isna().sum() == 16


def test_the_advice_to_fill_says_what_it_would_add_and_offers_zero_only_for_blank_cells():
    values = pd.Series(A, INDEX).mask((np.arange(96) >= 30) & (np.arange(96) < 36))
    said = run_import(save({"Load kW": values})).err
    assert f"adds {A[6:12].sum():.1f} kWh to the {values.sum():.1f} kWh measured  [--fill]" in said
    assert said.index("--blanks zero") < said.index("--fill")
    assert run_import("a.csv", "--blanks", "zero").status == 0
    assert Site.read("site.csv").frame["load_kw"].tolist() == values.fillna(0).tolist()
    assert "--blanks" not in run_import(save({"Load kW": values.dropna()}, index=None)).err


@pytest.mark.parametrize("lost", ["rows", "cells", "zeros"])
def test_a_counter_keeps_its_gain_across_a_gap_and_spreads_it_like_the_day_before(lost):
    readings = counter(A)
    readings.iloc[[5, *range(31, 37)]] = 0 if lost == "zeros" else np.nan
    frame, said = read(save({"Import kWh": readings.dropna() if lost == "rows" else readings}, index=None))
    expected = A.copy()
    expected[4:6] = A[4:6].mean()
    expected[30:37] = A[30:37].sum() * expected[6:13] / expected[6:13].sum()
    np.testing.assert_allclose(frame["import_kw"], expected)
    assert "across 2 gaps" in said


def test_what_a_solar_counter_gains_over_a_night_without_rows_falls_at_dusk_and_dawn():
    readings = counter(SUN).between_time("10:00", "15:00")
    pv_kw = read(save({"PV kWh": readings}, index=None))[0]["pv_kw"]
    assert pv_kw.sum() == pytest.approx(readings.iloc[-1] - readings.iloc[0])
    assert set(pv_kw[pv_kw > 0].index.hour) == set(range(9, 16))


def test_a_frozen_counter_that_catches_up_makes_no_peak():
    readings = counter(A)
    readings.iloc[31:60] = readings.iloc[30]
    values = read(save({"Import kWh": readings}, index=None))[0]["import_kw"]
    assert (values.sum(), values.max() < 3) == (pytest.approx(A.sum()), True)


def test_a_first_reading_of_zero_is_not_a_gain():
    readings = counter(A)
    readings.iloc[0] = 0
    frame, said = read(save({"Import kWh": readings}, index=None))
    assert (frame["import_kw"].sum(), "leaps" in said) == (pytest.approx(A[1:].sum()), True)


@pytest.mark.parametrize("new_reading", [0, 9000])
def test_a_replaced_meter_is_a_gap_and_not_a_gain(new_reading):
    readings = counter(A)
    readings.iloc[40:] += new_reading - readings.iloc[40]
    values = read(save({"Import kWh": readings}, index=None))[0]["import_kw"]
    np.testing.assert_allclose(values, np.where(np.arange(96) == 39, np.nan, A))


def test_a_counter_that_restarts_each_day_is_recognised_without_a_word_for_it():
    today = pd.Series(A, INDEX).groupby(INDEX.day).cumsum().shift(1, "h")
    np.testing.assert_allclose(read(save({"Load kWh": today}, index=None))[0]["load_kw"], A[1:])


def swap(time):
    return time.replace(month=time.day, day=time.month) if time.day <= 12 else time


@pytest.mark.parametrize(("first", "days"), [("2023-01-29", 8), ("2023-01-01", 365)])
@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_dates_that_a_spreadsheet_swapped_are_put_back(spelling, first, days):
    index, book = pd.date_range(first, periods=4 * days, freq="6h"), openpyxl.Workbook()
    book.active.append(["Time", "Load kW"])
    for number, time in enumerate(index):
        book.active.append([swap(time) if time.day <= 12 else time.strftime(spelling), number % 50 + 0.5])
    book.save("a.xlsx")
    frame, said = read("a.xlsx", "UTC")
    assert frame["load_kw"].tolist() == [number % 50 + 0.5 for number in range(len(index))]
    assert (frame.index[0].tz_localize(None), "swapped day and month" in said) == (index[0], True)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"])
def test_swapped_dates_that_were_all_rewritten_are_asked_about(spelling):
    (question,) = questions_of(save({"Load kW": A}, index=INDEX.map(swap).strftime(spelling)))
    assert question.answers[0].label == "yes: 2024-01-02 means 2024-02-01"
    assert read("a.csv", answers=question.answers[:1])[0]["load_kw"].tolist() == A.tolist()
    assert read("a.csv", answers=question.answers[1:])[0].index[0].day == 2


def test_two_spellings_of_dates_that_follow_each_other_are_not_swapped():
    index = pd.date_range("2024-03-11", periods=96, freq="h")
    times = [time.strftime("%Y-%m-%d %H:%M" if time.day <= 12 else "%d/%m/%Y %H:%M") for time in index]
    assert read(save({"Load kW": A}, index=times))[0]["load_kw"].tolist() == A.tolist()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Time;kWh", "2024-13-45 00:00;1,5"], "Line 2, '2024-13-45 00:00;1,5', has .* but '2024-13-45' is not a date"),
        (["Report 7", "Time,kWh", "2024-01-02 00:00 XYZ,1"], "Line 3, .*'00:00 XYZ' is not a time of day"),
        (["Time kWh", "2024-01-02 00:00 1.5"], "only one cell"),
        (["Time,kWh", "2024-01-02 00:00,"], "has a time, but no value"),
        (["kW,kWh", "1.5,2.5"], "has no date"),
        (["Date,kWh", "2024-01-02,3", "2024-01-03,4", "2024-01-04,3"], "one row for each day"),
    ],
)
def test_a_file_without_readings_is_refused_with_the_line_and_the_reason(lines, message):
    with pytest.raises(InputError, match=message):
        read(write([*lines, lines[-1]]))


@pytest.mark.parametrize("time", [None, "1", "2"])
@pytest.mark.parametrize("headings", [("time", "local_time"), ("timestamp", "datetime"), ("lokal", "Zeit")])
@pytest.mark.parametrize("tz", ["Europe/Paris", "America/Chicago"])
def test_a_utc_column_beside_a_local_one_is_read_as_utc(tz, headings, time):
    utc = INDEX.tz_localize(tz).tz_convert(None)
    first, second = (INDEX, utc) if headings[0] == "lokal" else (utc, INDEX)
    frame, _ = read(save({headings[1]: second, "PV kW": SUN}, index=first.rename(headings[0])), tz, time=time)
    assert frame.index.tz_localize(None).equals(INDEX.as_unit("us"))


def test_a_start_and_an_end_in_an_unknown_language_are_not_taken_for_utc_and_local_time():
    frame, _ = read(save({"Do": MOMENTS[1:], "Load kW": A}, index=INDEX.rename("Od")))
    assert frame.index[0].hour == 0
    (question,) = questions_of(save({"Time 2": MOMENTS[1:], "Load kW": A}))
    assert [read("a.csv", answers=[answer])[0].index[0].hour for answer in question.answers] == [0, 1]


def test_two_time_columns_that_differ_by_hours_which_the_zone_does_not_explain_are_asked_about():
    (question,) = questions_of(save({"Stamp": INDEX + pd.Timedelta("5h"), "Load kW": A}))
    assert [answer.flags for answer in question.answers] == [("--time", "1"), ("--time", "2")]


@pytest.mark.parametrize("form", ["{} to {} (kWh)", "{} -> {} kWh", "{1} from {0} kWh"])
def test_flows_add_up_to_load_and_pv(form):
    flows = {("Grid", "house"): A, ("Battery", "house"): SUN[::-1], ("Solar", "house"): SUN, ("Grid", "battery"): B}
    flows |= {("Solar", "battery"): SUN / 2, ("Solar", "grid"): SUN / 4}
    frame, _ = read(save({form.format(*ends): blank_if_zero(values) for ends, values in flows.items()}))
    expected = {"load_kw": A + SUN[::-1] + SUN, "pv_kw": 1.75 * SUN, "import_kw": A + B, "export_kw": SUN / 4}
    np.testing.assert_allclose(frame[list(expected)].T, list(expected.values()))


def test_some_of_the_flows_are_not_the_load_and_a_total_is_preferred_to_flows():
    assert list(read(save({"Grid to home kW": A, "Solar to grid kW": SUN}))[0]) == ["import_kw", "export_kw"]
    frame, _ = read(save({"Grid to home kW": A, "Solar to home kW": SUN, "PV total kW": 2 * SUN}))
    np.testing.assert_allclose(frame[["load_kw", "pv_kw"]].T, [A + SUN, 2 * SUN])


@pytest.mark.parametrize("hints", [{}, {"columns": {"load": 2}, "unit": "kWh"}])
@pytest.mark.parametrize(
    ("values", "above"),
    [({"Usage": A, "Unit": "therms"}, ""), ({"Verbrauch (m³)": A}, ""), ({"Usage": A}, "Unit:,CCF\n")],
)
def test_gas_is_refused_whatever_the_flags(values, above, hints):
    with pytest.raises(InputError, match="gas or water, not electricity") as refusal:
        read(save(values, above=above), **hints)
    assert not isinstance(refusal.value, Questions)


def test_gas_beside_electricity_is_left_out_with_a_notice():
    frame, said = read(save({"Usage": np.r_[A, C], "Unit": ["kWh"] * 96 + ["m3"] * 96}, index=INDEX.append(INDEX)))
    assert (frame["load_kw"].tolist(), "unused: 'm3 Usage'" in said) == (A.tolist(), True)


def test_times_that_say_start_stay_starts_beside_a_counter_that_is_read_at_the_end():
    frame, _ = read(save({"Import kWh": A, "Import index kWh": counter(A).to_numpy()[1:]}, index=INDEX.rename("Start")))
    assert (frame.index[0].hour, frame["import_kw"].tolist()) == (0, A.tolist())
