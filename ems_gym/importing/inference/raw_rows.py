"""Parsing a table's cells into one series of numbers for each column, row label and stacked block."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.inference.columns import ColumnSource, TablePlan
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.time_columns import find_end_column
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.cells import CategoricalColumn, Cells
from ems_gym.importing.parsing.numbers import parse_columns, parse_roughly, units_in
from ems_gym.importing.parsing.stamps import ParsedTimestamps
from ems_gym.importing.parsing.table import Table, group_name, read_columns
from ems_gym.support.clock import LONGEST_STEP_SECONDS
from ems_gym.support.compiled import Floats, Ints

_MAX_ROW_LABELS = 200
"""Maximum number of distinct values in a column that is used to label the rows of a long table."""
_MAX_LABEL_COLUMNS_TRIED = 12
"""Maximum number of columns that are tried as the label that tells apart rows with the same timestamp."""


class RawSeries(NamedTuple):
    """The numbers in one column under one row label, before their quantity and unit are known."""

    source: ColumnSource
    label: str | None
    """The label of the rows and the heading of their block, or ``None`` if the table has neither."""
    heading: str
    values: Floats
    """A number for each row of the table, with NaN for blanks and for the rows of other labels."""
    unit_texts: list[str]
    """What a separate unit column says in the rows of this series."""
    cell_units: CategoricalColumn | None

    def samples(self) -> str:
        """Return the first three distinct values other than 0 and the largest value as text, for a question."""
        distinct = pd.unique(self.values[np.nan_to_num(self.values) != 0][:1000])
        first = ", ".join(f"{value:.7g}" for value in distinct[:3]) or "0"
        return f"{first}, up to {np.nanmax(self.values):.7g}" if len(distinct) > 3 else first


class RawRows(NamedTuple):
    """The parsed rows of a table: timestamps, row label codes, and an iterator over the series that are not empty."""

    stamps: ParsedTimestamps
    labels: Ints
    """An integer for each row. Rows that legitimately share a timestamp have different integers."""
    series: Iterator[RawSeries]


def read_raw_rows(
    parts: list[Table], plan: TablePlan, hints: Hints, inferred: list[str], rough: bool = False
) -> RawRows:
    """Parse tables that share a header into timestamps and one series for each column, label and block.

    Notes on what was assumed or repaired are appended to ``inferred``. With ``rough``, cells that are not clearly
    numbers raise no error.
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
    if rough:
        values = [parse_roughly(cells.pop(0), hints.decimal) for _ in wanted]
    else:
        values = parse_columns(name, [(header[index], cells.pop(0)) for index in wanted], plan.separator, hints.decimal)
    if status is not None:
        powers = [
            readings for readings, source in zip(values, plan.sources, strict=True) if source.quantity not in PRICES
        ]
        _zero_blanks_by_status(powers, texts[status], inferred)
    kept = _rows_of_readings(parts, plan, hints, stamps, inferred)
    blocks = [
        _encode_block_headings(header[index], by_row, len(stamps.seconds))
        for index, by_row in zip(wanted, headings, strict=False)
    ]
    labels = texts[plan.label] if plan.label is not None else _find_labels(parts, plan, hints, stamps, blocks[0])
    if len(labels.texts) > _MAX_ROW_LABELS:
        raise InputError(
            f"{name} is too large: column {plan.label + 1} has over {_MAX_ROW_LABELS} different labels. "  # type: ignore[operator]
            "Export one meter, or leave that column out with --skip."
        )

    def series() -> Iterator[RawSeries]:
        """Yield the series of each column in turn."""
        for source, column, block, cell_units in zip(plan.sources, values, blocks, units_by_column, strict=True):
            units = texts.get(source.unit_column)
            for label, heading, within in _split_column(header[source.column], labels, block):
                readings = column if within is None else np.where(within, column, np.nan)
                if not (is_blank := np.isnan(readings[kept])).all():
                    stated = [units.texts[code] for code in np.unique(units.codes[kept][~is_blank])] if units else []
                    in_cells = cell_units and cell_units._replace(codes=cell_units.codes[kept])
                    yield RawSeries(source, label, heading, readings[kept], stated, in_cells)

    codes = labels.codes.astype(np.int64) * len(blocks[0].texts) + blocks[0].codes
    if not isinstance(kept, slice):
        stamps = ParsedTimestamps(stamps.seconds[kept], stamps.offsets[kept], stamps.marks)
    return RawRows(stamps, codes[kept], series())


def _split_column(
    heading: str, labels: CategoricalColumn, blocks: CategoricalColumn
) -> Iterator[tuple[str | None, str, np.ndarray | None]]:
    """Yield (label, heading, row mask) for each series in one column. The mask is ``None`` for the whole column."""
    is_whole = len(labels.texts) == len(blocks.texts) == 1
    for block, block_heading in enumerate(blocks.texts):
        for code, label in enumerate(labels.texts):
            words = f"{label} {block_heading}".strip()
            yield (
                None if is_whole and not words else words,
                words if block_heading else f"{label} {heading}".strip(),
                None if is_whole else (labels.codes == code) & (blocks.codes == block),
            )


def _encode_cells(cells: Cells) -> CategoricalColumn:
    """Return an integer code for each cell and the text of each code, ignoring case, spacing and punctuation."""
    codes, texts = cells.grouped(vocabulary.normalise_label)
    return CategoricalColumn(codes, [text.strip() for text in texts])


def _encode_block_headings(first: str, headings: dict[int, str], count: int) -> CategoricalColumn:
    """Return a code for the heading that each row stands under, in a table of vertically stacked blocks.

    The text of the first heading is replaced by "".
    """
    if not headings:
        return CategoricalColumn(np.zeros(count, np.int8), [""])
    key = vocabulary.normalise_text(first)
    others = ["" if vocabulary.normalise_text(text) == key else text for text in headings.values()]
    codes, texts = _encode_cells(Cells.of(others))
    return CategoricalColumn(codes.repeat(np.diff([*headings, count])), texts)


def _find_labels(
    parts: list[Table], plan: TablePlan, hints: Hints, stamps: ParsedTimestamps, blocks: CategoricalColumn
) -> CategoricalColumn:
    """Return labels that tell apart rows with the same timestamp, from one or more columns; or else one blank label.

    Whole columns are read, because a column's second value may first appear late in the file.
    """
    best = CategoricalColumn(np.zeros(len(stamps.seconds), np.int8), [""])

    def rows_told_apart(labels: CategoricalColumn) -> int:
        """Return the number of distinct (timestamp, block, label) combinations that some labels give."""
        return len(np.unique((stamps.seconds * len(blocks.texts) + blocks.codes) * _MAX_ROW_LABELS + labels.codes))

    taken = {*plan.time, *plan.unused, *(source.column for source in plan.sources if not source.may_be_label)}
    others = [index for index in range(len(plan.header)) if index not in taken][:_MAX_LABEL_COLUMNS_TRIED]
    if not others or (np.diff(stamps.seconds) > 0).all():
        return best
    count, columns = rows_told_apart(best), list[CategoricalColumn]()
    while count <= 0.99 * len(stamps.seconds):
        columns = columns or list(
            map(_encode_cells, read_columns(parts, list(plan.time), others, hints.dates, []).cells)
        )
        joined = [_join_labels(best, column) for column in columns if len(column.texts) <= _MAX_ROW_LABELS]
        counts = [rows_told_apart(labels) if len(labels.texts) <= _MAX_ROW_LABELS else 0 for labels in joined]
        if max(counts, default=0) <= count + len(stamps.seconds) // 100 + 12:  # as many as summer time explains
            break
        best, count = joined[counts.index(max(counts))], max(counts)
    return best


def _join_labels(first: CategoricalColumn, second: CategoricalColumn) -> CategoricalColumn:
    """Return a label for each combination of two labels that occurs, with the two texts joined by a space."""
    pairs, codes = np.unique(first.codes.astype(np.int64) * len(second.texts) + second.codes, return_inverse=True)
    texts = zip(*np.divmod(pairs, len(second.texts)), strict=True)
    return CategoricalColumn(codes, [f"{first.texts[left]} {second.texts[right]}".strip() for left, right in texts])


def _rows_of_readings(
    parts: list[Table], plan: TablePlan, hints: Hints, stamps: ParsedTimestamps, inferred: list[str]
) -> np.ndarray | slice:
    """Return an index that selects the rows of readings, and leaves out rows of totals, which span over 6 hours."""
    if (end := find_end_column(parts[0], list(plan.time))) is not None:
        with suppress(InputError):  # if the end times cannot be parsed, keep every row
            ends = read_columns(parts, [end], [end], hints.dates, []).stamps.seconds
            if len(ends) == len(stamps.seconds):
                is_total = ends - stamps.seconds > LONGEST_STEP_SECONDS
                if is_total.any() and not is_total.all():
                    inferred.append(f"left out {is_total.sum()} rows that span over 6 hours, and so are totals")
                    return ~is_total
    return slice(None)


def _zero_blanks_by_status(values: list[Floats], status: CategoricalColumn, inferred: list[str]) -> None:
    """Set missing readings to 0, in place, in the rows whose status column says that there was no consumption."""
    means_no_consumption = np.array(
        [bool(vocabulary.NO_CONSUMPTION.search(vocabulary.normalise_text(text))) for text in status.texts]
    )
    for column in values:
        if (blank := means_no_consumption[status.codes] & np.isnan(column)).any():
            column[blank] = 0.0
            inferred.append(f"took {blank.sum()} blanks to be 0, as their status says")
