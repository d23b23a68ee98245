import copy
import datetime as dt
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from ems_gym import Battery, Grid, InputError, Notice, PeakCharge, Period, Site, Tariff
from ems_gym.env.wrappers import DiscreteActions, LevelActions, ShapedReward, VectorLevelActions
from tests.helpers import house, play, started

TARIFF = Tariff(periods=[Period(0.1, "00:00-06:00")], peaks=[PeakCharge(steps=[(2, 5), (np.inf, 30)])], daily_charge=1)
SETTINGS = {"tariff": TARIFF, "observation_version": 2}


def outcome(env, actions=(0.4, -0.2, 0.9)):
    return [env.step([action]) for action in actions]


@pytest.mark.parametrize("own", [{}, {"start": "2023-03-02", "days": 1}, {"dates": (None, "2023-04-05")}])
def test_options_give_the_episode_of_an_environment_made_with_them(own):
    env = gym.make("EMS-v0", site=[house(last="2023-04-07"), house()], **own, **SETTINGS)
    twin = gym.make("EMS-v0", site=house(), start="2023-03-31", days=2, battery=Battery(initial_kwh=0), **SETTINGS)
    options = {"start": "2023-03-31", "days": 2, "initial_kwh": 0, "site": 1}
    np.testing.assert_equal(env.reset(options=options), twin.reset())
    np.testing.assert_equal(outcome(env, [0.5] * 48), outcome(twin, [0.5] * 48))
    assert env.steps_left == 0
    assert any(first <= "2023-04-01" <= last for _, first, last in env.observation_space.provenance["dates"])
    env.reset(seed=1)
    np.testing.assert_equal(outcome(env), outcome(started([house(last="2023-04-07"), house()], 1, **own, **SETTINGS)))


def test_a_site_is_chosen_by_its_name_or_by_having_the_days():
    late = Site(house(first="2023-05-01", last="2023-05-20").frame, "late")
    env = gym.make("EMS-v0", site=[house(), late])
    for seed in range(4):
        for options in ({"site": "late"}, {"start": "2023-05-03"}):
            env.reset(seed=seed, options=options)
            assert env.view.time.month == 5


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"start": "2023-03-19", "days": 2}, "within the environment's dates"),
        ({"start": "2023-03-04"}, "within the environment's dates"),
        ({"start": "soon"}, "must be a date"),
        ({"days": 0}, "at least 1"),
        ({"initial_kwh": 14}, "at most 13"),
        ({"site": 1}, "from 0 to 0"),
        ({"site": "mouse"}, "Did you mean 'house'"),
        ("2023-03-10", "must be a dict"),
    ],
)
def test_options_that_cannot_be_met_are_refused_and_move_nothing(options, said):
    env, twin = (started(house(), dates=("2023-03-05", "2023-03-20")) for _ in range(2))
    with pytest.raises(InputError, match=said):
        env.reset(seed=5, options=options)
    np.testing.assert_equal([outcome(env), env.reset()], [outcome(twin), twin.reset()])


def test_an_unknown_option_warns_and_a_reset_has_the_keys_of_a_step():
    env = gym.make("EMS-v0", site=house())
    with pytest.warns(Notice, match="'strat'. Did you mean 'start'"):
        _, info = env.reset(options={"strat": "2023-03-10"})
    stepped = env.step([1.0])[4]
    assert info == dict.fromkeys(stepped, 0.0) | {"energy_kwh": 6.5, "price_level": stepped["price_level"]}


@pytest.mark.parametrize("carry", [lambda state: state, lambda state: pickle.loads(pickle.dumps(state))])
def test_a_state_brings_back_the_energy_the_peak_and_the_draws(carry):
    env, twin = (started(house(), seed, dates=(None, None), **SETTINGS) for seed in (0, 1))
    play(env, [-0.1, 0.1])
    state, seen = carry(env.save_state()), env.view.observation
    expected = [outcome(env), env.reset(), outcome(env)]
    assert len(pickle.dumps(state)) < 2000
    for one in (env, env, twin):
        np.testing.assert_array_equal(one.restore_state(state), seen)
        np.testing.assert_equal([outcome(one), one.reset(), outcome(one)], expected)
    with pytest.raises(InputError, match="other data"):
        started(house(), battery=Battery(5), dates=(None, None), **SETTINGS).restore_state(state)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("count", [0, 2])
def test_a_copy_shares_the_data_and_moves_on_its_own(copied, count):
    def life(env):
        steps = [env.step(env.action_space.sample()) for _ in range(30)]
        views = env.get_attr("view") if count else [env.view]
        return [steps, [view.peaks_kw for view in views], env.reset()]

    arguments = {"site": house(), "dates": (None, None), **SETTINGS}
    env = gym.make_vec("EMS-v0", count, **arguments) if count else gym.make("EMS-v0", **arguments)
    env.action_space.seed(0)
    env.reset(seed=0)
    life(env)
    other = copied(env)
    assert other._episodes is env._episodes
    np.testing.assert_equal(life(other), life(env))


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_level_actions_follow_a_restored_state(mode):
    env = VectorLevelActions(gym.make_vec("EMS-v0", 1, mode, site=house(), observation_version=2))
    env.reset(seed=0)
    (state,) = env.unwrapped.call("save_state")
    powers = [env.step(np.zeros((1, 3)))[4]["power_kw"] for _ in range(12)]
    env.unwrapped.call("restore_state", state)
    assert env.step(np.zeros((1, 3)))[4]["power_kw"] == powers[0] != powers[-1]
    with pytest.raises(InputError, match="all finite"):
        env.step([[0, np.nan, 0]])


def test_our_wrappers_are_copied_whole_and_keep_a_spec_for_json():
    env = ShapedReward(DiscreteActions(LevelActions(gym.make("EMS-v0", step="1h", days=1)), np.zeros((2, 3))))
    env.reset(seed=0)
    copy.copy(env).step(1)
    assert env.unwrapped.steps_left == 24
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).action_space.n == 2


def test_a_start_that_leaves_under_a_week_says_so():
    env = gym.make("EMS-v0", site=house(), dates=("2023-03-05", "2023-03-20"))
    with pytest.warns(Notice, match="the episode is shorter"):
        env.reset(options={"start": "2023-03-18"})
    assert env.steps_left == 48


def test_a_spec_survives_json(tmp_path):
    house().write(tmp_path / "house.csv")
    plain = {"site": tmp_path / "house.csv", "start": dt.date(2023, 3, 9), "step": dt.timedelta(hours=2)}
    env = gym.make("EMS-v0", **plain, battery=Battery(5), grid=Grid(3), **SETTINGS)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert (again.view.battery, again.view.grid, again.view.tariff) == (Battery(5), Grid(3), TARIFF)
    np.testing.assert_equal([again.reset(), outcome(again)], [env.reset(), outcome(env)])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"battery": {"capacity": 5}}, "Did you mean 'capacity_kwh'"),
        ({"tariff": {"peaks": [{"perkw": 5}]}}, "Did you mean 'per_kw'"),
        ({"site": "nowhere.csv"}, "There is no file"),
        ({"observation_version": 3}, "only 1 and 2"),
    ],
)
def test_plain_arguments_are_checked(given, said):
    with pytest.raises(InputError, match=said):
        gym.make("EMS-v0", **given)
