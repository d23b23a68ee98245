"""Finding the columns of a table that hold its times, and recognising a UTC column beside a local one."""

import re
from collections.abc import Callable

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.inference.timeline import find_stated_zone, most_common_step
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.diagnosis import explain_missing_rows
from ems_gym.importing.parsing.numbers import is_number
from ems_gym.importing.parsing.periods import counts_within, period_numbers
from ems_gym.importing.parsing.stamps import has_time_of_day, is_timestamp, normalise_time_of_day, parse_wall_clock
from ems_gym.importing.parsing.table import Table
from ems_gym.importing.questions import ask
from ems_gym.support.clock import DAY_SECONDS, local_seconds, parse_time_zone
from ems_gym.support.compiled import Ints

_LARGEST_UTC_OFFSET = 14 * 3600
"""The largest difference between any local time and UTC, in seconds."""


def named_time_columns(table: Table, hint: str | None) -> list[int]:
    """Return the indices of the columns that --time names in a table, or an empty list if it names none there."""
    for names in ([hint], re.split("[+,]", hint)) if hint else ():
        named = [index for index in map(table.find, names) if index is not None]
        if len(named) == len(names):
            return named
    return []


def find_time_columns(table: Table, hint: str | None) -> list[int]:
    """Return the index of a table's timestamp column, or the indices of its date and time-of-day columns.

    Columns named in ``hint`` are used if they exist. Otherwise start times are preferred to end times.
    """

    def rank(columns: list[int]) -> tuple[int, bool]:
        """Score candidate time columns by how many rows they distinguish, and then by whether they are in UTC.

        A column such as "revised at" distinguishes few rows. UTC wins a tie because it is never ambiguous.
        """
        distinct = len(set(_row_keys(table, columns)))
        return round(4 * distinct / len(table.head)), "utc" in table.header[columns[0]].lower()

    if named := named_time_columns(table, hint):
        return named
    if candidates := _candidate_times(table):
        return max(candidates, key=rank)
    raise _no_time_error(table)


def find_end_column(table: Table, time: list[int]) -> int | None:
    """Return the index of the column after the timestamp column if it holds interval end times, or else None."""
    index = time[0] + 1
    is_next = len(time) == 1 and index < len(table.header)
    return index if is_next and _says(vocabulary.END, table, [index]) and _most(_is_date, table, index) else None


def _candidate_times(table: Table) -> list[list[int]]:
    """Return each column, or combination of columns, that gives a table's rows a date and a time of day."""

    def columns_matching(test: Callable[[str, str], object]) -> list[int]:
        """Return the indices of the columns in which most cells pass a test, with end-time columns last."""
        columns = [index for index in range(len(table.header)) if _most(test, table, index)]
        return sorted(columns, key=lambda index: _says(vocabulary.END, table, [index]))

    dates, clocks = columns_matching(_is_date), columns_matching(_is_time_of_day)
    timed = [index for index in dates if any(map(has_time_of_day, table.cells(index)))]
    varying = [[index] for index in timed if len(set(table.cells(index))) > 1]
    date = sorted(dates, key=timed.__contains__)[:1]
    if date and not clocks and not varying:
        clocks = _counting_columns(table, date, (1,)) or [
            index
            for index in range(len(table.header))
            if _says(vocabulary.PERIOD, table, [index]) and period_numbers(table.cells(index))
        ]
    pairs = [[*date, clocks[0]]] if date and clocks else []
    if pairs and period_numbers(table.cells(clocks[0])):
        parts = _counting_columns(table, pairs[0], (1, 5, 10, 15, 30))
        pairs[0] += [index for index in parts if _says(vocabulary.PERIOD, table, [index])][:1]
    return varying + pairs or [[index] for index in timed[:1]]


def _counting_columns(table: Table, within: list[int], steps: tuple[int, ...]) -> list[int]:
    """Return the columns that count by one of the steps among rows that agree in other columns, likeliest first."""
    groups = _row_keys(table, within)
    columns = [
        index
        for index in range(len(table.header))
        if index not in within and counts_within(groups, [row[index] for row in table.head], steps)
    ]
    return sorted(
        columns, key=lambda index: (not _says(vocabulary.PERIOD, table, [index]), len(set(table.cells(index))))
    )


def _no_time_error(table: Table) -> InputError:
    """Build the error for a table without times of day: a question if a column may hold them, or else the cause."""
    dated = [index for index in range(len(table.header)) if _most(lambda cell, _: is_timestamp(cell), table, index)]
    if timed := [index for index in dated if _is_regular(_wall_clock(table, [index])[:, 0])]:
        return ask(
            f"{table.name}: no heading says which column holds the times. Which is it?",
            "--time",
            [(str(index + 1), f"{table.describe(index)}, as a number of seconds or days") for index in timed],
        )
    dates = [index for index in dated if _most(_is_date, table, index)]
    days = _wall_clock(table, dates[:1]) if dates else np.zeros((0, 2), np.int64)
    steps = [step // DAY_SECONDS for step in map(most_common_step, days.T) if step > 0]
    if steps and 4 * len(np.unique(days, axis=0)) >= len(days):
        period = "each day (daily totals)" if min(steps) == 1 else f"every {min(steps)} days"
        return InputError(
            f"{table.name} has one row for {period}, but readings must be at most 6 hours apart. "
            "Export hourly or finer data."
        )
    if not dates:
        return InputError(
            f"{table.name}: found no rows with a date, a time and a value. {explain_missing_rows(table.sheet)}"
        )
    return InputError(
        f"{table.name}: found no column with times of day. The first row is {table.head[0][:8]!r:.200}, under "
        f"{table.headings}. Name the date and time columns with --time, as in --time 1+2."
    )


def _is_regular(seconds: Ints) -> bool:
    """Return whether most of a series of times follow each other at about one step, which is less than a day."""
    changes = np.abs(np.diff(np.unique(seconds)))
    return len(changes) > 0 and (step := np.median(changes)) < DAY_SECONDS and np.mean(changes < 1.5 * step) > 0.7


def is_utc_beside_local(table: Table, time: list[int], tz: str | None, is_named: bool) -> bool:
    """Return whether the chosen time columns are in UTC, because other columns give the same moments in local time.

    If the two differ by hours that nothing explains, and the user has not named one, `Questions` asks which is local.
    """
    for other in _candidate_times(table):
        if set(other) & set(time) or _says(vocabulary.END, table, time) != _says(vocabulary.END, table, other):
            continue
        ours, theirs = _wall_clock(table, time), _wall_clock(table, other)
        valid = [
            (ours[:, order], theirs[:, other_order] - ours[:, order])
            for order, other_order in np.ndindex(2, 2)
            if min(ours[:, order].min(), theirs[:, other_order].min()) > 0
        ]
        seconds, ahead = min(valid, key=lambda pair: np.abs(pair[1]).max(), default=(ours, np.ones(1, np.int64)))
        if np.ptp(ahead) > 3600 or (ahead % 900).any() or np.abs(ahead).max() > _LARGEST_UTC_OFFSET:
            continue
        if _says(vocabulary.LOCAL, table, time) or find_stated_zone(_heading(table, other), []) == "UTC":
            return False
        if _says(vocabulary.LOCAL, table, other):
            return True
        offset = local_seconds(seconds, parse_time_zone(tz or "UTC")) - seconds
        is_one_step = np.abs(np.median(ahead)) == most_common_step(seconds)
        if not tz or not ahead.any() or (is_one_step and not _cannot_be_start_and_end(table, time, other)):
            continue
        if np.mean(ahead == offset) > 0.9:
            if is_one_step and (seconds + ahead).min() % DAY_SECONDS:  # the second column is no local day
                columns = f"{table.describe(time[0])} and {table.describe(other[0])}"
                choices = [(tz, "the start and the end of each reading"), ("UTC", "the time in UTC and the local time")]
                raise ask(f"{table.name}: {columns} are one step apart. What are they?", "--clock", choices)
            return True
        if np.mean(ahead == -offset) < 0.9 and not is_named and not is_one_step:
            raise ask(
                f"{table.name}: two columns of times differ by {abs(ahead[0]) / 3600:g} hours. "
                f"Which is the time in {tz}?",
                "--time",
                [
                    ("+".join(str(index + 1) for index in columns), table.describe(columns[0]))
                    for columns in (time, other)
                ],
            )
    return False


def _cannot_be_start_and_end(table: Table, first: list[int], second: list[int]) -> bool:
    """Return whether two sets of time columns have headings in a known language, and neither says start or end."""
    return all(
        _says(vocabulary.TIME, table, columns)
        and not _says(vocabulary.START, table, columns)
        and not _says(vocabulary.END, table, columns)
        for columns in (first, second)
    )


def _wall_clock(table: Table, columns: list[int]) -> Ints:
    """Return the times of a table's first rows as written, with one column for each order of day and month."""
    return np.array([parse_wall_clock(" ".join(cells)) for cells in _row_keys(table, columns)])


def _row_keys(table: Table, columns: list[int]) -> list[tuple[str, ...]]:
    """Return the cells of some columns for each of a table's first rows."""
    return [tuple(row[index] for index in columns) for row in table.head]


def _heading(table: Table, columns: list[int]) -> str:
    """Return the headings of some columns, joined by spaces."""
    return " ".join(table.header[index] for index in columns)


def _says(words: re.Pattern[str], table: Table, columns: list[int]) -> bool:
    """Return whether the headings of some columns contain one of the words of a vocabulary."""
    return bool(words.search(vocabulary.normalise_text(_heading(table, columns))))


def _is_date(cell: str, heading: str) -> bool:
    """Return whether a cell is a date or timestamp; a bare number counts only under a heading that names a time."""
    return is_timestamp(cell) and (
        not is_number(cell) or bool(vocabulary.TIME.search(vocabulary.normalise_text(heading)))
    )


def _is_time_of_day(cell: str, heading: str) -> bool:
    """Return whether a cell is a time of day; a bare number counts only under a heading that means "hour"."""
    return normalise_time_of_day(cell) is not None and (
        not is_number(cell) or bool(vocabulary.HOUR.search(vocabulary.normalise_text(heading)))
    )


def _most(test: Callable[[str, str], object], table: Table, column: int) -> bool:
    """Return whether more than half of a column's first 12 cells pass ``test(cell, heading)``."""
    sample = table.cells(column)[:12]
    return 2 * sum(bool(test(cell, table.header[column])) for cell in sample) > len(sample)
