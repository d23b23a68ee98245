"""The two promises to users: a release's programs keep working, and what it stored keeps opening."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from ems_gym import Site, Tariff, load_results
from ems_gym.report.page import write_report
from tests.helpers import cli, started
from tests.releases.interface import interface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/figures.json"))
FIRST_RELEASE = Path(__file__).with_name("f9ece2c")
LATER_RELEASES = [folder for folder in RELEASES if folder != FIRST_RELEASE]
CORRECTED_DEFAULTS = {("ems_gym.audit", "cuts")}  # eight missed a leak of four hours a day
BILLED = ("bill", "final_kwh", "excess_kwh", "curtailed_kwh", "error")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def figures(request, tmp_path, monkeypatch):
    """A release's figures, with a copy of its files as the working folder."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    return json.loads(Path("figures.json").read_text())


def only(*folders):
    """Run a test on these releases alone."""
    return pytest.mark.parametrize("figures", folders, indirect=True, ids=lambda folder: folder.name)


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def assert_holds(found, expected, where=""):
    """All that is expected is there. Dictionaries may have gained keys."""
    if isinstance(expected, dict):
        for key in expected:
            assert_holds(found[key], expected[key], f"{where}/{key}")
    elif isinstance(expected, list):
        for at, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{where}/{at}")
    else:
        assert found == (pytest.approx(expected, abs=1e-9) if isinstance(expected, float) else expected), where


def assert_takes_the_same_calls(now, then, what):
    for place, (name, kind, default) in enumerate(then):
        (own,) = [one for one in now if one[0] == name] or [None]
        assert own is not None, f"{what} lost {name}"
        assert default in (None, own[2]) or (what, name) in CORRECTED_DEFAULTS, f"{what} changed the default of {name}"
        assert kind == "KEYWORD_ONLY" or (now.index(own), own[1]) == (place, kind), f"{what} moved {name}"
    added = [one for one in now if one[0] not in {name for name, _, _ in then}]
    assert all(default is not None for _, _, default in added), f"{what} needs a new argument"


def test_every_released_name_and_argument_is_still_there(released, today):
    assert set(released["names"]) <= set(today["names"])
    for name, arguments in released["arguments"].items():
        assert_takes_the_same_calls(today["arguments"][name], arguments, name)


def test_every_released_attribute_and_method_is_still_there(released, today):
    for owner, members in released["members"].items():
        assert set(members) <= set(today["members"][owner]), owner
        for name, arguments in members.items():
            if arguments is not None:
                assert_takes_the_same_calls(today["members"][owner][name], arguments, f"{owner}.{name}")


@pytest.mark.parametrize("kind", ["keys", "flags"])
def test_every_released_key_column_and_flag_is_still_there(kind, released, today):
    for owner, names in released[kind].items():
        assert set(names) <= set(today[kind][owner]), owner


def test_a_released_site_file_reads_and_is_written_the_same(figures):
    site = Site.read("site.csv")
    site.write("again.csv")
    assert site.digest == figures["site_digest"]
    assert Path("again.csv").read_bytes() == Path("site.csv").read_bytes()


def test_released_toml_files_and_agents_give_their_bills(figures):
    for words, expected in figures["commands"].items():
        found = json.loads(cli(*words.split(), "--json").out)
        assert_holds(found, {key: expected[key] for key in ("no_battery_bill", "bound", "settings", "data_sha256")})
        for name, row in expected["controllers"].items():
            # A network's float32 sums differ in their last bits from one processor to another.
            assert {key: found["controllers"][name][key] for key in BILLED} == pytest.approx(
                {key: row[key] for key in BILLED}, abs=1e-4 if "agent" in name else 1e-9
            )


def test_released_result_folders_open_with_their_figures(figures):
    for name, expected in figures["folders"].items():
        result = load_results(name)
        assert_holds(result.summary(), expected["summary"])
        for site, sums in expected["trace_sums"].items():
            comparison = result.comparisons[site] if site else result
            assert_holds({policy: comparison.trace(policy).sum() for policy in sums}, sums)


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_released_result_folders_outlive_a_new_run_and_say_if_they_are_unsettled(figures):
    for name, expected in figures["folders"].items():
        assert cli("compare", "site.csv", "-c", "rule", "--out", name).status == 0
        result = load_results(f"{name}/results-1.json")
        assert_holds(result.summary(), expected["summary"])
        write_report(Path("again"), result)
        is_unsettled = "settled_bound" not in json.dumps(expected["summary"])
        page = Path("again", "report.html").read_text()
        assert ("counted the energy stored at the start as free" in page) == is_unsettled


def test_the_released_observation_is_unchanged(figures):
    env = started(Site.read("site.csv"), start="2023-03-25", days=2, prices="day-ahead")
    observations = [env.view.observation, *(env.step([0.1])[0] for _ in range(36))]
    assert list(env.observation_space.names) == figures["observation_names"]
    np.testing.assert_allclose(observations[::12], figures["every_12th_observation"], atol=1e-6)


def test_the_planners_still_give_the_bills_in_the_released_folders(figures):
    """A change that is meant to improve one of them takes it out of this list."""
    for words, saved in (
        ("home.toml -c mpc --seeds 2", figures["folders"]["one-site"]["summary"]),
        ("site.csv -c vppha", figures["folders"]["study"]["summary"]["sites"]["site"]),
    ):
        found = json.loads(cli("compare", *words.split(), "--start", saved["start"], "--days", 5, "--json").out)
        for name, row in found["controllers"].items():
            # Hedging may stop at another plan within its tolerance.
            allowed = 0.003 * (saved["no_battery_bill"] - saved["bound"]) if name == "vppha" else 1e-6
            assert row["bill"] == pytest.approx(saved["controllers"][name]["bill"], abs=allowed), name


@only(*LATER_RELEASES)
@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_the_released_observation_2_is_unchanged(figures):
    env = started(Site.read("site.csv"), start="2023-03-25", days=2, tariff=Tariff.read("peaks.toml"))
    observations = [(env.step([0.1]), env.view.observation_2)[1] for _ in range(36)]
    np.testing.assert_allclose(observations[::12], figures["every_12th_observation_2"], atol=1e-6)


@only(*LATER_RELEASES)
def test_a_released_environment_spec_with_wrappers_can_be_made(figures):
    """Minari stores this JSON with every data set."""
    env = gym.make(EnvSpec.from_json(Path("spec.json").read_text()))
    env.reset(seed=0)
    assert env.step(2)[4]["power_kw"] > 0


@only(*LATER_RELEASES)
def test_released_live_tables_give_their_decisions(figures):
    for words, expected in figures["decisions"].items():
        assert_holds(json.loads(cli(*words.split(), "--json").out), expected)


@only(*LATER_RELEASES)
def test_a_released_benchmark_can_be_run_again_into_its_folder(figures, monkeypatch):
    monkeypatch.setenv("EMS_GYM_CACHE", "cache")
    before = json.loads(Path("bench", "benchmark.json").read_text())
    Path("bench", "benchmark.tex").write_text(edited := "% my own caption")
    assert cli(*figures["bench_command"].split()).status == 0
    after = json.loads(Path("bench", "benchmark.json").read_text())
    assert set(before) <= set(after)
    assert_holds(after, {key: before[key] for key in ("task", "split", "sites", "ranking", "differences")})
    assert Path("bench", "benchmark-1.tex").read_text() == edited


@only(*LATER_RELEASES)
def test_a_released_sizing_can_be_run_again_into_its_folder(figures):
    before = json.loads(Path("sizes", "sizes.json").read_text())
    assert cli(*figures["size_command"].split(), "--control", "power").status == 0
    after = json.loads(Path("sizes", "sizes.json").read_text())
    assert set(before) <= set(after)
    assert_holds(after, {key: before[key] for key in ("without_battery", "best", "settings")})
    for row, released_row in zip(after["sizes"], before["sizes"], strict=True):
        assert set(released_row) <= set(row)
        # SDP may grow other trees on another processor.
        assert row["yearly_saving"] == pytest.approx(released_row["yearly_saving"], rel=0.01)
