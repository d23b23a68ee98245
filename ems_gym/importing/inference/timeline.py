"""Converting wall-clock timestamps to UTC instants.

The zone comes from the timestamps' offsets, from the file's headings or from the user. The hour that repeats when
summer time ends is resolved by the order of the rows, and readings in the hour that is skipped are moved, dropped or
refused.
"""

import datetime as dt
import os
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.parsing.stamps import ParsedTimestamps
from ems_gym.importing.questions import Questions, ask
from ems_gym.support.clock import (
    COMMON_ZONES,
    DAY_SECONDS,
    MISSING_TIME,
    STANDARD_TIME,
    local_seconds,
    midnight_seconds,
    parse_time_zone,
    zone_with_offsets,
)
from ems_gym.support.compiled import Ints

MAX_SPAN_YEARS = 30
"""Maximum span, in years, of the timestamps in an imported file. A longer span is refused as a stray date."""
_ZONE_BY_ABBREVIATION = {
    r"\b(cet|mez)\W+(cest|mesz)\b": "Europe/Paris",
    r"\bwet\W+west\b": "Europe/London",
    r"\beet\W+eest\b": "Europe/Athens",
    r"(utc|gmt)(?![a-z])(?!\s*[+-]\s*\d)": "UTC",
}
"""Map from patterns for time zone abbreviations in a heading, such as "CET/CEST", to the zone that they mean."""
_FIXED_OFFSET_PATTERN = re.compile(r"(?:utc|gmt)\s*([+-])\s*(0?\d|1[0-4])(?::?([0-5]\d))?\b(?!\W*[a-z]{4})")
"""Pattern for a fixed UTC offset in lower-case text, such as "utc+01:00", capturing its sign, hours and minutes.

It does not match if a city follows, as in the names that Windows gives to zones with summer time.
"""
_ZONE_NAME_PATTERN = re.compile(r"\b[A-Z][a-z]+(/[A-Z][\w-]+)+")
"""Pattern for text that looks like an IANA time zone name, such as "Europe/Paris"."""
_MENTIONS_TIME_PATTERN = re.compile(
    r"time ?zone|zeitzone|fuseau|tijdzone|zona horaria|tidszon|\btimes\b|timestamps|zeitangaben", re.I
)
"""Pattern for words such as "time zone", in several languages, that mark a line that may state a file's zone."""
_LOGGER_STEPS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)
"""Candidate logging intervals, in minutes, to which a data logger's drifting timestamps are rounded."""


class SkippedTimeError(InputError):
    """A file has readings in the hour that its time zone skips when summer time starts."""

    def __init__(self, finding: str, standard_offset: str) -> None:
        super().__init__(finding, standard_offset)
        self.finding, self.standard_offset = finding, standard_offset

    def __str__(self) -> str:
        """State the finding, with the advice that applies to a site file."""
        return (
            f"{self.finding} Check --tz; for a meter that ignores summer time, give its fixed offset, as in "
            f"--tz {self.standard_offset}."
        )


class Timeline(NamedTuple):
    """The UTC instants of a table's rows, with the site's time zone and notes on any timestamps that were repaired."""

    seconds: Ints
    """Each row's time in seconds since 1970 UTC, or `MISSING_TIME` to drop a row at a time that the clock skipped."""
    zone: dt.tzinfo
    are_ends: bool
    """Whether the clock changes prove that the timestamps mark the ends of their intervals."""
    notes: list[str]


def most_common_step(seconds: Ints) -> int:
    """Return the most frequent positive spacing between timestamps, in seconds, or 0 if there is none."""
    lengths = np.diff(np.sort(seconds, kind="stable"))  # a stable sort is fast on sorted input
    if len(lengths) and lengths[0] and 2 * (lengths == lengths[0]).sum() > len(lengths):
        return int(lengths[0])
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else 0


def find_stated_zone(heading: str, preamble: list[str], within_heading: bool = False) -> str | None:
    """Return the time zone that a file states in its time heading or in a line about time above it, or ``None``.

    With ``within_heading``, only lines that name this very column count, as in "local_time in Europe/Paris".
    """
    about_column = re.compile(rf"(?<!\w){re.escape(heading or 'time')}\W+(?:(?:is|are|in) )+\W*([\w/+:-]+)", re.I)
    time_lines = [match[1] for cell in preamble if (match := about_column.search(cell))]
    if not within_heading:
        time_lines += [
            cell
            for before, cell in zip(["", *preamble], preamble, strict=False)
            if _MENTIONS_TIME_PATTERN.search(f"{before} {cell}")
        ]
    for text in (heading, *time_lines):
        if (named := _ZONE_NAME_PATTERN.search(text)) and named[0] in zoneinfo.available_timezones():
            return named[0]
        for words, zone in _ZONE_BY_ABBREVIATION.items():
            if re.search(words, text.lower()):
                return zone
        if offset := _FIXED_OFFSET_PATTERN.search(text.lower()):
            return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    return None


def build_timeline(
    name: str,
    stamps: ParsedTimestamps,
    clock: str | None,
    tz: str | None,
    series: Ints,
    empty: np.ndarray,
    may_be_ends: bool,
) -> Timeline:
    """Convert a table's timestamps to UTC instants, resolving the time zone, summer time changes and logger drift.

    ``clock`` is the zone that the file says its timestamps are written in, and ``tz`` is the site's zone. ``series``
    tells apart rows that legitimately share a timestamp, and ``empty`` marks the rows without a reading.
    """
    wall_clock, offsets = stamps.seconds, stamps.offsets
    if np.ptp(wall_clock) > MAX_SPAN_YEARS * 366 * DAY_SECONDS or not 0 <= wall_clock.min() <= wall_clock.max() < 2**32:
        first, last = (np.datetime64(int(second), "s") for second in (wall_clock.min(), wall_clock.max()))
        raise InputError(
            f"{name} runs from {first} to {last}, past the limit of {MAX_SPAN_YEARS} years from 1970 on. "
            "Remove the stray date."
        )
    wall_clock, notes = _round_logger_times(wall_clock)
    if np.abs(offsets[offsets != MISSING_TIME]).max(initial=0) > 14 * 3600:
        raise InputError(f"{name}: a time has an impossible UTC offset. Correct it.")
    if (offsets != MISSING_TIME).all():
        seconds = wall_clock - offsets
        order = np.argsort(seconds, kind="stable")
        return Timeline(
            seconds, parse_time_zone(tz) if tz else zone_with_offsets(seconds[order], offsets[order]), False, notes
        )

    written_in = tz if clock in (None, STANDARD_TIME) else clock
    if written_in is None:
        raise _zone_question(name, int(wall_clock[0]))
    clock_zone, step = parse_time_zone(written_in), most_common_step(wall_clock)
    if clock == STANDARD_TIME:
        clock_zone = _standard_time_zone(clock_zone)
    if stamps.elapsed is not None:
        to_end = 0 if stamps.marks == "end" else step
        if (ends := _ends_of_numbered_periods(wall_clock + to_end, stamps.elapsed, clock_zone, series)) is not None:
            return Timeline(ends - to_end, parse_time_zone(tz or clock_zone), not to_end, notes)
    seconds, faults = _localise(wall_clock, clock_zone, series, empty)
    if faults and tz and clock and clock[0] in "+-":  # the stated offset may apply only in winter
        clock_zone = parse_time_zone(tz)
        seconds, faults = _localise(wall_clock, clock_zone, series, empty)
    elif faults and tz and clock == STANDARD_TIME:
        local, local_faults = _localise(wall_clock, parse_time_zone(tz), series, empty)
        if not local_faults:
            clock_zone, seconds, faults = parse_time_zone(tz), local, 0
            notes.append("an hour repeats where summer time ends, so the times are local after all")
    are_ends = False
    if may_be_ends and faults:  # some meters write an interval's end with the UTC offset of its start
        shifted, shifted_faults = _localise(wall_clock - step, clock_zone, series, empty)
        if not shifted_faults:
            seconds, are_ends = np.where(shifted == MISSING_TIME, MISSING_TIME, shifted + step), True
    seconds = np.where(offsets == MISSING_TIME, seconds, wall_clock - offsets)
    notes += _repair_skipped_hour(name, wall_clock, seconds, clock_zone, series, empty)
    if faults and not are_ends:
        notes += _repair_repeated_hour(wall_clock, seconds, clock_zone, series)
    return Timeline(seconds, parse_time_zone(tz or clock_zone), are_ends, notes)


def _zone_question(name: str, first_second: int) -> Questions:
    """Build the question of which time zone a site is in. The computer's own zone is offered first."""
    zones = sorted(zone for zone in zoneinfo.available_timezones() if re.match(r"(?!Etc)[A-Z][a-z]+/", zone))
    own = os.environ.get("TZ") or os.path.realpath("/etc/localtime").partition("zoneinfo/")[2]
    likely = [*([own] if own in zones else []), *COMMON_ZONES.split(), "UTC"]
    return ask(
        f"{name}: its times, such as {np.datetime64(first_second, 's')}, have no UTC offset. Which time zone are they "
        "in (tz= in Python)?",
        "--tz",
        [(zone, zone.replace("_", " ")) for zone in dict.fromkeys([*likely, *zones])],
    )


def _ends_of_numbered_periods(wall_clock: Ints, elapsed: Ints, zone: dt.tzinfo, series: Ints) -> Ints | None:
    """Return the UTC end, in seconds, of periods that are numbered within each day, by the time since midnight.

    The result is ``None`` if the numbers follow the clock instead: a day has more periods than it is long, or has the
    same period twice, or has 25 hours but ends with the period of 24:00.
    """
    days = (wall_clock - elapsed) // DAY_SECONDS
    ends, midnights = midnight_seconds(days, zone) + elapsed, midnight_seconds(days + 1, zone)
    is_distinct = len(np.unique(ends * (series.max() + 1) + series)) == len(ends)
    stops_early = (elapsed == DAY_SECONDS) & (ends < midnights) & ~np.isin(midnights, ends)
    return ends if is_distinct and (ends <= midnights).all() and not stops_early.any() else None


def _repair_repeated_hour(wall_clock: Ints, seconds: Ints, zone: dt.tzinfo, series: Ints) -> list[str]:
    """Repair the reading that is stamped with the old clock at the moment when summer time ends, and return notes.

    It has the same time as the reading an hour later. It is moved back, in ``seconds``, if its own place is free.
    """
    width = series.max() + 1
    keys = pd.Index(seconds * width + series)
    first, second = (np.flatnonzero(keys.duplicated(keep) & (seconds != MISSING_TIME)) for keep in ("last", "first"))
    rows = second if wall_clock[0] > wall_clock[-1] else first
    change = seconds[rows] - 3600
    is_at_change = local_seconds(change - 1, zone) + 1 == wall_clock[rows]
    rows = rows[is_at_change & ~np.isin(change * width + series[rows], keys)]
    seconds[rows] -= 3600
    repeated = [np.datetime64(int(time), "s") for time in wall_clock[rows[:1]]]
    return [f"{time} occurs twice, so the first was taken for the moment when summer time ends" for time in repeated]


def _repair_skipped_hour(
    name: str, wall_clock: Ints, seconds: Ints, zone: dt.tzinfo, series: Ints, empty: np.ndarray
) -> list[str]:
    """Repair readings in the hour that is skipped when summer time starts, and return notes on what was done.

    They are moved to the next hour, in ``seconds``, if that hour has none. Otherwise a single stray reading is dropped,
    and anything more raises `SkippedTimeError`.
    """
    skipped = np.flatnonzero((seconds == MISSING_TIME) & ~empty)
    if not len(skipped):
        return []
    first, width = np.datetime64(int(wall_clock[skipped[0]]), "s"), series.max() + 1
    later = _localise(wall_clock[skipped] + 3600, zone, series[skipped], empty[skipped])[0]
    is_free = ~np.isin(later * width + series[skipped], (seconds * width + series)[~empty]) & (later != MISSING_TIME)
    if is_free.all():
        seconds[skipped] = later
        return [f"{first} does not exist in {zone}, and the next hour lacks that reading, so it was moved there"]
    is_lone = len(np.unique(wall_clock[skipped] // DAY_SECONDS)) == len(np.unique(wall_clock[skipped]))
    hour_is_doubled = len(np.unique(seconds[seconds != MISSING_TIME])) > len(
        np.unique(wall_clock[seconds != MISSING_TIME])
    )
    if is_lone and (most_common_step(wall_clock) < 3600 or hour_is_doubled):
        return [f"dropped the stray reading at {first}, which does not exist in {zone}"]
    offset = dt.datetime(2000, 1, 1, tzinfo=_standard_time_zone(zone)).isoformat()[19:]
    raise SkippedTimeError(f"{name}: {first} does not exist in {zone}, where the clock skips it.", offset)


def _round_logger_times(wall_clock: Ints) -> tuple[Ints, list[str]]:
    """Round a logger's late or drifting timestamps to the nearest minute or step, and return them with any notes."""
    if not (wall_clock % 60).any():
        return wall_clock, []
    distinct = np.unique(wall_clock)
    median_spacing = np.median(np.diff(distinct, append=distinct[-1]))
    if median_spacing < 55:
        return wall_clock, []
    minutes = (wall_clock + 30) // 60 * 60
    step = 60 * min(_LOGGER_STEPS_MINUTES, key=lambda candidate: abs(60 * candidate - median_spacing))
    if abs(median_spacing - step) > 0.05 * step or not (np.diff(minutes) % step).any():
        return minutes, []
    quarters = (wall_clock + 450) // 900 * 900
    if step > 900 and np.abs(wall_clock - quarters).max() <= 120 and not (np.diff(quarters) % step).any():
        step = 900  # hourly readings may fall on the half hour, as in a zone such as UTC+05:30
    return (wall_clock + step // 2) // step * step, [
        f"the times drift, so each was moved to the nearest {step // 60} min"
    ]


def _standard_time_zone(zone: dt.tzinfo) -> dt.tzinfo:
    """Return a fixed-offset time zone with a given zone's standard (winter) offset, without summer time."""
    return dt.timezone(min(pd.Timestamp(2020, month, 1, tz=zone).utcoffset() for month in (1, 7)))


def _localise(wall_clock: Ints, zone: dt.tzinfo, series: Ints, empty: np.ndarray) -> tuple[Ints, int]:
    """Convert wall-clock times in a zone to UTC seconds, and return them with the number of rows that do not fit.

    A row does not fit if it has a reading in a skipped hour, or repeats a time that the clock does not repeat. In the
    hour that repeats, the order of the rows decides which occurrence is meant.
    """
    naive = pd.DatetimeIndex(wall_clock.view("datetime64[s]"))
    first, second = (
        naive.tz_localize(zone, ambiguous=np.full(len(wall_clock), summer), nonexistent="NaT").asi8
        for summer in (True, False)
    )
    seconds, late = np.where(first == pd.NaT.value, MISSING_TIME, np.minimum(first, second)), np.maximum(first, second)
    changes = np.diff(wall_clock)
    repeated = np.flatnonzero(first != second)
    del first, second
    if (changes < 0).sum() > (changes > 0).sum():  # the newest row comes first
        repeated = repeated[::-1]
    occurrence = (
        pd.DataFrame({"series": series[repeated], "time": wall_clock[repeated]}).groupby(["series", "time"]).cumcount()
    )
    second_occurrences = repeated[occurrence.to_numpy() % 2 == 1]
    seconds[second_occurrences] = late[second_occurrences]
    keys = np.sort((seconds * (series.max() + 1) + series)[seconds != MISSING_TIME], kind="stable")
    return seconds, int(((seconds == MISSING_TIME) & ~empty).sum() + (np.diff(keys) == 0).sum())
