"""Parsing a table's cells into one series for each column, row label and stacked block."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.inference.columns import (
    ColumnSource,
    TablePlan,
    detect_layout,
    find_flag_for_label,
    resolve_unit,
    unknown_columns_error,
)
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.quantities import ReadingSeries
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.cells import CategoricalColumn, Cells
from ems_gym.importing.parsing.numbers import parse_columns, units_in
from ems_gym.importing.parsing.stamps import ParsedTimestamps
from ems_gym.importing.parsing.table import Table, group_name, read_columns
from ems_gym.importing.parsing.vocabulary import Unit
from ems_gym.support.clock import LONGEST_STEP_SECONDS
from ems_gym.support.compiled import Floats, Ints

_MAX_ROW_LABELS = 200
"""Maximum number of distinct values in a column that is used to label the rows of a long table."""
_MAX_LABEL_COLUMNS_TRIED = 12
"""Maximum number of columns that are tried as the label that tells apart rows with the same timestamp."""


class ParsedRows(NamedTuple):
    """The parsed rows of a table: timestamps, row label codes, series of readings, and the headings left unused."""

    stamps: ParsedTimestamps
    labels: Ints
    """An integer for each row. Rows that legitimately share a timestamp have different integers."""
    series: list[ReadingSeries]
    unused: list[str]


def read_rows(parts: list[Table], plan: TablePlan, hints: Hints, inferred: list[str]) -> ParsedRows:
    """Parse tables that share a header into timestamps and one series of readings for each column, label and block.

    Notes on what was assumed or repaired are appended to ``inferred``.
    """
    name, header = group_name(parts), plan.header
    status = next(
        (index for index, heading in enumerate(header) if vocabulary.STATUS.search(vocabulary.normalise_text(heading))),
        None,
    )
    extras = list({plan.label, status, *(source.unit_column for source in plan.sources)} - {None})
    wanted = [source.column for source in plan.sources]
    stamps, cells, headings = read_columns(parts, list(plan.time), wanted + extras, hints.dates, inferred)  # type: ignore[operator]
    texts = {
        index: _encode_cells(column_cells) for index, column_cells in zip(extras, cells[len(wanted) :], strict=True)
    }
    units_by_column = [units_in(column_cells) for column_cells in cells[: len(wanted)]]
    values = parse_columns(name, [(header[index], cells.pop(0)) for index in wanted], plan.separator, hints.decimal)
    if status is not None:
        powers = [
            readings for readings, source in zip(values, plan.sources, strict=True) if source.quantity not in PRICES
        ]
        _zero_blanks_by_status(powers, texts[status], inferred)
    kept = _mask_of_readings(parts, plan, hints, stamps, inferred)

    blocks = [
        _encode_block_headings(header[index], by_row, len(kept))
        for index, by_row in zip(wanted, headings, strict=False)
    ]
    labels = (
        texts[plan.label]
        if plan.label is not None
        else _find_disambiguating_labels(parts, plan, hints, stamps, blocks[0])
    )
    if len(labels.texts) > _MAX_ROW_LABELS:
        raise unknown_columns_error(parts[0])
    series, unused = [], []
    for source, column, block, cell_units in zip(plan.sources, values, blocks, units_by_column, strict=True):
        for heading, quantity, flag, within in _split_column(parts[0], source, labels, block, hints):
            readings = column if within is None else np.where(within, column, np.nan)
            if np.isnan(readings).all():
                continue
            if quantity is None:
                unused.append(heading)
                continue
            stated = _units_from_unit_column(name, heading, texts.get(source.unit_column), readings)
            fallbacks = [*stated, *map(vocabulary.unit_in, cell_units.texts if cell_units else []), plan.stated_unit]
            unit = resolve_unit(name, heading, quantity, fallbacks, hints)
            if cell_units:
                unit, readings = _convert_to_one_unit(name, heading, unit, readings, cell_units)
            series.append(
                ReadingSeries(heading, quantity, unit, readings if kept.all() else readings[kept], flag, source.column)
            )
    if not series and not unused:
        raise unknown_columns_error(parts[0])
    codes = labels.codes.astype(np.int64) * len(blocks[0].texts) + blocks[0].codes
    if not kept.all():
        stamps, codes = ParsedTimestamps(stamps.seconds[kept], stamps.offsets[kept], stamps.marks), codes[kept]
    return ParsedRows(stamps, codes, series, unused)


def _split_column(
    table: Table, source: ColumnSource, labels: CategoricalColumn, blocks: CategoricalColumn, hints: Hints
) -> Iterator[tuple[str, str | None, str, np.ndarray | None]]:
    """Yield (heading, quantity, flag, row mask) for each series in one column, split by row label and stacked block.

    The quantity is ``None`` for a series to leave out, and the mask is ``None`` if the series is the whole column.
    """
    column_heading, skipped_label = table.header[source.column], detect_layout(table).skip
    for block, block_heading in enumerate(blocks.texts):
        is_first_heading = not block_heading
        for code, label in enumerate(labels.texts):
            words = label if is_first_heading else f"{label} {block_heading}".strip()
            quantity, flag = find_flag_for_label(words, hints) or (vocabulary.quantity_in(words), "")
            if not flag and quantity in (None, source.quantity) and not vocabulary.is_unrelated_quantity(words):
                quantity, flag = source.quantity, source.flag
            is_skipped = skipped_label and f" {skipped_label} " in f" {vocabulary.normalise_text(label)} " and not flag
            if is_skipped or hints.skips(words) or (quantity in hints.columns and not flag):
                quantity = None
            is_whole_column = len(labels.texts) == len(blocks.texts) == 1
            row_mask = None if is_whole_column else (labels.codes == code) & (blocks.codes == block)
            yield f"{label} {column_heading}".strip() if is_first_heading else words, quantity, flag, row_mask


def _encode_cells(cells: Cells) -> CategoricalColumn:
    """Return an integer code for each cell and the text of each code, ignoring case, spacing and punctuation."""
    codes, texts = cells.grouped(vocabulary.normalise_text)
    return CategoricalColumn(codes, [text.strip() for text in texts])


def _encode_block_headings(first: str, headings: dict[int, str], count: int) -> CategoricalColumn:
    """Return a code for the heading that each row stands under, in a table of vertically stacked blocks.

    The text of the first heading is replaced by "".
    """
    if not headings:
        return CategoricalColumn(np.zeros(count, np.int8), [""])
    codes, texts = _encode_cells(
        Cells.of(
            [
                "" if vocabulary.normalise_text(text) == vocabulary.normalise_text(first) else text
                for text in headings.values()
            ]
        )
    )
    return CategoricalColumn(codes.repeat(np.diff([*headings, count])), texts)


def _find_disambiguating_labels(
    parts: list[Table], plan: TablePlan, hints: Hints, stamps: ParsedTimestamps, blocks: CategoricalColumn
) -> CategoricalColumn:
    """Return the coded column that best tells apart rows with the same timestamp, or one blank label if few repeat.

    Whole columns are read, because a column's second value may first appear late in the file.
    """
    best = CategoricalColumn(np.zeros(len(stamps.seconds), np.int8), [""])

    def rows_told_apart(labels: CategoricalColumn) -> int:
        """Return the number of distinct (timestamp, block, label) combinations that a candidate label column gives."""
        return len(np.unique((stamps.seconds * len(blocks.texts) + blocks.codes) * _MAX_ROW_LABELS + labels.codes))

    taken = {*plan.time, *plan.unused, *(source.column for source in plan.sources)}
    others = [index for index in range(len(plan.header)) if index not in taken][:_MAX_LABEL_COLUMNS_TRIED]
    if not others or (np.diff(stamps.seconds) > 0).all():
        return best
    if (best_count := rows_told_apart(best)) > 0.99 * len(stamps.seconds):
        return best
    best_count += len(stamps.seconds) // 100 + 12  # more repeats than the end of summer time explains
    for labels in map(_encode_cells, read_columns(parts, list(plan.time), others, hints.dates, []).cells):
        if len(labels.texts) <= _MAX_ROW_LABELS and (count := rows_told_apart(labels)) > best_count:
            best, best_count = labels, count
    return best


def _mask_of_readings(
    parts: list[Table], plan: TablePlan, hints: Hints, stamps: ParsedTimestamps, inferred: list[str]
) -> np.ndarray:
    """Return a mask that is true for rows of readings, and false for rows of totals, which span more than 6 hours."""
    kept, end = np.ones(len(stamps.seconds), bool), parts[0].end_column(list(plan.time))
    if end is not None:
        with suppress(InputError):  # if the end times cannot be parsed, keep every row
            ends = read_columns(parts, [end], [end], hints.dates, []).stamps.seconds
            if len(ends) == len(kept) and (ends - stamps.seconds <= LONGEST_STEP_SECONDS).any():
                kept = ends - stamps.seconds <= LONGEST_STEP_SECONDS
    if not kept.all():
        inferred.append(f"left out {(~kept).sum()} rows that span over 6 hours, and so are totals")
    return kept


def _zero_blanks_by_status(values: list[Floats], status: CategoricalColumn, inferred: list[str]) -> None:
    """Set missing readings to 0, in place, in the rows whose status column says that there was no consumption."""
    means_no_consumption = np.array(
        [bool(vocabulary.NO_CONSUMPTION.search(vocabulary.normalise_text(text))) for text in status.texts]
    )
    for column in values:
        if (blank := means_no_consumption[status.codes] & np.isnan(column)).any():
            column[blank] = 0.0
            inferred.append(f"took {blank.sum()} blanks to be 0, as their status says")


def _units_from_unit_column(
    name: str, heading: str, units: CategoricalColumn | None, values: Floats
) -> list[Unit | None]:
    """Return the unit that a separate unit column states for a series, as a list of at most one; raise if it varies."""
    if units is None:
        return []
    stated = {vocabulary.unit_in(units.texts[code]) for code in np.unique(units.codes[~np.isnan(values)])} - {None}
    if len(stated) > 1:
        raise InputError(f"{name}: the unit of {heading!r} changes within the file. Split the file there.")
    return list(stated)


def _convert_to_one_unit(
    name: str, heading: str, default_unit: Unit, values: Floats, cells: CategoricalColumn
) -> tuple[Unit, Floats]:
    """Convert values whose cells carry their own units to one common unit, and return that unit and the values.

    A cell's own unit overrules the heading's. A mix of energies and powers raises `InputError`.
    """
    units = [vocabulary.unit_in(text) or default_unit for text in cells.texts]
    present = [units[code] for code in np.unique(cells.codes[np.nan_to_num(values) != 0])] or [default_unit]
    if len({unit.kind for unit in present}) > 1:
        raise InputError(f"{name}: the cells of {heading!r} hold both energies and powers. Correct their units.")
    return present[0], values * np.array([unit.factor / present[0].factor for unit in units])[cells.codes]
