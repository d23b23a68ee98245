"""Merging the exports of several files into one table."""

import datetime as dt
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, checks_keywords, notify
from ems_gym.importing.inference.flags import with_answers
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.merging.checks import night_pv_warnings
from ems_gym.importing.merging.export import Export
from ems_gym.importing.merging.reading import read_exports
from ems_gym.importing.parsing.sheets import MAX_FILE_ROWS
from ems_gym.importing.questions import Answer
from ems_gym.support.clock import epoch_seconds, format_step, to_datetime_index
from ems_gym.support.resample import resample


@checks_keywords
def read_export(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    tz: str | None = None,
    *,
    time: str | None = None,
    columns: dict[str, Any] | None = None,
    unit: str | Sequence[str] = (),
    stamps: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    counters: bool | None = None,
    skip: str | int | Sequence[str | int] = (),
    year: int | None = None,
    clock: str | None = None,
    blanks: str | None = None,
    answers: Sequence[Answer] = (),
) -> pd.DataFrame:
    """Read files exported by a meter, an inverter or a price portal into a regular time series of powers and prices.

    Args:
        path: A text file, a JSON file or a workbook, which may be compressed; or a list of them, which are joined.
        tz: The time zone, such as "Europe/Paris". It is needed if the times have no UTC offset.
        time: The heading of the time column, or the headings of a date and a time column joined by "+".
        columns: For "load", "pv", "import", "export", "grid", "price" or "sell_price", its heading or its number.
            Columns given as a list are summed.
        unit: The unit of columns that name none, such as "kWh". "pv=W" also overrules a heading.
        stamps: Whether a timestamp marks the "start" or the "end" of its reading.
        dates: "day-first" or "month-first"; or "swapped" if a spreadsheet swapped day and month in some dates.
        decimal: The decimal mark, "." or ",".
        counters: Whether energies are running totals.
        skip: The headings or numbers of columns to leave out, or the labels of rows.
        year: The year in which to place a file that names none.
        clock: The zone that the times are written in, if not ``tz``: a zone, or "standard" for no summer time.
        blanks: Whether a blank cell means "zero" or a "missing" reading.
        answers: The chosen `Answer` to each `Question` that earlier calls raised, from all rounds together.

    Returns:
        Whichever of ``load_kw``, ``pv_kw``, ``import_kw``, ``export_kw``, ``price`` and ``sell_price`` the file holds.
            The index has the start of each interval, at the file's own step. A missing reading is NaN, and prices are
            per kWh. A `Notice` names the readings that are unused.

    Raises:
        Questions: If a file is ambiguous. Choose an answer to each of its ``questions``, and call again.
        InputError: If a file cannot be read, or an argument does not fit it.

    Examples:
        >>> from pathlib import Path
        >>> from ems_gym import read_export
        >>> _ = Path("meter.csv").write_text("Zeit;Bezug (Wh)\\n13.05.2024 00:00;250\\n13.05.2024 00:15;100\\n")
        >>> read_export("meter.csv", tz="Europe/Berlin")["import_kw"].tolist()
        [1.0, 0.4]
    """
    paths = [Path(item) for item in path] if isinstance(path, list | tuple) else [Path(path)]  # type: ignore[arg-type]
    if not paths:
        raise InputError("The list of files is empty.")
    columns = {} if columns is None else columns
    hints = Hints(tz, time, columns, unit, stamps, dates, decimal, counters, skip, year, clock, blanks)
    found, notes = read_exports(paths, with_answers(hints, answers)), list[str]()
    exports = reconcile_exports(found, notes)
    for text in [
        *(f"{item.name}: {note}" for item in found for note in item.inferred),
        *notes,
        *unused_column_notes(found),
    ]:
        notify(text)
    frame = exports[0].frame if len(exports) == 1 else _merge_exports(exports)
    for text in night_pv_warnings(frame["pv_kw"]) if "pv_kw" in frame else ():
        notify(text)
    return frame


def _merge_exports(exports: list[Export]) -> pd.DataFrame:
    """Return all quantities of several exports in one frame, at the longest step of those that hold powers."""
    meters = [item for item in exports if set(item.frame) - set(PRICES)] or exports
    step, zone = math.lcm(*(item.step_seconds for item in meters)), common_zone(meters + exports)
    names = dict.fromkeys(column for item in exports for column in item.frame)
    return pd.DataFrame({column: merge_column(column, exports, step, zone) for column in names})


def unused_column_notes(exports: list[Export]) -> list[str]:
    """Return one report line for each export that has unused readings, listing up to 20 of their headings."""
    return [
        f"{export.name}: unused: {', '.join(map(repr, export.unused[:20]))}{' and more' if export.unused[20:] else ''}"
        for export in exports
        if export.unused
    ]


def reconcile_exports(exports: list[Export], notes: list[str]) -> list[Export]:
    """Return the non-empty exports, with the load renamed to import if the only powers in them are load and export."""
    exports = [export for export in exports if len(export.frame.columns)]
    if not exports:
        raise InputError("Every reading was left out. Check the flags that name columns, and --skip.")
    if {column for export in exports for column in export.frame} - set(PRICES) != {"load_kw", "export_kw"}:
        return exports
    notes.append("with an export and no PV, the consumption was taken for the import")
    return [replace(export, frame=export.frame.rename(columns={"load_kw": "import_kw"})) for export in exports]


def merge_column(column: str, exports: list[Export], step: int, zone: dt.tzinfo) -> pd.Series:
    """Return one quantity as a single series at a common step, from all the exports that hold it.

    Different phases, and columns that the user named separately, are summed. Consecutive spans are concatenated.
    """
    by_part = defaultdict(list)
    for export in exports:
        if column in export.frame:
            by_part[export.part_of(column)].append(export)
    if len(by_part) > 1 and "" not in by_part:
        parts = pd.concat(
            [_concatenate_spans(column, part_exports, step, zone) for part_exports in by_part.values()],
            axis=1,
            sort=True,
        )
        if parts.count(axis=1).max() > 1:  # otherwise the parts are consecutive spans
            return parts.sum(axis=1, skipna=False).asfreq(pd.Timedelta(seconds=step))
    return _concatenate_spans(
        column, [export for part_exports in by_part.values() for export in part_exports], step, zone
    )


def common_zone(exports: list[Export]) -> dt.tzinfo:
    """Return the first export's time zone, or another export's named zone if that shows the same local times.

    A named zone only replaces a fixed offset.
    """
    index = exports[0].frame.index
    zones = [export.frame.index.tz for export in exports]
    named = next((zone for zone in zones if not isinstance(zone, dt.timezone)), index.tz)
    same_clock = index.tz_localize(None).equals(index.tz_convert(named).tz_localize(None))
    return named if same_clock else index.tz


def _concatenate_spans(column: str, exports: list[Export], step: int, zone: dt.tzinfo) -> pd.Series:
    """Join one column's time spans from several exports into a regular series, and raise if overlaps disagree."""
    parts = [
        resample(export.frame[[column]].tz_convert(zone), export.step_seconds, step)[column].dropna()
        for export in exports
        if column in export.frame
    ]
    joined = pd.concat(parts).sort_index(kind="stable")
    if joined.empty:
        raise InputError(f"{column} covers no whole step of {format_step(step)}.")
    duplicates = np.flatnonzero(joined.index.duplicated())
    clashes = duplicates[
        ~np.isclose(joined.to_numpy()[duplicates], joined.to_numpy()[duplicates - 1], rtol=1e-3, atol=1e-6)
    ]
    if len(clashes):
        names = " and ".join(export.name for export in exports if column in export.frame)
        raise InputError(
            f"{names} give different values of {column} at {joined.index[clashes[0]]}. "
            "Leave one out, or name its column as another quantity."
        )
    seconds = epoch_seconds(joined.index)
    places = (seconds - seconds[0]) // step
    if places[-1] > MAX_FILE_ROWS:
        raise InputError(
            f"{column} runs from {joined.index[0]} to {joined.index[-1]}, past the limit of {MAX_FILE_ROWS:,} steps."
        )
    values = np.full(places[-1] + 1, np.nan)
    values[places] = joined.to_numpy()
    return pd.Series(values, to_datetime_index(seconds[0] + step * np.arange(len(values)), zone))
