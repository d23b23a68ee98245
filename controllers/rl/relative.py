"""Actions relative to the self-consumption rule, on which SAC learns, and all agents of observation 1 from `train` did.

The bill bends where the battery idles and where the meter reads zero, and good decisions mostly lie on one of those
bends. A network cannot hit them precisely through exploration noise, so this map gives them room:

    -1: full discharge    -1/2: only cover a shortfall    0: the rule    1/2: only store a surplus    1: full charge
"""

from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from ems_gym.view.observation import NAMES

_BALANCING = NAMES.index("balancing_action")


def absolute_actions(relative: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """The actions of ``EMS-v0``. Beyond a half the map is quadratic, for fine control near the bends."""
    rule, side, reach = observations[..., _BALANCING], np.sign(relative), 2 * np.minimum(np.abs(relative), 1)
    halfway = side * np.maximum(side * rule, 0)
    return rule + np.minimum(reach, 1) * (halfway - rule) + np.maximum(reach - 1, 0) ** 2 * (side - halfway)


class RelativeActions(VectorWrapper):
    """Takes relative actions, and marks the provenance so that `Agent` maps them too."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        space: Any = deepcopy(env.single_observation_space)
        space.provenance["relative_actions"] = True
        self.single_observation_space = space

    def reset(self, **arguments: Any) -> Any:
        self._observations, info = self.env.reset(**arguments)
        return self._observations, info

    def step(self, actions: Any) -> Any:
        self._observations, *rest = self.env.step(absolute_actions(np.ravel(actions), self._observations))
        return self._observations, *rest
