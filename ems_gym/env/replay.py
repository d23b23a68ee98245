"""Split a site's data into whole days, apply the tariff, and resample it to an episode's step length."""

import math
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ems_gym.billing.peak_fees import peak_window_coverage
from ems_gym.billing.pricing import PricedFrame, apply_tariff_prices, price_averaging_notes, tariff_notes
from ems_gym.billing.tariff import Tariff, peak_interval_seconds
from ems_gym.data.site import Site
from ems_gym.errors import InputError, check_count
from ems_gym.support.clock import (
    DAY_SECONDS,
    Date,
    clock_at,
    day_number,
    epoch_seconds,
    format_day,
    format_step,
    midnight_seconds,
    step_seconds,
    to_datetime_index,
)
from ems_gym.support.resample import resample
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Settings

DEFAULT_STEP_SECONDS = 600
"""The default step length in seconds (10 minutes), used unless the site's data has a longer step."""
HISTORY_DAYS = 28
"""The most days of data that are left as history before an episode whose start date is not given."""
_MAX_STEPS = 12_000_000
"""The most rows into which resampling may split a site's data before an `InputError` is raised."""
_PRICE_LOOKAHEAD_DAYS = 3
"""Days of data kept after an episode's end for their prices. No price further ahead is ever known to a policy."""
GivenSite = Site | str | os.PathLike[str]
"""The ways to specify a site: a `Site`, the path of a site file, "demo" or the name of an open site."""


def as_site(site: object) -> Site:
    """Return the `Site` for an argument that is a `Site`, a name, a file path, or ``None`` for the demo site."""
    if site is None:
        return Site.demo()
    if isinstance(site, str | os.PathLike):
        from ems_gym.loading.open_sites import load_site_by_name

        return load_site_by_name(os.fspath(site))
    if not isinstance(site, Site):
        raise InputError(
            f"site must be an ems_gym.Site, a name or a path, not {type(site).__name__}. For a table, use Site(frame)."
        )
    return site


def as_sites(given: GivenSite | Sequence[GivenSite] | None) -> list[Site]:
    """Return a list of `Site` objects for one site, name or path, or for a non-empty list or tuple of them."""
    if not isinstance(given, list | tuple):
        return [as_site(given)]
    if not given:
        raise InputError("The list of sites is empty.")
    return [as_site(site) for site in given]


class SiteReplay:
    """Indexes a site's data by whole local days, and builds priced, resampled readings for episodes on those days.

    Day indices count from the site's first whole day, which is 0.
    """

    def __init__(self, site: Site, settings: Settings) -> None:
        self.site, self.settings = site, settings
        self.step_seconds = choose_step_seconds(site.step_seconds, settings)
        self._base_seconds = math.gcd(site.step_seconds, self.step_seconds)
        self.metered_seconds = self.step_seconds
        """The length of the intervals on which the battery is simulated and billed."""
        if settings.control == "band":
            if (peak_interval := peak_interval_seconds(settings.tariff) or 0) > self._base_seconds:
                self._base_seconds = math.gcd(self._base_seconds, peak_interval)
            self.metered_seconds = self._base_seconds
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
        """The Unix time at which each whole day begins, followed by the time at which the last one ends."""
        self.whole_days = len(self.midnights) - 1
        if self.whole_days < 1:
            raise InputError(f"{site.name} holds no whole day from midnight to midnight.")
        self.first_day = int(days[within][0])

    def day_index(self, name: str, date: Date) -> int:
        """Return the number of days from the site's first whole day to a date, which may lie outside the data."""
        return day_number(name, date) - self.first_day

    def date(self, day_index: int) -> str:
        """Return the date, as "YYYY-MM-DD", of a day index counted from the site's first whole day."""
        return format_day(self.first_day + day_index)

    @property
    def span(self) -> str:
        """A phrase for error messages that gives the site's name and the dates of its first and last whole days."""
        return f"{self.site.name} has whole days from {self.date(0)} to {self.date(self.whole_days - 1)}"

    def episode_days(self, start: Date | None, days: int | None) -> tuple[int, int]:
        """Return an episode's first day index and number of days, or raise `InputError` if it is outside the data.

        By default the episode starts after 28 days of history, or half the data if that is less, and runs to the end.
        """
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
        """Return the site's readings up to an episode's end, and the slice of their rows that the episode covers."""
        readings = self.readings(first_day, first_day + days)
        return readings, self.rows(readings, first_day, days)

    def metered_episode(self, first_day: int, days: int) -> tuple[Readings, slice]:
        """Return an episode's readings and rows like `episode`, but at the resolution at which it is billed."""
        readings, rows = self.episode(first_day, days)
        return readings.metered, readings.metered_rows(rows)

    def phase(self, day: int) -> int:
        """Return the offset in seconds of a day's start within a step: its Unix time modulo the step length.

        Days with the same offset can share resampled readings. A clock change shifts it for steps of over an hour.
        """
        return int(self.midnights[day]) % self.step_seconds

    def readings(self, first_day: int, end_day: int) -> Readings:
        """Build the site's priced `Readings` up to ``end_day``, resampled so that a step begins with ``first_day``.

        They include the later prices that are known by ``end_day``.
        """
        frame = self._apply_tariff(self._frame.iloc[: self.check_size(end_day)], first_day).frame
        steps = resample(frame, self._base_seconds, self.step_seconds, int(self.midnights[first_day]))
        metered = None
        if self.metered_seconds < self.step_seconds:
            first, count = frame.index.searchsorted(steps.index[0]), self.step_seconds // self.metered_seconds
            metered = Readings(frame.iloc[first : first + count * len(steps)], self.metered_seconds, self.settings)
        return Readings(steps, self.step_seconds, self.settings, metered=metered)

    def check_size(self, end_day: int) -> int:
        """Return how many rows of site data an episode up to ``end_day`` needs; raise if they make too many steps."""
        end = to_datetime_index(self.midnights[[end_day]] + _PRICE_LOOKAHEAD_DAYS * DAY_SECONDS, self._frame.index.tz)[
            0
        ]
        rows = int(self._frame.index.searchsorted(end))
        check_step_count(
            f"{self.site.name} up to the episode's end", rows, self.site.step_seconds, self.metered_seconds
        )
        return rows

    def _apply_tariff(self, frame: pd.DataFrame, first_day: int) -> PricedFrame:
        """Split rows of the site's data into intervals aligned with ``first_day``, and apply the tariff's prices."""
        midnight = int(self.midnights[first_day])
        return split_and_price(frame, self.site.step_seconds, self._base_seconds, midnight, self.settings.tariff)

    def rows(self, readings: Readings, first_day: int, days: int) -> slice:
        """Return the slice of the readings' rows whose steps begin within ``days`` days from ``first_day``."""
        first = int(self.midnights[first_day]) - readings.first_second
        end = int(self.midnights[first_day + days]) - readings.first_second
        return slice(first // self.step_seconds, min(math.ceil(end / self.step_seconds), readings.rows))

    def notes(self, first_day: int, end_day: int) -> list[str]:
        """Return warnings about how the step length distorts the readings, prices and peak charges on given days."""
        notes = []
        midnight_offset = self.midnights[first_day] - epoch_seconds(self._frame.index[:1])[0]
        if self.step_seconds % self.site.step_seconds or midnight_offset % self.site.step_seconds:
            notes.append(
                f"A step of {format_step(self.step_seconds)} splits the {format_step(self.site.step_seconds)} "
                f"readings of {self.site.name}, because their boundaries do not line up. That shows a policy part "
                "of the next value, so its score may be too high."
            )
        return [*notes, *self._price_notes(first_day, end_day), *self._peak_notes(first_day, end_day)]

    def _price_notes(self, first_day: int, end_day: int) -> list[str]:
        """Return warnings about the prices on a range of days: from the tariff, and from averaging within a step."""
        tariff, index = self.settings.tariff, self._frame.index
        if tariff is None and self._base_seconds == self.step_seconds:
            return []
        start, stop = to_datetime_index(self.midnights[[first_day, end_day]], index.tz)
        rows = slice(index.searchsorted(start, side="right") - 1, index.searchsorted(stop))
        frame, uneven = self._apply_tariff(self._frame.iloc[rows], first_day)
        notes = price_averaging_notes(frame.index[uneven], self._base_seconds) + (
            tariff_notes(self._frame, self.site.step_seconds, tariff) if tariff else []
        )
        buy, sell = (np.abs(np.diff(frame[name].to_numpy())) > 1e-12 for name in ("buy_price", "sell_price"))
        changes = epoch_seconds(frame.index)[1:][buy | sell]
        if ((changes - self.midnights[first_day]) % self.metered_seconds).any():
            notes.append(
                f"The prices of {self.site.name} change within a step of {format_step(self.step_seconds)}, and are "
                "averaged over it by time. A shorter step bills them exactly."
            )
        return notes

    def _peak_notes(self, first_day: int, end_day: int) -> list[str]:
        """Return warnings if the step length does not match a peak charge's metering interval or its hours."""
        tariff, notes = self.settings.tariff, []
        if tariff is None or not tariff.peaks:
            return []
        peak_interval, coarsest = peak_interval_seconds(tariff), max(self.metered_seconds, self.site.step_seconds)
        if peak_interval and coarsest > peak_interval:
            notes.append(
                f"The tariff measures peaks over {format_step(peak_interval)}, but here they are means over "
                f"{format_step(coarsest)}, so they are understated."
            )
        elif peak_interval and self.step_seconds < peak_interval and self.settings.control == "power":
            notes.append(
                f"The tariff measures peaks over {format_step(peak_interval)}, but here they are means over only "
                f"{format_step(self.step_seconds)}, so they are overstated."
            )
        seconds = (
            max(self.metered_seconds, peak_interval or 0) if self.settings.control == "band" else self.step_seconds
        )
        starts = np.arange(self.midnights[first_day], self.midnights[end_day], seconds)
        if len(peak_window_coverage(tariff, starts, seconds, self._frame.index.tz)[1]):
            notes.append(
                f"The hours of a peak charge begin or end within a step of {format_step(seconds)}. "
                "All of such a step counts towards the peak."
            )
        return notes

    def midnight_notes(self, first_day: int, end_day: int) -> list[str]:
        """Return a list with one warning if local midnight falls inside a step on any day of a range, else ``[]``."""
        midnights = midnight_seconds(self.first_day + np.arange(first_day, end_day), self._frame.index.tz)
        late = np.flatnonzero((midnights - self.midnights[first_day]) % self.step_seconds)
        if not len(late):
            return []
        if late[0] == 0:
            return [
                f"The {format_step(self.step_seconds)} readings of {self.site.name} straddle local midnight. They are "
                "kept whole, so a day begins with its first whole reading."
            ]
        return [
            f"Steps of {format_step(self.step_seconds)} keep their length when the clock changes, and miss midnight "
            f"on {len(late)} day{'s' * (len(late) > 1)} of {self.site.name}, first on {self.date(first_day + late[0])}."
        ]


def check_step_count(name: str, rows: int, data_seconds: int, new_seconds: int) -> None:
    """Raise `InputError` if resampling a table to a new step length would split it into too many rows."""
    if rows * data_seconds // math.gcd(data_seconds, new_seconds) > max(_MAX_STEPS, rows):
        raise InputError(
            f"At a step of {format_step(new_seconds)}, {name} is past the limit of {_MAX_STEPS:,} steps. "
            "Choose a longer step, or give less history."
        )


def split_and_price(
    frame: pd.DataFrame, data_seconds: int, base_seconds: int, midnight: int, tariff: Tariff | None
) -> PricedFrame:
    """Split a site's readings into rows of ``base_seconds`` aligned with ``midnight``, and apply the tariff's prices.

    ``base_seconds`` is the longest interval that divides both the site's step and the episode's. Aligning comes before
    pricing, so that a tariff's periods stay exact where readings straddle midnight, as hourly UTC data does in India.
    """
    frame = resample(frame, data_seconds, base_seconds, midnight)
    return apply_tariff_prices(frame, base_seconds, tariff) if tariff else PricedFrame(frame, np.empty(0, np.int64))


def choose_step_seconds(data_seconds: int, settings: Settings) -> int:
    """Return an episode's step length in seconds: the one in the settings, or else a default for the data and tariff.

    The default is the tariff's peak metering interval, if that is a multiple of the data's step. Otherwise it is 10
    minutes, or the data's step if that is longer.
    """
    if settings.step is not None:
        return step_seconds(settings.step)
    peak_interval = peak_interval_seconds(settings.tariff)
    if peak_interval and peak_interval % data_seconds == 0:
        return peak_interval
    return max(DEFAULT_STEP_SECONDS, data_seconds)
