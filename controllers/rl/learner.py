"""What training asks of an algorithm."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium.vector import VectorEnv

from ems_gym.env.episodes import Episodes


class Lesson(NamedTuple):
    """What there is to learn from."""

    episodes: Episodes
    dates: list[list[str]]
    """Each site's name, and the first and last day that were seen, those for validation too."""
    plenty: float
    """How much measured data there is: 1 for up to half a year, and the root of its multiple above that."""
    seed: int


class Learner(Protocol):
    default_steps: int

    @property
    def steps_done(self) -> int: ...

    def wrap(self, env: VectorEnv) -> VectorEnv:
        """The environment behind the wrappers whose actions `act` gives."""

    def learn(self, steps: int, on_step: Callable[[], None]) -> None:
        """Learn from so many steps of the environment, and call back often."""

    def act(self, observations: np.ndarray) -> Any:
        """The policy as it stands, without noise."""

    def archive(self) -> bytes:
        """The same as a file."""
