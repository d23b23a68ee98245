"""From a table's cells to a series for each column, label and block."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.inference.columns import Choice, Source, flag_for, table_layout, unit_of, unknown_columns
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.quantities import Series
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.cells import Cells, Coded
from ems_gym.importing.parsing.numbers import parse_columns, units_in
from ems_gym.importing.parsing.stamps import Stamps
from ems_gym.importing.parsing.table import Table, group_name, read_columns
from ems_gym.importing.parsing.vocabulary import Unit
from ems_gym.support.clock import LONGEST_STEP_SECONDS
from ems_gym.support.compiled import Floats, Ints

_MOST_LABELS = 200
_MOST_COLUMNS_TRIED = 12


class Rows(NamedTuple):
    stamps: Stamps
    labels: Ints
    """Rows that rightly share a stamp differ in these."""
    series: list[Series]
    unused: list[str]


def read_rows(parts: list[Table], choice: Choice, hints: Hints, inferred: list[str]) -> Rows:
    name, header = group_name(parts), choice.header
    status = next(
        (at for at, heading in enumerate(header) if vocabulary.STATUS.search(vocabulary.plain(heading))), None
    )
    extras = list({choice.label, status, *(source.unit_column for source in choice.sources)} - {None})
    wanted = [source.column for source in choice.sources]
    stamps, cells, headings = read_columns(parts, list(choice.time), wanted + extras, hints.dates, inferred)  # type: ignore[operator]
    texts = {at: _distinct(own) for at, own in zip(extras, cells[len(wanted) :], strict=True)}
    own_units = [units_in(own) for own in cells[: len(wanted)]]
    values = parse_columns(name, [(header[at], cells.pop(0)) for at in wanted], choice.separator, hints.decimal)
    if status is not None:
        powers = [own for own, source in zip(values, choice.sources, strict=True) if source.quantity not in PRICES]
        _zero_where_said(powers, texts[status], inferred)
    kept = _without_totals(parts, choice, hints, stamps, inferred)

    blocks = [_blocks(header[at], own, len(kept)) for at, own in zip(wanted, headings, strict=False)]
    labels = (
        texts[choice.label] if choice.label is not None else _label_of_repeats(parts, choice, hints, stamps, blocks[0])
    )
    if len(labels.texts) > _MOST_LABELS:
        raise unknown_columns(parts[0])
    series, unused = [], []
    for source, column, block, cell_units in zip(choice.sources, values, blocks, own_units, strict=True):
        for heading, quantity, flag, within in _parts(parts[0], source, labels, block, hints):
            own = column if within is None else np.where(within, column, np.nan)
            if np.isnan(own).all():
                continue
            if quantity is None:
                unused.append(heading)
                continue
            stated = _stated_units(name, heading, texts.get(source.unit_column), own)
            fallbacks = [*stated, *map(vocabulary.unit_in, cell_units.texts if cell_units else []), choice.stated_unit]
            unit = unit_of(name, heading, quantity, fallbacks, hints)
            if cell_units:
                unit, own = _in_one_unit(name, heading, unit, own, cell_units)
            series.append(Series(heading, quantity, unit, own if kept.all() else own[kept], flag, source.column))
    if not series and not unused:
        raise unknown_columns(parts[0])
    codes = labels.codes.astype(np.int64) * len(blocks[0].texts) + blocks[0].codes
    if not kept.all():
        stamps, codes = Stamps(stamps.seconds[kept], stamps.offsets[kept], stamps.marks), codes[kept]
    return Rows(stamps, codes, series, unused)


def _parts(
    table: Table, source: Source, labels: Coded, blocks: Coded, hints: Hints
) -> Iterator[tuple[str, str | None, str, np.ndarray | None]]:
    """Each series within a column: its heading, its quantity if it is wanted, the flag that named it, and its rows."""
    own_heading, another_series = table.header[source.column], table_layout(table).skip
    for block, block_heading in enumerate(blocks.texts):
        is_own = not block_heading
        for code, label in enumerate(labels.texts):
            words = label if is_own else f"{label} {block_heading}".strip()
            quantity, flag = flag_for(words, hints) or (vocabulary.quantity_in(words), "")
            if not flag and quantity in (None, source.quantity) and not vocabulary.is_something_else(words):
                quantity, flag = source.quantity, source.flag
            is_another = another_series and f" {another_series} " in f" {vocabulary.plain(label)} " and not flag
            if is_another or hints.skips(words) or (quantity in hints.columns and not flag):
                quantity = None
            is_all = len(labels.texts) == len(blocks.texts) == 1
            within = None if is_all else (labels.codes == code) & (blocks.codes == block)
            yield f"{label} {own_heading}".strip() if is_own else words, quantity, flag, within


def _distinct(cells: Cells) -> Coded:
    """A code for each cell, and the text of each code. Case, spacing and punctuation make no difference."""
    codes, texts = cells.grouped(vocabulary.plain)
    return Coded(codes, [text.strip() for text in texts])


def _blocks(first: str, headings: dict[int, str], count: int) -> Coded:
    """Under which heading each row stands, where blocks are stacked. The first heading is written as an empty one."""
    if not headings:
        return Coded(np.zeros(count, np.int8), [""])
    codes, texts = _distinct(
        Cells.of(["" if vocabulary.plain(text) == vocabulary.plain(first) else text for text in headings.values()])
    )
    return Coded(codes.repeat(np.diff([*headings, count])), texts)


def _label_of_repeats(parts: list[Table], choice: Choice, hints: Hints, stamps: Stamps, blocks: Coded) -> Coded:
    """Where many times repeat, the column that best tells their rows apart. Its second value may come late."""
    best = Coded(np.zeros(len(stamps.seconds), np.int8), [""])

    def rows_told_apart(labels: Coded) -> int:
        return len(np.unique((stamps.seconds * len(blocks.texts) + blocks.codes) * _MOST_LABELS + labels.codes))

    taken = {*choice.time, *choice.unused, *(source.column for source in choice.sources)}
    others = [at for at in range(len(choice.header)) if at not in taken][:_MOST_COLUMNS_TRIED]
    if not others or (np.diff(stamps.seconds) > 0).all():
        return best
    if (most := rows_told_apart(best)) > 0.99 * len(stamps.seconds):
        return best
    most += len(stamps.seconds) // 100 + 12  # more than a clock that is put back would repeat
    for labels in map(_distinct, read_columns(parts, list(choice.time), others, hints.dates, []).cells):
        if len(labels.texts) <= _MOST_LABELS and (count := rows_told_apart(labels)) > most:
            best, most = labels, count
    return best


def _without_totals(
    parts: list[Table], choice: Choice, hints: Hints, stamps: Stamps, inferred: list[str]
) -> np.ndarray:
    """Which rows are readings. One whose own end lies many hours after its start is a total."""
    kept, end = np.ones(len(stamps.seconds), bool), parts[0].end_column(list(choice.time))
    if end is not None:
        with suppress(InputError):  # ends that cannot be read tell nothing
            ends = read_columns(parts, [end], [end], hints.dates, []).stamps.seconds
            if len(ends) == len(kept) and (ends - stamps.seconds <= LONGEST_STEP_SECONDS).any():
                kept = ends - stamps.seconds <= LONGEST_STEP_SECONDS
    if not kept.all():
        inferred.append(f"left out {(~kept).sum()} rows that span over 6 hours, and so are totals")
    return kept


def _zero_where_said(values: list[Floats], status: Coded, inferred: list[str]) -> None:
    says_none = np.array([bool(vocabulary.NO_CONSUMPTION.search(vocabulary.plain(text))) for text in status.texts])
    for column in values:
        if (blank := says_none[status.codes] & np.isnan(column)).any():
            column[blank] = 0.0
            inferred.append(f"took {blank.sum()} blanks to be 0, as their status says")


def _stated_units(name: str, heading: str, units: Coded | None, values: Floats) -> list[Unit | None]:
    """What a column of units says of these rows."""
    if units is None:
        return []
    stated = {vocabulary.unit_in(units.texts[code]) for code in np.unique(units.codes[~np.isnan(values)])} - {None}
    if len(stated) > 1:
        raise InputError(f"{name}: the unit of {heading!r} changes within the file. Split the file there.")
    return list(stated)


def _in_one_unit(name: str, heading: str, usual: Unit, values: Floats, cells: Coded) -> tuple[Unit, Floats]:
    """A cell's own unit overrules its heading's."""
    units = [vocabulary.unit_in(text) or usual for text in cells.texts]
    present = [units[code] for code in np.unique(cells.codes[np.nan_to_num(values) != 0])] or [usual]
    if len({unit.kind for unit in present}) > 1:
        raise InputError(f"{name}: the cells of {heading!r} hold both energies and powers. Correct their units.")
    return present[0], values * np.array([unit.factor / present[0].factor for unit in units])[cells.codes]
