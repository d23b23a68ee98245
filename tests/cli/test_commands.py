import json
import os
import subprocess
import sys

import pytest

from ems_gym import compare
from ems_gym.running.specs import load_policy
from tests.helpers import cli, house

MINE = """
import random
from ems_gym import Policy, Site

class Mine(Policy):
    def __init__(self, kw=1.0):
        print("building")
        self.kw = kw
    def power(self, view):
        print("deciding")
        return self.kw if view.time.hour < 6 else -self.kw

class Broken(Policy):
    def power(self, view):
        return 1 / (view.time.hour - 3)

class Peeking(Policy):
    def power(self, view):
        return -view.load_kw.base[len(view.load_kw)]

class Holding(Policy):
    def __init__(self):
        self.site = Site.read("house.csv")
    def power(self, view):
        return -self.site.frame["load_kw"][view.time]

def balancing(observation):
    return observation[1]

class Unseeded(Policy):
    def power(self, view):
        return random.random()
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    house().write("house.csv")
    (tmp_path / "mine.py").write_text(MINE)


def test_json_is_all_that_is_printed_and_names_policies_as_typed():
    specs = ["rule", "vppha:alpha=2,reduced=3", "mine.py:Mine:kw=0.5"]
    result = cli("compare", "house.csv", *(f"-c{spec}" for spec in specs), "--days", 5, "--seed", 4, "--json")
    content, expected = (
        json.loads(result.out),
        compare(house(), {spec: load_policy(spec) for spec in specs}, days=5, seed=4),
    )
    assert result.status == 0
    assert (content["no_battery_bill"], content["bound"]) == (expected.no_battery_bill, expected.bound)
    assert {name: row["bill"] for name, row in content["controllers"].items()} == expected.table["bill"].to_dict()
    assert {"bill", "saving_percent", "score", "seconds"} <= set(content["controllers"]["rule"])


def test_a_failing_policy_is_shown_and_the_others_are_kept():
    result = cli("compare", "house.csv", "-c", "mine.py:Broken", "-c", "rule", "--days", 5)
    assert result.status == 1
    assert "mine.py:Broken failed with ZeroDivisionError: division by zero (at 2023-03-29 03:00)" in result.out
    assert "mine.py, line 15" in result.out
    assert "return 1 / (view.time.hour - 3)" in result.err
    assert "controlled by rule" in result.out


def test_with_no_arguments_it_compares_on_the_synthetic_site():
    result = cli("compare")
    assert result.status == 0
    assert all(word in result.out for word in ("synthetic", "rule", "vppha", "sdp", "would have saved"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare nowhere.csv", "There is no file"),
        ("compare house.csv --start 2020-01-01", "whole days from 2023-03-01 to 2023-04-09"),
        ("compare house.csv -c vpha", "Did you mean 'vppha'"),
        ("compare house.csv -c vppha:alfa=2", "Did you mean 'alpha'"),
        ("compare house.csv -c vppha:alpha=-1", "alpha must be"),
        ("compare house.csv -c mpc:solver=magic", "exact, proxqp, interior"),
        ("compare house.csv -c mpc:mean", "name=value"),
        ("compare house.csv -c mine.py:Yours", "Mine, Broken"),
        ("compare house.csv -c mine.py", "Name the class"),
        ("compare house.csv --initial-kwh 20", "initial_kwh"),
        ("compare house.csv --seed -1", "seed"),
        ("compare house.csv --out mine.py", "Cannot write"),
        ("tune house.csv -c vppha --over alpha", "--over"),
        ("audit house.csv -c mine.py:Broken", "ZeroDivisionError"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message):
    result = cli(*arguments.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


def test_tune_gives_an_entry_for_each_value_and_a_plot(tmp_path):
    result = cli("tune", "house.csv", "-c", "vppha:reduced=3", "--over", "alpha=0,5", "--days", 4, "--json")
    rows = json.loads(result.out)["controllers"]
    assert list(rows) == ["vppha:reduced=3,alpha=0", "vppha:reduced=3,alpha=5"]
    assert len({row["bill"] for row in rows.values()}) == 2
    assert (tmp_path / "tune.png").read_bytes().startswith(b"\x89PNG")


def test_several_sites_are_ranked_together():
    arguments = ["house.csv", "demo", "-c", "mine.py:Mine", "--over", "kw=0,1", "--days", 2]
    content = json.loads(cli("tune", *arguments, "--json").out)
    scores = [site["controllers"]["mine.py:Mine:kw=1"]["score"] for site in content["sites"].values()]
    assert content["ranking"]["mine.py:Mine:kw=1"]["score"] == pytest.approx(sum(scores) / 2)
    assert "leads over 2 sites" in cli("tune", *arguments).out


@pytest.mark.parametrize(
    ("policy", "status", "words"),
    [
        ("rule", 0, "Passed"),
        ("mine.py:Peeking", 1, "Look-ahead: the decision at step"),
        ("mine.py:Holding", 4, "Could not be tested"),
        ("mine.py:Unseeded", 3, "Non-deterministic"),
    ],
)
def test_the_audit_exits_with_its_verdict(policy, status, words):
    result = cli("audit", "house.csv", "-c", policy, "--days", 1)
    assert (result.status, words in result.out) == (status, True)


def test_help_loads_no_heavy_library():
    code = (
        "import sys, ems_gym.cli, controllers; print(sorted({'pandas', 'numba', 'scipy', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("jobs", [1, 2])
def test_each_policy_file_imports_its_own_neighbours(jobs, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for folder, kw in ((".", 9), ("v1", 0.1), ("v2", 0.2)):
        (tmp_path / folder / "sub").mkdir(parents=True)
        (tmp_path / folder / "params.py").write_text(f"KW = {kw}")
        (tmp_path / folder / "sub" / "late.py").write_text(f"KW = {kw / 10}")
        (tmp_path / folder / "p.py").write_text(
            "import params\nfrom ems_gym import Policy\nclass P(Policy):\n    def power(self, view):\n"
            "        from sub.late import KW\n        return params.KW + KW"
        )
    result = cli("compare", "house.csv", "-c", "v1/p.py:P", "-c", "v2/p.py:P", "--days", 1, "--jobs", jobs, "--json")
    finals = [row["final_kwh"] for row in json.loads(result.out)["controllers"].values()]
    assert finals == pytest.approx([6.5 + 24 * 0.11, 6.5 + 24 * 0.22])
    assert "params" not in sys.modules


def test_a_neighbour_that_an_installed_module_hides_is_named(tmp_path):
    (tmp_path / "random.py").write_text("")
    assert "not the random.py beside it" in cli("compare", "house.csv", "-c", "mine.py:Mine", "--days", 1).err


def test_a_function_in_a_file_is_an_agent():
    specs = ["rule", "mine.py:balancing", "agent:model=mine.py:balancing"]
    rows = json.loads(cli("compare", "house.csv", *(f"-c{spec}" for spec in specs), "--days", 2, "--json").out)
    assert [row["bill"] for row in rows["controllers"].values()] == pytest.approx(
        [rows["controllers"]["rule"]["bill"]] * 3
    )


def test_it_always_says_how_many_runs_were_reused():
    said = [cli("compare", "house.csv", "-c", "rule", "--days", 1, "--seeds", 2, "--out", "out").err for _ in range(2)]
    assert ["Reused 0 of 2" in said[0], said[1].count("Reused 2 of 2")] == [True, 1]


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ("--capacity-kwh 5 --capacity 6", "--capacity-kwh is given 2 times"),
        ("--config a.toml --config=a.toml", "--config is given 2 times"),
        ("-c rule", "given twice"),
        ("-c mpc:replan_hours=6,replan_hours=12", "replan_hours is set twice"),
        ("-c mpc:replan_hours=12 --capacity 5", None),
    ],
)
def test_what_is_given_twice_is_said(more, warning, tmp_path):
    (tmp_path / "a.toml").touch()
    result = cli("compare", "house.csv", "-c", "rule", "--days", 1, *more.split())
    assert (result.status, result.err.count("Warning")) == (0, 1 if warning else 0)
    assert (warning or "") in result.err


def test_names_that_the_terminal_or_utf8_cannot_spell(tmp_path):
    names = ["Łódź.csv", os.fsdecode("Zürich.csv".encode("latin-1"))]
    for name in names:
        house().write(name)
    command = [sys.executable, "-m", "ems_gym", "compare", *names, "-c", "rule", "--days", "1", "--out", "out"]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert all(name in out for name in ("?ód?", "Zürich"))
    assert all(name in (tmp_path / "out" / "summary.csv").read_text("utf-8") for name in ("Łódź", "Zürich"))
