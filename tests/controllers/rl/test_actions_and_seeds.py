"""Actions that are out of range or are tensors, and agents that depend on the seed."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from controllers import Agent
from controllers.rl.training import train
from ems_gym import DiscreteActions, InputError, Notice, Policy, audit, compare
from tests.helpers import ASYMMETRIC, Delegating, cli, house, started

DAY = {"start": "2023-04-02", "days": 1}


def row_of(policy, **settings):
    return compare(house(), {"agent": policy}, **DAY, **settings).table.loc["agent"]


class OwnAct(Policy):
    def __init__(self, action):
        self.action = action

    def power(self, view):
        raise NotImplementedError

    def act(self, view):
        return self.action


@pytest.mark.parametrize("action", [7, -2, np.array([3]), torch.tensor(4)])
def test_an_integer_outside_the_range_fails_the_run(action):
    for policy in (Agent(lambda observation: action), OwnAct(action)):
        assert "discrete choice" in row_of(policy)["error"]


@pytest.mark.parametrize("action", [1, 0, -1, 1.0, np.float32(1.0000001)])
def test_an_action_within_the_range_gives_no_note(action):
    assert row_of(Agent(lambda observation: action))[["error", "notes"]].tolist() == [None, []]


class KilowattsInTheEvening:
    def __init__(self):
        self.calls = 0

    def __call__(self, observation):
        self.calls += 1
        return -2.5 if self.calls > 18 else 0.1


@pytest.mark.parametrize("wrap", [None, gym.wrappers.ClipAction, lambda env: gym.wrappers.RescaleAction(env, -2, 2)])
def test_the_share_of_actions_that_were_out_of_range_is_reported(wrap):
    if wrap is gym.wrappers.ClipAction:  # its action space has no limits, so nothing is out of range
        assert row_of(Agent(KilowattsInTheEvening(), wrap=wrap))["notes"] == []
        return
    with pytest.warns(Notice, match="out of range"):
        (note,) = row_of(Agent(KilowattsInTheEvening(), wrap=wrap))["notes"]
    assert note.startswith("25 % of its actions were out of range")


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_a_policy_that_makes_its_own_actions_gets_the_same_note():
    assert row_of(OwnAct(3.0))["notes"][0].startswith("100 % of its actions were out of range")


def test_a_discrete_agent_runs_behind_its_wrapper():
    agent = Agent(lambda observation: 2, wrap=lambda env: DiscreteActions(env, [-0.5, 0, 0.25]))
    assert agent.power(started(house(), **DAY, **ASYMMETRIC | {"step": "1h"}).view) == pytest.approx(0.25 * 2.6)


def test_a_tensor_with_a_gradient_is_an_action():
    action = torch.tensor([0.25], requires_grad=True) * 1
    powers = [started(house(), **DAY).step(one)[4]["power_kw"] for one in (action, [action], action[0], 0.25)]
    envs = gym.make_vec("EMS-v0", 1, site=house(), **DAY)
    envs.reset(seed=0)
    powers.append(envs.step(action[None])[4]["power_kw"][0])
    powers.append(Agent(lambda observation: action).power(started(house(), **DAY).view))
    assert powers == pytest.approx([0.25 * 7.2] * 6)


def sampling(observation):
    return torch.rand(1) - 0.5


def test_an_agent_that_samples_from_torch_repeats_with_its_seed_and_leaves_the_callers_generator_alone():
    torch.manual_seed(99)
    state = torch.get_rng_state()
    bills = [row_of(Agent(sampling), seed=seed)["bill"] for seed in (0, 1, 0)]
    assert bills[0] == bills[2] != bills[1]
    assert torch.equal(state, torch.get_rng_state())
    assert audit(house(), Agent(sampling), **DAY, cuts=2).passed


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Agents that were trained with the seeds 0 and 1."""
    folder = tmp_path_factory.mktemp("agents")
    train([house()], folder / "agent-0.zip", algorithm="gradient", until="2023-04-01", steps=20_000, seed=0)
    house().write(folder / "house.csv")
    options = ["--algorithm", "gradient", "--until", "2023-04-01", "--steps", 20_000, "--seed", 1]
    assert cli("train", folder / "house.csv", *options, "--out", folder / "agent-{seed}.zip").status == 0
    return folder


def test_each_seed_runs_its_own_agent(folder):
    alone = [row_of(Agent(folder / f"agent-{seed}.zip"))["score"] for seed in (0, 1)]
    row = row_of(Agent(folder / "agent-{seed}.zip"), seeds=2)
    assert alone[0] != alone[1]
    assert (row["score"], row["notes"]) == (pytest.approx(np.mean(alone)), [])
    assert row_of(Agent(folder / "agent-{seed}.zip"), seed=1)["score"] == alone[1]


def test_seeds_that_share_one_agent_say_so(folder):
    (note,) = row_of(Agent(folder / "agent-0.zip"), seeds=3)["notes"]
    assert note.startswith("Its 3 seeds share one trained agent")


def test_a_seed_without_a_file_is_named(folder):
    assert (
        "agent-2.zip. There are files for the seeds 0, 1"
        in row_of(Agent(folder / "agent-{seed}.zip"), seeds=3)["error"]
    )
    with pytest.raises(InputError, match="for any seed"):
        Agent(folder / "other-{seed}.zip")


class Guarding(Delegating):
    def power(self, view):
        return min(self.agent.power(view), 1.0)


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_the_notes_of_an_agent_inside_a_users_policy_reach_the_results(folder):
    assert row_of(Guarding(Agent(KilowattsInTheEvening())))["notes"][0].startswith("25 % of its actions")
    result = compare(house(), {"p": Guarding(Agent(folder / "agent-0.zip"))}, start="2023-03-20", days=1)
    assert result.table.loc["p", "notes"][0].startswith("Scored on days that it trained on")


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_the_share_of_clipped_actions_is_pooled_over_seeds():
    shares = [float(row_of(Agent(lambda _: torch.randn(1)), seed=seed)["notes"][0].split()[0]) for seed in (0, 1)]
    pooled = [note for note in row_of(Agent(lambda _: torch.randn(1)), seeds=2)["notes"] if "range" in note]
    assert shares[0] != shares[1]
    assert [float(note.split()[0]) for note in pooled] == pytest.approx([np.mean(shares)], abs=0.1)


def test_an_integer_outside_a_wrapped_action_space_fails_the_run():
    agent = Agent(lambda observation: np.array([7]), wrap=lambda env: gym.wrappers.RescaleAction(env, -2, 2))
    assert "discrete choice" in row_of(agent)["error"]
