"""Look for signs that live readings or prices are wrong: a wrong unit, a dead sensor, or placeholder prices.

Each check compares the latest values with the site's own history, so that what is normal for a site raises no alarm.
The thresholds were set so that sound data from the open sites almost never meets them.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ems_gym.data.net_readings import holds_only_import_and_export
from ems_gym.live.findings import Findings, format_time
from ems_gym.live.table import POWER_COLUMNS
from ems_gym.support.clock import DAY_SECONDS
from ems_gym.support.compiled import Floats, Ints

_OUTLIER_FACTOR = 15
"""A reading is implausible above this multiple of a typical day's high reading (its 95th percentile)."""
PLAUSIBLE_KW = 25.0
"""The power in kW up to which a reading is always plausible, as when a car is plugged in at a vacant house."""
_ZERO_HOURS, _CONSTANT_HOURS = 2, 6
"""The hours beyond which a load that stays at 0, or at another exact value, suggests a dead sensor."""
_DARK_HOURS = 3
"""The hours beyond which PV that stays at 0 suggests a dead sensor, at times that had PV on every recent day."""
_SUNNY_DAYS = 14
"""The number of recent days that must all have had PV at a time of day before 0 is doubted at that time."""
_ZERO_PRICE_HOURS = 12
"""The hours of zeros at the end of the coming buy prices from which they look like placeholders."""
_PRICE_FACTOR = 50
"""Coming prices are implausible if their median is over this multiple of the history's, as when given in cents."""


def remove_outliers(table: pd.DataFrame, interval: int, recent_rows: slice, findings: Findings) -> None:
    """Blank implausibly large readings in place, and record a doubt if any lies among ``recent_rows``."""
    powers_kw = table[POWER_COLUMNS].abs()
    highest_kw, days = powers_kw.max(axis=1), np.arange(len(table)) // (DAY_SECONDS // interval)
    if highest_kw.max() <= PLAUSIBLE_KW:
        return
    typical_kw = highest_kw.groupby(days).quantile(0.95, interpolation="lower").quantile(0.5, interpolation="lower")
    is_outlier = powers_kw > max(_OUTLIER_FACTOR * typical_kw, PLAUSIBLE_KW)
    if len(recent := highest_kw[recent_rows][is_outlier[recent_rows].any(axis=1)]):
        findings.doubts.append(
            f"The reading of {recent.iloc[-1]:g} kW at {format_time(recent.index[-1])} is over {_OUTLIER_FACTOR} times "
            "a typical day's high reading. Is it in W instead of kW?"
        )
    table[POWER_COLUMNS] = table[POWER_COLUMNS].mask(is_outlier)
    findings.repair_rows("Treated an implausibly large reading as missing in {}", table.index[is_outlier.any(axis=1)])


def sensor_doubts(load_kw: Floats, pv_kw: Floats, interval: int) -> Iterator[str]:
    """Yield a reason for each sensor that seems dead, given regular readings up to now with NaN for missing ones."""
    is_measured, hours = ~np.isnan(load_kw - pv_kw), interval / 3600
    earlier = slice(0, len(load_kw) - _run_lengths(load_kw[~np.isnan(load_kw)])[-1])
    is_net = holds_only_import_and_export(load_kw[earlier], pv_kw[earlier])
    values = (load_kw - pv_kw if is_net else load_kw)[is_measured]
    if len(values) and (lengths := _run_lengths(values))[-1] > 2 and len(lengths) > 1:
        # A stretch is normal for the site if two earlier ones were as long.
        normal_rows = np.sort(np.r_[0, lengths[:-1]])[-2]
        if lengths[-1] > max(normal_rows, (_CONSTANT_HOURS if values[-1] else _ZERO_HOURS) / hours):
            name = "The net load" if is_net else "load_kw"
            yield f"{name} has been {values[-1]:g} for {lengths[-1] * hours:.1f} hours. Its sensor may be stuck."
    day_rows, dark_rows = DAY_SECONDS // interval, int(_DARK_HOURS / hours) + 1
    if not is_net and len(pv_kw) >= _SUNNY_DAYS * day_rows + dark_rows and not pv_kw[-dark_rows:].any():
        same_times = len(pv_kw) - 1 - np.arange(dark_rows) - day_rows * np.arange(1, _SUNNY_DAYS + 1)[:, None]
        if not (pv_kw[same_times] <= 0).any():
            yield f"pv_kw has been 0 for over {_DARK_HOURS} hours of daylight. Its sensor may be stuck."


def price_doubts(past: Floats, coming: Floats, interval: int) -> Iterator[str]:
    """Yield a reason if the coming buy prices look like placeholders, or seem to be in another unit than past ones."""
    prices = np.r_[past, coming]
    lengths = _run_lengths(prices)
    is_zero = prices[lengths.cumsum() - 1] == 0
    longest_earlier = lengths[:-1][is_zero[:-1]].max(initial=0)
    is_long = lengths[-1] >= min(len(coming), _ZERO_PRICE_HOURS * 3600 / interval) and lengths[-1] > longest_earlier
    if is_zero[-1] and is_long and len(lengths) > 1:
        which = (
            "All coming"
            if lengths[-1] >= len(coming)
            else f"The last {lengths[-1] * interval / 3600:g} hours of coming"
        )
        yield f"{which} buy prices are 0, unlike earlier ones. They may be placeholders."
    if len(past) and 0 < _PRICE_FACTOR * np.median(np.abs(past)) < np.median(np.abs(coming)):
        yield f"The coming buy prices are over {_PRICE_FACTOR} times the usual ones. Are they in another unit?"


def _run_lengths(values: Floats) -> Ints:
    """Return the length of each stretch of equal values, in order."""
    return np.diff(np.r_[0, 1 + np.flatnonzero(np.diff(values)), len(values)])
