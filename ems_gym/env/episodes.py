"""What both forms of the environment share: their data, their spaces and how an episode is drawn."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from ems_gym.env.replay import GivenSite, Replay, as_sites
from ems_gym.env.start_days import (
    DEFAULT_DAYS,
    Choice,
    Dates,
    Options,
    choices_for,
    date_ranges,
    draw_days,
    fitting_choices,
)
from ems_gym.env.tables import Tables
from ems_gym.errors import InputError, check_choice, notify
from ems_gym.suite.tasks import Task
from ems_gym.support.clock import Date
from ems_gym.view.observation import LIMIT
from ems_gym.view.observation_2 import NAMES_BY_VERSION, check_version
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Settings


class Episode(NamedTuple):
    site: str
    readings: Readings
    offset: int
    """Where the readings begin in the `Tables`."""
    first_row: int
    """Rows count through those."""
    end_row: int
    energy_kwh: float


class Asked(NamedTuple):
    """What a reset's options leave to be drawn."""

    choices: dict[int, list[Choice]]
    """For each site that may be drawn."""
    energy_kwh: float | None


class _Placed(NamedTuple):
    readings: Readings
    offset: int
    end_day: int


class Episodes:
    """The episodes that an environment can run. Copies of the environment share them."""

    def __init__(
        self,
        site: GivenSite | Sequence[GivenSite] | None,
        settings: Settings,
        start: Date | None,
        days: int | None,
        dates: Dates | None,
        observation_version: int = 1,
        task: Task | None = None,
    ) -> None:
        self.observation_version = check_version(observation_version)
        if dates is not None and start is not None:
            raise InputError(
                "dates, a pair (first, until) or a list of pairs, takes the place of start. Give only one."
            )
        ranges = date_ranges(dates)
        self._replays = [Replay(one, settings) for one in as_sites(site)]
        self._steps = sorted({replay.step_seconds for replay in self._replays})
        if task is None and len(self._steps) > 1:
            raise InputError(
                f"The sites have different steps. Give one for all, such as step='{self._steps[-1] / 60:g}min'."
            )
        self.settings, self.battery = settings, settings.battery
        self._start, self._days, self._ranges, self._task = start, days, ranges, task
        self._random_energy = dates is not None and settings.battery.initial_kwh is None
        self._choices = dict(enumerate(choices_for(self._replays, start, days, ranges)))

        self.tables = Tables(settings.tariff, self.observation_version)
        self._placed: dict[tuple[int, int], _Placed] = {}
        """For each site and phase of its days."""
        self._spans: list[list[str]] = []
        """Each site's name, and the first and last date that episodes may have held."""
        self._reset_times: dict[int, float] = {}
        """For each second since 1970 in which an episode began, the time at which the last one did."""
        for at, choices in self._choices.items():
            for choice in choices:
                self._provide(at, choice, max(one.end for one in choices))
                self._record(at, choice)

    def __deepcopy__(self, memo: dict[int, object]) -> "Episodes":
        return self

    def _provide(self, at: int, choice: Choice, end_day: int) -> None:
        """See that the tables hold these days of a site. What must be added reaches to ``end_day``."""
        replay = self._replays[at]
        for phase, day in {replay.phase(day): day for day in range(choice.earliest, choice.latest + 1)}.items():
            if (at, phase) not in self._placed or self._placed[at, phase].end_day < choice.end:
                readings = replay.readings(day, end_day)
                self._placed[at, phase] = _Placed(readings, self.tables.add(readings), end_day)

    def _record(self, at: int, choice: Choice, only_if_new: bool = False) -> None:
        """Enter these days in the provenance, and give notice of what the step does to them."""
        replay = self._replays[at]
        name, first, last = replay.site.name, replay.date(choice.earliest), replay.date(choice.end - 1)
        if only_if_new and any(own == name and since <= first and last <= until for own, since, until in self._spans):
            return
        self._spans.append([name, first, last])
        for text in replay.notes(choice.earliest, choice.end):
            notify(text)

    def draw(self, rng: np.random.Generator, asked: Asked | None = None) -> Episode:
        choices, energy_kwh = asked or (self._choices, None)
        at = int(rng.integers(len(choices)))
        at = at if asked is None else list(choices)[at]
        replay, (first_day, days) = self._replays[at], draw_days(choices[at], rng)
        now = time.time()
        self._reset_times[int(now)] = now
        if asked is not None:
            self._provide(at, drawn_days := Choice(first_day, first_day, days), replay.whole_days)
            self._record(at, drawn_days, only_if_new=True)
        readings, offset, _ = self._placed[at, replay.phase(first_day)]
        rows, battery = replay.rows(readings, first_day, days), self.battery
        drawn = rng.uniform(battery.reserve_kwh, battery.capacity_kwh) if self._random_energy else battery.start_kwh
        energy_kwh = drawn if energy_kwh is None else energy_kwh
        return Episode(replay.site.name, readings, offset, offset + rows.start, offset + rows.stop, energy_kwh)

    def asked(self, options: Options) -> Asked | None:
        """Check a reset's options before anything moves. Of several sites, those that have the days are drawn from."""
        if all(value is None for value in options):
            return None
        start = self._start if options.start is None else options.start
        days = self._days if options.days is None else options.days
        choices, errors = {}, []
        for at in self._sites(options.site):
            try:
                if self._task:
                    self._task.check_training(self._replays[at].site.name, start, days)
                choices[at] = fitting_choices(self._replays[at], start, days, self._ranges)
            except InputError as error:
                errors.append(error)
        if not choices:
            raise errors[0]
        if options.start is not None and days is None and min(own[0].days for own in choices.values()) < DEFAULT_DAYS:
            notify(f"Under {DEFAULT_DAYS} days are left from {start}, so the episode is shorter. Give days to choose.")
        return Asked(choices, replace(self.battery, initial_kwh=options.initial_kwh).initial_kwh)

    def _sites(self, site: object) -> Sequence[int]:
        names = [replay.site.name for replay in self._replays]
        if site is None:
            return range(len(names))
        if isinstance(site, str):
            check_choice("site", site, dict.fromkeys(names))
            return [at for at, name in enumerate(names) if name == site]
        if isinstance(site, bool) or not isinstance(site, Integral) or not 0 <= int(site) < len(names):
            raise InputError(f"The option site is a name, or a place from 0 to {len(names) - 1}, not {site!r}.")
        return [int(site)]

    def holding(self, digest: bytes) -> tuple[Readings, int]:
        """The readings with this digest, and their offset."""
        for readings, offset in zip(self.tables.readings, self.tables.offsets, strict=True):
            if readings.digest == digest:
                return readings, offset
        raise InputError("That state was saved in an environment with other data, days or settings.")

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """The observation space and the action space of one environment.

        The first carries ``names`` and a ``provenance``. Stable-Baselines3 saves it with every model, so any agent
        trained here can later tell what it was trained on. Its ``reset_times`` show whether the model's last training
        began in this environment.
        """
        space, action_space = plain_spaces(self.observation_version)
        space.provenance = {
            "observation_version": self.observation_version,
            "battery": asdict(self.battery),
            "step_seconds": self._replays[0].step_seconds,
            "information": self.settings.information,
            "dates": self._spans,
        }
        space.reset_times = self._reset_times
        if self.settings.tariff and self.settings.tariff.peaks:
            space.provenance["has_peak_charge"] = True
        if len(self._steps) > 1:
            space.provenance["all_step_seconds"] = self._steps
        return space, action_space


def plain_spaces(observation_version: int) -> tuple[Any, Any]:
    """The observation space, with its ``names``, and the action space."""
    names = NAMES_BY_VERSION[observation_version]
    space: Any = Box(-LIMIT, LIMIT, (len(names),), np.float32)
    space.names = names
    return space, Box(-1.0, 1.0, (1,), np.float32)
