"""The output files of a comparison, study or benchmark: a self-contained ``report.html``, and ``summary.csv``."""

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
from ems_gym.report.rendering import overwrite_error, render
from ems_gym.results.across_sites import scores_by_site_and_seed
from ems_gym.results.benchmark import Benchmark
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study, comparisons_in, rows_by_policy
from ems_gym.support.clock import epoch_seconds, local_seconds, row_seconds
from ems_gym.support.compiled import Floats
from ems_gym.support.files import write_atomically

_MOST_SITE_PAGES = 25
"""The largest number of sites for which a study's report includes a separate HTML page for each site."""
_LEGACY_CSV_COLUMNS = ("bill", "saving_percent", "score", "score_low", "score_high", "final_kwh", "seconds", "error")
"""The per-policy columns of ``summary.csv`` in its earlier format, used to recognise such a file as unedited."""
_CSV_COLUMNS = (
    *_LEGACY_CSV_COLUMNS,
    "saving",
    "settlement",
    "cut_share",
    "energy_bill",
    "peak_bill",
    "fixed_bill",
    "minimum_bill",
)
"""The per-policy columns that are written to ``summary.csv``, after the site, policy, no-battery bill and bound."""
_PAGE_MARKER = b": ems-gym report</title>"
"""The end of the HTML title that identifies an existing page as an ems-gym report, which may be overwritten."""


def check_replaceable(folder: Path, saved: dict[str, Any] | None) -> None:
    """Raise `InputError` if a report would overwrite a page not written by ems-gym, or an edited ``summary.csv``.

    ``saved`` is the summary of the results that the folder already holds, if any.
    """
    expected_csvs = (
        [
            _summary_csv(saved, columns).encode(errors="backslashreplace")
            for columns in (_LEGACY_CSV_COLUMNS, _CSV_COLUMNS[:-1], _CSV_COLUMNS)  # the layouts of formats 1 to 3
        ]
        if saved
        else []
    )
    pages = ["report.html", *(f"sites/{index + 1}.html" for index in range(_MOST_SITE_PAGES))]
    for path in (folder / name for name in ["summary.csv", *pages] if (folder / name).is_file()):
        with path.open("rb") as file:
            is_own_output = file.read() in expected_csvs if path.suffix == ".csv" else _PAGE_MARKER in file.read(10_000)
        if not is_own_output:
            raise overwrite_error(path)


def check_tables_replaceable(folder: Path) -> None:
    """Raise `InputError` if a folder's benchmark files were edited, as for a paper, and would be overwritten.

    An earlier release recorded no hashes of its tables, so edits cannot be detected. Those tables are kept as copies.
    """
    json_path, record = folder / "benchmark.json", dict[str, Any]()
    if json_path.is_file():
        with suppress(ValueError, TypeError):
            record = dict(json.loads(json_path.read_bytes()))
        if (
            record.get("about") != leaderboard.FILE_MARKER
            or json.dumps(record, indent=1).encode() != json_path.read_bytes()
        ):
            raise overwrite_error(json_path)
    for path in (folder / name for name in leaderboard.TABLES if (folder / name).is_file()):
        if record and "table_sha256" not in record:
            _back_up(path)
        elif leaderboard.table_hash(path.read_bytes()) != record.get("table_sha256", {}).get(path.name):
            raise overwrite_error(path)


def _back_up(path: Path) -> None:
    """Back up a file under the first free numbered name, such as ``benchmark-1.md``, and notify the user."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    copy = next(name for name in names if not name.exists() or name.read_bytes() == path.read_bytes())
    write_atomically(copy, path.read_bytes())
    notify(f"{path} is from an earlier release, and may have been edited. It is kept as {copy.name}.")


def write_report(folder: Path, result: Comparison | Study) -> None:
    """Write ``summary.csv`` and ``report.html`` to a folder, plus a study's site pages and a benchmark's tables."""
    write_atomically(folder / "summary.csv", _summary_csv(result.summary(), _CSV_COLUMNS))
    if isinstance(result, Comparison):
        write_atomically(folder / "report.html", _render_site_page(result))
        return
    sites = comparisons_in(result)
    pages = [f"sites/{index + 1}.html" for index in range(len(sites))] if len(sites) <= _MOST_SITE_PAGES else []
    for page, comparison in zip(pages, sites, strict=False):
        write_atomically(folder / page, _render_site_page(comparison))
    write_atomically(folder / "report.html", _render_study_page(result, pages))
    if isinstance(result, Benchmark):
        record = result.record()
        for name, render_file in leaderboard.FILES.items():
            write_atomically(folder / name, render_file(record))


def _render_study_page(study: Study, pages: list[str]) -> str:
    """Render the HTML page of a multi-site study or benchmark: ranking, performance profile and per-site scores."""
    remarks = phrases.study_warnings(study)
    if isinstance(study, Benchmark):
        record = study.record()
        rows = {name: list(policy["sites"].values()) for name, policy in record["policies"].items()}
        content = {
            "title": leaderboard.title(record),
            "answer": leaderboard.answer(record),
            "introduction": leaderboard.provenance_line(record),
            "notes": [*study.notes, *remarks],
            "headings": leaderboard.HEADINGS,
            "rows": leaderboard.rows(record),
            "verdicts": [leaderboard.score_explanation(record)],
            "leads": leaderboard.difference_rows(record),
        }
    else:
        rows = rows_by_policy(study.comparisons.values())
        content = {
            "title": f"{len(study.comparisons)} sites",
            "answer": phrases.study_headline(study),
            "introduction": phrases.SCORE_EXPLANATION,
            "notes": remarks,
            "headings": phrases.STUDY_HEADINGS,
            "rows": phrases.study_rows(study),
            "verdicts": phrases.study_verdicts(study),
            "leads": [],
        }
    scored = {name: [row for row in site_rows if row["score"] is not None] for name, site_rows in rows.items()}
    finished = [name for name, site_rows in rows.items() if scored[name] and not any(row["error"] for row in site_rows)]
    return render(
        "study.html",
        **content,
        lead_headings=leaderboard.DIFFERENCE_HEADINGS,
        profile=profile({name: scores_by_site_and_seed(scored[name]) for name in finished}),
        policies=list(rows),
        scores=[
            [site, *(phrases.format_number(site_rows[index]["score"], ".3f") for site_rows in rows.values())]
            for index, site in enumerate(study.comparisons)
        ],
        pages=pages,
    )


def _render_site_page(result: Comparison) -> str:
    """Render the HTML page of one site's comparison, with its tables and its embedded interactive charts."""
    return render(
        "site.html",
        title=result.site,
        answer=phrases.answer(result),
        episode=phrases.episode_line(result),
        for_owners=phrases.advice_for_owners(result),
        setup=phrases.describe_setup(result),
        glossary=phrases.glossary(result),
        result=result,
        headings=phrases.HEADINGS,
        rows=phrases.rows(result),
        part_headings=phrases.bill_breakdown_headings(result),
        parts=phrases.bill_breakdown_rows(result),
        peak_tables=phrases.peak_tables(result),
        terms=f"{phrases.SETTLEMENT_EXPLANATION} {phrases.SCORE_EXPLANATION}",
        tracebacks=result.table["traceback"].dropna().to_dict(),
        verdicts=phrases.verdicts(result),
        remarks=phrases.comparison_warnings(result),
        data=_chart_data(result),
        plotly=get_plotlyjs(),
        script=resources.files(__package__).joinpath("templates/charts.js").read_text("utf-8"),
    )


def _chart_data(result: Comparison) -> dict[str, Any]:
    """Return the JSON data for a site page's charts: timestamps, load, PV, prices, and each policy's results."""
    plan, daily = result.trace(), result.daily_savings
    policy_rows = result.summary()["controllers"]
    seconds = epoch_seconds(plan.index)
    offsets = local_seconds(seconds, plan.index.tz) - seconds
    changes = np.flatnonzero(np.diff(offsets, prepend=offsets[0] - 1))

    def policy_series(name: str | None, savings: Floats) -> dict[str, Any]:
        """Return the daily savings and compressed power, energy and meter series of one policy, for the charts.

        A name of ``None`` selects the perfect-foresight plan.
        """
        trace = result.trace(name)
        return {
            "daily": savings.round(6).tolist(),
            "power": _compress_series(trace["power_kw"], 12),
            "energy": _compress_series(trace["energy_kwh"], 12),
            "meter": _compress_series(trace["meter_kw"], 12)
            if "meter_kw" in trace
            else None,  # absent from format 1 plans
        }

    return {
        "first": int(seconds[0]),
        "step": row_seconds(plan),
        "offsets": np.column_stack([changes, offsets[changes]]).tolist(),
        "days": daily.index.strftime("%Y-%m-%d").tolist(),
        "months": _month_labels(daily.index),
        "series": {name: _compress_series(plan[name]) for name in ("load_kw", "pv_kw", "buy_price", "sell_price")},
        "foresight": policy_series(None, result.daily_possible_savings.to_numpy()),
        "policies": [
            {"name": name, "colour": COLOURS[index % len(COLOURS)]}
            | {key: policy_rows[name][key] for key in ("score", "score_low", "score_high")}
            | policy_series(name, daily[name].to_numpy())
            for index, name in enumerate(result.ranking)
            if name in daily
        ],
    }


def _month_labels(days: Any) -> dict[str, str]:
    """Map each month among the given days to its chart label, which gives the day count of an incomplete month."""
    labels = {}
    for month, count in Counter(days.to_period("M")).items():
        part = "" if count == month.days_in_month else f" (part: {count} of {month.days_in_month} days)"
        labels[str(month)] = f"{month}{part}"
    return labels


def _compress_series(series: Any, bits: int = 16) -> dict[str, Any]:
    """Compress a series for a web page: quantise to ``bits`` bits, deflate, and return the base64 data and its scale.

    The resolution is finer than any screen's, and the result is small enough for years of steps.
    """
    values = series.to_numpy()
    unit = float(np.abs(values).max()) / (2 ** (bits - 1) - 1) or 1.0
    return {
        "unit": unit,
        "data": base64.b64encode(zlib.compress((values / unit).round().astype("<i2").tobytes())).decode(),
    }


def _summary_csv(summary: dict[str, Any], columns: tuple[str, ...]) -> str:
    """Render the text of ``summary.csv``, with one row for each site and policy."""

    def escape_formula(value: Any) -> Any:
        """Prefix an apostrophe to text that a spreadsheet would run as a formula, and return other values unchanged."""
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["site", "policy", "no_battery_bill", "bound", *columns])
    for site_summary in summary["sites"].values() if "sites" in summary else [summary]:
        for name, row in site_summary["controllers"].items():
            writer.writerow(
                map(
                    escape_formula,
                    [
                        site_summary["site"],
                        name,
                        site_summary["no_battery_bill"],
                        site_summary["bound"],
                        *map(row.get, columns),
                    ],
                )
            )
    return buffer.getvalue()
