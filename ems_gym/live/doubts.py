"""Look for signs that live readings or prices are wrong: a wrong unit, a dead sensor, or placeholder prices.

Each check compares the latest values with the site's own history, so that what is normal for a site raises no alarm.
The thresholds were set so that sound data from the open sites almost never meets them.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ems_gym.data.net_readings import holds_only_import_and_export
from ems_gym.live.findings import Findings, format_time
from ems_gym.live.table import POWER_COLUMNS
from ems_gym.support.clock import DAY_SECONDS
from ems_gym.support.compiled import Floats, Ints

_OUTLIER_FACTOR = 15
"""A reading is implausible above this multiple of a typical day's high reading (its 95th percentile)."""
_QUIET_DAY_FACTOR = 100
"""A reading is also implausible above this multiple of a quiet day's, which still holds if most days are in W."""
PLAUSIBLE_KW = 25.0
"""The power in kW up to which a reading is always plausible, as when a car is plugged in at a vacant house."""
_ZERO_HOURS, _CONSTANT_HOURS = 2, 6
"""The hours beyond which a load that stays at 0, or at another exact value, suggests a dead sensor."""
_DARK_HOURS = 3
"""The hours beyond which PV that stays at 0 suggests a dead sensor, at times that had PV on every recent day."""
_SUNNY_DAYS = 14
"""The number of recent days that must all have had PV at a time of day before 0 is doubted at that time."""
_NEGATIVE_LOAD_KW = -0.5
"""The load in kW below which a reading is doubted, at a site whose earlier load never was."""
_ZERO_PRICE_HOURS = 12
"""The hours of consecutive zeros among the coming buy prices from which they look like placeholders."""
_PRICE_FACTOR, _PRICE_LEVEL_FACTOR = 50, 5
"""Coming prices seem to be in cents if their median exceeds these multiples of their own past one and the highest."""
_SINGLE_PRICE_FACTOR = 1000
"""A price is a placeholder above this multiple of the past median. Real spikes reach a few hundred times the median."""


def remove_outliers(table: pd.DataFrame, interval: int, recent_rows: slice, findings: Findings) -> None:
    """Blank implausibly large readings in place, and record a doubt if any lies among ``recent_rows``."""
    powers_kw = table[POWER_COLUMNS].abs()
    highest_kw, days = powers_kw.max(axis=1), np.arange(len(table)) // (DAY_SECONDS // interval)
    if highest_kw.max() <= PLAUSIBLE_KW:
        return
    daily_kw = highest_kw.groupby(days).quantile(0.95, interpolation="lower")
    quiet_kw, typical_kw = daily_kw[daily_kw > 0].quantile([0.1, 0.5], interpolation="lower").fillna(0.0)
    is_outlier = powers_kw > max(min(_OUTLIER_FACTOR * typical_kw, _QUIET_DAY_FACTOR * quiet_kw), PLAUSIBLE_KW)
    if len(recent := highest_kw[recent_rows][is_outlier[recent_rows].any(axis=1)]):
        findings.doubts.append(
            f"The reading of {recent.iloc[-1]:g} kW at {format_time(recent.index[-1])} is far above "
            "those of a typical day. Is it in W instead of kW?"
        )
    table[POWER_COLUMNS] = table[POWER_COLUMNS].mask(is_outlier)
    findings.repair_rows("Treated an implausibly large reading as missing in {}", table.index[is_outlier.any(axis=1)])


def sensor_doubts(load_kw: Floats, pv_kw: Floats, interval: int) -> Iterator[str]:
    """Yield a reason for each sensor that seems dead or reversed, given regular readings with NaN for missing ones."""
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
    before_today = load_kw[: -DAY_SECONDS // interval]
    if load_kw[-1] < _NEGATIVE_LOAD_KW and len(before_today) and not (before_today < _NEGATIVE_LOAD_KW).any():
        yield f"load_kw is {load_kw[-1]:g}, but was never negative before today. Check its sensor's sign."
    day_rows, dark_rows = DAY_SECONDS // interval, int(_DARK_HOURS / hours) + 1
    if not is_net and len(pv_kw) >= _SUNNY_DAYS * day_rows + dark_rows and not pv_kw[-dark_rows:].any():
        same_times = len(pv_kw) - 1 - np.arange(dark_rows) - day_rows * np.arange(1, _SUNNY_DAYS + 1)[:, None]
        if not (pv_kw[same_times] <= 0).any():
            yield f"pv_kw has been 0 for over {_DARK_HOURS} hours of daylight. Its sensor may be stuck."


def price_doubts(prices: Mapping[str, Floats], current_row: int, interval: int) -> Iterator[str]:
    """Yield a reason for each column whose coming prices look like placeholders, or seem to be in another unit.

    ``prices`` has the price columns that are used, by name. Missing past prices are NaN.
    """
    recorded = {name: values[:current_row][~np.isnan(values[:current_row])] for name, values in prices.items()}
    usual = {name: float(np.median(np.abs(past))) if len(past) else 0.0 for name, past in recorded.items()}
    level = max(usual.values(), default=0.0)
    for name, values in prices.items():
        coming, past, day_rows = values[current_row:], recorded[name], DAY_SECONDS // interval
        if name != "sell_price" and (past.any() or not len(past)):  # a site may have no energy prices at all
            lengths = _run_lengths(coming)
            zero_hours = lengths[coming[lengths.cumsum() - 1] == 0].max(initial=0) * interval / 3600
            is_daily = current_row >= day_rows and not values[current_row - day_rows :][: len(coming)].any()
            if zero_hours >= _ZERO_PRICE_HOURS or not (coming.any() or is_daily):
                yield f"The coming {name} is 0 for {zero_hours:.1f} hours. Those may be placeholders."
        if level and np.median(np.abs(coming)) > max(_PRICE_FACTOR * usual[name], _PRICE_LEVEL_FACTOR * level):
            yield f"The coming {name} is over {_PRICE_FACTOR} times the usual one. Is it in another unit?"
        elif level and np.abs(coming).max() > _SINGLE_PRICE_FACTOR * level:
            yield f"A coming {name} of {max(coming, key=abs):g} is far from all usual prices. It may be a placeholder."


def _run_lengths(values: Floats) -> Ints:
    """Return the length of each stretch of equal values, in order."""
    return np.diff(np.r_[0, 1 + np.flatnonzero(np.diff(values)), len(values)])
