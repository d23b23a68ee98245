"""Gymnasium wrappers for a shaped reward, discrete actions and level actions, for single and vector environments."""

import sys
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ems_gym.env.actions import as_array, named_action_space
from ems_gym.env.copies import AlwaysDeepCopy
from ems_gym.env.level_actions import BAND_LEVEL_PARTS, LEVEL_ACTION_PARTS, level_parts, plain_actions
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.model.band import BAND_ACTION_PARTS
from ems_gym.model.battery import Battery
from ems_gym.view.observation_2 import NAMES

DEFAULT_STORAGE_CREDIT = 0.8
"""The shaped reward's default value of one stored kWh, as a share of the day's price level."""
_COUNT_WORDS = {3: "three", 4: "four"}
"""The number of an action's parts as a word, for error messages."""


def _shaped_reward(info: dict[str, Any], credit: float) -> Any:
    """Return the shaped reward from a step's info: saving / price level + ``credit`` * the change in stored kWh."""
    if "saving" not in info:
        raise InputError(
            "The shaped reward reads the info of EMS-v0, but got none. "
            "Apply it before any wrapper that changes the info."
        )
    # Avoid dividing by 0: a vector environment's final_info has a price level of 0 where the episode has not ended.
    return info["saving"] / (info["price_level"] + sys.float_info.min) + credit * info["stored_kwh"]


class ShapedReward(AlwaysDeepCopy, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Wrapper whose reward is the saving over no battery, divided by the day's price level, plus a storage credit.

    Most of the bill does not depend on the action, and charging pays off only hours later. Using the saving removes
    the part that no action changes, and ``credit`` for each kWh stored rewards charging at once. The unit is one kWh
    at the day's price level. ``info["bill"]`` stays exact.

    Args:
        env: ``EMS-v0``.
        credit: The assumed value of one stored kWh, as a share of the day's price level.
    """

    def __init__(self, env: gym.Env[Any, Any], credit: float = DEFAULT_STORAGE_CREDIT) -> None:
        RecordConstructorArgs.__init__(self, credit=credit)
        gym.Wrapper.__init__(self, env)
        self._credit = check_number("credit", credit)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step the environment, and replace its reward with the shaped reward.

        Args:
            action: An action of the wrapped environment.

        Returns:
            Gymnasium's five step results, with the shaped reward.
        """
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, _shaped_reward(info, self._credit), terminated, truncated, info


class VectorShapedReward(AlwaysDeepCopy, VectorWrapper):
    """Vector wrapper whose reward is the scaled saving over no battery plus a storage credit, as in `ShapedReward`.

    It works in any autoreset mode, and with the info as a dict or a list.

    Args:
        env: The vector form of ``EMS-v0``.
        credit: The assumed value of one stored kWh, as a share of the day's price level.
    """

    def __init__(self, env: VectorEnv, credit: float = DEFAULT_STORAGE_CREDIT) -> None:
        super().__init__(env)
        self._credit = check_number("credit", credit)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """Step every sub-environment, and replace the rewards with the shaped rewards.

        Args:
            actions: An action for each sub-environment.

        Returns:
            Gymnasium's five step results, with the shaped rewards.
        """
        observations, _, terminated, truncated, info = self.env.step(actions)
        # Where an environment has reset within the step, the step's own info is its final_info.
        if isinstance(info, list):
            rewards = np.array(
                [_shaped_reward(env_info.get("final_info", env_info), self._credit) for env_info in info]
            )
        else:
            rewards = _shaped_reward(info, self._credit)  # 0 for a reset
            if "final_info" in info:
                rewards = rewards + _shaped_reward(info["final_info"], self._credit)
        return observations, rewards, terminated, truncated, info


Levels = int | Sequence[float] | Sequence[Sequence[float]]


def _discrete_space(levels: Levels, inner_space: Any) -> Any:
    """Build a ``Discrete`` action space whose ``levels`` attribute holds the continuous action for each index.

    The space is saved with an agent, so the agent knows what its actions mean. An integer ``levels`` gives that many
    actions from -1 to 1, spaced more closely near 0.
    """
    names = getattr(inner_space, "names", ())
    has_parts = names in (LEVEL_ACTION_PARTS, BAND_LEVEL_PARTS, BAND_ACTION_PARTS)
    if has_parts and np.array(levels, object).shape[1:] != inner_space.shape:
        raise InputError(
            f"The actions beneath DiscreteActions have the parts {', '.join(names)}. As levels, give a list of actions "
            f"that each have {_COUNT_WORDS[len(names)]} numbers, not {levels!r}."
        )
    if isinstance(levels, int | np.integer):
        uniform = np.linspace(-1, 1, check_count("levels", levels, 3))
        if levels % 2 == 0:
            raise InputError(f"The number of levels must be odd, so that one of them is idle, not {levels}.")
        levels = (uniform * np.abs(uniform)).tolist()
    space: Any = Discrete(check_count("The number of levels", len(levels)))
    given = np.array(levels, object)
    numbers = given.flat if has_parts else levels
    space.levels = np.array([check_number("A level", number, -1, 1) for number in numbers], np.float32).reshape(
        given.shape
    )
    return space


def _to_continuous(space: Any, choices: Any) -> Any:
    """Look up the continuous actions for discrete action indices, or raise `InputError` for an invalid index."""
    index = as_array(choices)
    if index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= space.n:
        raise InputError(f"A discrete action is a whole number from 0 to {space.n - 1}, not {choices!r}.")
    return space.levels[index]


class DiscreteActions(AlwaysDeepCopy, gym.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """Wrapper that replaces the continuous action with a choice among a few powers, for algorithms such as DQN.

    Args:
        env: ``EMS-v0``.
        levels: A list of actions from -1 to 1, or an odd number of them, which are spaced more closely near idle.
            When wrapping `LevelActions`, and under band control, give a list of whole actions.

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
        """Convert a discrete action's index to the continuous action that it stands for.

        Args:
            action: An index into ``action_space.levels``.

        Returns:
            The action for the wrapped environment.
        """
        return _to_continuous(self.action_space, action).reshape(-1)


class VectorDiscreteActions(AlwaysDeepCopy, VectorActionWrapper):
    """Vector wrapper that replaces the continuous action with a choice among a few powers, like `DiscreteActions`.

    Args:
        env: The vector form of ``EMS-v0``.
        levels: A list of actions from -1 to 1, or an odd number of them, or a list of actions with several parts.
    """

    def __init__(self, env: VectorEnv, levels: Levels = 15) -> None:
        super().__init__(env)
        self.single_action_space = _discrete_space(levels, env.single_action_space)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        """Convert each sub-environment's discrete action index to the continuous action that it stands for.

        Args:
            actions: An index into ``single_action_space.levels`` for each sub-environment.

        Returns:
            The actions for the wrapped environment, with a row for each sub-environment.
        """
        return _to_continuous(self.single_action_space, actions).reshape(self.num_envs, -1)


def _level_action_space(inner_space: Any) -> Any:
    """Build the space of level actions that fits an environment's action space, under power or band control."""
    return named_action_space(
        level_parts("band" if getattr(inner_space, "names", None) == BAND_ACTION_PARTS else "power")
    )


def _check_level_actions(given: Any, space: Any, names: tuple[str, ...]) -> np.ndarray:
    """Return level actions as an array, or raise `InputError` unless they are finite and of the right shape."""
    parts = as_array(given)
    if parts.shape != space.shape or parts.dtype.kind not in "iuf" or not np.isfinite(parts).all():
        raise InputError(
            f"An action has {_COUNT_WORDS[len(names)]} numbers, {', '.join(names)}, all finite: "
            f"the shape {space.shape}, not {given!r}."
        )
    return parts


class LevelActions(AlwaysDeepCopy, gym.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """Wrapper whose action has three parts from -1 to 1: follow the load, hold a level, and charge to a level.

    The built-in PPO and DQN agents learn with these actions. An action of all zeros behaves like the ``rule`` policy.
    The battery applies the largest of the powers that the three parts request:

    - ``follow`` cancels the last net load. Below 0 it expects more load and less PV than that, and above 0 the reverse.
    - ``hold`` is a level below which not to discharge, from empty at 0 or less to full at 1.
    - ``charge`` is a level to charge up to, on the same scale.

    Under band control the inverter follows the load, and an action has four parts: ``hold``, ``charge``, and

    - ``export``, the share of the battery to keep empty by discharging into the grid. At 0 or less, it has no effect;
    - ``cap``, the import cap under a peak charge, on a logarithmic scale. It is never below the month's peak.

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
        self.action_space = _level_action_space(env.action_space)
        self._names = self.action_space.names

    def action(self, action: Any) -> Any:
        """Convert a level action to a plain action, which is a power or a band.

        Args:
            action: The parts, each from -1 to 1.

        Returns:
            An action of ``EMS-v0``.
        """
        view = self.env.get_wrapper_attr("view")
        return plain_actions(
            _check_level_actions(action, self.action_space, self._names), view.observation_2, view.battery
        )


class VectorLevelActions(AlwaysDeepCopy, VectorActionWrapper):
    """Vector wrapper whose actions are levels of stored energy, as in `LevelActions`.

    Apply it before any wrapper that changes the observations.

    Args:
        env: The vector form of ``EMS-v0``, with ``observation_version=2``.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        observed: Any = env.single_observation_space
        if getattr(observed, "names", None) != NAMES or not hasattr(observed, "provenance"):
            raise InputError("VectorLevelActions needs observation_version=2, with no wrapper beneath that changes it.")
        self._battery = Battery(**observed.provenance["battery"])
        self.single_action_space = _level_action_space(env.single_action_space)
        self._names = self.single_action_space.names
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        """Convert each sub-environment's level action to a plain action, which is a power or a band.

        Args:
            actions: A row of parts, each from -1 to 1, for each sub-environment.

        Returns:
            The actions of ``EMS-v0``, with a row for each sub-environment.
        """
        inner: Any = self.env.unwrapped  # observe afresh, as a state may have been restored since the last step
        observations = inner.observe() if hasattr(inner, "observe") else np.stack(inner.call("observe"))
        return plain_actions(_check_level_actions(actions, self.action_space, self._names), observations, self._battery)
