"""``report.html``, one page that needs no network, and ``summary.csv`` beside it."""

import base64
import csv
import io
import itertools
import json
import zlib
from collections import Counter
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from ems_gym.errors import notify
from ems_gym.report import leaderboard, phrases
from ems_gym.report.colours import COLOURS
from ems_gym.report.profile import profile
from ems_gym.report.rendering import render, would_be_lost
from ems_gym.results.across_sites import run_scores
from ems_gym.results.benchmark import Benchmark
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study, comparisons_in, rows_by_policy
from ems_gym.support.clock import epoch_seconds, local_seconds, step_seconds
from ems_gym.support.compiled import Floats
from ems_gym.support.files import write_atomically

_MOST_SITE_PAGES = 25
_FIRST_CSV_COLUMNS = ("bill", "saving_percent", "score", "score_low", "score_high", "final_kwh", "seconds", "error")
_CSV_COLUMNS = (*_FIRST_CSV_COLUMNS, "saving", "settlement", "cut_share", "energy_bill", "peak_bill", "fixed_bill")
_PAGE_MARK = b": ems-gym report</title>"


def check_replaceable(folder: Path, saved: dict[str, Any] | None) -> None:
    """Refuse a folder in which the report would replace a file that we did not write, or a table that was edited.

    ``saved`` is the summary of the results that the folder holds.
    """
    tables = (
        [
            _summary_csv(saved, columns).encode(errors="backslashreplace")
            for columns in (_FIRST_CSV_COLUMNS, _CSV_COLUMNS)
        ]
        if saved
        else []
    )
    pages = ["report.html", *(f"sites/{at + 1}.html" for at in range(_MOST_SITE_PAGES))]
    for path in (folder / name for name in ["summary.csv", *pages] if (folder / name).is_file()):
        with path.open("rb") as file:
            is_ours = file.read() in tables if path.suffix == ".csv" else _PAGE_MARK in file.read(10_000)
        if not is_ours:
            raise would_be_lost(path)


def check_tables_replaceable(folder: Path) -> None:
    """Refuse a folder whose benchmark files were edited, as an author may do for a paper.

    An earlier release recorded no hashes of its tables, so edits cannot be detected. Those tables are kept as copies.
    """
    index, record = folder / "benchmark.json", dict[str, Any]()
    if index.is_file():
        with suppress(ValueError, TypeError):
            record = dict(json.loads(index.read_bytes()))
        if record.get("about") != leaderboard.MARK or json.dumps(record, indent=1).encode() != index.read_bytes():
            raise would_be_lost(index)
    for path in (folder / name for name in leaderboard.TABLES if (folder / name).is_file()):
        if record and "table_sha256" not in record:
            _keep_copy(path)
        elif leaderboard.table_hash(path.read_bytes()) != record.get("table_sha256", {}).get(path.name):
            raise would_be_lost(path)


def _keep_copy(path: Path) -> None:
    """Copy a file to the first free name such as ``benchmark-1.md``, and say so."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    copy = next(name for name in names if not name.exists() or name.read_bytes() == path.read_bytes())
    write_atomically(copy, path.read_bytes())
    notify(f"{path} is from an earlier release, and may have been edited. It is kept as {copy.name}.")


def write_report(folder: Path, result: Comparison | Study) -> None:
    write_atomically(folder / "summary.csv", _summary_csv(result.summary(), _CSV_COLUMNS))
    if isinstance(result, Comparison):
        write_atomically(folder / "report.html", _site_page(result))
        return
    sites = comparisons_in(result)
    pages = [f"sites/{at + 1}.html" for at in range(len(sites))] if len(sites) <= _MOST_SITE_PAGES else []
    for page, one in zip(pages, sites, strict=False):
        write_atomically(folder / page, _site_page(one))
    write_atomically(folder / "report.html", _study_page(result, pages))
    if isinstance(result, Benchmark):
        record = result.record()
        for name, text_of in leaderboard.FILES.items():
            write_atomically(folder / name, text_of(record))


def _study_page(study: Study, pages: list[str]) -> str:
    remarks = phrases.study_remarks(study)
    if isinstance(study, Benchmark):
        record = study.record()
        rows = {name: list(one["sites"].values()) for name, one in record["policies"].items()}
        words = {
            "title": leaderboard.title(record),
            "answer": leaderboard.answer(record),
            "introduction": leaderboard.provenance(record),
            "notes": [*study.notes, *remarks],
            "headings": leaderboard.HEADINGS,
            "rows": leaderboard.rows(record),
            "verdicts": [leaderboard.terms(record)],
            "leads": leaderboard.lead_rows(record),
        }
    else:
        rows = rows_by_policy(study.comparisons.values())
        words = {
            "title": f"{len(study.comparisons)} sites",
            "answer": phrases.study_answer(study),
            "introduction": phrases.SCORE_TERMS,
            "notes": remarks,
            "headings": phrases.STUDY_HEADINGS,
            "rows": phrases.study_rows(study),
            "verdicts": phrases.study_verdicts(study),
            "leads": [],
        }
    scored = {name: [row for row in own if row["score"] is not None] for name, own in rows.items()}
    finished = [name for name, own in rows.items() if scored[name] and not any(row["error"] for row in own)]
    return render(
        "study.html",
        **words,
        lead_headings=leaderboard.LEAD_HEADINGS,
        profile=profile({name: run_scores(scored[name]) for name in finished}),
        policies=list(rows),
        scores=[
            [site, *(phrases.number(own[at]["score"], ".3f") for own in rows.values())]
            for at, site in enumerate(study.comparisons)
        ],
        pages=pages,
    )


def _site_page(result: Comparison) -> str:
    return render(
        "site.html",
        title=result.site,
        answer=phrases.answer(result),
        episode=phrases.episode_line(result),
        for_owners=phrases.for_owners(result),
        setup=phrases.setup_lines(result),
        glossary=phrases.glossary(result),
        result=result,
        headings=phrases.HEADINGS,
        rows=phrases.rows(result),
        part_headings=phrases.PART_HEADINGS,
        parts=phrases.part_rows(result),
        peak_tables=phrases.peak_tables(result),
        terms=f"{phrases.STORED} {phrases.SCORE_TERMS}",
        tracebacks=result.table["traceback"].dropna().to_dict(),
        verdicts=phrases.verdicts(result),
        remarks=phrases.remarks(result),
        data=_chart_data(result),
        plotly=get_plotlyjs(),
        script=resources.files(__package__).joinpath("templates/charts.js").read_text("utf-8"),
    )


def _chart_data(result: Comparison) -> dict[str, Any]:
    plan, daily = result.trace(), result.daily_savings
    figures = result.summary()["controllers"]
    seconds = epoch_seconds(plan.index)
    offsets = local_seconds(seconds, plan.index.tz) - seconds
    changes = np.flatnonzero(np.diff(offsets, prepend=offsets[0] - 1))

    def course(name: str | None, savings: Floats) -> dict[str, Any]:
        trace = result.trace(name)
        return {
            "daily": savings.round(6).tolist(),
            "power": _packed(trace["power_kw"], 12),
            "energy": _packed(trace["energy_kwh"], 12),
            "meter": _packed(trace["meter_kw"], 12) if "meter_kw" in trace else None,  # a plan of format 1 has none
        }

    return {
        "first": int(seconds[0]),
        "step": step_seconds(result.settings.step),
        "offsets": np.column_stack([changes, offsets[changes]]).tolist(),
        "days": daily.index.strftime("%Y-%m-%d").tolist(),
        "months": _month_labels(daily.index),
        "series": {name: _packed(plan[name]) for name in ("load_kw", "pv_kw", "buy_price", "sell_price")},
        "foresight": course(None, result.daily_possible_savings.to_numpy()),
        "policies": [
            {"name": name, "colour": COLOURS[at % len(COLOURS)]}
            | {key: figures[name][key] for key in ("score", "score_low", "score_high")}
            | course(name, daily[name].to_numpy())
            for at, name in enumerate(result.ranking)
            if name in daily
        ],
    }


def _month_labels(days: Any) -> dict[str, str]:
    labels = {}
    for month, count in Counter(days.to_period("M")).items():
        part = "" if count == month.days_in_month else f" (part: {count} of {month.days_in_month} days)"
        labels[str(month)] = f"{month}{part}"
    return labels


def _packed(series: Any, bits: int = 16) -> dict[str, Any]:
    """So many bits for a value, deflated: finer than any screen, and small enough for years of steps."""
    values = series.to_numpy()
    unit = float(np.abs(values).max()) / (2 ** (bits - 1) - 1) or 1.0
    return {
        "unit": unit,
        "data": base64.b64encode(zlib.compress((values / unit).round().astype("<i2").tobytes())).decode(),
    }


def _summary_csv(summary: dict[str, Any], columns: tuple[str, ...]) -> str:
    def cell(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["site", "policy", "no_battery_bill", "bound", *columns])
    for one in summary["sites"].values() if "sites" in summary else [summary]:
        for name, row in one["controllers"].items():
            writer.writerow(
                map(cell, [one["site"], name, one["no_battery_bill"], one["bound"], *map(row.get, columns)])
            )
    return buffer.getvalue()
