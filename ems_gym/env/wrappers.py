"""A reward to train on, and other kinds of action, for both forms of the environment."""

import sys
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ems_gym.env.actions import as_array
from ems_gym.env.copies import CopiedInDepth
from ems_gym.env.level_actions import PARTS, actions_of_parts
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.model.battery import Battery
from ems_gym.view.observation_2 import NAMES

CREDIT = 0.8
"""What a stored kWh is taken to be worth, as a share of the day's price level."""


def _shaped(info: dict[str, Any], credit: float) -> Any:
    if "saving" not in info:
        raise InputError("The shaped reward reads the info of EMS-v0, but got none. Put it beneath what changes that.")
    # A vector form's final_info has a level of 0 for an environment that has not ended.
    return info["saving"] / (info["price_level"] + sys.float_info.min) + credit * info["stored_kwh"]


class ShapedReward(CopiedInDepth, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """The saving over no battery, divided by the day's price level, plus ``credit`` for each kWh stored.

    Most of the bill does not depend on the action, and charging pays only hours later. This removes the first and
    brings the second forward. The unit is a kWh at the day's price; ``info["bill"]`` stays exact.

    Args:
        env: ``EMS-v0``.
        credit: What a stored kWh is taken to be worth, as a share of the day's price level.
    """

    def __init__(self, env: gym.Env[Any, Any], credit: float = CREDIT) -> None:
        RecordConstructorArgs.__init__(self, credit=credit)
        gym.Wrapper.__init__(self, env)
        self._credit = check_number("credit", credit)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, _shaped(info, self._credit), terminated, truncated, info


class VectorShapedReward(CopiedInDepth, VectorWrapper):
    """`ShapedReward` for a vector environment, in any autoreset mode and with its info as a dict or a list.

    Args:
        env: The vector form of ``EMS-v0``.
        credit: What a stored kWh is taken to be worth, as a share of the day's price level.
    """

    def __init__(self, env: VectorEnv, credit: float = CREDIT) -> None:
        super().__init__(env)
        self._credit = check_number("credit", credit)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        observations, _, terminated, truncated, info = self.env.step(actions)
        # Where an environment has reset within the step, the step's own info is its final_info.
        if isinstance(info, list):
            rewards = np.array([_shaped(one.get("final_info", one), self._credit) for one in info])
        else:
            rewards = _shaped(info, self._credit)  # 0 for a reset
            if "final_info" in info:
                rewards = rewards + _shaped(info["final_info"], self._credit)
        return observations, rewards, terminated, truncated, info


Levels = int | Sequence[float] | Sequence[Sequence[float]]


def _discrete_space(levels: Levels, within: Any) -> Any:
    """A ``Discrete`` that carries its ``levels``, so that a saved agent knows what its actions mean."""
    if isinstance(levels, int | np.integer):
        even = np.linspace(-1, 1, check_count("levels", levels, 3))
        if levels % 2 == 0:
            raise InputError(f"The number of levels must be odd, so that one of them is idle, not {levels}.")
        levels = (even * np.abs(even)).tolist()
    space: Any = Discrete(check_count("The number of levels", len(levels)))
    given, has_parts = np.array(levels, object), getattr(within, "names", None) == PARTS
    if has_parts and given.shape[1:] != within.shape:
        raise InputError(f"Over LevelActions, give a list of actions that each have three numbers, not {levels!r}.")
    numbers = given.flat if has_parts else levels
    space.levels = np.array([check_number("A level", one, -1, 1) for one in numbers], np.float32).reshape(given.shape)
    return space


def _continuous(space: Any, choices: Any) -> Any:
    index = as_array(choices)
    if index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= space.n:
        raise InputError(f"A discrete action is a whole number from 0 to {space.n - 1}, not {choices!r}.")
    return space.levels[index]


class DiscreteActions(CopiedInDepth, gym.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """A choice among a few powers, for algorithms such as DQN.

    Args:
        env: ``EMS-v0``.
        levels: A list of actions from -1 to 1, or an odd number of them, which are spaced more closely near idle.
            Over `LevelActions`, it is a list of their three parts.

    Examples:
        >>> import gymnasium as gym
        >>> from ems_gym import DiscreteActions
        >>> DiscreteActions(gym.make("EMS-v0"), levels=5).action_space.levels.tolist()
        [-1.0, -0.25, 0.0, 0.25, 1.0]
    """

    def __init__(self, env: gym.Env[Any, Any], levels: Levels = 15) -> None:
        RecordConstructorArgs.__init__(self, levels=levels.tolist() if isinstance(levels, np.ndarray) else levels)
        gym.ActionWrapper.__init__(self, env)
        self.action_space = _discrete_space(levels, env.action_space)

    def action(self, action: Any) -> Any:
        return _continuous(self.action_space, action).reshape(-1)


class VectorDiscreteActions(CopiedInDepth, VectorActionWrapper):
    """`DiscreteActions` for a vector environment.

    Args:
        env: The vector form of ``EMS-v0``.
        levels: A list of actions from -1 to 1, or an odd number of them, or a list of three parts.
    """

    def __init__(self, env: VectorEnv, levels: Levels = 15) -> None:
        super().__init__(env)
        self.single_action_space = _discrete_space(levels, env.single_action_space)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        return _continuous(self.single_action_space, actions).reshape(self.num_envs, -1)


def _parts_space() -> Any:
    """A ``Box`` that carries its ``names``, so that a saved agent knows what its actions mean."""
    space: Any = Box(-1.0, 1.0, (len(PARTS),), np.float32)
    space.names = PARTS
    return space


def _checked_parts(given: Any, space: Any) -> np.ndarray:
    parts = as_array(given)
    if parts.shape != space.shape or parts.dtype.kind not in "iuf" or not np.isfinite(parts).all():
        raise InputError(
            f"An action has three numbers, {', '.join(PARTS)}, all finite: the shape {space.shape}, not {given!r}."
        )
    return parts


class LevelActions(CopiedInDepth, gym.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """An action in three parts, each from -1 to 1, on which our PPO and DQN learn. All zeros is the rule.

    The battery takes the largest of the powers that they ask for:

    - ``follow`` cancels the last net load. Below 0 it expects more load and less PV than that, and above 0 the reverse.
    - ``hold`` is a level below which not to discharge, from empty at 0 or less to full at 1.
    - ``charge`` is a level to charge up to, on the same scale.

    Args:
        env: ``EMS-v0``.

    Examples:
        >>> import gymnasium as gym
        >>> from ems_gym import LevelActions
        >>> env = LevelActions(gym.make("EMS-v0", battery={"capacity_kwh": 10}, observation_version=2))
        >>> _ = env.reset(seed=0)
        >>> round(env.step([0, 0, 0.6])[4]["energy_kwh"], 3)
        6.0
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self.action_space = _parts_space()

    def action(self, action: Any) -> Any:
        view = self.env.get_wrapper_attr("view")
        plain = actions_of_parts(_checked_parts(action, self.action_space), view.observation_2, view.battery)
        return plain.astype(np.float32).reshape(1)


class VectorLevelActions(CopiedInDepth, VectorActionWrapper):
    """`LevelActions` for a vector environment. Put it beneath what changes the observations.

    Args:
        env: The vector form of ``EMS-v0``, with ``observation_version=2``.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        observed: Any = env.single_observation_space
        if getattr(observed, "names", None) != NAMES or not hasattr(observed, "provenance"):
            raise InputError("VectorLevelActions needs observation_version=2, with no wrapper beneath that changes it.")
        self._battery = Battery(**observed.provenance["battery"])
        self.single_action_space = _parts_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        inner: Any = self.env.unwrapped  # a restored state may have moved it since the last step
        observations = inner.observe() if hasattr(inner, "observe") else np.stack(inner.call("observe"))
        plain = actions_of_parts(_checked_parts(actions, self.action_space), observations, self._battery)
        return plain.astype(np.float32)[:, None]
