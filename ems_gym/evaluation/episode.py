"""The episode that policies are scored on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ems_gym.compiled import Floats, Ints
from ems_gym.data.clock import Date, clock_at, epoch_seconds, step_seconds
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay
from ems_gym.env.settings import Settings
from ems_gym.evaluation.bound import Foresight, bounds_ending_with, foresee
from ems_gym.model.physics import plant_of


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
        replay.warn_if_off_midnight(first, first + days)
        with_step = replace(settings, step=f"{replay.step_seconds}s")
        foresight = foresee(*replay.episode(first, days))
        return cls(name, site.digest, with_step, replay.date(first), days, foresight)

    @property
    def step_hours(self) -> float:
        return step_seconds(self.settings.step) / 3600

    def bounds_ending_with(self, energies_kwh: Iterable[float]) -> list[float]:
        """For each of these energies, the bound among plans that end with it."""
        plant = plant_of(self.settings.battery, self.settings.grid, self.step_hours)
        return bounds_ending_with(plant, self.foresight.trace, self.settings.battery.start_kwh, energies_kwh)

    def daily_savings(self, bills: Floats, settlement: float) -> Floats:
        """What these bills save on each local day, with the settlement spread evenly over the days."""
        saved = self.foresight.trace["idle_bill"].to_numpy() - bills
        return np.bincount(self._day_of_step, saved, self.days).astype(np.float64) + settlement / self.days

    def daily_possible_savings(self, settled_bound: float) -> Floats:
        """Those of the perfect-foresight plan."""
        return self.daily_savings(self.foresight.trace["bound"].to_numpy(), self.foresight.bill - settled_bound)

    def can_save(self, settled_bound: float) -> bool:
        """Whether perfect foresight saves more than rounding."""
        rounding = 1e-9 * (1 + self.foresight.trace["idle_bill"].abs().sum())
        return bool(self.foresight.no_battery_bill - settled_bound > rounding)

    @cached_property
    def _day_of_step(self) -> Ints:
        index = self.foresight.trace.index
        days = np.maximum.accumulate(clock_at(epoch_seconds(index), index.tz).day)
        return days - days[0]
