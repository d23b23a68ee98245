"""The output files of a battery sizing run: ``report.html`` and ``sizes.json``."""

import json
from pathlib import Path
from typing import Any

from ems_gym.errors import InputError
from ems_gym.report import sizes_charts, sizes_words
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
    record: dict[str, Any] = {"format_version": FORMAT_VERSION} | result.summary()
    write_atomically(folder / "sizes.json", json.dumps(record, indent=1) + "\n")
    page = render(
        "sizes.html",
        title="Which battery pays",
        answer=sizes_words.answer(result),
        remarks=sizes_words.caveats(result),
        notes=[text for text in result.notes if text not in record["doubts"]],
        chart=sizes_charts.saving_chart(result),
        months=sizes_charts.monthly_chart(sizes_words.featured_row(result)["monthly_savings"]),
        days=sizes_charts.day_charts(record["featured"]["typical_days"]),
        featured=sizes_words.featured_tables(result),
        capacity=f"{record['featured']['capacity_kwh']:g} kWh",
        currency=result.currency,
        tables=sizes_words.sizing_tables(result),
        terms=sizes_words.column_glossary(result),
        assumptions=sizes_words.assumptions(result),
    )
    write_atomically(folder / "report.html", page)
