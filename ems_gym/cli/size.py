"""``ems-gym size``."""

import json
import re
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ems_gym.cli.options import Setup, SiteArgument, grouped
from ems_gym.errors import InputError


@dataclass(frozen=True)
class SizeSetup(Setup):
    tariff: Annotated[
        list[Path] | None, Option(help="A TOML file with [tariff], or a US rate record as JSON. Repeat it to compare.")
    ] = None  # type: ignore[assignment]
    capacity_kwh: Annotated[float | None, Option("--capacity-kwh", "--capacity", hidden=True)] = None
    max_charge_kw: Annotated[float | None, Option(help="On the battery's side; half the capacity by default.")] = None
    max_discharge_kw: Annotated[float | None, Option(help="The same for discharging.")] = None
    information: Annotated[str | None, Option(hidden=True)] = None


@grouped
def command(
    site: SiteArgument = None,
    *,
    capacities: Annotated[str, Option(help="The usable kWh to try, with commas between.")] = "2.5,5,7.5,10,15,20",
    fixed_cost: Annotated[float, Option(help="What any battery costs, installed.")] = 0.0,
    cost_per_kwh: Annotated[float, Option(help="What each kWh of capacity adds to that.")] = 0.0,
    years: Annotated[int, Option(help="How long it lasts.")] = 15,
    discount: Annotated[float, Option(help="The yearly rate of interest, as a share.")] = 0.03,
    pv_scale: Annotated[float, Option(help="By what to multiply the PV, to try more panels.")] = 1.0,
    pv: Annotated[Path | None, Option(help="A file of PVGIS or PVWatts, of any year, for panels to add.")] = None,
    out: Annotated[Path | None, Option("--out", "-o", help="A folder for the page, report.html.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print only JSON.")] = False,
    jobs: Annotated[int | None, Option(help="How many local processes to run on. By default, as many as pay.")] = None,
    setup: SizeSetup,
) -> None:
    """Say what batteries of several sizes would save in a year, and whether they pay."""
    from rich.console import Console

    from ems_gym.cli.progress import progress_bars
    from ems_gym.jobs.size import size
    from ems_gym.report.terminal import show_sizes

    if setup.capacity_kwh is not None:
        raise InputError("Give the sizes with --capacities, as in --capacities 5,10.")
    if setup.information not in (None, "hazard-decision"):
        raise InputError("The battery of `size` follows the meter. For other --information, use `ems-gym compare`.")
    sizes = _capacities(capacities)
    loaded, settings = _loaded(site, setup, max(sizes))
    with progress_bars() as report:
        options = {"pv_scale": pv_scale, "pv": pv, "out": out, "jobs": jobs, "progress": report}
        result = size(loaded, sizes, fixed_cost, cost_per_kwh, years, discount, **options, **settings)  # type: ignore[arg-type]
    if as_json:
        print(json.dumps(result.summary(), indent=1))
    else:
        show_sizes(result, Console(highlight=False))
    print(
        f"The page is {out / 'report.html'}" if out else "For a page with the assumptions, add --out FOLDER.",
        file=sys.stderr,
    )


def _capacities(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"\s*[,\s]\s*", text.strip(" ,"))]
    except ValueError:
        raise InputError(f"Write --capacities as kWh with commas between, as in 5,7.5,10, not {text!r}.") from None


def _loaded(name: str | None, setup: SizeSetup, largest_kwh: float) -> tuple[Any, dict[str, Any]]:
    """The site, and the keywords of `size`. The battery holds only what was given, since the rest follows its size."""
    from ems_gym.billing.tariff import Tariff
    from ems_gym.cli.loading import load, own_file
    from ems_gym.loading.config import given_battery
    from ems_gym.model.battery import Battery
    from ems_gym.support.files import readable

    paths = list(dict.fromkeys(setup.tariff or []))
    tariffs = {path: Tariff.read(path) for path in paths}
    # Exports are read for the tariff that needs most of them.
    first = max(paths, key=lambda path: tariffs[path].follows_market, default=None)
    (site,), settings = load([name] if name else None, replace(setup, tariff=first, capacity_kwh=largest_kwh))  # type: ignore[arg-type]
    if paths:
        are_distinct = len({path.stem for path in paths}) == len(paths)
        settings["tariff"] = {readable(path.stem if are_distinct else str(path)): one for path, one in tariffs.items()}
    flags = {own.name: value for own in fields(Battery) if (value := getattr(setup, own.name)) is not None}
    config = own_file(name or "") or setup.config
    del settings["information"]
    return site, settings | {"battery": (given_battery(config) if config else {}) | flags}
