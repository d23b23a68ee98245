"""Previews of the tables in a set of files, which show each column's number, heading and first values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ems_gym.errors import InputError
from ems_gym.importing.parsing.table import Table, find_tables
from ems_gym.importing.parsing.typical_years import DEFAULT_YEAR

_MAX_PREVIEWS = 8
"""Maximum number of tables that are shown to the user at once."""


def kind_of(table: Table) -> tuple[str, ...]:
    """Return a table's headings without their digits. Tables from one source have the same kind, whatever the date."""
    return tuple(re.sub(r"\d", "", heading) for heading in table.header)


def preview_tables(tables: Sequence[Table]) -> list[str]:
    """Return a text preview of the first table of each kind."""
    first_of_kind: dict[tuple[str, ...], Table] = {}
    for table in tables:
        first_of_kind.setdefault(kind_of(table), table)
    return [table.view for table in list(first_of_kind.values())[:_MAX_PREVIEWS]]


def open_tables(paths: Sequence[Path], year: int | None) -> list[Table]:
    """Return the tables in those of the files that can be opened. Reading the files reports why the others cannot."""
    tables = []
    for path in paths:
        with suppress(InputError):
            tables += find_tables(path, year or DEFAULT_YEAR)
    return tables
