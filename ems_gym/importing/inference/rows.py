"""Giving each series of a table its quantity and its unit, or leaving it unused."""

from typing import NamedTuple

import numpy as np

from ems_gym.importing.inference import units
from ems_gym.importing.inference.columns import TablePlan, detect_layout, find_flag_for_label
from ems_gym.importing.inference.counters import infer_side_from_counter
from ems_gym.importing.inference.hints import QUANTITIES, Hints
from ems_gym.importing.inference.quantities import (
    ReadingSeries,
    UndecidedColumnsError,
    are_parts_of_one_quantity,
    is_redundant,
    several_columns_error,
)
from ems_gym.importing.inference.raw_rows import RawSeries, read_raw_rows
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.stamps import ParsedTimestamps
from ems_gym.importing.parsing.table import Table, group_name
from ems_gym.support.compiled import Ints


class ParsedRows(NamedTuple):
    """The parsed rows of a table: timestamps, row label codes, series of readings, and the series left unused."""

    stamps: ParsedTimestamps
    labels: Ints
    """An integer for each row. Rows that legitimately share a timestamp have different integers."""
    series: list[ReadingSeries]
    unused: list[str]


def read_rows(parts: list[Table], plan: TablePlan, hints: Hints, inferred: list[str]) -> ParsedRows:
    """Parse tables that share a header into timestamps and series of readings with a known quantity and unit.

    Notes on what was assumed or repaired are appended to ``inferred``.
    """
    if not plan.sources:
        raise UndecidedColumnsError
    name, table = group_name(parts), parts[0]
    stamps, labels, raw_series = read_raw_rows(parts, plan, hints, inferred)
    series, unused, volumes, unitless = [], [], [], list[tuple[ReadingSeries, RawSeries]]()
    for raw in raw_series:
        quantity, flag = assign_quantity(table, raw, hints)
        if volume := units.volume_unit_of(raw, table.preamble):
            volumes.append(units.not_electricity_error(name, raw.heading, volume))
            if flag:
                raise volumes[-1]
        if quantity is None or volume:
            unused.append(raw.heading)
            continue
        stated = units.resolve_unit(name, raw, quantity, plan.stated_unit, hints)
        unit, values = units.convert_to_one_unit(name, raw, stated or vocabulary.PER_KWH)
        item = ReadingSeries(
            raw.heading, quantity, unit, values, flag, raw.source.column, raw.label, raw.source.is_flow
        )
        series.append(item)
        if stated is None:
            unitless.append((item, raw))
    if volumes and not series:
        raise volumes[0]
    if not series and (not unused or not (hints.columns or hints.skip or detect_layout(table).name)):
        raise UndecidedColumnsError
    redundant = {item.quantity for item, _ in unitless if is_redundant(item, series)}
    unused += [item.heading for item in series if item.quantity in redundant]
    series = [item for item in series if item.quantity not in redundant]
    _ask_for_units(
        name, series, [pair for pair in unitless if pair[0].quantity not in redundant], stamps.seconds, hints
    )
    _zero_blank_flows(series, inferred)
    return ParsedRows(stamps, labels, series, unused)


def assign_quantity(table: Table, series: RawSeries, hints: Hints) -> tuple[str | None, str]:
    """Return the quantity of a series, or ``None`` to leave it out, and the flag value that named it, if any."""
    source, words = series.source, series.label or ""
    for label, named_quantity, flag in source.by_label:
        if vocabulary.normalise_label(label) == vocabulary.normalise_label(words):
            return named_quantity, flag
    quantity, flag = find_flag_for_label(words, hints) or (vocabulary.quantity_in(words), "")
    if not flag and quantity in (None, source.quantity) and not vocabulary.is_unrelated_quantity(words):
        quantity, flag = source.quantity, source.flag
    skipped_label = detect_layout(table).skip
    is_skipped = skipped_label and f" {skipped_label} " in f" {vocabulary.normalise_text(words)} " and not flag
    is_ruled_out = quantity in hints.columns and not flag
    return None if is_skipped or hints.skips(words) or is_ruled_out else quantity, flag


def _ask_for_units(
    name: str, series: list[ReadingSeries], unitless: list[tuple[ReadingSeries, RawSeries]], seconds: Ints, hints: Hints
) -> None:
    """Ask for the unit of the series that have none, after asking which one to use where a quantity has several."""
    quantities = [quantity for quantity in QUANTITIES if any(item.quantity == quantity for item, _ in unitless)]
    by_quantity = {quantity: [item for item in series if item.quantity == quantity] for quantity in quantities}
    for candidates in by_quantity.values():
        order = np.argsort(seconds, kind="stable")
        # A counter whose gains stand in another column is no rival. It shows what that column's times and blanks mean.
        rivals = [item for item in candidates if not _is_counter_of_another(item, candidates, order)]
        if len(rivals) > 1 and not are_parts_of_one_quantity(rivals):
            raise several_columns_error(name, rivals)
    for quantity, candidates in by_quantity.items():
        raw_series = [raw for item, raw in unitless if item.quantity == quantity]
        columns = list(dict.fromkeys(str(raw.source.column + 1) for raw in raw_series))
        targets = [quantity] if len(raw_series) == len(candidates) else columns
        raise units.unit_question(name, raw_series, quantity, targets, seconds, hints)


def _is_counter_of_another(item: ReadingSeries, candidates: list[ReadingSeries], order: Ints) -> bool:
    """Return whether a series' changes, with its rows sorted by ``order``, are one of the first few other series."""
    others = [other for other in candidates[:8] if other is not item]
    return any(infer_side_from_counter(item.values[order], other.values[order]) for other in others)


def _zero_blank_flows(series: list[ReadingSeries], inferred: list[str]) -> None:
    """Set the blanks in columns of flows to 0, in place, in the rows in which another flow has a value."""
    flows = [item.values for item in series if item.is_flow]
    if flows:
        has_reading = ~np.isnan(flows).all(axis=0)
        if any(np.isnan(values[has_reading]).any() for values in flows):
            inferred.append("took a blank flow to be 0 where another flow has a value")
        for values in flows:
            values[has_reading & np.isnan(values)] = 0.0
