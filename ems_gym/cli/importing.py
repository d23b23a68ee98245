"""The ``ems-gym import`` command, which builds a site file from exported data."""

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ems_gym.cli.options import FileOptions, expand_option_groups, flags_for
from ems_gym.errors import InputError, notify
from ems_gym.importing.questions import Answer, Questions

if TYPE_CHECKING:
    from ems_gym.billing.tariff import Tariff
    from ems_gym.data.site import Site
    from ems_gym.importing.inference.hints import Hints
    from ems_gym.loading.config import Config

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
            metavar=_COLUMN_METAVAR,
            help="The load column: a heading or a number, as [FILE:]COLUMN[@LABEL], or none. Several are summed.",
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
        list[str] | None, Option(metavar=_COLUMN_METAVAR, help="A column, a label of rows or a sheet to leave out.")
    ] = None,
    year: Annotated[
        int | None, Option(help="The year for a file whose dates have none, such as a PVWatts file.")
    ] = None,
    clock: Annotated[
        str | None, Option(help="The zone that the times are written in, if not --tz; 'standard' for no summer time.")
    ] = None,
    blanks: Annotated[str | None, Option(help="Whether a blank cell means zero or a missing reading.")] = None,
    per_file: Annotated[
        list[str] | None,
        Option(metavar="FILE:OPTION=VALUE", help="A flag for one file only, as in meter.csv:stamps=end."),
    ] = None,
    fill: Annotated[bool, Option("--fill", help="Fill gaps of over two hours from the day before.")] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the columns and how they are interpreted; write nothing.")
    ] = False,
    file_options: FileOptions,
) -> None:
    """Merge files exported from meters, inverters and price portals into one site file.

    On a terminal, it asks about whatever the files leave open.
    """
    from ems_gym.billing.tariff import Tariff, non_price_notes
    from ems_gym.cli.configuring import load_config
    from ems_gym.loading.config import expand_file_pattern
    from ems_gym.loading.from_exports import preview_import

    config, paths = load_config(file_options), [path for pattern in files for path in expand_file_pattern(pattern)]
    if out is None and not dry_run:
        raise InputError("Name the site file to write with --out, or look first with --dry-run.")
    if out and any(out.resolve() == path.resolve() for path in paths):
        raise InputError(f"{out} is also an input, and would be lost. Write to another file.")
    powers = {"load": load, "pv": pv, "import": imported, "export": export, "grid": grid}
    given: dict[str, Any] = {
        "columns": config.hints.columns | {quantity: names for quantity, names in powers.items() if names},
        "time": time,
        "unit": unit or None,
        "stamps": stamps,
        "counters": counters,
        "skip": skip or None,
        "year": year,
        "clock": clock,
        "blanks": blanks,
        "per_file": [*config.hints.per_file, *(per_file or [])],
    }
    hints = replace(config.hints, **{key: value for key, value in given.items() if value is not None})
    tariff = config.tariff
    for quantity, side, text in (("price", "buy", price), ("sell_price", "sell", sell_price)):
        if text and (flat := _parse_flat_price(text, paths, hints)) is not None:
            tariff = replace(tariff or Tariff(), **{side: flat})  # type: ignore[arg-type]
        elif text:
            hints = replace(hints, columns=hints.columns | {quantity: text})
    if dry_run or out is None:
        print(*preview_import(paths, hints, tariff, fill or config.fill), sep="\n")
        return
    site = _import_and_ask(paths, hints, tariff, fill or config.fill, out)
    site.write(out)
    for text in non_price_notes(tariff) if tariff else []:
        notify(text)
    print(
        f"Wrote {out}. Next: {shlex.join(['ems-gym', 'compare', str(out), *_next_flags(site, config, file_options)])}"
    )


def _import_and_ask(paths: list[Path], hints: "Hints", tariff: "Tariff | None", fill: bool, out: Path) -> "Site":
    """Import the files and print the report. On a terminal, ask the importer's questions, and then for confirmation."""
    from ems_gym.cli.interview import ask_each, has_terminal
    from ems_gym.importing.inference.flags import with_answers
    from ems_gym.loading.from_exports import import_site

    answers: list[Answer] = []
    try:
        while True:
            about_files = [answer for answer in answers if answer.flags != ("--fill",)]
            try:
                site, report, _ = import_site(
                    paths, with_answers(hints, about_files), tariff, fill or about_files != answers
                )
                break
            except Questions as asked:
                if not has_terminal():
                    raise
                answers += ask_each(asked.questions)
        print(*([""] if answers else []), *report, sep="\n")
        if answers and not typer.confirm(
            f"\nDo these monthly totals match your bills, so that {out} can be written?", default=True
        ):
            raise InputError(
                "Nothing was written. Change the flags in the command above, or answer the questions again."
            )
    finally:
        if answers:
            command = ["ems-gym", *sys.argv[1:], *(word for answer in answers for word in answer.flags)]
            print(f"\nTo repeat this import without the questions:\n{shlex.join(command)}")
    return site


def _next_flags(site: "Site", config: "Config", options: FileOptions) -> list[str]:
    """Return the flags with which ``ems-gym compare`` uses the same battery, grid and tariff as an import.

    They name the TOML file only if no flag overrode it, and if its decimal mark would not misread the site file.
    """
    from ems_gym.billing.pricing import priced_site
    from ems_gym.billing.tariff import non_price_notes
    from ems_gym.loading.config import read_config
    from ems_gym.model.battery import Battery
    from ems_gym.model.grid import Grid

    same_prices = config.tariff is None or priced_site(site, config.tariff)[0].digest == site.digest
    stored = read_config(options.config).hints if options.config else None
    tariff_file = options.tariff or (options.config if config.tariff and non_price_notes(config.tariff) else None)
    if (
        stored
        and same_prices
        and stored.decimal != ","
        and stored.dates != "swapped"
        and stored.tz in (None, config.hints.tz)
    ):
        flags, tariff_file = ["--config", str(options.config)], options.tariff
    else:
        flags = [*flags_for(config.battery, Battery()), *flags_for(config.grid, Grid())]
    return [*flags, "--tariff", str(tariff_file)] if tariff_file and same_prices else flags


def _parse_flat_price(text: str, paths: list[Path], hints: "Hints") -> float | None:
    """Parse a price option as a constant price, allowing a decimal comma; return ``None`` if it names a column."""
    from ems_gym.importing.inference.previews import open_tables
    from ems_gym.importing.merging.flag_checks import names_price_column

    if text.isdecimal() and int(text) and names_price_column(open_tables(paths, hints.year), int(text), hints):
        notify(f"The price {text} was taken for the number of a column. For a flat price, write {text}.0.")
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
