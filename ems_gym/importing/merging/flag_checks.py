"""Checking that each of the user's flags was obeyed exactly. One that names nothing, or several things, is refused."""

import shlex
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from ems_gym.errors import InputError, notify
from ems_gym.importing.inference import flags
from ems_gym.importing.inference.columns import column_aliases, find_named_series, plan_table
from ems_gym.importing.inference.hints import NO_COLUMN, PRICES, Hints, flag_for, split_per_file
from ems_gym.importing.inference.previews import kind_of
from ems_gym.importing.inference.time_columns import named_time_columns
from ems_gym.importing.merging.export import Export
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.numbers import is_number
from ems_gym.importing.parsing.table import Table

_Read = list[tuple[list[Table], Export]]
"""Each group of tables, with the export that was read from it."""


def check_before_reading(tables: list[Table], skipped: Collection[str], hints: Hints) -> None:
    """Refuse a --per-file or --time that names nothing, and a column that could be in tables of different kinds."""
    by_name = {table.name: table for table in tables}
    scopes = [(hints, tables)]
    for pattern, option, value in map(split_per_file, hints.per_file):
        if not (names := flags.select_names(pattern, dict.fromkeys([*by_name, *skipped]))):
            raise InputError(
                f"--per-file names {pattern!r}, which is none of the files: {', '.join(list(by_name)[:8])}."
            )
        scopes.append(
            (flags.for_table(Hints(), [(option, value)]), [by_name[name] for name in names if name in by_name])
        )
    for options, within in scopes:
        if within and options.time and not any(named_time_columns(table, options.time) for table in within):
            raise _no_column_error("--time", options.time, within)
        for option, values in (options.columns | {"skip": options.skipped}).items():
            for value in values:
                _check_one_meaning(flag_for(option), value, within)


def _check_one_meaning(flag: str, value: str, tables: list[Table]) -> None:
    """Refuse a column's number, or a part of its heading, that fits different columns in different kinds of table."""
    is_position = value.partition("@")[0].removeprefix("column ").isdecimal()
    meanings: dict[object, tuple[Table, int]] = {}
    for table in tables if is_position or flag != "--skip" else ():
        found = find_named_series(table, value)
        if found and all(map(is_number, table.cells(found[0])[:1])):
            kind = kind_of(table)
            meanings.setdefault(kind if is_position else vocabulary.normalise_text(kind[found[0]]), (table, found[0]))
    if len(meanings) > 1:
        columns = list(meanings.values())[:4]
        headings = " or ".join(f"{table.header[column]!r} in {table.name}" for table, column in columns)
        choices = " or ".join(shlex.join([flag, f"{table.name}:{column + 1}"]) for table, column in columns)
        raise InputError(f"{flag} {value} could mean {headings}. Say which: {choices}.")


def check_after_reading(read: _Read, hints: Hints) -> None:
    """Refuse the flags, for all files or for some, that matched nothing or that the files contradict."""
    _check_options(read, hints)
    names = dict.fromkeys(table.name for parts, _ in read for table in parts)
    for pattern, option, value in map(split_per_file, hints.per_file):
        selected = set(flags.select_names(pattern, names))
        if within := [(parts, export) for parts, export in read if parts[0].name in selected]:
            _check_options(within, flags.for_table(Hints(), [(option, value)]))


def _check_options(read: _Read, hints: Hints) -> None:
    """Refuse those of some options that were not obeyed in any of the tables to which they apply."""
    tables, series = (
        [table for parts, _ in read for table in parts],
        [item for _, export in read for item in export.series],
    )
    for quantity, values in hints.columns.items():
        for value in set(values) - {item.flag for item in series} - {NO_COLUMN}:
            _check_named_column(quantity, value, read)
    _check_skip_flags(tables, [export for _, export in read], hints)
    for (target, unit), text in zip(hints.units(), hints.unit, strict=True):
        within = [item for item in series if target in ("", item.quantity, str(item.column + 1))]
        comparable = [item for item in within if target or (item.quantity in PRICES) == (unit.kind == "price")]
        if not comparable:
            notify(f"--unit {text} applies to no column that was read.")
        elif not any(unit.name in item.unit.name.split(" and ") for item in comparable):
            item = comparable[0]
            advice = "Correct it" if target else f"To overrule that, give --unit {item.quantity}={text}"
            raise InputError(f"--unit {text} does not apply: {item.heading!r} is in {item.unit.name}. {advice}.")
    if hints.counters and not any(item.unit.kind == "energy" for item in series):
        raise InputError(
            "--counters applies to energies, but no column is in Wh or kWh. Leave it out, or check --unit."
        )
    years = {year for _, export in read if len(export.frame) for year in export.frame.index[[0, -1]].year}
    if (
        hints.year
        and years
        and not any(table.sheet.needs_year for table in tables)
        and not min(years) <= hints.year <= max(years)
    ):
        raise InputError(f"--year {hints.year} is for a file without years, but these have their own. Leave it out.")


def _check_named_column(quantity: str, value: str, read: _Read) -> None:
    """Refuse a flag that named no series that was read, unless a more exact flag or the rows' labels took its place."""
    finding = None
    for parts, export in read:
        if found := find_named_series(parts[0], value):
            if found[1] is None and any(item.column == found[0] for item in export.series):
                return
            finding = "no label of the rows" if found[1] is not None else "a column that gave no readings"
    if finding:
        raise InputError(f"{flag_for(quantity)} {value!r} names {finding}. --dry-run shows the columns.")
    raise _no_column_error(flag_for(quantity), value, [parts[0] for parts, _ in read])


def _check_skip_flags(tables: list[Table], exports: list[Export], hints: Hints) -> None:
    """Refuse a --skip value that names neither a column nor a row label.

    Row labels are recovered from the unused headings, where each label precedes its column's heading.
    """
    if not hints.skip:
        return
    names = [name for table in tables for index in range(len(table.header)) for name in column_aliases(table, index)]
    headings = {"", *(heading for table in tables for heading in table.header)}
    names += [text.removesuffix(heading) for export in exports for text in export.unused for heading in headings]
    for skipped in hints.skipped:
        if not replace(hints, skip=skipped).skips(*names):
            raise _no_column_error("--skip", skipped, tables)


def _no_column_error(flag: str, value: str, tables: list[Table]) -> InputError:
    """Build the error for a flag that names no column, listing the headings of the first few kinds of table."""
    kinds = list({kind_of(table): table for table in reversed(tables)}.values())[:4]
    listed = "; ".join(f"{Path(table.name).name} has {table.headings}" for table in kinds)
    return InputError(f"{flag} {value!r} names no column: {listed}.")


def names_price_column(tables: list[Table], number: int, hints: Hints) -> bool:
    """Return whether a whole number after a price flag is the number of a column of prices, and not a flat price.

    It is if that column's heading names a price, or if its table holds no power and is not the only kind of table.
    """
    is_alone = len(set(map(kind_of, tables))) == 1
    for table in tables:
        if 0 < number <= len(table.header) and any(map(is_number, table.cells(number - 1))):
            try:
                plan = plan_table(table, hints)
            except InputError:
                continue
            quantities = {source.quantity for source in plan.sources}
            is_price_table = quantities <= set(PRICES) and (bool(quantities) or not is_alone)
            is_price = vocabulary.quantity_in(table.header[number - 1]) in PRICES
            if number - 1 not in plan.time and (is_price or is_price_table):
                return True
    return False
