"""The ``ems-gym import`` command, which builds a site file from exported data."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ems_gym.cli.options import FileOptions, expand_option_groups, flags_for
from ems_gym.errors import InputError, notify

_COLUMN_METAVAR = "COLUMN"
"""The placeholder that ``--help`` shows for the value of an option that names a column."""


@expand_option_groups
def import_command(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Meter, PV and price files, or folders of them.")],
    *,
    out: Annotated[Path | None, Option("--out", "-o", help="The site file to write.")] = None,
    time: Annotated[str | None, Option(metavar=_COLUMN_METAVAR, help="The time column, or Date+Clock.")] = None,
    load: Annotated[
        list[str] | None,
        Option(
            metavar=_COLUMN_METAVAR, help="The load column: a heading, a number, or FILE:HEADING. Several are summed."
        ),
    ] = None,
    pv: Annotated[list[str] | None, Option(metavar=_COLUMN_METAVAR, help="The column of PV production.")] = None,
    imported: Annotated[
        list[str] | None, Option("--import", metavar=_COLUMN_METAVAR, help="The column of import from the grid.")
    ] = None,
    export: Annotated[
        list[str] | None, Option(metavar=_COLUMN_METAVAR, help="The column of export to the grid.")
    ] = None,
    grid: Annotated[
        list[str] | None, Option(metavar=_COLUMN_METAVAR, help="The column of signed power at the meter.")
    ] = None,
    price: Annotated[
        str | None, Option(metavar=_COLUMN_METAVAR, help="The buy price column, or a flat price such as 0.25.")
    ] = None,
    sell_price: Annotated[
        str | None, Option(metavar=_COLUMN_METAVAR, help="The sell price column, or a flat price; 0 by default.")
    ] = None,
    unit: Annotated[
        list[str] | None, Option(help="The unit: W, kW, Wh, kWh, /kWh, ct/kWh or /MWh. load=W overrides a heading.")
    ] = None,
    stamps: Annotated[
        str | None, Option(help="Whether a timestamp marks the start or the end of its interval.")
    ] = None,
    counters: Annotated[
        bool | None, Option("--counters/--no-counters", help="Whether energy columns are running totals.")
    ] = None,
    skip: Annotated[
        list[str] | None, Option(metavar=_COLUMN_METAVAR, help="A column, or a label of rows, to leave out.")
    ] = None,
    year: Annotated[
        int | None, Option(help="The year for a file whose dates have none, such as a PVWatts file.")
    ] = None,
    fill: Annotated[bool, Option("--fill", help="Fill gaps of over two hours from the day before.")] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the columns and how they are interpreted; write nothing.")
    ] = False,
    file_options: FileOptions,
) -> None:
    """Merge files exported from meters, inverters and price portals into one site file."""
    from ems_gym.billing.pricing import priced_site
    from ems_gym.billing.tariff import Tariff, non_price_notes
    from ems_gym.cli.configuring import load_config
    from ems_gym.loading.config import expand_file_pattern, read_config
    from ems_gym.loading.from_exports import import_site, preview_import
    from ems_gym.model.battery import Battery
    from ems_gym.model.grid import Grid

    config, paths = load_config(file_options), [path for pattern in files for path in expand_file_pattern(pattern)]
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
        if (flat := _parse_flat_price(columns[quantity])) is not None:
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
        print(*preview_import(paths, hints, tariff, fill or config.fill), sep="\n")
        return
    site, report = import_site(paths, hints, tariff, fill or config.fill)[:2]
    site.write(out)
    print(*report, sep="\n")
    for text in non_price_notes(tariff) if tariff else []:
        notify(text)
    # The suggested command reuses the TOML file only if no flag overrode it, and if its decimal mark would not
    # misread the site file's decimal points.
    same_prices = config.tariff is None or priced_site(site, config.tariff)[0].digest == site.digest
    config_hints = read_config(file_options.config).hints if file_options.config else None
    tariff_file = file_options.tariff or (
        file_options.config if config.tariff and non_price_notes(config.tariff) else None
    )
    if config_hints and same_prices and config_hints.decimal != "," and config_hints.tz in (None, hints.tz):
        settings, tariff_file = ["--config", str(file_options.config)], file_options.tariff
    else:
        settings = [*flags_for(config.battery, Battery()), *flags_for(config.grid, Grid())]
    if tariff_file and same_prices:
        settings += ["--tariff", str(tariff_file)]
    print(f"Wrote {out}. Next: {shlex.join(['ems-gym', 'compare', str(out), *settings])}")


def _parse_flat_price(text: str | None) -> float | None:
    """Parse a price option as a constant price, allowing a decimal comma; return ``None`` if it is not a number."""
    try:
        return float((text or "").replace(",", "."))
    except ValueError:
        return None
