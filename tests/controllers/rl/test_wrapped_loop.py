"""An agent is billed as in its owner's own loop, or is refused."""

import json
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
from gymnasium import wrappers
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from controllers import Agent
from controllers.rl.training import train
from controllers.rl.vec_env import SB3VecEnv
from controllers.rl.wrapped_loop import WrappedAgentLoop
from ems_gym import DiscreteActions, InputError, audit, compare
from tests.helpers import ROOT, cli, house, started

EPISODE = {"start": "2023-03-29", "days": 2}
SMALL = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def training_env(dates=("2023-03-08", "2023-03-20")):
    return gym.make("EMS-v0", site=house(), dates=dates, days=1)


def lively(model):
    """An untrained network barely acts, and would be billed alike however it was run."""
    weights = model.policy.parameters_to_vector()
    model.policy.load_from_vector(np.random.default_rng(0).normal(0, 0.15, len(weights)).astype(np.float32))
    return model


def own_bill(model, wrap=lambda env: env, normalizer=None):
    env = wrap(gym.make("EMS-v0", site=house(), **EPISODE))
    env = env if hasattr(env, "step_wait") else DummyVecEnv([lambda: env])
    observations, state, ended, bill = env.reset(), None, np.array([True]), 0.0
    while True:
        seen = observations if normalizer is None else normalizer.normalize_obs(observations)
        masks = {"action_masks": np.array(env.env_method("action_masks"))} if env.has_attr("action_masks") else {}
        actions, state = model.predict(seen, state, ended, deterministic=True, **masks)
        observations, _, ended, (info,) = env.step(actions)
        bill += info["bill"]
        if ended[0]:
            return bill


def row(agent, **options):
    return compare(house(), {"agent": agent}, **EPISODE | options).table.loc["agent"]


class WithLastMeter(gym.Wrapper):
    """An added feature from the info, the reward and the View, and an action that is smoothed over steps."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-99, 99, (41,), np.float32)

    def reset(self, **arguments):
        self.action = 0.0
        observation, info = self.env.reset(**arguments)
        return np.r_[observation, 0, 0, 0].astype(np.float32), info

    def step(self, action):
        self.action = (self.action + action) / 2
        observation, reward, *ended, info = self.env.step(self.action)
        more = [info["meter_kw"] + info["price_level"], reward, self.unwrapped.view.load_kw[-1]]
        return np.r_[observation, more].astype(np.float32), reward, *ended, info


WRAPS = {
    "rescaled": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "normalised": wrappers.NormalizeObservation,
    "stacked": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3)),
    "stacked by sb3": lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 3),
    "added feature": WithLastMeter,
    "halved in place": lambda env: wrappers.TransformObservation(env, lambda seen: seen / 2, env.observation_space),
}


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@pytest.mark.parametrize("name", WRAPS)
def test_a_model_behind_wrappers_needs_them_and_is_then_billed_as_by_its_owner(name, tmp_path):
    wrap = WRAPS[name]
    model = lively(sb3.PPO("MlpPolicy", wrap(training_env()), **SMALL).learn(16))
    model.save(tmp_path / "model.zip")
    for source in (model, tmp_path / "model.zip"):
        assert "wrap=" in row(Agent(source))["error"]
        found = row(Agent(source, wrap=wrap))
        assert found["bill"] == pytest.approx(own_bill(model, wrap), abs=1e-4), found["error"]
    assert any("no statistics" in note for note in found["notes"]) == (name == "normalised")


def test_a_wrapper_that_leaves_no_trace_in_the_spaces_is_seen_on_the_attached_environment():
    env = wrappers.TransformAction(training_env(), lambda action: -action, None)
    assert "behind TransformAction" in row(Agent(sb3.PPO("MlpPolicy", env, **SMALL)))["error"]


def test_a_wrapped_agent_runs_on_workers_and_passes_the_audit():
    model = lively(sb3.PPO("MlpPolicy", WithLastMeter(training_env()), **SMALL))
    model.observation_space.provenance = training_env().observation_space.provenance
    agent = Agent(model, wrap=WithLastMeter)
    assert row(agent, jobs=2)["bill"] == pytest.approx(own_bill(model, WithLastMeter), abs=1e-4)
    assert audit(house(), agent, days=1, start="2023-03-29", cuts=2).passed


def test_a_wrap_that_makes_another_environment_is_refused():
    with pytest.raises(InputError, match="that it is given"):
        Agent(lambda seen: 0.0, wrap=lambda env: training_env()).reset(started(house()).view)


def test_a_file_from_under_vec_normalize_needs_its_statistics_also_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = VecNormalize(DummyVecEnv([training_env]))
    model = lively(sb3.PPO("MlpPolicy", env, **SMALL).learn(32))
    model.save("model.zip")
    env.save("statistics.pkl")
    house().write("house.csv")
    expected = pytest.approx(own_bill(model, normalizer=env), abs=1e-4)
    assert "normalize=statistics.pkl" in row(Agent("model.zip"))["error"]
    assert [row(Agent(model))["bill"], row(Agent("model.zip", normalize=env))["bill"]] == [expected] * 2
    spec = "agent:path=model.zip,normalize=statistics.pkl"
    result = cli("compare", "house.csv", "-c", spec, "--start", EPISODE["start"], "--days", 2, "--json")
    assert json.loads(result.out)["controllers"][spec]["bill"] == expected
    with pytest.raises(InputError, match="VecNormalize"):
        Agent("model.zip", normalize="house.csv")


def test_normalising_only_the_reward_needs_nothing(tmp_path):
    model = lively(sb3.PPO("MlpPolicy", VecNormalize(DummyVecEnv([training_env]), norm_obs=False), **SMALL).learn(16))
    model.save(tmp_path / "model.zip")
    assert row(Agent(tmp_path / "model.zip"))["bill"] == pytest.approx(own_bill(model), abs=1e-4)


def masked(env):
    return ActionMasker(DiscreteActions(env, 5), lambda env: np.arange(5) != 4)


@pytest.mark.parametrize(
    ("algorithm", "policy", "wrap", "settings"),
    [
        ("RecurrentPPO", "MlpLstmPolicy", None, SMALL | {"policy_kwargs": {"lstm_hidden_size": 16}}),
        ("QRDQN", "MlpPolicy", DiscreteActions, {"buffer_size": 9}),
        ("CrossQ", "MlpPolicy", None, {"buffer_size": 9, "policy_kwargs": {"net_arch": [16]}}),
        ("TQC", "MlpPolicy", None, {"buffer_size": 9, "policy_kwargs": {"net_arch": [16]}}),
        ("TRPO", "MlpPolicy", None, {}),
        ("ARS", "LinearPolicy", None, {}),
        ("MaskablePPO", "MlpPolicy", masked, SMALL),
    ],
)
def test_the_models_of_sb3_contrib(algorithm, policy, wrap, settings, tmp_path, monkeypatch):
    wrap = wrap or (lambda env: env)
    model = lively(getattr(sb3_contrib, algorithm)(policy, wrap(training_env()), **settings))
    model.save(tmp_path / "model.zip")
    for source in (model, tmp_path / "model.zip"):
        found = row(Agent(source, wrap=wrap if wrap is masked else None))
        assert found["bill"] == pytest.approx(own_bill(model, wrap), abs=1e-4), found["error"]
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    with pytest.raises(InputError, match=f"a {algorithm} model, which needs sb3-contrib"):
        Agent(tmp_path / "model.zip")


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_a_relative_agent_of_observation_2_that_learned_further_is_refused_too(tmp_path):
    train([house()], path := tmp_path / "agent.zip", algorithm="sac", until="2023-03-20", steps=100)
    env = gym.make("EMS-v0", site=house(), dates=(None, "2023-03-20"), observation_version=2)
    model = sb3.SAC.load(path, env=env, batch_size=16, learning_starts=4)
    assert row(Agent(model))["bill"] == row(Agent(path))["bill"]
    assert "fine-tuned" in row(Agent(model.learn(8)))["error"]


def test_an_agent_from_train_that_was_fine_tuned_on_plain_actions_is_refused_until_told(tmp_path):
    path = tmp_path / "agent.zip"
    shutil.copy(ROOT / "tests" / "releases" / "f9ece2c" / "trained-ppo.zip", path)
    model = sb3.PPO.load(path, env=DummyVecEnv([training_env]), batch_size=16)  # no Monitor, so it logs no episodes
    assert row(Agent(model))["bill"] == row(Agent(path))["bill"]
    model.learn(48).save(path)
    assert not model.ep_info_buffer
    for source in (model, path):
        assert "fine-tuned" in row(Agent(source))["error"]
        assert row(Agent(source, wrap=lambda env: env))["bill"] == pytest.approx(own_bill(model), abs=1e-4)


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_the_training_days_of_every_environment_are_flagged(tmp_path):
    builders = [training_env, lambda: training_env(("2023-03-28", "2023-04-02"))]
    for env, file_knows in ((DummyVecEnv(builders), False), (SB3VecEnv(gym.vector.SyncVectorEnv(builders)), True)):
        model = sb3.PPO("MlpPolicy", env, **SMALL).learn(16)
        model.save(tmp_path / "model.zip")
        (from_memory,), (from_file,) = (row(Agent(source))["notes"] for source in (model, tmp_path / "model.zip"))
        assert "trained on (house, 2023-03-28 to 2023-04-01)" in from_memory
        assert (from_file == from_memory) if file_knows else from_file.startswith("It learned in 2 environments")


def test_a_function_is_given_the_observation_and_may_be_wrapped():
    view = started(house(), **EPISODE).view
    assert Agent(lambda seen: seen[1:2]).act(view) == pytest.approx(view.observation[1])
    assert Agent(lambda seen: 0, wrap=lambda env: DiscreteActions(env, [-0.25, 1])).power(view) == -2
    assert "one number" in row(Agent(lambda seen: seen))["error"]
    with pytest.raises(InputError, match="no observation version 7"):
        Agent(lambda seen: 0, observation_version=7)


def test_normalisation_that_is_lost_fresh_or_uncalled_for_is_refused(tmp_path):
    env = VecNormalize(DummyVecEnv([training_env]))
    model = sb3.PPO("MlpPolicy", env, **SMALL).learn(16)
    model.save(tmp_path / "model.zip")
    plain = sb3.PPO("MlpPolicy", training_env(), **SMALL).learn(16)
    for agent, words in (
        (Agent(sb3.PPO.load(tmp_path / "model.zip", env=training_env())), "trained under VecNormalize"),
        (Agent(model, wrap=lambda env: VecNormalize(DummyVecEnv([lambda: env]))), "no statistics"),
        (Agent(plain, normalize=env), "Leave normalize= out"),
    ):
        assert words in row(agent)["error"]


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_attached_wrappers_that_are_not_given_are_named():
    class Mine(gym.Wrapper):
        pass

    halved = WRAPS["halved in place"]
    model = sb3.PPO("MlpPolicy", Mine(WRAPS["rescaled"](halved(training_env()))), **SMALL)
    assert "behind TransformObservation." in row(Agent(model, wrap=WRAPS["rescaled"]))["error"]
    (note,) = row(Agent(model, wrap=lambda env: WRAPS["rescaled"](halved(env))))["notes"]
    assert note.startswith("It ran without Mine,")


@pytest.mark.parametrize("batched", [False, True])
def test_a_wrapper_that_ends_episodes_starts_the_loop_and_its_memory_afresh(batched):
    def wrap(env):
        limited = wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 3))
        return DummyVecEnv([lambda: limited]) if batched else limited

    env, calls = started(house(), **EPISODE), []
    loop = WrappedAgentLoop(wrap, env.view, seed=0, observation_version=1, control="power")

    def actor(observation, begins, _):
        calls.append((int(np.ravel(observation)[-1]), begins))
        return np.full((1, 1) if batched else 1, 0.25)

    for _ in range(5):
        assert loop.action(env.view, actor) == 0.25
        env.step([0.25])
    assert calls == [(0, True), (1, False), (2, False), (0, True), (1, False)]
