"""Find the table of readings in a sheet (its preamble, header, time columns and data rows), and read its columns."""

import gc
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.cells import Cells
from ems_gym.importing.parsing.diagnosis import explain_missing_rows
from ems_gym.importing.parsing.numbers import is_number, parse_columns
from ems_gym.importing.parsing.periods import add_periods, period_numbers, periods_per_hour
from ems_gym.importing.parsing.reshaping import normalise_layout
from ems_gym.importing.parsing.sheets import Sheet, read_sheets
from ems_gym.importing.parsing.stamps import (
    ParsedTimestamps,
    TimestampReader,
    has_time_of_day,
    is_timestamp,
    normalise_time_of_day,
)

_HEAD_ROWS = 120
"""The number of non-empty rows at the top of a sheet that are examined to find the header and the first data row."""
_MIN_TIMESTAMP_RUN = 4
"""The number of consecutive timestamped rows that must follow a row to show that it is data and not preamble."""
_CHUNK_ROWS = 50_000
"""The number of table rows that are read from a file in one chunk."""
_MAX_COLUMNS = 2000
"""The maximum number of columns in an imported sheet."""
_TIME_COLUMNS_SEARCHED = 40
"""The number of leftmost columns that are searched for timestamps, and listed in a table's preview."""


@dataclass(frozen=True)
class Table:
    """A table of readings found in a sheet, with its header, the text above the header and its first data rows."""

    sheet: Sheet
    preamble: list[str]
    header: list[str]
    head: list[list[str]]
    """The first data rows, each padded to the length of the header."""
    skip: int
    """The number of rows in the sheet before the first data row."""

    @property
    def name(self) -> str:
        """The name of the file, archive member or worksheet that contains the table, as shown in messages."""
        return self.sheet.name

    def chunks(self) -> Iterator[list[list[str]]]:
        """Yield the table's data rows in large chunks, with each row padded to at least the header's length."""
        width, number = len(self.header), self.skip + 1
        rows = itertools.islice(self.sheet.rows(), self.skip, None)
        while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
            if set(map(len, chunk)) != {width}:
                chunk = [self._pad_row(row, index) for index, row in enumerate(chunk, number)]
            number += len(chunk)
            yield chunk

    def _pad_row(self, row: list[str], line: int) -> list[str]:
        """Pad a row with empty cells to the header's length; raise if a data row has more values than headings."""
        width = len(self.header)
        if len(row) > width and "".join(row[width:]).strip() and any(map(is_timestamp, row)):
            raise InputError(
                f"{self.name}, line {line}: more values than headings. Is the separator also the decimal mark?"
            )
        return row + [""] * (width - len(row))

    def cells(self, column: int) -> list[str]:
        """Return the non-empty cells of one column among the table's first data rows, stripped of whitespace."""
        return [row[column].strip() for row in self.head if row[column].strip()]

    def find(self, wanted: str) -> int | None:
        """Return the index of the column given by its heading, its number from 1 or a unique part of its heading.

        Return None if there is no such column, and raise an `InputError` if several columns have exactly that heading.
        """
        headings, key = (
            [vocabulary.normalise_text(heading) for heading in self.header],
            vocabulary.normalise_text(wanted),
        )
        if key and headings.count(key) > 1:
            numbers = " and ".join(str(index + 1) for index, heading in enumerate(headings) if heading == key)
            raise InputError(f"{self.name}: the columns {numbers} are all headed {wanted!r}. Give the number of one.")
        if key and key in headings:
            return headings.index(key)
        if number := re.fullmatch(r"(?:column )?([0-9]{1,9})", key):
            return int(number[1]) - 1 if 0 < int(number[1]) <= len(headings) else None
        partial = [index for index, heading in enumerate(headings) if key and f" {key} " in f" {heading} "]
        return partial[0] if len(partial) == 1 else None

    def stated_totals(self) -> Iterator[tuple[str, float]]:
        """Yield the label and the value of each energy total that is stated in the text above the table."""
        for label, cell in itertools.pairwise(self.preamble):
            is_energy = vocabulary.quantity_in(label) not in (None, "price", "sell_price")
            if is_energy and vocabulary.TOTAL.search(vocabulary.normalise_text(label)) and is_number(cell):
                with suppress(InputError):
                    cells = Cells.of([cell])
                    yield label, float(parse_columns(self.name, [(label, cells)], self.sheet.separator, None)[0][0])

    def describe(self, column: int) -> str:
        """Return a column's number, heading and first few values as text, for a message or an answer."""
        values = ", ".join(cell[:32] for cell in list(dict.fromkeys(self.cells(column)))[:3])
        return f"column {column + 1} {self.header[column][:60]!r} ({repr(values)[1:-1]})"

    @property
    def view(self) -> str:
        """A text preview of the table for messages, listing each column's number, heading and first few values."""
        lines = [f"{self.name} has these columns:"]
        for index, heading in enumerate(self.header[:_TIME_COLUMNS_SEARCHED]):
            values = " | ".join(cell[:32] for cell in list(dict.fromkeys(self.cells(index)))[:3])
            lines.append(f"  {index + 1:>2}. {heading[:60]!r}: {values!r}")
        return "\n".join(lines)

    @property
    def headings(self) -> str:
        """The table's first 24 column headings, quoted and separated by commas, for use in error messages."""
        return ", ".join(repr(heading[:60]) for heading in self.header[:24])

    @cached_property
    def words(self) -> str:
        """The normalised words of the preamble and the header."""
        return vocabulary.normalise_text(" ".join([*self.preamble, *self.header]))


def find_tables(path: Path, year: int | None = None) -> list[Table]:
    """Return every table of timestamped readings in a file, or raise an `InputError` that says why there is none."""
    sheets = [normalise_layout(sheet, year) for sheet in read_sheets(path)]
    found = [table for sheet in sheets if (table := _find_table(sheet))]
    if not found:
        reason = explain_missing_rows(sheets[0]) if sheets else "It holds no CSV, JSON or XML file."
        raise InputError(f"{path}: found no rows with a date, a time and a value. {reason}")
    return found


class TimestampedColumns(NamedTuple):
    """The parsed timestamps and the selected text columns of a table, for the rows that have a timestamp."""

    stamps: ParsedTimestamps
    cells: list[Cells]
    headings: list[dict[int, str]]
    """For each column, the headings that appear among the data, keyed by the first row that each applies to.

    An empty heading means the one in the table's header.
    """


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Disable Python's garbage collector inside a ``with`` block or decorated function, to read large files faster.

    The millions of row lists hold no reference cycles, and searching them for cycles would take a third of the time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_garbage_collection()
def read_columns(
    parts: Sequence[Table], time: list[int], wanted: list[int], dates: str | None, notes: list[str]
) -> TimestampedColumns:
    """Read the timestamps and the text of the selected columns from one or more tables that share a header.

    Rows without a timestamp are dropped, with a note if they have values.
    """
    reader, periods = TimestampReader(group_name(parts)), _period_columns(parts[0], time)
    time, wanted = time[: len(time) - len(periods)], [*wanted, *periods]
    chunks: list[list[Cells]] = [[] for _ in wanted]
    first_rows, count = [], 0
    for table in parts:
        first_rows.append(count)
        for chunk in table.chunks():
            last, count = list(map(itemgetter(time[-1]), chunk)), count + len(chunk)
            if len(time) == 1:
                reader.add(last)
            else:
                clocks = {cell: normalise_time_of_day(cell) or cell for cell in set(last)}
                reader.add([f"{row[time[-2]].removesuffix(' 00:00:00')} {clocks[row[time[-1]]]}" for row in chunk])
            for index, column_chunks in zip(wanted, chunks, strict=True):
                column_chunks.append(Cells.of(list(map(itemgetter(index), chunk))))
    stamps, dated = reader.finish(dates, notes)
    undated = np.flatnonzero(~dated)
    columns, headings, undated_values = [], [], 0
    while chunks:
        cells = Cells.joined(chunks.pop(0))
        texts = cells.texts[cells.codes[undated].astype(np.intp)].tolist()  # NumPy 2.1 needs intp to index text
        undated_values = max(undated_values, sum(map(is_number, texts)))
        new_headings = {row: text for row, text in zip(undated.tolist(), texts, strict=True) if _is_heading(text)}
        new_headings = dict.fromkeys(first_rows, "") | new_headings if new_headings else {}
        headings.append({row - int(undated.searchsorted(row)): new_headings[row] for row in sorted(new_headings)})
        columns.append(cells.only(dated) if len(undated) else cells)
    if periods:
        stamps = add_periods(group_name(parts), stamps, columns[-len(periods) :])
        del columns[-len(periods) :], headings[-len(periods) :]
    if undated_values:
        notes.append(f"left out {undated_values} rows that have values but no time")
    return TimestampedColumns(stamps, columns, headings)


def _period_columns(table: Table, time: list[int]) -> list[int]:
    """Return those of a table's time columns that number the periods of a day. Whole hours are read as clock times."""
    numbers = [period_numbers(table.cells(column)) or [] for column in time[1:]]
    if not numbers or not all(numbers):
        return []
    is_plain = len(numbers) == 1 and max(numbers[0]) <= 25 and table.cells(time[1])[0].isdecimal()
    says_hour = vocabulary.HOUR.search(vocabulary.normalise_text(table.header[time[1]]))
    counts_from_zero = numbers[0][:23] == list(range(23))
    return [] if is_plain and not counts_from_zero and (says_hour or len(set(table.cells(time[0]))) > 1) else time[1:]


def _is_heading(cell: str) -> bool:
    """Return whether a cell is a column heading that names a known quantity, such as load, PV or price."""
    return bool(cell) and not is_number(cell) and vocabulary.quantity_in(cell) is not None


def group_name(parts: Sequence[Table]) -> str:
    """Return the display name of a group of tables: the first table's name, plus "and N more" if there are others."""
    return parts[0].name if len(parts) == 1 else f"{parts[0].name} and {len(parts) - 1} more"


def _count_filled_cells(row: list[str]) -> int:
    """Return the number of non-empty cells in a row."""
    return sum(1 for cell in row if cell)


def _find_table(sheet: Sheet) -> Table | None:
    """Locate the preamble, header and first data row in a sheet, and return the table, or None if there is none."""
    filled = ((index, row) for index, row in enumerate(sheet.rows()) if "".join(row).strip())
    top = [
        (index, [cell.strip(" \t\ufeff\xa0") for cell in row]) for index, row in itertools.islice(filled, _HEAD_ROWS)
    ]
    if any(len(row) > _MAX_COLUMNS for _, row in top):
        raise InputError(f"{sheet.name} is too large: the limit is {_MAX_COLUMNS} columns.")
    stamped = [
        [index for index, cell in enumerate(row[:_TIME_COLUMNS_SEARCHED]) if is_timestamp(cell)] for _, row in top
    ]
    counts = Counter(itertools.chain.from_iterable(stamped))
    if not counts:
        return None
    column = counts.most_common(1)[0][0]
    is_data = [
        column in timestamp_columns and _count_filled_cells(row) > 1
        for timestamp_columns, (_, row) in zip(stamped, top, strict=True)
    ]
    next_is_stamped = [column in timestamp_columns for timestamp_columns in stamped[1:]] + [True]
    starts = [index for index in range(len(top)) if is_data[index] and next_is_stamped[index]]
    if not starts:
        return None
    # A preamble may have a few dated lines, such as the first and the last day. They are narrower than the table.
    run_start = next((index for index in starts if all(next_is_stamped[index : index + _MIN_TIMESTAMP_RUN])), starts[0])
    first = next(
        index
        for index in starts
        if _count_filled_cells(top[index][1]) >= _count_filled_cells(top[run_start][1]) or index == run_start
    )
    while first and column in stamped[first - 1]:  # include leading rows that have a time but no value
        first -= 1
    above = [row for _, row in top[:first]]
    head = [
        row
        for timestamp_columns, (_, row) in zip(stamped[first:], top[first:], strict=True)
        if column in timestamp_columns
    ]
    header = _extract_header(above, max(len(row) for row in head))
    head = [row + [""] * (len(header) - len(row)) for row in head]
    preamble = [*sheet.preamble, *(cell for row in above for cell in row if cell)]
    return _unpivot_times(Table(sheet, preamble, header, head, top[first][0]))


def _extract_header(above: list[list[str]], width: int) -> list[str]:
    """Remove the header from the rows above a table's data and return it, or return column numbers if there is none.

    A row of units is merged with the row of headings above it.
    """
    while above and len(above[-1]) < 2 and any(len(row) > 1 for row in above):
        above.insert(0, above.pop())  # move a remark between the header and the data into the preamble
    if not above or len(above[-1]) < 2:
        return [str(number + 1) for number in range(width)]
    header = above.pop()
    units = sum(1 for cell in header if vocabulary.is_only_unit(cell) or re.fullmatch(r"\W+", cell))
    mostly_units = units > 0 and 2 * units >= _count_filled_cells(header[1:])
    if mostly_units and above and _count_filled_cells(above[-1]) >= max(units, 2):
        header = [" ".join(pair).strip() for pair in itertools.zip_longest(above.pop(), header, fillvalue="")]
    return header


def _numbered_headings(table: Table) -> dict[int, str]:
    """Return the period number of each column, if a table of days has headings such as H1 to H24; or else nothing."""
    groups: dict[str, dict[int, str]] = {}
    for index, heading in enumerate(table.header):
        if match := re.fullmatch(r"(\D*)([0-9]{1,3})(\D*)", heading):
            groups.setdefault(f"{match[1]}#{match[3]}", {})[index] = match[2]
    numbered = max(groups.values(), key=len, default={})
    numbers = list(map(int, numbered.values()))
    is_a_day = periods_per_hour(len(numbers)) and numbers == list(
        range(min(numbers[0], 1), min(numbers[0], 1) + len(numbers))
    )
    others = [cell for row in table.head[:12] for index, cell in enumerate(row) if index not in numbered]
    has_times = any(":" in cell and (has_time_of_day(cell) or normalise_time_of_day(cell)) for cell in others)
    dates = {cell for cell in others if is_timestamp(cell)}
    return numbered if is_a_day and not has_times and 4 * len(dates) >= len(table.head[:12]) else {}


def _shared_heading(table: Table, numbered: dict[int, str]) -> str:
    """Return the words that numbered headings share, such as their unit, as the heading of one column of values."""
    words = re.sub(r"(?i)(\b(he?|q|p|hour|hr|period|interval))?[ ._]*[0-9]+", "", table.header[min(numbered)])
    return words.strip() or "value"


def _unpivot_times(table: Table) -> Table:
    """Convert a table with a row per day and a column per time of day to a table with a row per timestamp.

    The headings must be at least 12 times of day, or the numbers of all periods of a day.
    """
    clocks = {
        index: text
        for index, heading in enumerate(table.header)
        if not is_number(heading) and (text := normalise_time_of_day(heading))
    }
    is_numbered = len(clocks) < 12
    if not (clocks := _numbered_headings(table) if is_numbered else clocks):
        return table
    if re.fullmatch(r"0?0:00(:00)?", clocks[max(clocks)]):
        clocks[max(clocks)] = "24:00"
    others = [index for index in range(len(table.header)) if index not in clocks]

    def rows() -> Iterator[list[str]]:
        """Yield one row for each day and time of day: the day's other cells, the time and the value."""
        for row in itertools.chain.from_iterable(table.chunks()):
            other_cells = [row[index] for index in others]
            if any(map(is_timestamp, other_cells)):
                yield from (
                    [*other_cells, clock, row[index]]
                    for index, clock in clocks.items()
                    if row[index].strip() or not is_numbered
                )

    header = [
        *(table.header[index] for index in others),
        "period" if is_numbered else "clock",
        _shared_heading(table, clocks) if is_numbered else "value",
    ]
    head = list(itertools.islice(rows(), 4 * len(clocks)))
    return Table(replace(table.sheet, rows=rows), table.preamble, header, head, 0)
