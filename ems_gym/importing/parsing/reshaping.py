"""Reshape sheets that have timestamps across the header, or dates split over columns, to have one time column."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from ems_gym.errors import InputError
from ems_gym.importing.parsing.numbers import is_number
from ems_gym.importing.parsing.sheets import Sheet
from ems_gym.importing.parsing.stamps import has_time_of_day, is_timestamp
from ems_gym.importing.parsing.typical_years import place_in_year, year_question
from ems_gym.importing.parsing.vocabulary import normalise_text
from ems_gym.support.clock import STANDARD_TIME

_ROWS_SEARCHED = 60
"""The number of rows at the top of a sheet that are searched for a header of timestamps or date parts."""
_COLUMNS_SEARCHED = 40
"""The number of columns at the left of a sheet that are searched for a header of timestamps or date parts."""
_MIN_HEADER_TIMESTAMPS = 12
"""The minimum number of distinct timestamps in one row for a sheet to be transposed, with that row as times."""
_MIN_DATED_ROWS = 6
"""The number of rows with a full date, among a sheet's first rows, from which the dates are not just its preamble."""
_MAX_TRANSPOSED_ROWS = 2000
"""The maximum number of data rows in a sheet that has timestamps across its header and must be transposed."""
_YEAR_MONTH_DAY = re.compile(r"20\d\d;(0?[1-9]|1[0-2]);[0-3]?\d;")
"""A regex for a row, with its cells joined by semicolons, whose first three cells are a year, a month and a day."""
_DATE_PART_HEADINGS = (
    "year|jahr|annee|jaar|ano|anno|ar|vuosi",
    "month|monat|mois|maand|mes|mese|maned|manad|kuukausi",
    "day|tag|jour|dag|dia|giorno|paiva",
    "hour|stunde|heure|uur|hora|ora|timme|tunti",
    "minute|minuut|minuto|minutt?",
)
"""Regexes for the column headings year, month, day, hour and minute, in that order, in several languages."""


def normalise_layout(sheet: Sheet, year: int | None) -> Sheet:
    """Return a sheet with its dates in one column, by transposing it or joining year, month and day columns.

    Dates without a year are placed in ``year``. Any other sheet is returned unchanged.
    """
    top = [row[:_COLUMNS_SEARCHED] for row in itertools.islice(sheet.rows(), _ROWS_SEARCHED)]
    for number, (row, below) in enumerate(itertools.pairwise([*top, []])):
        stamps = [cell for cell in row if ":" in cell and is_timestamp(cell)]
        if len(set(stamps)) >= _MIN_HEADER_TIMESTAMPS and any(map(has_time_of_day, stamps)):
            return _transpose_sheet(sheet, number, row.index(stamps[0]))
        if stamps and len(row) > 2:
            break
        parts = [_find_heading(row, words) for words in _DATE_PART_HEADINGS]
        if None not in parts[1:3] and not any(is_timestamp(cell) and not is_number(cell) for cell in below):
            first_date = [
                "".join(below[column : column + 1]).strip().lstrip("0") for column in parts[1:3] if column is not None
            ]
            is_typical_year = parts[0] is None and first_date == ["1", "1"]
            return replace(
                _join_date_columns(sheet, number, parts, year), clock=STANDARD_TIME if is_typical_year else None
            )
    if 2 * sum(bool(_YEAR_MONTH_DAY.match(";".join(row))) for row in top) > len(top) and not any(
        ":" in "".join(row) for row in top[len(top) // 2 :]
    ):
        return _join_date_columns(sheet, -1, [0, 1, 2, None, None], year)
    dated = sum(any(is_timestamp(cell) and not re.fullmatch(r"[\d.,]{,7}", cell) for cell in row) for row in top)
    return sheet if dated >= min(_MIN_DATED_ROWS, len(top) / 4) else place_in_year(sheet, top, year)


def _find_heading(header: list[str], pattern: str) -> int | None:
    """Return the index of the first column whose normalised heading fully matches a regex, or None."""
    return next(
        (column for column, heading in enumerate(header) if re.fullmatch(pattern, normalise_text(heading))), None
    )


def _transpose_sheet(sheet: Sheet, header_row: int, label_count: int) -> Sheet:
    """Transpose a sheet that has timestamps across its header, so that each data row becomes a column.

    The first ``label_count`` cells of each row are joined to form the column's heading.
    """
    times, *series = itertools.islice(
        filter(any, itertools.islice(sheet.rows(), header_row, None)), _MAX_TRANSPOSED_ROWS + 2
    )
    if len(series) > _MAX_TRANSPOSED_ROWS:
        raise InputError(
            f"{sheet.name} is too large: with times across the header, the limit is {_MAX_TRANSPOSED_ROWS} rows."
        )

    def rows() -> Iterator[list[str]]:
        """Yield the preamble, a header made of the row labels, and then one row for each timestamp."""
        yield from itertools.islice(sheet.rows(), header_row)
        yield [
            " ".join(times[:label_count]).strip() or "time",
            *(" ".join(row[:label_count]).strip() for row in series),
        ]
        yield from map(list, itertools.zip_longest(*(row[label_count:] for row in (times, *series)), fillvalue=""))

    return replace(sheet, rows=rows)


def _join_date_columns(sheet: Sheet, header_row: int, parts: list[int | None], year: int | None) -> Sheet:
    """Return a sheet whose year, month and day columns are merged into one date column.

    Hour and minute columns are merged in too if both exist. ``year`` is used if the sheet has no year column.
    ``header_row`` is -1 if the columns were recognised by their values.
    """
    if parts[0] is None and year is None:
        raise year_question(sheet.name, "months and days")
    joined = parts if None not in parts[3:] else parts[:3]

    def rows() -> Iterator[list[str]]:
        """Yield the sheet's rows with the date parts replaced by one leading date cell."""
        for row_index, row in enumerate(sheet.rows()):
            cells = [str(year) if column is None else "".join(row[column : column + 1]).strip() for column in joined]
            rest = [cell for column, cell in enumerate(row) if column not in joined]
            if row_index == header_row:
                yield ["date", *rest]
            elif row_index > header_row and is_number(cells[2]):
                yield [" ".join(["-".join(cells[:3]), ":".join(cell.zfill(2) for cell in cells[3:])]).strip(), *rest]
            elif header_row < 0:  # a row above the data may be a header, whose first cells stand over the date parts
                yield ["date", *rest] if any(rest) else row[:1]
            else:
                yield row if row_index < header_row else ["", *rest]

    return replace(sheet, rows=rows, needs_year=parts[0] is None)
