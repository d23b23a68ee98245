"""Saved runs of built-in policies and saved agents are reused. Those with a user's code need ``resume``."""

import functools
import subprocess
import sys
import threading

import pytest

from controllers import MPC, SDP, VPPHA, Agent, Rule
from ems_gym import InputError, Notice, Policy, compare, load_results
from ems_gym.running.fingerprint import fingerprint
from tests.controllers.forecasting.test_forecasts import Yesterday
from tests.helpers import ROOT, Steady, cli, house

pytestmark = pytest.mark.filterwarnings("ignore::ems_gym.Notice")
RELEASE = ROOT / "tests" / "releases" / "9931df2"
AGENTS = sorted(RELEASE.glob("*.zip"))
POWER_KW = {"now": 0.1}


class ReadsAGlobal(Policy):
    def power(self, view):
        return POWER_KW["now"]


class OwnRule(Rule):
    pass


@functools.cache
def cached(observation):
    return 0.0


def reused(policy, out, **options):
    return compare(house(), {"policy": policy}, days=1, out=out, **options).reused_runs


@pytest.mark.parametrize(
    "build", [Rule, MPC, lambda: VPPHA(alpha=2), SDP, *(functools.partial(Agent, one) for one in AGENTS)]
)
def test_built_in_policies_and_saved_agents_have_a_stable_fingerprint(build):
    first, second = fingerprint(build()), fingerprint(build())
    assert (first, first.has_user_code) == (second, False)


def test_settings_and_the_content_of_an_agents_file_change_the_fingerprint():
    policies = [MPC(), MPC(replan_hours=3), VPPHA(), *map(Agent, AGENTS)]
    assert len({fingerprint(policy).digest for policy in policies}) == len(policies) >= 5


@pytest.mark.parametrize(
    "policy",
    [
        OwnRule(),
        Agent(lambda observation: 0.0),
        Agent(cached),
        Agent(AGENTS[-1], wrap=lambda env: env),
        SDP(forecaster=Yesterday()),
        Steady(threading.Lock()),
    ],
)
def test_a_subclass_a_function_a_wrapper_and_a_forecaster_are_a_users_code(policy):
    assert fingerprint(policy).has_user_code


def test_a_users_code_runs_again_and_says_why_unless_it_is_resumed(tmp_path):
    assert reused(Steady(0.1), tmp_path) == 0
    with pytest.warns(Notice, match="policy were not reused.*--resume"):
        assert reused(Steady(0.1), tmp_path) == 0
    with pytest.warns(Notice, match="policy were reused as you asked"):
        assert reused(Steady(0.1), tmp_path, resume=True) == 1
    assert reused(Steady(0.2), tmp_path, resume=True) == 0


def test_running_again_keeps_the_earlier_traces_and_resuming_takes_only_the_latest_attempt(tmp_path, monkeypatch):
    reused(ReadsAGlobal(), tmp_path, seeds=2)
    monkeypatch.setitem(POWER_KW, "now", 0.2)
    reused(ReadsAGlobal(), tmp_path, seeds=1)
    assert reused(ReadsAGlobal(), tmp_path, seeds=2, resume=True) == 1
    for index, power_kw in (("results-1.json", 0.1), ("results.json", 0.2)):
        result = load_results(tmp_path / index)
        assert [result.trace("policy", seed)["power_kw"].iloc[0] for seed in (0, 1)] == pytest.approx([power_kw] * 2)


def test_resuming_needs_a_folder():
    with pytest.raises(InputError, match="--out"):
        compare(house(), {"rule": Rule()}, resume=True)


def test_the_command_reuses_runs_from_another_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def act(observation):\n    return 0.1")
    words = ["compare", "--days", "1", "-c", "rule", "-c", "mine.py:act", "--out", "out"]
    subprocess.run([sys.executable, "-m", "ems_gym", *words], check=True, capture_output=True)
    assert "Reused 2 of 2 runs" in cli(*words, "--resume").err
    said = subprocess.run([sys.executable, "-m", "ems_gym", *words], capture_output=True, text=True).stderr
    assert "Reused 1 of 2 runs" in said
    assert "mine.py:act were not reused" in said
