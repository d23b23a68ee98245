"""The suite, on sites that are built from a mirror on loopback."""

import json
import re
import shlex
import sys

import gymnasium as gym
import numpy as np
import pytest

from controllers import MPC, Rule
from ems_gym import Battery, InputError, Notice, Policy, Site, bench, compare, load_results
from ems_gym.loading.open_sites import cached_site_path, open_site
from ems_gym.report import leaderboard
from ems_gym.running.specs import load_policy
from ems_gym.suite.published import published
from ems_gym.suite.tasks import TASKS
from tests.helpers import ROOT, Steady, cli
from tests.mirror import serving, sources

BASELINES = {"rule", "timer", "mpc", "mpc:forecast=mean", "pha", "vppha", "vppha:feedback=true", "sdp"}
BOTH = "terminal_value=true,true_bill=true"
EVERY_STEP = {f"{planner}:replan_hours=0.5,{BOTH}" for planner in ("pha", "vppha")}
BASELINES |= {f"mpc:{BOTH}", f"mpc:forecast=mean,{BOTH}", f"vppha:feedback=true,replan_hours=3,{BOTH}", *EVERY_STEP}
SUMS = {
    "homes-v1": (12221.10, 5598.35),
    "export-v1": (8645.88, 648.94),
    "peaks-v1": (16693.32, 11910.21),
    "fontana-v1": (9158.36, 5235.04),
    "trondheim-v1": (25051.67, 21189.31),
}


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    with serving(sources(), tmp_path_factory.mktemp("cache")) as files:
        yield files


class Peeking(Policy):
    def power(self, view):
        now = len(view.load_kw)
        return view.pv_kw.base[now] - view.load_kw.base[now]


class Failing(Policy):
    def power(self, view):
        raise RuntimeError("no")


def test_the_tasks_are_listed_without_a_download(tmp_path):
    with serving({}, tmp_path):
        assert all(name in cli("bench").out for name in TASKS)
        assert json.loads(cli("bench", "--json").out)["tasks"]["fontana-v1"]["test"]["fontana-6"] == ["2017-02-01", 181]
        assert cli("bench", "homes-v1").out.splitlines()[2].endswith("sdp")
        assert cli("bench", "homes-v1", "--split", "develop").out.splitlines()[2].endswith(("sdp", "gradient"))
        assert cli("compare", "--days", 1, "-c", "rule").status == 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("homes -c rule", "Did you mean 'homes-v1'"),
        ("homes-v1 -c rule --split train", "test, develop"),
        ("-c rule", "Name a task"),
        ("homes-v1 --out somewhere", "and a policy"),
    ],
)
def test_what_cannot_be_run_is_refused(words, said):
    result = cli("bench", *words.split())
    assert (result.status, said in result.err) == (2, True)


def test_a_task_takes_no_episode_setting_and_no_name_of_a_baseline():
    with pytest.raises(InputError, match="days"):
        bench("homes-v1", {"rule": Rule()}, days=7)
    with pytest.raises(InputError, match="pass for one of our baselines"):
        bench("homes-v1", {"sdp (Published) ": Rule()})


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize("split", ["test", "develop"])
def test_every_baseline_is_stored_for_every_site_with_how_it_was_made(name, split):
    task, stored = TASKS[name], published(TASKS[name], split)
    assert not set(task.test) & set(task.develop)
    assert set(stored["policies"]) | EVERY_STEP == set(published(task, "test")["policies"]) >= BASELINES
    for spec, one in stored["policies"].items():
        assert (list(one["sites"]), one["audit"]["verdict"]) == (list(task.days(split)), "passed")
        assert re.fullmatch(r"\d+\.\d+\.\d+", one["release"])
        assert 0 < one["seconds_per_decision"] < 0.1
        assert (one["replan_hours"] is None) == (spec in ("rule", "timer", "gradient", "ppo"))
        policy = f"-c {spec}" if spec in BASELINES else "--seeds 3 -c agent:path=agent-{seed}.zip"
        assert one["command"].endswith(
            f"ems-gym bench {name} --split {'test' if task.is_in_sample else split} {policy}"
        )
    if name in SUMS and split == "test":
        sums = [sum(site[key] for site in stored["sites"].values()) for key in ("no_battery_bill", "bound")]
        assert sums == pytest.approx(SUMS[name], abs=0.005)


@pytest.mark.parametrize(
    "name", [*(pytest.param(name, marks=pytest.mark.long) for name in ("homes-v1", "export-v1")), "fontana-v1"]
)
def test_a_task_has_its_reference_sums_and_the_rule_its_published_scores(name, mirror):
    result = bench(name, {"rule": Rule()})
    sums = [sum(getattr(one, key) for one in result.comparisons.values()) for key in ("no_battery_bill", "bound")]
    assert sums == pytest.approx(SUMS[name], abs=0.005)
    assert (list(result.table.index), result.notes) == (["rule"], ())
    table = result.leaderboard
    assert set(table.index) == {"rule", *(f"{spec} (published)" for spec in published(TASKS[name], "test")["policies"])}
    assert table.loc["rule", ["score", "iqm"]].tolist() == pytest.approx(
        table.loc["rule (published)", ["score", "iqm"]].tolist()
    )


@pytest.mark.parametrize(
    ("name", "site", "specs"),
    [
        ("solar-home-v1", "sydney", BASELINES),
        pytest.param("fontana-v1", "fontana-9", {"sdp", "vppha", "vppha:feedback=true"}, marks=pytest.mark.long),
        ("peaks-v1", "ausgrid-56", {"rule"}),
        pytest.param("homes-v1", "ausgrid-207", {"sdp"}, marks=pytest.mark.long),
        ("paper-v1", "aargau", {"timer"}),
    ],
)
def test_a_sample_of_the_published_runs_repeats(name, site, specs, mirror):
    """Another processor may add in another order, and so grow other trees."""
    task, stored = TASKS[name], published(TASKS[name], "test")
    start, days = task.test[site]
    result = compare(
        open_site(site), {spec: load_policy(spec) for spec in specs}, start=start, days=days, **task.settings
    )
    assert result.data_sha256 == stored["sites"][site]["data_sha256"]
    assert result.bound == pytest.approx(stored["sites"][site]["bound"], abs=1e-4)
    for spec in specs:
        allowed = 0.004 if spec == "sdp" or "feedback" in spec or spec in EVERY_STEP else 0.0005
        assert result.table.loc[spec, "score"] == pytest.approx(
            stored["policies"][spec]["sites"][site]["score"], abs=allowed
        )


def test_the_manual_leads_from_a_policy_file_to_a_result_that_can_be_checked(mirror, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    page = (ROOT / "docs" / "suite.md").read_text().replace("homes-v1", "fontana-v1")
    (tmp_path / "mine.py").write_text(re.search(r'title="mine.py"\n(.*?)```', page, re.S)[1])
    for line in re.findall(r"^ems-gym (.+)", "".join(re.findall(r"```console\n(.*?)```", page, re.S)), re.M):
        result = cli(*shlex.split(line.replace("--jobs 2", "").replace("--seeds 3", "--seeds 2"), comments=True))
        assert result.status == 0, result.err
    assert "sdp (published)" in result.out
    record, saved = json.loads((tmp_path / "result" / "benchmark.json").read_text()), load_results("result")
    assert (record["task"], record["split"]) == ("fontana-v1", "test")
    assert record["policies"]["mine.py:Mine"]["audit"]["verdict"] == "passed"
    assert record["ranking"]["mine.py:Mine"]["iqm"] == saved.table.loc["mine.py:Mine", "iqm"]
    for file in ("benchmark.md", "benchmark.tex"):
        text = (tmp_path / "result" / file).read_text()
        assert all(one.data_sha256 in text for one in saved.comparisons.values())
        assert all(word in text for word in ("fontana-v1", "passed", f"{saved.table['score'].iloc[0]:.3f}"))
    lines = (tmp_path / "result" / "report.html").read_text().count("non-scaling-stroke")
    assert lines == len({"mine", "gradient", *BASELINES})


def test_a_policy_that_looks_ahead_or_fails_is_marked_and_a_task_without_unseen_sites_says_so(mirror):
    with pytest.warns(Notice, match="Look-ahead"):
        result = bench("solar-home-v1", {"peek": Peeking(), "broken": Failing()})
    assert result.leaderboard.loc[["peek", "broken"], "audit"].tolist() == ["look-ahead", "failed"]
    assert "no unseen sites" in result.notes[0]
    assert "counts for nothing" in leaderboard.answer(result.record())
    assert cli("bench", "solar-home-v1", "-c", f"{__file__}:Peeking").status == 1


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_names_stay_text_and_an_edited_table_is_not_replaced(mirror, tmp_path):
    policies = {r"a|b_$\input{x}<i>": Steady()}
    for _ in range(2):
        compare(None, {"rule": Rule()}, days=1, out=tmp_path)
        bench("solar-home-v1", policies, out=tmp_path)
    assert r"| a\|b\_\$\\input{x}\<i\> |" in (tmp_path / "benchmark.md").read_text()
    assert r"a\textbar{}b\_\$\textbackslash{}input\{x\}\textless{}i" in (tmp_path / "benchmark.tex").read_text()
    assert "<i>" not in (tmp_path / "report.html").read_text()
    (tmp_path / "benchmark.tex").write_text("% my own caption")
    with pytest.raises(InputError, match="would be lost"):
        bench("solar-home-v1", policies, out=tmp_path)


def test_the_leaderboard_shows_how_often_each_policy_plans_and_how_long_it_computes(mirror):
    wordy = Steady()
    wordy.replan_hours = "often"
    policies = {"fast": MPC(replan_hours=0.1), "slow": MPC(replan_hours=2.9), "wordy": wordy, "broken": Failing()}
    result = bench("solar-home-v1", policies)
    table, seconds = result.leaderboard, result.comparisons["sydney"].table["seconds"]
    assert table.loc[["fast", "slow", "vppha (published)"], "replan_hours"].tolist() == [0.5, 3, 24]
    assert table.loc["fast", "seconds_per_decision"] == pytest.approx(seconds["fast"] / (30 * 48))
    cells = {row[0]: dict(zip(leaderboard.HEADINGS, row, strict=True)) for row in leaderboard.rows(result.record())}
    assert [cells[name]["replans"] for name in policies] == ["30 min", "3 h", "-", "-"]
    assert cells["broken"]["ms per decision"] == "-"
    assert float(cells["slow"]["ms per decision"]) == pytest.approx(1000 * seconds["slow"] / (30 * 48), abs=0.005)


def test_long_specs_are_wrapped_in_the_terminal_and_each_baseline_has_its_own_line_style(mirror, tmp_path):
    result = cli("bench", "solar-home-v1", "-c", "rule", "--out", str(tmp_path))
    assert re.search(r"vppha:feedback=true,replan_hours=3, +0\.\d{3} .* 3 h .*\n +terminal_value=true,", result.out)
    styles = re.findall(r"border-top: ([^\"]+)", (tmp_path / "report.html").read_text())
    assert len(set(styles)) == len(styles) == len(BASELINES) + 1
    assert re.search(r"0\.\d{3} +24 h +\d\.\d\d  vppha\n", cli("bench", "homes-v1").out)


def test_on_other_data_the_baselines_are_left_out(mirror, tmp_path, monkeypatch):
    frame = open_site("sydney").frame
    monkeypatch.setenv("EMS_GYM_CACHE", str(tmp_path))
    Site(frame.assign(pv_kw=2 * frame["pv_kw"])).write(cached_site_path("sydney"))
    with pytest.warns(Notice, match="not results on solar-home-v1"):
        assert list(bench("solar-home-v1", {"rule": Rule()}).leaderboard.index) == ["rule"]


def test_training_episodes_come_from_every_site_and_hold_nothing_of_the_scored_days(mirror):
    env, seen = gym.make("EMS-v0", task="fontana-v1").unwrapped, set()
    for seed in range(150):
        env.reset(seed=seed)
        seen.add(env._episode.site)
        assert len(env.view.load_kw) + env.steps_left <= len(env.view.load_kw.base) == 184 * 24
    assert seen == set(TASKS["fontana-v1"].all_sites)
    assert env.view.battery == Battery(6.4, 5, 5, 0.95, 0.95)
    assert {last for _, _, last in env.observation_space.provenance["dates"]} == {"2017-01-31"}


@pytest.mark.long
def test_both_forms_agree_where_a_tasks_sites_have_different_steps(mirror):
    given = {"task": "paper-v1", "site": ["seattle", "aargau"], "days": 1}
    outcomes = []
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("EMS-v0", 4, vectorization_mode=mode, **given)
        envs.reset(seed=0)
        outcomes.append([np.column_stack(envs.step(np.full((4, 1), 0.1))[:4]) for _ in range(200)])
    np.testing.assert_allclose(*outcomes, atol=1e-6)
    assert {95, 143} <= set(np.nonzero(np.array(outcomes[0])[..., -1])[0])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"battery": Battery()}, "fixes its settings"),
        ({"start": "2011-11-29"}, "must end before"),
        ({"start": "2011-11-25", "days": 5}, "must end before"),
        ({"dates": (None, "2011-12-05")}, "must end before"),
        ({"site": "seattle"}, "site of solar-home-v1"),
    ],
)
def test_a_task_refuses_what_would_change_it(given, said, mirror):
    with pytest.raises(InputError, match=said):
        gym.make("EMS-v0", task="solar-home-v1", **given)


def test_a_reset_cannot_reach_a_tasks_scored_days(mirror):
    env = gym.make("EMS-v0", task="fontana-v1", site=["fontana-1", "fontana-6"])
    env.reset(options={"start": "2017-01-30", "days": 2, "site": "fontana-6"})
    for options in ({"start": "2017-02-01"}, {"start": "2017-01-30", "days": 3}):
        with pytest.raises(InputError, match="training must end before"):
            env.reset(options=options)


def test_an_agent_learns_on_all_of_a_tasks_sites_before_their_scored_days(mirror, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained = cli("train", "--task", "fontana-v1", "--algorithm", "gradient", "--steps", 20_000)
    assert "Next: ems-gym bench fontana-v1 -c agent:path=agent.zip" in trained.out
    dates = json.loads(str(np.load("agent.zip")["ems_gym_network"]))["provenance"]["dates"]
    assert {site: last for site, _, last in dates} == dict.fromkeys(TASKS["fontana-v1"].all_sites, "2017-01-31")
