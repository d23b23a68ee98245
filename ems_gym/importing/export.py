"""Reading what a meter, an inverter or a price portal exports."""

import datetime as dt
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats, Ints
from ems_gym.data.clock import instants, local_seconds, step_text
from ems_gym.data.resample import resample
from ems_gym.errors import InputError, Notice, checks_keywords
from ems_gym.importing import intervals, vocabulary
from ems_gym.importing.columns import Choice, choose, label_quantity, table_layout, unit_of, unknown_columns
from ems_gym.importing.hints import PRICES, Hints
from ems_gym.importing.numbers import parse_columns
from ems_gym.importing.quantities import Series, combined, tidied
from ems_gym.importing.stamps import NONE, Stamps
from ems_gym.importing.table import Table, group_name, read_columns, tables
from ems_gym.importing.timeline import timeline

_MOST_LABELS = 200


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


@checks_keywords
def read_export(
    path: str | os.PathLike[str],
    tz: str | None = None,
    *,
    time: str | None = None,
    columns: dict[str, str | int] | None = None,
    unit: str | Sequence[str] = (),
    stamps: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    counters: bool | None = None,
) -> pd.DataFrame:
    """Read what a meter, an inverter or a price portal exports. What cannot be inferred is asked for.

    Args:
        path: A text file or a workbook, which may be compressed.
        tz: The time zone, such as "Europe/Paris". It is needed if the times have no UTC offset.
        time: The heading of the time column, or those of a date and a clock joined by "+".
        columns: For "load", "pv", "import", "export", "grid", "price" or "sell_price", its heading or its number.
        unit: The unit of columns that name none, such as "kWh". "pv=W" also overrules a heading.
        stamps: Whether a time is the "start" or the "end" of its reading.
        dates: "day-first" or "month-first".
        decimal: The decimal mark, "." or ",".
        counters: Whether energies are running totals.

    Returns:
        Whichever of ``load_kw``, ``pv_kw``, ``import_kw``, ``export_kw``, ``price`` and ``sell_price`` the file holds.
            The index has the start of each interval, at the file's own step. A missing reading is NaN, and prices are
            for each kWh.

    Raises:
        InputError: If the file cannot be read or is ambiguous. The message names the argument to add, by its flag.

    Examples:
        >>> from pathlib import Path
        >>> from ems_gym import read_export
        >>> _ = Path("meter.csv").write_text("Zeit;Bezug (Wh)\\n13.05.2024 00:00;250\\n13.05.2024 00:15;100\\n")
        >>> read_export("meter.csv", tz="Europe/Berlin")["import_kw"].tolist()
        [1.0, 0.4]
    """
    named: dict[str, Any] = {} if columns is None else columns
    exports = read_exports([Path(path)], Hints(tz, time, named, unit, stamps, dates, decimal, counters))
    if len(exports) > 1:
        raise InputError(f"{path} holds several kinds of table. Join them with `ems-gym import`.")
    for text in exports[0].inferred:
        warnings.warn(f"{path}: {text}", Notice, stacklevel=3)
    return exports[0].frame


def read_exports(paths: Sequence[Path], hints: Hints) -> list[Export]:
    """Files of one kind, such as a year of daily ones, are read as one, so that each informs the others."""
    groups: dict[Choice, list[Table]] = defaultdict(list)
    for path in paths:
        for table in tables(path):
            groups[choose(table, hints)].append(table)
    _check_named_columns(groups, hints)
    return [_read_group(parts, choice, hints) for choice, parts in groups.items()]


def _check_named_columns(groups: dict[Choice, list[Table]], hints: Hints) -> None:
    """Each column that the user named must be in some file."""
    found = [table for parts in groups.values() for table in parts]
    named = {source.quantity for choice in groups for source in choice.sources if source.named}
    any_labels = any(choice.label is not None for choice in groups)
    unknown = [
        f"--{quantity.replace('_', '-')} {wanted!r}"
        for quantity, wanted in hints.columns.items()
        if quantity not in named and not any_labels
    ]
    if hints.time and all(table.find(re.split("[+,]", hints.time)[0]) is None for table in found):
        unknown.append(f"--time {hints.time!r}")
    if unknown:
        raise InputError(f"{unknown[0]} names no column. {found[0].name} has {found[0].headings}.")


class _Rows(NamedTuple):
    stamps: Stamps
    labels: Ints
    series: list[Series]


def _read_group(parts: list[Table], choice: Choice, hints: Hints) -> Export:
    name, layout, inferred = group_name(parts), table_layout(parts[0]), list[str]()
    stamps, labels, series = _read_rows(parts, choice, replace(hints, dates=hints.dates or layout.dates), inferred)
    heading = " ".join(choice.header[at] for at in choice.time)
    side = hints.stamps or stamps.marks or layout.stamps or _side_in_header(choice)
    empty = np.all([np.nan_to_num(own.values) == 0 for own in series], axis=0)
    seconds, zone, are_ends = timeline(name, stamps, heading, hints.tz or layout.tz, labels, empty, side != "start")
    seconds, series = _one_row_for_each_instant(name, seconds, series, inferred)
    steps = intervals.spacing(name, seconds)

    counters = _counters(series, hints.counters)
    if side is None and not all(counters):
        side = "end" if are_ends else _side_by_span(name, stamps, seconds, zone, steps)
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
    columns, used = combined(name, means)
    understood = [f"a known layout: {layout.name}"] if layout.name else []
    for own, is_counter in zip(series, counters, strict=True):
        if own.heading in used:
            unit = f"{own.unit.name}, a counter" if is_counter else own.unit.name
            understood.append(f"{own.quantity.replace('_', ' ')}: {own.heading!r} in {unit}")
    index = instants(starts[0] + steps.finest * np.arange(len(means[0].values)), zone)
    frame, step = tidied(pd.DataFrame(columns, index), inferred), steps.finest
    if steps.coarsest > step and set(frame) - set(PRICES):  # splitting a long reading would show a policy the future
        frame, step = resample(frame, step, steps.coarsest), steps.coarsest
        inferred.append(f"the step changes within the file, so all is averaged to {step_text(step)}")
    present = np.flatnonzero(frame.notna().any(axis=1))
    if not len(present):
        raise InputError(f"{name} holds no usable reading.")
    meaning = "the moments of the readings" if all(counters) else f"the {side}s of their intervals"
    understood.append(f"time: {heading!r}, every {step_text(step)}, zone {zone}; the stamps are {meaning}")
    return Export(name, frame.iloc[present[0] : present[-1] + 1], step, understood, inferred)


def _side_in_header(choice: Choice) -> str | None:
    own = vocabulary.plain(" ".join(choice.header[at] for at in choice.time))
    if vocabulary.END.search(own):
        return "end"
    return "start" if vocabulary.START.search(own) else None


def _side_by_span(name: str, stamps: Stamps, seconds: Ints, zone: dt.tzinfo, steps: intervals.Spacing) -> str:
    """Judge the first and the last stamp as written, with a logger's delay rounded off, then on the site's clock."""
    written = np.array([stamps.seconds.min(), stamps.seconds.max()])
    written = (written + steps.finest // 4) // steps.finest * steps.finest
    return intervals.stamp_side(name, steps, written, local_seconds(seconds[[0, -1]], zone))


def _read_rows(parts: list[Table], choice: Choice, hints: Hints, inferred: list[str]) -> _Rows:
    name = group_name(parts)
    extras = [at for at in (choice.label, choice.unit_column) if at is not None]
    wanted = [source.column for source in choice.sources]
    stamps, cells = read_columns(parts, list(choice.time), extras + wanted, hints.dates, inferred)
    texts = {at: _distinct(cells.pop(0)) for at in extras}
    values = parse_columns(name, [(choice.header[at], cells.pop(0)) for at in wanted], choice.separator, hints.decimal)
    codes, labels = texts[choice.label] if choice.label is not None else (np.zeros(len(stamps.seconds), np.int64), [""])
    if len(labels) > _MOST_LABELS:
        raise unknown_columns(parts[0])

    series = []
    for source, column in zip(choice.sources, values, strict=True):
        for code, label in enumerate(labels):
            quantity = source.quantity or label_quantity(label, hints)
            own = column if len(labels) == 1 else np.where(codes == code, column, np.nan)
            if np.isnan(own).all():
                continue
            if quantity is None:
                inferred.append(f"left out the rows labelled {label[:60]!r}; name them with a flag if they count")
                continue
            heading = f"{label} {choice.header[source.column]}".strip()
            fallbacks = [choice.stated_unit]
            if choice.unit_column is not None:
                unit_codes, unit_names = texts[choice.unit_column]
                stated = {vocabulary.unit_in(unit_names[at]) for at in np.unique(unit_codes[~np.isnan(own)])} - {None}
                if len(stated) > 1:
                    raise InputError(f"{name}: the unit of {heading!r} changes within the file. Split the file there.")
                fallbacks = [*stated, *fallbacks]
            series.append(Series(heading, quantity, unit_of(name, heading, quantity, fallbacks, hints), own))
    if not series:
        raise unknown_columns(parts[0])
    return _Rows(stamps, codes, series)


def _distinct(cells: np.ndarray) -> tuple[Ints, list[str]]:
    """A code for each cell, and the text of each code. Case, spacing and punctuation make no difference."""
    codes, texts = pd.factorize(cells.astype(object))
    _, firsts, merged = np.unique([vocabulary.plain(text) for text in texts], return_index=True, return_inverse=True)
    return merged[codes], [texts[at].strip() for at in firsts]


def _one_row_for_each_instant(
    name: str, seconds: Ints, series: list[Series], inferred: list[str]
) -> tuple[Ints, list[Series]]:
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
