"""When a period or a peak charge holds: some hours of the local clock, on some days of some months."""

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
DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
MONTHS = tuple(range(1, 13))
_DAY_MINUTES = 1440
_RANGE = re.compile(
    r"(?:(?P<first_day>[a-z]+)(?:\s*[-–]\s*(?P<last_day>[a-z]+))?\s+)?"
    r"(?P<first>\d\d?(?::[0-5]\d)?)\s*[-–]\s*(?P<end>\d\d?(?::[0-5]\d)?)"
)

Window = NDArray[np.bool_]
"""For each month, weekday and minute of the day, whether it lies within."""


def settle_window(owner: Any, what: str) -> None:
    """Check the ``hours``, ``days`` and ``months`` of a frozen dataclass, and make its lists tuples."""
    for name, example in (("days", '["sat", "sun"]'), ("months", "[6, 7, 8]")):
        given = getattr(owner, name)
        if not isinstance(given, list | tuple | range) or not given:
            raise InputError(f"{what}'s {name} must be a list such as {example}, not {given!r}.")
    months = [int(check_number("A month", check_count("A month", month), 1, 12)) for month in owner.months]
    for name, value in (("hours", str(owner.hours)), ("days", tuple(map(str, owner.days))), ("months", tuple(months))):
        object.__setattr__(owner, name, value)
    if not window_of(owner.hours, owner.days, owner.months).any():
        raise InputError(f"{what}'s hours, {owner.hours!r}, fall on none of its days.")


@lru_cache(256)
def window_of(hours: str, days: Sequence[str], months: Sequence[int]) -> Window:
    week = np.zeros((len(DAYS), _DAY_MINUTES), bool)
    for text in hours.lower().split(","):
        found = _RANGE.fullmatch(text.strip())
        first, end = (_minute(found["first"]), _minute(found["end"])) if found else (0, 0)
        if not found or first == end or max(first, end) > _DAY_MINUTES:
            raise InputError(
                f'hours must be a range such as "22:00-06:00", or several: "mon-fri 07:00-09:00, sat 17:00-20:00", '
                f"not {hours!r}."
            )
        first_day, last_day = found["first_day"] or "mon", found["last_day"] or found["first_day"] or "sun"
        weekdays = _around(len(DAYS), _weekday(first_day), _weekday(last_day) + 1)
        week |= weekdays[:, None] & _around(_DAY_MINUTES, first, end)
    week &= np.isin(np.arange(len(DAYS)), [_weekday(day) for day in days])[:, None]
    return np.isin(MONTHS, months)[:, None, None] & week


def _minute(text: str) -> int:
    hour, _, minute = text.partition(":")
    return 60 * int(hour) + int(minute or 0)


def _weekday(name: str) -> int:
    return DAYS.index(check_choice("day", re.sub(r"(s|nes|rs|ur)?day$", "", name.strip().lower()), DAYS))


def _around(count: int, first: int, end: int) -> NDArray[np.bool_]:
    """The places from ``first`` up to ``end`` on a circle."""
    places = np.arange(count)
    return (places >= first) & (places < end) if first < end else (places >= first) | (places < end)


@lru_cache(256)
def holidays_in(region: str, year: int) -> list[int]:
    """The public holidays of a country, or of a region such as "DE-BY", in days since 1970."""
    import holidays

    country, _, part = region.strip().replace("_", "-").partition("-")
    try:
        found = holidays.country_holidays(
            country.upper() if len(country) <= 3 else country.title().replace(" ", ""),
            (part.upper() if len(part) <= 3 else part) or None,
            year,
        )
    except NotImplementedError:
        raise InputError(
            f'No holidays are known for {region!r}. Give an ISO 3166 code, such as "NO", "DE-BY" or "US-CA".'
        ) from None
    return [(date - dt.date(1970, 1, 1)).days for date in found]


def places_of(clock: Clock, holidays: str | None) -> tuple[Ints, Ints, Ints]:
    """Where each moment lies in a `Window`. A holiday counts as a Sunday."""
    months = clock.day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    weekday = np.where(is_holiday(clock.day, holidays), DAYS.index("sun"), clock.weekday)
    return months % 12, weekday, clock.second // 60


def is_holiday(days: Ints, holidays: str | None) -> NDArray[np.bool_]:
    """For days since 1970, whether they are public holidays in this country or region."""
    if not holidays or not len(days):
        return np.zeros(len(days), bool)
    first, last = 1970 + np.array([days.min(), days.max()], "datetime64[D]").astype("datetime64[Y]").astype(int)
    return np.isin(days, [day for year in range(first, last + 1) for day in holidays_in(holidays, year)])


class Pieces(NamedTuple):
    """Steps, cut wherever a window may open or close."""

    step: Ints
    """The step that each piece is of."""
    share: Floats
    firsts: Ints
    """Each step's first piece."""
    places: tuple[Ints, Ints, Ints]

    def mean(self, values: Floats) -> Floats:
        """Each step's mean over time. Where its pieces agree, it is exactly their value."""
        first = values[self.firsts]
        return first + np.bincount(self.step, self.share * (values - first[self.step]))

    def uneven(self, values: NDArray[Any]) -> Ints:
        """The steps within which these values change."""
        return np.unique(self.step[values != values[self.firsts][self.step]])


def pieces_of(
    starts: Ints, step_seconds: int, zone: dt.tzinfo | None, windows: Iterable[Window], holidays: str | None
) -> Pieces:
    """Cuts fall at the same minutes of every hour, so that a clock change within a step does not move them."""
    minutes = {0}
    for window in windows:
        minutes |= set(1 + np.flatnonzero(np.diff(window.reshape(-1, 60)).any(axis=0)))
    second, cuts = clock_at(starts, zone).second, [starts]
    for minute in minutes:
        for hour in range(0, step_seconds, 3600):
            later = (60 * minute - second) % 3600 + hour
            cuts.append((starts + later)[(later > 0) & (later < step_seconds)])
    begins = np.sort(np.concatenate(cuts))
    share = np.diff(begins, append=starts[-1] + step_seconds) / step_seconds
    places = places_of(clock_at(begins, zone), holidays)
    return Pieces((begins - starts[0]) // step_seconds, share, begins.searchsorted(starts), places)
