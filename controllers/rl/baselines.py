"""PPO, SAC and DQN of Stable-Baselines3 as learners."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from stable_baselines3.common.callbacks import BaseCallback

from controllers.rl.learner import Lesson
from controllers.rl.provenance import weights_digest
from controllers.rl.recipes import Recipe
from controllers.rl.relative import RelativeActions
from controllers.rl.saved import archive_of
from controllers.rl.vec_env import SB3VecEnv
from ems_gym.env.vector import VectorOver
from ems_gym.env.wrappers import VectorDiscreteActions, VectorLevelActions, VectorShapedReward

_MOST_PLENTY = 2.0
_CREDIT = 0.55
"""That of the shaped reward."""


class Baseline:
    def __init__(self, library: Any, recipe: Recipe, lesson: Lesson) -> None:
        self._recipe = recipe
        self.default_steps = round(recipe.steps * min(lesson.plenty, _MOST_PLENTY))
        grouped = _InGroups(VectorOver(lesson.episodes, recipe.environments), recipe.group)
        env = SB3VecEnv(VectorShapedReward(self.wrap(grouped), _CREDIT))
        space: Any = env.observation_space
        space.provenance["dates"] = lesson.dates
        algorithm = getattr(library, recipe.algorithm)
        self._model = algorithm("MlpPolicy", env, seed=lesson.seed, device="cpu", **recipe.settings())

    @property
    def steps_done(self) -> int:
        return self._model.num_timesteps

    def wrap(self, env: VectorEnv) -> VectorEnv:
        env = RelativeActions(env) if self._recipe.relative else VectorLevelActions(env)
        return VectorDiscreteActions(env, self._recipe.levels) if self._recipe.levels else env

    def learn(self, steps: int, on_step: Callable[[], None]) -> None:
        self._model.learn(steps, callback=_Callback(on_step, self._recipe.group))

    def act(self, observations: np.ndarray) -> Any:
        return self._model.predict(observations, deterministic=True)[0]

    def archive(self) -> bytes:
        # By the digest, `Agent` can tell if the model was trained further.
        self._model.observation_space.provenance["weights"] = weights_digest(self._model)
        return archive_of(self._model)


class _InGroups(VectorWrapper):
    """So many neighbouring environments get the same seed, and hence the same episodes."""

    def __init__(self, env: VectorEnv, size: int) -> None:
        super().__init__(env)
        self._size = size

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        seeds: Any = None if seed is None else [seed[env - env % self._size] for env in range(self.num_envs)]
        return self.env.reset(seed=seeds, options=options)


class _Callback(BaseCallback):
    """Most of an advantage is the luck of the load, which a group shares. So each is taken against its group's mean."""

    def __init__(self, on_step: Callable[[], None], group: int) -> None:
        super().__init__()
        self._call_back, self._group = on_step, group

    def _on_step(self) -> bool:
        self._call_back()
        return True

    def _on_rollout_end(self) -> None:
        if self._group > 1:
            advantages = self.locals["rollout_buffer"].advantages
            in_groups = advantages.reshape(len(advantages), -1, self._group)
            in_groups -= in_groups.mean(axis=2, keepdims=True)
