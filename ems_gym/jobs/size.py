"""Battery sizing: simulating several capacities on a site to find which ones pay for themselves."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.env.replay import GivenSite, SiteReplay, as_site
from ems_gym.errors import InputError, check_count, checks_keywords, notify
from ems_gym.foresight.hindsight import ForesightProblem
from ems_gym.jobs.batch import Progress
from ems_gym.jobs.size_doubts import sizing_doubts
from ems_gym.jobs.size_inputs import (
    build_batteries,
    modify_pv,
    named_tariffs,
    whole_billing_years,
    within_reading_limit,
)
from ems_gym.jobs.size_runs import Case, SizingRuns
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.results.annual import bill_by_month
from ems_gym.results.comparison import Comparison
from ems_gym.results.investment import InvestmentCosts
from ems_gym.results.size_rows import row_without_battery, typical_days
from ems_gym.results.sizes import Sizing, best_choice, featured_size
from ems_gym.view.settings import Control, Prices, Settings, Step

_MAX_CASES = 100
"""The maximum number of combinations of battery size and tariff in one call of `size`."""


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
    fade: float = 0,
    upkeep: float = 0,
    price_growth: float = 0,
    pv_scale: float = 1.0,
    pv: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Sizing:
    """Estimate the yearly saving, payback time and net present value of batteries of several sizes on a site.

    Each battery is simulated on all the site's whole days, with an inverter that follows the meter, under the better of
    `Timer` and `SDP`. Stored energy is settled, and each date and month of the year counts once.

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
        fade: The share of its capacity that a battery loses each year, from the second on, such as 0.02. It then saves
            what a smaller battery would.
        upkeep: What any battery costs each year.
        price_growth: The share by which all prices and charges rise each year, from the second on. It may be negative.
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

    costs = InvestmentCosts(fixed_cost, cost_per_kwh, years, discount, fade, upkeep, price_growth)
    original_site, batteries, tariffs = as_site(site), build_batteries(capacities, battery), named_tariffs(tariff)
    if len(batteries) * len(tariffs) > _MAX_CASES:
        raise InputError(f"The number of sizes times the number of tariffs may be at most {_MAX_CASES}. Try fewer.")
    control = "band" if control is None else control
    information = "hazard-decision" if control == "power" else None
    shared = {"grid": grid, "step": step, "prices": prices, "information": information, "control": control}
    contracts = {name: Settings.of(battery=batteries[0], tariff=one, **shared) for name, one in tariffs.items()}
    runs = SizingRuns(None if jobs is None else check_count("jobs", jobs), progress)
    if out is not None:
        sizes_page.check_replaceable(Path(out))
    original_site, notes = within_reading_limit(original_site, list(contracts.values()))
    site, panels = modify_pv(original_site, pv_scale, pv)
    cases = []
    for name, settings in contracts.items():
        simulated, start, days, year_notes = whole_billing_years(site, settings)
        cases += [Case(name, replace(settings, battery=one), simulated, start, days) for one in batteries]
        notes += year_notes

    sizes, results = runs.size_rows(cases, costs)
    smallest = dict(zip(contracts, results[:: len(batteries)], strict=True))
    no_battery_rows = [row_without_battery(name, comparison) for name, comparison in smallest.items()]
    for row in no_battery_rows if panels else []:
        row["yearly_bill_with_present_panels"] = _yearly_bill_without_battery(original_site, contracts[row["tariff"]])
    index = sizes.index(row := featured_size(sizes, best_choice(sizes, no_battery_rows, costs)))
    featured = {key: row[key] for key in ("tariff", "capacity_kwh")} | {
        "sensitivity": runs.sensitivity(cases[index], row, costs),
        "typical_days": typical_days(results[index].trace(row["policy"])),
    }
    doubts = tuple(sizing_doubts(original_site, list(smallest.values()), has_new_panels=bool(panels)))
    notes = tuple(dict.fromkeys([*(doubt.text for doubt in doubts), *_simulation_notes(results), *notes]))
    for text in notes:
        notify(text)
    episode = (
        site.name,
        results[0].start,
        results[0].days,
        costs,
        {name: one.settings for name, one in smallest.items()},
    )
    result = Sizing(*episode, panels, notes, sizes, no_battery_rows, featured, doubts)
    if out is not None:
        sizes_page.write_report(Path(out), result)
    return result


def _yearly_bill_without_battery(site: Site, settings: Settings) -> float:
    """Return a site's bill without a battery for a typical year."""
    site, start, days, _ = whole_billing_years(site, settings)
    replay = SiteReplay(site, settings)
    readings, rows = replay.metered_episode(*replay.episode_days(start, days))
    problem, times = ForesightProblem.of(readings, rows), readings.times(rows)
    return float(
        bill_by_month(
            pd.Series(problem.bills_without_battery(), times), pd.Series(problem.net_kw, times), settings
        ).sum()
    )


def _simulation_notes(results: list[Comparison]) -> Iterator[str]:
    """Yield the notes on each simulated episode, and one for each policy that failed."""
    for summary in (result.summary() for result in results):
        yield from summary["notes"]
        for name, row in summary["controllers"].items():
            if row["error"]:
                yield f"The control {name} failed, and is left out: {row['error']}"
