"""The interface between the training loop and a learning algorithm."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium.vector import VectorEnv

from ems_gym.env.episodes import EpisodeSampler


class TrainingData(NamedTuple):
    """The inputs of a learning algorithm: training episodes, their dates, the amount of data, and a seed."""

    episodes: EpisodeSampler
    dates: list[list[str]]
    """Each site's name, and the first and last day that the agent sees, including validation days."""
    data_scale: float
    """The amount of measured data: the square root of its length in half-years, but at least 1."""
    seed: int


class Learner(Protocol):
    """The protocol that a learning algorithm implements so that `train` can run, validate and save its policy."""

    default_steps: int

    @property
    def steps_done(self) -> int:
        """The number of environment steps that the learner has trained on so far."""

    def wrap(self, env: VectorEnv) -> VectorEnv:
        """Wrap a vector environment so that it accepts the kind of actions that the learner's `act` returns."""

    def learn(self, steps: int, on_step: Callable[[], None]) -> None:
        """Train the policy for the given number of environment steps, calling ``on_step`` frequently."""

    def act(self, observations: np.ndarray) -> Any:
        """Return the current policy's actions for a batch of observations, without exploration noise."""

    def archive(self) -> bytes:
        """Return the current policy as the bytes of an agent file."""
