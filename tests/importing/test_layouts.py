"""Made-up numbers in the layouts of real downloads."""

import json

import pandas as pd
import pytest

from ems_gym import InputError, read_export
from tests.helpers import DATA, needs_data

LAYOUTS = DATA / "layouts"
EXPECTED = json.loads((LAYOUTS / "expected.json").read_text()) if LAYOUTS.is_dir() else {}
ANSWERS = {
    "zonneplan": ("--unit", {"unit": "/kWh"}),
    "elspot": ("--price", {"columns": {"price": "SpotPriceEUR"}}),
    "tinetz": ("--load", {"columns": {"load": 6}}),
    "ameren": ("--load", {"columns": {"load": 6}}),
    "graz": ("--unit", {"unit": "kWh"}),
    "pvwatts": ("--year", {"year": 2023}),
}


@needs_data
@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@pytest.mark.parametrize("name", EXPECTED)
def test_each_layout_is_right_with_its_zone_or_after_one_answer(name):
    expected, (flag, answer) = EXPECTED[name], ANSWERS.get(name, ("", {}))
    paths = [LAYOUTS / file for file in expected["files"]]
    if answer:
        assert expected["may_ask"]
        with pytest.raises(InputError, match=flag):
            read_export(paths, expected["tz"])
    frame = read_export(paths, expected["tz"], **answer)
    assert (frame.index[0].isoformat(), len(frame)) == (expected["first_start"], expected["rows"])
    assert frame.index[1] - frame.index[0] == pd.Timedelta(minutes=expected["step_minutes"])
    found = {f"{column}h": frame[column].sum() * expected["step_minutes"] / 60 for column in frame if "_kw" in column}
    if "price" in frame:
        found["mean_price_per_kwh"] = frame["price"].mean()
    if list(found) in (["load_kwh"], ["import_kwh"]):  # consumption alone is both
        found = dict.fromkeys(expected["values"], *found.values())
    assert {key: found[key] for key in expected["values"]} == pytest.approx(expected["values"], rel=2e-5)
    assert not frame.isna().any(axis=None)
