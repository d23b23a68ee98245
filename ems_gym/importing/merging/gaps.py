"""Filling missing readings from earlier ones, so that no filled value reveals the future."""

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.support.clock import DAY_SECONDS
from ems_gym.support.compiled import Floats, Ints

SHORT_GAP_SECONDS = 2 * 3600
"""Longest gap in readings, in seconds, that is filled by holding the last value, without the need for --fill."""
_MAX_FILLED_SHARE = 0.05
"""Largest fraction of a column's readings that may be missing and be filled without the --fill flag."""
_LONGEST_NIGHT_SECONDS = 19 * 3600
"""Longest gap in PV readings, in seconds, that may be treated as a night and filled with zeros."""


def fill_gaps(
    column: str, series: pd.Series, index: pd.DatetimeIndex, step: int, fill: bool, report: list[str]
) -> Floats:
    """Return a column's values over an index, with gaps filled from earlier readings only, and report what was filled.

    A short gap holds the last value. A long gap repeats the day before, and needs ``fill``. `InputError` is raised if
    too much is missing.
    """
    offset = round((index[0] - series.index[0]).total_seconds()) // step
    values = series.to_numpy()[: offset + len(index)].copy()
    day = DAY_SECONDS // step
    if column == "pv_kw" and (nights := fill_nights(values, series.index.hour.to_numpy(), step)):
        report.append(f"took PV to be 0 on {nights} nights that have no readings")
    gaps = _find_gaps(values)
    missing = int(np.isnan(values[offset:]).sum())

    def dates(first: int, end: int) -> str:
        """Format the time span of a range of rows as "from <start> to <end>", for a message about a gap."""
        return (
            f"from {series.index[first]:%Y-%m-%d %H:%M} to "
            f"{series.index[end - 1] + pd.Timedelta(seconds=step):%Y-%m-%d %H:%M}"
        )

    if 2 * missing > len(index) and np.diff(gaps).max() * step > SHORT_GAP_SECONDS:
        raise InputError(
            f"{column} has a gap {dates(*gaps[np.diff(gaps).argmax()])}, and over half of it is missing, "
            "which is past the limit of --fill. Remove any stray date, or import the parts separately."
        )
    if not fill and missing > max(_MAX_FILLED_SHARE * len(index), SHORT_GAP_SECONDS / step):
        longest = dates(*gaps[np.diff(gaps).argmax()])
        raise InputError(
            f"{100 * missing / len(index):.0f} % of {column} is missing, with the longest gap {longest}. "
            "Add the missing data, or give --fill to fill the gaps from earlier readings."
        )
    for first, end in gaps:
        if (end - first) * step <= max(SHORT_GAP_SECONDS, step):
            values[first:end] = values[first - 1]
        elif fill or end <= offset:
            before = values[first - day : first] if first >= day else values[first - 1]
            values[first:end] = np.resize(before, end - first)
            if end > offset:
                report.append(f"filled a long gap in {column} {dates(first, end)} from the day before")
        else:
            raise InputError(
                f"{column} has a gap {dates(first, end)}. Add the missing data, "
                "or give --fill to repeat the day before."
            )
    if missing:
        report.append(f"filled {missing} missing readings of {column} from the past")
    return values[offset:]


def _find_gaps(values: Floats) -> Ints:
    """Return an array of shape (gaps, 2) with the first index of each run of NaN and the index just after the run."""
    return np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)


def fill_nights(pv_kw: Floats, hours: Ints, step: int) -> int:
    """Set overnight gaps in PV readings to zero, in place, and return the number of nights that were filled.

    Many inverters log nothing between dusk and dawn.
    """
    peaks, nights = np.fmax.accumulate(pv_kw), 0
    writes_zeros = (pv_kw == 0).any()
    for first, end in _find_gaps(pv_kw):
        after_dusk = (
            first == 0 or pv_kw[first - 1] <= 0.15 * peaks[first - 1] or (hours[first] >= 16 and not writes_zeros)
        )
        if (
            after_dusk
            and (end - first) * step <= _LONGEST_NIGHT_SECONDS
            and (0 in hours[first:end] or (end == len(pv_kw) and hours[end - 1] == 23))
        ):
            pv_kw[first:end], nights = 0, nights + 1
    return nights
