"""Turn the arguments of `size` into batteries, tariffs, and a site with the days to simulate."""

import math
import os
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff, has_adjustments, has_billing_year
from ems_gym.data.panels import align_pv_to_site
from ems_gym.data.site import Site
from ems_gym.env.replay import SiteReplay, choose_step_seconds
from ems_gym.errors import InputError, build_from_dict, check_number, notify
from ems_gym.foresight.hindsight import MAX_STEPS_WITH_PEAKS
from ems_gym.importing.merging.combine import read_export
from ems_gym.importing.questions import Questions
from ems_gym.model.battery import Battery
from ems_gym.results.annual import CALENDAR_YEAR_DAYS
from ems_gym.support.clock import DAY_SECONDS, format_step
from ems_gym.support.records import field_values
from ems_gym.support.resample import resample
from ems_gym.view.settings import Settings

_POWER_LIMIT_FIELDS = ("max_charge_kw", "max_discharge_kw")
"""The names of the `Battery` fields that hold its charge and discharge power limits."""
_TYPICAL_YEAR = 2001
"""The placeholder calendar year assigned to PV data for a typical year, which has no year of its own."""


def build_batteries(capacities: Iterable[float], given: Battery | Mapping[str, Any] | None) -> list[Battery]:
    """Build one `Battery` per distinct capacity, smallest first, with the user's other battery settings.

    The power limits in kW default to half the capacity in kWh.
    """
    if isinstance(capacities, Real):
        capacities = [float(capacities)]
    if isinstance(capacities, str) or not isinstance(capacities, Iterable) or not (capacities := list(capacities)):
        raise InputError(f"capacities must be a list of kWh, such as [5, 10], not {capacities!r}.")
    sizes = sorted({check_number("A capacity", capacity, 0, above=True) for capacity in capacities})
    if len(sizes) < len(capacities):
        notify("A capacity is given twice, and is tried once.")
    if isinstance(given, Battery):
        changed = {name for name, value in field_values(given).items() if value != getattr(Battery, name)}
        given = {
            name: getattr(given, name)
            for name in changed | (set(_POWER_LIMIT_FIELDS) if changed & set(_POWER_LIMIT_FIELDS) else set())
        }
    if not isinstance(given, Mapping | None):
        raise InputError(f"battery must be an ems_gym.Battery or a dict of its arguments, not {given!r}.")
    if given and "capacity_kwh" in given:
        notify(f"The battery's own capacity of {given['capacity_kwh']} kWh is ignored in favour of the capacities.")
    return [
        build_from_dict(
            Battery, dict.fromkeys(_POWER_LIMIT_FIELDS, kwh / 2) | dict(given or {}) | {"capacity_kwh": kwh}
        )
        for kwh in sizes
    ]


def named_tariffs(given: Any) -> dict[str, Tariff | None]:
    """Convert one tariff, a list or a mapping to a dict of tariffs by name, and check that they share a currency."""
    if isinstance(given, list | tuple):
        given = {f"tariff {number}": tariff for number, tariff in enumerate(given, 1)}
    elif not (isinstance(given, Mapping) and any(isinstance(tariff, Tariff) for tariff in given.values())):
        given = {"the site's prices" if given is None else "the tariff": given}
    if not given:
        raise InputError("The list of tariffs is empty.")
    tariffs = {str(name): Settings.of(tariff=tariff).tariff for name, tariff in given.items()}
    if len(currencies := sorted({tariff.currency for tariff in tariffs.values() if tariff and tariff.currency})) > 1:
        raise InputError(
            f"The tariffs are in different currencies, {' and '.join(currencies)}, and cannot be compared."
        )
    return tariffs


def within_reading_limit(site: Site, cases: list[Settings]) -> tuple[Site, tuple[str, ...]]:
    """Average a site's readings over a step if they are too many for the bound; return the site and any note."""
    with_peaks = [
        case
        for case in cases
        if case.control == "band" and case.tariff and (case.tariff.peaks or has_adjustments(case.tariff))
    ]
    replays = [SiteReplay(site, case) for case in with_peaks]
    if all(np.ptp(replay.midnights) <= MAX_STEPS_WITH_PEAKS * replay.metered_seconds for replay in replays):
        return site, ()
    seconds = math.gcd(*(choose_step_seconds(site.step_seconds, case) for case in cases))
    if seconds <= site.step_seconds:
        return site, ()
    note = (
        f"This tariff can be simulated on at most {MAX_STEPS_WITH_PEAKS:,} readings, so they are averaged over "
        f"{format_step(seconds)}."
    )
    return Site(resample(site.frame, site.step_seconds, seconds), site.name), (note,)


def _read_pv_file(path: str | os.PathLike[str], zone: Any) -> pd.DataFrame:
    """Read a file of PV output, and place it in `_TYPICAL_YEAR` if it names no year."""
    try:
        return read_export(path, zone)
    except Questions as asked:
        if asked.questions[0].answers[0].flags[0] != "--year":
            raise
    return read_export(path, zone, year=_TYPICAL_YEAR)


def modify_pv(site: Site, scale: float, path: str | os.PathLike[str] | None) -> tuple[Site, str]:
    """Add PV from a file to a site and scale the total; return the new site and text that describes the changes."""
    frame, changes = site.frame, []
    if path is not None:
        export = _read_pv_file(path, frame.index.tz)
        if "pv_kw" not in export or len(export) < 2:
            raise InputError(f"{path} holds no PV. From PVGIS, download the hourly data with 'PV power' ticked.")
        added_kw, years = align_pv_to_site(export["pv_kw"], frame.index)
        weather = "a typical year" if years == [_TYPICAL_YEAR] else " and ".join(map(str, years))
        beside = " beside the present ones" if frame["pv_kw"].any() else ""
        changes.append(f"The panels of {Path(path).name} are added{beside}, with the sunshine of {weather}.")
        frame["pv_kw"] += added_kw
    if check_number("pv_scale", scale, 0, 1000) != 1:
        if not frame["pv_kw"].any():
            raise InputError(f"{site.name} has no PV to scale. Give a file of PVGIS with --pv (pv= in Python).")
        changes.append(f"The panels' output is multiplied by {scale:g}.")
        frame["pv_kw"] *= scale
    return (Site(frame, site.name) if changes else site), " ".join(changes)


def whole_billing_years(site: Site, settings: Settings) -> tuple[Site, str, int, tuple[str, ...]]:
    """Return the site, first date and number of days to simulate, with a note if they are not simply all whole days.

    A billing year cannot be scaled from a part of it, so only whole ones are simulated if there is a year of data. If
    the data ends within the only billing year, its rest is taken from 52 weeks earlier.
    """
    replay, tariff = SiteReplay(site, settings), settings.tariff
    if not (tariff and has_billing_year(tariff)) or replay.whole_days < CALENDAR_YEAR_DAYS:
        return site, replay.date(0), replay.whole_days, ()
    first = start = pd.Timestamp(replay.date(0))
    if tariff.year_starts:
        start = pd.Timestamp(first.year, tariff.year_starts, 1)
        start += pd.DateOffset(years=int(start < first))
    days_left = replay.whole_days - (start - first).days
    years = max(days_left // CALENDAR_YEAR_DAYS, 1)
    days, date = (start + pd.DateOffset(years=years) - start).days, f"{start:%Y-%m-%d}"
    note = f"The tariff settles by the year, so only whole billing years are simulated: {days} days from {date}."
    if days > days_left:
        frame, shift = site.frame, pd.Timedelta(weeks=52)
        repeated = frame[frame.index > frame.index[-1] - shift].shift(freq=shift)
        site = Site(
            pd.concat([frame, repeated, repeated.shift(freq=shift)[: 7 * DAY_SECONDS // site.step_seconds]]), site.name
        )
        note += f" The last {days - days_left} of them lie beyond the data, and repeat the days 52 weeks earlier."
    return site, date, days, (note,) * ((start, days) != (first, replay.whole_days))
