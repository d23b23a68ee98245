"""Reading site files, which hold timestamps, load, PV, and buy and sell prices, from any supported file format."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, Notice
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.inference.time_columns import find_time_columns
from ems_gym.importing.inference.timeline import build_timeline, find_stated_zone
from ems_gym.importing.parsing.numbers import parse_columns
from ems_gym.importing.parsing.table import Table, find_tables, read_columns
from ems_gym.importing.parsing.typical_years import DEFAULT_YEAR
from ems_gym.importing.parsing.vocabulary import normalise_text
from ems_gym.importing.questions import questions_as_plain_errors
from ems_gym.support.clock import MISSING_TIME, to_datetime_index
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN, SITE_COLUMNS


def read_site_frame(path: Path, hints: Hints) -> pd.DataFrame:
    """Read a site file into a frame without filling gaps, with NaN for empty cells, and warn of anything inferred."""
    with questions_as_plain_errors():
        frame, inferred = _parse_site_file(path, hints)
    for text in inferred:
        warnings.warn(f"{path}: {text}", Notice, stacklevel=3)
    return frame


def _parse_site_file(path: Path, hints: Hints) -> tuple[pd.DataFrame, list[str]]:
    """Parse a site file into a frame with a zone-aware index and no gap filling; return it and notes for the user."""
    parts = find_tables(path)
    table = parts[0]
    if any(part.header != table.header for part in parts):
        raise InputError(f"{path} holds tables with different headings. Join them with `ems-gym import`.")
    positions = _locate_site_columns(table)
    time, notes = find_time_columns(table, None), list[str]()
    unused = [index for index in range(len(table.header)) if index not in (*time, *positions.values())]
    if names := [
        repr(table.header[index] or index + 1) for index in unused if table.header[index] or table.cells(index)
    ]:
        notes.append(f"left out the unknown columns {', '.join(names)}; a site has {', '.join(SITE_COLUMNS)}")
    stamps, cells, _ = read_columns(parts, time, list(positions.values()), hints.dates, notes)
    values = parse_columns(table.name, list(zip(positions, cells, strict=True)), table.sheet.separator, hints.decimal)
    empty, series = np.logical_and.reduce(np.isnan(values)), np.zeros(len(stamps.seconds), np.int64)
    clock = find_stated_zone(table.header[time[0]], table.preamble)
    seconds, zone, _, repair_notes = build_timeline(
        table.name, stamps, clock, hints.tz, series, empty, may_be_ends=False
    )
    notes += repair_notes
    kept = seconds != MISSING_TIME
    columns = {name: column[kept] for name, column in zip(positions, values, strict=True)}
    return pd.DataFrame(columns, to_datetime_index(seconds[kept], zone)), notes


def is_site_file(path: Path) -> bool:
    """Return whether a file's first table has all four site columns: load, PV, buy price and sell price."""
    table = find_tables(path, DEFAULT_YEAR)[0]
    return not table.sheet.needs_year and {name.replace("_", "") for name in SITE_COLUMNS} <= set(
        _compact_headings(table)
    )


def compact_heading(heading: str) -> str:
    """Return a heading in lower case without accents, spaces or punctuation, so that "Load (kW)" becomes "loadkw"."""
    return normalise_text(heading).replace(" ", "")


def _compact_headings(table: Table) -> list[str]:
    """Return all of a table's headings in lower case, without accents, spaces or punctuation."""
    return list(map(compact_heading, table.header))


def _locate_site_columns(table: Table) -> dict[str, int]:
    """Return the index of each site column by name; raise if a required one is missing or any is repeated."""
    headings = _compact_headings(table)
    found = {
        name: [index for index, text in enumerate(headings) if text == name.replace("_", "")]
        for name in (*SITE_COLUMNS, MARKET_PRICE_COLUMN)
    }
    missing = [name for name in SITE_COLUMNS if not found[name]]
    if missing:
        raise InputError(
            f"{table.name} has no column {', '.join(missing)}; it has {table.headings}. "
            "Add what is missing, or make a site file from a meter's export with `ems-gym import`."
        )
    for name, indices in found.items():
        if len(indices) > 1:
            raise InputError(f"{table.name} has the column {name} twice. Remove one.")
    return {name: indices[0] for name, indices in found.items() if indices}
