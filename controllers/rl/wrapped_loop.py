"""Running a model's usual reset/step loop through the user's wrappers, one decision at a time.

A wrapper's ``step`` takes an action and returns the next observation, whereas a policy must return its action before
that observation exists. The loop therefore runs as a coroutine over a proxy environment, whose ``step`` yields the
action to the caller and waits for the next `View`.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from greenlet import getcurrent, greenlet

from controllers.rl.trained import is_sb3_model
from ems_gym.env.actions import as_array, is_out_of_range, policy_action
from ems_gym.env.episodes import build_spaces
from ems_gym.env.inverter import READING_KEYS, one_band_transition
from ems_gym.env.level_actions import plain_actions
from ems_gym.env.tables import PRICE_LEVEL
from ems_gym.env.transition import one_transition, reset_info
from ems_gym.errors import InputError
from ems_gym.view.settings import Control
from ems_gym.view.view import View, is_band_control, last_step_readings, ledger_for, observation_for, plant_for


class ActionDecoding(NamedTuple):
    """The built-in action wrappers that a model was trained with, which must still be applied to its outputs."""

    levels: Any = None
    """The action that each choice of `DiscreteActions` stands for, or ``None`` if there is no such table to apply."""
    has_parts: bool = False
    """Whether the model's actions are the parts of `LevelActions`."""


class Actor:
    """Maps observations to actions with a model or function, handling normalisation, decoding and recurrent state."""

    view: View
    """The view of the episode's current step."""

    def __init__(self, model: Any, normalizer: Any, decoding: ActionDecoding) -> None:
        self._model, self._normalizer, self._decoding = model, normalizer, decoding
        self._is_function = not is_sb3_model(model)
        self._takes_masks = not self._is_function and "action_masks" in inspect.signature(model.predict).parameters
        self._recurrent_state = None
        self.left_action_space = False
        """Whether a function's last action lay outside the wrapped environment's space, whose wrappers may clip it."""

    def __call__(self, observation: Any, begins_episode: bool, env: Any) -> Any:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        if self._is_function:
            return (
                self._model(observation) if env is None else self._prepare_for_wrappers(self._model(observation), env)
            )
        masks = {"action_masks": _action_masks(env)} if self._takes_masks else {}
        action, self._recurrent_state = self._model.predict(
            observation, self._recurrent_state, np.array([begins_episode]), deterministic=True, **masks
        )
        if self._decoding.levels is not None:
            action = self._decoding.levels[action].reshape(*np.shape(action), -1)
        if self._decoding.has_parts:
            action = plain_actions(action, self.view.observation_2, self.view.battery)
        return action

    def _prepare_for_wrappers(self, action: Any, env: Any) -> Any:
        """Prepare a function's action for the user's wrappers: convert a tensor to an array, and check the range.

        An integer outside a continuous action space raises `InputError`, because it looks like a discrete action.
        """
        action, space = as_array(action) if hasattr(action, "detach") else action, env.action_space
        if isinstance(space, gym.spaces.Box) and np.size(values := as_array(action)) == space.low.size:
            self.left_action_space = bool(is_out_of_range(values.ravel(), space.low.ravel(), space.high.ravel()).any())
            if self.left_action_space and values.dtype.kind in "iu":
                raise InputError(
                    f"The action {values} is an integer outside the action space {space}, so it looks like a discrete "
                    "choice. Give Agent the wrappers that the agent was trained with."
                )
        return action


def _action_masks(env: Any) -> Any:
    """Return the environment's action masks for MaskablePPO, or raise `InputError` if no wrapper provides masks."""
    from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported

    if env is None or not is_masking_supported(env):
        raise InputError("A MaskablePPO needs its masks. Give wrap= the wrapper that has action_masks().")
    return get_action_masks(env)


class ProxyEnv(gym.Env[Any, Any]):
    """A never-ending proxy for ``EMS-v0`` that feeds the user's wrappers from an episode that is run elsewhere.

    The proxy provides the ``view``, observation, reward and info of the real environment.
    """

    def __init__(self, view: View, observation_version: int, control: Control) -> None:
        self.view, self._version = view, observation_version
        self.observation_space, self.action_space = build_spaces(observation_version, control)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Return the observation and reset info of the current view, without restarting the real episode."""
        super().reset(seed=seed)
        return observation_for(self.view, self._version), reset_info(self.view.energy_kwh, self.view.price_level)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Yield the action to the calling coroutine, wait for the next view, and return the resulting transition."""
        view, is_band = self.view, is_band_control(self.view)
        energy_kwh, ledger, plain_action = view.energy_kwh, ledger_for(view), policy_action(action, is_band)
        prices = view.buy_price[0], view.sell_price[0], view.price_level
        caller = getcurrent().parent
        if caller is None:
            raise InputError("wrap= must only wrap the environment that it is given, and not step it.")
        self.view = view = caller.switch(action)
        plant = np.array(plant_for(view))
        if is_band:
            market = np.insert(last_step_readings(view), PRICE_LEVEL, prices[-1], axis=1)
            readings = np.empty((len(market), len(READING_KEYS)))
            reward, info = one_band_transition(plant, market, 0, energy_kwh, plain_action, readings, ledger)
        else:
            measured = len(view.past_buy_price) - 1
            market = np.array([[view.load_kw[measured] - view.pv_kw[measured], *prices]])
            reward, info = one_transition(plant, market, 0, energy_kwh, plain_action)
            if ledger:
                reward = ledger.charge(market[0, 0], info["meter_kw"], reward, info)
        return observation_for(view, self._version), reward, False, False, info


class WrappedAgentLoop:
    """Runs an agent's reset/step loop through the user's wrappers as a coroutine, one decision at a time."""

    def __init__(
        self, wrap: Callable[[Any], Any], view: View, seed: int | None, observation_version: int, control: Control
    ) -> None:
        proxy = ProxyEnv(view, observation_version, control)
        self.env = wrap(proxy)
        self._is_batched = hasattr(self.env, "step_wait")  # a VecEnv of Stable-Baselines3
        inner = getattr(self.env, "unwrapped", None)
        base_envs = [sub_env.unwrapped for sub_env in getattr(inner, "envs", ())] if self._is_batched else [inner]
        if base_envs != [proxy]:
            raise InputError("wrap= must return the environment that it is given, within its wrappers.")
        self._seed = seed
        self._loop: greenlet | None = None

    def action(self, view: View, actor: Actor) -> Any:
        """Advance the agent's wrapped loop by one step, and return the resulting plain ``EMS-v0`` action."""
        if self._loop is None:
            self._loop = greenlet(_run_vec_env_loop if self._is_batched else _run_env_loop)
            return self._loop.switch(self.env, actor, self._seed)
        return self._loop.switch(view)


def _run_env_loop(env: Any, actor: Actor, seed: int | None) -> None:
    """Run an agent's reset/step loop on a Gymnasium environment forever, as the body of a coroutine."""
    while True:
        observation, _ = env.reset(seed=seed)
        is_first_step, ended, seed = True, False, None
        while not ended:
            observation, _, terminated, truncated, _ = env.step(actor(observation, is_first_step, env))
            is_first_step, ended = False, terminated or truncated


def _run_vec_env_loop(env: Any, actor: Actor, seed: int | None) -> None:
    """Run an agent's step loop on a Stable-Baselines3 ``VecEnv`` forever, as the body of a coroutine."""
    env.seed(seed)
    observations, ended = env.reset(), [True]
    while True:
        observations, _, ended, _ = env.step(actor(observations, bool(ended[0]), env))
