"""Actions relative to the self-consumption rule, as used by SAC and by all observation version 1 agents from `train`.

The bill has breakpoints where the battery idles and where the meter reads zero, and good decisions mostly lie on one of
them. A network cannot hit those points precisely under exploration noise, so this mapping widens them:

    -1: full discharge    -1/2: only cover a shortfall    0: the rule    1/2: only store a surplus    1: full charge
"""

from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from ems_gym.view.observation import NAMES

_BALANCING_ACTION_INDEX = NAMES.index("balancing_action")
"""The index of the observation entry that holds the self-consumption rule's action, which cancels the net load."""


def absolute_actions(relative: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """Convert actions that are relative to the self-consumption rule into plain ``EMS-v0`` actions.

    Beyond a magnitude of one half the mapping is quadratic, for fine control near the breakpoints.
    """
    rule, sign, magnitude = (
        observations[..., _BALANCING_ACTION_INDEX],
        np.sign(relative),
        2 * np.minimum(np.abs(relative), 1),
    )
    halfway = sign * np.maximum(sign * rule, 0)
    return rule + np.minimum(magnitude, 1) * (halfway - rule) + np.maximum(magnitude - 1, 0) ** 2 * (sign - halfway)


class RelativeActions(VectorWrapper):
    """A vector environment wrapper that accepts actions relative to the self-consumption rule.

    The wrapper records this in the observation space's provenance, so that `Agent` applies the same mapping.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        space: Any = deepcopy(env.single_observation_space)
        space.provenance["relative_actions"] = True
        self.single_observation_space = space

    def reset(self, **arguments: Any) -> Any:
        """Reset the wrapped environments, and keep the observations for converting the next relative actions."""
        self._observations, info = self.env.reset(**arguments)
        return self._observations, info

    def step(self, actions: Any) -> Any:
        """Convert rule-relative actions to plain ones, step the wrapped environments, and keep the observations."""
        self._observations, *rest = self.env.step(absolute_actions(np.ravel(actions), self._observations))
        return self._observations, *rest
