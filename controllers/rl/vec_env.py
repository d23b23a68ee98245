"""A Stable-Baselines3 ``VecEnv`` over a vector environment of Gymnasium."""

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

from controllers.rl.provenance import layers_of
from ems_gym.env.vector import EMSVectorEnv, warn_if_setting
from ems_gym.errors import InputError

Infos = list[dict[str, Any]]


class SB3VecEnv(VecEnv):
    """Adapts ``gym.make_vec("EMS-v0", ...)``, wrapped or not, and in any autoreset mode.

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
        self._began = time.time()
        self._next_seeds: Sequence[int | None] = [None] * env.num_envs
        self._next_options: list[dict[str, Any]] = [{}] * env.num_envs
        super().__init__(env.num_envs, _with_all_dates(env), env.single_action_space)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self._next_seeds = list(super().seed(seed))
        return self._next_seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        self._next_options = deepcopy(options if isinstance(options, list) else [options or {}] * self.num_envs)

    def reset(self) -> np.ndarray:
        seeds: Any = self._next_seeds
        if all(options == self._next_options[0] for options in self._next_options):
            observations, info = self.env.reset(seed=seeds, options=dict(self._next_options[0]) or None)
            self.reset_infos = _as_list(info, self.num_envs)
        else:
            observations, _ = self.env.reset(seed=seeds)
            for mask, options in zip(np.eye(self.num_envs, dtype=bool), self._next_options, strict=True):
                observations = self._reset_some(mask, observations, options, seeds)
        self._totals[:] = 0
        self._next_seeds, self._next_options = [None] * self.num_envs, [{}] * self.num_envs
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos, ended = _as_list(info, self.num_envs), terminated | truncated
        running = ended.copy()  # those that have yet to be reset
        for env in np.flatnonzero(ended):
            last = observations[env].copy()
            if "final_obs" in infos[env]:
                last, final = infos[env].pop("final_obs"), infos[env].pop("final_info")
                self.reset_infos[env], infos[env], running[env] = infos[env], final, False
            infos[env]["terminal_observation"] = last
        for one, is_cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            one["TimeLimit.truncated"] = is_cut_short
        self._record(rewards, infos, ended)
        if running.any():
            observations = self._reset_some(running, observations, {}, None)
        return observations, rewards.astype(np.float32), ended, infos

    def _record(self, rewards: np.ndarray, infos: Infos, ended: np.ndarray) -> None:
        money = ([one.get(key, np.nan) for one in infos] for key in ("bill", "saving"))
        self._totals += np.array([rewards, np.ones(self.num_envs), *money])
        for env in np.flatnonzero(ended):
            reward, length, bill, saving = self._totals[:, env].tolist()
            seconds = round(time.time() - self._began, 6)
            infos[env]["episode"] = {"r": reward, "l": int(length), "t": seconds, "bill": bill, "saving": saving}
        self._totals[:, ended] = 0

    def _reset_some(self, mask: np.ndarray, observations: np.ndarray, options: dict[str, Any], seeds: Any) -> Any:
        with ExitStack() as stack:
            for layer in layers_of(self.env):
                if isinstance(layer, NormalizeObservation):
                    stack.enter_context(_resetting_in_part(layer))
            fresh, info = self.env.reset(seed=seeds, options={**options, "reset_mask": mask})
        infos, observations = _as_list(info, self.num_envs), observations.copy()
        for env in np.flatnonzero(mask):
            observations[env], self.reset_infos[env] = fresh[env], infos[env]
        return observations

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        chosen = self._chosen(indices)
        try:
            return [self._of_one(env, attr_name) for env in chosen]
        except AttributeError:
            return [getattr(self._holder(attr_name), attr_name)] * len(chosen)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._chosen(indices))) < self.num_envs:
            raise InputError(f"The environments share their attributes, so {attr_name} can only be set for all.")
        holder = self._holder(attr_name)
        if holder is self.env.unwrapped or not hasattr(holder, attr_name):
            warn_if_setting(attr_name)
        setattr(holder, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """A method of each chosen environment. One of the vector environment or its wrappers is called once."""
        chosen = self._chosen(indices)
        try:
            methods = [self._of_one(env, method_name) for env in chosen]
        except AttributeError:
            return [getattr(self._holder(method_name), method_name)(*args, **kwargs)] * len(chosen)
        return [method(*args, **kwargs) for method in methods]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """It does the work of a ``Monitor`` itself."""
        is_wrapped = wrapper_class is Monitor or any(isinstance(one, wrapper_class) for one in layers_of(self.env))
        return [is_wrapped for _ in self._chosen(indices)]

    def _chosen(self, indices: VecEnvIndices) -> list[int]:
        """The environments that an ``indices`` argument names. ``None`` is all of them."""
        if indices is None:
            return list(range(self.num_envs))
        return [indices] if isinstance(indices, int) else list(indices)

    def _of_one(self, env: int, name: str) -> Any:
        inner: Any = self.env.unwrapped
        if name in ("observation_space", "action_space"):
            return getattr(self.env, f"single_{name}")
        if isinstance(inner, EMSVectorEnv):
            return inner.attribute_of(env, name)
        if hasattr(inner, "envs"):
            return inner.envs[env].get_wrapper_attr(name)
        raise AttributeError(name)  # asking workers in other processes for what they lack would shut them down

    def _holder(self, name: str) -> Any:
        """The outermost layer that has this attribute, or else the outermost."""
        return next((layer for layer in layers_of(self.env) if hasattr(layer, name)), self.env)


@contextmanager
def _resetting_in_part(layer: NormalizeObservation) -> Iterator[None]:
    """It refuses to, since it would count the other environments twice. So its statistics rest meanwhile."""
    was_updating, layer.update_running_mean = layer.update_running_mean, False
    layer.reset = partial(VectorObservationWrapper.reset, layer)  # type: ignore[method-assign]
    try:
        yield
    finally:
        del layer.reset
        layer.update_running_mean = was_updating


def _as_list(info: Any, count: int) -> Infos:
    """A dict for each environment. It goes by columns, where Gymnasium's own conversion indexes each value."""
    if isinstance(info, list):
        return info
    keys = [key for key in info if not key.startswith("_")]
    columns = [_as_list(info[key], count) if isinstance(info[key], dict) else _entries(info[key]) for key in keys]
    infos: Infos = [dict(zip(keys, values, strict=True)) for values in zip(*columns, strict=True)]
    for key in keys:
        for env in np.flatnonzero(~info[f"_{key}"]) if f"_{key}" in info else ():
            del infos[env][key]
    return infos if keys else [{} for _ in range(count)]


def _entries(values: Any) -> list[Any]:
    return values.tolist() if np.ndim(values) == 1 and isinstance(values, np.ndarray) else list(values)


def _with_all_dates(env: VectorEnv) -> Any:
    """The observation space, which is saved with a model, and says what every environment was trained on."""
    inner: Any = env.unwrapped
    own = getattr(env.single_observation_space, "provenance", getattr(inner.single_observation_space, "provenance", {}))
    space: Any = deepcopy(env.single_observation_space)
    if own:
        space.provenance = own | {"all_environments": True}
        space.reset_times = getattr(inner.single_observation_space, "reset_times", {})
        if not isinstance(inner, EMSVectorEnv):  # Gymnasium's own vector forms give only the first one's dates
            spans = [span for one in inner.get_attr("observation_space") for span in one.provenance["dates"]]
            space.provenance["dates"] = [list(span) for span in dict.fromkeys(map(tuple, spans))]
    return space
