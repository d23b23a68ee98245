"""Which columns of an export hold which quantity, in which unit."""

import re
from pathlib import Path
from typing import NamedTuple

from ems_gym.errors import InputError
from ems_gym.importing import vocabulary
from ems_gym.importing.hints import PRICES, Hints
from ems_gym.importing.layouts import Layout, layout_of
from ems_gym.importing.numbers import is_missing, is_number
from ems_gym.importing.table import Table
from ems_gym.importing.vocabulary import Unit

_VALUE = re.compile(
    r"value|valeur|wert|waarde|volume|menge|quantit|hoeveelheid|reading|amount|energ|power|puissance|leistung|vermogen|state"
)
_SITE_PRICES = ("buy price", "sell price")


class Source(NamedTuple):
    """A column to read. Its quantity is ``None`` in a long table, where each row's label tells it."""

    column: int
    quantity: str | None
    named: bool = False
    """Whether the user or a layout chose it."""


class Choice(NamedTuple):
    """How to read a table. Tables with equal choices are read as one."""

    header: tuple[str, ...]
    separator: str
    layout: str
    time: tuple[int, ...]
    sources: tuple[Source, ...]
    label: int | None
    unit_column: int | None
    stated_unit: Unit | None
    """The one unit that the preamble names."""


def table_layout(table: Table) -> Layout:
    return layout_of(vocabulary.plain(" ".join([*table.preamble, *table.header])))


def choose(table: Table, hints: Hints) -> Choice:
    time, layout = table.time_columns(hints.time), table_layout(table)
    others = [at for at in range(len(table.header)) if at not in time]
    numeric = [at for at in others if _is_numeric(table.cells(at))]
    texts = [at for at in others if at not in numeric]
    unit_column = next((at for at in texts if all(map(vocabulary.is_only_unit, table.cells(at)[:5]))), None)
    label = next((at for at in texts if any(label_quantity(cell, hints) for cell in set(table.cells(at)))), None)
    stated = {unit for cell in table.preamble if (unit := vocabulary.unit_in(cell))}

    named = _named(table, hints, numeric)
    headed = {at: quantity for at in numeric if (quantity := vocabulary.quantity_in(table.header[at]))}
    for quantity, start in layout.columns.items():
        own = [at for at in numeric if vocabulary.plain(table.header[at]).startswith(start)]
        if own and quantity not in named.values():
            named.setdefault(own[0], quantity)
    sources = [Source(at, quantity, True) for at, quantity in named.items()]
    sources += [
        Source(at, quantity) for at, quantity in headed.items() if at not in named and quantity not in named.values()
    ]
    varied = label is not None and len(set(table.cells(label))) > 1
    if label is not None and not named and (not sources or (varied and len(sources) == 1)):
        sources = [Source(sources[0].column if sources else _value_column(table, numeric), None)]
    else:
        label = None
    if not sources:
        said = {quantity for cell in table.preamble if (quantity := vocabulary.quantity_in(cell))}
        said.discard("export")  # as in the title "Export of your data"
        if len(said) != 1:
            raise unknown_columns(table)
        sources = [Source(_value_column(table, numeric), said.pop())]
    unit = stated.pop() if len(stated) == 1 else None
    return Choice(
        tuple(table.header), table.sheet.separator, layout.name, tuple(time), tuple(sources), label, unit_column, unit
    )


def label_quantity(label: str, hints: Hints) -> str | None:
    """The quantity of the rows of a long table that bear this label."""
    for quantity, wanted in hints.columns.items():
        if vocabulary.plain(wanted) == vocabulary.plain(label):
            return quantity
    return vocabulary.quantity_in(label)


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
    raise InputError(f"{name}: the unit of {heading!r} is not stated. Give it with --unit: {options}.")


def unknown_columns(table: Table) -> InputError:
    return InputError(
        f"{table.name}: cannot tell what the columns {table.headings} hold. Name them with --load, --pv, --import, "
        "--export, --grid or --price."
    )


def _is_numeric(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:20] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _named(table: Table, hints: Hints, numeric: list[int]) -> dict[int, str]:
    """The columns that the user named, as COLUMN, FILE:COLUMN, or FILE for one with a single column of values."""
    named = {}
    own_names = (table.name, Path(table.name).name)
    for quantity, wanted in hints.columns.items():
        if wanted in own_names:
            named[_value_column(table, numeric)] = quantity
            continue
        for prefix in own_names:
            wanted = wanted.removeprefix(f"{prefix}:")
        if (at := table.find(wanted)) is not None:
            named[at] = quantity
    return named


def _value_column(table: Table, numeric: list[int]) -> int:
    filled = [at for at in numeric if table.cells(at)]
    likely = [
        at for at in filled if _VALUE.search(vocabulary.plain(table.header[at])) or vocabulary.unit_in(table.header[at])
    ]
    for candidates in (filled, likely):
        if len(candidates) == 1:
            return candidates[0]
    raise unknown_columns(table)
