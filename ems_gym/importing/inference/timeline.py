"""From stamps on some clock to the instants at which readings begin."""

import datetime as dt
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, Question
from ems_gym.importing.inference.layouts import STANDARD_TIME
from ems_gym.importing.parsing.stamps import NONE, Stamps
from ems_gym.support.clock import DAY_SECONDS, midnight_seconds, zone_named, zone_with_offsets
from ems_gym.support.compiled import Ints

MOST_YEARS = 30
_ZONES_IN_HEADINGS = {
    r"\b(cet|mez)\W+(cest|mesz)\b": "Europe/Paris",
    r"\bwet\W+west\b": "Europe/London",
    r"\beet\W+eest\b": "Europe/Athens",
    r"(utc|gmt)(?![a-z])(?!\s*[+-]\s*\d)": "UTC",
}
_FIXED_OFFSET = re.compile(r"(?:utc|gmt)\s*([+-])\s*(0?\d|1[0-4])(?::?([0-5]\d))?\b(?!\W*[a-z]{4})")
"""Unless a city follows, as in the names that Windows gives to zones with summer time."""
_ZONE_NAME = re.compile(r"\b[A-Z][a-z]+(/[A-Z][\w-]+)+")
_OF_TIME = re.compile(
    r"time ?zone|zeitzone|fuseau|tijdzone|zona horaria|tidszon|\btimes\b|timestamps|zeitangaben", re.I
)
_LOGGERS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)


class Timeline(NamedTuple):
    seconds: Ints
    """The instant of each row's stamp, or NONE for an empty row at a time that the clock skipped."""
    zone: dt.tzinfo
    are_ends: bool
    """Whether the clock changes prove that the stamps are the ends of their intervals."""
    notes: list[str]


def commonest_step(seconds: Ints) -> int:
    lengths = np.diff(np.sort(seconds, kind="stable"))  # which is quick on what is sorted
    if len(lengths) and lengths[0] and 2 * (lengths == lengths[0]).sum() > len(lengths):
        return int(lengths[0])
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else 0


def clock_in(heading: str, preamble: list[str]) -> str | None:
    """The zone that a file says its times are written in: in their heading, or in a line above that speaks of time."""
    said = [
        cell for before, cell in zip(["", *preamble], preamble, strict=False) if _OF_TIME.search(f"{before} {cell}")
    ]
    for text in (heading, *said):
        if (named := _ZONE_NAME.search(text)) and named[0] in zoneinfo.available_timezones():
            return named[0]
        for words, zone in _ZONES_IN_HEADINGS.items():
            if re.search(words, text.lower()):
                return zone
        if offset := _FIXED_OFFSET.search(text.lower()):
            return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    return None


def timeline(
    name: str, stamps: Stamps, clock: str | None, tz: str | None, series: Ints, empty: np.ndarray, may_be_ends: bool
) -> Timeline:
    """``clock`` is what the file says its times are written in, and ``tz`` the site's zone.

    ``series`` tells apart rows that rightly share a stamp, and ``empty`` marks those without a reading.
    """
    shown, offsets = stamps.seconds, stamps.offsets
    if np.ptp(shown) > MOST_YEARS * 366 * DAY_SECONDS or not 0 <= shown.min() <= shown.max() < 2**32:
        first, last = (np.datetime64(int(second), "s") for second in (shown.min(), shown.max()))
        raise InputError(
            f"{name} runs from {first} to {last}, past the limit of {MOST_YEARS} years from 1970 on. "
            "Remove the stray date."
        )
    shown, notes = _on_the_step(shown)
    if np.abs(offsets[offsets != NONE]).max(initial=0) > 14 * 3600:
        raise InputError(f"{name}: a time has an impossible UTC offset. Correct it.")
    if (offsets != NONE).all():
        seconds = shown - offsets
        order = np.argsort(seconds, kind="stable")
        return Timeline(
            seconds, zone_named(tz) if tz else zone_with_offsets(seconds[order], offsets[order]), False, notes
        )

    written_in = tz if clock in (None, STANDARD_TIME) else clock
    if written_in is None:
        raise Question(
            f"{name}: the times have no UTC offset. Name their time zone, as in --tz Europe/Paris (tz= in Python).",
            tz="Europe/Paris",
        )
    clock_zone, step = zone_named(written_in), commonest_step(shown)
    if clock == STANDARD_TIME:
        clock_zone = _standard_time(clock_zone)
    if (
        stamps.hour_numbers is not None
        and (counted := _by_hours_passed(shown, stamps.hour_numbers, clock_zone, series)) is not None
    ):
        return Timeline(counted, zone_named(tz or clock_zone), True, notes)
    seconds, faults = _localised(shown, clock_zone, series, empty)
    if faults and tz and clock and clock[0] in "+-":  # the offset may be only that of the zone's winter
        clock_zone = zone_named(tz)
        seconds, faults = _localised(shown, clock_zone, series, empty)
    are_ends = False
    if may_be_ends and faults:  # some meters stamp an interval's end on the clock that held during it
        shifted, shifted_faults = _localised(shown - step, clock_zone, series, empty)
        if not shifted_faults:
            seconds, are_ends = np.where(shifted == NONE, NONE, shifted + step), True
    seconds = np.where(offsets == NONE, seconds, shown - offsets)
    notes += _mend_skipped(name, shown, seconds, clock_zone, series, empty)
    return Timeline(seconds, zone_named(tz or clock_zone), are_ends, notes)


def _by_hours_passed(shown: Ints, numbers: Ints, zone: dt.tzinfo, series: Ints) -> Ints | None:
    """The ends of hours that are counted from midnight, unless some day has more of them than it is long, or twice."""
    days = (shown - 3600 * numbers) // DAY_SECONDS
    ends = midnight_seconds(days, zone) + 3600 * numbers
    is_distinct = len(np.unique(ends * (series.max() + 1) + series)) == len(ends)
    return ends if is_distinct and (ends <= midnight_seconds(days + 1, zone)).all() else None


def _mend_skipped(name: str, shown: Ints, seconds: Ints, zone: dt.tzinfo, series: Ints, empty: np.ndarray) -> list[str]:
    """Move readings in the hour that the clock skips to the next if that has none, or else drop a stray one."""
    skipped = np.flatnonzero((seconds == NONE) & ~empty)
    if not len(skipped):
        return []
    first, width = np.datetime64(int(shown[skipped[0]]), "s"), series.max() + 1
    later = _localised(shown[skipped] + 3600, zone, series[skipped], empty[skipped])[0]
    is_free = ~np.isin(later * width + series[skipped], (seconds * width + series)[~empty]) & (later != NONE)
    if is_free.all():
        seconds[skipped] = later
        return [f"{first} does not exist in {zone}, and the next hour lacks that reading, so it was moved there"]
    is_lone = len(np.unique(shown[skipped] // DAY_SECONDS)) == len(np.unique(shown[skipped]))
    hour_is_doubled = len(np.unique(seconds[seconds != NONE])) > len(np.unique(shown[seconds != NONE]))
    if is_lone and (commonest_step(shown) < 3600 or hour_is_doubled):
        return [f"dropped the stray reading at {first}, which does not exist in {zone}"]
    offset = dt.datetime(2000, 1, 1, tzinfo=_standard_time(zone)).isoformat()[19:]
    raise InputError(
        f"{name}: {first} does not exist in {zone}, where the clock skips it. Check --tz; for a meter that ignores "
        f"summer time, give its fixed offset, as in --tz {offset}."
    )


def _on_the_step(shown: Ints) -> tuple[Ints, list[str]]:
    """A logger wakes a few seconds late, or drifts. Each of its times goes to the nearest step."""
    if not (shown % 60).any():
        return shown, []
    distinct = np.unique(shown)
    usual = np.median(np.diff(distinct, append=distinct[-1]))
    if usual < 55:
        return shown, []
    minutes = (shown + 30) // 60 * 60
    step = 60 * min(_LOGGERS_MINUTES, key=lambda own: abs(60 * own - usual))
    if abs(usual - step) > 0.05 * step or not (np.diff(minutes) % step).any():
        return minutes, []
    return (shown + step // 2) // step * step, [f"the times drift, so each was moved to the nearest {step // 60} min"]


def _standard_time(zone: dt.tzinfo) -> dt.tzinfo:
    """The zone without its summer time."""
    return dt.timezone(min(pd.Timestamp(2020, month, 1, tz=zone).utcoffset() for month in (1, 7)))


def _localised(shown: Ints, zone: dt.tzinfo, series: Ints, empty: np.ndarray) -> tuple[Ints, int]:
    """The instants, and how many rows fall in a skipped hour or repeat a time that the clock does not repeat."""
    naive = pd.DatetimeIndex(shown.view("datetime64[s]"))
    first, second = (
        naive.tz_localize(zone, ambiguous=np.full(len(shown), summer), nonexistent="NaT").asi8
        for summer in (True, False)
    )
    seconds, late = np.where(first == pd.NaT.value, NONE, np.minimum(first, second)), np.maximum(first, second)
    changes = np.diff(shown)
    repeated = np.flatnonzero(first != second)
    del first, second
    if (changes < 0).sum() > (changes > 0).sum():  # the newest row comes first
        repeated = repeated[::-1]
    occurrence = (
        pd.DataFrame({"series": series[repeated], "time": shown[repeated]}).groupby(["series", "time"]).cumcount()
    )
    again = repeated[occurrence.to_numpy() % 2 == 1]
    seconds[again] = late[again]
    keys = np.sort((seconds * (series.max() + 1) + series)[seconds != NONE], kind="stable")
    return seconds, int(((seconds == NONE) & ~empty).sum() + (np.diff(keys) == 0).sum())
