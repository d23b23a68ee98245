"""Parse timestamps written as text, in many formats and languages.

Each timestamp is split into a date and a time of day, and each distinct date or time is parsed only once.
"""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.parsing.cells import CategoricalColumn
from ems_gym.importing.parsing.date_order import resolve_days
from ems_gym.importing.parsing.vocabulary import normalise_text
from ems_gym.support.clock import DAY_SECONDS, MISSING_TIME, format_day
from ems_gym.support.compiled import Ints

_MONTH_NAMES = (
    "january janvier januar januari janner enero gennaio janeiro|february fevrier februar februari febrero febbraio|"
    "march mars marz maerz mrz maart mrt marzo marco marts|april avril abril aprile|may mai mei mayo maggio maio maj|"
    "june juin juni junio giugno junho|july juillet juli julio luglio julho|august aout augustus agosto augusti|"
    "september septembre septiembre settembre setembro|october octobre oktober octubre ottobre outubro|"
    "november novembre noviembre novembro|december decembre dezember diciembre dicembre dezembro desember"
)
"""The names of the twelve months in the supported languages, with "|" between months."""
_IGNORED_DATE_WORDS = (
    "monday tuesday wednesday thursday friday saturday sunday lundi mardi mercredi jeudi vendredi samedi dimanche "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag maandag dinsdag woensdag donderdag vrijdag zaterdag "
    "lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato domenica "
    "mandag tirsdag tisdag onsdag torsdag fredag lordag sondag de kl "
    "maanantai tiistai keskiviikko torstai perjantai lauantai sunnuntai klo segunda terca quarta quinta sexta feira "
    "zondag st nd rd er at um om of le den"
)
"""Space-separated words that are skipped when parsing a date: weekdays, ordinal suffixes and connecting words."""
_ZONE_OFFSET_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "bst": 1,
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
}
"""The UTC offset in hours for each lower-case time zone abbreviation, such as "cet" or "pst"."""
_ZONE_OFFSET_HOURS |= {"eet": 2, "eest": 3}
_ZONE_OFFSET_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?\s?m\.?|uhr|uur|[hu]\b)?\s*"
    r"(?:(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?:\s*\(?[a-z]{3,4}\)?|\[.*\])?|\(?(?P<zone>[a-z]{1,4})\)?)?"
    r"(?P<until>\s*(?:[-–—/~～]|to|bis|tot|à)\s*\w.*)?"
)
"""A regex for a time such as 7:30, with optional seconds, am/pm, UTC offset or zone, and end of a time range."""
_TIME_REWRITES = (
    (re.compile(r"(\d\d?)時(?:(\d\d?)分)?(?:\d\d?秒)?"), lambda m: f"{m[1]}:{(m[2] or '').zfill(2)}"),
    (re.compile(r"^(\d{8})[ tT_]?(\d\d)(\d\d)(\d\d)?(?!\d)"), lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}"),
    (
        re.compile(r"(?:(?<=\d[ tT])|(?<=\d, ))(\d\d?)[.hu] ?(\d\d)(?:\.(\d\d))?(?![\d.])"),
        lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}",
    ),
    (re.compile(r"(?<= )(\d\d?) ?(h\b|[ap]m\b)", re.I), lambda m: f"{m[1]}:00 {m[2]}"),
)
"""Pairs of a regex and a replacement that rewrite times without a colon (0730, 7h30, 7.30, 7 pm) with one."""
_RANGE = r"(\d\d?)(?:[.hu]?(\d\d)|[hu])?\s*[-–—~～]\s*(\d\d?)(?:[.hu]?(\d\d)|[hu])?(?: ?(?:h|uhr|uur))?"
"""A regex for a range of times without colons, such as 7-8, 07.00-07.30 or 0700-0730, capturing hours and minutes."""
_DATE_AND_RANGE = re.compile(rf"(.*[\d.,]\s+(?:kl\.?\s*)?)({_RANGE})\s*", re.I)
"""A regex that splits a timestamp such as "2023-10-29 Kl. 02-03" into its date and its range of times."""
_NUMERIC_TIMESTAMP = re.compile(r"\s*(?:(?P<unix>[1-3]\d{9})(?:\d{3}|\.\d+)?|(?P<serial>[3-6]\d{4}(?:[.,]\d+)?))\s*")
"""A regex for a timestamp written as one number: Unix seconds or milliseconds, or a spreadsheet serial date."""
_LAST_HOUR_OF_A_LONG_DAY = "25:00"
"""The only time after 24:00 that is accepted: the last hour of the 25-hour day when daylight saving ends."""
_SPREADSHEET_DAYS_TO_1970 = 25_569
"""The spreadsheet serial date of 1970-01-01, in days; subtracting it gives days since 1970."""
_TIME_FIRST = re.compile(r"(\S+(?: ?[ap]m)?),? +(.+)", re.I)
"""A regex that splits a timestamp whose time comes before its date, such as "7:30 pm, 1 March 2024"."""


class ParsedTimestamps(NamedTuple):
    """The parsed timestamps of a table, with a clock time and a UTC offset for each row."""

    seconds: Ints
    """The date and time as written, in seconds since 1970-01-01 00:00 on the same clock."""
    offsets: Ints
    """The UTC offset in seconds, or `MISSING_TIME` if the timestamp has none."""
    marks: str | None
    """Which end of its interval a timestamp marks: "start" for ranges, "end" if times run to 24:00, else None."""
    elapsed: Ints | None = None
    """The seconds from midnight to the end of each row's interval, if the file numbers the hours or periods of a day.

    The numbers may count the 23 or 25 hours of a day with a clock change, and so differ from the clock time.
    """


def _split_numeric_timestamp(unix: str | None, serial: str) -> tuple[str, str]:
    """Convert Unix seconds (UTC), or else a spreadsheet serial date (local time), to a date text and a time text."""
    if unix:
        seconds, zone = int(unix), "z"
    else:
        days = float(serial.replace(",", ".")) - _SPREADSHEET_DAYS_TO_1970
        seconds, zone = round(days * 1440) * 60, ""
    day, second = divmod(seconds, DAY_SECONDS)
    return format_day(day), f"{second // 3600}:{second // 60 % 60:02}:{second % 60:02}{zone}"


def _split_timestamp(text: str) -> tuple[str, str]:
    """Split a timestamp's text into its date text and its time text, using "0:00" if there is no time."""
    colon = text.find(":")
    if colon == 8 and re.fullmatch(r"\d{8}:\d{4}", text):
        return text[:8], f"{text[9:11]}:{text[11:]}"
    if colon < 0:
        if number := _NUMERIC_TIMESTAMP.fullmatch(text):
            return _split_numeric_timestamp(number["unix"], number["serial"])
        if (hours := _DATE_AND_RANGE.fullmatch(text[:80])) and max(_parse_date(hours[1])) != MISSING_TIME:
            return hours[1], normalise_time_of_day(hours[2]) or hours[2]
        for pattern, replacement in _TIME_REWRITES:
            text = pattern.sub(replacement, text.strip(), 1)
            if ":" in text:
                return _split_timestamp(text)
        return text, "0:00"
    cut = max(colon - 2 if text[colon - 2 : colon].isdigit() else colon - 1, 0)
    if cut == 0 and (swapped := _TIME_FIRST.fullmatch(text)):
        return swapped[2], swapped[1]
    return text[:cut], text[cut:]


def _days_since_1970(year: int, month: int, day: int) -> int:
    """Convert a year, month and day to days since 1970, or `MISSING_TIME` if invalid; years below 100 mean 20xx."""
    if year < 100:
        year += 2000
    try:
        return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return MISSING_TIME


def _parse_date(text: str) -> tuple[int, int]:
    """Parse a date both day-first and month-first, and return both as days since 1970 (`MISSING_TIME` if invalid)."""
    tokens = re.findall(r"[a-z]+|\d+", normalise_text(text[:80]))
    numbers, month = [token for token in tokens if token.isdigit()], None
    words = [token for token in tokens if token.isalpha()]
    if (
        words
        and words[0] == tokens[0]
        and (len(words) > 1 or len(numbers) == 3)
        and f" {tokens[0]}" in f" {_IGNORED_DATE_WORDS}"
    ):
        words = words[1:]  # drop a leading weekday, even one that looks like a month, such as "mar."
    for word in words:
        months = [
            index + 1
            for index, names in enumerate(_MONTH_NAMES.split("|"))
            if len(word) > 2 and f" {word}" in f" {names}"
        ]
        if len(months) == 1:
            month = months[0]
        elif f" {word}" not in f" {_IGNORED_DATE_WORDS}":
            return MISSING_TIME, MISSING_TIME
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    values = [int(number) for number in numbers]
    if len(numbers) == 2 and month:
        day = (
            _days_since_1970(values[0], month, values[1])
            if len(numbers[0]) == 4
            else _days_since_1970(values[1], month, values[0])
        )
    elif len(numbers) == 3 and len(numbers[0]) == 4:
        day = _days_since_1970(*values)
    elif len(numbers) == 3 and len(numbers[2]) in (2, 4):
        first, second, year = values
        return _days_since_1970(year, month=second, day=first), _days_since_1970(year, month=first, day=second)
    else:
        day = MISSING_TIME
    return day, day


def _parse_time_of_day(text: str) -> tuple[int, int, bool]:
    """Parse a time text into seconds since midnight, the UTC offset in seconds, and whether it starts a range.

    An unreadable time or a missing offset is `MISSING_TIME`.
    """
    match = _TIME_OF_DAY.fullmatch(text[:120].strip(" \t\xa0\"'").lower().replace("−", "-"))
    if not match or (match["zone"] and match["zone"] not in _ZONE_OFFSET_HOURS):
        return MISSING_TIME, MISSING_TIME, False
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    second = 3600 * hour + 60 * int(match["minute"]) + round(float((match["second"] or "0").replace(",", ".")))
    offset = 3600 * _ZONE_OFFSET_HOURS[match["zone"]] if match["zone"] else MISSING_TIME
    if match["sign"]:
        offset = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        if match["sign"] == "-":
            offset = -offset
    if (second > DAY_SECONDS and text != _LAST_HOUR_OF_A_LONG_DAY) or int(match["minute"]) >= 60:
        second = MISSING_TIME
    return second, offset, bool(match["until"])


def is_timestamp(cell: str) -> bool:
    """Return whether a text cell can be parsed as a date, with or without a time of day."""
    date, clock = _split_timestamp(cell.strip())
    return max(_parse_date(date)) != MISSING_TIME and _parse_time_of_day(clock)[0] != MISSING_TIME


def explain_unreadable(text: str) -> str:
    """Return a clause that says which part of an unreadable timestamp is at fault: its date or its time of day."""
    date, clock = _split_timestamp(text.strip())
    if max(_parse_date(date)) == MISSING_TIME:
        return f"{date.strip()[:40]!r} is not a date with a day, a month and a year" if date else "it has no date"
    return f"{clock[:40]!r} is not a time of day with a known time zone"


def parse_wall_clock(cell: str) -> tuple[int, int]:
    """Return a timestamp as written, in seconds since 1970, read day-first and month-first; negative if invalid."""
    date, clock = _split_timestamp(cell.strip())
    second = _parse_time_of_day(clock)[0]
    day_first, month_first = (day * DAY_SECONDS + second if second >= 0 else -1 for day in _parse_date(date))
    return day_first, month_first


def has_time_of_day(cell: str) -> bool:
    """Return whether a timestamp's text includes a time of day other than a plain 00:00."""
    return not re.fullmatch(r"0?0:00(:00)?", _split_timestamp(cell.strip())[1])


def normalise_time_of_day(cell: str) -> str | None:
    """Rewrite a time of day or a time range (7, 7h30, 7-8) in the form 7:30, or return None if it is neither."""
    text = re.sub(r"^(\d\d?)(?:[hu時] ?(\d\d)?分?|[AB])?$", lambda m: f"{m[1]}:{m[2] or '00'}", cell.strip())
    if times := re.fullmatch(rf"(?:kl\.?\s*)?{_RANGE}", text, re.I):
        text = f"{times[1]}:{times[2] or '00'} - {times[3]}:{times[4] or '00'}"
    return text if _parse_time_of_day(text)[0] != MISSING_TIME else None


def _midnight_means_end_of_day(day: Ints, second: Ints) -> bool:
    """Return whether 00:00 means 24:00 in a series of timestamps, as in 23:45 then 00:00 under the same date.

    That is so if every 00:00 is next to a row with the same date and the series' latest time of day.
    """
    runs = np.flatnonzero(np.diff(second, prepend=-1) | np.diff(day, prepend=0))
    day, second = day[runs], second[runs]
    late, same_day = second == second.max(), day[1:] == day[:-1]
    beside_late = np.r_[False, late[:-1] & same_day] | np.r_[late[1:] & same_day, False]
    return bool(second.max() >= 18 * 3600 and (second == 0).any() and beside_late[second == 0].all())


class TimestampReader:
    """A parser that collects a column's timestamp texts chunk by chunk, and then parses them all together.

    The whole column is needed to tell day-first dates from month-first dates.
    """

    def __init__(self, name: str) -> None:
        """Start with no timestamps; ``name`` is the file's name in error messages."""
        self._name = name
        self._dates: dict[str, int] = {}
        self._clocks: dict[str, int] = {}
        self._chunks: list[np.ndarray] = []

    def add(self, texts: Sequence[str]) -> None:
        """Split a chunk of timestamp texts into dates and times of day, and store them for parsing later."""
        # In most files the time starts at the same position in every row, so only the distinct parts need checking.
        first_date = _split_timestamp(texts[0])[0]
        cut = len(first_date)
        first_clock = texts[0][cut:]
        dates, clocks = (
            CategoricalColumn.of([text[:cut] for text in texts]),
            CategoricalColumn.of([text[cut:] for text in texts]),
        )
        if not (
            all(date[-1:].isdigit() == first_date[-1:].isdigit() for date in dates.texts)
            and all(_split_timestamp(date + first_clock) == (date, first_clock) for date in dates.texts)
            and all(_split_timestamp(first_date + clock) == (first_date, clock) for clock in clocks.texts)
        ):
            dates, clocks = map(CategoricalColumn.of, zip(*map(_split_timestamp, texts), strict=True))
        codes = [
            np.array([code_by_text.setdefault(text, len(code_by_text)) for text in distinct], np.int32)[chunk_codes]
            for code_by_text, (chunk_codes, distinct) in ((self._dates, dates), (self._clocks, clocks))
        ]
        self._chunks.append(np.column_stack(codes))

    def finish(self, order: str | None, notes: list[str]) -> tuple[ParsedTimestamps, np.ndarray]:
        """Parse all collected timestamp texts, and return the timestamps and a mask of the rows that have one.

        Rows of words, such as totals or a repeated header, are skipped. Other unreadable rows raise an `InputError`.
        """
        date_codes, clock_codes = np.concatenate(self._chunks).T
        dates, clocks = list(self._dates), list(self._clocks)
        days = np.array([_parse_date(text) for text in dates]).reshape(-1, 2)
        seconds, offsets, ranges = np.array([_parse_time_of_day(text) for text in clocks]).reshape(-1, 3).T
        if len(set(offsets.tolist())) > 6 and offsets.max() <= 0:  # 00:15-00:30 is a range, not an offset
            offsets, ranges = np.full_like(offsets, MISSING_TIME), np.ones_like(ranges)
        valid = (days.max(axis=1) != MISSING_TIME)[date_codes] & (seconds != MISSING_TIME)[clock_codes]
        last_valid = len(valid) - 1 - valid[::-1].argmax()
        for row in np.flatnonzero(~valid):
            date, clock = dates[date_codes[row]], clocks[clock_codes[row]]
            if row > last_valid and re.search(r"[^\W\d]{4}", date + clock):
                continue  # a footer, such as "365 days in all"
            if re.match(r"\W*\d", date) or (not date.strip() and clock != "0:00"):
                text = date if clock == "0:00" else date + clock
                raise InputError(
                    f"{self._name}: cannot read the time {text[:60]!r}: {explain_unreadable(text)}. "
                    "Correct it, or name another column with --time."
                )
        if not valid.any():
            raise InputError(f"{self._name}: the time column holds no dates. Name the right one with --time.")
        date_codes, clock_codes = date_codes[valid], clock_codes[valid]
        used = np.unique(date_codes)
        days[used, 0] = resolve_days(self._name, days[used], [dates[code].strip() for code in used], order, notes)
        day, second = days[date_codes, 0], seconds[clock_codes]
        if _midnight_means_end_of_day(day, second):
            second[second == 0] = DAY_SECONDS
        marks, elapsed = None, None
        if ranges[clock_codes].any():
            marks = "start"
        elif second.max() >= DAY_SECONDS and second.min() > 0:
            marks = "end"
            elapsed = None if (second % 3600).any() else second
        return ParsedTimestamps(day * DAY_SECONDS + second, offsets[clock_codes], marks, elapsed), valid
