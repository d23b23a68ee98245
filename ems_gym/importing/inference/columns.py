"""Which columns of an export hold which quantity, in which unit."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ems_gym.errors import InputError, Question
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.layouts import Layout, layout_of
from ems_gym.importing.inference.timeline import clock_in
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.numbers import is_missing, is_number
from ems_gym.importing.parsing.table import Table
from ems_gym.importing.parsing.vocabulary import Unit

_VALUE = re.compile(
    r"value|valeur|wert|waarde|volume|menge|maara|mangd|volum|quantit|hoeveelheid|reading|amount|energ|power|puissance|leistung|vermogen|state"
)
_LONG_LABEL = 6
"""So many characters are no column's number, and match no flag by chance."""
_SITE_PRICES = ("buy price", "sell price")


class Source(NamedTuple):
    """A column to read. In a long table its quantity may be ``None``, since each row's label tells it."""

    column: int
    quantity: str | None
    flag: str = ""
    """How the user named it, if they did."""
    unit_column: int | None = None


class Choice(NamedTuple):
    """How to read a table. Tables with equal choices are read as one."""

    header: tuple[str, ...]
    separator: str
    layout: str
    time: tuple[int, ...]
    sources: tuple[Source, ...]
    label: int | None
    stated_unit: Unit | None
    """The one unit that the preamble or the layout names."""
    unused: tuple[int, ...]
    """The other columns of numbers that may be an energy, a power or a price."""
    clock: str | None
    """The zone that the file says its times are written in."""


def table_layout(table: Table) -> Layout:
    return layout_of(vocabulary.plain(" ".join([*table.preamble, *table.header])))


def choose(table: Table, hints: Hints) -> Choice:
    time, layout = table.time_columns(hints.time), table_layout(table)
    beside = [at for at in range(len(table.header)) if at not in time]
    all_numeric = [at for at in beside if _is_numeric(table.cells(at))]
    others = [at for at in _own_side(table, time[0]) if at in beside and not hints.skips(*names_of(table, at))]
    numeric = [at for at in others if at in all_numeric]
    texts = [at for at in others if at not in numeric]
    label = next((at for at in others if _may_be_label(table, at, hints, is_text=at in texts)), None)
    numeric = [at for at in numeric if at != label]

    sources = _by_heading(table, hints, layout, numeric)
    if numeric:  # or else a heading stands twice for another reason, as over a start and an end
        _refuse_other_sides(table, time[0], sources)
    overruled = [at for at in numeric if vocabulary.quantity_in(table.header[at]) in hints.columns]
    if not sources and len(overruled) == 1:  # the flag is for some of its rows, or for another file
        sources = [Source(overruled[0], vocabulary.quantity_in(table.header[overruled[0]]))]
    varied = label is not None and len(set(table.cells(label))) > 1
    if label is None or any(source.flag for source in sources) or len(sources) > varied:
        label = None
    elif not sources:
        sources = [Source(_value_column(table, numeric), None)]
    if not sources:
        said = {quantity for cell in table.preamble if (quantity := vocabulary.quantity_in(cell))}
        said.discard("export")  # as in the title "Export of your data"
        if len(said) != 1:
            raise unknown_columns(table)
        sources = [Source(_value_column(table, numeric), said.pop())]

    units = [
        at for at in texts if all(is_missing(cell) or vocabulary.is_only_unit(cell) for cell in table.cells(at)[:5])
    ]
    sources = [
        one._replace(unit_column=next((at for at in units if at > one.column), units[0] if units else None))
        for one in sources
    ]
    stated = {unit for cell in table.preamble if (unit := vocabulary.unit_in(cell))}
    unit = vocabulary.unit_in(layout.unit) or (stated.pop() if len(stated) == 1 else None)
    taken = {source.column for source in sources}
    unused = [at for at in all_numeric if at not in taken and _may_be_a_reading(table, at)]
    return Choice(
        header=tuple(table.header),
        separator=table.sheet.separator,
        layout=layout.name,
        time=tuple(time),
        sources=tuple(sources),
        label=label,
        stated_unit=unit,
        unused=tuple(unused),
        clock=layout.clock or clock_in(" ".join(table.header[at] for at in time), table.preamble),
    )


def _by_heading(table: Table, hints: Hints, layout: Layout, numeric: list[int]) -> list[Source]:
    """The columns that the user names, then those of the layout, then those whose headings say what they hold."""
    sources = {source.column: source for source in _named(table, hints, numeric)}
    for quantity, start in layout.columns.items():
        own = [at for at in numeric if f"{vocabulary.plain(table.header[at])} ".startswith(f"{start} ")]
        if own and quantity not in hints.columns:
            sources.setdefault(own[0], Source(own[0], quantity))
    # A flag rules out other columns for its purpose, also in other files. It may name a label of this one's rows.
    settled = {*hints.columns, *(source.quantity for source in sources.values())}
    for at in numeric:
        headed = vocabulary.quantity_in(table.header[at])
        if headed and headed not in settled:
            sources.setdefault(at, Source(at, headed))
    if any(source.quantity in PRICES for source in sources.values()):  # beside a market's price stands its demand
        return [one for one in sources.values() if not _is_a_regions(table, one)]
    return list(sources.values())


def _is_a_regions(table: Table, source: Source) -> bool:
    unit = vocabulary.unit_in(table.header[source.column])
    return not source.flag and source.quantity not in PRICES and unit is not None and unit.name.startswith("MW")


def _twins(table: Table, column: int) -> list[int]:
    """The columns with its heading. An empty heading has none."""
    return [at for at, heading in enumerate(table.header) if heading and heading == table.header[column]]


def _own_side(table: Table, time: int) -> range:
    """Where tables with the same headings stand side by side, the columns of the one that has this time column."""
    twins = _twins(table, time)
    first = time - twins[0] if twins else 0
    return range(first, min((first + at - time for at in twins if at > time), default=len(table.header)))


def _refuse_other_sides(table: Table, time: int, sources: list[Source]) -> None:
    """A column of the table beside this one must not be read against this one's times."""
    for source in sources:
        for twin in _twins(table, time):
            side = _own_side(table, twin)
            if source.column in side and time not in side and table.cells(twin) != table.cells(time):
                raise InputError(
                    f"{table.name} has tables side by side, and column {source.column + 1} has its own times. "
                    f"To read that table, add --time {twin + 1}."
                )


def names_of(table: Table, column: int) -> list[str]:
    """What --skip may call a column."""
    names = (table.header[column], str(column + 1))
    return [*names, *(f"{file}:{name}" for file in (table.name, Path(table.name).name) for name in names)]


def _may_be_label(table: Table, column: int, hints: Hints, is_text: bool) -> bool:
    if not is_text:  # a meter's number, if the user gave it
        return any(len(cell) >= _LONG_LABEL and flag_for(cell, hints) for cell in set(table.cells(column)))
    is_status = vocabulary.STATUS.search(vocabulary.plain(table.header[column]))
    return not is_status and any(label_quantity(cell, hints) for cell in set(table.cells(column)))


def _may_be_a_reading(table: Table, column: int) -> bool:
    """Its heading says so, or it has decimals and nothing says otherwise."""
    heading = table.header[column]
    if vocabulary.unit_in(heading) or vocabulary.quantity_in(heading) or vocabulary.may_be_export(heading):
        return True
    has_decimals = any(re.search(r"\d[.,]\d", cell) for cell in table.cells(column))
    return has_decimals and not vocabulary.is_something_else(heading)


def flag_for(label: str, hints: Hints) -> tuple[str, str] | None:
    """The quantity and the flag that name the rows with this label. The flag may go on with their column's heading."""
    words = vocabulary.plain(label)
    for quantity, flags in hints.columns.items():
        for flag, own in zip(flags, map(vocabulary.plain, flags), strict=True):
            if words and (own == words or (len(words) >= _LONG_LABEL and own.startswith(f"{words} "))):
                return quantity, flag
    return None


def label_quantity(label: str, hints: Hints) -> str | None:
    """The quantity of the rows of a long table that bear this label."""
    named = flag_for(label, hints)
    return named[0] if named else vocabulary.quantity_in(label)


def unit_of(name: str, heading: str, quantity: str, fallbacks: list[Unit | None], hints: Hints) -> Unit:
    """The user's unit for this quantity, else the heading's, else the user's for any, else the first fallback."""
    given, own = hints.units(), vocabulary.unit_in(heading)
    if quantity in PRICES and own and own.kind == "energy":  # "Price in cents kWh"
        own = vocabulary.unit_in(re.sub(r"(?i)([km]wh)", r" /\1", heading))
    candidates = [
        *(unit for target, unit in given if target == quantity),
        vocabulary.PER_KWH if vocabulary.plain(heading) in _SITE_PRICES else own,
        *(unit for target, unit in given if not target),
        *fallbacks,
    ]
    for unit in candidates:
        if unit and (unit.kind == "price") == (quantity in PRICES):
            return unit
    options = "/kWh, ct/kWh or /MWh" if quantity in PRICES else "W, kW, Wh or kWh"
    raise Question(
        f"{name}: the unit of {heading!r} is not stated. Give it with --unit: {options}.",
        unit="/kWh" if quantity in PRICES else "kWh",
    )


def unknown_columns(table: Table) -> InputError:
    return Question(
        f"{table.name}: cannot tell what its columns hold. Name them by number with --load, --pv, --import, "
        f"--export, --grid or --price.",
        columns={"load": _likeliest(table)},
    )


def _likeliest(table: Table) -> str:
    """Of the columns of numbers, the one with the most values."""
    counts = [len(set(filter(is_number, table.cells(at)))) for at in range(len(table.header))]
    return f"{table.name}:{counts.index(max(counts)) + 1}"


def _is_numeric(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:20] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _named(table: Table, hints: Hints, numeric: list[int]) -> Iterator[Source]:
    """The columns that the user named, as COLUMN, FILE:COLUMN, or FILE for one with a single column of values."""
    own_names = (table.name, Path(table.name).name)
    for quantity, flags in hints.columns.items():
        for flag in flags:
            wanted = flag.removeprefix(f"{own_names[0]}:").removeprefix(f"{own_names[1]}:")
            at = _value_column(table, numeric) if flag in own_names else table.find(wanted)
            if at is not None:
                yield Source(at, quantity, flag)


def _value_column(table: Table, numeric: list[int]) -> int:
    filled = [at for at in numeric if table.cells(at)]
    likely = [
        at for at in filled if _VALUE.search(vocabulary.plain(table.header[at])) or vocabulary.unit_in(table.header[at])
    ]
    for candidates in (filled, likely):
        if len(candidates) == 1:
            return candidates[0]
    raise unknown_columns(table)
