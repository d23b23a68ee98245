"""Learners that train PPO, SAC and DQN with Stable-Baselines3, on the shaped reward."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from stable_baselines3.common.callbacks import BaseCallback

from controllers.rl.learner import TrainingData
from controllers.rl.provenance import weights_digest
from controllers.rl.recipes import BAND_CHOICES, Recipe
from controllers.rl.relative import RelativeActions
from controllers.rl.saved import serialise_model
from controllers.rl.vec_env import SB3VecEnv
from ems_gym.env.vector import SamplerVectorEnv
from ems_gym.env.wrappers import VectorDiscreteActions, VectorLevelActions, VectorShapedReward

_MAX_STEPS_MULTIPLIER = 2.0
"""The largest factor by which abundant data multiplies the default training steps of PPO, SAC and DQN."""
_STORED_ENERGY_CREDIT = 0.55
"""The value of a stored kWh in the shaped training reward, as a share of the day's price level."""


class SB3Learner:
    """A learner that trains one Stable-Baselines3 algorithm (PPO, SAC or DQN) on the shaped reward."""

    def __init__(self, library: Any, recipe: Recipe, data: TrainingData) -> None:
        if data.episodes.settings.control == "band":
            recipe = replace(recipe, relative=False, levels=recipe.levels and BAND_CHOICES)
        self._recipe = recipe
        self.default_steps = round(recipe.steps * min(data.data_scale, _MAX_STEPS_MULTIPLIER))
        grouped = _SharedSeedGroups(SamplerVectorEnv(data.episodes, recipe.environments), recipe.group)
        env = SB3VecEnv(VectorShapedReward(self.wrap(grouped), _STORED_ENERGY_CREDIT))
        space: Any = env.observation_space
        space.provenance["dates"] = data.dates
        algorithm = getattr(library, recipe.algorithm)
        self._model = algorithm("MlpPolicy", env, seed=data.seed, device="cpu", **recipe.settings())

    @property
    def steps_done(self) -> int:
        """The number of environment steps that the Stable-Baselines3 model has trained on so far."""
        return self._model.num_timesteps

    def wrap(self, env: VectorEnv) -> VectorEnv:
        """Apply the algorithm's action wrappers to a vector environment: relative or level actions, maybe discrete."""
        env = RelativeActions(env) if self._recipe.relative else VectorLevelActions(env)
        return VectorDiscreteActions(env, self._recipe.levels) if self._recipe.levels else env

    def learn(self, steps: int, on_step: Callable[[], None]) -> None:
        """Train the Stable-Baselines3 model for the given number of steps, calling ``on_step`` after each step."""
        self._model.learn(steps, callback=_GroupAdvantageCallback(on_step, self._recipe.group))

    def act(self, observations: np.ndarray) -> Any:
        """Return the Stable-Baselines3 model's deterministic actions for a batch of observations."""
        return self._model.predict(observations, deterministic=True)[0]

    def archive(self) -> bytes:
        """Return the Stable-Baselines3 model as the bytes of a zip file, with a hash of its weights recorded inside."""
        # The hash lets `Agent` detect whether the model was trained further.
        self._model.observation_space.provenance["weights"] = weights_digest(self._model)
        return serialise_model(self._model)


class _SharedSeedGroups(VectorWrapper):
    """A vector wrapper that gives each group of adjacent environments one seed, so that they run identical episodes."""

    def __init__(self, env: VectorEnv, size: int) -> None:
        super().__init__(env)
        self._size = size

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Reset all environments, giving every environment in a group the seed of the group's first member."""
        seeds: Any = None if seed is None else [seed[env - env % self._size] for env in range(self.num_envs)]
        return self.env.reset(seed=seeds, options=options)


class _GroupAdvantageCallback(BaseCallback):
    """A training callback that calls a function at each step, and centres advantages within environment groups.

    Most of an advantage is noise from the load, which a group shares. Subtracting the group's mean removes that noise.
    """

    def __init__(self, on_step: Callable[[], None], group: int) -> None:
        super().__init__()
        self._step_hook, self._group = on_step, group

    def _on_step(self) -> bool:
        """Call the training loop's per-step function, and return ``True`` so that training continues."""
        self._step_hook()
        return True

    def _on_rollout_end(self) -> None:
        """Subtract, in place, each environment group's mean advantage from the advantages in the rollout buffer."""
        if self._group > 1:
            advantages = self.locals["rollout_buffer"].advantages
            in_groups = advantages.reshape(len(advantages), -1, self._group)
            in_groups -= in_groups.mean(axis=2, keepdims=True)
