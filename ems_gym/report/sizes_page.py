"""The page of a sweep of sizes, and ``sizes.json`` beside it."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ems_gym.errors import InputError
from ems_gym.report import sizes_words
from ems_gym.report.colours import COLOURS
from ems_gym.report.rendering import render, would_be_lost
from ems_gym.results.sizes import Sizing
from ems_gym.support.files import write_atomically

FORMAT_VERSION = 1
_MARKS = {"report.html": b"<title>Which battery pays", "sizes.json": b'"without_battery"'}


def check_replaceable(folder: Path) -> None:
    if (folder / "results.json").exists():
        raise InputError(f"{folder} holds a comparison, whose report would be lost. Name another folder.")
    for name, mark in _MARKS.items():
        if (folder / name).is_file() and mark not in (folder / name).read_bytes():
            raise would_be_lost(folder / name)


def write_report(folder: Path, result: Sizing) -> None:
    record = {"format_version": FORMAT_VERSION} | result.summary()
    write_atomically(folder / "sizes.json", json.dumps(record, indent=1) + "\n")
    page = render(
        "sizes.html",
        title="Which battery pays",
        answer=sizes_words.answer(result),
        remarks=sizes_words.beside_the_answer(result),
        notes=result.notes,
        chart=_chart(result),
        currency=result.currency,
        tables=sizes_words.tables(result),
        terms=sizes_words.terms(result),
        assumptions=sizes_words.assumptions(result),
    )
    write_atomically(folder / "report.html", page)


def _ticks(low: float, high: float) -> np.ndarray:
    """A few round numbers that reach from one to the other."""
    rough = max(high - low, 1.0) / 5
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return step * np.arange(math.floor(low / step + 1e-6), max(math.ceil(high / step), 1) + 1)


def _chart(result: Sizing) -> dict[str, Any]:
    """Lines and ticks, in hundredths of the plot's width and height, from the top left."""
    table, costs = result.table, result.costs
    needed = table["cost"] / costs.annuity
    most = table["yearly_saving"].max()
    sizes = _ticks(0, table["capacity_kwh"].max())
    savings = _ticks(min(table["yearly_saving"].min(), 0), max(most, needed.min(), min(needed.max(), 2 * most)))

    def across(capacity_kwh: float) -> float:
        return round(100 * capacity_kwh / sizes[-1], 2)

    def down(saving: float) -> float:
        return round(100 * (savings[-1] - saving) / (savings[-1] - savings[0]), 2)

    lines = [
        {
            "name": name if len(result.settings) > 1 else "what it saves",
            "colour": COLOURS[at % len(COLOURS)],
            "points": [(across(row.capacity_kwh), down(row.yearly_saving)) for row in rows.itertuples()],
        }
        for at, (name, rows) in enumerate(table.groupby("tariff", sort=False))
    ]
    return {
        "lines": lines,
        "needed": [down(costs.of(kwh) / costs.annuity) for kwh in (0, sizes[-1])] if costs.are_given else None,
        "across": [(across(tick), f"{tick:,g}") for tick in sizes],
        "down": [(down(tick), f"{tick:,.10g}") for tick in savings],
    }
