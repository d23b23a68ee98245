"""Sheets whose times do not run down one column, turned into ones whose times do."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from ems_gym.errors import InputError, Question
from ems_gym.importing.parsing.numbers import is_number
from ems_gym.importing.parsing.sheets import Sheet
from ems_gym.importing.parsing.stamps import has_clock, is_stamp
from ems_gym.importing.parsing.vocabulary import plain

_ROWS_SEARCHED, _COLUMNS_SEARCHED = 60, 40
_LEAST_TIMES_ACROSS = 12
_MOST_ROWS_ACROSS = 2000
_PARTS_OF_A_TIME = (
    "year|jahr|annee|jaar|ano|anno|ar|vuosi",
    "month|monat|mois|maand|mes|mese|maned|manad|kuukausi",
    "day|tag|jour|dag|dia|giorno|paiva",
    "hour|stunde|heure|uur|hora|ora|timme|tunti",
    "minute|minuut|minuto|minutt?",
)


def upright(sheet: Sheet, year: int | None) -> Sheet:
    """The sheet itself if its header holds neither times nor the parts of a date."""
    top = [row[:_COLUMNS_SEARCHED] for row in itertools.islice(sheet.rows(), _ROWS_SEARCHED)]
    for number, (row, below) in enumerate(itertools.pairwise([*top, []])):
        stamps = [cell for cell in row if ":" in cell and is_stamp(cell)]
        if len(set(stamps)) >= _LEAST_TIMES_ACROSS and any(map(has_clock, stamps)):
            return _transposed(sheet, number, row.index(stamps[0]))
        if stamps and len(row) > 2:
            break
        parts = [_headed(row, words) for words in _PARTS_OF_A_TIME]
        if None not in parts[1:3] and not any(is_stamp(cell) and not is_number(cell) for cell in below):
            return _with_dates_joined(sheet, number, parts, year)
    return sheet


def _headed(header: list[str], words: str) -> int | None:
    return next((at for at, heading in enumerate(header) if re.fullmatch(words, plain(heading))), None)


def _transposed(sheet: Sheet, header_row: int, labels: int) -> Sheet:
    """Each row becomes a column, headed by its first cells."""
    times, *series = itertools.islice(
        filter(any, itertools.islice(sheet.rows(), header_row, None)), _MOST_ROWS_ACROSS + 2
    )
    if len(series) > _MOST_ROWS_ACROSS:
        raise InputError(
            f"{sheet.name} is too large: with times across the header, the limit is {_MOST_ROWS_ACROSS} rows."
        )

    def rows() -> Iterator[list[str]]:
        yield from itertools.islice(sheet.rows(), header_row)
        yield [" ".join(times[:labels]).strip() or "time", *(" ".join(row[:labels]).strip() for row in series)]
        yield from map(list, itertools.zip_longest(*(row[labels:] for row in (times, *series)), fillvalue=""))

    return replace(sheet, rows=rows)


def _with_dates_joined(sheet: Sheet, header_row: int, parts: list[int | None], year: int | None) -> Sheet:
    """Year, month and day become one column. So do the hour and the minute, if there is one of each."""
    if parts[0] is None and year is None:
        raise Question(
            f"{sheet.name} has months and days, but no year. Place it in one, as with --year 2023.", year=2001
        )
    joined = parts if None not in parts[3:] else parts[:3]

    def rows() -> Iterator[list[str]]:
        for at, row in enumerate(sheet.rows()):
            cells = [str(year) if place is None else "".join(row[place : place + 1]).strip() for place in joined]
            rest = [cell for place, cell in enumerate(row) if place not in joined]
            if at == header_row:
                yield ["date", *rest]
            elif at > header_row and is_number(cells[2]):
                yield [" ".join(["-".join(cells[:3]), ":".join(cell.zfill(2) for cell in cells[3:])]).strip(), *rest]
            else:
                yield row if at < header_row else ["", *rest]

    return replace(sheet, rows=rows)
