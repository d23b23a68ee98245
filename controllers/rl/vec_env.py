"""An adapter from a Gymnasium vector environment to the ``VecEnv`` interface of Stable-Baselines3."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper
from gymnasium.wrappers.vector import NormalizeObservation
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from controllers.rl.provenance import env_layers
from ems_gym.env.vector import EMSVectorEnv, warn_if_setting
from ems_gym.errors import InputError

Infos = list[dict[str, Any]]
"""A list of info dicts, one per sub-environment, as Stable-Baselines3 expects."""


class SB3VecEnv(VecEnv):
    """A Stable-Baselines3 ``VecEnv`` around ``gym.make_vec("EMS-v0", ...)``, wrapped or not, in any autoreset mode.

    An environment that ends is reset within the same step. Its info then has the ``terminal_observation``, from which
    a learner bootstraps, and the ``episode`` that a ``Monitor`` would report, so ``rollout/ep_rew_mean`` is logged. The
    episode also has its ``bill`` and ``saving``.

    Args:
        env: The vector environment.
    """

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        self._totals = np.zeros((4, env.num_envs))
        """Each running episode's reward, length, bill and saving."""
        self._start_time = time.time()
        self._next_seeds: Sequence[int | None] = [None] * env.num_envs
        self._next_options: list[dict[str, Any]] = [{}] * env.num_envs
        super().__init__(env.num_envs, _space_with_all_dates(env), env.single_action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Set the seeds that the sub-environments will use at the next reset.

        Args:
            seed: The first sub-environment's seed, from which the others count up, or ``None`` for a random one.

        Returns:
            The seed of each sub-environment.
        """
        self._next_seeds = list(super().seed(seed))
        return self._next_seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Set the options that the sub-environments will receive at the next reset.

        Args:
            options: One dict for all sub-environments, or a list with one dict for each.
        """
        self._next_options = deepcopy(options if isinstance(options, list) else [options or {}] * self.num_envs)

    def reset(self) -> np.ndarray:
        """Reset all sub-environments, using and then clearing any pending seeds and options.

        Returns:
            The first observation of each sub-environment.
        """
        seeds: Any = self._next_seeds
        if all(options == self._next_options[0] for options in self._next_options):
            observations, info = self.env.reset(seed=seeds, options=dict(self._next_options[0]) or None)
            self.reset_infos = _split_info(info, self.num_envs)
        else:
            observations, _ = self.env.reset(seed=seeds)
            for mask, options in zip(np.eye(self.num_envs, dtype=bool), self._next_options, strict=True):
                observations = self._reset_masked(mask, observations, options, seeds)
        self._totals[:] = 0
        self._next_seeds, self._next_options = [None] * self.num_envs, [{}] * self.num_envs
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Store the actions that the next call of ``step_wait`` will apply.

        Args:
            actions: One action for each sub-environment.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all sub-environments with the stored actions, and reset those whose episodes end.

        Returns:
            The observations, rewards, done flags and info dicts, with one entry for each sub-environment.
        """
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos, ended = _split_info(info, self.num_envs), terminated | truncated
        needs_reset = ended.copy()
        for env in np.flatnonzero(ended):
            last = observations[env].copy()
            if "final_obs" in infos[env]:
                last, final = infos[env].pop("final_obs"), infos[env].pop("final_info")
                self.reset_infos[env], infos[env], needs_reset[env] = infos[env], final, False
            infos[env]["terminal_observation"] = last
        for env_info, is_cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            env_info["TimeLimit.truncated"] = is_cut_short
        self._update_episode_stats(rewards, infos, ended)
        if needs_reset.any():
            observations = self._reset_masked(needs_reset, observations, {}, None)
        return observations, rewards.astype(np.float32), ended, infos

    def _update_episode_stats(self, rewards: np.ndarray, infos: Infos, ended: np.ndarray) -> None:
        """Add a step to each episode's totals, and put ``Monitor``-style statistics in ended episodes' infos."""
        money = ([env_info.get(key, np.nan) for env_info in infos] for key in ("bill", "saving"))
        self._totals += np.array([rewards, np.ones(self.num_envs), *money])
        for env in np.flatnonzero(ended):
            reward, length, bill, saving = self._totals[:, env].tolist()
            seconds = round(time.time() - self._start_time, 6)
            infos[env]["episode"] = {"r": reward, "l": int(length), "t": seconds, "bill": bill, "saving": saving}
        self._totals[:, ended] = 0

    def _reset_masked(self, mask: np.ndarray, observations: np.ndarray, options: dict[str, Any], seeds: Any) -> Any:
        """Reset only the sub-environments selected by a mask, and return the observations with their rows replaced."""
        with ExitStack() as stack:
            for layer in env_layers(self.env):
                if isinstance(layer, NormalizeObservation):
                    stack.enter_context(_allow_partial_reset(layer))
            fresh, info = self.env.reset(seed=seeds, options={**options, "reset_mask": mask})
        infos, observations = _split_info(info, self.num_envs), observations.copy()
        for env in np.flatnonzero(mask):
            observations[env], self.reset_infos[env] = fresh[env], infos[env]
        return observations

    def close(self) -> None:
        """Close the underlying Gymnasium vector environment."""
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of each selected sub-environment, or else of the vector environment or its wrappers.

        Args:
            attr_name: The attribute's name.
            indices: The sub-environments to use, or ``None`` for all.

        Returns:
            One value for each selected sub-environment.
        """
        chosen = self._selected_indices(indices)
        try:
            return [self._sub_env_attribute(env, attr_name) for env in chosen]
        except AttributeError:
            return [getattr(self._layer_with_attribute(attr_name), attr_name)] * len(chosen)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute on the vector environment or on the wrapper that has it, for all sub-environments at once.

        Args:
            attr_name: The attribute's name.
            value: The new value.
            indices: ``None``, or all sub-environments. A subset raises `InputError`, because attributes are shared.
        """
        if len(set(self._selected_indices(indices))) < self.num_envs:
            raise InputError(f"The environments share their attributes, so {attr_name} can only be set for all.")
        holder = self._layer_with_attribute(attr_name)
        if holder is self.env.unwrapped or not hasattr(holder, attr_name):
            warn_if_setting(attr_name)
        setattr(holder, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method on each selected sub-environment, or once on the vector environment or wrapper that has it.

        Args:
            method_name: The method's name.
            *args: The method's positional arguments.
            indices: The sub-environments to use, or ``None`` for all.
            **kwargs: The method's keyword arguments.

        Returns:
            One result for each selected sub-environment.
        """
        chosen = self._selected_indices(indices)
        try:
            methods = [self._sub_env_attribute(env, method_name) for env in chosen]
        except AttributeError:
            return [getattr(self._layer_with_attribute(method_name), method_name)(*args, **kwargs)] * len(chosen)
        return [method(*args, **kwargs) for method in methods]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return whether the environment is wrapped in a wrapper of the given class.

        Args:
            wrapper_class: The class to look for. ``Monitor`` always counts, because this adapter does the same work.
            indices: The sub-environments to use, or ``None`` for all.

        Returns:
            The same answer once for each selected sub-environment.
        """
        is_wrapped = wrapper_class is Monitor or any(isinstance(layer, wrapper_class) for layer in env_layers(self.env))
        return [is_wrapped for _ in self._selected_indices(indices)]

    def _selected_indices(self, indices: VecEnvIndices) -> list[int]:
        """Convert an ``indices`` argument to a list of sub-environment indices. ``None`` selects all of them."""
        if indices is None:
            return list(range(self.num_envs))
        return [indices] if isinstance(indices, int) else list(indices)

    def _sub_env_attribute(self, env: int, name: str) -> Any:
        """Return an attribute of one sub-environment, or raise `AttributeError` if this process cannot read it."""
        inner: Any = self.env.unwrapped
        if name in ("observation_space", "action_space"):
            return getattr(self.env, f"single_{name}")
        if isinstance(inner, EMSVectorEnv):
            return inner.attribute_of(env, name)
        if hasattr(inner, "envs"):
            return inner.envs[env].get_wrapper_attr(name)
        raise AttributeError(name)  # asking a worker process for a missing attribute would shut the worker down

    def _layer_with_attribute(self, name: str) -> Any:
        """Return the outermost environment layer that has the named attribute, or the outermost layer if none has."""
        return next((layer for layer in env_layers(self.env) if hasattr(layer, name)), self.env)


@contextmanager
def _allow_partial_reset(layer: NormalizeObservation) -> Iterator[None]:
    """Temporarily let a ``NormalizeObservation`` wrapper reset only some sub-environments, with frozen statistics.

    The wrapper normally refuses a partial reset, which would count the other environments' observations twice.
    """
    was_updating, layer.update_running_mean = layer.update_running_mean, False
    layer.reset = partial(VectorObservationWrapper.reset, layer)  # type: ignore[method-assign]
    try:
        yield
    finally:
        del layer.reset
        layer.update_running_mean = was_updating


def _split_info(info: Any, count: int) -> Infos:
    """Convert a Gymnasium vector info, a dict of arrays, to a list with one dict per sub-environment.

    The conversion works on whole columns, whereas Gymnasium's own indexes each value separately.
    """
    if isinstance(info, list):
        return info
    keys = [key for key in info if not key.startswith("_")]
    columns = [
        _split_info(info[key], count) if isinstance(info[key], dict) else _column_to_list(info[key]) for key in keys
    ]
    infos: Infos = [dict(zip(keys, values, strict=True)) for values in zip(*columns, strict=True)]
    for key in keys:
        for env in np.flatnonzero(~info[f"_{key}"]) if f"_{key}" in info else ():
            del infos[env][key]
    return infos if keys else [{} for _ in range(count)]


def _column_to_list(values: Any) -> list[Any]:
    """Convert one column of a vector environment's info to a list with one value per sub-environment."""
    return values.tolist() if np.ndim(values) == 1 and isinstance(values, np.ndarray) else list(values)


def _space_with_all_dates(env: VectorEnv) -> Any:
    """Return a copy of the observation space whose provenance record lists the dates of every sub-environment.

    The space is saved with the model, so the record later shows which days the model was trained on.
    """
    inner: Any = env.unwrapped
    provenance = getattr(
        env.single_observation_space, "provenance", getattr(inner.single_observation_space, "provenance", {})
    )
    space: Any = deepcopy(env.single_observation_space)
    if provenance:
        space.provenance = provenance | {"all_environments": True}
        space.reset_times = getattr(inner.single_observation_space, "reset_times", {})
        if not isinstance(inner, EMSVectorEnv):  # Gymnasium's vector envs expose only the first env's dates
            spans = [
                span for sub_space in inner.get_attr("observation_space") for span in sub_space.provenance["dates"]
            ]
            space.provenance["dates"] = [list(span) for span in dict.fromkeys(map(tuple, spans))]
    return space
