"""Place the rows of a typical year, which have dates without a year or only an hour of the year, in a given year."""

import datetime as dt
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from ems_gym.importing.parsing.numbers import is_number
from ems_gym.importing.parsing.sheets import Sheet
from ems_gym.importing.parsing.stamps import is_timestamp
from ems_gym.importing.parsing.vocabulary import normalise_text
from ems_gym.importing.questions import Questions, ask
from ems_gym.support.clock import STANDARD_TIME

DEFAULT_YEAR = 2023
"""The first year offered for a typical year. Like those of building simulations, it has 365 days from a Sunday."""
_FIRST_YEAR_OFFERED = 1990
"""The earliest year that is offered as an answer. The flag --year also takes earlier ones."""
_DATE_WITHOUT_YEAR = re.compile(
    r"\s*(\d\d?[-/.]\d\d?(?!\d)|[^\W\d]{3,9}\.? \d\d?(?![\d:])|\d\d?\.?[- ][^\W\d]{3,9})\.?,?((?:\s+\d.*)?)"
)
"""A regex that splits a timestamp without a year, such as "01/31 24:00" or "Jan 1, 1 am", into its date and time."""
_HOUR_OF_YEAR = re.compile(r"\b(hours?|hr|hoy|stunde|jahresstunde|heure|uur|hora|ora|timme|time|timestep)\b")
"""A regex for words in the heading of a column that may count the hours of a year."""
_HOURS_IN_A_YEAR = (8760, 8784)
"""The number of hours in a common year and in a leap year."""
_MIN_ROWS = 12
"""The number of rows that must show a pattern for a sheet to be taken for a typical year."""


def year_question(name: str, finding: str) -> Questions:
    """Build the question of which year to place a sheet in, given what the sheet has in place of full dates."""
    years = dict.fromkeys([DEFAULT_YEAR, *range(dt.date.today().year + 1, _FIRST_YEAR_OFFERED - 1, -1)])
    return ask(
        f"{name} has {finding}, but no year. In which year should it be placed?",
        "--year",
        [(str(year), f"{year}, which begins on a {dt.date(year, 1, 1):%A}") for year in years],
    )


def place_in_year(sheet: Sheet, top: list[list[str]], year: int | None) -> Sheet:
    """Return a sheet with the year added to its times, if its first rows (``top``) have times that lack only that."""
    top = [row for row in top if "".join(row).strip()]
    for column, cells in enumerate(itertools.zip_longest(*top, fillvalue="")):
        dates = [cell for cell in cells if not is_number(cell) and is_timestamp(_insert_year(cell, 2000))]
        if len(dates) >= min(_MIN_ROWS, len(top) / 2):
            if year is None:
                raise year_question(sheet.name, f"dates such as {dates[0].strip()!r}")
            from_new_year = re.match(r"\W*(0?1\W0?1|jan\w*\W+0?1|0?1\W+jan\w*)\b", dates[0], re.I)
            return _rewrite_column(sheet, column, lambda cell: _insert_year(cell, year), bool(from_new_year))
    for column, cells in enumerate(itertools.zip_longest(*top, fillvalue="")):
        if (first := _first_hour_of_year(sheet, column, cells)) is not None:
            if year is None:
                raise year_question(sheet.name, f"the hours of a year, counted from {first}")
            return _rewrite_column(sheet, column, _hour_formatter(year, first), True)
    return sheet


def _insert_year(cell: str, year: int) -> str:
    """Return a timestamp with a year inserted after its date, or "" if the cell is not a date without a year."""
    match = _DATE_WITHOUT_YEAR.fullmatch(cell.rstrip())
    return f"{match[1]}/{year} {match[2].strip()}".strip() if match else ""


def _first_hour_of_year(sheet: Sheet, column: int, cells: tuple[str, ...]) -> int | None:
    """Return 0 or 1 if a column counts the hours of a year from that number, and otherwise ``None``.

    Its heading must say so, or it must run for exactly one year.
    """
    heading = list(itertools.takewhile(lambda cell: cell.strip() not in ("0", "1"), cells))
    numbers = [cell.strip() for cell in cells[len(heading) :]]
    if len(numbers) < _MIN_ROWS or numbers != [str(int(numbers[0]) + row) for row in range(len(numbers))]:
        return None
    counted = (row for row in sheet.rows() if "".join(row[column : column + 1]).strip().isdecimal())
    count = sum(1 for _ in itertools.islice(counted, max(_HOURS_IN_A_YEAR) + 1))
    says_hour = _HOUR_OF_YEAR.search(normalise_text(" ".join(heading[-2:])))
    return int(numbers[0]) if count in _HOURS_IN_A_YEAR or (says_hour and count <= max(_HOURS_IN_A_YEAR)) else None


def _hour_formatter(year: int, first: int) -> Callable[[str], str]:
    """Return a function that rewrites an hour of the year as the range of time that it covers, or else returns ""."""

    def format_hour(cell: str) -> str:
        """Rewrite one cell."""
        if not re.fullmatch(r"\s*[0-9]{1,4}\s*", cell):
            return ""
        start = dt.datetime(year, 1, 1) + dt.timedelta(hours=int(cell) - first)
        return f"{start:%Y-%m-%d %H:%M} - {start.hour + 1:02}:00"

    return format_hour


def _rewrite_column(sheet: Sheet, column: int, rewrite: Callable[[str], str], is_typical: bool) -> Sheet:
    """Return a sheet with one column's cells rewritten where that gives a text. A typical year has no summer time."""

    def rows() -> Iterator[list[str]]:
        """Yield the sheet's rows with the column rewritten."""
        for row in sheet.rows():
            yield [rewrite(cell) or cell if index == column else cell for index, cell in enumerate(row)]

    return replace(sheet, rows=rows, clock=STANDARD_TIME if is_typical else None, needs_year=True)
