"""Time zones, steps and the local clock."""

import datetime as dt
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.support.compiled import Ints

DAY_SECONDS = 86_400
LONGEST_STEP_SECONDS = 6 * 3600
Date = str | dt.date

# Many zones share a set of clock changes. These are tried first, for a name that people recognise.
_COMMON_ZONES = (
    "Europe/Paris Europe/London Europe/Athens America/New_York America/Chicago America/Denver America/Los_Angeles "
    "Australia/Sydney Australia/Adelaide Pacific/Auckland"
)


class Clock(NamedTuple):
    """The local clock at each of a row of instants."""

    day: Ints
    """Days since 1970-01-01."""
    second: Ints
    """Seconds since midnight, as the clock shows them."""

    @property
    def weekday(self) -> Ints:
        """Monday is 0."""
        return (self.day + 3) % 7

    @property
    def day_off(self) -> np.ndarray:
        return self.weekday >= 5


def epoch_seconds(index: pd.DatetimeIndex) -> Ints:
    return index.as_unit("s").asi8


def instants(seconds: Ints, zone: dt.tzinfo | None) -> pd.DatetimeIndex:
    """The inverse of `epoch_seconds`."""
    index = pd.DatetimeIndex(np.asarray(seconds).astype("datetime64[s]"), name="time").as_unit("us")
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def local_seconds(seconds: Ints, zone: dt.tzinfo | None) -> Ints:
    """What the zone's clock shows at these instants, as seconds since it showed 1970."""
    return epoch_seconds(instants(seconds, zone).tz_localize(None))


def clock_at(seconds: Ints, zone: dt.tzinfo | None) -> Clock:
    return Clock(*np.divmod(local_seconds(seconds, zone), DAY_SECONDS))


def midnight_seconds(days: Ints, zone: dt.tzinfo | None) -> Ints:
    """The first instant of each of these local days, also where the clock skips midnight or repeats it."""
    naive = instants(days * DAY_SECONDS, None)
    either = [
        epoch_seconds(naive.tz_localize(zone, ambiguous=np.full(len(days), summer), nonexistent="shift_forward"))
        for summer in (True, False)
    ]
    return np.minimum(*either)


def day_number(name: str, date: Date) -> int:
    """Days since 1970-01-01 of a date given as text, a date or a timestamp at midnight."""
    try:
        moment = dt.datetime.fromisoformat(date.strip() if isinstance(date, str) else pd.Timestamp(date).isoformat())
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a date such as 2022-03-01, not {date!r}.") from None
    if moment.time() != dt.time():
        raise InputError(f"Episodes run from midnight to midnight: give {name} as a date, not {date!r}.")
    return (moment.date() - dt.date(1970, 1, 1)).days


def day_text(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def step_text(seconds: int) -> str:
    return f"{seconds // 60} min" if seconds % 60 == 0 else f"{seconds} s"


def step_seconds(step: Any) -> int:
    """The length of a step given as a timedelta or as text such as ``"10min"``."""
    try:
        seconds = pd.Timedelta(step).total_seconds()
    except (ValueError, TypeError):
        seconds = 0
    if not 1 <= seconds <= LONGEST_STEP_SECONDS or seconds % 1 or DAY_SECONDS % seconds:
        raise InputError(f"The step must divide a day and be at most 6 hours, such as '10min' or '1h', not {step!s}.")
    return int(seconds)


def _as_pandas_names_it(zone: zoneinfo.ZoneInfo) -> dt.tzinfo:
    """pandas 2 takes a name for a zone of pytz, and turns tables UTC if it joins one of those with one of zoneinfo."""
    try:
        named = pd.DatetimeTZDtype(tz=zone.key).tz
    except (KeyError, ValueError, TypeError):  # pytz has a database of its own, which may be older
        return zone
    return zone if isinstance(named, dt.timezone) else named  # pandas makes "UTC" a mere offset


def zone_named(name: str | dt.tzinfo) -> dt.tzinfo:
    """A zone from its IANA name or from a fixed offset such as ``+01:00``."""
    if isinstance(name, dt.tzinfo):
        return name
    name = str(name).strip()
    try:
        return _as_pandas_names_it(zoneinfo.ZoneInfo(name))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        try:
            return dt.timezone(dt.datetime.strptime(name.removeprefix("UTC"), "%z").utcoffset() or dt.timedelta())
        except ValueError:
            raise InputError(f"Unknown time zone {name!r}. Give a name such as Europe/Paris, or +01:00.") from None


def zone_with_offsets(seconds: Ints, offsets: Ints) -> dt.tzinfo:
    """A zone whose clock has these UTC offsets at these instants."""
    changes = np.flatnonzero(np.diff(offsets))
    if not len(changes):
        return dt.timezone(dt.timedelta(seconds=int(offsets[0])))
    probes = [0, changes[0], changes[0] + 1, changes[-1], changes[-1] + 1, -1]
    for name in [*_COMMON_ZONES.split(), *sorted(zoneinfo.available_timezones())]:
        zone = zoneinfo.ZoneInfo(name)
        likely = all(
            dt.datetime.fromtimestamp(int(seconds[at]), zone).utcoffset() == dt.timedelta(seconds=int(offsets[at]))
            for at in probes
        )
        if likely and np.array_equal(local_seconds(seconds, zone) - seconds, offsets):
            return _as_pandas_names_it(zone)
    raise InputError("The UTC offsets of the time stamps fit no time zone. Name the zone with --tz (tz= in Python).")
