"""Scoring a checkpoint on the held-out spells, all of them side by side."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from gymnasium.vector import VectorEnv

from controllers.rl.days import Split
from ems_gym.data.site import Site
from ems_gym.env.episodes import Episodes
from ems_gym.env.vector import VectorOver
from ems_gym.errors import InputError, said_already
from ems_gym.results.scored_episode import Episode
from ems_gym.suite.tasks import Task
from ems_gym.view.settings import Settings

_DAYS_BEFORE, _DAYS_AFTER = 35, 3
"""What is kept around a spell: more than an observation looks back, and the prices that it may see."""


class Validation:
    """``wrap`` puts an environment behind the wrappers whose actions the learner gives."""

    def __init__(
        self, splits: Sequence[Split], settings: Settings, task: Task | None, wrap: Callable[[VectorEnv], VectorEnv]
    ) -> None:
        self._days = [days for split in splits for days in split.spells]
        sites = [_around(split.seen, **days) for split in splits for days in split.spells]
        with said_already():
            self._spells = [
                Episode.of(site.name, site, settings, **days) for site, days in zip(sites, self._days, strict=True)
            ]
            self._env = wrap(VectorOver(Episodes(sites, settings, None, 1, None, 2, task), len(sites)))
        if not any(one.can_save(one.settled_bound) for one in self._spells):
            raise InputError(
                "On the held-out days not even perfect foresight saves anything, so no agent can be judged. "
                "A battery needs prices that vary, a surplus of PV or a peak charge."
            )
        self._possible = sum(max(one.foresight.no_battery_bill - one.settled_bound, 0.0) for one in self._spells)

    def score(self, act: Callable[[np.ndarray], Any]) -> float:
        """What a policy saves on all spells, with its stored energy settled, as a share of what could be saved."""
        count = len(self._spells)
        with said_already():
            for at, mask in enumerate(np.eye(count, dtype=bool)):
                observations, _ = self._env.reset(seed=0, options={"reset_mask": mask, "site": at, **self._days[at]})
        savings, final_kwh, running = np.zeros(count), np.zeros(count), np.ones(count, bool)
        while running.any():
            observations, _, _, ended, info = self._env.step(act(observations))
            savings[running] += info["saving"][running]
            final_kwh[running] = info["energy_kwh"][running]
            running &= ~ended
        return sum(map(_settled, self._spells, savings.tolist(), final_kwh.tolist())) / self._possible


def _around(site: Site, start: str, days: int) -> Site:
    frame = site.frame
    since_start = frame.index.tz_localize(None) - pd.Timestamp(start)
    first, last = np.flatnonzero((since_start.days >= -_DAYS_BEFORE) & (since_start.days < days + _DAYS_AFTER))[[0, -1]]
    return Site(frame.iloc[first : last + 1], site.name)


def _settled(spell: Episode, saving: float, final_kwh: float) -> float:
    bound = spell.bound_ending_with(final_kwh, spell.foresight.no_battery_bill - saving)
    return saving + min(bound - spell.settled_bound, spell.most_credit(final_kwh))
