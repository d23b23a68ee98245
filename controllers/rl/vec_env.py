"""A Stable-Baselines3 ``VecEnv`` over the native vector environment."""

from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn


class SB3VecEnv(VecEnv):
    """Adapts ``gym.make_vec("EMS-v0", ...)``, wrapped or not.

    A truncated environment resets within the same step and reports its last observation, from which the learner
    bootstraps. To keep training fast, infos hold nothing else.

    Args:
        env: The vector environment.
    """

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, _with_all_dates(env), env.single_action_space)

    def reset(self) -> np.ndarray:
        seeds: Any = self._seeds
        observations, _ = self.env.reset(seed=seeds)
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, _ = self.env.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if truncated.any():
            for env in np.flatnonzero(truncated):
                infos[env] = {"terminal_observation": observations[env], "TimeLimit.truncated": True}
            observations, _ = self.env.reset(options={"reset_mask": truncated})
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _with_all_dates(env: VectorEnv) -> Any:
    """The observation space, which is saved with a model. Gymnasium's own vector forms give only the first one's."""
    space: Any = deepcopy(env.single_observation_space)
    if hasattr(space, "provenance"):
        if hasattr(env.unwrapped, "get_attr"):
            spans = [span for one in env.unwrapped.get_attr("observation_space") for span in one.provenance["dates"]]
            space.provenance["dates"] = [list(span) for span in dict.fromkeys(map(tuple, spans))]
        space.provenance["all_environments"] = True
    return space
