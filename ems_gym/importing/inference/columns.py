"""Inferring which columns of an exported table hold which quantity.

The user's flags come first, then the known vendor layouts, then the words in the headings. A table may be wide, with
one column for each quantity, or long, with one column of values and a label column that names each row's quantity.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ems_gym.errors import InputError
from ems_gym.importing.inference.flows import quantities_of_flows
from ems_gym.importing.inference.hints import PRICES, Hints, flag_for
from ems_gym.importing.inference.layouts import Layout, match_layout
from ems_gym.importing.inference.time_columns import find_time_columns, is_utc_beside_local, named_time_columns
from ems_gym.importing.inference.timeline import find_stated_zone
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.numbers import is_missing, is_number
from ems_gym.importing.parsing.table import Table
from ems_gym.importing.parsing.vocabulary import Unit
from ems_gym.importing.questions import ask

_MIN_LONG_LABEL_LENGTH = 6
"""Minimum length, in characters, at which a row label may be a meter number or match only the start of a flag.

A label this long cannot be a column number, and does not match a flag by chance.
"""


class ColumnSource(NamedTuple):
    """One table column to read, with the quantity that it holds and the column that states its unit, if any.

    In a long table the quantity may be ``None``, because each row's label names the quantity.
    """

    column: int
    quantity: str | None
    flag: str = ""
    """The value of the flag with which the user named this column, or "" if the column was inferred."""
    unit_column: int | None = None
    by_label: tuple[tuple[str, str, str], ...] = ()
    """The row label, the quantity and the flag value for each series that the user named as COLUMN@LABEL."""
    is_flow: bool = False
    """Whether the column is one of the flows, such as "PV to battery", that add up to the quantity."""
    may_be_label: bool = False
    """Whether the column is only being surveyed, and may turn out to hold row labels such as meter numbers."""


class TablePlan(NamedTuple):
    """How to read a table: its time, value and label columns, unit and zone. Tables with equal plans are joined."""

    header: tuple[str, ...]
    separator: str
    layout: str
    time: tuple[int, ...]
    sources: tuple[ColumnSource, ...]
    """The columns to read. There are none if nothing says what the table holds."""
    label: int | None
    stated_unit: Unit | None
    """The unit that the vendor layout names, or else the only unit named in the lines above the header."""
    unused: tuple[int, ...]
    """Indices of the numeric columns that are not read but may hold an energy, a power or a price."""
    clock: str | None
    """The time zone that the timestamps are written in, according to the user or the file."""
    dates: str | None
    """The order of day and month that the vendor layout has."""


class _ColumnKinds(NamedTuple):
    """The indices of a table's columns of numbers and of text, and of the column that may label its rows."""

    numeric: list[int]
    texts: list[int]
    label: int | None


def detect_layout(table: Table) -> Layout:
    """Return the known vendor layout that matches a table's header and preamble, or an empty layout if none does."""
    return match_layout(table.words)


def plan_table(table: Table, hints: Hints) -> TablePlan:
    """Decide which columns of a table hold the timestamps, values, row labels and units, and return that plan."""
    time, layout = find_time_columns(table, hints.time), detect_layout(table)
    numeric, texts, label = _classify_columns(table, time, hints)
    sources = _select_value_columns(table, hints, layout, numeric)
    if numeric:  # otherwise a heading repeats for another reason, such as over a start and an end time
        _check_same_subtable(table, time[0], sources, hints)
    overruled = [index for index in numeric if vocabulary.quantity_in(table.header[index]) in hints.columns]
    if not sources and len(overruled) == 1:  # the flag names only some of its rows, or another file
        sources = [ColumnSource(overruled[0], vocabulary.quantity_in(table.header[overruled[0]]))]
    has_several_labels = label is not None and len(set(table.cells(label))) > 1
    if any(source.by_label for source in sources):
        label = label if has_several_labels else None
    elif label is None or any(source.flag for source in sources) or len(sources) > has_several_labels:
        label = None
    if not sources and (only := _find_value_column(table, numeric)) is not None:
        stated_quantities = {quantity for cell in table.preamble if (quantity := vocabulary.quantity_in(cell))}
        stated_quantities.discard("export")  # as in the title "Export of your data"
        if label is not None or len(stated_quantities) == 1:
            sources = [ColumnSource(only, None if label is not None else stated_quantities.pop())]

    stated = {unit for cell in table.preamble if (unit := vocabulary.unit_in(cell))}
    taken = {source.column for source in sources}
    return TablePlan(
        header=tuple(table.header),
        separator=table.sheet.separator,
        layout=layout.name,
        time=tuple(time),
        sources=_with_unit_columns(table, sources, texts),
        label=label,
        stated_unit=vocabulary.unit_in(layout.unit) or (stated.pop() if len(stated) == 1 else None),
        unused=tuple(
            index for index in numeric_columns(table, time) if index not in taken and _may_hold_readings(table, index)
        ),
        clock=hints.clock or layout.clock or _find_clock(table, time, hints),
        dates=layout.dates,
    )


def plan_survey(table: Table, plan: TablePlan, hints: Hints) -> TablePlan:
    """Return a plan that reads every numeric column of a table, with the row labels that COLUMN@LABEL refers to."""
    _, texts, label = _classify_columns(table, list(plan.time), hints)
    planned = {source.column: source for source in plan.sources}
    sources = [
        planned.get(index) or ColumnSource(index, None, may_be_label=not _may_hold_readings(table, index))
        for index in numeric_columns(table, list(plan.time))
        if index != label and not hints.skips(*column_aliases(table, index))
    ]
    has_several_labels = label is not None and len(set(table.cells(label))) > 1
    return plan._replace(sources=_with_unit_columns(table, sources, texts), label=label if has_several_labels else None)


def numeric_columns(table: Table, time: list[int]) -> list[int]:
    """Return the indices of the columns, other than the time columns, whose first cells are numbers or blanks."""
    return [index for index in range(len(table.header)) if index not in time and _is_mostly_numeric(table.cells(index))]


def _classify_columns(table: Table, time: list[int], hints: Hints) -> _ColumnKinds:
    """Sort the columns that belong to a table's time columns, and are not skipped, into numbers, texts and a label."""
    all_numeric = set(numeric_columns(table, time))
    candidates = [
        index
        for index in _subtable_columns(table, time[0])
        if index not in time and not hints.skips(*column_aliases(table, index))
    ]
    label = next(
        (index for index in candidates if _may_be_label_column(table, index, hints, index not in all_numeric)), None
    )
    return _ColumnKinds(
        [index for index in candidates if index in all_numeric and index != label],
        [index for index in candidates if index not in all_numeric],
        label,
    )


def _with_unit_columns(table: Table, sources: list[ColumnSource], texts: list[int]) -> tuple[ColumnSource, ...]:
    """Return the sources, each with the next column to its right that holds only units, or else the first such."""
    units = [
        index
        for index in texts
        if all(is_missing(cell) or vocabulary.is_only_unit(cell) for cell in table.cells(index)[:5])
    ]
    return tuple(
        source._replace(
            unit_column=next((index for index in units if index > source.column), units[0] if units else None)
        )
        for source in sources
    )


def _find_clock(table: Table, time: list[int], hints: Hints) -> str | None:
    """Return the zone that a table's times are written in, from what it states or from a second column of times."""
    if stated := find_stated_zone(" ".join(table.header[index] for index in time), table.preamble, within_heading=True):
        return stated
    if is_utc_beside_local(table, time, hints.tz, is_named=bool(named_time_columns(table, hints.time))):
        return "UTC"
    return find_stated_zone("", table.preamble) or table.sheet.clock


def _select_value_columns(table: Table, hints: Hints, layout: Layout, numeric: list[int]) -> list[ColumnSource]:
    """Return the columns to read: those the user names, then the vendor layout's, then those with a known heading."""
    sources = _user_named_sources(table, hints, numeric)
    taken = {source.column for source in sources}
    for quantity, start in layout.columns.items():
        matches = [
            index for index in numeric if f"{vocabulary.normalise_text(table.header[index])} ".startswith(f"{start} ")
        ]
        if matches and quantity not in hints.columns and matches[0] not in taken:
            sources.append(ColumnSource(matches[0], quantity))
            taken.add(matches[0])
    # A flag rules out other columns for its quantity, in other files too. It may name a row label in this table.
    settled = {*hints.columns, *(source.quantity for source in sources if not source.by_label)}
    for index, of_flow in zip(numeric, quantities_of_flows([table.header[index] for index in numeric]), strict=True):
        quantities = [vocabulary.quantity_in(table.header[index])] if of_flow is None else of_flow
        sources += [
            ColumnSource(index, quantity, is_flow=of_flow is not None)
            for quantity in quantities
            if quantity and quantity not in settled and index not in taken
        ]
    if any(source.quantity in PRICES for source in sources):  # market files also list regional demand
        return [source for source in sources if not _is_regional_power(table, source)]
    return sources


def _is_regional_power(table: Table, source: ColumnSource) -> bool:
    """Return whether a column is in MW or MWh and not named by the user, so that it describes a region, not a site."""
    unit, is_named = vocabulary.unit_in(table.header[source.column]), source.flag or source.by_label
    return not is_named and source.quantity not in PRICES and unit is not None and unit.name.startswith("MW")


def _columns_with_same_heading(table: Table, column: int) -> list[int]:
    """Return the indices of columns that share a column's heading, itself included; none if the heading is empty."""
    return [index for index, heading in enumerate(table.header) if heading and heading == table.header[column]]


def _subtable_columns(table: Table, time: int) -> range:
    """Return the column range of the sub-table that contains a time column, where sub-tables stand side by side.

    Sub-tables are recognised by a repeated time heading. An ordinary table gives all of its columns.
    """
    time_columns = _columns_with_same_heading(table, time)
    first = time - time_columns[0] if time_columns else 0
    return range(
        first, min((first + index - time for index in time_columns if index > time), default=len(table.header))
    )


def _check_same_subtable(table: Table, time: int, sources: list[ColumnSource], hints: Hints) -> None:
    """Raise an `InputError` if a selected column belongs to a side-by-side sub-table with different timestamps."""
    for source in sources:
        for other_time in _columns_with_same_heading(table, time):
            subtable = _subtable_columns(table, other_time)
            if source.column in subtable and time not in subtable and table.cells(other_time) != table.cells(time):
                finding = f"{table.name} has tables side by side, and column {source.column + 1} has its own times."
                if hints.time:
                    raise InputError(f"{finding} Read one of the tables, with columns and --time of that table only.")
                raise ask(
                    f"{finding} Read that table?",
                    "--time",
                    [(str(other_time + 1), f"yes, with the times of {table.describe(other_time)}")],
                )


def column_aliases(table: Table, column: int) -> list[str]:
    """Return the names by which --skip may refer to a column: its heading and number, each also prefixed by "file:"."""
    names = (table.header[column], str(column + 1))
    return [*names, *(f"{file}:{name}" for file in (table.name, Path(table.name).name) for name in names)]


def _may_be_label_column(table: Table, column: int, hints: Hints, is_text: bool) -> bool:
    """Return whether a column may hold the row labels of a long table, which name the quantity of each row."""
    if not is_text:  # a numeric column is a label only if it holds a meter number that the user named
        return any(
            len(cell) >= _MIN_LONG_LABEL_LENGTH and find_flag_for_label(cell, hints)
            for cell in set(table.cells(column))
        )
    is_status = vocabulary.STATUS.search(vocabulary.normalise_text(table.header[column]))
    return not is_status and any(label_quantity(cell, hints) for cell in set(table.cells(column)))


def _may_hold_readings(table: Table, column: int) -> bool:
    """Return whether a numeric column may hold energies, powers or prices.

    It may if its heading names a unit or a quantity, or if it has decimals and its heading names nothing else.
    """
    heading = table.header[column]
    if vocabulary.unit_in(heading) or vocabulary.quantity_in(heading) or vocabulary.may_be_export(heading):
        return True
    has_decimals = any(re.search(r"\d[.,]\d", cell) for cell in table.cells(column))
    return has_decimals and not vocabulary.is_unrelated_quantity(heading)


def find_flag_for_label(label: str, hints: Hints) -> tuple[str, str] | None:
    """Return the quantity and the flag value with which the user selected the rows with a given label, or ``None``.

    The flag value is the label, optionally followed by the heading of the value column.
    """
    words = vocabulary.normalise_text(label)
    for quantity, flags in hints.columns.items():
        for flag, flag_words in zip(flags, map(vocabulary.normalise_text, flags), strict=True):
            if words and (
                flag_words == words or (len(words) >= _MIN_LONG_LABEL_LENGTH and flag_words.startswith(f"{words} "))
            ):
                return quantity, flag
    return None


def label_quantity(label: str, hints: Hints) -> str | None:
    """Return the quantity (load, PV, ...) that a row label denotes, by the user's flags or its words, or ``None``."""
    named = find_flag_for_label(label, hints)
    return named[0] if named else vocabulary.quantity_in(label)


def _is_mostly_numeric(cells: list[str]) -> bool:
    """Return whether at least half of the non-missing values among a column's first 20 cells are numbers."""
    filled = [cell for cell in cells[:20] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _user_named_sources(table: Table, hints: Hints, numeric: list[int]) -> list[ColumnSource]:
    """Return the columns that the user named, and refuse a series that is named for two quantities.

    A flag for some rows of a column narrows a flag of the same quantity for the whole column.
    """
    named = list(_named_series(table, hints, numeric))
    owners: dict[tuple[int, str | None], str] = {}
    for column, label, quantity, _ in named:
        if (owner := owners.setdefault((column, label), quantity)) != quantity and {owner, quantity} != set(PRICES):
            raise InputError(
                f"{table.name}: column {column + 1} is named by both {flag_for(owner)} and {flag_for(quantity)}. "
                "Give one of them."
            )
    sources = []
    for column in dict.fromkeys(column for column, *_ in named):
        by_label = tuple(
            (label, quantity, flag) for index, label, quantity, flag in named if index == column and label is not None
        )
        whole = {quantity: flag for index, label, quantity, flag in named if index == column and label is None}
        narrowed = {quantity for _, quantity, _ in by_label}
        sources += [
            ColumnSource(column, quantity, flag, by_label=by_label)
            for quantity, flag in whole.items()
            if quantity not in narrowed
        ] or [ColumnSource(column, vocabulary.quantity_in(table.header[column]), by_label=by_label)]
    return sources


def _named_series(table: Table, hints: Hints, numeric: list[int]) -> Iterator[tuple[int, str | None, str, str]]:
    """Yield (column, row label, quantity, flag value) for each flag that names a series in a table."""
    for quantity, flags in hints.columns.items():
        for flag in flags:
            if found := find_named_series(table, flag):
                yield *found, quantity, flag
            elif _is_name_of(flag, table):
                if (only := _find_value_column(table, numeric)) is None:
                    raise InputError(f"{table.name} has several columns of values. Name one, as in {flag}:2.")
                yield only, None, quantity, flag


def find_named_series(table: Table, flag: str) -> tuple[int, str | None] | None:
    """Return the column and row label that a flag value of the form [FILE:]COLUMN[@LABEL] names, or ``None``."""
    colons = [match.start() for match in re.finditer(":", flag)]
    wanted = next((flag[colon + 1 :] for colon in colons if _is_name_of(flag[:colon], table)), flag)
    name, has_label, label = wanted.partition("@")
    if not (has_label and name.isdecimal()) and (column := table.find(wanted)) is not None:
        return column, None
    return (column, label) if has_label and (column := table.find(name)) is not None else None


def _is_name_of(text: str, table: Table) -> bool:
    """Return whether a text is the name of a table's file or sheet, with all, some or none of its folders."""
    return bool(text) and f"/{Path(table.name).as_posix()}".endswith(f"/{Path(text).as_posix().lstrip('/')}")


def _find_value_column(table: Table, numeric: list[int]) -> int | None:
    """Return the index of a table's only column of values, or ``None`` if it is ambiguous.

    Among several numeric columns, the only one whose heading has a unit or a word such as "value" is chosen.
    """
    filled = [index for index in numeric if table.cells(index)]
    likely = [
        index
        for index in filled
        if vocabulary.VALUE.search(vocabulary.normalise_text(table.header[index]))
        or vocabulary.unit_in(table.header[index])
    ]
    return next((columns[0] for columns in (filled, likely, numeric) if len(columns) == 1), None)
