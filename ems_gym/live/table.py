"""Put a logger's rows on a regular grid of times, and fill the gaps in its history.

Home automation databases hold repeated, empty and late rows, and often keep only hourly means of older readings. None
of that should stop a decision, because a policy uses its history only to learn the site's habits.
"""

from typing import Any

import numpy as np
import pandas as pd

from ems_gym.data.site import Site
from ems_gym.env.replay import check_step_count
from ems_gym.errors import InputError
from ems_gym.live.findings import Findings, format_time
from ems_gym.live.log_file import FILE_REPAIR
from ems_gym.support.clock import DAY_SECONDS, epoch_seconds, format_step, local_seconds, to_datetime_index
from ems_gym.support.compiled import Ints
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN, SITE_COLUMNS

POWER_COLUMNS = ["load_kw", "pv_kw"]
"""The names of the measured columns, load and PV, which are empty in rows that are not yet measured."""
_USUAL_INTERVALS = np.array([1, 2, 5, 10, 15, 30, *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 360))])
"""The intervals in seconds at which loggers record, among which the interval of an irregular table is chosen."""
_RECENT_READINGS = 12
"""The number of latest readings from which a table's interval and the alignment of its times are inferred."""
_EARLY_SHARE = 0.1
"""The share of an interval by which a timestamp may be early, and still belong to the coming interval."""
_SHORT_GAP_SECONDS = 3600
"""The longest gap that is filled with the value before it. That restores hourly means at a finer interval."""
_MAX_GAP_DAYS = 30
"""The longest gap in the readings that is filled. The history before a longer gap is left out."""
_MAX_STRAY_READINGS = 2
"""The largest number of readings after such a gap that are taken to have a wrong date."""
_DARK_SHARE = 0.1
"""The share of the last week's high PV readings below which a time of day counts as night or twilight."""
_DAYS_AHEAD = 2
"""The number of days after the last reading for which prices are kept. No policy is shown later ones."""


def regular_table(frame: Any, findings: Findings, unused: list[str]) -> tuple[pd.DataFrame, int]:
    """Return a live table with one row per interval and NaN for missing values, and that interval in seconds.

    The result runs from the first reading to two days after the last, and lacks the ``unused`` price columns.
    """
    frame = _without_stray_rows(_merge_repeated_rows(_numeric_table(frame, findings, unused), findings), findings)
    seconds = epoch_seconds(frame.index)
    measured = seconds[frame[POWER_COLUMNS].notna().any(axis=1)]
    interval = _reading_interval(seconds, measured)
    origin = _grid_origin(np.r_[measured[-_RECENT_READINGS:], seconds[-_RECENT_READINGS:]], interval, frame.index.tz)
    slots = seconds + round(_EARLY_SHARE * interval)
    slots -= (slots - origin) % interval
    findings.repair_rows(
        f"Moved {{}} to the start of the {format_step(interval)} interval in which each lies",
        frame.index[slots != seconds],
    )
    end = measured[-1] + _DAYS_AHEAD * DAY_SECONDS
    check_step_count("the table", (end - slots[0]) // DAY_SECONDS, DAY_SECONDS, interval)
    grid = np.arange(slots[0], end, interval)
    table = frame.groupby(slots).mean().reindex(grid).set_axis(to_datetime_index(grid, frame.index.tz))
    _spread_coarse_prices(table, interval, findings)
    return table, interval


def _numeric_table(frame: Any, findings: Findings, unused: list[str]) -> pd.DataFrame:
    """Check a live table's columns and index, and return its site columns as floats, with NaN for any other value."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A decision needs a pandas frame or a file, not {type(frame).__name__}.")
    if FILE_REPAIR in frame.attrs:
        findings.repairs.append(frame.attrs[FILE_REPAIR])
    frame = frame.assign(**{name: 0.0 for name in unused if name in SITE_COLUMNS})
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.hasnans:
        findings.repairs.append(f"Left out the rows without a time ({frame.index.isna().sum()} in all).")
        frame = frame[frame.index.notna()]
    # Two empty rows let `Site` report a missing or unknown column, or an index without a time zone.
    is_timed = isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1
    two_rows = pd.date_range(frame.index[0], periods=2, freq="h") if is_timed else frame.index[:2]
    names = [name for name in Site(pd.DataFrame(0.0, two_rows, frame.columns)).frame if name not in unused]
    numbers = {
        name: pd.to_numeric(frame[name], errors="coerce").to_numpy(np.float64, na_value=np.nan) for name in names
    }
    table = pd.DataFrame(numbers, to_datetime_index(epoch_seconds(frame.index), frame.index.tz))
    table = table.where(np.isfinite(table))
    is_unreadable = (table.isna().to_numpy() & frame[names].notna().to_numpy()).any(axis=1)
    findings.repair_rows("Treated text or an infinite value as missing in {}", table.index[is_unreadable].sort_values())
    if not table[POWER_COLUMNS].notna().any().all():
        raise InputError("The table needs readings of both load_kw and pv_kw. Without panels, pv_kw is 0.")
    return table.sort_index(kind="stable")


def _merge_repeated_rows(frame: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Merge rows that have the same time, keeping each column's last value."""
    is_repeated = frame.index.duplicated()
    findings.repair_rows(
        "Merged {} into an earlier row with the same time; later values count", frame.index[is_repeated]
    )
    return frame.groupby(level=0).last() if is_repeated.any() else frame


def _without_stray_rows(frame: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Leave out the rows before the first reading, and those on the far side of a gap that is too long to fill.

    The readings after the last such gap are kept, unless they are so few that their dates are probably wrong.
    """
    measured = np.flatnonzero(frame[POWER_COLUMNS].notna().any(axis=1))
    long_gaps = np.flatnonzero(np.diff(epoch_seconds(frame.index)[measured]) > _MAX_GAP_DAYS * DAY_SECONDS)
    if len(long_gaps) and len(measured) - long_gaps[-1] - 1 <= _MAX_STRAY_READINGS:
        end = measured[long_gaps[-1] + 1]
        findings.repair_rows(f"Left out {{}} over {_MAX_GAP_DAYS} days after the other readings", frame.index[end:])
        return _without_stray_rows(frame.iloc[:end], findings)
    first = measured[long_gaps[-1] + 1 if len(long_gaps) else 0]
    reason = f"a gap of over {_MAX_GAP_DAYS} days" if len(long_gaps) else "the first reading"
    findings.repair_rows(f"Left out {{}} before {reason}", frame.index[:first])
    return frame.iloc[first:]


def _reading_interval(seconds: Ints, measured: Ints) -> int:
    """Return the interval in seconds of a table's latest readings, given the times of all rows and of those measured.

    That is the shortest usual interval that recurs exactly or, if the timestamps jitter, the one nearest the median.
    """
    lengths = np.diff(measured[-_RECENT_READINGS - 1 :] if len(measured) > 1 else seconds[: _RECENT_READINGS + 1])
    if not len(lengths):
        raise InputError("The table needs at least two recent rows, so that the interval of its readings is known.")
    values, counts = np.unique(lengths, return_counts=True)
    is_regular = (2 * counts > len(lengths)) & (DAY_SECONDS % values == 0) & (values <= _USUAL_INTERVALS[-1])
    if len(exact := values[is_regular | (np.isin(values, _USUAL_INTERVALS) & (counts > 1))]):
        return int(exact[0])
    return int(_USUAL_INTERVALS[np.abs(np.log(np.median(lengths) / _USUAL_INTERVALS)).argmin()])


def _grid_origin(recent: Ints, interval: int, zone: Any) -> int:
    """Return a time at which an interval begins: on the local clock, unless most given times agree on another."""
    offsets = local_seconds(recent, zone) % interval
    values, counts = np.unique(offsets, return_counts=True)
    usual = int(values[counts.argmax()])
    is_deliberate = counts.max() > 0.75 * len(recent) and _EARLY_SHARE < usual / interval < 1 - _EARLY_SHARE
    return int(recent[-1] - offsets[-1]) + (usual if is_deliberate else 0)


def _spread_coarse_prices(table: pd.DataFrame, interval: int, findings: Findings) -> None:
    """Repeat each price through its own interval, in place, if the last prices are regularly coarser than the rows."""
    prices, seconds = price_columns(table), epoch_seconds(table.index)
    priced = seconds[table[prices].notna().all(axis=1)][-3:]
    lengths = np.diff(priced)
    if len(lengths) == 2 and interval < lengths[0] == lengths[1] <= _SHORT_GAP_SECONDS:
        table[prices] = table[prices].groupby((seconds - priced[-1]) // lengths[0]).ffill()
        findings.repairs.append(f"Repeated each price through its {format_step(int(lengths[0]))}.")


def price_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of a live table's price columns."""
    return [name for name in (*SITE_COLUMNS, MARKET_PRICE_COLUMN) if name in table and name not in POWER_COLUMNS]


def rows_until_last_value(values: pd.Series) -> int:
    """Return the position just after the last value of a series that is not missing, or 0 if all are missing."""
    return int(np.flatnonzero(values.notna()).max(initial=-1)) + 1


def fill_dark_hours(table: pd.DataFrame, interval: int, findings: Findings) -> None:
    """Set missing PV to 0, in place, beside a load reading at a time of day that had almost none in the last week.

    Many solar inverters report nothing while they sleep. With under a day of readings, nothing is filled.
    """
    day_rows, measured_rows = DAY_SECONDS // interval, rows_until_last_value(table["load_kw"])
    is_missing, rows = table["pv_kw"].isna() & table["load_kw"].notna(), np.arange(len(table))
    last_week = table["pv_kw"].where(rows >= measured_rows - 7 * day_rows)
    if is_missing.any() and measured_rows > day_rows and last_week.count():
        is_lit = (last_week > _DARK_SHARE * last_week.quantile(0.95)).groupby(rows % day_rows).transform("any")
        table.loc[is_missing & ~is_lit, "pv_kw"] = 0.0
        findings.repair_rows("Took missing PV to be 0 in {} at night", table.index[is_missing & ~is_lit])


def fill_history(table: pd.DataFrame, past_rows: int, interval: int, findings: Findings) -> pd.DataFrame:
    """Return a live table without missing values in its first ``past_rows``.

    A short gap takes the value before it. A longer one takes the values at the same times on the nearest earlier day
    that has them, or else on the nearest later day.
    """
    filled, repaired = table.copy(), np.zeros((2, len(table)), bool)
    for name in table:
        values = table[name]
        is_missing = values.isna() & (np.arange(len(table)) < past_rows)
        if is_missing.any():
            gap_rows = is_missing.groupby(values.notna().cumsum()).transform("sum")
            values = values.mask(is_missing & (gap_rows <= max(_SHORT_GAP_SECONDS // interval, 1)), values.ffill())
            is_long = is_missing & values.isna()
            by_time_of_day = values.groupby(np.arange(len(table)) % (DAY_SECONDS // interval))
            other_days = by_time_of_day.ffill().fillna(by_time_of_day.bfill()).ffill().bfill()
            filled[name] = values.mask(is_long, other_days)
            repaired |= [is_missing & ~is_long, is_long]
    findings.repair_rows(
        "Filled {}, in short gaps or in coarser history, with the values before", table.index[repaired[0]]
    )
    findings.repair_rows("Filled {}, in longer gaps, from the same time on another day", table.index[repaired[1]])
    return filled


def describe_last_reading(table: pd.DataFrame, name: str) -> str:
    """Return the time of the last reading in one of a live table's columns, for a message."""
    return format_time(table.index[rows_until_last_value(table[name]) - 1])
