"""The exports of several files as one table."""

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
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.merging.export import Export, read_exports
from ems_gym.importing.parsing.sheets import MOST_ROWS
from ems_gym.support.clock import epoch_seconds, instants, step_text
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
) -> pd.DataFrame:
    """Read what a meter, an inverter or a price portal exports. What cannot be inferred is asked for.

    Args:
        path: A text file or a workbook, which may be compressed; or a list of them, which are joined.
        tz: The time zone, such as "Europe/Paris". It is needed if the times have no UTC offset.
        time: The heading of the time column, or those of a date and a clock joined by "+".
        columns: For "load", "pv", "import", "export", "grid", "price" or "sell_price", its heading or its number.
            Those in a list add up.
        unit: The unit of columns that name none, such as "kWh". "pv=W" also overrules a heading.
        stamps: Whether a time is the "start" or the "end" of its reading.
        dates: "day-first" or "month-first".
        decimal: The decimal mark, "." or ",".
        counters: Whether energies are running totals.
        skip: The headings or numbers of columns to leave out, or the labels of rows.
        year: The year in which to place a file that names none.

    Returns:
        Whichever of ``load_kw``, ``pv_kw``, ``import_kw``, ``export_kw``, ``price`` and ``sell_price`` the file holds.
            The index has the start of each interval, at the file's own step. A missing reading is NaN, and prices are
            for each kWh. A `Notice` names the readings that are unused.

    Raises:
        InputError: If the file cannot be read or is ambiguous. The message names the argument to add, by its flag.

    Examples:
        >>> from pathlib import Path
        >>> from ems_gym import read_export
        >>> _ = Path("meter.csv").write_text("Zeit;Bezug (Wh)\\n13.05.2024 00:00;250\\n13.05.2024 00:15;100\\n")
        >>> read_export("meter.csv", tz="Europe/Berlin")["import_kw"].tolist()
        [1.0, 0.4]
    """
    paths = [Path(one) for one in path] if isinstance(path, list | tuple) else [Path(path)]  # type: ignore[arg-type]
    if not paths:
        raise InputError("The list of files is empty.")
    hints = Hints(tz, time, {} if columns is None else columns, unit, stamps, dates, decimal, counters, skip, year)
    found, notes = read_exports(paths, hints), list[str]()
    exports = as_one_meter(found, notes)
    for text in [*(f"{one.name}: {own}" for one in found for own in one.inferred), *notes, *unused_lines(found)]:
        notify(text)
    if len(exports) == 1:
        return exports[0].frame
    meters = [one for one in exports if set(one.frame) - set(PRICES)] or exports
    step, zone = math.lcm(*(one.step_seconds for one in meters)), zone_of(meters + exports)
    names = dict.fromkeys(column for one in exports for column in one.frame)
    return pd.DataFrame({column: merged(column, exports, step, zone) for column in names})


def unused_lines(exports: list[Export]) -> list[str]:
    return [
        f"{one.name}: unused: {', '.join(map(repr, one.unused[:20]))}{' and more' if one.unused[20:] else ''}"
        for one in exports
        if one.unused
    ]


def as_one_meter(exports: list[Export], notes: list[str]) -> list[Export]:
    """Those that hold anything. Beside another file's export and no PV, a consumption is the import."""
    exports = [one for one in exports if len(one.frame.columns)]
    if not exports:
        raise InputError("Every reading was left out. Check the flags that name columns, and --skip.")
    if {column for one in exports for column in one.frame} - set(PRICES) != {"load_kw", "export_kw"}:
        return exports
    notes.append("with an export and no PV, the consumption was taken for the import")
    return [replace(one, frame=one.frame.rename(columns={"load_kw": "import_kw"})) for one in exports]


def merged(column: str, exports: list[Export], step: int, zone: dt.tzinfo) -> pd.Series:
    """One quantity from all the files that hold it, at the common step. Phases and the columns of flags add up."""
    by_part = defaultdict(list)
    for one in exports:
        if column in one.frame:
            by_part[one.part_of(column)].append(one)
    if len(by_part) > 1 and "" not in by_part:
        parts = pd.concat([_continued(column, own, step, zone) for own in by_part.values()], axis=1, sort=True)
        if parts.count(axis=1).max() > 1:  # or else they follow one another
            return parts.sum(axis=1, skipna=False).asfreq(pd.Timedelta(seconds=step))
    return _continued(column, [one for own in by_part.values() for one in own], step, zone)


def zone_of(exports: list[Export]) -> dt.tzinfo:
    """The first file's zone. If that is a mere offset, another file may have the name of the same clock."""
    index = exports[0].frame.index
    zones = [one.frame.index.tz for one in exports]
    named = next((zone for zone in zones if not isinstance(zone, dt.timezone)), index.tz)
    same_clock = index.tz_localize(None).equals(index.tz_convert(named).tz_localize(None))
    return named if same_clock else index.tz


def _continued(column: str, exports: list[Export], step: int, zone: dt.tzinfo) -> pd.Series:
    """One series from the files that hold spans of it. Where they overlap they must agree."""
    parts = [
        resample(one.frame[[column]].tz_convert(zone), one.step_seconds, step)[column].dropna()
        for one in exports
        if column in one.frame
    ]
    joined = pd.concat(parts).sort_index(kind="stable")
    if joined.empty:
        raise InputError(f"{column} covers no whole step of {step_text(step)}.")
    again = np.flatnonzero(joined.index.duplicated())
    clashes = again[~np.isclose(joined.to_numpy()[again], joined.to_numpy()[again - 1], rtol=1e-3, atol=1e-6)]
    if len(clashes):
        names = " and ".join(one.name for one in exports if column in one.frame)
        raise InputError(
            f"{names} give different values of {column} at {joined.index[clashes[0]]}. "
            "Leave one out, or name its column as another quantity."
        )
    seconds = epoch_seconds(joined.index)
    places = (seconds - seconds[0]) // step
    if places[-1] > MOST_ROWS:
        raise InputError(
            f"{column} runs from {joined.index[0]} to {joined.index[-1]}, past the limit of {MOST_ROWS:,} steps."
        )
    values = np.full(places[-1] + 1, np.nan)
    values[places] = joined.to_numpy()
    return pd.Series(values, instants(seconds[0] + step * np.arange(len(values)), zone))
