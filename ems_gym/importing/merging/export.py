"""Reading what a meter, an inverter or a price portal exports."""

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

from ems_gym.errors import InputError, Question
from ems_gym.importing.inference import intervals
from ems_gym.importing.inference.columns import Choice, choose, names_of, table_layout
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.quantities import Series, added_up, chosen, column_of, part_named, tidied
from ems_gym.importing.inference.questions import asking_all
from ems_gym.importing.inference.rows import read_rows
from ems_gym.importing.inference.timeline import timeline
from ems_gym.importing.merging.gaps import fill_nights
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.stamps import NONE
from ems_gym.importing.parsing.table import Table, group_name, tables
from ems_gym.support.clock import instants, local_seconds, step_text
from ems_gym.support.compiled import Floats, Ints
from ems_gym.support.resample import resample


@dataclass(frozen=True)
class Export:
    """One kind of file, read. The frame is regular, with NaN where a reading is missing."""

    name: str
    frame: pd.DataFrame
    step_seconds: int
    understood: list[str]
    """What each column was taken for."""
    inferred: list[str]
    """What was decided or repaired on evidence that the user may want to check."""
    unused: list[str]
    """The headings of the readings that were left out."""
    parts: dict[str, str]
    """For a column of the frame, the phase or the flag that it is of. Different parts in different files add up."""

    def part_of(self, column: str) -> str:
        """A power that was taken for another, as a consumption for the import, is of the same part."""
        return self.parts.get(column, next((part for name, part in self.parts.items() if name not in PRICES), ""))


def read_exports(paths: Sequence[Path], hints: Hints) -> list[Export]:
    """Each kind of file, or an error that asks for all that is left open."""
    return asking_all(partial(_read_all, paths), list(paths), hints)


def _read_all(paths: Sequence[Path], hints: Hints) -> list[Export]:
    """Files of one kind, such as a year of daily ones, are read as one, so that each informs the others."""
    groups: dict[Choice, list[Table]] = defaultdict(list)
    for path in paths:
        for table in tables(path, hints.year):
            groups[choose(table, hints)].append(table)
    if hints.time and all(parts[0].find(re.split("[+,]", hints.time)[0]) is None for parts in groups.values()):
        raise Question(f"--time {hints.time!r} names no column.")
    flags: set[str] = set()
    exports = [_read_group(parts, choice, hints, flags) for choice, parts in groups.items()]
    for quantity, wanted in hints.columns.items():
        if unknown := [flag for flag in wanted if flag not in flags]:
            raise Question(f"--{quantity.replace('_', '-')} {unknown[0]!r} names no column.")
    if hints.skip:
        _check_skipped([table for parts in groups.values() for table in parts], exports, hints)
    return exports


def _check_skipped(found: list[Table], exports: list[Export], hints: Hints) -> None:
    """Each --skip must name a column, or a label, which stands before its column's heading among the unused."""
    names = [name for table in found for at in range(len(table.header)) for name in names_of(table, at)]
    headings = {"", *(heading for table in found for heading in table.header)}
    names += [text.removesuffix(heading) for one in exports for text in one.unused for heading in headings]
    for skipped in hints.skip:  # type: ignore[union-attr]
        if not replace(hints, skip=skipped).skips(*names):
            raise Question(f"--skip {skipped!r} names no column and no label.")


def _read_group(parts: list[Table], choice: Choice, hints: Hints, flags: set[str]) -> Export:
    """It adds those of the user's ``flags`` that name something here."""
    name, layout, inferred = group_name(parts), table_layout(parts[0]), list[str]()
    stamps, labels, series, unused = read_rows(
        parts, choice, replace(hints, dates=hints.dates or layout.dates), inferred
    )
    flags |= {one.flag for one in series} | {one.flag for one in choice.sources}
    unused += [choice.header[at] or str(at + 1) for at in choice.unused]
    if not series:
        return Export(name, pd.DataFrame(), 0, [], inferred, unused, {})
    if layout.is_hourly:
        stamps = stamps._replace(seconds=stamps.seconds // 3600 * 3600)
    heading = " ".join(choice.header[at] for at in choice.time)
    side = hints.stamps or stamps.marks or layout.stamps or _side_in_header(choice)
    empty = np.all([np.nan_to_num(own.values) == 0 for own in series], axis=0)
    tz = hints.tz or layout.tz
    seconds, zone, are_ends, mended = timeline(
        name, stamps, choice.clock, tz, labels, empty, may_be_ends=side != "start"
    )
    inferred += mended
    if tz is None and str(zone) == "UTC" and any(own.quantity not in PRICES for own in series):
        inferred.append("the times are in UTC, so the site's clock is too. Give --tz, for tariffs and days to be local")
    written = np.array([stamps.seconds.min(), stamps.seconds.max()])
    del stamps, labels, empty  # for years of minutes, each takes much memory
    read = [own.heading for own in series]
    seconds, series = _one_row_for_each_instant(name, seconds, series, inferred)
    steps = intervals.spacing(name, seconds)

    series, proved_side = _without_twin_counters(series, _counters(series, hints.counters))
    counters = _counters(series, hints.counters)
    side = hints.stamps or proved_side or side
    if side is None and not all(counters):
        side = "end" if are_ends else _side_by_span(name, written, seconds, zone, steps)
    means, first_second = _means(series, counters, seconds, steps, side)
    used, columns, own_parts = chosen(name, means), {}, {}
    for quantity in dict.fromkeys(own.quantity for own in used):
        own_series = [own for own in used if own.quantity == quantity]
        columns[column_of(quantity)] = added_up([own.values for own in own_series])
        own_parts[column_of(quantity)] = " ".join(own.flag or part_named(own.heading) for own in own_series)
    unused = [*(text for text in read if text not in {own.heading for own in used}), *unused]
    counted = {own.heading for own, is_counter in zip(series, counters, strict=True) if is_counter}
    understood = [f"a known layout: {layout.name}"] if layout.name else []
    for own in used:
        unit = f"{own.unit.name}, a counter" if own.heading in counted else own.unit.name
        understood.append(f"{own.quantity.replace('_', ' ')}: {own.heading!r} in {unit}")

    index = instants(first_second + steps.finest * np.arange(len(means[0].values)), zone)
    if len(columns) > 1 and "pv_kw" in columns and (nights := fill_nights(columns["pv_kw"], index.hour, steps.finest)):
        inferred.append(f"took PV to be 0 on {nights} nights that have no readings")
    frame, step = tidied(pd.DataFrame(columns, index, copy=False), inferred), steps.finest
    _check_no_export_is_lost(parts[0], frame, unused, hints)
    if steps.coarsest > step and set(frame) - set(PRICES):  # splitting a long reading would show a policy the future
        frame, step = resample(frame, step, steps.coarsest), steps.coarsest
        inferred.append(f"the step changes within the file, so all is averaged to {step_text(step)}")
    present = np.flatnonzero(frame.notna().any(axis=1))
    if not len(present):
        raise InputError(f"{name} holds no usable reading.")
    inferred += _stated_totals(parts, frame, step)
    meaning = "the moments of the readings" if all(counters) else f"the {side}s of their intervals"
    written_in = f", written in {choice.clock}" if choice.clock else ""
    understood.append(f"time: {heading!r}{written_in}, every {step_text(step)}, zone {zone}; the stamps are {meaning}")
    return Export(name, frame.iloc[present[0] : present[-1] + 1], step, understood, inferred, unused, own_parts)


def _means(
    series: list[Series], counters: list[bool], seconds: Ints, steps: intervals.Spacing, side: str | None
) -> tuple[list[Series], int]:
    """Mean powers and prices at the finest step, and the instant at which they begin."""
    lengths = steps.before if side == "end" else steps.after
    starts = seconds - lengths if side == "end" else seconds
    means = []
    for own, is_counter in zip(series, counters, strict=True):
        values = own.values
        if is_counter:
            values = intervals.counter_energies(own.heading, values, seconds, steps)
            if side == "end":
                values = np.roll(values, 1)
        values = values * own.unit.factor
        if own.unit.kind == "energy":
            values = values * (3600 / lengths)
        means.append(own._replace(values=intervals.spread(starts, lengths, values, steps.finest)))
    return means, int(starts[0])


def _without_twin_counters(series: list[Series], counters: list[bool]) -> tuple[list[Series], str | None]:
    """A counter beside its own changes shows which side their stamps are, and which blanks are 0."""
    twins, side = list[str](), None
    energies = [
        own for own, is_counter in zip(series, counters, strict=True) if own.unit.kind == "energy" and not is_counter
    ]
    for counter, own in itertools.product(itertools.compress(series, counters), energies):
        total = counter.values * (counter.unit.factor / own.unit.factor)
        if found := intervals.side_by_counter(total, own.values):
            changes = np.diff(total, prepend=np.nan) if found == "end" else np.diff(total, append=np.nan)
            own.values[np.isnan(own.values) & (changes == 0)] = 0.0
            twins, side = [*twins, counter.heading], found
    return [own for own in series if own.heading not in twins], side


def _check_no_export_is_lost(table: Table, frame: pd.DataFrame, unused: list[str], hints: Hints) -> None:
    if "export_kw" in frame or {"load_kw", "pv_kw"} <= set(frame) or "export" in hints.columns:
        return
    for heading in unused:
        is_column = heading in table.header  # or else a label, followed by its column's heading
        names = names_of(table, table.header.index(heading)) if is_column else map(heading.removesuffix, table.header)
        if set(frame) - set(PRICES) and vocabulary.may_be_export(heading) and not hints.skips(heading, *names):
            raise Question(
                f"{table.name}: {heading!r} may be an export, and would be left out. "
                f"Name it with --export, or leave it out with --skip.",
                skip=heading,
            )


def _stated_totals(parts: list[Table], frame: pd.DataFrame, step: int) -> list[str]:
    """A line for each total that a file states and that is none of ours, in kWh or in Wh."""
    ours = frame[[column for column in frame if column not in PRICES]].sum() * step / 3600
    if len(parts) > 1 or ours.empty:
        return []
    sums = np.abs([*ours, *(one - other for one, other in itertools.combinations(ours, 2))])
    return [
        f"the file states {label!r} as {total:,g}, but we read {', '.join(f'{kwh:,.1f}' for kwh in ours)} kWh"
        for label, total in parts[0].stated_totals()
        if not np.isclose(np.r_[sums, 1000 * sums], abs(total), rtol=0.01, atol=0.5).any()
    ]


def _side_in_header(choice: Choice) -> str | None:
    own = vocabulary.plain(" ".join(choice.header[at] for at in choice.time))
    if vocabulary.END.search(own):
        return "end"
    return "start" if vocabulary.START.search(own) else None


def _side_by_span(name: str, written: Ints, seconds: Ints, zone: dt.tzinfo, steps: intervals.Spacing) -> str:
    """Judge the first and the last stamp as written, with a logger's delay rounded off, then on the site's clock."""
    written = (written + steps.finest // 4) // steps.finest * steps.finest
    return intervals.stamp_side(name, steps, written, local_seconds(seconds[[0, -1]], zone))


def _one_row_for_each_instant(
    name: str, seconds: Ints, series: list[Series], inferred: list[str]
) -> tuple[Ints, list[Series]]:
    if seconds[0] != NONE and (np.diff(seconds) > 0).all():
        return seconds, series
    distinct, places = np.unique(seconds, return_inverse=True)
    merged, repeats = [], 0
    for own in series:
        filled = np.flatnonzero(~np.isnan(own.values) & (seconds != NONE))
        values: Floats = np.full(len(distinct), np.nan)
        values[places[filled]] = own.values[filled]
        clashes = filled[values[places[filled]] != own.values[filled]]
        if len(clashes):
            raise InputError(
                f"{name}: {own.heading!r} has two different values at "
                f"{np.datetime64(int(seconds[clashes[0]]), 's')} UTC. "
                "Remove one, or check --tz if the clock was put back then."
            )
        repeats = max(repeats, len(filled) - int((~np.isnan(values)).sum()))
        merged.append(own._replace(values=values[distinct != NONE]))
    if repeats:
        inferred.append(f"dropped {repeats} rows that repeat others")
    return distinct[distinct != NONE], merged


def _counters(series: list[Series], said: bool | None) -> list[bool]:
    """Which series are running totals. Beside one that is, so is one that merely stands still."""
    if said is not None:
        return [said and own.unit.kind == "energy" for own in series]
    some = any(own.unit.kind == "energy" and intervals.is_counter(own.heading, own.values) for own in series)
    return [
        some and own.unit.kind == "energy" and intervals.is_counter(own.heading, own.values, True) for own in series
    ]
