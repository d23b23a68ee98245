"""Finding the table in a sheet: its preamble, its header, its time columns and its rows."""

import gc
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.cells import Cells
from ems_gym.importing.parsing.numbers import is_number, parse_columns
from ems_gym.importing.parsing.reshaping import upright
from ems_gym.importing.parsing.sheets import Sheet, sheets
from ems_gym.importing.parsing.stamps import StampReader, Stamps, clock_text, has_clock, is_stamp

_HEAD_ROWS = 120
_LEAST_RUN = 4
_CHUNK_ROWS = 50_000
_MOST_COLUMNS = 2000
_TIME_WITHIN = 40
"""The time is looked for in so many columns from the left."""


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    preamble: list[str]
    header: list[str]
    head: list[list[str]]
    """The first rows of data, each as long as the header."""
    skip: int
    """The rows of the sheet that come before the data."""

    @property
    def name(self) -> str:
        return self.sheet.name

    def chunks(self) -> Iterator[list[list[str]]]:
        """The rows, many at a time, each at least as long as the header."""
        width, number = len(self.header), self.skip + 1
        rows = itertools.islice(self.sheet.rows(), self.skip, None)
        while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
            if set(map(len, chunk)) != {width}:
                chunk = [self._filled_up(row, at) for at, row in enumerate(chunk, number)]
            number += len(chunk)
            yield chunk

    def _filled_up(self, row: list[str], line: int) -> list[str]:
        width = len(self.header)
        if len(row) > width and "".join(row[width:]).strip() and any(map(is_stamp, row)):
            raise InputError(
                f"{self.name}, line {line}: more values than headings. Is the separator also the decimal mark?"
            )
        return row + [""] * (width - len(row))

    def cells(self, column: int) -> list[str]:
        """The column's first cells that are not empty."""
        return [row[column].strip() for row in self.head if row[column].strip()]

    def find(self, wanted: str) -> int | None:
        """The column with this heading, this number from 1, or alone in having these words in its heading."""
        headings, key = [vocabulary.plain(heading) for heading in self.header], vocabulary.plain(wanted)
        if key and headings.count(key) > 1:
            numbers = " and ".join(str(at + 1) for at, heading in enumerate(headings) if heading == key)
            raise InputError(f"{self.name}: the columns {numbers} are all headed {wanted!r}. Give the number of one.")
        if key and key in headings:
            return headings.index(key)
        if key.isdigit():
            return int(key) - 1 if 0 < int(key) <= len(headings) else None
        partial = [at for at, heading in enumerate(headings) if key and f" {key} " in f" {heading} "]
        return partial[0] if len(partial) == 1 else None

    def time_columns(self, hint: str | None) -> list[int]:
        """The column of the stamps, or those of the date and the clock. Starts are preferred to ends."""
        if hint:
            for names in ([hint], re.split("[+,]", hint)):
                named = [at for at in map(self.find, names) if at is not None]
                if len(named) == len(names):
                    return named

        def holding(test: Callable[[str, str], object]) -> list[int]:
            columns = [at for at in range(len(self.header)) if _mostly(test, self.cells(at), self.header[at])]
            return sorted(columns, key=lambda at: bool(vocabulary.END.search(vocabulary.plain(self.header[at]))))

        def merit(columns: list[int]) -> tuple[int, bool]:
            """A column such as "revised at" tells few rows apart. Of two that tell as many, UTC is never in doubt."""
            distinct = len({tuple(row[at] for at in columns) for row in self.head})
            return round(4 * distinct / len(self.head)), "utc" in self.header[columns[0]].lower()

        dates, clocks = holding(_is_time_cell), holding(_is_clock_cell)
        timed = [at for at in dates if any(map(has_clock, self.cells(at)))]
        varying = [[at] for at in timed if len(set(self.cells(at))) > 1]
        pairs = [[at, clocks[0]] for at in sorted(dates, key=timed.__contains__)[:1] if clocks]
        if varying or pairs or timed:
            return max(varying + pairs or [timed[:1]], key=merit)
        raise InputError(
            f"{self.name}: found no column with dates and times of day among {self.headings}. Name it with --time; "
            "readings must be at most 6 hours apart."
        )

    def end_column(self, time: list[int]) -> int | None:
        """The column after that of the stamps, if it says when each reading ends."""
        at = time[0] + 1
        says_so = len(time) == 1 and at < len(self.header) and vocabulary.END.search(vocabulary.plain(self.header[at]))
        return at if says_so and _mostly(_is_time_cell, self.cells(at), self.header[at]) else None

    def stated_totals(self) -> Iterator[tuple[str, float]]:
        """The sums of energy that the preamble gives, each as a label and then a number."""
        for label, cell in itertools.pairwise(self.preamble):
            is_energy = vocabulary.quantity_in(label) not in (None, "price", "sell_price")
            if is_energy and vocabulary.TOTAL.search(vocabulary.plain(label)) and is_number(cell):
                with suppress(InputError):
                    cells = Cells.of([cell])
                    yield label, float(parse_columns(self.name, [(label, cells)], self.sheet.separator, None)[0][0])

    @property
    def view(self) -> str:
        """The numbered columns, with a few values each."""
        lines = [f"{self.name} has these columns:"]
        for at, heading in enumerate(self.header[:_TIME_WITHIN]):
            values = " | ".join(cell[:32] for cell in list(dict.fromkeys(self.cells(at)))[:3])
            lines.append(f"  {at + 1:>2}. {heading[:60]!r}: {values!r}")
        return "\n".join(lines)

    @property
    def headings(self) -> str:
        return ", ".join(repr(heading[:60]) for heading in self.header[:24])


def tables(path: Path, year: int | None = None) -> list[Table]:
    """Every table of readings in a file."""
    found = [table for sheet in sheets(path) if (table := _table(upright(sheet, year)))]
    if not found:
        raise InputError(f"{path}: found no rows with a date, a time and a value. Write times as in 2024-03-01 13:30.")
    return found


class Columns(NamedTuple):
    """The rows that have a time."""

    stamps: Stamps
    cells: list[Cells]
    headings: list[dict[int, str]]
    """For each column, the rows from which on it stands under another heading. An empty one is the header's."""


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Millions of short lists hold no cycles, and searching them for some would take a third of the time."""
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
) -> Columns:
    """The stamps and the wanted columns' text, through tables that share a header."""
    reader = StampReader(group_name(parts))
    chunks: list[list[Cells]] = [[] for _ in wanted]
    first_rows, count = [], 0
    for table in parts:
        first_rows.append(count)
        for chunk in table.chunks():
            last, count = list(map(itemgetter(time[-1]), chunk)), count + len(chunk)
            if len(time) == 1:
                reader.add(last)
            else:
                clocks = {cell: clock_text(cell) or cell for cell in set(last)}
                reader.add([f"{row[time[-2]].removesuffix(' 00:00:00')} {clocks[row[time[-1]]]}" for row in chunk])
            for at, own in zip(wanted, chunks, strict=True):
                own.append(Cells.of(list(map(itemgetter(at), chunk))))
    stamps, dated = reader.finish(dates, notes)
    undated = np.flatnonzero(~dated)
    columns, headings, valued = [], [], 0
    while chunks:
        cells = Cells.joined(chunks.pop(0))
        texts = cells.texts[cells.codes[undated].astype(np.intp)].tolist()  # NumPy 2.1 takes no other index for text
        valued = max(valued, sum(map(is_number, texts)))
        found = {row: text for row, text in zip(undated.tolist(), texts, strict=True) if _is_heading(text)}
        found = dict.fromkeys(first_rows, "") | found if found else {}
        headings.append({row - int(undated.searchsorted(row)): found[row] for row in sorted(found)})
        columns.append(cells.only(dated) if len(undated) else cells)
    if valued:
        notes.append(f"left out {valued} rows that have values but no time")
    return Columns(stamps, columns, headings)


def _is_heading(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and vocabulary.quantity_in(cell) is not None


def group_name(parts: Sequence[Table]) -> str:
    return parts[0].name if len(parts) == 1 else f"{parts[0].name} and {len(parts) - 1} more"


def _is_time_cell(cell: str, heading: str) -> bool:
    """A bare number is a time only under a heading that says so."""
    return is_stamp(cell) and (not is_number(cell) or bool(vocabulary.TIME.search(vocabulary.plain(heading))))


def _is_clock_cell(cell: str, heading: str) -> bool:
    return clock_text(cell) is not None and (
        not is_number(cell) or bool(vocabulary.HOUR.search(vocabulary.plain(heading)))
    )


def _mostly(test: Callable[[str, str], object], cells: list[str], heading: str) -> bool:
    sample = cells[:12]
    return 2 * sum(bool(test(cell, heading)) for cell in sample) > len(sample)


def _filled_cells(row: list[str]) -> int:
    return sum(1 for cell in row if cell)


def _table(sheet: Sheet) -> Table | None:
    filled = ((at, row) for at, row in enumerate(sheet.rows()) if "".join(row).strip())
    top = [(at, [cell.strip(" \t\ufeff\xa0") for cell in row]) for at, row in itertools.islice(filled, _HEAD_ROWS)]
    if any(len(row) > _MOST_COLUMNS for _, row in top):
        raise InputError(f"{sheet.name} is too large: the limit is {_MOST_COLUMNS} columns.")
    stamped = [[at for at, cell in enumerate(row[:_TIME_WITHIN]) if is_stamp(cell)] for _, row in top]
    counts = Counter(itertools.chain.from_iterable(stamped))
    if not counts:
        return None
    column = counts.most_common(1)[0][0]
    is_data = [column in own and _filled_cells(row) > 1 for own, (_, row) in zip(stamped, top, strict=True)]
    next_is_stamped = [column in own for own in stamped[1:]] + [True]
    starts = [at for at in range(len(top)) if is_data[at] and next_is_stamped[at]]
    if not starts:
        return None
    # A preamble may have a few dated lines, such as the first and the last day. They are narrower than the table.
    in_a_run = next((at for at in starts if all(next_is_stamped[at : at + _LEAST_RUN])), starts[0])
    first = next(at for at in starts if _filled_cells(top[at][1]) >= _filled_cells(top[in_a_run][1]) or at == in_a_run)
    while first and column in stamped[first - 1]:  # rows that have a time and no value yet
        first -= 1
    above = [row for _, row in top[:first]]
    head = [row for own, (_, row) in zip(stamped[first:], top[first:], strict=True) if column in own]
    header = _header(above, max(len(row) for row in head))
    head = [row + [""] * (len(header) - len(row)) for row in head]
    return _unfolded(Table(sheet, [cell for row in above for cell in row if cell], header, head, top[first][0]))


def _header(above: list[list[str]], width: int) -> list[str]:
    """Take the header off the rows above the data. A row of units joins the row above it."""
    while above and len(above[-1]) < 2 and any(len(row) > 1 for row in above):
        above.insert(0, above.pop())  # a remark between the header and the data
    if not above or len(above[-1]) < 2:
        return [str(number + 1) for number in range(width)]
    header = above.pop()
    units = sum(1 for cell in header if vocabulary.is_only_unit(cell) or re.fullmatch(r"\W+", cell))
    mostly_units = units > 0 and 2 * units >= _filled_cells(header[1:])
    if mostly_units and above and _filled_cells(above[-1]) >= max(units, 2):
        header = [" ".join(pair).strip() for pair in itertools.zip_longest(above.pop(), header, fillvalue="")]
    return header


def _unfolded(table: Table) -> Table:
    """Turn a table with a row for each day and a column for each time into one with a row for each time."""
    clocks = {
        at: text for at, heading in enumerate(table.header) if not is_number(heading) and (text := clock_text(heading))
    }
    if len(clocks) < 12:
        return table
    if re.fullmatch(r"0?0:00(:00)?", clocks[max(clocks)]):
        clocks[max(clocks)] = "24:00"
    others = [at for at in range(len(table.header)) if at not in clocks]

    def rows() -> Iterator[list[str]]:
        for row in itertools.chain.from_iterable(table.chunks()):
            kept = [row[at] for at in others]
            if any(map(is_stamp, kept)):
                yield from ([*kept, clock, row[at]] for at, clock in clocks.items())

    header = [*(table.header[at] for at in others), "clock", "value"]
    head = list(itertools.islice(rows(), 4 * len(clocks)))
    return Table(replace(table.sheet, rows=rows), table.preamble, header, head, 0)
