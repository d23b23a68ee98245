"""The private attributes of Stable-Baselines3 still mean what we take them to mean."""

from types import SimpleNamespace

import numpy as np
import stable_baselines3 as sb3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from controllers.rl.sb3_internals import continued_step_count, last_observations, learned_under_vec_normalize


def model_on(env):
    return sb3.A2C("MlpPolicy", env, n_steps=2)


def test_a_saved_model_keeps_the_last_observation_of_each_environment(tmp_path):
    model = model_on(make_vec_env("Pendulum-v1", 2))
    assert last_observations(model) is None
    model.learn(4).save(tmp_path / "model")
    assert np.shape(last_observations(sb3.A2C.load(tmp_path / "model"))) == (2, 3)


def test_only_learning_under_vec_normalize_is_reported_as_that():
    envs = make_vec_env("Pendulum-v1"), VecNormalize(make_vec_env("Pendulum-v1"))
    assert [learned_under_vec_normalize(model_on(env).learn(2)) for env in envs] == [False, True]


def test_a_second_call_of_learn_that_keeps_counting_is_seen():
    model = model_on("Pendulum-v1").learn(2)
    assert not continued_step_count(model)
    assert continued_step_count(model.learn(2, reset_num_timesteps=False))


def test_without_those_attributes_nothing_is_known_and_nothing_fails():
    found = [read(SimpleNamespace()) for read in (last_observations, learned_under_vec_normalize, continued_step_count)]
    assert found == [None, False, False]
