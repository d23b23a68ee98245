"""Site files: a time column and four named ones, however they were saved."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, Notice
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.inference.timeline import clock_in, timeline
from ems_gym.importing.parsing.numbers import parse_columns
from ems_gym.importing.parsing.stamps import NONE
from ems_gym.importing.parsing.table import Table, read_columns, tables
from ems_gym.importing.parsing.vocabulary import plain
from ems_gym.support.clock import instants
from ems_gym.support.site_columns import COLUMNS, MARKET


def read_live_table(path: Path, hints: Hints) -> pd.DataFrame:
    """The rows of a site file, with NaN for an empty cell."""
    frame, inferred = _read_rows(path, hints)
    for text in inferred:
        warnings.warn(f"{path}: {text}", Notice, stacklevel=3)
    return frame


def _read_rows(path: Path, hints: Hints) -> tuple[pd.DataFrame, list[str]]:
    """The rows as they stand, without any repair, and what had to be inferred."""
    parts = tables(path)
    table = parts[0]
    if any(part.header != table.header for part in parts):
        raise InputError(f"{path} holds tables with different headings. Join them with `ems-gym import`.")
    found = _named_columns(table)
    time, notes = table.time_columns(None), list[str]()
    unused = [at for at in range(len(table.header)) if at not in (*time, *found.values())]
    if names := [repr(table.header[at] or at + 1) for at in unused if table.header[at] or table.cells(at)]:
        notes.append(f"left out the unknown columns {', '.join(names)}; a site has {', '.join(COLUMNS)}")
    stamps, cells, _ = read_columns(parts, time, list(found.values()), hints.dates, notes)
    values = parse_columns(table.name, list(zip(found, cells, strict=True)), table.sheet.separator, hints.decimal)
    empty, series = np.logical_and.reduce(np.isnan(values)), np.zeros(len(stamps.seconds), np.int64)
    clock = clock_in(table.header[time[0]], table.preamble)
    seconds, zone, _, mended = timeline(table.name, stamps, clock, hints.tz, series, empty, may_be_ends=False)
    notes += mended
    kept = seconds != NONE
    columns = {name: own[kept] for name, own in zip(found, values, strict=True)}
    return pd.DataFrame(columns, instants(seconds[kept], zone)), notes


def is_site_file(path: Path) -> bool:
    return {name.replace("_", "") for name in COLUMNS} <= set(_squeezed_headings(tables(path)[0]))


def squeezed(heading: str) -> str:
    return plain(heading).replace(" ", "")


def _squeezed_headings(table: Table) -> list[str]:
    return list(map(squeezed, table.header))


def _named_columns(table: Table) -> dict[str, int]:
    headings = _squeezed_headings(table)
    found = {
        name: [at for at, text in enumerate(headings) if text == name.replace("_", "")] for name in (*COLUMNS, MARKET)
    }
    missing = [name for name in COLUMNS if not found[name]]
    if missing:
        raise InputError(
            f"{table.name} has no column {', '.join(missing)}; it has {table.headings}. "
            "Add what is missing, or make a site file from a meter's export with `ems-gym import`."
        )
    for name, places in found.items():
        if len(places) > 1:
            raise InputError(f"{table.name} has the column {name} twice. Remove one.")
    return {name: places[0] for name, places in found.items() if places}
