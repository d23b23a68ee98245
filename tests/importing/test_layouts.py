"""Made-up numbers in the layouts of real downloads."""

import json
import re

import pandas as pd
import pytest

from ems_gym import InputError, Questions
from tests.helpers import DATA, needs_data
from tests.importing.files import answer_all, assert_every_answer_makes_progress, read


def samples(*listings):
    return {
        name: expected | {"files": [(DATA / listing).parent / file for file in expected["files"]]}
        for listing in listings
        if (DATA / listing).exists()
        for name, expected in json.loads((DATA / listing).read_text()).items()
    }


EXPECTED = samples("layouts/expected.json", "layouts-2/expected.json")
REFUSED = samples("layouts-2/must-refuse.json")
CHOICES = {"elspot": ["SpotPriceEUR"], "nordpool": ["DK1"]}  # for all other files, the first answers are the truth


@needs_data
@pytest.mark.parametrize("name", EXPECTED)
def test_each_layout_is_right_with_its_zone_or_after_two_rounds_of_offered_answers(name):
    expected = EXPECTED[name]
    frame, answers = answer_all(expected["files"], expected["tz"], CHOICES.get(name, ()), rounds=2)
    assert expected["may_ask"] or not answers
    assert (frame.index[0].isoformat(), len(frame)) == (expected["first_start"], expected["rows"])
    assert frame.index[1] - frame.index[0] == pd.Timedelta(minutes=expected["step_minutes"])
    found = {f"{column}h": frame[column].sum() * expected["step_minutes"] / 60 for column in frame if "_kw" in column}
    if "price" in frame:
        found["mean_price_per_kwh"] = frame["price"].mean()
    if list(found) in (["load_kwh"], ["import_kwh"]):  # consumption alone is both
        found = dict.fromkeys(expected["values"], *found.values())
    assert {key: found[key] for key in expected["values"]} == pytest.approx(expected["values"], rel=2e-5)
    assert not frame.isna().any(axis=None)


@needs_data
@pytest.mark.long
def test_every_offered_answer_makes_progress_in_every_sample():
    files = [(expected["files"], expected["tz"]) for expected in EXPECTED.values()]
    files += [([path], None) for path in sorted((DATA / "exports").glob("*.csv"))]
    tried = [assert_every_answer_makes_progress(paths, tz, None if tz else 3) for paths, tz in files]
    assert sum(tried) > 300


@needs_data
@pytest.mark.parametrize("unit", [(), "kWh"])
@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_a_series_of_electricity_readings_is_refused_with_its_cause(name, unit):
    with pytest.raises(InputError) as refusal:
        read(REFUSED[name]["files"], REFUSED[name]["tz"], unit=unit)
    assert not isinstance(refusal.value, Questions)
    assert any(re.search(pattern, str(refusal.value)) for pattern in REFUSED[name]["must_mention"])
