"""The ``ems-gym size`` command, which compares battery sizes."""

import json
import re
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ems_gym.cli.options import EpisodeOptions, SiteArgument, expand_option_groups
from ems_gym.errors import InputError


@dataclass(frozen=True)
class SizeOptions(EpisodeOptions):
    """The episode options of ``ems-gym size``, where ``--tariff`` may repeat and power limits follow the capacity."""

    tariff: Annotated[
        list[Path] | None, Option(help="A TOML file with [tariff], or a US rate record as JSON. Repeat it to compare.")
    ] = None  # type: ignore[assignment]
    capacity_kwh: Annotated[float | None, Option("--capacity-kwh", "--capacity", hidden=True)] = None
    max_charge_kw: Annotated[
        float | None, Option(help="The charge limit, on the battery's side; half the capacity by default.")
    ] = None
    max_discharge_kw: Annotated[
        float | None, Option(help="The discharge limit, on the battery's side; half the capacity by default.")
    ] = None
    information: Annotated[str | None, Option(hidden=True)] = None
    control: Annotated[
        str | None,
        Option(help="band (the default) is what decide delivers; power assumes that each step's load is known first."),
    ] = None


@expand_option_groups
def size_command(
    site: SiteArgument = None,
    *,
    capacities: Annotated[
        str, Option(help="The usable capacities to try, in kWh, separated by commas.")
    ] = "2.5,5,7.5,10,15,20",
    fixed_cost: Annotated[float, Option(help="The part of the installed cost that is the same for every size.")] = 0.0,
    cost_per_kwh: Annotated[float, Option(help="The installed cost per kWh of capacity.")] = 0.0,
    years: Annotated[int, Option(help="The battery's lifetime in years.")] = 15,
    discount: Annotated[float, Option(help="The yearly discount rate, as a fraction.")] = 0.03,
    fade: Annotated[
        float, Option(help="The share of its capacity that a battery loses each year, such as 0.02.")
    ] = 0.0,
    upkeep: Annotated[float, Option(help="The yearly cost of any battery.")] = 0.0,
    price_growth: Annotated[float, Option(help="The share by which prices rise each year, such as 0.02.")] = 0.0,
    pv_scale: Annotated[float, Option(help="A factor by which to multiply the PV, to try more panels.")] = 1.0,
    pv: Annotated[
        Path | None, Option(help="A PVGIS or PVWatts file, of any year, with the output of panels to add.")
    ] = None,
    out: Annotated[Path | None, Option("--out", "-o", help="A folder in which to write report.html.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print only JSON.")] = False,
    jobs: Annotated[
        int | None, Option(help="How many local processes to run on. By default, as many as save time.")
    ] = None,
    setup: SizeOptions,
) -> None:
    """Estimate the yearly saving of batteries of several sizes, and whether each pays for itself."""
    from rich.console import Console

    from ems_gym.cli.progress import progress_bars
    from ems_gym.jobs.size import size
    from ems_gym.report.terminal import show_sizes

    if setup.capacity_kwh is not None:
        raise InputError("Give the sizes with --capacities, as in --capacities 5,10.")
    sizes = _parse_capacities(capacities)
    loaded, settings = _load_site_and_settings(site, setup, max(sizes))
    with progress_bars() as report:
        options = {"pv_scale": pv_scale, "pv": pv, "out": out, "jobs": jobs, "progress": report}
        options |= {"fade": fade, "upkeep": upkeep, "price_growth": price_growth}
        result = size(loaded, sizes, fixed_cost, cost_per_kwh, years, discount, **options, **settings)  # type: ignore[arg-type]
    if as_json:
        print(json.dumps(result.summary(), indent=1))
    else:
        show_sizes(result, Console(highlight=False))
    print(
        f"The page is {out / 'report.html'}" if out else "For a page with the assumptions, add --out FOLDER.",
        file=sys.stderr,
    )


def _parse_capacities(text: str) -> list[float]:
    """Parse the ``--capacities`` option, separated by commas or spaces, into a list of battery capacities in kWh."""
    try:
        return [float(word) for word in re.split(r"\s*[,\s]\s*", text.strip(" ,"))]
    except ValueError:
        raise InputError(f"Write --capacities as kWh with commas between, as in 5,7.5,10, not {text!r}.") from None


def _load_site_and_settings(name: str | None, setup: SizeOptions, largest_kwh: float) -> tuple[Any, dict[str, Any]]:
    """Load the site for ``ems-gym size``, and return it with the keyword arguments for `size`.

    The ``battery`` argument holds only the fields that the user gave, because the others depend on each capacity.
    """
    from ems_gym.billing.tariff import Tariff
    from ems_gym.cli.loading import load_sites, toml_path
    from ems_gym.loading.config import read_battery_settings
    from ems_gym.model.battery import Battery
    from ems_gym.support.files import decode_file_name

    paths = list(dict.fromkeys(setup.tariff or []))
    tariffs = {path: Tariff.read(path, setup.export_rule) for path in paths}
    # Import the data with a tariff that follows the market, if there is one, because it needs the most columns.
    first = max(paths, key=lambda path: tariffs[path].follows_market, default=None)
    (site,), settings = load_sites([name] if name else None, replace(setup, tariff=first, capacity_kwh=largest_kwh))  # type: ignore[arg-type]
    if paths:
        are_distinct = len({path.stem for path in paths}) == len(paths)
        settings["tariff"] = {
            decode_file_name(path.stem if are_distinct else str(path)): tariff for path, tariff in tariffs.items()
        }
    flags = {field.name: value for field in fields(Battery) if (value := getattr(setup, field.name)) is not None}
    config = toml_path(name or "") or setup.config
    if information := settings.pop("information"):
        if information != "hazard-decision" or settings["control"] == "band":
            raise InputError("The battery of `size` follows the meter. For other --information, use `ems-gym compare`.")
        settings["control"] = "power"
    settings["control"] = settings["control"] or "band"
    return site, settings | {"battery": (read_battery_settings(config) if config else {}) | flags}
