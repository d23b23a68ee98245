"""Inferring which columns of an exported table hold which quantity, and in which unit.

The user's flags come first, then the known vendor layouts, then the words in the headings. A table may be wide, with
one column for each quantity, or long, with one column of values and a label column that names each row's quantity.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ems_gym.errors import AmbiguousFileError, InputError
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.layouts import Layout, match_layout
from ems_gym.importing.inference.timeline import find_stated_zone
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.numbers import is_missing, is_number
from ems_gym.importing.parsing.table import Table
from ems_gym.importing.parsing.vocabulary import Unit

_VALUE_HEADING_PATTERN = re.compile(
    r"value|valeur|wert|waarde|volume|menge|maara|mangd|volum|quantit|hoeveelheid|reading|amount|energ|power|puissance|leistung|vermogen|state"
)
"""Pattern for words, in several languages, that mark a heading as the column of measured values."""
_MIN_LONG_LABEL_LENGTH = 6
"""Minimum length, in characters, at which a row label may be a meter number or match only the start of a flag.

A label this long cannot be a column number, and does not match a flag by chance.
"""
_SITE_PRICE_HEADINGS = ("buy price", "sell price")
"""Normalised headings of a site file's two price columns, whose values are per kWh although they state no unit."""


class ColumnSource(NamedTuple):
    """One table column to read, with the quantity that it holds and the column that states its unit, if any.

    In a long table the quantity may be ``None``, because each row's label names the quantity.
    """

    column: int
    quantity: str | None
    flag: str = ""
    """The value of the flag with which the user named this column, or "" if the column was inferred."""
    unit_column: int | None = None


class TablePlan(NamedTuple):
    """How to read a table: its time, value and label columns, unit and zone. Tables with equal plans are joined."""

    header: tuple[str, ...]
    separator: str
    layout: str
    time: tuple[int, ...]
    sources: tuple[ColumnSource, ...]
    label: int | None
    stated_unit: Unit | None
    """The unit that the vendor layout names, or else the only unit named in the lines above the header."""
    unused: tuple[int, ...]
    """Indices of the numeric columns that are not read but may hold an energy, a power or a price."""
    clock: str | None
    """The time zone that the file says its timestamps are written in."""


def detect_layout(table: Table) -> Layout:
    """Return the known vendor layout that matches a table's header and preamble, or an empty layout if none does."""
    return match_layout(vocabulary.normalise_text(" ".join([*table.preamble, *table.header])))


def plan_table(table: Table, hints: Hints) -> TablePlan:
    """Decide which columns of a table hold the timestamps, values, row labels and units, and return that plan."""
    time, layout = table.time_columns(hints.time), detect_layout(table)
    non_time = [index for index in range(len(table.header)) if index not in time]
    all_numeric = [index for index in non_time if _is_mostly_numeric(table.cells(index))]
    candidates = [
        index
        for index in _subtable_columns(table, time[0])
        if index in non_time and not hints.skips(*column_aliases(table, index))
    ]
    numeric = [index for index in candidates if index in all_numeric]
    texts = [index for index in candidates if index not in numeric]
    label = next(
        (index for index in candidates if _may_be_label_column(table, index, hints, is_text=index in texts)), None
    )
    numeric = [index for index in numeric if index != label]

    sources = _select_value_columns(table, hints, layout, numeric)
    if numeric:  # otherwise a heading repeats for another reason, such as over a start and an end time
        _check_same_subtable(table, time[0], sources)
    overruled = [index for index in numeric if vocabulary.quantity_in(table.header[index]) in hints.columns]
    if not sources and len(overruled) == 1:  # the flag names only some of its rows, or another file
        sources = [ColumnSource(overruled[0], vocabulary.quantity_in(table.header[overruled[0]]))]
    has_several_labels = label is not None and len(set(table.cells(label))) > 1
    if label is None or any(source.flag for source in sources) or len(sources) > has_several_labels:
        label = None
    elif not sources:
        sources = [ColumnSource(_find_value_column(table, numeric), None)]
    if not sources:
        stated_quantities = {quantity for cell in table.preamble if (quantity := vocabulary.quantity_in(cell))}
        stated_quantities.discard("export")  # as in the title "Export of your data"
        if len(stated_quantities) != 1:
            raise unknown_columns_error(table)
        sources = [ColumnSource(_find_value_column(table, numeric), stated_quantities.pop())]

    units = [
        index
        for index in texts
        if all(is_missing(cell) or vocabulary.is_only_unit(cell) for cell in table.cells(index)[:5])
    ]
    sources = [
        source._replace(
            unit_column=next((index for index in units if index > source.column), units[0] if units else None)
        )
        for source in sources
    ]
    stated = {unit for cell in table.preamble if (unit := vocabulary.unit_in(cell))}
    unit = vocabulary.unit_in(layout.unit) or (stated.pop() if len(stated) == 1 else None)
    taken = {source.column for source in sources}
    unused = [index for index in all_numeric if index not in taken and _may_hold_readings(table, index)]
    return TablePlan(
        header=tuple(table.header),
        separator=table.sheet.separator,
        layout=layout.name,
        time=tuple(time),
        sources=tuple(sources),
        label=label,
        stated_unit=unit,
        unused=tuple(unused),
        clock=layout.clock or find_stated_zone(" ".join(table.header[index] for index in time), table.preamble),
    )


def _select_value_columns(table: Table, hints: Hints, layout: Layout, numeric: list[int]) -> list[ColumnSource]:
    """Return the columns to read: those the user names, then the vendor layout's, then those with a known heading."""
    sources = {source.column: source for source in _user_named_columns(table, hints, numeric)}
    for quantity, start in layout.columns.items():
        matches = [
            index for index in numeric if f"{vocabulary.normalise_text(table.header[index])} ".startswith(f"{start} ")
        ]
        if matches and quantity not in hints.columns:
            sources.setdefault(matches[0], ColumnSource(matches[0], quantity))
    # A flag rules out other columns for its quantity, in other files too. It may name a row label in this table.
    settled = {*hints.columns, *(source.quantity for source in sources.values())}
    for index in numeric:
        heading_quantity = vocabulary.quantity_in(table.header[index])
        if heading_quantity and heading_quantity not in settled:
            sources.setdefault(index, ColumnSource(index, heading_quantity))
    if any(source.quantity in PRICES for source in sources.values()):  # market files also list regional demand
        return [source for source in sources.values() if not _is_regional_power(table, source)]
    return list(sources.values())


def _is_regional_power(table: Table, source: ColumnSource) -> bool:
    """Return whether a column is in MW or MWh and not named by the user, so that it describes a region, not a site."""
    unit = vocabulary.unit_in(table.header[source.column])
    return not source.flag and source.quantity not in PRICES and unit is not None and unit.name.startswith("MW")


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


def _check_same_subtable(table: Table, time: int, sources: list[ColumnSource]) -> None:
    """Raise `InputError` if a selected column belongs to a side-by-side sub-table with different timestamps."""
    for source in sources:
        for other_time in _columns_with_same_heading(table, time):
            subtable = _subtable_columns(table, other_time)
            if source.column in subtable and time not in subtable and table.cells(other_time) != table.cells(time):
                raise InputError(
                    f"{table.name} has tables side by side, and column {source.column + 1} has its own times. "
                    f"To read that table, add --time {other_time + 1}."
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


def resolve_unit(name: str, heading: str, quantity: str, fallbacks: list[Unit | None], hints: Hints) -> Unit:
    """Return the unit of a column, or raise an `AmbiguousFileError` that asks for --unit if nothing states it.

    The order of priority is the user's unit for this quantity, the heading's unit, the user's unit for all quantities,
    and then the fallbacks. A price takes only a price unit, and any other quantity only an energy or power unit.
    """
    user_units, heading_unit = hints.units(), vocabulary.unit_in(heading)
    if quantity in PRICES and heading_unit and heading_unit.kind == "energy":  # "Price in cents kWh"
        heading_unit = vocabulary.unit_in(re.sub(r"(?i)([km]wh)", r" /\1", heading))
    candidates = [
        *(unit for target, unit in user_units if target == quantity),
        vocabulary.PER_KWH if vocabulary.normalise_text(heading) in _SITE_PRICE_HEADINGS else heading_unit,
        *(unit for target, unit in user_units if not target),
        *fallbacks,
    ]
    for unit in candidates:
        if unit and (unit.kind == "price") == (quantity in PRICES):
            return unit
    options = "/kWh, ct/kWh or /MWh" if quantity in PRICES else "W, kW, Wh or kWh"
    raise AmbiguousFileError(
        f"{name}: the unit of {heading!r} is not stated. Give it with --unit: {options}.",
        unit="/kWh" if quantity in PRICES else "kWh",
    )


def unknown_columns_error(table: Table) -> InputError:
    """Build the error that asks the user to name a table's columns, because their quantities cannot be inferred."""
    return AmbiguousFileError(
        f"{table.name}: cannot tell what its columns hold. Name them by number with --load, --pv, --import, "
        f"--export, --grid or --price.",
        columns={"load": _guess_load_column(table)},
    )


def _guess_load_column(table: Table) -> str:
    """Return "file:number" for the column with the most distinct numbers, as a trial answer for the load column."""
    counts = [len(set(filter(is_number, table.cells(index)))) for index in range(len(table.header))]
    return f"{table.name}:{counts.index(max(counts)) + 1}"


def _is_mostly_numeric(cells: list[str]) -> bool:
    """Return whether at least half of the non-missing values among a column's first 20 cells are numbers."""
    filled = [cell for cell in cells[:20] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _user_named_columns(table: Table, hints: Hints, numeric: list[int]) -> Iterator[ColumnSource]:
    """Yield the columns that the user named as COLUMN, as FILE:COLUMN, or as FILE if it has one column of values."""
    file_names = (table.name, Path(table.name).name)
    for quantity, flags in hints.columns.items():
        for flag in flags:
            wanted = flag.removeprefix(f"{file_names[0]}:").removeprefix(f"{file_names[1]}:")
            index = _find_value_column(table, numeric) if flag in file_names else table.find(wanted)
            if index is not None:
                yield ColumnSource(index, quantity, flag)


def _find_value_column(table: Table, numeric: list[int]) -> int:
    """Return the index of a table's only column of values, or raise an `AmbiguousFileError` if it is ambiguous.

    Among several numeric columns, the only one whose heading has a unit or a word such as "value" is chosen.
    """
    filled = [index for index in numeric if table.cells(index)]
    likely = [
        index
        for index in filled
        if _VALUE_HEADING_PATTERN.search(vocabulary.normalise_text(table.header[index]))
        or vocabulary.unit_in(table.header[index])
    ]
    for candidates in (filled, likely):
        if len(candidates) == 1:
            return candidates[0]
    raise unknown_columns_error(table)
