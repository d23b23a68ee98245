"""Running a model's usual loop, through its owner's wrappers, one decision at a time.

A wrapper's ``step`` takes an action and returns the next observation, whereas a policy must return its action before
that exists. So the loop runs as a coroutine, over a stand-in for the environment whose ``step`` hands the action out
and waits for the next View.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from greenlet import getcurrent, greenlet

from controllers.rl.trained import is_sb3_model
from ems_gym.env.actions import as_array, continuous_action, is_out_of_range
from ems_gym.env.episodes import plain_spaces
from ems_gym.env.level_actions import actions_of_parts
from ems_gym.env.transition import one_transition, reset_info
from ems_gym.errors import InputError
from ems_gym.view.view import View, ledger_for, observation_for, plant_for


class Decoding(NamedTuple):
    """Our action wrappers that a model was trained behind, and that are still to be applied."""

    levels: Any = None
    """Those of `DiscreteActions`."""
    has_parts: bool = False
    """Whether it gives the three parts of `LevelActions`."""


class Actor:
    """A model or a function, with its normalisation, its kind of action and, if it is recurrent, its memory."""

    view: View
    """Where the episode stands."""

    def __init__(self, model: Any, normalizer: Any, decoding: Decoding) -> None:
        self._model, self._normalizer, self._decoding = model, normalizer, decoding
        self._is_function = not is_sb3_model(model)
        self._takes_masks = not self._is_function and "action_masks" in inspect.signature(model.predict).parameters
        self._memory = None
        self.left_action_space = False
        """Whether a function's last action lay outside the wrapped environment's space, whose wrappers may clip it."""

    def __call__(self, observation: Any, begins_episode: bool, env: Any) -> Any:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        if self._is_function:
            return self._model(observation) if env is None else self._for_wrappers(self._model(observation), env)
        masks = {"action_masks": _masks(env)} if self._takes_masks else {}
        action, self._memory = self._model.predict(
            observation, self._memory, np.array([begins_episode]), deterministic=True, **masks
        )
        if self._decoding.levels is not None:
            action = self._decoding.levels[action].reshape(*np.shape(action), -1)
        if self._decoding.has_parts:
            action = actions_of_parts(action, self.view.observation_2, self.view.battery).astype(np.float32)[..., None]
        return action

    def _for_wrappers(self, action: Any, env: Any) -> Any:
        """Make a function's action fit for the user's wrappers, which need not accept tensors."""
        action, space = as_array(action) if hasattr(action, "detach") else action, env.action_space
        if isinstance(space, gym.spaces.Box) and np.size(values := as_array(action)) == space.low.size:
            self.left_action_space = bool(is_out_of_range(values.ravel(), space.low.ravel(), space.high.ravel()).any())
            if self.left_action_space and values.dtype.kind in "iu":
                raise InputError(
                    f"The action {values} is an integer outside the action space {space}, so it looks like a discrete "
                    "choice. Give Agent the wrappers that the agent was trained behind."
                )
        return action


def _masks(env: Any) -> Any:
    from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported

    if env is None or not is_masking_supported(env):
        raise InputError("A MaskablePPO needs its masks. Give wrap= the wrapper that has action_masks().")
    return get_action_masks(env)


class StandIn(gym.Env[Any, Any]):
    """``EMS-v0`` as wrappers see it, with its ``view``, reward and info. It never ends."""

    def __init__(self, view: View, observation_version: int) -> None:
        self.view, self._version = view, observation_version
        self.observation_space, self.action_space = plain_spaces(observation_version)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return observation_for(self.view, self._version), reset_info(self.view.energy_kwh, self.view.price_level)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        view, level = self.view, continuous_action(action)
        energy_kwh, ledger = view.energy_kwh, ledger_for(view)
        prices = view.buy_price[0], view.sell_price[0], view.price_level
        caller = getcurrent().parent
        if caller is None:
            raise InputError("wrap= must only wrap the environment that it is given, and not step it.")
        self.view = view = caller.switch(level)
        measured = len(view.past_buy_price) - 1
        market = np.array([[view.load_kw[measured] - view.pv_kw[measured], *prices]])
        reward, info = one_transition(np.array(plant_for(view)), market, 0, energy_kwh, level)
        if ledger:
            reward = ledger.charge(market[0, 0], reward, info)
        return observation_for(view, self._version), reward, False, False, info


class OwnLoop:
    """The loop of one episode."""

    def __init__(self, wrap: Callable[[Any], Any], view: View, seed: int | None, observation_version: int) -> None:
        stand_in = StandIn(view, observation_version)
        self.env = wrap(stand_in)
        self._is_batched = hasattr(self.env, "step_wait")  # a VecEnv of Stable-Baselines3
        inner = getattr(self.env, "unwrapped", None)
        within = [one.unwrapped for one in getattr(inner, "envs", ())] if self._is_batched else [inner]
        if within != [stand_in]:
            raise InputError("wrap= must return the environment that it is given, within its wrappers.")
        self._seed = seed
        self._loop: greenlet | None = None

    def action(self, view: View, decide: Actor) -> float:
        """The action of ``EMS-v0`` for this step."""
        if self._loop is None:
            self._loop = greenlet(_run_batched if self._is_batched else _run)
            return self._loop.switch(self.env, decide, self._seed)
        return self._loop.switch(view)


def _run(env: Any, decide: Actor, seed: int | None) -> None:
    while True:
        observation, _ = env.reset(seed=seed)
        begins, ended, seed = True, False, None
        while not ended:
            observation, _, terminated, truncated, _ = env.step(decide(observation, begins, env))
            begins, ended = False, terminated or truncated


def _run_batched(env: Any, decide: Actor, seed: int | None) -> None:
    env.seed(seed)
    observations, ended = env.reset(), [True]
    while True:
        observations, _, ended, _ = env.step(decide(observations, bool(ended[0]), env))
