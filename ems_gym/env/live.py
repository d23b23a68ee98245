"""From a live site's table to the View of this moment."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.pricing import tariff_notes
from ems_gym.billing.tariff import Tariff, peak_seconds
from ems_gym.data.site import Site
from ems_gym.env.replay import check_steps, chosen_step, split_and_priced
from ems_gym.errors import InputError, check_number, notify
from ems_gym.support.clock import clock_at, epoch_seconds, midnight_seconds, step_text
from ems_gym.support.compiled import Floats
from ems_gym.support.resample import resample
from ems_gym.support.site_columns import COLUMNS, MARKET
from ems_gym.view.settings import Settings
from ems_gym.view.view import View, view_of

_POWERS = ["load_kw", "pv_kw"]
_STUCK_HOURS = 6
_UNLIKELY_FACTOR = 10


def live_view(frame: pd.DataFrame, energy_kwh: float, settings: Settings, peaks_kw: Any) -> View:
    """It is at the step and the prices that an environment with these settings would have."""
    battery = settings.battery
    energy_kwh = check_number("The stored energy, energy_kwh,", energy_kwh, 0, battery.capacity_kwh * (1 + 1e-9))
    if energy_kwh < battery.reserve_kwh:
        notify(f"The stored energy is below the reserve of {battery.reserve_kwh:g} kWh, and is treated as empty.")
    site, measured = _checked(frame, settings.tariff)
    table = _at_the_step(site, measured, settings)
    row = int(table["load_kw"].count()) - (settings.information == "hazard-decision")
    if row == len(table):
        raise InputError(
            f"There is no price for the step after the last reading, of {table.index[-1]}. "
            "End the table with rows that have prices, but no load or PV."
        )
    end = table.index[-1] + (table.index[1] - table.index[0])
    if end.date() == table.index[row].date():
        notify(f"The prices end at {end:%H:%M}, before midnight. Later ones are taken to be those of a day earlier.")
    daily_kw = _daily_peaks(peaks_kw, settings.tariff, table.index[row].day)
    return view_of(table, min(energy_kwh, battery.capacity_kwh), settings, daily_kw)


def _checked(frame: pd.DataFrame, tariff: Tariff | None) -> tuple[Site, int]:
    """The table as a site, with 0 for what is not yet measured; and how many of its rows are."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A decision needs a pandas frame or a file, not {type(frame).__name__}.")
    if tariff and not tariff.follows_market and tariff.sell is not None:  # it sets every price
        frame = frame.drop(columns=MARKET, errors="ignore").assign(buy_price=0.0, sell_price=0.0)
    if not (set(COLUMNS) <= set(frame) and isinstance(frame.index, pd.DatetimeIndex)):
        Site(frame)  # says what is wrong
    frame = frame.sort_index(kind="stable")
    ends = {name: _end(frame[name]) for name in COLUMNS}
    measured, times = ends["load_kw"], frame.index
    if not min(ends["load_kw"], ends["pv_kw"]):
        raise InputError("The table needs readings of both load_kw and pv_kw. Without panels, pv_kw is 0.")
    if ends["pv_kw"] != measured:
        stale, fresh = sorted(_POWERS, key=ends.__getitem__)
        raise InputError(
            f"The readings of {stale} are stale: they end at {times[ends[stale] - 1]}, and those of {fresh} at "
            f"{times[ends[fresh] - 1]}. Rows that are not yet measured leave both empty."
        )
    frame = frame.iloc[: max(ends["buy_price"], measured)].copy()
    for name in [name for name in (*COLUMNS, MARKET) if name in frame]:
        if len(empty := np.flatnonzero(frame[name].iloc[: measured if name in _POWERS else None].isna())):
            kind = "reading" if name in _POWERS else "price"
            raise InputError(f"A {kind} is missing: {name} is empty at {times[empty[0]]} ({len(empty)} in all).")
    if 1 < measured < len(frame) and times[measured] - times[measured - 1] > times[measured - 1] - times[measured - 2]:
        raise InputError(
            f"The readings are stale: the last is of {times[measured - 1]}, and after a gap the prices go on at "
            f"{times[measured]}."
        )
    site = Site(frame.fillna(dict.fromkeys(_POWERS, 0.0)))
    for text in _doubts(site.frame.iloc[:measured], site.step_seconds):
        notify(text)
    return site, measured


def _doubts(readings: pd.DataFrame, step_seconds: int) -> Iterator[str]:
    load_kw, lately = readings["load_kw"].to_numpy(), _STUCK_HOURS * 3600 // step_seconds + 1
    if not np.ptp(load_kw[-lately:]) and load_kw[-1] and np.count_nonzero(np.diff(load_kw)) > 0.9 * len(load_kw):
        yield f"load_kw has been {load_kw[-1]:g} for {_STUCK_HOURS} hours. Check that its sensor is not stuck."
    powers_kw = readings[_POWERS].abs().max(axis=1).to_numpy()
    if len(powers_kw) > lately and powers_kw[-1] > _UNLIKELY_FACTOR * powers_kw[:-1].max():
        yield f"The last reading, {powers_kw[-1]:g} kW, is over {_UNLIKELY_FACTOR} times any before it. Is it right?"


def _end(values: pd.Series) -> int:
    """The row after the last that has a value."""
    return int(np.flatnonzero(values.notna()).max(initial=-1)) + 1


def _at_the_step(site: Site, measured: int, settings: Settings) -> pd.DataFrame:
    """A step that is only partly measured counts as not yet measured or, under hazard-decision, as its mean so far."""
    frame, step, tariff = site.frame, chosen_step(site, settings), settings.tariff
    frame.loc[frame.index[measured:], _POWERS] = np.nan
    grain, zone = math.gcd(site.step_seconds, step), frame.index.tz
    measured_until = epoch_seconds(frame.index[[measured - 1]]) + site.step_seconds
    check_steps("the table", len(frame), site.step_seconds, step)
    for text in tariff_notes(frame, site.step_seconds, tariff) if tariff else []:
        notify(text)
    midnight = int(midnight_seconds(clock_at(measured_until, zone).day, zone)[0])
    if step == site.step_seconds:  # as in an episode, readings that straddle midnight stay whole
        midnight += int(measured_until[0] - midnight) % step
    frame = split_and_priced(frame, site.step_seconds, grain, midnight, tariff).frame
    if (metered := peak_seconds(tariff)) and metered != step:
        notify(
            f"The tariff measures peaks over {step_text(metered)}, but the policy takes them over {step_text(step)}."
        )
    if settings.information == "hazard-decision" and grain < step:
        steps = (epoch_seconds(frame.index) - midnight) // step
        frame = frame.fillna(frame[_POWERS].groupby(steps).transform("mean"))
    frame = resample(frame, grain, step, midnight)
    if len(frame) < 2 or not frame["load_kw"].count():
        raise InputError(f"The table needs a measured step of {step_text(step)}, and the prices of another.")
    return frame


def _daily_peaks(given: Any, tariff: Tariff | None, day: int) -> Floats | None:
    """As `View.daily_peaks_kw`. A month's peak is put on its first days."""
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
    for row, charge, own in zip(daily_kw, charges, given, strict=True):
        if not isinstance(own, list | tuple | np.ndarray):
            days = min(charge.top_days, day)
            row[:days] = check_number("A peak", own, 0) * charge.top_days / days
        elif len(own) == day:
            row[:] = [check_number("A peak", one, 0) for one in own]
        else:
            raise InputError(f"Daily peaks run from the first of the month to today: {day} of them, not {len(own)}.")
    return daily_kw
