"""Nothing in a file is dropped, guessed or made up in silence."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ems_gym import InputError, Site
from ems_gym.importing.parsing.vocabulary import quantity_in
from tests.helpers import cli
from tests.importing.files import INDEX, SUN, A, B, C, read, run_import, save


@pytest.mark.parametrize(
    ("heading", "quantity"),
    [
        ("Vertragskonto", None),
        ("Product", None),
        ("Important", None),
        ("Consumption meter number", None),
        ("Tagesertrag", "pv"),
        ("Stromverbrauch", "load"),
        ("ProductionUsageKwh", "pv"),
        ("Precio", "price"),
        ("Energia prelevata", "import"),
        ("Produção", "pv"),
        ("Kulutus", "load"),
        ("Elförbrukning", "load"),
    ],
)
def test_headings_match_by_words(heading, quantity):
    assert quantity_in(heading) == quantity


def test_a_column_that_is_not_read_is_named_in_a_notice_and_in_the_summary():
    save({"Load (kW)": A, "Heat pump (kW)": B, "Temperature": C})
    assert read("a.csv")[1].endswith("unused: 'Heat pump (kW)'")
    result = run_import("a.csv")
    assert ("unused: 'Heat pump (kW)'" in result.out, "unused" in result.err) == (True, True)


def test_an_export_that_would_be_lost_stops_the_import_until_it_is_named_or_skipped():
    save({"Import (kW)": A, "Export %  (kW)": B})
    with pytest.raises(InputError, match=r"may be an export(.|\n)*3\. 'Export"):
        read("a.csv")
    assert read("a.csv", columns={"export": 3})[0]["export_kw"].tolist() == B.tolist()
    assert list(read("a.csv", skip=3)[0]) == ["import_kw"]


def test_registers_add_up_and_one_of_an_unknown_name_is_not_taken_for_their_total():
    assert read(save({"Export normal kW": A, "Export low kW": B}))[0]["export_kw"].to_numpy() == pytest.approx(A + B)
    assert read(save({"Export kW": A + B, "Export T1 kW": A, "Export T2 kW": B}))[0][
        "export_kw"
    ].to_numpy() == pytest.approx(A + B)
    with pytest.raises(InputError, match="several columns"):
        read(save({"Export standard kW": A, "Export low kW": B}))


def test_flags_for_one_quantity_add_up_and_rule_out_the_rest_also_across_files():
    files = [save({"House (kW)": A, "Barn (kW)": B}), save({"Load (kW)": C}, "b.csv"), save({"Car (kW)": SUN}, "c.csv")]
    assert run_import(*files, "--load", "House", "--load", "Barn", "--load", "c.csv").status == 0
    assert Site.read("site.csv").frame["load_kw"].to_numpy() == pytest.approx(A + B + SUN)
    assert "b.csv: unused: 'Load (kW)'" in read(files, columns={"load": ["House", "Car"]})[1]


def test_a_heading_that_stands_twice_needs_a_number():
    Path("a.csv").write_text(Path(save({"Load (kW)": A, "x": B})).read_text().replace(",x", ",Load (kW)"))
    with pytest.raises(InputError, match="columns 2 and 3"):
        read("a.csv", columns={"load": "Load (kW)"})


def test_a_price_file_brings_no_load():
    frame, said = read([save({"Load (kW)": A}), save({"Price (EUR/MWh)": B, "Demand (MW)": C}, "b.csv")])
    assert (frame["load_kw"].tolist(), "Demand (MW)" in said) == (A.tolist(), True)


@pytest.mark.parametrize(("heading", "above"), [("Time (GMT+2)", ""), ("Time", "All times are in Europe/Athens\n")])
def test_what_a_file_says_of_its_clock_is_believed(heading, above):
    frame, _ = read(save({"Load (kW)": A}, index=INDEX.rename(heading), above=above))
    assert frame.index[0].isoformat() == "2024-01-29T23:00:00+01:00"


def test_one_stray_row_at_the_clock_change_is_dropped_with_a_note():
    index = pd.date_range("2024-03-30 12:00", periods=96, freq="15min", tz="Europe/Paris", name="Start").tz_localize(
        None
    )
    frame, said = read(
        save({"Load (kW)": np.insert(A, 56, 9)}, index=index.insert(56, pd.Timestamp("2024-03-31 02:00")))
    )
    assert (frame["load_kw"].tolist(), "dropped the stray reading" in said) == (A.tolist(), True)


def test_a_logger_that_drifts_is_put_on_its_step():
    index = pd.date_range("2024-01-30", periods=96, freq="301s", name="Time")
    frame, said = read(save({"Load (kW)": A}, index=index))
    assert (frame["load_kw"].tolist(), frame.index[-1].minute, "drift" in said) == (A.tolist(), 55, True)


def test_a_blank_whose_status_says_no_consumption_is_zero_also_at_the_start():
    blank = INDEX.hour < 9
    frame, _ = read(
        save({"Afname (kWh)": np.where(blank, np.nan, A), "Status": np.where(blank, "Geen verbruik", "OK")})
    )
    assert frame["import_kw"].tolist() == np.where(blank, 0, A).tolist()


def test_much_is_not_filled_unless_asked():
    save({"Load (kW)": np.where(INDEX.hour % 4 == 1, np.nan, A)})
    assert "25 % of load_kw is missing" in run_import("a.csv").err
    assert run_import("a.csv", "--fill").status == 0


@pytest.mark.parametrize(
    ("values", "above", "words"),
    [
        ({"Load (kW)": A, "PV (kW)": SUN}, f"Total usage,{A.sum():.1f}\n", []),
        ({"Load (kW)": A, "PV (kW)": np.roll(SUN, 12)}, "", ["between 23:00 and 03:00"]),
        ({"Load (kW)": 1000 * A}, "", ["Check --unit"]),
        ({"Load (kW)": A}, "Total usage,55.5\n", ["states 'Total usage' as 55.5"]),
        ({"Import (kW)": 2 + 0 * A, "Export (kW)": np.where(SUN, 0.5, 0)}, "", ["7.3 % of the import and 100.0 %"]),
    ],
)
def test_the_result_is_held_against_the_world(values, above, words):
    out = run_import(save(values, above=above)).out
    assert all(word in out for word in words)
    assert sum(word in out for word in ("Check --", "states", "same interval")) == len(words)


def test_the_summary_ends_with_each_months_totals():
    lines = run_import(save({"Load (kW)": A, "PV (kW)": SUN})).out.splitlines()
    load, pv = A[48:], SUN[48:]
    assert lines[-2].split() == [
        "2024-02",
        *(f"{kw.sum():.1f}" for kw in (load, pv, (load - pv).clip(0), (pv - load).clip(0))),
    ]


def test_everything_is_asked_for_at_once_beside_the_numbered_columns():
    Path("a.csv").write_text(
        "Zeit;Kanal\n" + "".join(f"01.02.2024 {hour}:00;1,5{hour * 7 % 10}\n" for hour in range(10, 19))
    )
    said = cli("import", "a.csv", "-o", "site.csv").err
    assert all(word in said for word in ("--load", "--dates", "--tz", "--stamps", "\n   2. 'Kanal': '1,50 | 1,57"))


@pytest.mark.parametrize(
    ("flags", "words"), [(["--tz", "UTC", "--price", 1], "2024-02"), (["--tz", "UTC"], "load: "), ([], "--tz")]
)
def test_a_dry_run_shows_the_columns_and_writes_nothing(flags, words):
    result = cli("import", save({"Load (kW)": A}), "--dry-run", "-o", "site.csv", *flags)
    assert (result.status, result.out.count("2. 'Load (kW)'"), words in result.out) == (0, 1, True)
    assert not Path("site.csv").exists()


@pytest.mark.parametrize("first_day", ["2024-03-30", "2024-10-26"])
def test_numbered_hours_count_a_day_of_23_or_25(first_day):
    index = pd.date_range(first_day, periods=96, freq="h", tz="Europe/Madrid")
    numbers = pd.Series(1, index).groupby(index.day).cumsum()
    rows = (f"{time:%d/%m/%Y};{number};{kwh};0" for time, number, kwh in zip(index, numbers, A, strict=True))
    Path("a.csv").write_text("\n".join(["Fecha;Hora;AE_kWh;AS_kWh", *rows]))
    frame, _ = read("a.csv", "Europe/Madrid")
    assert (frame.index.tolist(), frame["import_kw"].tolist(), list(frame)[1]) == (
        index.tolist(),
        A.tolist(),
        "export_kw",
    )


@pytest.mark.parametrize("after", ["", " Value (kWh)"])
def test_two_meters_in_one_column_are_named_by_their_numbers(after):
    save({"Point": [6430001] * 96 + [6430002] * 96, "Value (kWh)": np.r_[A, B]}, index=INDEX.append(INDEX))
    frame, _ = read("a.csv", columns={"import": f"6430001{after}", "export": f"6430002{after}"})
    assert (frame["import_kw"].tolist(), frame["export_kw"].tolist()) == (A.tolist(), B.tolist())


def test_the_mains_of_each_phase_add_up_to_the_grid():
    frame, _ = read(save({"Panel-Mains_A (kWhs)": A - SUN, "Panel-Mains_B (kWhs)": C}))
    assert (frame["import_kw"] - frame["export_kw"]).to_numpy() == pytest.approx(A - SUN + C)


def test_a_unit_with_a_space_and_quoted_cells_between_tabs():
    pd.DataFrame({"Load (K Wh)": A, "Price (EUR/M Wh)": B}, INDEX).to_csv("a.csv", sep="\t", quoting=csv.QUOTE_ALL)
    assert read("a.csv")[0].to_numpy() == pytest.approx(np.column_stack([A, B / 1000]))


def test_a_month_and_a_day_beside_a_whole_time_need_no_year():
    assert read(save({"Month": INDEX.month, "Day": INDEX.day, "Load (kW)": A}))[0]["load_kw"].tolist() == A.tolist()


def test_a_label_may_be_skipped_but_a_name_that_is_not_there_may_not():
    save({"Type": ["Consumption"] * 96 + ["Export"] * 96, "Value (kWh)": np.r_[A, B]}, index=INDEX.append(INDEX))
    assert list(read("a.csv", skip="export")[0]) == ["load_kw"]
    assert list(read("a.csv", columns={"load": 3})[0]) == ["import_kw", "export_kw"]
    with pytest.raises(InputError, match="--skip 'Gas' names no column"):
        read("a.csv", skip=["export", "Gas"])


def test_each_file_keeps_its_own_clock():
    files = [
        save({"Load (kW)": A[:48]}, index=INDEX[:48]),
        save({"Load (kW)": A[48:]}, "b.csv", INDEX[48:].shift(-1), "Time zone,UTC\n"),
    ]
    assert read(files, stamps="start")[0]["load_kw"].tolist() == A.tolist()


def test_a_column_is_not_read_against_the_times_of_the_table_beside_it():
    later = INDEX + pd.Timedelta(days=9)
    tables = [pd.DataFrame({"Time": index, "Value (kW)": values}) for index, values in ((INDEX, A), (later, B))]
    pd.concat(tables, axis=1).to_csv("a.csv", index=False)
    with pytest.raises(InputError, match="--time 3"):
        read("a.csv", columns={"load": 4})
    frame = read("a.csv", columns={"load": 4}, time="3")[0]
    assert frame["load_kw"].tolist() == B.tolist()
    assert frame.index[0].tz_localize(None) == later[0]
