"""The output files of a battery sizing run: ``report.html`` and ``sizes.json``."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ems_gym.errors import InputError
from ems_gym.report import sizes_words
from ems_gym.report.colours import COLOURS
from ems_gym.report.rendering import overwrite_error, render
from ems_gym.results.sizes import Sizing
from ems_gym.support.files import write_atomically

FORMAT_VERSION = 1
"""The version number of the ``sizes.json`` file format, which is stored in that file."""
_FILE_MARKERS = {"report.html": b"<title>Which battery pays", "sizes.json": b'"without_battery"'}
"""For each sizing output file, the bytes that identify an existing file of that name as ems-gym's own."""


def check_replaceable(folder: Path) -> None:
    """Raise `InputError` if a sizing report would overwrite a saved comparison, or a file not written by ems-gym."""
    if (folder / "results.json").exists():
        raise InputError(f"{folder} holds a comparison, whose report would be lost. Name another folder.")
    for name, mark in _FILE_MARKERS.items():
        if (folder / name).is_file() and mark not in (folder / name).read_bytes():
            raise overwrite_error(folder / name)


def write_report(folder: Path, result: Sizing) -> None:
    """Write a battery sizing result to a folder, as ``sizes.json`` and ``report.html``."""
    record = {"format_version": FORMAT_VERSION} | result.summary()
    write_atomically(folder / "sizes.json", json.dumps(record, indent=1) + "\n")
    page = render(
        "sizes.html",
        title="Which battery pays",
        answer=sizes_words.answer(result),
        remarks=sizes_words.caveats(result),
        notes=result.notes,
        chart=_saving_chart(result),
        currency=result.currency,
        tables=sizes_words.sizing_tables(result),
        terms=sizes_words.column_glossary(result),
        assumptions=sizes_words.assumptions(result),
    )
    write_atomically(folder / "report.html", page)


def _axis_ticks(low: float, high: float) -> np.ndarray:
    """Return evenly spaced axis ticks that cover ``low`` to ``high``, at a step of 1, 2 or 5 times a power of ten."""
    rough_step = max(high - low, 1.0) / 5
    magnitude = 10.0 ** math.floor(math.log10(rough_step))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= rough_step)
    return step * np.arange(math.floor(low / step + 1e-6), max(math.ceil(high / step), 1) + 1)


def _saving_chart(result: Sizing) -> dict[str, Any]:
    """Return the lines and ticks of the chart of yearly saving against battery capacity, with one line per tariff.

    If costs are given, a further line shows the saving needed to break even. Coordinates are percentages of the plot's
    width and height, measured from the top left.
    """
    table, costs = result.table, result.costs
    break_even = table["cost"] / costs.annuity
    max_saving = table["yearly_saving"].max()
    size_ticks = _axis_ticks(0, table["capacity_kwh"].max())
    saving_ticks = _axis_ticks(
        min(table["yearly_saving"].min(), 0), max(max_saving, break_even.min(), min(break_even.max(), 2 * max_saving))
    )

    def x_percent(capacity_kwh: float) -> float:
        """Convert a battery capacity in kWh to a horizontal position, in percent of the plot's width."""
        return round(100 * capacity_kwh / size_ticks[-1], 2)

    def y_percent(saving: float) -> float:
        """Convert a yearly saving to a vertical position, in percent of the plot's height from the top."""
        return round(100 * (saving_ticks[-1] - saving) / (saving_ticks[-1] - saving_ticks[0]), 2)

    lines = [
        {
            "name": name if len(result.settings) > 1 else "yearly saving",
            "colour": COLOURS[index % len(COLOURS)],
            "points": [(x_percent(row.capacity_kwh), y_percent(row.yearly_saving)) for row in rows.itertuples()],
        }
        for index, (name, rows) in enumerate(table.groupby("tariff", sort=False))
    ]
    return {
        "lines": lines,
        "break_even": [y_percent(costs.installed_cost(kwh) / costs.annuity) for kwh in (0, size_ticks[-1])]
        if costs.are_given
        else None,
        "x_ticks": [(x_percent(tick), f"{tick:,g}") for tick in size_ticks],
        "y_ticks": [(y_percent(tick), f"{tick:,.10g}") for tick in saving_ticks],
    }
