"""A site at the episode's step, with its whole days."""

import warnings
from collections.abc import Sequence

import numpy as np

from ems_gym.data.clock import Date, clock_at, day_number, day_text, step_seconds, step_text
from ems_gym.data.resample import resample
from ems_gym.data.site import Site
from ems_gym.env.readings import Readings
from ems_gym.env.settings import Settings, Step
from ems_gym.errors import InputError, Notice, check_count

DEFAULT_STEP_SECONDS = 600
HISTORY_DAYS = 28


def as_site(site: object) -> Site:
    """The site itself, or the demo site for ``None``."""
    if site is None:
        return Site.demo()
    if not isinstance(site, Site):
        raise InputError(
            f"site must be an ems_gym.Site, not {type(site).__name__}. Use Site.read(path) or Site(frame)."
        )
    return site


def as_sites(given: Site | Sequence[Site] | None) -> list[Site]:
    """One site or several, as a list."""
    if not isinstance(given, list | tuple):
        return [as_site(given)]
    if not given:
        raise InputError("The list of sites is empty.")
    return [as_site(site) for site in given]


class Replay:
    """A site's readings, and which of their rows make an episode. Days are counted from the first whole one."""

    def __init__(self, site: Site, settings: Settings) -> None:
        self.site, self.settings = site, settings
        step = _chosen_step(site, settings.step)
        frame = resample(site.frame, site.step_seconds, step)
        no_day = InputError(f"{site.name} holds no whole day from midnight to midnight.")
        if frame.empty:
            raise no_day
        self.readings = readings = Readings(frame, step, settings)
        day_before = clock_at(np.array([readings.first_second - step]), readings.zone).day
        self.midnights = np.flatnonzero(np.diff(readings.clock.day[: readings.rows + 1], prepend=day_before) > 0)
        """The first row of each whole day, and the row after the last of them."""
        self.whole_days = len(self.midnights) - 1
        if self.whole_days < 1:
            raise no_day
        self.first_day = int(readings.clock.day[self.midnights[0]])

    def day_index(self, name: str, date: Date) -> int:
        """Which whole day a date is, counted from the first. It may lie outside the data."""
        return day_number(name, date) - self.first_day

    def date(self, day_index: int) -> str:
        return day_text(self.first_day + day_index)

    @property
    def span(self) -> str:
        return f"{self.site.name} has whole days from {self.date(0)} to {self.date(self.whole_days - 1)}"

    def episode_days(self, start: Date | None, days: int | None) -> tuple[int, int]:
        """The first day's index and the number of days: by default, every whole day after some history."""
        days = None if days is None else check_count("days", days)
        if start is None:
            history = HISTORY_DAYS if self.whole_days > HISTORY_DAYS + 1 or days else self.whole_days // 2
            first = max(0, min(history, self.whole_days - (days or 1)))
        else:
            first = self.day_index("start", start)
        if not 0 <= first < self.whole_days:
            raise InputError(f"The start {start} is outside the data: {self.span}. Choose one of them.")
        if days is not None and first + days > self.whole_days:
            raise InputError(
                f"{days} days from {self.date(first)} run past the data: {self.span}. "
                f"Ask for at most {self.whole_days - first} days."
            )
        return first, days or self.whole_days - first

    def episode_rows(self, first_day: int, days: int) -> slice:
        return slice(int(self.midnights[first_day]), int(self.midnights[first_day + days]))


def _chosen_step(site: Site, step: Step | None) -> int:
    seconds = max(DEFAULT_STEP_SECONDS, site.step_seconds) if step is None else step_seconds(step)
    if seconds % site.step_seconds:
        warnings.warn(
            f"A step of {step_text(seconds)} splits the {step_text(site.step_seconds)} readings of {site.name}, which "
            "shows a policy part of the next value and flatters its score.",
            Notice,
            stacklevel=2,
        )
    return seconds
