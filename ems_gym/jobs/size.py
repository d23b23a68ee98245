"""Which battery pays."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.data.panels import laid_on
from ems_gym.data.site import Site
from ems_gym.env.replay import GivenSite, Replay, as_site
from ems_gym.errors import InputError, Notice, built_from, check_count, check_number, checks_keywords, notify
from ems_gym.foresight.hindsight import Hindsight
from ems_gym.importing.merging.combine import read_export
from ems_gym.jobs.batch import Batch, Progress
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.results.comparison import Comparison
from ems_gym.results.sizes import (
    CALENDAR_YEAR_DAYS,
    Costs,
    Sizing,
    lacks_seasons,
    row_of_size,
    row_without_battery,
    yearly,
)
from ems_gym.running.specs import load_policy
from ems_gym.support.clock import DAY_SECONDS
from ems_gym.support.records import field_values
from ems_gym.support.spill_file import Kept
from ems_gym.support.threads import cores
from ems_gym.view.settings import Prices, Settings, Step

_POLICIES = ("timer", "sdp")
_POWERS = ("max_charge_kw", "max_discharge_kw")
_MOST_CASES = 100
_STEPS_FOR_A_PROCESS = 40_000
"""With fewer, starting it takes longer than it saves."""
_TYPICAL_YEAR = 2001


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
    pv_scale: float = 1.0,
    pv: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Sizing:
    """What batteries of several sizes would save in a year, and whether they pay.

    Each is replayed on all the site's whole days, with an inverter that follows the meter (hazard-decision), under the
    better of `Timer` and `SDP`. Stored energy is settled, and each date of the year counts once.

    Args:
        site: The site, or ``None`` for the synthetic one.
        capacities: The usable capacities to try, in kWh.
        fixed_cost: What any battery costs, installed.
        cost_per_kwh: What each kWh of capacity adds to that.
        years: How long it lasts. The net present value ``npv`` counts the saving at the end of each of them.
        discount: The yearly rate of interest, as a share.
        battery: All but the capacity, as a `Battery` or a dict of its arguments. The power in kW is half the
            capacity, unless the dict gives one, or the `Battery` has other powers than the default.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.
        tariff: The contract, by default the site's own prices; or several to compare, in a list or by name.
        pv_scale: By what to multiply the PV. The panels' cost is not counted.
        pv: A file of PVGIS or PVWatts, whose PV is added to the site's. It may be of other years.
        out: A folder for ``report.html`` and ``sizes.json``.
        jobs: How many local processes to run on. By default, as many as pay.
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

    costs, own_site = Costs(fixed_cost, cost_per_kwh, years, discount), as_site(site)
    batteries, tariffs = _batteries(capacities, battery), _tariffs(tariff)
    if len(batteries) * len(tariffs) > _MOST_CASES:
        raise InputError(f"The sizes times the tariffs may be at most {_MOST_CASES}. Try fewer.")
    shared = {"grid": grid, "step": step, "prices": prices, "information": "hazard-decision"}
    cases = [
        (name, Settings.of(battery=one, tariff=own, **shared)) for name, own in tariffs.items() for one in batteries
    ]
    if out is not None:
        sizes_page.check_replaceable(Path(out))
    site, panels = _with_panels(own_site, pv_scale, pv)
    names = [name for name, _ in cases]
    results = list(zip(names, _replayed(site, [one for _, one in cases], jobs, progress), strict=True))
    smallest = dict(results[:: len(batteries)])
    without = [row_without_battery(name, one) for name, one in smallest.items()]
    for row in without if panels else []:
        row["yearly_bill_with_present_panels"] = _yearly_bill(own_site, smallest[row["tariff"]].settings)
    notes = _notes(own_site, [one for _, one in results], has_new_panels=bool(panels))
    for text in notes:
        notify(text)
    first, settings = results[0][1], {name: one.settings for name, one in smallest.items()}
    sizes = [row_of_size(name, one, costs) for name, one in results]
    result = Sizing(site.name, first.start, first.days, costs, settings, panels, notes, sizes, without)
    if out is not None:
        sizes_page.write_report(Path(out), result)
    return result


def _batteries(capacities: Iterable[float], given: Battery | Mapping[str, Any] | None) -> list[Battery]:
    if isinstance(capacities, Real):
        capacities = [float(capacities)]
    if isinstance(capacities, str) or not isinstance(capacities, Iterable) or not (capacities := list(capacities)):
        raise InputError(f"capacities must be a list of kWh, such as [5, 10], not {capacities!r}.")
    sizes = sorted({check_number("A capacity", one, 0, above=True) for one in capacities})
    if len(sizes) < len(capacities):
        notify("A capacity is given twice, and is tried once.")
    if isinstance(given, Battery):
        changed = {name for name, value in field_values(given).items() if value != getattr(Battery, name)}
        given = {name: getattr(given, name) for name in changed | (set(_POWERS) if changed & set(_POWERS) else set())}
    if not isinstance(given, Mapping | None):
        raise InputError(f"battery must be an ems_gym.Battery or a dict of its arguments, not {given!r}.")
    if given and "capacity_kwh" in given:
        notify(f"The capacities take the place of the battery's own, of {given['capacity_kwh']} kWh.")
    return [
        built_from(Battery, dict.fromkeys(_POWERS, kwh / 2) | dict(given or {}) | {"capacity_kwh": kwh})
        for kwh in sizes
    ]


def _tariffs(given: Any) -> dict[str, Tariff | None]:
    if isinstance(given, list | tuple):
        given = {f"tariff {number}": one for number, one in enumerate(given, 1)}
    elif not (isinstance(given, Mapping) and any(isinstance(one, Tariff) for one in given.values())):
        given = {"the site's prices" if given is None else "the tariff": given}
    if not given:
        raise InputError("The list of tariffs is empty.")
    tariffs = {str(name): Settings.of(tariff=one).tariff for name, one in given.items()}
    if len(currencies := sorted({one.currency for one in tariffs.values() if one and one.currency})) > 1:
        raise InputError(
            f"The tariffs are in different currencies, {' and '.join(currencies)}, and cannot be compared."
        )
    return tariffs


def _with_panels(site: Site, scale: float, path: str | os.PathLike[str] | None) -> tuple[Site, str]:
    """The site with other panels, and what was changed."""
    frame, said = site.frame, []
    if path is not None:
        export = read_export(path, frame.index.tz, year=_TYPICAL_YEAR)
        if "pv_kw" not in export or len(export) < 2:
            raise InputError(f"{path} holds no PV. From PVGIS, download the hourly data with 'PV power' ticked.")
        added_kw, years = laid_on(export["pv_kw"], frame.index)
        weather = "a typical year" if years == [_TYPICAL_YEAR] else " and ".join(map(str, years))
        beside = " beside the present ones" if frame["pv_kw"].any() else ""
        said.append(f"The panels of {Path(path).name} are added{beside}, with the sunshine of {weather}.")
        frame["pv_kw"] += added_kw
    if check_number("pv_scale", scale, 0, 1000) != 1:
        if not frame["pv_kw"].any():
            raise InputError(f"{site.name} has no PV to scale. Give a file of PVGIS with --pv (pv= in Python).")
        said.append(f"The panels' output is multiplied by {scale:g}.")
        frame["pv_kw"] *= scale
    return (Site(frame, site.name) if said else site), " ".join(said)


def _replayed(site: Site, cases: list[Settings], jobs: int | None, progress: Progress | None) -> list[Comparison]:
    batch, steps = Batch({name: load_policy(name) for name in _POLICIES}, (0,), None), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the results hold them, and each is then said once
        for settings in cases:
            replay = Replay(site, settings)
            batch.add(Kept(site), settings, replay.date(0), replay.whole_days)
            steps += replay.whole_days * DAY_SECONDS // replay.step_seconds
        worth = max(min(cores(), len(cases), steps // _STEPS_FOR_A_PROCESS), 1)
        return list(batch.run(worth if jobs is None else check_count("jobs", jobs), None, progress).values())


def _yearly_bill(site: Site, settings: Settings) -> float:
    replay = Replay(site, settings)
    readings, rows = replay.episode(0, replay.whole_days)
    return yearly(pd.Series(Hindsight.of(readings, rows).bills_without_battery(), readings.times(rows)))


def _notes(site: Site, results: list[Comparison], has_new_panels: bool) -> tuple[str, ...]:
    notes, days, frame = [], results[0].days, site.frame
    if lacks_seasons(days):
        notes.append(
            f"The data holds only {days} of a year's {CALENDAR_YEAR_DAYS} days, so seasons are missing. "
            "The yearly figures take every other day to be like these, and may be far off."
        )
    sunny = frame[frame["pv_kw"] > 0]
    if len(sunny) and frame["load_kw"].any() and (sunny["load_kw"] == 0).mean() > 0.25:
        misleads = ", and other panels cannot be worked out from it: those figures are unsure" if has_new_panels else ""
        notes.append(
            "The data seems to hold what was bought and sold, and not all that was used and produced. So "
            f"self-sufficiency leaves out the solar power that is used at once{misleads}."
        )
    for result in results:
        summary = result.summary()
        notes += summary["notes"]
        for name, row in summary["controllers"].items():
            notes += [f"The control {name} failed, and is left out: {row['error']}"] if row["error"] else []
    return tuple(dict.fromkeys(notes))
