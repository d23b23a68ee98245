"""``ems-gym import``."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ems_gym.cli.options import Reading, flags_for, grouped
from ems_gym.errors import InputError, notify

_COLUMN = "COLUMN"


@grouped
def command(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Meter, PV and price files, or folders of them.")],
    *,
    out: Annotated[Path | None, Option("--out", "-o", help="The site file to write.")] = None,
    time: Annotated[str | None, Option(metavar=_COLUMN, help="The time column, or Date+Clock.")] = None,
    load: Annotated[
        list[str] | None,
        Option(metavar=_COLUMN, help="What the building uses: a heading, a number, or FILE:HEADING. Several add up."),
    ] = None,
    pv: Annotated[list[str] | None, Option(metavar=_COLUMN, help="What the panels produce.")] = None,
    imported: Annotated[
        list[str] | None, Option("--import", metavar=_COLUMN, help="What the meter takes from the grid.")
    ] = None,
    export: Annotated[list[str] | None, Option(metavar=_COLUMN, help="What the meter gives to the grid.")] = None,
    grid: Annotated[list[str] | None, Option(metavar=_COLUMN, help="The signed power at the meter.")] = None,
    price: Annotated[str | None, Option(metavar=_COLUMN, help="The buy price, or a flat one such as 0.25.")] = None,
    sell_price: Annotated[
        str | None, Option(metavar=_COLUMN, help="The export price, or a flat one; 0 by default.")
    ] = None,
    unit: Annotated[
        list[str] | None, Option(help="W, kW, Wh, kWh, /kWh, ct/kWh or /MWh; load=W overrules a heading.")
    ] = None,
    stamps: Annotated[str | None, Option(help="Whether a time is the start or the end of its reading.")] = None,
    counters: Annotated[
        bool | None, Option("--counters/--no-counters", help="Whether energies are running totals.")
    ] = None,
    skip: Annotated[
        list[str] | None, Option(metavar=_COLUMN, help="A column, or a label of rows, to leave out.")
    ] = None,
    year: Annotated[int | None, Option(help="The year of a file that names none, such as PVWatts's.")] = None,
    fill: Annotated[bool, Option("--fill", help="Fill gaps of over two hours from the day before.")] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the columns and what is understood; write nothing.")
    ] = False,
    reading: Reading,
) -> None:
    """Join the exports of meters, inverters and price portals into a site file."""
    from ems_gym.billing.pricing import priced_site
    from ems_gym.billing.tariff import Tariff, beyond_prices
    from ems_gym.cli.configuring import config_of
    from ems_gym.loading.config import expand, read_config
    from ems_gym.loading.from_exports import import_site, preview
    from ems_gym.model.battery import Battery
    from ems_gym.model.grid import Grid

    config, paths = config_of(reading), [path for pattern in files for path in expand(pattern)]
    if out is None and not dry_run:
        raise InputError("Name the site file to write with --out, or look first with --dry-run.")
    if out and any(out.resolve() == path.resolve() for path in paths):
        raise InputError(f"{out} is also an input, and would be lost. Write to another file.")
    columns: dict[str, Any] = {
        "load": load,
        "pv": pv,
        "import": imported,
        "export": export,
        "grid": grid,
        "price": price,
        "sell_price": sell_price,
    }
    tariff = config.tariff
    for quantity, side in (("price", "buy"), ("sell_price", "sell")):
        if (flat := _flat_price(columns[quantity])) is not None:
            tariff, columns[quantity] = replace(tariff or Tariff(), **{side: flat}), None  # type: ignore[arg-type]
    given = {
        "time": time,
        "unit": unit or None,
        "stamps": stamps,
        "counters": counters,
        "skip": skip or None,
        "year": year,
    }
    named = config.hints.columns | {quantity: name for quantity, name in columns.items() if name}
    hints = replace(config.hints, columns=named, **{key: value for key, value in given.items() if value is not None})  # type: ignore[arg-type]
    if dry_run or out is None:
        print(*preview(paths, hints, tariff, fill or config.fill), sep="\n")
        return
    site, report = import_site(paths, hints, tariff, fill or config.fill)[:2]
    site.write(out)
    print(*report, sep="\n")
    for text in beyond_prices(tariff) if tariff else []:
        notify(text)
    # A file must not be applied again if a flag overruled it, or if it would misread our decimal points.
    same_prices = config.tariff is None or priced_site(site, config.tariff)[0].digest == site.digest
    own_hints = read_config(reading.config).hints if reading.config else None
    tariff_file = reading.tariff or (reading.config if config.tariff and beyond_prices(config.tariff) else None)
    if own_hints and same_prices and own_hints.decimal != "," and own_hints.tz in (None, hints.tz):
        settings, tariff_file = ["--config", str(reading.config)], reading.tariff
    else:
        settings = [*flags_for(config.battery, Battery()), *flags_for(config.grid, Grid())]
    if tariff_file and same_prices:
        settings += ["--tariff", str(tariff_file)]
    print(f"Wrote {out}. Next: {shlex.join(['ems-gym', 'compare', str(out), *settings])}")


def _flat_price(text: str | None) -> float | None:
    try:
        return float((text or "").replace(",", "."))
    except ValueError:
        return None
