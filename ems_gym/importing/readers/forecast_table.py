"""Tables of issued forecasts, however they were saved."""

from pathlib import Path

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, notify
from ems_gym.importing.parsing.numbers import parse_columns
from ems_gym.importing.parsing.stamps import NONE
from ems_gym.importing.parsing.table import read_columns, tables
from ems_gym.importing.readers.site_file import squeezed
from ems_gym.support.clock import LONGEST_STEP_SECONDS, epoch_seconds, instants, zone_named
from ems_gym.support.compiled import Ints

TIMES = ("issued", "time")
POWERS = ("load_kw", "pv_kw")


def read_forecasts(path: Path) -> pd.DataFrame:
    """The rows as they stand. Times that were written without an offset have no zone."""
    parts, notes = tables(path), list[str]()
    table = parts[0]
    if any(part.header != table.header for part in parts):
        raise InputError(f"{path} holds tables with different headings. Give one table of forecasts.")
    found = _places(table.header, str(path))
    powers = [name for name in POWERS if name in found]
    columns = {}
    for name in TIMES:
        stamps, cells, _ = read_columns(parts, [found[name]], [found[power] for power in powers], None, notes)
        is_naive = stamps.offsets == NONE
        if is_naive.any() != is_naive.all():
            raise InputError(f"{path}: only some times of the column {name} have a UTC offset. Give all of them one.")
        columns[name] = (
            instants(stamps.seconds, None)
            if is_naive.all()
            else instants(stamps.seconds - stamps.offsets, zone_named("UTC"))
        )
    if len(columns["issued"]) != len(columns["time"]) or any("no time" in text for text in notes):
        raise InputError(f"{path}: a row lacks its time, or when it was issued.")
    for text in dict.fromkeys(notes):
        notify(f"{path}: {text}")
    values = parse_columns(table.name, list(zip(powers, cells, strict=True)), table.sheet.separator, None)
    return pd.DataFrame(columns | dict(zip(powers, values, strict=True)))


def _places(headings: list[str], source: str) -> dict[str, int]:
    names = {squeezed(name): name for name in (*TIMES, *POWERS)}
    known = [names.get(squeezed(heading)) for heading in headings]
    found = {name: at for at, name in enumerate(known) if name}
    if not (set(TIMES) <= set(found) and set(POWERS) & set(found)) or len(found) < len(known) - known.count(None):
        raise InputError(f"{source} needs the columns issued, time, load_kw and pv_kw, each once. It has {headings}.")
    if unused := [repr(heading) for heading, name in zip(headings, known, strict=True) if heading and not name]:
        notify(f"{source}: left out the unknown columns {', '.join(unused)}.")
    return found


def checked_forecasts(frame: pd.DataFrame, tz: str | None) -> pd.DataFrame:
    """The table by time, with both times as seconds, and the ``length`` of each row."""
    if set(TIMES) & set(frame.index.names) - set(frame.columns):
        frame = frame.reset_index()
    found = _places(list(map(str, frame.columns)), "The table of forecasts")
    columns = {name: _seconds(name, frame.iloc[:, found[name]], tz) for name in TIMES}
    table = pd.DataFrame(columns)
    for name in POWERS:
        given = frame.iloc[:, found[name]] if name in found else pd.Series(np.nan, frame.index)
        table[name] = values = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if len(bad := np.flatnonzero(given.notna() & ~np.isfinite(values))):
            raise InputError(f"The forecasts' {name} holds {given.iloc[bad[0]]!r}, which is no finite number.")
    table = table.drop_duplicates().sort_values(list(TIMES))
    if (again := table.duplicated(list(TIMES))).any():
        issued, time = instants(table.loc[again, list(TIMES)].to_numpy()[0], zone_named("UTC"))
        raise InputError(f"The forecast issued at {issued} has two different rows for {time}. Remove one.")
    table["length"] = _lengths(table)
    if table["length"].max() > LONGEST_STEP_SECONDS:
        raise InputError("The rows of a forecast must be at most 6 hours apart. Are issued and time swapped?")
    return table.sort_values("time", kind="stable")


def _lengths(table: pd.DataFrame) -> pd.Series:
    """A row lasts until its issue's next, unless a lone longer gap shows that rows are missing. A single row has 0."""
    issues = table["issued"]
    gap = -table["time"].groupby(issues).diff(-1)
    before, after = gap.groupby(issues).shift(1), gap.groupby(issues).shift(-1)
    is_step = (gap == after) | (gap == before)
    shortest = np.fmin(gap, before.fillna(after))
    return gap.where(is_step, shortest.where(gap.notna())).groupby(issues).ffill().fillna(0).astype(np.int64)


def _seconds(name: str, given: pd.Series, tz: str | None) -> Ints:
    try:
        if not isinstance(given.dtype, pd.DatetimeTZDtype) and given.dtype.kind != "M":
            if given.dtype.kind in "iuf" and len(given):
                raise ValueError("they are plain numbers")
            is_aware = {pd.Timestamp(one).tzinfo is not None for one in given.dropna().unique()}
            if len(is_aware) > 1:
                raise ValueError("only some have a UTC offset")
            given = pd.to_datetime(given, format="ISO8601", utc=False not in is_aware)
        times = pd.DatetimeIndex(given)
        if times.hasnans:
            raise ValueError("one is empty")
        if times.tz is None and tz is None:
            raise ValueError("they have no UTC offset, and IssuedForecasts was given no tz=")
        return epoch_seconds(times.tz_localize(zone_named(tz)) if times.tz is None and tz else times)
    except InputError:
        raise
    except Exception as error:  # an hour that the clock repeats is another kind of error in each version of pandas
        raise InputError(
            f"The times of the forecasts' column {name} cannot be used: {str(error).split('.')[0]}. "
            "Write them as in 2024-03-01T13:30+01:00."
        ) from None
