"""Reading one group of exported tables with the same structure into a regular time series.

The cells are parsed, the timestamps are converted to UTC, counters and energies are converted to mean powers, and one
series is chosen for each quantity.
"""

import datetime as dt
import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.inference import intervals
from ems_gym.importing.inference.columns import TablePlan, column_aliases, detect_layout
from ems_gym.importing.inference.counters import infer_side_from_counter, is_cumulative_counter
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.quantities import (
    ReadingSeries,
    UndecidedColumnsError,
    column_name_for,
    normalise_power_columns,
    register_or_phase_in,
    select_series,
    sum_parts,
)
from ems_gym.importing.inference.rows import read_rows
from ems_gym.importing.inference.timeline import SkippedTimeError, Timeline, build_timeline
from ems_gym.importing.merging import blanks
from ems_gym.importing.merging.means import to_interval_means
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.stamps import ParsedTimestamps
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


def read_table_group(parts: list[Table], plan: TablePlan, hints: Hints) -> Export:
    """Read tables with the same structure into one `Export` of mean powers (kW) and prices on a regular time grid."""
    name, layout, inferred = group_name(parts), detect_layout(parts[0]), list[str]()
    stamps, labels, series, unused = read_rows(parts, plan, replace(hints, dates=hints.dates or plan.dates), inferred)
    described = [item._replace(values=np.empty(0)) for item in series]
    unused += [plan.header[column] or str(column + 1) for column in plan.unused]
    if not series:
        return Export(name, pd.DataFrame(), 0, [], inferred, unused, {}, described)
    if layout.is_hourly:
        stamps = stamps._replace(seconds=stamps.seconds // 3600 * 3600)
    side = hints.stamps or stamps.marks or layout.stamps or _timestamp_side_from_heading(plan)
    tz = hints.tz or layout.tz
    seconds, zone, are_ends, repair_notes = _timeline_or_ask(name, stamps, plan.clock, tz, labels, series, side)
    inferred += repair_notes
    if tz is None and str(zone) == "UTC" and any(item.quantity not in PRICES for item in series):
        inferred.append("the times are in UTC, so the site uses UTC. Give --tz to use local time for tariffs and days")
    clock = plan.clock if (stamps.offsets == MISSING_TIME).any() else None
    if hints.clock and not clock:
        inferred.append("--clock does not apply, because each time states its UTC offset")
    written = np.array([stamps.seconds.min(), stamps.seconds.max()])
    del stamps, labels  # each is large for years of one-minute data
    seconds, series = _merge_duplicate_rows(name, seconds, series, inferred)
    steps = intervals.infer_spacing(name, seconds)

    series, proved_side = _drop_redundant_counters(series, _identify_counters(series, seconds, hints.counters))
    counters = _identify_counters(series, seconds, hints.counters)
    side = hints.stamps or proved_side or side
    if side is None and not all(counters):
        opens_blank = all(np.isnan(item.values[0]) and not np.isnan(item.values[[1, -1]]).any() for item in series)
        are_ends |= opens_blank and not (written % DAY_SECONDS).any()  # the first row only marks the beginning
        side = "end" if are_ends else _timestamp_side_from_span(name, written, seconds, zone, steps)
    if hints.blanks == "zero":
        _zero_blanks(series, counters)
    means, index, has_row = to_interval_means(series, counters, seconds, steps, side == "end", zone, inferred)
    used, columns, part_names = select_series(name, means), {}, {}
    for quantity in dict.fromkeys(item.quantity for item in used):
        quantity_series = [item for item in used if item.quantity == quantity]
        columns[column_name_for(quantity)] = sum_parts([item.values for item in quantity_series])
        part_names[column_name_for(quantity)] = " ".join(
            item.flag or register_or_phase_in(item.heading) for item in quantity_series
        ).strip()
    read = {item.heading for item in used}
    unused = [text for text in dict.fromkeys([*(item.heading for item in described), *unused]) if text not in read]
    if hints.blanks is None:
        inferred += blanks.zero_evident_blanks(columns, has_row, index.hour.to_numpy(), steps.finest)
        blanks.ask_if_blanks_may_be_zero(name, columns, has_row)
    frame, step = (
        normalise_power_columns(pd.DataFrame(columns, index, copy=False), hints.columns, inferred),
        steps.finest,
    )
    with_blanks = [
        column
        for column in frame
        if column not in PRICES and hints.blanks is None and frame[column].isna().to_numpy()[has_row].any()
    ]
    _check_no_export_is_lost(parts[0], frame, unused, hints)
    if steps.coarsest > step and set(frame) - set(PRICES):  # splitting a long reading would leak the future
        frame, step = resample(frame, step, steps.coarsest), steps.coarsest
        inferred.append(f"the step changes within the file, so all is averaged to {format_step(step)}")
    present = np.flatnonzero(frame.notna().any(axis=1))
    if not len(present):
        raise InputError(f"{name} holds no usable reading.")
    inferred += _mismatched_total_notes(parts, frame, step)

    counted = {item.heading for item, is_counter in zip(series, counters, strict=True) if is_counter}
    understood = [f"a known layout: {layout.name}"] if layout.name else []
    for item in used:
        unit = f"{item.unit.name}, a counter" if item.heading in counted else item.unit.name
        understood.append(f"{item.quantity.replace('_', ' ')}: {item.heading!r} in {unit}")
    heading = " ".join(plan.header[column] for column in plan.time)
    meaning = "the moments of the readings" if all(counters) else f"the {side}s of their intervals"
    written_in = f", written in {'standard time' if clock == STANDARD_TIME else clock}" if clock else ""
    understood.append(
        f"time: {heading!r}{written_in}, every {format_step(step)}, zone {zone}; the stamps are {meaning}"
    )
    frame = frame.iloc[present[0] : present[-1] + 1]
    return Export(name, frame, step, understood, inferred, unused, part_names, described, with_blanks)


def _timeline_or_ask(
    name: str,
    stamps: ParsedTimestamps,
    clock: str | None,
    tz: str | None,
    labels: Ints,
    series: list[ReadingSeries],
    side: str | None,
) -> Timeline:
    """Convert a table's timestamps to UTC, and ask which clock they follow if it cannot be the site's."""
    empty = np.all([np.nan_to_num(item.values) == 0 for item in series], axis=0)
    try:
        return build_timeline(name, stamps, clock, tz, labels, empty, may_be_ends=side != "start")
    except SkippedTimeError as error:
        standard = f"standard time, UTC{error.standard_offset}, all year: the meter ignores summer time"
        raise ask(
            f"{error.finding} If --tz is right, which clock are the times written in?",
            "--clock",
            [(STANDARD_TIME, standard), ("UTC", "UTC")],
        ) from None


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
