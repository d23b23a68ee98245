"""The episode that policies are scored on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ems_gym.compiled import Floats, Ints
from ems_gym.data.clock import Date, clock_at, epoch_seconds, step_seconds
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay
from ems_gym.env.settings import Settings
from ems_gym.evaluation.bound import Foresight, foresee


@dataclass(frozen=True, eq=False)
class Episode:
    """Some days of a site, with every default filled in, and the best that could be done on them."""

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    foresight: Foresight

    @classmethod
    def of(cls, name: str, site: Site, settings: Settings, start: Date | None, days: int | None) -> "Episode":
        replay = Replay(site, settings)
        first, days = replay.episode_days(start, days)
        with_step = replace(settings, step=f"{replay.readings.step_seconds}s")
        foresight = foresee(replay.readings, replay.episode_rows(first, days))
        return cls(name, site.digest, with_step, replay.date(first), days, foresight)

    @property
    def step_hours(self) -> float:
        return step_seconds(self.settings.step) / 3600

    def by_day(self, values: Floats) -> Floats:
        """The sums of each step's values over the local days."""
        return np.bincount(self._day_of_step, values).astype(np.float64)

    @cached_property
    def _day_of_step(self) -> Ints:
        index = self.foresight.trace.index
        days = np.maximum.accumulate(clock_at(epoch_seconds(index), index.tz).day)
        return days - days[0]

    @cached_property
    def possible(self) -> Floats:
        """What perfect foresight saves on each day."""
        trace = self.foresight.trace
        return self.by_day((trace["idle_bill"] - trace["bound"]).to_numpy())

    @cached_property
    def can_save(self) -> bool:
        """Whether that is more than rounding."""
        return bool(self.possible.sum() > 1e-9 * (1 + self.foresight.trace["idle_bill"].abs().sum()))
