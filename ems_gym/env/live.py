"""Validate a live site's table of readings and prices, and build the `View` for its next decision."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.pricing import tariff_notes
from ems_gym.billing.tariff import Tariff, peak_interval_seconds
from ems_gym.data.site import Site
from ems_gym.env.replay import check_step_count, choose_step_seconds, split_and_price
from ems_gym.errors import InputError, check_number, notify
from ems_gym.support.clock import clock_at, epoch_seconds, format_step, midnight_seconds
from ems_gym.support.compiled import Floats
from ems_gym.support.resample import resample
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN, SITE_COLUMNS
from ems_gym.view.settings import Settings
from ems_gym.view.view import View, build_live_view

_POWER_COLUMNS = ["load_kw", "pv_kw"]
"""The names of the measured power columns, load and PV, which are empty in rows that are not yet measured."""
_STUCK_SENSOR_HOURS = 6
"""Hours for which a normally varying load must stay constant before a warning that its sensor may be stuck."""
_OUTLIER_FACTOR = 10
"""A warning is issued if the last load or PV reading is over this many times the largest earlier reading."""


def live_view(frame: pd.DataFrame, energy_kwh: float, settings: Settings, peaks_kw: Any) -> View:
    """Build the `View` for a live decision from a table of past readings and coming prices, and the stored energy.

    The view has the step length and the prices that an environment with the same settings would have.
    """
    battery = settings.battery
    energy_kwh = check_number("The stored energy, energy_kwh,", energy_kwh, 0, battery.capacity_kwh * (1 + 1e-9))
    if energy_kwh < battery.reserve_kwh:
        notify(f"The stored energy is below the reserve of {battery.reserve_kwh:g} kWh, and is treated as empty.")
    site, measured = _validate_live_table(frame, settings.tariff)
    table = _resample_live_table(site, measured, settings)
    row = int(table["load_kw"].count()) - (settings.information == "hazard-decision")
    if row == len(table):
        raise InputError(
            f"There is no price for the step after the last reading, of {table.index[-1]}. "
            "End the table with rows that have prices, but no load or PV."
        )
    end = table.index[-1] + (table.index[1] - table.index[0])
    if end.date() == table.index[row].date():
        notify(f"The prices end at {end:%H:%M}, before midnight. Later ones are taken to be those of a day earlier.")
    daily_kw = _parse_daily_peaks(peaks_kw, settings.tariff, table.index[row].day)
    return build_live_view(table, min(energy_kwh, battery.capacity_kwh), settings, daily_kw)


def _validate_live_table(frame: pd.DataFrame, tariff: Tariff | None) -> tuple[Site, int]:
    """Validate a live table, and return it as a `Site` together with its number of measured rows.

    Load and PV are set to 0 in the rows that are not yet measured.
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A decision needs a pandas frame or a file, not {type(frame).__name__}.")
    if tariff and not tariff.follows_market and tariff.sell is not None:  # the tariff sets every price
        frame = frame.drop(columns=MARKET_PRICE_COLUMN, errors="ignore").assign(buy_price=0.0, sell_price=0.0)
    if not (set(SITE_COLUMNS) <= set(frame) and isinstance(frame.index, pd.DatetimeIndex)):
        Site(frame)  # raises an error that says what is wrong
    frame = frame.sort_index(kind="stable")
    ends = {name: _end_of_values(frame[name]) for name in SITE_COLUMNS}
    measured, times = ends["load_kw"], frame.index
    if not min(ends["load_kw"], ends["pv_kw"]):
        raise InputError("The table needs readings of both load_kw and pv_kw. Without panels, pv_kw is 0.")
    if ends["pv_kw"] != measured:
        stale, fresh = sorted(_POWER_COLUMNS, key=ends.__getitem__)
        raise InputError(
            f"The readings of {stale} are stale: they end at {times[ends[stale] - 1]}, and those of {fresh} at "
            f"{times[ends[fresh] - 1]}. Rows that are not yet measured leave both empty."
        )
    frame = frame.iloc[: max(ends["buy_price"], measured)].copy()
    for name in [name for name in (*SITE_COLUMNS, MARKET_PRICE_COLUMN) if name in frame]:
        if len(empty := np.flatnonzero(frame[name].iloc[: measured if name in _POWER_COLUMNS else None].isna())):
            kind = "reading" if name in _POWER_COLUMNS else "price"
            raise InputError(f"A {kind} is missing: {name} is empty at {times[empty[0]]} ({len(empty)} in all).")
    if 1 < measured < len(frame) and times[measured] - times[measured - 1] > times[measured - 1] - times[measured - 2]:
        raise InputError(
            f"The readings are stale: the last is of {times[measured - 1]}, and after a gap the prices go on at "
            f"{times[measured]}."
        )
    site = Site(frame.fillna(dict.fromkeys(_POWER_COLUMNS, 0.0)))
    for text in _sensor_warnings(site.frame.iloc[:measured], site.step_seconds):
        notify(text)
    return site, measured


def _sensor_warnings(readings: pd.DataFrame, step_seconds: int) -> Iterator[str]:
    """Yield warnings about suspicious live readings: a stuck load sensor, or an implausibly large last value."""
    load_kw, recent_rows = readings["load_kw"].to_numpy(), _STUCK_SENSOR_HOURS * 3600 // step_seconds + 1
    if not np.ptp(load_kw[-recent_rows:]) and load_kw[-1] and np.count_nonzero(np.diff(load_kw)) > 0.9 * len(load_kw):
        yield f"load_kw has been {load_kw[-1]:g} for {_STUCK_SENSOR_HOURS} hours. Check that its sensor is not stuck."
    powers_kw = readings[_POWER_COLUMNS].abs().max(axis=1).to_numpy()
    if len(powers_kw) > recent_rows and powers_kw[-1] > _OUTLIER_FACTOR * powers_kw[:-1].max():
        yield f"The last reading, {powers_kw[-1]:g} kW, is over {_OUTLIER_FACTOR} times any before it. Is it right?"


def _end_of_values(values: pd.Series) -> int:
    """Return the position just after the last non-missing value of a series, or 0 if all are missing."""
    return int(np.flatnonzero(values.notna()).max(initial=-1)) + 1


def _resample_live_table(site: Site, measured: int, settings: Settings) -> pd.DataFrame:
    """Apply the tariff to a live site's table and resample it to the policy's step length.

    A partly measured step counts as unmeasured or, under hazard-decision, takes the mean of its readings so far.
    """
    frame, step, tariff = site.frame, choose_step_seconds(site, settings), settings.tariff
    frame.loc[frame.index[measured:], _POWER_COLUMNS] = np.nan
    base_seconds, zone = math.gcd(site.step_seconds, step), frame.index.tz
    measured_until = epoch_seconds(frame.index[[measured - 1]]) + site.step_seconds
    check_step_count("the table", len(frame), site.step_seconds, step)
    for text in tariff_notes(frame, site.step_seconds, tariff) if tariff else []:
        notify(text)
    midnight = int(midnight_seconds(clock_at(measured_until, zone).day, zone)[0])
    if step == site.step_seconds:  # as in an episode, readings that straddle midnight stay whole
        midnight += int(measured_until[0] - midnight) % step
    frame = split_and_price(frame, site.step_seconds, base_seconds, midnight, tariff).frame
    if (peak_interval := peak_interval_seconds(tariff)) and peak_interval != step:
        notify(
            f"The tariff measures peaks over {format_step(peak_interval)}, "
            f"but the policy takes them over {format_step(step)}."
        )
    if settings.information == "hazard-decision" and base_seconds < step:
        steps = (epoch_seconds(frame.index) - midnight) // step
        frame = frame.fillna(frame[_POWER_COLUMNS].groupby(steps).transform("mean"))
    frame = resample(frame, base_seconds, step, midnight)
    if len(frame) < 2 or not frame["load_kw"].count():
        raise InputError(f"The table needs a measured step of {format_step(step)}, and the prices of another.")
    return frame


def _parse_daily_peaks(given: Any, tariff: Tariff | None, day: int) -> Floats | None:
    """Convert the user's peaks so far this month to a kW array with a row per peak charge and a column per day.

    The layout is that of `View.daily_peaks_kw`. A single monthly peak is assigned to the month's first days. The result
    is ``None`` if no peaks are given.
    """
    charges = tariff.peaks if tariff else ()
    if given is None:
        if charges:
            notify("The month's peak so far is taken to be 0. Give it with --peak-kw (peaks_kw= in Python).")
        return None
    if not charges and np.size(np.array(given, object)):
        raise InputError("A peak is given, but the tariff has no peak charge.")
    given = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if len(given) != len(charges):
        raise InputError(
            f"Give one peak for each of the tariff's {len(charges)} peak charges, not {len(given)}: in the order of "
            "Tariff.peaks, and 0 for one that is out of season."
        )
    daily_kw = np.zeros((len(charges), day))
    for row, charge, peaks in zip(daily_kw, charges, given, strict=True):
        if not isinstance(peaks, list | tuple | np.ndarray):
            days = min(charge.top_days, day)
            row[:days] = check_number("A peak", peaks, 0) * charge.top_days / days
        elif len(peaks) == day:
            row[:] = [check_number("A peak", peak, 0) for peak in peaks]
        else:
            raise InputError(f"Daily peaks run from the first of the month to today: {day} of them, not {len(peaks)}.")
    return daily_kw
