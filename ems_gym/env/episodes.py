"""The data, spaces and episode sampling shared by the single and the vector environment."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from ems_gym.env.actions import named_action_space
from ems_gym.env.replay import GivenSite, SiteReplay, as_sites
from ems_gym.env.start_days import (
    DEFAULT_DAYS,
    Dates,
    ResetOptions,
    StartRange,
    date_ranges,
    draw_days,
    start_ranges_by_site,
    start_ranges_for_reset,
)
from ems_gym.env.tables import SiteTables
from ems_gym.errors import InputError, check_choice, notify
from ems_gym.model.band import BAND_ACTION_PARTS
from ems_gym.suite.tasks import Task
from ems_gym.support.clock import Date
from ems_gym.view.observation import OBSERVATION_LIMIT
from ems_gym.view.observation_2 import NAMES_BY_VERSION, check_observation_version
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Control, Settings


class SampledEpisode(NamedTuple):
    """One sampled episode: its site, its range of rows in the environment's tables, and its initial stored energy."""

    site: str
    readings: Readings
    offset: int
    """The row of the `SiteTables` at which this site's readings begin."""
    first_row: int
    """The episode's first row. Like ``end_row``, which is exclusive, it is an index into the `SiteTables`."""
    end_row: int
    energy_kwh: float


class ResetRequest(NamedTuple):
    """A reset's validated options: the sites and start days left to sample from, and any fixed initial energy."""

    choices: dict[int, list[StartRange]]
    """The allowed start days, keyed by the index of each site that may be drawn."""
    energy_kwh: float | None


class _TableSegment(NamedTuple):
    """A site's readings, the row at which they begin in the `SiteTables`, and the day index at which they end."""

    readings: Readings
    offset: int
    end_day: int


class EpisodeSampler:
    """Holds an environment's site data and samples its episodes. Copies of the environment share one instance."""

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
        self.observation_version = check_observation_version(observation_version)
        if dates is not None and start is not None:
            raise InputError(
                "dates, a pair (first, until) or a list of pairs, takes the place of start. Give only one."
            )
        ranges = date_ranges(dates)
        self._replays = [SiteReplay(each_site, settings) for each_site in as_sites(site)]
        self._step_lengths = sorted({replay.step_seconds for replay in self._replays})
        if task is None and len(self._step_lengths) > 1:
            raise InputError(
                f"The sites have different steps. Give one for all, such as step='{self._step_lengths[-1] / 60:g}min'."
            )
        self.settings, self.battery = settings, settings.battery
        self._start, self._days, self._ranges, self._task = start, days, ranges, task
        self._random_energy = dates is not None and settings.battery.initial_kwh is None
        self._start_ranges = dict(enumerate(start_ranges_by_site(self._replays, start, days, ranges)))

        self.tables = SiteTables(settings.tariff, self.observation_version)
        self._segments: dict[tuple[int, int], _TableSegment] = {}
        """The readings already in the tables, keyed by site index and `SiteReplay.phase`."""
        self._date_spans: list[list[str]] = []
        """Rows of a site's name and the first and last date that episodes may have covered, for the provenance."""
        self._reset_times: dict[int, float] = {}
        """Maps each Unix second in which an episode began to the exact time of the last such start."""
        for site_index, choices in self._start_ranges.items():
            for choice in choices:
                self._ensure_in_tables(site_index, choice, max(other.end for other in choices))
                self._record_dates(site_index, choice)

    def __deepcopy__(self, memo: dict[int, object]) -> "EpisodeSampler":
        return self

    def _ensure_in_tables(self, site_index: int, choice: StartRange, end_day: int) -> None:
        """Add a site's readings up to ``end_day`` to the tables, unless they already cover the days of ``choice``."""
        replay = self._replays[site_index]
        for phase, day in {replay.phase(day): day for day in range(choice.earliest, choice.latest + 1)}.items():
            if (site_index, phase) not in self._segments or self._segments[site_index, phase].end_day < choice.end:
                readings = replay.readings(day, end_day)
                self._segments[site_index, phase] = _TableSegment(readings, self.tables.add(readings), end_day)

    def _record_dates(self, site_index: int, choice: StartRange, only_if_new: bool = False) -> None:
        """Record a site's range of episode dates in the provenance, and warn of any distortion by the step length."""
        replay = self._replays[site_index]
        name, first, last = replay.site.name, replay.date(choice.earliest), replay.date(choice.end - 1)
        if only_if_new and any(
            known == name and since <= first and last <= until for known, since, until in self._date_spans
        ):
            return
        self._date_spans.append([name, first, last])
        for text in replay.notes(choice.earliest, choice.end):
            notify(text)

    def draw(self, rng: np.random.Generator, request: ResetRequest | None = None) -> SampledEpisode:
        """Sample an episode's site, first day and initial stored energy, within any limits from the reset's options."""
        choices, energy_kwh = request or (self._start_ranges, None)
        site_index = int(rng.integers(len(choices)))
        site_index = site_index if request is None else list(choices)[site_index]
        replay, (first_day, days) = self._replays[site_index], draw_days(choices[site_index], rng)
        now = time.time()
        self._reset_times[int(now)] = now
        if request is not None:
            self._ensure_in_tables(site_index, drawn_days := StartRange(first_day, first_day, days), replay.whole_days)
            self._record_dates(site_index, drawn_days, only_if_new=True)
        readings, offset, _ = self._segments[site_index, replay.phase(first_day)]
        rows, battery = replay.rows(readings, first_day, days), self.battery
        default_kwh = (
            rng.uniform(battery.reserve_kwh, battery.capacity_kwh) if self._random_energy else battery.start_kwh
        )
        energy_kwh = default_kwh if energy_kwh is None else energy_kwh
        return SampledEpisode(replay.site.name, readings, offset, offset + rows.start, offset + rows.stop, energy_kwh)

    def resolve_options(self, options: ResetOptions) -> ResetRequest | None:
        """Validate a reset's options and return the episodes that they allow, or ``None`` if no option is set.

        This runs before the environment's state changes. Sites that lack the requested days are left out of the draw.
        """
        if all(value is None for value in options):
            return None
        start = self._start if options.start is None else options.start
        days = self._days if options.days is None else options.days
        choices, errors = {}, []
        for site_index in self._site_indices(options.site):
            try:
                if self._task:
                    self._task.check_training(self._replays[site_index].site.name, start, days)
                choices[site_index] = start_ranges_for_reset(self._replays[site_index], start, days, self._ranges)
            except InputError as error:
                errors.append(error)
        if not choices:
            raise errors[0]
        if (
            options.start is not None
            and days is None
            and min(ranges[0].days for ranges in choices.values()) < DEFAULT_DAYS
        ):
            notify(f"Under {DEFAULT_DAYS} days are left from {start}, so the episode is shorter. Give days to choose.")
        return ResetRequest(choices, replace(self.battery, initial_kwh=options.initial_kwh).initial_kwh)

    def _site_indices(self, site: object) -> Sequence[int]:
        """Return the site indices that match the reset option ``site``: a name, an index, or ``None`` for all."""
        names = [replay.site.name for replay in self._replays]
        if site is None:
            return range(len(names))
        if isinstance(site, str):
            check_choice("site", site, dict.fromkeys(names))
            return [index for index, name in enumerate(names) if name == site]
        if isinstance(site, bool) or not isinstance(site, Integral) or not 0 <= int(site) < len(names):
            raise InputError(f"The option site is a name, or a place from 0 to {len(names) - 1}, not {site!r}.")
        return [int(site)]

    def find_readings(self, digest: bytes) -> tuple[Readings, int]:
        """Return the readings with a given hash and their first row in the tables, to restore a saved state."""
        for readings, offset in zip(self.tables.readings, self.tables.offsets, strict=True):
            if readings.digest == digest:
                return readings, offset
        raise InputError("That state was saved in an environment with other data, days or settings.")

    def spaces(self) -> tuple[Space[Any], Space[Any]]:
        """Build the observation space and the action space of one environment, tagged with its training provenance.

        The observation space carries ``names`` and ``provenance``. Stable-Baselines3 saves the space with every model,
        so an agent can later report what it was trained on. The space's ``reset_times`` show whether the model's last
        training began in this environment.
        """
        space, action_space = build_spaces(self.observation_version, self.settings.control)
        space.provenance = {
            "observation_version": self.observation_version,
            "battery": asdict(self.battery),
            "step_seconds": self._replays[0].step_seconds,
            "information": self.settings.information,
            "dates": self._date_spans,
        }
        space.reset_times = self._reset_times
        if self.settings.tariff and self.settings.tariff.peaks:
            space.provenance["has_peak_charge"] = True
        if self.settings.control == "band":
            space.provenance["control"] = "band"
        if len(self._step_lengths) > 1:
            space.provenance["all_step_seconds"] = self._step_lengths
        return space, action_space


def build_spaces(observation_version: int, control: Control = "power") -> tuple[Any, Any]:
    """Build the observation space, with its entries' ``names`` but no provenance, and the action space."""
    names = NAMES_BY_VERSION[observation_version]
    space: Any = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (len(names),), np.float32)
    space.names = names
    return space, named_action_space(BAND_ACTION_PARTS) if control == "band" else Box(-1.0, 1.0, (1,), np.float32)
