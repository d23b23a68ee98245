"""Dates and times as text. A stamp is split into its date and its clock, and each spelling is parsed once."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError, Question
from ems_gym.importing.parsing.cells import Coded
from ems_gym.importing.parsing.vocabulary import plain
from ems_gym.support.clock import DAY_SECONDS, day_text
from ems_gym.support.compiled import Ints

NONE = -(10**9)
"""Stands for a day, a time or an offset that is not there."""

_MONTHS = (
    "january janvier januar januari janner|february fevrier februar februari|march mars marz maerz mrz maart mrt|"
    "april avril|may mai mei|june juin juni|july juillet juli|august aout augustus|september septembre|"
    "october octobre oktober|november novembre|december decembre dezember"
)
_FILLERS = (
    "monday tuesday wednesday thursday friday saturday sunday lundi mardi mercredi jeudi vendredi samedi dimanche "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag maandag dinsdag woensdag donderdag vrijdag zaterdag "
    "lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato domenica "
    "mandag tirsdag tisdag onsdag torsdag fredag lordag sondag de kl "
    "zondag st nd rd er at um om of le den"
)
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?\s?m\.?|uhr|uur|[hu]\b)?\s*"
    r"(?:(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?:\s*\(?[a-z]{3,4}\)?|\[.*\])?|\(?(?P<zone>[a-z]{1,4})\)?)?"
    r"(?P<until>\s*(?:[-–—/]|to|bis|tot|à)\s*\w.*)?"
)
_RESPELLINGS = (
    (re.compile(r"^(\d{8})[ tT_]?(\d\d)(\d\d)(\d\d)?(?!\d)"), lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}"),
    (
        re.compile(r"(?:(?<=\d[ tT])|(?<=\d, ))(\d\d?)[.hu] ?(\d\d)(?:\.(\d\d))?(?![\d.])"),
        lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}",
    ),
    (re.compile(r"(?<= )(\d\d?) ?(h\b|[ap]m\b)", re.I), lambda m: f"{m[1]}:00 {m[2]}"),
)
_NUMERIC_STAMP = re.compile(r"\s*(?:(?P<unix>[1-3]\d{9})(?:\d{3}|\.\d+)?|(?P<serial>[3-6]\d{4}(?:[.,]\d+)?))\s*")
_LAST_HOUR_OF_A_LONG_DAY = "25:00"
_SPREADSHEET_DAYS_TO_1970 = 25_569
_TIME_FIRST = re.compile(r"(\S+(?: ?[ap]m)?),? +(.+)", re.I)


class Stamps(NamedTuple):
    """One entry for each row."""

    seconds: Ints
    """What the clock shows, as seconds since it showed 1970."""
    offsets: Ints
    """Seconds ahead of UTC, or NONE."""
    marks: str | None
    """"start" if the stamps are ranges, "end" if they run to 24:00."""
    hour_numbers: Ints | None = None
    """Where hours are numbered from 1, each row's. They may count the day's 23 or 25 hours, and not show the clock."""


def _split_number(unix: str | None, serial: str) -> tuple[str, str]:
    """Seconds since 1970 in UTC, or else a spreadsheet's days since 1900 on the local clock."""
    if unix:
        seconds, zone = int(unix), "z"
    else:
        days = float(serial.replace(",", ".")) - _SPREADSHEET_DAYS_TO_1970
        seconds, zone = round(days * 1440) * 60, ""
    day, second = divmod(seconds, DAY_SECONDS)
    return day_text(day), f"{second // 3600}:{second // 60 % 60:02}:{second % 60:02}{zone}"


def _split(text: str) -> tuple[str, str]:
    """The date and the clock of a stamp. A date alone gets the clock 0:00."""
    colon = text.find(":")
    if colon == 8 and re.fullmatch(r"\d{8}:\d{4}", text):
        return text[:8], f"{text[9:11]}:{text[11:]}"
    if colon < 0:
        if number := _NUMERIC_STAMP.fullmatch(text):
            return _split_number(number["unix"], number["serial"])
        for pattern, respell in _RESPELLINGS:
            text = pattern.sub(respell, text.strip(), 1)
            if ":" in text:
                return _split(text)
        return text, "0:00"
    cut = max(colon - 2 if text[colon - 2 : colon].isdigit() else colon - 1, 0)
    if cut == 0 and (swapped := _TIME_FIRST.fullmatch(text)):
        return swapped[2], swapped[1]
    return text[:cut], text[cut:]


def _day(year: int, month: int, day: int) -> int:
    if year < 100:
        year += 2000
    try:
        return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return NONE


def _parse_date(text: str) -> tuple[int, int]:
    """The day, read day-first and month-first."""
    tokens = re.findall(r"[a-z]+|\d+", plain(text[:80]))
    numbers, month = [token for token in tokens if token.isdigit()], None
    words = [token for token in tokens if token.isalpha()]
    if words and words[0] == tokens[0] and (len(words) > 1 or len(numbers) == 3) and f" {tokens[0]}" in f" {_FILLERS}":
        words = words[1:]  # the day of the week, even if it begins like a month, as "mar." does
    for word in words:
        months = [at + 1 for at, names in enumerate(_MONTHS.split("|")) if len(word) > 2 and f" {word}" in f" {names}"]
        if len(months) == 1:
            month = months[0]
        elif f" {word}" not in f" {_FILLERS}":
            return NONE, NONE
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    values = [int(number) for number in numbers]
    if len(numbers) == 2 and month:
        day = _day(values[0], month, values[1]) if len(numbers[0]) == 4 else _day(values[1], month, values[0])
    elif len(numbers) == 3 and len(numbers[0]) == 4:
        day = _day(*values)
    elif len(numbers) == 3 and len(numbers[2]) in (2, 4):
        first, second, year = values
        return _day(year, month=second, day=first), _day(year, month=first, day=second)
    else:
        day = NONE
    return day, day


def _parse_clock(text: str) -> tuple[int, int, bool]:
    """The seconds since midnight, the UTC offset, and whether an end follows."""
    found = _CLOCK.fullmatch(text[:120].strip(" \t\xa0\"'").lower().replace("−", "-"))
    if not found or (found["zone"] and found["zone"] not in _ZONE_HOURS):
        return NONE, NONE, False
    hour = int(found["hour"])
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    second = 3600 * hour + 60 * int(found["minute"]) + round(float((found["second"] or "0").replace(",", ".")))
    offset = 3600 * _ZONE_HOURS[found["zone"]] if found["zone"] else NONE
    if found["sign"]:
        offset = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        if found["sign"] == "-":
            offset = -offset
    if (second > DAY_SECONDS and text != _LAST_HOUR_OF_A_LONG_DAY) or int(found["minute"]) >= 60:
        second = NONE
    return second, offset, bool(found["until"])


def is_stamp(cell: str) -> bool:
    date, clock = _split(cell.strip())
    return max(_parse_date(date)) != NONE and _parse_clock(clock)[0] != NONE


def has_clock(cell: str) -> bool:
    return not re.fullmatch(r"0?0:00(:00)?", _split(cell.strip())[1])


def clock_text(cell: str) -> str | None:
    """The cell in the spelling 7:30, if it is a time of day or a range of two."""
    text = re.sub(r"^(\d\d?)(?:[hu] ?(\d\d)?)?$", lambda m: f"{m[1]}:{m[2] or '00'}", cell.strip())
    text = re.sub(r"^(\d\d?)\s*-\s*(\d\d?)$", r"\1:00 - \2:00", text)
    return text if _parse_clock(text)[0] != NONE else None


def _midnight_closes_its_day(day: Ints, second: Ints) -> bool:
    """Whether each 00:00 stands next to the last time of its own date, as in 23:45, 00:00, and so means 24:00."""
    runs = np.flatnonzero(np.diff(second, prepend=-1) | np.diff(day, prepend=0))
    day, second = day[runs], second[runs]
    late, same_day = second == second.max(), day[1:] == day[:-1]
    beside_late = np.r_[False, late[:-1] & same_day] | np.r_[late[1:] & same_day, False]
    return bool(second.max() >= 18 * 3600 and (second == 0).any() and beside_late[second == 0].all())


class StampReader:
    """Collects stamps chunk by chunk. Only all of them together tell day-first from month-first."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._dates: dict[str, int] = {}
        self._clocks: dict[str, int] = {}
        self._chunks: list[np.ndarray] = []

    def add(self, texts: Sequence[str]) -> None:
        # Most files have the clock at the same place in every row, and then only distinct parts need a look.
        first_date = _split(texts[0])[0]
        cut = len(first_date)
        first_clock = texts[0][cut:]
        dates, clocks = Coded.of([text[:cut] for text in texts]), Coded.of([text[cut:] for text in texts])
        if not (
            all(date[-1:].isdigit() == first_date[-1:].isdigit() for date in dates.texts)
            and all(_split(date + first_clock) == (date, first_clock) for date in dates.texts)
            and all(_split(first_date + clock) == (first_date, clock) for clock in clocks.texts)
        ):
            dates, clocks = map(Coded.of, zip(*map(_split, texts), strict=True))
        codes = [
            np.array([known.setdefault(text, len(known)) for text in distinct], np.int32)[own]
            for known, (own, distinct) in ((self._dates, dates), (self._clocks, clocks))
        ]
        self._chunks.append(np.column_stack(codes))

    def finish(self, order: str | None, notes: list[str]) -> tuple[Stamps, np.ndarray]:
        """The stamps, and which rows have one. Rows of words, such as totals or a repeated header, have none."""
        date_codes, clock_codes = np.concatenate(self._chunks).T
        dates, clocks = list(self._dates), list(self._clocks)
        days = np.array([_parse_date(text) for text in dates]).reshape(-1, 2)
        seconds, offsets, ranges = np.array([_parse_clock(text) for text in clocks]).reshape(-1, 3).T
        if len(set(offsets.tolist())) > 6 and offsets.max() <= 0:  # 00:15-00:30 is a range, not an offset
            offsets, ranges = np.full_like(offsets, NONE), np.ones_like(ranges)
        valid = (days.max(axis=1) != NONE)[date_codes] & (seconds != NONE)[clock_codes]
        last_valid = len(valid) - 1 - valid[::-1].argmax()
        for row in np.flatnonzero(~valid):
            date, clock = dates[date_codes[row]], clocks[clock_codes[row]]
            if row > last_valid and re.search(r"[^\W\d]{4}", date + clock):
                continue  # a footer, such as "365 days in all"
            if re.match(r"\W*\d", date) or (not date.strip() and clock != "0:00"):
                text = date if clock == "0:00" else date + clock
                raise InputError(
                    f"{self._name}: cannot read the time {text[:60]!r}. Correct it, or name another column with --time."
                )
        if not valid.any():
            raise InputError(f"{self._name}: the time column holds no dates. Name the right one with --time.")
        date_codes, clock_codes = date_codes[valid], clock_codes[valid]
        used = np.unique(date_codes)
        reading = self._date_order(days[used], [dates[code].strip() for code in used], order, notes)
        day, second = days[date_codes, reading], seconds[clock_codes]
        if _midnight_closes_its_day(day, second):
            second[second == 0] = DAY_SECONDS
        marks, hour_numbers = None, None
        if ranges[clock_codes].any():
            marks = "start"
        elif second.max() >= DAY_SECONDS and second.min() > 0:
            marks = "end"
            hour_numbers = None if (second % 3600).any() else second // 3600
        return Stamps(day * DAY_SECONDS + second, offsets[clock_codes], marks, hour_numbers), valid

    def _date_order(self, days: Ints, texts: list[str], order: str | None, notes: list[str]) -> int:
        orders = ["day-first", "month-first"]
        possible = [
            reading for reading in (0, 1) if (days[:, reading] != NONE).all() and order in (None, orders[reading])
        ]
        if not possible:
            reading = orders.index(order) if order else int((days == NONE).sum(axis=0).argmin())
            raise InputError(
                f"{self._name}: {texts[days[:, reading].argmin()]!r} is no {orders[reading]} date. "
                "Correct it, or check --dates."
            )
        if len(possible) == 1 or (days[:, 0] == days[:, 1]).all():
            return possible[0]
        example = texts[int((days[:, 0] != days[:, 1]).argmax())]
        unbroken = [reading for reading in possible if np.ptp(days[:, reading]) < len(np.unique(days[:, reading]))]
        if len(unbroken) != 1:
            raise Question(
                f"{self._name}: the date {example!r} is ambiguous. Say which it is "
                "with --dates day-first or --dates month-first.",
                dates="day-first",
            )
        notes.append(f"dates such as {example} are {orders[unbroken[0]]}: only then do the days follow one another")
        return unbroken[0]
