"""The importer's questions offer the truth, every answer makes progress, and every flag is obeyed or refused."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ems_gym import Answer, InputError, Questions, Site
from tests.helpers import cli
from tests.importing.files import (
    INDEX,
    SUN,
    A,
    B,
    C,
    answer_all,
    assert_every_answer_makes_progress,
    questions_of,
    read,
    run_import,
    save,
    write,
)

TWICE = INDEX.append(INDEX)
NET = (A - 2 * SUN).round(3)


def two_workbook_sheets():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"Load (kWh)": A[:4]}, INDEX[::24]).to_excel(book, sheet_name="Days")
        pd.DataFrame({"Load (kWh)": A}, INDEX).to_excel(book, sheet_name="Hours")
    return "a.xlsx"


CASES = {
    "unknown headings": (lambda: save({"GG": SUN * 1000, "GC": A * 1000}), ["Wh, "], {"load_kw": A, "pv_kw": SUN}),
    "import and export": (
        lambda: save({"Pobór kWh": NET.clip(0), "Oddanie kWh": (-NET).clip(0)}),
        [],
        {"import_kw": NET.clip(0), "export_kw": (-NET).clip(0)},
    ),
    "an unknown PV column beside a load without a unit": (
        lambda: save({"Load": A, "Roof (kW)": SUN}),
        [],
        {"load_kw": A, "pv_kw": SUN},
    ),
    "labels that differ by a sign": (
        lambda: save({"Kanal": ["A+"] * 96 + ["A-"] * 96, "kWh": np.r_[NET.clip(0), (-NET).clip(0)]}, index=TWICE),
        [],
        {"import_kw": NET.clip(0), "export_kw": (-NET).clip(0)},
    ),
    "labels in another script": (
        lambda: save({"区分": ["買電"] * 96 + ["売電"] * 96, "kWh": np.r_[NET.clip(0), (-NET).clip(0)]}, index=TWICE),
        [],
        {"import_kw": NET.clip(0), "export_kw": (-NET).clip(0)},
    ),
    "two areas and two currencies": (
        lambda: save(
            {"Area": ["N"] * 96 + ["S"] * 96, "Price SEK/kWh": np.r_[A, B], "Price EUR/kWh": np.r_[C, B / 10]},
            index=TWICE,
        ),
        ["S Price EUR"],
        {"price": B / 10},
    ),
    "a total that no word marks as a price": (
        lambda: save({"energy_price": 30 * A, "loss_price": B, "lmp": 30 * A + B}),
        [],
        {"price": (30 * A + B) / 1000},
    ),
    "two parts to add": (lambda: save({"Load house kW": A, "Load barn kW": B}), ["the sum"], {"load_kw": A + B}),
    "one of two columns has a unit": (
        lambda: save({"Load L1 (W)": 1000 * A, "Load L2": B}),
        ["the sum"],
        {"load_kw": A + B},
    ),
    "two files with the same headings": (
        lambda: [save({"Value (kW)": A}), save({"Value (kW)": SUN}, "b.csv")],
        [],
        {"load_kw": A, "pv_kw": SUN},
    ),
    "two files without units": (
        lambda: [save({"Load": A[:48]}, index=INDEX[:48]), save({"Verbruik": 1000 * A[48:]}, "b.csv", INDEX[48:])],
        [],
        {"load_kw": A},
    ),
    "Unix times under no heading": (
        lambda: write(f"{int(time.timestamp()) - 3600},{kw}" for time, kw in zip(INDEX, A, strict=True)),
        [],
        {"load_kw": A},
    ),
    "prices under headings that sound like energies": (
        lambda: save({"TariffUsage": A / 5, "TariffReturn": B / 9}),
        [],
        {"price": A / 5, "sell_price": B / 9},
    ),
    "solar output that only fits the day in UTC": (
        lambda: save({"PV kW": SUN}, index=(INDEX - pd.Timedelta("11h")).rename("Start")),
        [],
        {"pv_kw": SUN},
    ),
    "year, month, day and hour under no heading": (
        lambda: write(
            ["PRICES;", *(f"{t:%Y;%m;%d};{t.hour + 1};{50 * kw:.2f};" for t, kw in zip(INDEX, A, strict=True))]
        ),
        [],
        {"price": A / 20},
    ),
    "two registers of an import beside a known export": (
        lambda: save({"Elektra 1": A, "Elektra 2": B, "Returned": SUN}),
        [],
        {"import_kw": A + B, "export_kw": SUN},
    ),
    "unknown phases": (lambda: save({"Ch1 kW": A, "Ch2 kW": B, "Ch3 kW": C}), ["the sum"], {"load_kw": A + B + C}),
    "two files that both say consumption": (
        lambda: [save({"Verbrauch kW": A}), save({"Verbrauch kW": SUN}, "b.csv")],
        ["b.csv holds the export"],
        {"import_kw": A, "export_kw": SUN},
    ),
    "two lists of prices": (
        lambda: write(
            json.dumps(
                {
                    key: json.loads(
                        pd.DataFrame({"price_per_kwh": values, "time": INDEX.astype(str)}).to_json(orient="records")
                    )
                    for key, values in (("net", A), ("gross", B))
                }
            )
        ),
        ["gross"],
        {"price": B},
    ),
    "a sheet of daily totals": (two_workbook_sheets, [], {"load_kw": A}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_truth_is_offered_and_every_answer_makes_progress(case):
    make, prefer, truth = CASES[case]
    tz = "Australia/Sydney" if "UTC" in case else "Europe/Paris"
    frame, answers = answer_all(paths := make(), tz, prefer)
    assert answers
    assert frame.index.tz_localize(None).equals(INDEX.as_unit("us"))
    assert set(frame) == set(truth)
    np.testing.assert_allclose(frame[list(truth)].T, list(truth.values()), atol=1e-9)
    assert assert_every_answer_makes_progress(paths, tz, most=4) > 0


def test_the_flags_of_the_answers_repeat_the_import_on_the_command_line():
    paths = [save({"Value": A}), save({"Value": 1000 * SUN}, "b c.csv")]
    answers = answer_all(paths)[1]
    assert run_import(*paths, *(word for answer in answers for word in answer.flags)).status == 0
    np.testing.assert_allclose(Site.read("site.csv").frame[["load_kw", "pv_kw"]].T, [A, SUN])


def test_an_answer_about_one_file_leaves_the_others_as_they_are():
    paths = [save({"Load (kW)": A[5:20]}, index=INDEX[5:20]), save({"Price /kWh": B}, "b.csv")]
    (question,) = questions_of(paths)
    assert [answer.label for answer in question.answers] == [
        "the start: the first reading covers 05:00 to 06:00",
        "the end: the first reading covers 04:00 to 05:00",
    ]
    frame = read(paths, answers=[question.answers[1]])[0]
    assert (frame["load_kw"].iloc[4], frame["price"].iloc[4]) == (A[5], B[4])


def test_many_files_of_one_kind_share_one_question_and_one_flag():
    paths = [save({"Wert": A[24 * day :][:24]}, f"day{day}.csv", INDEX[24 * day :][:24]) for day in range(4)]
    (question,) = questions_of([*paths, save({"Price /kWh": B}, "prices.csv")])
    assert question.answers[0].flags == ("--per-file", "day*.csv:load=2")


def test_the_message_is_rendered_from_the_questions_and_the_error_survives_pickling():
    with pytest.raises(Questions) as asked:
        read(save({"Kanal": A}), None)
    error = pickle.loads(pickle.dumps(asked.value))
    assert (error.questions, str(error)) == (asked.value.questions, str(asked.value))
    columns, zone = error.questions
    assert f"{columns.text}\n  - column 2 'Kanal' ({A[0]}, {A[1]}, {A[2]}, up to {A.max()}) is the load" in str(error)
    assert ("--tz", "Africa/Johannesburg") in [answer.flags for answer in zone.answers]


def test_the_year_of_the_other_files_is_offered_first():
    write(["Time,PV (kW)", *(f"{time:%m/%d %H:%M},{kw}" for time, kw in zip(INDEX, SUN, strict=True))], "pv.csv")
    assert questions_of([save({"Load (kW)": A}), "pv.csv"])[0].answers[0].flags == ("--year", "2024")


@pytest.mark.parametrize(
    ("hints", "message"),
    [
        ({"columns": {"pv": 2}}, "could mean 'Load .W.' in a.csv or 'Roof .W.' in b.csv. Say which: --pv a.csv:2 or"),
        ({"skip": 2}, "--skip 2 could mean"),
        ({"columns": {"load": "Roof", "pv": "b.csv:2"}}, "named by both --load and --pv"),
        ({"columns": {"pv": "Roof"}, "unit": "kWh"}, "does not apply: 'Load .W.' is in W"),
        ({"columns": {"pv": "Roof"}, "unit": ["kW", "W"]}, "both kW and W"),
        ({"columns": {"pv": "Roof"}, "counters": True}, "no column is in Wh or kWh"),
        ({"columns": {"pv": "Roof"}, "year": 2019}, "these have their own"),
        ({"columns": {"pv": "Roof", "export": "Spare"}}, "a column that gave no readings"),
        ({"columns": {"pv": "Roof", "export": "b.csv:2@E1"}}, "no label of the rows"),
        ({"answers": [Answer("", ("--per-file", "c.csv:stamps=end"))]}, "none of the files"),
        ({"answers": [Answer("", ("--per-file", "a.csv:end"))]}, "must be FILE:OPTION=VALUE"),
        ({"answers": [Answer("", ("--stamps", "end")), Answer("", ("--stamps", "start"))]}, "both 'end' and 'start'"),
        ({"answers": [Answer("", ("--out", "x"))]}, "not a flag that says how to read"),
        ({"answers": ["--pv 2"]}, "list of Answer objects"),
    ],
)
def test_a_flag_that_cannot_be_obeyed_exactly_is_refused(hints, message):
    paths = [save({"Load (W)": A}), save({"Roof (W)": SUN, "Spare": np.nan}, "b.csv")]
    with pytest.raises(InputError, match=message):
        read(paths, **hints)


def test_columns_that_the_user_names_are_not_renamed():
    save({"Consumption (kW)": NET.clip(0), "Production (kW)": (-NET).clip(0)})
    assert list(read("a.csv")[0]) == ["import_kw", "export_kw"]
    assert list(read("a.csv", columns={"load": 2, "pv": 3})[0]) == ["load_kw", "pv_kw"]


@pytest.mark.parametrize(("price", "expected"), [("3", C), ("column 3", C), ("3.0", 3), ("7", 7)])
def test_a_whole_number_is_a_column_if_that_holds_prices_and_otherwise_a_flat_price(price, expected):
    paths = [save({"Load (kW)": A}), save({"Spot price /kWh": B, "Total /kWh": C}, "b.csv")]
    words = ["import", *paths, "--tz", "UTC", "-o", "site.csv", "--price", price]
    assert cli(*words, *(["--skip", "b.csv"] if np.isscalar(expected) else [])).status == 0
    np.testing.assert_allclose(Site.read("site.csv").frame["buy_price"], expected)


def test_a_flat_price_needs_no_choice_among_the_prices_in_the_file():
    assert run_import(save({"Load (kW)": A, "Price N /kWh": B, "Price S /kWh": C})).status == 0


def test_the_options_for_one_file_can_stand_in_a_toml_file():
    save({"Value": A}), save({"Value": SUN}, "b.csv")
    Path("home.toml").write_text('[data]\nunit = "kW"\nper_file = ["a.csv:load=2", "b.csv:pv=Value"]')
    assert run_import("a.csv", "b.csv", "--config", "home.toml").status == 0
    assert Site.read("site.csv").frame["pv_kw"].tolist() == SUN.tolist()
