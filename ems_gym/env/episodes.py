"""What both forms of the environment share: their data, their spaces and how an episode is drawn."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from ems_gym.compiled import Floats
from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.env import observation
from ems_gym.env.readings import Readings
from ems_gym.env.replay import Replay, as_sites
from ems_gym.env.settings import Settings
from ems_gym.errors import InputError, check_count

DEFAULT_DAYS = 7
_WARM_UP_DAYS = 7
Dates = tuple[Date | None, Date | None]


class Episode(NamedTuple):
    site: int
    first_row: int
    """Rows count through the tables of all sites."""
    end_row: int
    energy_kwh: float


class Episodes:
    """The episodes that an environment can run. The tables hold each site once, however many environments read them."""

    def __init__(
        self,
        site: Site | Sequence[Site] | None,
        settings: Settings,
        start: Date | None,
        days: int | None,
        dates: Dates | None,
    ) -> None:
        sites = as_sites(site)
        if dates is not None and (start is not None or not isinstance(dates, list | tuple) or len(dates) != 2):
            raise InputError("dates must be a pair (first, until), and takes the place of start.")
        self.replays = [Replay(one, settings) for one in sites]
        readings = [replay.readings for replay in self.replays]
        if len({own.step_seconds for own in readings}) > 1:
            coarsest = max(own.step_seconds for own in readings)
            raise InputError(f"The sites have different steps. Give one for all, such as step='{coarsest / 60:g}min'.")
        self.plant = readings[0].plant
        self.plant_values = tuple(self.plant)
        self._battery = settings.battery
        self._random_energy = dates is not None and settings.battery.initial_kwh is None
        self._choices = [_choices(replay, start, days, dates) for replay in self.replays]
        self.offsets = np.cumsum([0] + [own.rows + 1 for own in readings]).tolist()
        """Each site's first row. It also has a row for the moment after its last step."""
        self.market = np.concatenate([_market(own) for own in readings])
        """For each row: net load, buy price, sell price and price level."""

    def draw(self, rng: np.random.Generator) -> Episode:
        site = int(rng.integers(len(self.replays)))
        earliest, latest, days = self._choices[site]
        rows = self.replays[site].episode_rows(int(rng.integers(earliest, latest + 1)), days)
        energy = rng.uniform(0, self.plant.capacity_kwh) if self._random_energy else self._battery.start_kwh
        return Episode(site, self.offsets[site] + rows.start, self.offsets[site] + rows.stop, energy)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """The observation space and the action space of one environment.

        The first carries ``names`` and a ``provenance``. Stable-Baselines3 saves it with every model, so any agent
        trained here can later tell what it was trained on.
        """
        space: Any = Box(-observation.LIMIT, observation.LIMIT, (len(observation.NAMES),), np.float32)
        space.names = observation.NAMES
        space.provenance = {
            "observation_version": observation.VERSION,
            "battery": asdict(self._battery),
            "step_seconds": self.replays[0].readings.step_seconds,
            "information": self.replays[0].settings.information,
            "dates": [
                [replay.site.name, replay.date(earliest), replay.date(latest + days - 1)]
                for replay, (earliest, latest, days) in zip(self.replays, self._choices, strict=True)
            ],
        }
        return space, Box(-1.0, 1.0, (1,), np.float32)


def _market(readings: Readings) -> Floats:
    rows = readings.rows + 1
    net_kw = np.append(readings.net_kw, 0.0)
    return np.column_stack([net_kw, readings.buy_price[:rows], readings.sell_price[:rows], readings.price_level])


def _choices(replay: Replay, start: Date | None, days: int | None, dates: Dates | None) -> tuple[int, int, int]:
    """The earliest and the latest first day, and the number of days."""
    if start is not None:
        first, most = replay.episode_days(start, days)
        return first, first, most if days else min(most, DEFAULT_DAYS)
    since, until = dates or (None, None)
    first = 0 if since is None else max(replay.day_index("The first date", since), 0)
    end = replay.whole_days if until is None else min(replay.day_index("until", until), replay.whole_days)
    days = max(min(DEFAULT_DAYS, end - first), 1) if days is None else check_count("days", days)
    if end - first < days:
        within = f" within the dates {since} to {until}" if dates else ""
        raise InputError(f"No episode of {days} days fits{within}: {replay.span}.")
    latest = end - days
    earliest = first if since is not None else min(_WARM_UP_DAYS, (latest + 1) // 2)
    return earliest, latest, days
