import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList

from ems_gym import (
    Battery,
    DiscreteActions,
    Grid,
    InputError,
    Notice,
    PeakCharge,
    ShapedReward,
    Tariff,
    VectorDiscreteActions,
    VectorShapedReward,
)
from tests.helpers import flat_site, house

SETTINGS = [
    {"site": house(), "days": 1},
    {
        "site": [house(), house(first="2023-03-20")],
        "dates": ("2023-03-24", "2023-03-28"),
        "days": 1,
        "grid": Grid(2, 1),
        "battery": Battery(wear_cost=0.03),
        "information": "hazard-decision",
        "prices": "day-ahead",
    },
    {"site": house(), "days": 1, "tariff": Tariff(peaks=[PeakCharge(10)]), "observation_version": 2},
]


def assert_alike(first, second, steps=80):
    np.testing.assert_equal(first.reset(seed=3), second.reset(seed=3))
    first.action_space.seed(0)
    ends = 0
    for _ in range(steps):
        actions = first.action_space.sample()
        ours, theirs = first.step(actions), second.step(actions)
        finals = [list(one[4].pop("final_obs", [])) if isinstance(one[4], dict) else [] for one in (ours, theirs)]
        np.testing.assert_equal([ours, finals[0]], [theirs, finals[1]])
        ends += ours[3].sum()
    assert ends >= first.num_envs


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_native_form_equals_gymnasiums_own_through_resets(settings):
    assert_alike(gym.make_vec("EMS-v0", 5, **settings), gym.make_vec("EMS-v0", 5, "sync", **settings))


def test_worker_processes_find_the_environment_by_its_long_id():
    workers = gym.make_vec("ems_gym:EMS-v0", 2, "async", {"context": "spawn"}, **SETTINGS[0])
    try:
        assert_alike(gym.make_vec("EMS-v0", 2, **SETTINGS[0]), workers)
    finally:
        workers.close()


def test_scalar_and_vector_wrappers_agree():
    native = VectorShapedReward(VectorDiscreteActions(gym.make_vec("EMS-v0", 3, **SETTINGS[1])))
    assert_alike(native, gym.make_vec("EMS-v0", 3, "sync", wrappers=[DiscreteActions, ShapedReward], **SETTINGS[1]))


def test_the_shaped_reward_by_hand():
    env = ShapedReward(
        DiscreteActions(gym.make("EMS-v0", site=flat_site(load=9.0, step="1h")), [-0.125, 0]), credit=0.5
    )
    env.reset(seed=0)
    assert env.step(0)[1] == pytest.approx(0.9 - 0.5)
    assert env.step(1)[1] == 0
    with pytest.raises(InputError, match="0 to 1"):
        env.step(-1)


def test_a_nan_moves_no_environment():
    env, twin = (gym.make_vec("EMS-v0", 2, site=house()) for _ in range(2))
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(InputError):
        env.step([[1.0], [np.nan]])
    np.testing.assert_array_equal(env.step([[0.0], [0.0]])[0], twin.step([[0.0], [0.0]])[0])


def test_more_environments_do_not_copy_the_data():
    def held(count):
        tracemalloc.start()
        env = gym.make_vec("EMS-v0", count)
        env.reset(seed=0)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size

    held(1)
    assert held(1024) < 1.5 * held(1)


def test_a_mask_resets_only_some_and_each_may_have_its_own_seed():
    env = gym.make_vec("EMS-v0", 2, site=house())
    first, _ = env.reset(seed=[7, 8])
    np.testing.assert_array_equal(first, gym.make_vec("EMS-v0", 2, site=house()).reset(seed=7)[0])
    moved = env.step([[1.0], [1.0]])[0]
    again, _ = env.reset(seed=[7, None], options={"reset_mask": np.array([True, False])})
    np.testing.assert_array_equal(again, [first[0], moved[1]])


@pytest.mark.parametrize("arguments", [{"seed": [1]}, {"options": {"reset_mask": [True] * 3}}])
def test_a_reset_for_another_number_of_environments_is_refused(arguments):
    with pytest.raises(InputError, match="each of 2"):
        gym.make_vec("EMS-v0", 2, site=house()).reset(**arguments)


def test_a_step_needs_a_reset_and_an_action_for_each_running_environment():
    env = gym.make_vec("EMS-v0", site=house(), start="2023-03-10", days=1)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([[0.0]])
    env.reset()
    with pytest.raises(InputError, match="1 finite"):
        env.step([[0.0], [0.0]])
    assert [env.step([[0.0]])[3][0] for _ in range(24)] == [False] * 23 + [True]
    assert env.step([[np.nan]])[1].tolist() == [0]  # this step only resets


def test_the_default_levels_and_credit():
    env = ShapedReward(DiscreteActions(gym.make("EMS-v0", site=flat_site(load=9.0, step="1h"))))
    env.reset(seed=0)
    assert env.action_space.levels.tolist() == pytest.approx([k * abs(k) / 49 for k in range(-7, 8)])
    assert env.step(8)[1] == pytest.approx(7.2 / 49 * (0.8 - 1 / 0.9))
    assert DiscreteActions(env, 3).action_space.levels.tolist() == [-1, 0, 1]


@pytest.mark.parametrize(
    ("levels", "message"), [(4, "odd"), (1, "at least 3"), ([1.5], "at most 1"), ([-1.5], "-1"), ([], "0")]
)
def test_impossible_levels_are_refused(levels, message):
    with pytest.raises(InputError, match=message):
        DiscreteActions(gym.make("EMS-v0", site=house()), levels)


@pytest.mark.parametrize("choices", [[0, 3], [-1, 0], [0.0, 1.0]])
def test_a_choice_that_is_no_level_is_refused(choices):
    with pytest.raises(InputError, match="0 to 2"):
        VectorDiscreteActions(gym.make_vec("EMS-v0", 2, site=house()), 3).actions(choices)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("listed", [lambda env: env, DictInfoToList])
@pytest.mark.parametrize("settings", SETTINGS[1:])
def test_each_autoreset_mode_is_gymnasiums_with_the_shaped_reward_on_every_step(mode, listed, settings):
    native = VectorShapedReward(listed(gym.make_vec("EMS-v0", 4, autoreset_mode=mode, **settings)))
    theirs = gym.make_vec("EMS-v0", 4, "sync", {"autoreset_mode": mode}, [ShapedReward], **settings)
    assert_alike(native, listed(theirs))


def test_without_autoreset_an_ended_environment_waits_for_its_own():
    env = gym.make_vec("EMS-v0", 2, site=house(), days=2, autoreset_mode="Disabled")
    env.reset(seed=0)
    _, info = env.reset(options={"reset_mask": np.array([False, True]), "start": "2023-04-09", "days": 1})
    assert info["_energy_kwh"].tolist() == [False, True]
    assert [env.step([[0.0]] * 2)[3].tolist() for _ in range(24)][-1] == [False, True]
    with pytest.raises(gym.error.ResetNeeded):
        env.step([[0.0]] * 2)


def test_call_and_get_attr_are_gymnasiums_and_views_stay_live():
    def story(env):
        env.reset(seed=0)
        views, states = env.get_attr("view"), env.call("save_state")
        steps = [env.step([[0.3], [0.6]]) for _ in range(30)]
        facts = [(view.time, view.peaks_kw, view.observation) for view in views]
        env.call("restore_state", states[1])
        return [steps, facts, env.get_attr("steps_left"), env.step([[0.1], [0.2]]), env.call("reset"), env.reset()]

    np.testing.assert_equal(*(story(gym.make_vec("EMS-v0", 2, mode, **SETTINGS[2])) for mode in (None, "sync")))


def test_set_attr_gives_each_environment_its_own_value_as_gymnasiums_vector_form_does():
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("EMS-v0", 3, vectorization_mode=mode, site=house(), days=1)
        envs.set_attr("label", ["a", "b", "c"])
        envs.set_attr("weight", 0.5)
        assert (envs.get_attr("label"), envs.get_attr("weight")) == (("a", "b", "c"), (0.5, 0.5, 0.5))


def test_set_attr_can_seed_the_environments():
    first, second = (gym.make_vec("EMS-v0", 2, site=house(), days=1) for _ in range(2))
    first.set_attr("np_random", [np.random.default_rng(seed) for seed in (7, 3)])
    np.testing.assert_array_equal(first.reset()[0], second.reset(seed=[7, 3])[0])


def test_set_attr_never_pretends_to_change_an_episode():
    envs = gym.make_vec("EMS-v0", 2, site=house(), days=1)
    for name, values, message in [("view", 1, "cannot be set"), ("x", [1], "each of 2"), ("np_random", 1, "Generator")]:
        with pytest.raises(InputError, match=message):
            envs.set_attr(name, values)
    with pytest.warns(Notice, match="does not change any episode"):
        envs.set_attr("days", 3)
