"""Battery sizing: simulating several capacities on a site to find which ones pay for themselves."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff, has_adjustments
from ems_gym.data.net_readings import holds_only_import_and_export
from ems_gym.data.panels import align_pv_to_site
from ems_gym.data.site import Site
from ems_gym.env.replay import GivenSite, SiteReplay, as_site, choose_step_seconds
from ems_gym.errors import InputError, Notice, build_from_dict, check_count, check_number, checks_keywords, notify
from ems_gym.foresight.hindsight import MAX_STEPS_WITH_PEAKS, ForesightProblem
from ems_gym.importing.merging.combine import read_export
from ems_gym.jobs.batch import ComparisonRunner, Progress
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.results.comparison import Comparison
from ems_gym.results.sizes import (
    CALENDAR_YEAR_DAYS,
    InvestmentCosts,
    Sizing,
    annualise,
    lacks_seasons,
    row_for_size,
    row_without_battery,
)
from ems_gym.running.specs import load_policy
from ems_gym.support.clock import DAY_SECONDS, format_step
from ems_gym.support.records import field_values
from ems_gym.support.resample import resample
from ems_gym.support.spill_file import StoredValue
from ems_gym.support.threads import available_threads
from ems_gym.view.settings import Control, Prices, Settings, Step

_SIZING_POLICIES = ("timer", "sdp")
"""The names of the built-in policies that are run for each battery size. The one that saves more is reported."""
_POWER_LIMIT_FIELDS = ("max_charge_kw", "max_discharge_kw")
"""The names of the `Battery` fields that hold its charge and discharge power limits."""
_MAX_CASES = 100
"""The maximum number of combinations of battery size and tariff in one call of `size`."""
_MIN_STEPS_PER_PROCESS = 40_000
"""The minimum number of simulation steps per worker process when `size` chooses how many processes to start.

With fewer steps, starting a process takes longer than it saves.
"""
_TYPICAL_YEAR = 2001
"""The placeholder calendar year assigned to PV data for a typical year, which has no year of its own."""


@checks_keywords
def size(
    site: GivenSite | None,
    capacities: Iterable[float],
    fixed_cost: float = 0,
    cost_per_kwh: float = 0,
    years: int = 15,
    discount: float = 0.03,
    *,
    battery: Battery | Mapping[str, Any] | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    prices: Prices | None = None,
    tariff: Tariff | Sequence[Tariff] | Mapping[str, Tariff] | None = None,
    control: Control = "band",
    pv_scale: float = 1.0,
    pv: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Sizing:
    """Estimate the yearly saving, payback time and net present value of batteries of several sizes on a site.

    Each battery is simulated on all the site's whole days, with an inverter that follows the meter, under the better of
    `Timer` and `SDP`. Stored energy is settled, and each date of the year counts once.

    Args:
        site: The site, or ``None`` for the synthetic one.
        capacities: The usable capacities to try, in kWh.
        fixed_cost: What any battery costs, installed.
        cost_per_kwh: What each kWh of capacity adds to that.
        years: The battery's lifetime. The net present value ``npv`` counts the saving at the end of each year.
        discount: The yearly discount rate, as a fraction.
        battery: All settings but capacity, as a `Battery` or a dict of its arguments. The power in kW is half the
            capacity, unless the dict gives one, or the `Battery` has other powers than the default.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.
        tariff: The contract, by default the site's own prices; or several to compare, in a list or by name.
        control: "band", the default, sets the inverter's limits before each step, as `decide` does. "power" holds a
            fixed power that is chosen once the step's load is known (hazard-decision).
        pv_scale: The factor by which to multiply the PV. The panels' cost is not counted.
        pv: A file of PVGIS or PVWatts, whose PV is added to the site's. It may be of other years.
        out: A folder for ``report.html`` and ``sizes.json``.
        jobs: How many local processes to run on. By default, as many as speed the work up.
        progress: Called with a policy's name and the share of its work that is done.

    Returns:
        The figures of each size.

    Raises:
        InputError: If an argument cannot be used, or the site has no whole day.

    Examples:
        >>> from ems_gym import Site, Tariff, size
        >>> year = Site(Site.demo().frame.resample("3h").mean())
        >>> result = size(year, [5, 40], fixed_cost=500, cost_per_kwh=300, tariff=Tariff(buy=0.3, sell=0.05))
        >>> (result.table["npv"] > 0).tolist()
        [True, False]
    """
    from ems_gym.report import sizes_page

    costs, original_site = InvestmentCosts(fixed_cost, cost_per_kwh, years, discount), as_site(site)
    batteries, tariffs = _build_batteries(capacities, battery), _named_tariffs(tariff)
    if len(batteries) * len(tariffs) > _MAX_CASES:
        raise InputError(f"The number of sizes times the number of tariffs may be at most {_MAX_CASES}. Try fewer.")
    control = "band" if control is None else control
    information = "hazard-decision" if control == "power" else None
    shared = {"grid": grid, "step": step, "prices": prices, "information": information, "control": control}
    cases = [
        (name, Settings.of(battery=candidate, tariff=case_tariff, **shared))
        for name, case_tariff in tariffs.items()
        for candidate in batteries
    ]
    if out is not None:
        sizes_page.check_replaceable(Path(out))
    original_site, averaging_notes = _within_reading_limit(original_site, [case for _, case in cases])
    site, panels = _modify_pv(original_site, pv_scale, pv)
    names = [name for name, _ in cases]
    results = list(zip(names, _simulate_cases(site, [case for _, case in cases], jobs, progress), strict=True))
    smallest = dict(results[:: len(batteries)])
    no_battery_rows = [row_without_battery(name, comparison) for name, comparison in smallest.items()]
    for row in no_battery_rows if panels else []:
        row["yearly_bill_with_present_panels"] = _yearly_bill_without_battery(
            original_site, smallest[row["tariff"]].settings
        )
    notes = _sizing_notes(original_site, [comparison for _, comparison in results], has_new_panels=bool(panels))
    notes += averaging_notes
    for text in notes:
        notify(text)
    first, settings = results[0][1], {name: comparison.settings for name, comparison in smallest.items()}
    sizes = [row_for_size(name, comparison, costs) for name, comparison in results]
    result = Sizing(site.name, first.start, first.days, costs, settings, panels, notes, sizes, no_battery_rows)
    if out is not None:
        sizes_page.write_report(Path(out), result)
    return result


def _build_batteries(capacities: Iterable[float], given: Battery | Mapping[str, Any] | None) -> list[Battery]:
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


def _named_tariffs(given: Any) -> dict[str, Tariff | None]:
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


def _within_reading_limit(site: Site, cases: list[Settings]) -> tuple[Site, tuple[str, ...]]:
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


def _modify_pv(site: Site, scale: float, path: str | os.PathLike[str] | None) -> tuple[Site, str]:
    """Add PV from a file to a site and scale the total; return the new site and text that describes the changes."""
    frame, changes = site.frame, []
    if path is not None:
        export = read_export(path, frame.index.tz, year=_TYPICAL_YEAR)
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


def _simulate_cases(site: Site, cases: list[Settings], jobs: int | None, progress: Progress | None) -> list[Comparison]:
    """Run the sizing policies on all of a site's whole days for each battery and tariff, and return the comparisons."""
    runner, steps = ComparisonRunner({name: load_policy(name) for name in _SIZING_POLICIES}, (0,), None), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the results keep the notes, and each is issued once later
        for settings in cases:
            replay = SiteReplay(site, settings)
            runner.add(StoredValue(site), settings, replay.date(0), replay.whole_days)
            steps += replay.whole_days * DAY_SECONDS // replay.step_seconds
        default_jobs = max(min(available_threads(), len(cases), steps // _MIN_STEPS_PER_PROCESS), 1)
        return list(runner.run(default_jobs if jobs is None else check_count("jobs", jobs), None, progress).values())


def _yearly_bill_without_battery(site: Site, settings: Settings) -> float:
    """Return a site's bill without a battery, computed over all its whole days and scaled to one year."""
    replay = SiteReplay(site, settings)
    readings, rows = replay.metered_episode(0, replay.whole_days)
    return annualise(pd.Series(ForesightProblem.of(readings, rows).bills_without_battery(), readings.times(rows)))


def _sizing_notes(site: Site, results: list[Comparison], has_new_panels: bool) -> tuple[str, ...]:
    """Return the caveats for a sizing result: missing seasons, net-metered data, episode notes and failed policies."""
    notes, days, frame = [], results[0].days, site.frame
    if lacks_seasons(days):
        notes.append(
            f"The data holds only {days} of a year's {CALENDAR_YEAR_DAYS} days, so seasons are missing. "
            "The yearly figures take every other day to be like these, and may be far off."
        )
    if holds_only_import_and_export(frame["load_kw"].to_numpy(), frame["pv_kw"].to_numpy()):
        panel_caveat = (
            ", and other panels cannot be worked out from it: those figures are unreliable" if has_new_panels else ""
        )
        notes.append(
            "The data seems to hold what was bought and sold, and not all that was used and produced. So "
            f"self-sufficiency leaves out the solar power that is used at once{panel_caveat}."
        )
    for result in results:
        summary = result.summary()
        notes += summary["notes"]
        for name, row in summary["controllers"].items():
            notes += [f"The control {name} failed, and is left out: {row['error']}"] if row["error"] else []
    return tuple(dict.fromkeys(notes))
