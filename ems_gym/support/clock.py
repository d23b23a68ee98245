"""Convert between timestamps, seconds since 1970, local clock times, time zones and step lengths."""

import datetime as dt
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.support.compiled import Ints

DAY_SECONDS = 86_400
"""The number of seconds in a 24-hour day."""
LONGEST_STEP_SECONDS = 6 * 3600
"""The longest supported time step, in seconds (6 hours)."""
SHORT_GAP_SECONDS = 2 * 3600
"""The longest gap in readings, in seconds, over which a power is taken to stay the same."""
LONGEST_NIGHT_SECONDS = 19 * 3600
"""The longest time, in seconds, for which a solar inverter may log nothing because it is dark."""
MISSING_TIME = -(10**9)
"""The sentinel integer that marks a missing or unreadable date, time of day or UTC offset."""
STANDARD_TIME = "standard"
"""Marker used in place of a time zone for files written in the site's standard time all year, without summer time."""
Date = str | dt.date
"""A calendar date, given as ISO text such as ``"2022-03-01"`` or as a date object."""

COMMON_ZONES = (
    "Europe/Paris Europe/London Europe/Athens America/New_York America/Chicago America/Denver America/Los_Angeles "
    "Australia/Sydney Australia/Adelaide Pacific/Auckland"
)
"""Space-separated names of the time zones that are tried first when inferring a zone from UTC offsets.

Many zones share the same clock changes, so trying these first gives a name that people recognise.
"""


class Clock(NamedTuple):
    """The local date and time of day for each entry in an array of timestamps."""

    day: Ints
    """The local date, in days since 1970-01-01."""
    second: Ints
    """The local time of day, in seconds since midnight as the clock shows them."""

    @property
    def weekday(self) -> Ints:
        """The local day of the week for each timestamp, from 0 (Monday) to 6 (Sunday)."""
        return (self.day + 3) % 7

    @property
    def day_off(self) -> np.ndarray:
        """A boolean mask of the timestamps that fall on a Saturday or Sunday in local time."""
        return self.weekday >= 5


def epoch_seconds(index: pd.DatetimeIndex) -> Ints:
    """Convert a ``DatetimeIndex`` to an array of whole seconds since 1970-01-01."""
    return index.as_unit("s").asi8


def row_seconds(table: pd.DataFrame | pd.Series) -> int:
    """Return the time in seconds between the rows of a regularly spaced table with at least two rows."""
    return int(np.diff(epoch_seconds(table.index[:2]))[0])


def to_datetime_index(seconds: Ints, zone: dt.tzinfo | None) -> pd.DatetimeIndex:
    """Convert seconds since 1970-01-01 UTC to a ``DatetimeIndex`` in a time zone (naive if the zone is None)."""
    index = pd.DatetimeIndex(np.asarray(seconds).astype("datetime64[s]"), name="time").as_unit("us")
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def local_seconds(seconds: Ints, zone: dt.tzinfo | None) -> Ints:
    """Convert UTC seconds since 1970 to local clock seconds since 1970, by adding the time zone's UTC offset."""
    return epoch_seconds(to_datetime_index(seconds, zone).tz_localize(None))


def clock_at(seconds: Ints, zone: dt.tzinfo | None) -> Clock:
    """Return the local date and time of day in a time zone, for an array of UTC seconds since 1970."""
    return Clock(*np.divmod(local_seconds(seconds, zone), DAY_SECONDS))


def midnight_seconds(days: Ints, zone: dt.tzinfo | None) -> Ints:
    """Return the start of each local day in UTC seconds since 1970, even if the clock skips or repeats midnight."""
    naive = to_datetime_index(days * DAY_SECONDS, None)
    candidates = [
        epoch_seconds(naive.tz_localize(zone, ambiguous=np.full(len(days), summer), nonexistent="shift_forward"))
        for summer in (True, False)
    ]
    return np.minimum(*candidates)


def day_number(name: str, date: Date) -> int:
    """Convert a date, given as text, a date or a timestamp at midnight, to days since 1970-01-01.

    Any other value raises an `InputError` that refers to the argument as ``name``.
    """
    try:
        moment = dt.datetime.fromisoformat(date.strip() if isinstance(date, str) else pd.Timestamp(date).isoformat())
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a date such as 2022-03-01, not {date!r}.") from None
    if moment.time() != dt.time():
        raise InputError(f"Episodes run from midnight to midnight: give {name} as a date, not {date!r}.")
    return (moment.date() - dt.date(1970, 1, 1)).days


def format_day(day: int) -> str:
    """Format a number of days since 1970-01-01 as an ISO date such as ``2022-03-01``."""
    return str(np.datetime64(int(day), "D"))


def format_step(seconds: int) -> str:
    """Format a step length in seconds as text such as ``10 min``, or ``90 s`` if it is not whole minutes."""
    return f"{seconds // 60} min" if seconds % 60 == 0 else f"{seconds} s"


def step_seconds(step: Any) -> int:
    """Convert a step length, given as a timedelta or as text such as ``"10min"``, to whole seconds.

    Raise an `InputError` unless the step divides a day and is at most 6 hours.
    """
    try:
        seconds = pd.Timedelta(step).total_seconds()
    except (ValueError, TypeError):
        seconds = 0
    if not 1 <= seconds <= LONGEST_STEP_SECONDS or seconds % 1 or DAY_SECONDS % seconds:
        raise InputError(f"The step must divide a day and be at most 6 hours, such as '10min' or '1h', not {step!s}.")
    return int(seconds)


def _to_pandas_zone(zone: zoneinfo.ZoneInfo) -> dt.tzinfo:
    """Return the time zone object that pandas itself creates for a ``ZoneInfo``'s name, or else the ``ZoneInfo``.

    pandas 2 resolves zone names with pytz, and converts to UTC when it joins a pytz table with a zoneinfo table.
    """
    try:
        pandas_zone = pd.DatetimeTZDtype(tz=zone.key).tz
    except (KeyError, ValueError, TypeError):  # pytz has its own zone database, which may be older
        return zone
    return zone if isinstance(pandas_zone, dt.timezone) else pandas_zone  # pandas turns "UTC" into a fixed offset


def parse_time_zone(name: str | dt.tzinfo) -> dt.tzinfo:
    """Return the time zone for an IANA name or a fixed offset such as ``+01:00``, or raise an `InputError`."""
    if isinstance(name, dt.tzinfo):
        return name
    name = str(name).strip()
    try:
        return _to_pandas_zone(zoneinfo.ZoneInfo(name))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        try:
            return dt.timezone(dt.datetime.strptime(name.removeprefix("UTC"), "%z").utcoffset() or dt.timedelta())
        except ValueError:
            raise InputError(f"Unknown time zone {name!r}. Give a name such as Europe/Paris, or +01:00.") from None


def zone_with_offsets(seconds: Ints, offsets: Ints) -> dt.tzinfo:
    """Find a time zone that has the given UTC offsets (seconds) at the given timestamps, or raise an `InputError`.

    A constant offset gives a fixed-offset zone.
    """
    changes = np.flatnonzero(np.diff(offsets))
    if not len(changes):
        return dt.timezone(dt.timedelta(seconds=int(offsets[0])))
    probes = [0, changes[0], changes[0] + 1, changes[-1], changes[-1] + 1, -1]
    for name in [*COMMON_ZONES.split(), *sorted(zoneinfo.available_timezones())]:
        zone = zoneinfo.ZoneInfo(name)
        matches_probes = all(
            dt.datetime.fromtimestamp(int(seconds[probe]), zone).utcoffset()
            == dt.timedelta(seconds=int(offsets[probe]))
            for probe in probes
        )
        if matches_probes and np.array_equal(local_seconds(seconds, zone) - seconds, offsets):
            return _to_pandas_zone(zone)
    raise InputError("The UTC offsets of the timestamps match no time zone. Name the zone with --tz (tz= in Python).")
