"""Explain why a sheet has no table of readings, by showing its first line of data and what that line lacks."""

import itertools
import re

from ems_gym.importing.parsing.numbers import is_number
from ems_gym.importing.parsing.sheets import Sheet
from ems_gym.importing.parsing.stamps import explain_unreadable, is_timestamp

_ROWS_SEARCHED = 200
"""The number of rows at the top of a sheet among which the first line of data is looked for."""


def explain_missing_rows(sheet: Sheet) -> str:
    """Return a sentence that quotes a sheet's first line of data, and says why it cannot be read as a reading."""
    top = [(number, row) for number, row in enumerate(itertools.islice(sheet.rows(), _ROWS_SEARCHED), 1) if any(row)]
    shapes = [tuple(bool(re.search(r"\d", cell)) for cell in row) for _, row in top]
    if not any(map(any, shapes)):
        return f"It has no numbers; its first line is {_quote(sheet, top[0][1])}." if top else "It is empty."
    usual = max(filter(any, reversed(shapes)), key=shapes.count)
    lines = [line for line, shape in zip(top, shapes, strict=True) if shape == usual]
    number, row = next((line for line in lines if not any(cell[:1].isalpha() for cell in line[1])), lines[0])
    cells = [cell.strip() for cell in row if cell.strip()]
    times = [cell for cell in cells if not is_number(cell) and len(re.findall(r"\d+", cell)) > 1]
    if len(cells) == 1 and is_timestamp(cells[0]):
        reason = "has a time, but no value"
    elif len(cells) == 1 and not is_number(cells[0]):
        reason = (
            "is read as only one cell. It needs a time and a value, with a separator between them outside any quotes"
        )
    elif not times:
        reason = "has no date. Write times as in 2024-03-01 13:30"
    elif any(map(is_timestamp, times)):
        reason = "has a time, but the lines after it do not have one in the same column"
    else:
        reason = f"has {times[0][:60]!r}, but {explain_unreadable(times[0])}. Write times as in 2024-03-01 13:30"
    return f"Line {number}, {_quote(sheet, row)}, {reason}."


def _quote(sheet: Sheet, row: list[str]) -> str:
    """Return the start of a row as quoted text, with its cells joined by the sheet's separator."""
    return repr((sheet.separator or ", ").join(row)[:100])
