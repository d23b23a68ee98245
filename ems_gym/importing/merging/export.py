"""Reading the files that a meter, an inverter or a price portal exports into regular time series.

Tables with the same structure are grouped. For each group, the cells are parsed, the timestamps are converted to UTC,
counters and energies are converted to mean powers, and one series is chosen for each quantity.
"""

import datetime as dt
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ems_gym.errors import AmbiguousFileError, InputError
from ems_gym.importing.inference import intervals
from ems_gym.importing.inference.columns import TablePlan, column_aliases, detect_layout, plan_table
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.quantities import (
    ReadingSeries,
    column_name_for,
    normalise_power_columns,
    register_or_phase_in,
    select_series,
    sum_parts,
)
from ems_gym.importing.inference.questions import read_or_ask_all
from ems_gym.importing.inference.rows import read_rows
from ems_gym.importing.inference.timeline import build_timeline
from ems_gym.importing.merging.gaps import fill_nights
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.stamps import MISSING_TIME
from ems_gym.importing.parsing.table import Table, find_tables, group_name
from ems_gym.support.clock import format_step, local_seconds, to_datetime_index
from ems_gym.support.compiled import Floats, Ints
from ems_gym.support.resample import resample


@dataclass(frozen=True)
class Export:
    """The data read from a group of exported files with the same structure, with notes on how it was interpreted.

    The frame has a regular step, with NaN where a reading is missing.
    """

    name: str
    frame: pd.DataFrame
    step_seconds: int
    understood: list[str]
    """Report lines that say how each column was interpreted."""
    inferred: list[str]
    """Report lines on what was assumed or repaired, which the user may want to check."""
    unused: list[str]
    """The headings of the readings that were left out."""
    parts: dict[str, str]
    """For each column of the frame, the phase or flag that it came from. Different parts in different files are summed.
    """

    def part_of(self, column: str) -> str:
        """Return the phase, register or flag that a column of an export came from, or "" if there is none.

        A power column that was renamed, such as a load treated as the import, keeps its part.
        """
        return self.parts.get(column, next((part for name, part in self.parts.items() if name not in PRICES), ""))


def read_exports(paths: Sequence[Path], hints: Hints) -> list[Export]:
    """Read files into one `Export` for each group with the same structure, or raise one error with all questions."""
    return read_or_ask_all(partial(_read_all_groups, paths), list(paths), hints)


def _read_all_groups(paths: Sequence[Path], hints: Hints) -> list[Export]:
    """Group the files' tables by structure, read each group into an `Export`, and check that all flags were matched.

    Files of one kind, such as a year of daily files, are read together so that each helps to interpret the others.
    """
    groups: dict[TablePlan, list[Table]] = defaultdict(list)
    for path in paths:
        for table in find_tables(path, hints.year):
            groups[plan_table(table, hints)].append(table)
    if hints.time and all(parts[0].find(re.split("[+,]", hints.time)[0]) is None for parts in groups.values()):
        raise AmbiguousFileError(f"--time {hints.time!r} names no column.")
    flags: set[str] = set()
    exports = [_read_table_group(parts, plan, hints, flags) for plan, parts in groups.items()]
    for quantity, wanted in hints.columns.items():
        if unknown := [flag for flag in wanted if flag not in flags]:
            raise AmbiguousFileError(f"--{quantity.replace('_', '-')} {unknown[0]!r} names no column.")
    if hints.skip:
        _check_skip_flags([table for parts in groups.values() for table in parts], exports, hints)
    return exports


def _check_skip_flags(all_tables: list[Table], exports: list[Export], hints: Hints) -> None:
    """Raise an `AmbiguousFileError` if a --skip value names neither a column nor a row label.

    Row labels are recovered from the unused headings, where each label precedes its column's heading.
    """
    names = [
        name for table in all_tables for index in range(len(table.header)) for name in column_aliases(table, index)
    ]
    headings = {"", *(heading for table in all_tables for heading in table.header)}
    names += [text.removesuffix(heading) for export in exports for text in export.unused for heading in headings]
    for skipped in hints.skip:  # type: ignore[union-attr]
        if not replace(hints, skip=skipped).skips(*names):
            raise AmbiguousFileError(f"--skip {skipped!r} names no column and no label.")


def _read_table_group(parts: list[Table], plan: TablePlan, hints: Hints, matched_flags: set[str]) -> Export:
    """Read tables with the same structure into one `Export` of mean powers (kW) and prices on a regular time grid.

    The user's flag values that name something in these tables are added to ``matched_flags``.
    """
    name, layout, inferred = group_name(parts), detect_layout(parts[0]), list[str]()
    stamps, labels, series, unused = read_rows(parts, plan, replace(hints, dates=hints.dates or layout.dates), inferred)
    matched_flags |= {item.flag for item in series} | {item.flag for item in plan.sources}
    unused += [plan.header[column] or str(column + 1) for column in plan.unused]
    if not series:
        return Export(name, pd.DataFrame(), 0, [], inferred, unused, {})
    if layout.is_hourly:
        stamps = stamps._replace(seconds=stamps.seconds // 3600 * 3600)
    heading = " ".join(plan.header[column] for column in plan.time)
    side = hints.stamps or stamps.marks or layout.stamps or _timestamp_side_from_heading(plan)
    empty = np.all([np.nan_to_num(item.values) == 0 for item in series], axis=0)
    tz = hints.tz or layout.tz
    seconds, zone, are_ends, repair_notes = build_timeline(
        name, stamps, plan.clock, tz, labels, empty, may_be_ends=side != "start"
    )
    inferred += repair_notes
    if tz is None and str(zone) == "UTC" and any(item.quantity not in PRICES for item in series):
        inferred.append("the times are in UTC, so the site uses UTC. Give --tz to use local time for tariffs and days")
    written = np.array([stamps.seconds.min(), stamps.seconds.max()])
    del stamps, labels, empty  # each is large for years of one-minute data
    all_headings = [item.heading for item in series]
    seconds, series = _merge_duplicate_rows(name, seconds, series, inferred)
    steps = intervals.infer_spacing(name, seconds)

    series, proved_side = _drop_redundant_counters(series, _identify_counters(series, hints.counters))
    counters = _identify_counters(series, hints.counters)
    side = hints.stamps or proved_side or side
    if side is None and not all(counters):
        side = "end" if are_ends else _timestamp_side_from_span(name, written, seconds, zone, steps)
    means, first_second = _to_interval_means(series, counters, seconds, steps, side)
    used, columns, part_names = select_series(name, means), {}, {}
    for quantity in dict.fromkeys(item.quantity for item in used):
        quantity_series = [item for item in used if item.quantity == quantity]
        columns[column_name_for(quantity)] = sum_parts([item.values for item in quantity_series])
        part_names[column_name_for(quantity)] = " ".join(
            item.flag or register_or_phase_in(item.heading) for item in quantity_series
        )
    unused = [*(text for text in all_headings if text not in {item.heading for item in used}), *unused]
    counted = {item.heading for item, is_counter in zip(series, counters, strict=True) if is_counter}
    understood = [f"a known layout: {layout.name}"] if layout.name else []
    for item in used:
        unit = f"{item.unit.name}, a counter" if item.heading in counted else item.unit.name
        understood.append(f"{item.quantity.replace('_', ' ')}: {item.heading!r} in {unit}")

    index = to_datetime_index(first_second + steps.finest * np.arange(len(means[0].values)), zone)
    if len(columns) > 1 and "pv_kw" in columns and (nights := fill_nights(columns["pv_kw"], index.hour, steps.finest)):
        inferred.append(f"took PV to be 0 on {nights} nights that have no readings")
    frame, step = normalise_power_columns(pd.DataFrame(columns, index, copy=False), inferred), steps.finest
    _check_no_export_is_lost(parts[0], frame, unused, hints)
    if steps.coarsest > step and set(frame) - set(PRICES):  # splitting a long reading would leak the future
        frame, step = resample(frame, step, steps.coarsest), steps.coarsest
        inferred.append(f"the step changes within the file, so all is averaged to {format_step(step)}")
    present = np.flatnonzero(frame.notna().any(axis=1))
    if not len(present):
        raise InputError(f"{name} holds no usable reading.")
    inferred += _mismatched_total_notes(parts, frame, step)
    meaning = "the moments of the readings" if all(counters) else f"the {side}s of their intervals"
    written_in = f", written in {plan.clock}" if plan.clock else ""
    understood.append(
        f"time: {heading!r}{written_in}, every {format_step(step)}, zone {zone}; the stamps are {meaning}"
    )
    return Export(name, frame.iloc[present[0] : present[-1] + 1], step, understood, inferred, unused, part_names)


def _to_interval_means(
    series: list[ReadingSeries], counters: list[bool], seconds: Ints, steps: intervals.Spacing, side: str | None
) -> tuple[list[ReadingSeries], int]:
    """Convert readings to mean powers (kW) and prices at the finest step; return them and their start instant."""
    lengths = steps.before if side == "end" else steps.after
    starts = seconds - lengths if side == "end" else seconds
    means = []
    for item, is_counter in zip(series, counters, strict=True):
        values = item.values
        if is_counter:
            values = intervals.difference_counter(item.heading, values, seconds, steps)
            if side == "end":
                values = np.roll(values, 1)
        values = values * item.unit.factor
        if item.unit.kind == "energy":
            values = values * (3600 / lengths)
        means.append(item._replace(values=intervals.spread_onto_grid(starts, lengths, values, steps.finest)))
    return means, int(starts[0])


def _drop_redundant_counters(
    series: list[ReadingSeries], counters: list[bool]
) -> tuple[list[ReadingSeries], str | None]:
    """Drop cumulative counters whose changes are also given as a column; return the other series and "start" or "end".

    Such a counter shows which end of its interval a timestamp marks (``None`` if there is no such counter). Blank
    energies are set to 0, in place, where the counter did not move.
    """
    redundant, side = list[str](), None
    energies = [
        item for item, is_counter in zip(series, counters, strict=True) if item.unit.kind == "energy" and not is_counter
    ]
    for counter, item in itertools.product(itertools.compress(series, counters), energies):
        total = counter.values * (counter.unit.factor / item.unit.factor)
        if found := intervals.infer_side_from_counter(total, item.values):
            changes = np.diff(total, prepend=np.nan) if found == "end" else np.diff(total, append=np.nan)
            item.values[np.isnan(item.values) & (changes == 0)] = 0.0
            redundant, side = [*redundant, counter.heading], found
    return [item for item in series if item.heading not in redundant], side


def _check_no_export_is_lost(table: Table, frame: pd.DataFrame, unused: list[str], hints: Hints) -> None:
    """Raise an `AmbiguousFileError` if an unused column may hold the grid export, and no other column does."""
    if "export_kw" in frame or {"load_kw", "pv_kw"} <= set(frame) or "export" in hints.columns:
        return
    for heading in unused:
        is_column = heading in table.header  # otherwise it is a row label followed by its column's heading
        names = (
            column_aliases(table, table.header.index(heading)) if is_column else map(heading.removesuffix, table.header)
        )
        if set(frame) - set(PRICES) and vocabulary.may_be_export(heading) and not hints.skips(heading, *names):
            raise AmbiguousFileError(
                f"{table.name}: {heading!r} may be an export, and would be left out. "
                f"Name it with --export, or leave it out with --skip.",
                skip=heading,
            )


def _mismatched_total_notes(parts: list[Table], frame: pd.DataFrame, step: int) -> list[str]:
    """Return a note for each total stated in a file that matches no sum of the imported readings, in kWh or in Wh.

    The difference between two columns' sums also counts as a match.
    """
    totals_kwh = frame[[column for column in frame if column not in PRICES]].sum() * step / 3600
    if len(parts) > 1 or totals_kwh.empty:
        return []
    sums = np.abs([*totals_kwh, *(first - second for first, second in itertools.combinations(totals_kwh, 2))])
    return [
        f"the file states {label!r} as {total:,g}, but the readings add up to "
        f"{', '.join(f'{kwh:,.1f}' for kwh in totals_kwh)} kWh"
        for label, total in parts[0].stated_totals()
        if not np.isclose(np.r_[sums, 1000 * sums], abs(total), rtol=0.01, atol=0.5).any()
    ]


def _timestamp_side_from_heading(plan: TablePlan) -> str | None:
    """Return "start" or "end" if the time heading says which end of an interval a timestamp marks, or else ``None``."""
    words = vocabulary.normalise_text(" ".join(plan.header[index] for index in plan.time))
    if vocabulary.END.search(words):
        return "end"
    return "start" if vocabulary.START.search(words) else None


def _timestamp_side_from_span(
    name: str, written: Ints, seconds: Ints, zone: dt.tzinfo, steps: intervals.Spacing
) -> str:
    """Return whether timestamps mark an interval's "start" or "end", from how the first and last align with midnight.

    They are tested first as written, with a logger's delay rounded off, and then in the site's local time.
    """
    written = (written + steps.finest // 4) // steps.finest * steps.finest
    return intervals.infer_timestamp_side(name, steps, written, local_seconds(seconds[[0, -1]], zone))


def _merge_duplicate_rows(
    name: str, seconds: Ints, series: list[ReadingSeries], inferred: list[str]
) -> tuple[Ints, list[ReadingSeries]]:
    """Return sorted, distinct instants and the series aligned to them; raise if one instant has conflicting values."""
    if seconds[0] != MISSING_TIME and (np.diff(seconds) > 0).all():
        return seconds, series
    distinct, places = np.unique(seconds, return_inverse=True)
    merged, repeats = [], 0
    for item in series:
        filled = np.flatnonzero(~np.isnan(item.values) & (seconds != MISSING_TIME))
        values: Floats = np.full(len(distinct), np.nan)
        values[places[filled]] = item.values[filled]
        clashes = filled[values[places[filled]] != item.values[filled]]
        if len(clashes):
            raise InputError(
                f"{name}: {item.heading!r} has two different values at "
                f"{np.datetime64(int(seconds[clashes[0]]), 's')} UTC. "
                "Remove one, or check --tz if the clock was put back then."
            )
        repeats = max(repeats, len(filled) - int((~np.isnan(values)).sum()))
        merged.append(item._replace(values=values[distinct != MISSING_TIME]))
    if repeats:
        inferred.append(f"dropped {repeats} rows that repeat others")
    return distinct[distinct != MISSING_TIME], merged


def _identify_counters(series: list[ReadingSeries], user_setting: bool | None) -> list[bool]:
    """Return, for each series, whether it is a cumulative energy counter, from --counters or else from its values.

    If one series is clearly a counter, then an energy series that merely stays constant is a counter too.
    """
    if user_setting is not None:
        return [user_setting and item.unit.kind == "energy" for item in series]
    has_counter = any(
        item.unit.kind == "energy" and intervals.is_cumulative_counter(item.heading, item.values) for item in series
    )
    return [
        has_counter and item.unit.kind == "energy" and intervals.is_cumulative_counter(item.heading, item.values, True)
        for item in series
    ]
