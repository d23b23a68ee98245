"""Scoring a training checkpoint on the held-out validation periods, which all run in parallel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from gymnasium.vector import VectorEnv

from controllers.rl.training_data import SiteSplit
from ems_gym.data.site import Site
from ems_gym.env.episodes import EpisodeSampler
from ems_gym.env.vector import SamplerVectorEnv
from ems_gym.errors import InputError, suppress_notices
from ems_gym.results.scored_episode import ScoredEpisode
from ems_gym.suite.tasks import Task
from ems_gym.view.settings import Settings

_DAYS_BEFORE, _DAYS_AFTER = 35, 3
"""The number of days of data kept before and after a validation period.

They cover more than the history that an observation uses, and the future prices that an observation may show.
"""


class Validator:
    """Scores a policy during training on the held-out validation periods of all sites.

    ``wrap`` applies the learner's action wrappers to an environment.
    """

    def __init__(
        self, splits: Sequence[SiteSplit], settings: Settings, task: Task | None, wrap: Callable[[VectorEnv], VectorEnv]
    ) -> None:
        self._periods = [days for split in splits for days in split.spells]
        sites = [_slice_with_margin(split.seen, **days) for split in splits for days in split.spells]
        with suppress_notices():
            self._episodes = [
                ScoredEpisode.of(site.name, site, settings, **days)
                for site, days in zip(sites, self._periods, strict=True)
            ]
            self._env = wrap(SamplerVectorEnv(EpisodeSampler(sites, settings, None, 1, None, 2, task), len(sites)))
        if not any(episode.can_save(episode.settled_bound) for episode in self._episodes):
            raise InputError(
                "On the held-out days not even perfect foresight saves anything, so no agent can be judged. "
                "A battery needs prices that vary, a surplus of PV or a peak charge."
            )
        self._possible_saving = sum(
            max(episode.foresight.no_battery_bill - episode.settled_bound, 0.0) for episode in self._episodes
        )

    def score(self, act: Callable[[np.ndarray], Any]) -> float:
        """Return a policy's settled saving over all validation periods, as a share of the perfect-foresight saving."""
        count = len(self._episodes)
        with suppress_notices():
            for index, mask in enumerate(np.eye(count, dtype=bool)):
                observations, _ = self._env.reset(
                    seed=0, options={"reset_mask": mask, "site": index, **self._periods[index]}
                )
        savings, final_kwh, running = np.zeros(count), np.zeros(count), np.ones(count, bool)
        while running.any():
            observations, _, _, ended, info = self._env.step(act(observations))
            savings[running] += info["saving"][running]
            final_kwh[running] = info["energy_kwh"][running]
            running &= ~ended
        return sum(map(_settled_saving, self._episodes, savings.tolist(), final_kwh.tolist())) / self._possible_saving


def _slice_with_margin(site: Site, start: str, days: int) -> Site:
    """Return a site cut down to one validation period plus a margin of days before and after the period."""
    frame = site.frame
    since_start = frame.index.tz_localize(None) - pd.Timestamp(start)
    first, last = np.flatnonzero((since_start.days >= -_DAYS_BEFORE) & (since_start.days < days + _DAYS_AFTER))[[0, -1]]
    return Site(frame.iloc[first : last + 1], site.name)


def _settled_saving(episode: ScoredEpisode, saving: float, final_kwh: float) -> float:
    """Return a validation episode's saving plus the settlement for the energy left in the battery at the end."""
    bound = episode.bound_ending_with(final_kwh, episode.foresight.no_battery_bill - saving)
    return saving + min(bound - episode.settled_bound, episode.max_energy_credit(final_kwh))
