"""A site at the episode's step, with its whole days."""

import math
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ems_gym.billing.peak_fees import coverage
from ems_gym.billing.pricing import Priced, priced, tariff_notes, weighting_notes
from ems_gym.billing.tariff import Tariff, peak_seconds
from ems_gym.data.site import Site
from ems_gym.errors import InputError, check_count
from ems_gym.support.clock import (
    DAY_SECONDS,
    Date,
    clock_at,
    day_number,
    day_text,
    epoch_seconds,
    instants,
    midnight_seconds,
    step_seconds,
    step_text,
)
from ems_gym.support.resample import resample
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Settings

DEFAULT_STEP_SECONDS = 600
HISTORY_DAYS = 28
_MOST_STEPS = 12_000_000
_DAYS_OF_PRICES = 3
"""No price further ahead than this is ever known."""
GivenSite = Site | str | os.PathLike[str]
"""A site, a site file, "demo" or the name of an open site."""


def as_site(site: object) -> Site:
    """The site itself, the one with this name or path, or the demo site for ``None``."""
    if site is None:
        return Site.demo()
    if isinstance(site, str | os.PathLike):
        from ems_gym.loading.open_sites import site_named

        return site_named(os.fspath(site))
    if not isinstance(site, Site):
        raise InputError(
            f"site must be an ems_gym.Site, a name or a path, not {type(site).__name__}. For a table, use Site(frame)."
        )
    return site


def as_sites(given: GivenSite | Sequence[GivenSite] | None) -> list[Site]:
    """One site or several, as a list."""
    if not isinstance(given, list | tuple):
        return [as_site(given)]
    if not given:
        raise InputError("The list of sites is empty.")
    return [as_site(site) for site in given]


class Replay:
    """A site's whole days, and the readings of an episode among them. Days are counted from the first whole one."""

    def __init__(self, site: Site, settings: Settings) -> None:
        self.site, self.settings = site, settings
        self.step_seconds = chosen_step(site, settings)
        self._grain = math.gcd(site.step_seconds, self.step_seconds)
        self._frame = site.frame
        first, last = epoch_seconds(self._frame.index[[0, -1]])
        end, zone = last + site.step_seconds, self._frame.index.tz
        first_day, last_day = clock_at(np.array([first, end]), zone).day
        days = np.arange(first_day, last_day + 1)
        midnights = midnight_seconds(days, zone)
        if self.step_seconds == site.step_seconds:  # readings that straddle midnight stay whole
            midnights += (first - midnights) % self.step_seconds
        within = (first <= midnights) & (midnights <= end)
        self.midnights = midnights[within]
        """The instant at which each whole day begins, and that at which the last ends."""
        self.whole_days = len(self.midnights) - 1
        if self.whole_days < 1:
            raise InputError(f"{site.name} holds no whole day from midnight to midnight.")
        self.first_day = int(days[within][0])

    def day_index(self, name: str, date: Date) -> int:
        """Which whole day a date is, counted from the first. It may lie outside the data."""
        return day_number(name, date) - self.first_day

    def date(self, day_index: int) -> str:
        return day_text(self.first_day + day_index)

    @property
    def span(self) -> str:
        return f"{self.site.name} has whole days from {self.date(0)} to {self.date(self.whole_days - 1)}"

    def episode_days(self, start: Date | None, days: int | None) -> tuple[int, int]:
        """The first day's index and the number of days. By default, history is 28 days or half the data."""
        days = None if days is None else check_count("days", days)
        if start is None:
            first = max(0, min(HISTORY_DAYS, self.whole_days - days if days else self.whole_days // 2))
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

    def episode(self, first_day: int, days: int) -> tuple[Readings, slice]:
        """The readings for these days, and their rows."""
        readings = self.readings(first_day, first_day + days)
        return readings, self.rows(readings, first_day, days)

    def phase(self, day: int) -> int:
        """Days with the same phase can share their steps. A clock change shifts those of over an hour."""
        return int(self.midnights[day]) % self.step_seconds

    def readings(self, first_day: int, end_day: int) -> Readings:
        """The data up to ``end_day`` and the prices known by then, in steps of which one begins ``first_day``."""
        frame = self._priced(self._frame.iloc[: self.check_size(end_day)], first_day).frame
        frame = resample(frame, self._grain, self.step_seconds, int(self.midnights[first_day]))
        return Readings(frame, self.step_seconds, self.settings)

    def check_size(self, end_day: int) -> int:
        """How many of the site's rows an episode up to ``end_day`` needs, unless they make too many steps."""
        end = instants(self.midnights[[end_day]] + _DAYS_OF_PRICES * DAY_SECONDS, self._frame.index.tz)[0]
        rows = int(self._frame.index.searchsorted(end))
        check_steps(f"{self.site.name} up to the episode's end", rows, self.site.step_seconds, self.step_seconds)
        return rows

    def _priced(self, frame: pd.DataFrame, first_day: int) -> Priced:
        midnight = int(self.midnights[first_day])
        return split_and_priced(frame, self.site.step_seconds, self._grain, midnight, self.settings.tariff)

    def rows(self, readings: Readings, first_day: int, days: int) -> slice:
        """The steps that begin within these days."""
        first = int(self.midnights[first_day]) - readings.first_second
        end = int(self.midnights[first_day + days]) - readings.first_second
        return slice(first // self.step_seconds, min(math.ceil(end / self.step_seconds), readings.rows))

    def notes(self, first_day: int, end_day: int) -> list[str]:
        """What the step does to the data and to the tariff on these days."""
        notes = []
        midnight_offset = self.midnights[first_day] - epoch_seconds(self._frame.index[:1])[0]
        if self.step_seconds % self.site.step_seconds or midnight_offset % self.site.step_seconds:
            notes.append(
                f"A step of {step_text(self.step_seconds)} splits the {step_text(self.site.step_seconds)} readings of "
                f"{self.site.name}, because their boundaries do not line up. That shows a policy part of the next "
                "value, so its score may be too high."
            )
        return [*notes, *self._price_notes(first_day, end_day), *self._peak_notes(first_day, end_day)]

    def _price_notes(self, first_day: int, end_day: int) -> list[str]:
        tariff, index = self.settings.tariff, self._frame.index
        if tariff is None and self._grain == self.step_seconds:
            return []
        start, stop = instants(self.midnights[[first_day, end_day]], index.tz)
        rows = slice(index.searchsorted(start, side="right") - 1, index.searchsorted(stop))
        frame, uneven = self._priced(self._frame.iloc[rows], first_day)
        notes = weighting_notes(frame.index[uneven], self._grain) + (
            tariff_notes(self._frame, self.site.step_seconds, tariff) if tariff else []
        )
        buy, sell = (np.abs(np.diff(frame[name].to_numpy())) > 1e-12 for name in ("buy_price", "sell_price"))
        changes = epoch_seconds(frame.index)[1:][buy | sell]
        if ((changes - self.midnights[first_day]) % self.step_seconds).any():
            notes.append(
                f"The prices of {self.site.name} change within a step of {step_text(self.step_seconds)}, and are "
                "averaged over it by time. A shorter step bills them exactly."
            )
        return notes

    def _peak_notes(self, first_day: int, end_day: int) -> list[str]:
        tariff, notes = self.settings.tariff, []
        if tariff is None or not tariff.peaks:
            return []
        metered, coarsest = peak_seconds(tariff), max(self.step_seconds, self.site.step_seconds)
        if metered and coarsest > metered:
            notes.append(
                f"The tariff measures peaks over {step_text(metered)}, but here they are means over "
                f"{step_text(coarsest)}, so they are understated."
            )
        elif metered and self.step_seconds < metered:
            notes.append(
                f"The tariff measures peaks over {step_text(metered)}, but here they are means over only "
                f"{step_text(self.step_seconds)}, so they are overstated."
            )
        starts = np.arange(self.midnights[first_day], self.midnights[end_day], self.step_seconds)
        if len(coverage(tariff, starts, self.step_seconds, self._frame.index.tz)[1]):
            notes.append(
                f"The hours of a peak charge begin or end within a step of {step_text(self.step_seconds)}. "
                "All of such a step counts towards the peak."
            )
        return notes

    def midnight_notes(self, first_day: int, end_day: int) -> list[str]:
        """A sentence if some of these days begin between two steps."""
        midnights = midnight_seconds(self.first_day + np.arange(first_day, end_day), self._frame.index.tz)
        late = np.flatnonzero((midnights - self.midnights[first_day]) % self.step_seconds)
        if not len(late):
            return []
        if late[0] == 0:
            return [
                f"The {step_text(self.step_seconds)} readings of {self.site.name} straddle local midnight. They are "
                "kept whole, so a day begins with its first whole reading."
            ]
        return [
            f"Steps of {step_text(self.step_seconds)} keep their length when the clock changes, and miss midnight "
            f"on {len(late)} day{'s' * (len(late) > 1)} of {self.site.name}, first on {self.date(first_day + late[0])}."
        ]


def check_steps(name: str, rows: int, own_seconds: int, new_seconds: int) -> None:
    if rows * own_seconds // math.gcd(own_seconds, new_seconds) > max(_MOST_STEPS, rows):
        raise InputError(
            f"At a step of {step_text(new_seconds)}, {name} is past the limit of {_MOST_STEPS:,} steps. "
            "Choose a longer step, or give less history."
        )


def split_and_priced(frame: pd.DataFrame, own_seconds: int, grain: int, midnight: int, tariff: Tariff | None) -> Priced:
    """Split a site's readings into rows of ``grain`` seconds, one of which begins at ``midnight``, and price them.

    The ``grain`` is the longest step that divides both the site's step and the episode's. Aligning comes before
    pricing, so that a tariff's periods stay exact where readings straddle midnight, as hourly UTC data does in India.
    """
    frame = resample(frame, own_seconds, grain, midnight)
    return priced(frame, grain, tariff) if tariff else Priced(frame, np.empty(0, np.int64))


def chosen_step(site: Site, settings: Settings) -> int:
    if settings.step is not None:
        return step_seconds(settings.step)
    metered = peak_seconds(settings.tariff)
    if metered and metered % site.step_seconds == 0:
        return metered
    return max(DEFAULT_STEP_SECONDS, site.step_seconds)
