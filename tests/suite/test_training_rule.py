"""A benchmark's row shows whether an agent kept to the days that it may train on."""

import json
import time
from unittest import mock

import gymnasium as gym
import pytest
import stable_baselines3 as sb3
import torch

from controllers import Agent, Rule
from controllers.rl.training import train
from controllers.rl.vec_env import SB3VecEnv
from ems_gym import Policy, Site, bench
from ems_gym.loading.open_sites import cached_site_path
from ems_gym.results.training_rule import training_verdict
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.suite.tasks import TASKS
from tests.helpers import Delegating, cli, flat_site
from tests.running.test_isolation import accumulating

pytestmark = pytest.mark.filterwarnings("ignore::ems_gym.Notice")
TASK = TASKS["solar-home-v1"]  # it scores 30 days from 2011-11-29
SITE = Site(flat_site([1, 0.5, 2], [0, 2], days=80, step="2h", start="2011-11-01", tz="Etc/GMT-10").frame, "sydney")
BEFORE, SCORED, LATER = ("2011-11-10", "2011-11-29"), ("2011-11-20", "2011-11-30"), ("2011-12-29", "2012-01-10")


@pytest.fixture(autouse=True)
def made_up_data(tmp_path, monkeypatch):
    monkeypatch.setenv("EMS_GYM_CACHE", str(tmp_path / "cache"))
    cached_site_path("sydney").parent.mkdir(parents=True, exist_ok=True)
    SITE.write(cached_site_path("sydney"))


def environment(dates):
    return gym.make("EMS-v0", site=SITE, dates=dates, days=1, **TASK.settings)


def trained(env):
    return sb3.A2C("MlpPolicy", env, seed=0).learn(20)


def audits(policies, **options):
    return bench(TASK.name, policies, **options).leaderboard["audit"].to_dict()


def test_the_row_shows_the_verdict_in_every_file_and_after_reusing_the_runs(tmp_path):
    policies = {
        name: Agent(trained(environment(dates))) for name, dates in {"a": BEFORE, "b": SCORED, "c": LATER}.items()
    }
    policies |= {"d": Agent(lambda observation: 0.0), "e": Delegating(policies["b"]), "f": Rule()}
    expected = dict.fromkeys("af", "passed") | dict.fromkeys("be", "trained on scored days")
    expected |= {"c": "trained on later days", "d": "unverified"}
    for _ in range(2):
        assert audits(policies, out=tmp_path / "out") == expected
    rows = {"benchmark.md": "| {} |", "benchmark.tex": "{} &"}
    for name, verdict in expected.items():
        for file, start in rows.items():
            lines = (tmp_path / "out" / file).read_text().splitlines()
            assert [verdict in line for line in lines if line.startswith(start.format(name))] == [True]
        assert f">{verdict}<" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("vector", [False, True])
def test_further_training_after_loading_counts(vector, tmp_path):
    def env(dates):
        return (
            SB3VecEnv(gym.make_vec("EMS-v0", 2, site=SITE, dates=dates, days=1, **TASK.settings))
            if vector
            else environment(dates)
        )

    trained(env(BEFORE)).save(tmp_path / "first")
    model = sb3.A2C.load(tmp_path / "first", env(SCORED))
    policies = {"first": Agent(tmp_path / "first.zip"), "only attached": Agent(model)}
    model.learn(20).save(tmp_path / "second")
    policies |= {"in memory": Agent(model), "saved again": Agent(tmp_path / "second.zip")}
    assert audits(policies) == {
        "first": "passed",
        "only attached": "passed",
        "in memory": "trained on scored days",
        "saved again": "unverified",
    }


@pytest.mark.parametrize(
    ("until", "status", "verdict"), [("2011-11-29", 0, "passed"), ("2011-12-10", 1, "trained on scored days")]
)
def test_the_command_fails_for_a_broken_rule(until, status, verdict, tmp_path):
    train([SITE], tmp_path / "agent.zip", algorithm="gradient", until=until, steps=5000, **TASK.settings)
    result = cli("bench", TASK.name, "-c", f"agent:path={tmp_path}/agent.zip", "--out", tmp_path / "out")
    (policy,) = json.loads((tmp_path / "out" / "benchmark.json").read_text())["policies"].values()
    assert (result.status, policy["audit"]["verdict"]) == (status, verdict)
    assert ("counts for nothing" in " ".join(result.out.split())) == bool(status)


@pytest.mark.parametrize(
    ("span", "verdict"),
    [
        (("aargau", "2019-01-01", "2019-02-28"), None),
        (("aargau", "2019-01-01", "2019-03-01"), "trained on scored days"),
        (("aargau", "2019-12-25", "2019-12-31"), "trained on scored days"),
        (("aargau", "2019-12-26", "2019-12-31"), "trained on later days"),
        (("seattle", "2022-01-01", "2022-02-28"), None),
        (("renamed", "2019-01-01", "2019-01-24"), None),
        (("renamed", "2019-01-01", "2019-01-25"), "trained on scored days"),
    ],
)
def test_a_site_is_held_to_its_own_scored_days_and_an_unknown_one_to_the_earliest(span, verdict):
    found = training_verdict(TASKS["paper-v1"], [TrainingRecord.of("agent", [span], True)])
    assert (found and found[0]) == verdict


def test_evaluating_in_the_first_environment_does_not_hide_training_in_another(tmp_path):
    model = trained(first := environment(BEFORE))
    model.set_env(environment(SCORED))
    model.learn(20)
    with mock.patch("time.time", return_value=time.time() + 3):
        first.reset()
    model.save(tmp_path / "tuned")
    assert audits({"tuned": Agent(tmp_path / "tuned.zip")}) == {"tuned": "unverified"}


class OwnNetwork(Policy):
    def __init__(self):
        self.parts = {"actor": [torch.nn.Linear(1, 1)]}

    def power(self, view):
        return 0.0


def test_a_torch_network_in_a_users_own_policy_is_unverified():
    assert audits({"own": OwnNetwork()}) == {"own": "unverified"}


def test_a_policy_that_depends_on_earlier_runs_is_marked_in_its_row():
    assert audits({"leaky": accumulating()}) == {"leaky": "depends on earlier runs"}
