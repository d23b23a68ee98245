import json
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from controllers import Agent, Rule
from controllers.rl.training import train
from controllers.rl.vec_env import SB3VecEnv
from ems_gym import Battery, DiscreteActions, InputError, LevelActions, Site, audit, compare
from tests.helpers import cli, flat_site, house, started

TRAINING = {"site": house(), "dates": ("2023-03-08", "2023-03-20"), "days": 1}


@pytest.fixture(scope="module")
def model():
    return sb3.PPO("MlpPolicy", gym.make("EMS-v0", **TRAINING), n_steps=64, seed=0).learn(64)


def test_the_environment_passes_their_check_and_runs_in_their_workers():
    check_env(gym.make("EMS-v0"))
    workers = make_vec_env("ems_gym:EMS-v0", 2, vec_env_cls=SubprocVecEnv, env_kwargs=TRAINING)
    try:
        assert sb3.PPO("MlpPolicy", workers, n_steps=32).learn(64).num_timesteps == 64
    finally:
        workers.close()


def test_the_adapter_resets_and_bootstraps_like_their_own():
    ours, theirs = (
        SB3VecEnv(gym.make_vec("EMS-v0", 3, **TRAINING)),
        make_vec_env(lambda: gym.make("EMS-v0", **TRAINING), 3),
    )
    ours.seed(4)
    theirs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    ends = 0
    for actions in np.random.default_rng(0).uniform(-1, 1, (50, 3, 1)):
        (*one, infos), (*other, their_infos) = ours.step(actions), theirs.step(actions)
        for first, second in zip(one, other, strict=True):
            np.testing.assert_array_equal(first, second)
        for env in np.flatnonzero(one[2]):
            ends += infos[env]["TimeLimit.truncated"]
            np.testing.assert_array_equal(infos[env]["terminal_observation"], their_infos[env]["terminal_observation"])
    assert ends == 6


def test_a_plain_model_acts_as_it_would_alone_from_memory_a_file_or_a_worker(model, tmp_path):
    model.save(tmp_path / "plain")
    agents = {"memory": Agent(model), "file": Agent(path=tmp_path / "plain.zip")}
    (tmp_path / "plain.zip").unlink()
    env = started(house(), start="2023-03-29", days=2)
    bill = sum(env.step(model.predict(env.view.observation, deterministic=True)[0])[4]["bill"] for _ in range(48))
    table = compare(house(), agents, days=2, jobs=2).table
    assert table["bill"].tolist() == pytest.approx([bill, bill])
    assert table["notes"].tolist() == [[], []]
    assert audit(house(), agents["file"], cuts=2).passed


def test_discrete_and_normalised_models_act_as_they_were_trained():
    env = VecNormalize(make_vec_env(lambda: DiscreteActions(gym.make("EMS-v0", **TRAINING), [-0.3, 0.1, 0.2])))
    model, view = (
        sb3.DQN("MlpPolicy", env, buffer_size=100, seed=0).learn(50),
        started(house(), start="2023-04-01").view,
    )
    choice, _ = model.predict(env.normalize_obs(view.observation), deterministic=True)
    assert Agent(model).act(view)[0] == pytest.approx([-0.3, 0.1, 0.2][choice])


def test_days_that_were_trained_on_are_flagged(model):
    with pytest.warns(UserWarning, match="trained on"):
        notes = compare(house(), {"agent": Agent(model)}, start="2023-03-19", days=2).table.loc["agent", "notes"]
    assert "2023-03-08 to 2023-03-19" in notes[0]


@pytest.mark.parametrize(
    ("site", "settings", "message"),
    [
        (house(), {"battery": Battery(5)}, r"capacity_kwh 13.0 \(here 5.0\)"),
        (house("30min"), {}, "step"),
        (house(), {"information": "hazard-decision"}, "information"),
    ],
)
def test_a_mismatch_is_a_clear_error(model, site, settings, message):
    with pytest.raises(InputError, match=message):
        Agent(model).reset(started(site, **settings).view)


def test_another_observation_version_or_file_is_refused(model):
    with pytest.raises(InputError, match="not a saved"):
        Agent(path=__file__)
    with pytest.raises(InputError, match="trained with observation version 1"):
        Agent(model, observation_version=2)


def test_an_agent_gets_its_own_observation_whichever_the_environment_gives(model):
    first, second = (started(house(), start="2023-04-01", observation_version=version).view for version in (1, 2))
    assert Agent(model).power(first) == Agent(model).power(second)
    assert Agent(lambda seen: len(seen) / 100, observation_version=2).act(first)[0] == pytest.approx(0.94)


@pytest.mark.parametrize("wrap", [None, LevelActions])
def test_a_model_behind_level_actions_is_billed_as_in_its_own_loop(wrap, tmp_path):
    model = sb3.PPO(
        "MlpPolicy", LevelActions(gym.make("EMS-v0", **TRAINING, observation_version=2)), n_steps=64, seed=0
    )
    model.learn(64).save(tmp_path / "levels")
    env = LevelActions(started(house(), start="2023-03-29", days=2, observation_version=2))
    view = env.unwrapped.view
    bill = sum(env.step(model.predict(view.observation, deterministic=True)[0])[4]["bill"] for _ in range(48))
    agents = {"memory": Agent(model, wrap=wrap), "file": Agent(tmp_path / "levels.zip", wrap=wrap)}
    assert compare(house(), agents, days=2).table["bill"].tolist() == pytest.approx([bill, bill])


@pytest.mark.parametrize(
    ("algorithm", "steps"), [("gradient", 30_000), ("ppo", 5000), ("sac", 12_000), ("dqn", 15_000)]
)
def test_train_then_compare(algorithm, steps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    house().write("house.csv")
    trained = cli("train", "house.csv", "--algorithm", algorithm, "--until", "2023-04-01", "--steps", steps)
    result = json.loads(cli(*trained.out.split("Next: ems-gym ")[1].split(), "--json").out)["controllers"][
        "agent:path=agent.zip"
    ]
    assert (result["error"], result["notes"]) == (None, [])
    assert Path("agent-learning.png").exists()


@pytest.mark.parametrize(("algorithm", "steps", "least"), [("ppo", 200_000, 0.5), ("gradient", 800_000, 0.9)])
def test_it_learns_the_arbitrage_that_the_rule_it_starts_from_ignores(algorithm, steps, least, tmp_path):
    site = flat_site(load=3.0, buy=[0.1] * 6 + [0.3] * 18, days=40, step="1h")
    train([site], tmp_path / "agent.zip", algorithm=algorithm, until="2024-02-05", steps=steps)
    scores = compare(site, {"agent": Agent(tmp_path / "agent.zip"), "rule": Rule()}, start="2024-02-05").table["score"]
    assert scores["rule"] < 0.1
    assert scores["agent"] > least


def test_training_sees_nothing_from_until_on_and_ctrl_c_keeps_the_best(tmp_path):
    def interrupt(share):
        if share > 0.7:
            raise KeyboardInterrupt

    changed, weights = house().frame, []
    changed.loc["2023-04-01":] *= 3
    for site in (house(), Site(changed)):
        training = train([site], tmp_path / "agent.zip", until="2023-04-01", steps=70_000, progress=interrupt)
        kept = sb3.PPO.load(tmp_path / "agent.zip")
        assert training.interrupted
        assert kept.num_timesteps == max(training.curve, key=lambda point: point[1])[0]
        weights.append(kept.policy.parameters_to_vector())
    np.testing.assert_array_equal(*weights)


def test_without_the_extra_the_rest_works_and_train_says_what_to_install():
    code = """
import sys
import warnings
sys.modules["stable_baselines3"] = sys.modules["torch"] = None
from controllers import *
from ems_gym import compare
from ems_gym.cli import main
print(compare(None, {"rule": Rule()}, days=1).days)
sys.argv = ["ems-gym", "train"]
main()
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "1\n")
    assert "ems-gym[rl]" in result.stderr


@pytest.mark.parametrize(
    ("algorithm", "thousands", "first"), [("ppo", [20, 40, 60, 65], 256), ("gradient", [27, 41, 69, 69], 13_824)]
)
def test_the_validation_score_is_the_kept_agents_on_the_held_out_days(algorithm, thousands, first, tmp_path):
    shares, path = [], tmp_path / "agent.zip"
    training = train(
        [house()],
        path,
        algorithm=algorithm,
        until="2023-04-01",
        steps=62_000,
        progress=shares.append,
        battery=Battery(5),
    )
    with pytest.warns(UserWarning, match="2023-03-01 to 2023-03-31"):
        seen = house(last="2023-03-31")  # no later price is known to the validation
        result = compare(seen, {"agent": Agent(path)}, start="2023-03-28", days=4, battery=Battery(5))
    assert max(score for _, score in training.curve) == pytest.approx(result.table.loc["agent", "score"], abs=1e-4)
    assert [steps // 1000 for steps, _ in training.curve] == thousands
    assert (training.until, training.interrupted, shares[0], shares[-1]) == ("2023-04-01", False, first / 62_000, 0.999)


@pytest.mark.parametrize(
    ("start", "findings"),
    [
        ("03-07", ["Trained on days after scored ones"]),
        ("03-08", ["Scored on days that it trained on"]),
        ("03-19", ["Scored on days that it trained on"]),
        ("03-20", []),
    ],
)
def test_training_on_the_scored_day_or_on_later_days_is_flagged(model, start, findings):
    with warnings.catch_warnings(record=True, action="always") as said:
        result = compare(house(), {"agent": Agent(model)}, start=f"2023-{start}", days=1)
    assert [note.split(" (")[0] for note in result.table.loc["agent", "notes"]] == findings
    assert len(said) == len(findings)


def test_a_model_of_another_environment_is_refused():
    with pytest.raises(InputError, match=r"observes \(3,\)"):
        Agent(sb3.PPO("MlpPolicy", "Pendulum-v1")).reset(started(house()).view)


@pytest.mark.parametrize("arguments", [{}, {"model": 5}, {"model": "a.zip", "path": "b.zip"}, {"path": "nowhere.zip"}])
def test_an_agent_needs_one_model(arguments):
    with pytest.raises(InputError, match=r"agent\.zip|no agent"):
        Agent(**arguments)


@pytest.mark.parametrize("wrong", [{"seed": -1}, {"steps": 0}, {"algorithm": "td3"}])
def test_training_refuses_what_it_cannot_use(wrong, tmp_path):
    with pytest.raises(InputError, match=next(iter(wrong))):
        train([house()], tmp_path / "agent.zip", **wrong)
