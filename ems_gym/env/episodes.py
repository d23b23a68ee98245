"""What both forms of the environment share: their data, their spaces and how an episode is drawn."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from ems_gym.compiled import Floats
from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.data.tariff import has_charges
from ems_gym.env import observation
from ems_gym.env.ledger import Ledger
from ems_gym.env.readings import Readings
from ems_gym.env.replay import Replay, as_sites
from ems_gym.env.settings import Settings
from ems_gym.errors import InputError, check_count, notify
from ems_gym.model.peaks import Billing

DEFAULT_DAYS = 7
_WARM_UP_DAYS = 7
Dates = tuple[Date | None, Date | None]


class Episode(NamedTuple):
    site: str
    readings: Readings
    offset: int
    """Where the readings begin in the tables that hold those of all sites."""
    first_row: int
    """Rows count through those tables."""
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
        mixed_steps: bool = False,
    ) -> None:
        sites = as_sites(site)
        if dates is not None and (start is not None or not isinstance(dates, list | tuple) or len(dates) != 2):
            raise InputError("dates must be a pair (first, until), and takes the place of start.")
        self._replays = [Replay(one, settings) for one in sites]
        if not mixed_steps and len({replay.step_seconds for replay in self._replays}) > 1:
            coarsest = max(replay.step_seconds for replay in self._replays)
            raise InputError(f"The sites have different steps. Give one for all, such as step='{coarsest / 60:g}min'.")
        self._settings = settings
        self._random_energy = dates is not None and settings.battery.initial_kwh is None
        self._choices = [_choices(replay, start, days, dates) for replay in self._replays]

        self.readings: list[Readings] = []
        self._placed: dict[tuple[int, int], tuple[Readings, int]] = {}
        """For each site and phase of its days, the readings and their offset."""
        offset = 0
        for at, (replay, (earliest, latest, length)) in enumerate(zip(self._replays, self._choices, strict=True)):
            for phase, day in {replay.phase(day): day for day in range(earliest, latest + 1)}.items():
                self.readings.append(replay.readings(day, latest + length))
                self._placed[at, phase] = self.readings[-1], offset
                offset += self.readings[-1].rows + 1  # there is a row for the moment after the last step
            for text in replay.notes(earliest, latest + length):
                notify(text)
        self.battery = settings.battery
        self.market = np.concatenate([_market(own) for own in self.readings])
        """For each row: net load, buy price, sell price and price level."""

    def draw(self, rng: np.random.Generator) -> Episode:
        at = int(rng.integers(len(self._replays)))
        replay, (earliest, latest, days) = self._replays[at], self._choices[at]
        first_day = int(rng.integers(earliest, latest + 1))
        readings, offset = self._placed[at, replay.phase(first_day)]
        rows = replay.rows(readings, first_day, days)
        battery = self.battery
        energy = rng.uniform(battery.reserve_kwh, battery.capacity_kwh) if self._random_energy else battery.start_kwh
        return Episode(replay.site.name, readings, offset, offset + rows.start, offset + rows.stop, energy)

    def ledger(self, count: int = 1) -> Ledger | None:
        """Books for so many environments, if the tariff has peak or fixed charges."""
        tariff = self._settings.tariff
        if tariff is None or not has_charges(tariff):
            return None
        columns = zip(*(own.billing for own in self.readings), strict=True)
        return Ledger(tariff, Billing._make(map(np.concatenate, columns)), count)

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """The observation space and the action space of one environment.

        The first carries ``names`` and a ``provenance``. Stable-Baselines3 saves it with every model, so any agent
        trained here can later tell what it was trained on.
        """
        space, action_space = plain_spaces()
        space.provenance = {
            "observation_version": observation.VERSION,
            "battery": asdict(self.battery),
            "step_seconds": self._replays[0].step_seconds,
            "information": self._settings.information,
            "dates": [
                [replay.site.name, replay.date(earliest), replay.date(latest + days - 1)]
                for replay, (earliest, latest, days) in zip(self._replays, self._choices, strict=True)
            ],
        }
        if len(steps := {replay.step_seconds for replay in self._replays}) > 1:
            space.provenance["all_step_seconds"] = sorted(steps)
        return space, action_space


def plain_spaces() -> tuple[Any, Any]:
    """The observation space, with its ``names``, and the action space."""
    space: Any = Box(-observation.LIMIT, observation.LIMIT, (len(observation.NAMES),), np.float32)
    space.names = observation.NAMES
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
        within = f" within the dates {since} to {until}" if since or until else ""
        raise InputError(f"No episode of {days} days fits{within}: {replay.span}.")
    latest = end - days
    earliest = first if since is not None else min(_WARM_UP_DAYS, (latest + 1) // 2)
    return earliest, latest, days
