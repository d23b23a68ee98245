"""Time windows of tariff periods and peak charges: local hours, on given weekdays and months, and holidays."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError, check_choice, check_count, check_number
from ems_gym.support.clock import Clock, clock_at
from ems_gym.support.compiled import Floats, Ints

ALL_HOURS = "00:00-24:00"
"""The range of hours that covers the whole day, which is the default for tariff periods and peak charges."""
DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
"""The three-letter names of the weekdays, from Monday to Sunday."""
MONTHS = tuple(range(1, 13))
"""The month numbers from 1 to 12."""
_DAY_MINUTES = 1440
"""The number of minutes in a day."""
_HOURS_PATTERN = re.compile(
    r"(?:(?P<first_day>[a-z]+)(?:\s*[-–]\s*(?P<last_day>[a-z]+))?\s+)?"
    r"(?P<first>\d\d?(?::[0-5]\d)?)\s*[-–]\s*(?P<end>\d\d?(?::[0-5]\d)?)"
)
"""The regular expression for one range of hours with optional weekdays, such as "mon-fri 16:00-21:00"."""

Window = NDArray[np.bool_]
"""A boolean mask of shape (month, weekday, minute of the day) that is true inside a tariff's time window."""


def validate_window(owner: Any, description: str) -> None:
    """Validate the ``hours``, ``days`` and ``months`` of a period or peak charge, and convert its lists to tuples.

    ``owner`` is a frozen dataclass, which is changed in place.
    """
    for name, example in (("days", '["sat", "sun"]'), ("months", "[6, 7, 8]")):
        given = getattr(owner, name)
        if not isinstance(given, list | tuple | range) or not given:
            raise InputError(f"{description}'s {name} must be a list such as {example}, not {given!r}.")
    months = [int(check_number("A month", check_count("A month", month), 1, 12)) for month in owner.months]
    for name, value in (("hours", str(owner.hours)), ("days", tuple(map(str, owner.days))), ("months", tuple(months))):
        object.__setattr__(owner, name, value)
    if not parse_window(owner.hours, owner.days, owner.months).any():
        raise InputError(f"{description}'s hours, {owner.hours!r}, fall on none of its days.")


@lru_cache(256)
def parse_window(hours: str, days: Sequence[str], months: Sequence[int]) -> Window:
    """Parse a tariff's hours, weekdays and months into a boolean mask of shape (month, weekday, minute of the day)."""
    week = np.zeros((len(DAYS), _DAY_MINUTES), bool)
    for text in hours.lower().split(","):
        match = _HOURS_PATTERN.fullmatch(text.strip())
        first, end = (_parse_minute_of_day(match["first"]), _parse_minute_of_day(match["end"])) if match else (0, 0)
        if not match or first == end or max(first, end) > _DAY_MINUTES:
            raise InputError(
                f'hours must be a range such as "22:00-06:00", or several: "mon-fri 07:00-09:00, sat 17:00-20:00", '
                f"not {hours!r}."
            )
        first_day, last_day = match["first_day"] or "mon", match["last_day"] or match["first_day"] or "sun"
        weekdays = _circular_range_mask(len(DAYS), _parse_weekday(first_day), _parse_weekday(last_day) + 1)
        week |= weekdays[:, None] & _circular_range_mask(_DAY_MINUTES, first, end)
    week &= np.isin(np.arange(len(DAYS)), [_parse_weekday(day) for day in days])[:, None]
    return np.isin(MONTHS, months)[:, None, None] & week


def _parse_minute_of_day(text: str) -> int:
    """Convert a time of day such as "7" or "07:30" to minutes since midnight."""
    hour, _, minute = text.partition(":")
    return 60 * int(hour) + int(minute or 0)


def _parse_weekday(name: str) -> int:
    """Convert a weekday name such as "tue" or "Tuesday" to its index, with Monday as 0."""
    return DAYS.index(check_choice("day", re.sub(r"(s|nes|rs|ur)?day$", "", name.strip().lower()), DAYS))


def _circular_range_mask(count: int, first: int, end: int) -> NDArray[np.bool_]:
    """Return a boolean mask of the indices from ``first`` up to ``end``, wrapping around if ``end <= first``."""
    indices = np.arange(count)
    return (indices >= first) & (indices < end) if first < end else (indices >= first) | (indices < end)


@lru_cache(256)
def holidays_in(region: str, year: int) -> list[int]:
    """Return one year's public holidays in a country, or in a region such as "DE-BY", as days since 1970."""
    import holidays

    country, _, subdivision = region.strip().replace("_", "-").partition("-")
    try:
        dates = holidays.country_holidays(
            country.upper() if len(country) <= 3 else country.title().replace(" ", ""),
            (subdivision.upper() if len(subdivision) <= 3 else subdivision) or None,
            year,
        )
    except NotImplementedError:
        raise InputError(
            f'No holidays are known for {region!r}. Give an ISO 3166 code, such as "NO", "DE-BY" or "US-CA".'
        ) from None
    return [(date - dt.date(1970, 1, 1)).days for date in dates]


def window_indices(clock: Clock, holidays: str | None) -> tuple[Ints, Ints, Ints]:
    """Return the month, weekday and minute indices of each timestamp in a tariff window mask. Holidays are Sundays."""
    months = clock.day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    weekday = np.where(is_holiday(clock.day, holidays), DAYS.index("sun"), clock.weekday)
    return months % 12, weekday, clock.second // 60


def is_holiday(days: Ints, holidays: str | None) -> NDArray[np.bool_]:
    """Return whether each day, counted since 1970, is a public holiday in the given country or region."""
    if not holidays or not len(days):
        return np.zeros(len(days), bool)
    first, last = 1970 + np.array([days.min(), days.max()], "datetime64[D]").astype("datetime64[Y]").astype(int)
    return np.isin(days, [day for year in range(first, last + 1) for day in holidays_in(holidays, year)])


class StepPieces(NamedTuple):
    """Time steps split into sub-intervals (pieces) at every minute at which a tariff window may open or close."""

    step: Ints
    """The index of the step to which each piece belongs."""
    share: Floats
    """Each piece's duration as a fraction of its step."""
    first_pieces: Ints
    """The index of each step's first piece."""
    indices_in_window: tuple[Ints, Ints, Ints]
    """The month, weekday and minute of each piece's start, as indices into a `Window`."""

    def mean(self, values: Floats) -> Floats:
        """Return each step's time-weighted mean of values given per sub-interval. It is exact where they are equal."""
        first = values[self.first_pieces]
        return first + np.bincount(self.step, self.share * (values - first[self.step]))

    def uneven(self, values: NDArray[Any]) -> Ints:
        """Return the indices of the steps whose sub-intervals do not all have the same value."""
        return np.unique(self.step[values != values[self.first_pieces][self.step]])


def split_steps(
    starts: Ints, step_seconds: int, zone: dt.tzinfo | None, windows: Iterable[Window], holidays: str | None
) -> StepPieces:
    """Split time steps into sub-intervals at every minute at which one of the tariff windows may open or close.

    The cuts fall at the same minutes of every hour, so that a clock change within a step does not move them.
    """
    minutes = {0}
    for window in windows:
        minutes |= set(1 + np.flatnonzero(np.diff(window.reshape(-1, 60)).any(axis=0)))
    second, cuts = clock_at(starts, zone).second, [starts]
    for minute in minutes:
        for hour in range(0, step_seconds, 3600):
            offset = (60 * minute - second) % 3600 + hour
            cuts.append((starts + offset)[(offset > 0) & (offset < step_seconds)])
    begins = np.sort(np.concatenate(cuts))
    share = np.diff(begins, append=starts[-1] + step_seconds) / step_seconds
    indices_in_window = window_indices(clock_at(begins, zone), holidays)
    return StepPieces((begins - starts[0]) // step_seconds, share, begins.searchsorted(starts), indices_in_window)
