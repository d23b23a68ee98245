"""Reading and validating tables of issued load and PV forecasts, from any supported file format."""

from pathlib import Path

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, notify
from ems_gym.importing.parsing.numbers import parse_columns
from ems_gym.importing.parsing.table import find_tables, read_columns
from ems_gym.importing.readers.site_file import compact_heading
from ems_gym.support.clock import LONGEST_STEP_SECONDS, MISSING_TIME, epoch_seconds, parse_time_zone, to_datetime_index
from ems_gym.support.compiled import Ints

FORECAST_TIME_COLUMNS = ("issued", "time")
"""Names of a forecast table's two time columns: when the forecast was issued, and the time that it predicts."""
FORECAST_POWER_COLUMNS = ("load_kw", "pv_kw")
"""Names of a forecast table's two value columns: the predicted load and the predicted PV output, in kW."""


def read_forecasts(path: Path) -> pd.DataFrame:
    """Read a file of issued forecasts into a frame, in file order. Times without a UTC offset stay zone-naive."""
    parts, notes = find_tables(path), list[str]()
    table = parts[0]
    if any(part.header != table.header for part in parts):
        raise InputError(f"{path} holds tables with different headings. Give one table of forecasts.")
    positions = _locate_forecast_columns(table.header, str(path))
    powers = [name for name in FORECAST_POWER_COLUMNS if name in positions]
    columns = {}
    for name in FORECAST_TIME_COLUMNS:
        stamps, cells, _ = read_columns(parts, [positions[name]], [positions[power] for power in powers], None, notes)
        is_naive = stamps.offsets == MISSING_TIME
        if is_naive.any() != is_naive.all():
            raise InputError(f"{path}: only some times of the column {name} have a UTC offset. Give all of them one.")
        columns[name] = (
            to_datetime_index(stamps.seconds, None)
            if is_naive.all()
            else to_datetime_index(stamps.seconds - stamps.offsets, parse_time_zone("UTC"))
        )
    if len(columns["issued"]) != len(columns["time"]) or any("no time" in text for text in notes):
        raise InputError(f"{path}: a row lacks its time, or when it was issued.")
    for text in dict.fromkeys(notes):
        notify(f"{path}: {text}")
    values = parse_columns(table.name, list(zip(powers, cells, strict=True)), table.sheet.separator, None)
    return pd.DataFrame(columns | dict(zip(powers, values, strict=True)))


def _locate_forecast_columns(headings: list[str], source: str) -> dict[str, int]:
    """Return the index of each forecast column by name; raise if a required one is missing or any appears twice.

    Unknown columns give a `Notice`.
    """
    names = {compact_heading(name): name for name in (*FORECAST_TIME_COLUMNS, *FORECAST_POWER_COLUMNS)}
    known = [names.get(compact_heading(heading)) for heading in headings]
    positions = {name: index for index, name in enumerate(known) if name}
    if not (set(FORECAST_TIME_COLUMNS) <= set(positions) and set(FORECAST_POWER_COLUMNS) & set(positions)) or len(
        positions
    ) < len(known) - known.count(None):
        raise InputError(f"{source} needs the columns issued, time, load_kw and pv_kw, each once. It has {headings}.")
    if unused := [repr(heading) for heading, name in zip(headings, known, strict=True) if heading and not name]:
        notify(f"{source}: left out the unknown columns {', '.join(unused)}.")
    return positions


def validate_forecasts(frame: pd.DataFrame, tz: str | None) -> pd.DataFrame:
    """Validate a table of issued forecasts, and return it sorted by predicted time, with times in UTC seconds.

    The added column ``length`` holds the duration of each row in seconds.
    """
    if set(FORECAST_TIME_COLUMNS) & set(frame.index.names) - set(frame.columns):
        frame = frame.reset_index()
    positions = _locate_forecast_columns(list(map(str, frame.columns)), "The table of forecasts")
    columns = {name: _parse_forecast_times(name, frame.iloc[:, positions[name]], tz) for name in FORECAST_TIME_COLUMNS}
    table = pd.DataFrame(columns)
    for name in FORECAST_POWER_COLUMNS:
        given = frame.iloc[:, positions[name]] if name in positions else pd.Series(np.nan, frame.index)
        table[name] = values = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if len(bad := np.flatnonzero(given.notna() & ~np.isfinite(values))):
            raise InputError(f"The forecasts' {name} holds {given.iloc[bad[0]]!r}, which is no finite number.")
    table = table.drop_duplicates().sort_values(list(FORECAST_TIME_COLUMNS))
    if (is_duplicate := table.duplicated(list(FORECAST_TIME_COLUMNS))).any():
        issued, time = to_datetime_index(
            table.loc[is_duplicate, list(FORECAST_TIME_COLUMNS)].to_numpy()[0], parse_time_zone("UTC")
        )
        raise InputError(f"The forecast issued at {issued} has two different rows for {time}. Remove one.")
    table["length"] = _row_durations(table)
    if table["length"].max() > LONGEST_STEP_SECONDS:
        raise InputError("The rows of a forecast must be at most 6 hours apart. Are issued and time swapped?")
    return table.sort_values("time", kind="stable")


def _row_durations(table: pd.DataFrame) -> pd.Series:
    """Return how long each row of a forecast table lasts, in seconds: normally until the next row of the same issue.

    An isolated longer gap means that rows are missing, so it does not lengthen the row. An issue's only row gets 0.
    """
    issues = table["issued"]
    gap = -table["time"].groupby(issues).diff(-1)
    before, after = gap.groupby(issues).shift(1), gap.groupby(issues).shift(-1)
    is_step = (gap == after) | (gap == before)
    shortest = np.fmin(gap, before.fillna(after))
    return gap.where(is_step, shortest.where(gap.notna())).groupby(issues).ffill().fillna(0).astype(np.int64)


def _parse_forecast_times(name: str, given: pd.Series, tz: str | None) -> Ints:
    """Convert a forecast table's time column to seconds since 1970 UTC, using ``tz`` for times without an offset."""
    try:
        if not isinstance(given.dtype, pd.DatetimeTZDtype) and given.dtype.kind != "M":
            if given.dtype.kind in "iuf" and len(given):
                raise ValueError("they are plain numbers")
            is_aware = {pd.Timestamp(value).tzinfo is not None for value in given.dropna().unique()}
            if len(is_aware) > 1:
                raise ValueError("only some have a UTC offset")
            given = pd.to_datetime(given, format="ISO8601", utc=False not in is_aware)
        times = pd.DatetimeIndex(given)
        if times.hasnans:
            raise ValueError("one is empty")
        if times.tz is None and tz is None:
            raise ValueError("they have no UTC offset, and IssuedForecasts was given no tz=")
        return epoch_seconds(times.tz_localize(parse_time_zone(tz)) if times.tz is None and tz else times)
    except InputError:
        raise
    except Exception as error:  # the error type for an ambiguous local time depends on the pandas version
        raise InputError(
            f"The times of the forecasts' column {name} cannot be used: {str(error).split('.')[0]}. "
            "Write them as in 2024-03-01T13:30+01:00."
        ) from None
