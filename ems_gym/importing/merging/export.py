"""Reading one group of exported tables with the same structure into a regular time series.

The cells are parsed, the timestamps are converted to UTC, counters and energies are converted to mean powers, and one
series is chosen for each quantity.
"""

import datetime as dt
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.inference import intervals
from ems_gym.importing.inference.columns import TablePlan, column_aliases, detect_layout
from ems_gym.importing.inference.counters import infer_side_from_counter, is_cumulative_counter
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.layouts import Layout
from ems_gym.importing.inference.quantities import (
    ReadingSeries,
    UndecidedColumnsError,
    column_name_for,
    normalise_power_columns,
    register_or_phase_in,
    select_series,
    sum_parts,
)
from ems_gym.importing.inference.rows import ParsedRows, read_rows
from ems_gym.importing.inference.timeline import SkippedTimeError, build_timeline
from ems_gym.importing.merging import blanks
from ems_gym.importing.merging.checks import ask_if_solar_fits_utc
from ems_gym.importing.merging.means import to_interval_means
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.table import Table, group_name
from ems_gym.importing.questions import ask
from ems_gym.support.clock import DAY_SECONDS, MISSING_TIME, STANDARD_TIME, format_step, local_seconds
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
    series: list[ReadingSeries]
    """The heading, quantity, unit and flag of each series that was considered, without its values."""
    with_blanks: list[str] = field(default_factory=list)
    """The columns of the frame that are missing in rows that the files have, where a blank could mean 0."""
    patterns: tuple[str, ...] = ()
    """The values of FILE with which --per-file selects these files, or nothing if there are no others."""

    def part_of(self, column: str) -> str:
        """Return the phase, register or flag that a column of an export came from, or "" if there is none.

        A power column that was renamed, such as a load treated as the import, keeps its part.
        """
        return self.parts.get(column, next((part for name, part in self.parts.items() if name not in PRICES), ""))


class ConflictingValuesError(InputError):
    """A series has two different values for the same time."""


class _TimedSeries(NamedTuple):
    """The series of a group of tables on sorted, distinct UTC instants, with what is known about those instants."""

    series: list[ReadingSeries]
    seconds: Ints
    zone: dt.tzinfo
    clock: str | None
    """The zone that the times are written in, if the file or the user says so and the times have no offsets."""
    is_assumed_local: bool
    """Whether nothing states the zone of the times, so that they were taken to be in the site's."""
    written: Ints
    """The first and the last time as written, in seconds since 1970."""
    are_ends: bool
    """Whether the clock changes prove that the times mark the ends of their intervals."""


def read_table_group(parts: list[Table], plan: TablePlan, hints: Hints) -> Export:
    """Read tables with the same structure into one `Export` of mean powers (kW) and prices on a regular time grid."""
    name, layout, inferred = group_name(parts), detect_layout(parts[0]), list[str]()
    rows = read_rows(parts, plan, replace(hints, dates=hints.dates or plan.dates), inferred)
    described = [item._replace(values=np.empty(0)) for item in rows.series]
    unused = [*rows.unused, *(plan.header[column] or str(column + 1) for column in plan.unused)]
    if not described:
        return Export(name, pd.DataFrame(), 0, [], inferred, unused, {}, described)
    side = hints.stamps or rows.stamps.marks or layout.stamps or _timestamp_side_from_heading(plan)
    timed = _place_in_time(name, rows, plan, layout, hints, side, inferred)
    del rows  # it is large for years of one-minute data
    seconds, steps = timed.seconds, intervals.infer_spacing(name, timed.seconds)

    series, proved_side = _drop_redundant_counters(
        timed.series, _identify_counters(timed.series, seconds, hints.counters)
    )
    counters = _identify_counters(series, seconds, hints.counters)
    side = side or proved_side or (None if all(counters) else _timestamp_side_from_span(name, timed, steps))
    if hints.blanks == "zero":
        _zero_blanks(series, counters)
    means, index, has_row = to_interval_means(series, counters, seconds, steps, side == "end", timed.zone, inferred)
    used = select_series(name, means)
    columns, part_names = _sum_by_quantity(used)
    if timed.is_assumed_local and "pv_kw" in columns:
        ask_if_solar_fits_utc(name, columns["pv_kw"], index)
    if hints.blanks is None:
        inferred += blanks.zero_evident_blanks(columns, has_row, index.hour.to_numpy(), steps.finest)
        blanks.ask_if_blanks_may_be_zero(name, columns, has_row)

    frame = normalise_power_columns(pd.DataFrame(columns, index, copy=False), hints.columns, inferred)
    powers, step = [column for column in frame if column not in PRICES], steps.finest
    with_blanks = [column for column in powers if not hints.blanks and frame[column].isna().to_numpy()[has_row].any()]
    read = {item.heading for item in used}
    unused = [text for text in dict.fromkeys([*(item.heading for item in described), *unused]) if text not in read]
    _check_no_export_is_lost(parts[0], frame, unused, hints)
    if steps.coarsest > step and powers:  # splitting a long reading would leak the future
        frame, step = resample(frame, step, steps.coarsest), steps.coarsest
        inferred.append(f"the step changes within the file, so all is averaged to {format_step(step)}")
    if not len(present := np.flatnonzero(frame.notna().any(axis=1))):
        raise InputError(f"{name} holds no usable reading.")
    inferred += _mismatched_total_notes(parts, frame, step)
    counted = {item.heading for item in itertools.compress(series, counters)}
    understood = _describe_reading(plan, used, counted, timed, step, None if all(counters) else side)
    frame = frame.iloc[present[0] : present[-1] + 1]
    return Export(name, frame, step, understood, inferred, unused, part_names, described, with_blanks)


def _place_in_time(
    name: str, rows: ParsedRows, plan: TablePlan, layout: Layout, hints: Hints, side: str | None, inferred: list[str]
) -> _TimedSeries:
    """Convert a table's timestamps to UTC and merge its repeated rows. Ask which clock it follows if not the site's."""
    stamps, tz = rows.stamps, hints.tz or layout.tz
    if layout.is_hourly:
        stamps = stamps._replace(seconds=stamps.seconds // 3600 * 3600)
    empty = np.all([np.nan_to_num(item.values) == 0 for item in rows.series], axis=0)
    try:
        seconds, zone, are_ends, notes = build_timeline(
            name, stamps, plan.clock, tz, rows.labels, empty, side != "start"
        )
    except SkippedTimeError as error:
        standard = f"standard time, UTC{error.standard_offset}, all year: the meter ignores summer time"
        raise ask(
            f"{error.finding} If --tz is right, which clock are the times written in?",
            "--clock",
            [(STANDARD_TIME, standard), ("UTC", "UTC")],
        ) from None
    inferred += notes
    if tz is None and str(zone) == "UTC" and any(item.quantity not in PRICES for item in rows.series):
        inferred.append("the times are in UTC, so the site uses UTC. Give --tz to use local time for tariffs and days")
    has_offsets = bool((stamps.offsets != MISSING_TIME).all())
    if hints.clock and has_offsets:
        inferred.append("--clock does not apply, because each time states its UTC offset")
    written = np.array([stamps.seconds.min(), stamps.seconds.max()])
    seconds, series = _merge_duplicate_rows(name, seconds, rows.series, inferred)
    clock = None if has_offsets else plan.clock
    return _TimedSeries(series, seconds, zone, clock, not (has_offsets or clock), written, are_ends)


def _sum_by_quantity(series: list[ReadingSeries]) -> tuple[dict[str, Floats], dict[str, str]]:
    """Return the sum of the series of each quantity, and the flags or phases that they came from, by column name."""
    columns, part_names = {}, {}
    for quantity in dict.fromkeys(item.quantity for item in series):
        parts, column = [item for item in series if item.quantity == quantity], column_name_for(quantity)
        columns[column] = sum_parts([item.values for item in parts])
        part_names[column] = " ".join(item.flag or register_or_phase_in(item.heading) for item in parts).strip()
    return columns, part_names


def _describe_reading(
    plan: TablePlan, used: list[ReadingSeries], counted: set[str], timed: _TimedSeries, step: int, side: str | None
) -> list[str]:
    """Return report lines on how a table's columns and times were read. ``counted`` holds the counters' headings."""
    lines = [f"a known layout: {plan.layout}"] if plan.layout else []
    for item in used:
        unit = f"{item.unit.name}, a counter" if item.heading in counted else item.unit.name
        lines.append(f"{item.quantity.replace('_', ' ')}: {item.heading!r} in {unit}")
    heading = " ".join(plan.header[column] for column in plan.time)
    meaning = f"the {side}s of their intervals" if side else "the moments of the readings"
    clock = f", written in {'standard time' if timed.clock == STANDARD_TIME else timed.clock}" if timed.clock else ""
    return [*lines, f"time: {heading!r}{clock}, every {format_step(step)}, zone {timed.zone}; the stamps are {meaning}"]


def _zero_blanks(series: list[ReadingSeries], counters: list[bool]) -> None:
    """Set the blanks in series of energies and powers to 0, in place. A blank in a counter stays a missing reading."""
    for item, is_counter in zip(series, counters, strict=True):
        if item.quantity not in PRICES and not is_counter:
            item.values[np.isnan(item.values)] = 0.0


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
        if found := infer_side_from_counter(total, item.values):
            changes = np.diff(total, prepend=np.nan) if found == "end" else np.diff(total, append=np.nan)
            item.values[np.isnan(item.values) & (changes == 0)] = 0.0
            redundant, side = [*redundant, counter.heading], found
    return [item for item in series if item.heading not in redundant], side


def _check_no_export_is_lost(table: Table, frame: pd.DataFrame, unused: list[str], hints: Hints) -> None:
    """Ask the user if an unused column may hold the grid export, and no other column does."""
    if "export_kw" in frame or {"load_kw", "pv_kw"} <= set(frame) or "export" in hints.columns:
        return
    for heading in unused:
        is_column = heading in table.header  # otherwise it is a row label followed by its column's heading
        names = (
            column_aliases(table, table.header.index(heading)) if is_column else map(heading.removesuffix, table.header)
        )
        if set(frame) - set(PRICES) and vocabulary.may_be_export(heading) and not hints.skips(heading, *names):
            raise UndecidedColumnsError("export", [heading], f"{heading!r} may be an export, and would be left out")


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


def _timestamp_side_from_span(name: str, timed: _TimedSeries, steps: intervals.Spacing) -> str:
    """Return whether timestamps mark an interval's "start" or "end", from how the first and last align with midnight.

    They are tested first as written, with a logger's delay rounded off, and then in the site's local time. From
    midnight to midnight, a blank first row only marks the beginning, so the others are ends.
    """
    opens_blank = all(np.isnan(item.values[0]) and not np.isnan(item.values[[1, -1]]).any() for item in timed.series)
    if timed.are_ends or (opens_blank and not (timed.written % DAY_SECONDS).any()):
        return "end"
    written = (timed.written + steps.finest // 4) // steps.finest * steps.finest
    return intervals.infer_timestamp_side(name, steps, written, local_seconds(timed.seconds[[0, -1]], timed.zone))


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
            raise ConflictingValuesError(
                f"{name}: {item.heading!r} has two different values at "
                f"{np.datetime64(int(seconds[clashes[0]]), 's')} UTC. "
                "Remove one, or check --tz if the clock was put back then."
            )
        repeats = max(repeats, len(filled) - int((~np.isnan(values)).sum()))
        merged.append(item._replace(values=values[distinct != MISSING_TIME]))
    if repeats:
        inferred.append(f"dropped {repeats} rows that repeat others")
    return distinct[distinct != MISSING_TIME], merged


def _identify_counters(series: list[ReadingSeries], seconds: Ints, user_setting: bool | None) -> list[bool]:
    """Return, for each series, whether it is a cumulative energy counter, from --counters or else from its values.

    If one series is clearly a counter, then an energy series that merely stays constant is a counter too.
    """
    if user_setting is not None:
        return [user_setting and item.unit.kind == "energy" for item in series]
    has_counter = any(
        item.unit.kind == "energy" and is_cumulative_counter(item.heading, item.values, seconds) for item in series
    )
    return [
        has_counter and item.unit.kind == "energy" and is_cumulative_counter(item.heading, item.values, seconds, True)
        for item in series
    ]
