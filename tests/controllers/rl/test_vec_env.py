import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList, NormalizeObservation
from stable_baselines3.common.env_util import make_vec_env

from controllers.rl.baselines import _GroupAdvantageCallback, _SharedSeedGroups
from controllers.rl.vec_env import SB3VecEnv
from ems_gym import InputError
from tests.helpers import house

TRAINING = {"site": house(), "dates": ("2023-03-25", "2023-03-28"), "days": 1}  # the 26th has 23 hours


class EndsWhenEmpty(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, info["energy_kwh"] == 0, truncated, info


@pytest.mark.parametrize(
    ("make", "wrapper"),
    [
        *(
            ((lambda mode=mode: gym.make_vec("EMS-v0", 4, autoreset_mode=mode, **TRAINING)), None)
            for mode in AutoresetMode
        ),
        (lambda: DictInfoToList(gym.make_vec("EMS-v0", 4, **TRAINING)), None),
        (lambda: gym.make_vec("EMS-v0", 4, "sync", wrappers=[EndsWhenEmpty], **TRAINING), EndsWhenEmpty),
    ],
)
def test_it_gives_what_their_own_gives_behind_a_monitor(make, wrapper):
    ours = SB3VecEnv(make())
    theirs = make_vec_env(lambda: (wrapper or gym.Wrapper)(gym.make("EMS-v0", **TRAINING)), 4)
    for env in (ours, theirs):
        env.seed(4)
        env.set_options([{"initial_kwh": kwh} for kwh in (1, 2, 3, 13)])
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    bills, ends = np.zeros(4), 0
    for actions in np.random.default_rng(0).uniform(-0.3, 0.3, (80, 4, 1)):
        (*one, infos), (*other, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(one, other)
        assert ours.reset_infos == theirs.reset_infos
        bills += [info["bill"] for info in infos]
        for env in np.flatnonzero(one[2]):
            own, their = infos[env].pop("episode"), their_infos[env].pop("episode")
            assert [own["r"], own["l"], own["bill"]] == pytest.approx([their["r"], their["l"], bills[env]], abs=1e-5)
            bills[env], ends = 0, ends + 1
        np.testing.assert_equal(infos, list(their_infos))
    assert ends >= 12


def test_episodes_are_logged_and_may_end_apart_under_normalisation():
    env = NormalizeObservation(gym.make_vec("EMS-v0", 8, **TRAINING))
    model = sb3.PPO("MlpPolicy", SB3VecEnv(env), n_steps=64, seed=0).learn(512)
    assert {episode["l"] for episode in model.ep_info_buffer} == {23, 24}
    assert env.obs_rms.count == pytest.approx(8 * 65, abs=0.01)
    assert model.observation_space.provenance["dates"] == [["house", "2023-03-25", "2023-03-27"]]


def test_attributes_and_methods_are_those_of_the_chosen_environments():
    env = SB3VecEnv(gym.make_vec("EMS-v0", 3, site=house(), start="2023-03-10", days=1))
    env.reset()
    (state,) = env.env_method("save_state", indices=1)
    env.step(np.ones((3, 1)))
    env.env_method("restore_state", state, indices=1)
    assert (env.get_attr("steps_left"), env.get_attr("num_envs", 0)) == ([23, 24, 23], [3])
    assert not env.has_attr("action_masks")
    with pytest.raises(InputError, match="for all"):
        env.set_attr("mark", 1, indices=0)


def test_a_group_shares_its_episodes_and_its_advantages_sum_to_nothing():
    env = SB3VecEnv(_SharedSeedGroups(gym.make_vec("EMS-v0", 6, site=house(), dates=(None, None), days=1), 3))
    model = sb3.PPO("MlpPolicy", env, n_steps=32, batch_size=64, n_epochs=1, seed=0)
    model.learn(192, callback=_GroupAdvantageCallback(lambda: None, 3))
    times = [view.time for view in env.get_attr("view")]
    assert times == [times[0]] * 3 + [times[3]] * 3 != [times[0]] * 6
    advantages = model.rollout_buffer.advantages.reshape(2, 3, 32)
    np.testing.assert_allclose(advantages.sum(axis=1), 0, atol=1e-5)
    assert advantages.std() > 0.01


def test_setting_an_episode_setting_as_an_attribute_says_that_it_changes_nothing():
    with pytest.warns(UserWarning, match="does not change any episode"):
        SB3VecEnv(gym.make_vec("EMS-v0", 2, site=house(), days=1)).set_attr("days", 3)
