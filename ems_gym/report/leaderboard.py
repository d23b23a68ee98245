"""A benchmark's leaderboard for the terminal, HTML, Markdown and LaTeX, all built from `Benchmark.record`."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

from ems_gym.report.phrases import (
    SCORE_EXPLANATION,
    SCORE_HEADINGS,
    STUDY_EXPLANATION,
    format_interval,
    format_number,
    to_single_line,
)
from ems_gym.results.across_sites import differences_involving
from ems_gym.results.benchmark import PUBLISHED_SUFFIX, audit_label, broken_rule
from ems_gym.results.training_rule import UNVERIFIED

Record = dict[str, Any]
"""A benchmark's results as a JSON-compatible dict, as `Benchmark.record` returns them."""

EFFORT_HEADINGS = ("replans", "ms per decision")
"""The column headings of a policy's replanning interval and computing time."""
HEADINGS = (*SCORE_HEADINGS, *EFFORT_HEADINGS, "audit")
"""The column headings of the benchmark leaderboard, which has one row per policy."""
DIFFERENCE_HEADINGS = ("policy", "against", "lead", "95 % interval", "better on", "worse on")
"""The column headings of the table of score differences between pairs of policies, paired by site."""
TIME_EXPLANATION = (
    "The time per decision is the mean over all steps, with planning, fitting and any first-time compiling. The "
    "baselines keep the times of the machine on which they were published."
)
"""The sentences under a leaderboard that explain its column of computing times."""
FILE_MARKER = "Written by ems-gym"
"""The text written into each benchmark file to identify the file as ems-gym's own output."""
_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # LaTeX would read "[" or "*" after the end of a row as an option of the line break
    "*": "{*}",
} | {character: f"\\{character}" for character in "&%$#_{}"}
"""The LaTeX escape sequence for each character that has a special meaning in a LaTeX table."""


def title(record: Record) -> str:
    """Return a benchmark's title, which names the task, the split and the number of sites."""
    count = len(record["sites"])
    return f"{record['task']}, {record['split']} split, {count} {'site' if count == 1 else 'sites'}"


def _user_policies(record: Record) -> list[str]:
    """Return the names of the user's policies in a benchmark, best first, without the published baselines."""
    return [name for name in record["ranking"] if not name.endswith(PUBLISHED_SUFFIX)]


def answer(record: Record) -> str:
    """Return a sentence that compares the benchmark score of the user's best policy with the best published baseline.

    The sentence says instead if every policy failed, or if the best one broke a benchmark rule.
    """
    best, ranking = _user_policies(record)[0], record["ranking"]
    if ranking[best]["score"] is None:
        return f"Each of your policies failed on some site of {record['task']}."
    sentence = f"{best} scores {ranking[best]['score']:.3f} on {record['task']}"
    audit = record["policies"][best]["audit"]
    if violation := broken_rule(audit):
        return f"{sentence}, but it {violation}, so that counts for nothing."
    if audit.get("training") == UNVERIFIED:
        sentence += ", with unverified training days"
    baseline = next((name for name in ranking if name.endswith(PUBLISHED_SUFFIX)), None)
    if baseline is None:
        return f"{sentence}."
    baseline_name, baseline_score = baseline.removesuffix(PUBLISHED_SUFFIX), ranking[baseline]["score"]
    return f"{sentence}; our best baseline, {baseline_name}, scores {baseline_score:.3f}."


def rows(record: Record) -> list[list[str]]:
    """Return the leaderboard's text cells, one row per policy: scores, intervals, computing effort and audit.

    The columns are `HEADINGS`. With a single site, the interval of the mean score is that site's own interval.
    """
    cells = []
    for name, row in record["ranking"].items():
        policy = record["policies"][name]
        (first, *others) = policy["sites"].values()
        cells.append(
            [
                name,
                "failed" if row["failures"] else format_number(row["score"], ".3f"),
                format_interval(row if others else first),
                format_number(row["iqm"], ".3f"),
                format_interval(row, "iqm"),
                format_number(row["worst_score"], ".3f"),
                *effort_cells(policy),
                audit_label(policy["audit"]),
            ]
        )
    return cells


def effort_cells(policy: Record) -> list[str]:
    """Return a policy's replanning interval, such as "30 min", and its milliseconds per decision, as table cells."""
    hours, seconds = policy["replan_hours"], policy["seconds_per_decision"]
    interval = "-" if hours is None else f"{hours:g} h" if hours >= 1 else f"{60 * hours:g} min"
    return [interval, format_number(None if seconds is None else 1000 * seconds, ".2f")]


def difference_rows(record: Record) -> list[list[str]]:
    """Return table rows of the score difference between each user policy and every other policy, paired by site.

    The columns are `DIFFERENCE_HEADINGS`.
    """
    cells = []
    for name in _user_policies(record):
        for lead in differences_involving(name, record["differences"]):
            interval_text = (
                "-" if lead["low"] is None else f"{_format_signed(lead['low'])} to {_format_signed(lead['high'])}"
            )
            counts = str(lead["leads_on"]), str(lead["trails_on"])
            cells.append([name, lead["second"], _format_signed(lead["difference"]), interval_text, *counts])
    return cells


def _format_signed(value: float) -> str:
    """Format a number with an explicit sign and three decimals, and never as -0.000."""
    return f"{round(value, 3) + 0.0:+.3f}"


def score_explanation(record: Record) -> str:
    """Return the sentences under a leaderboard that explain the score's scale, the intervals and the times."""
    intervals = STUDY_EXPLANATION if len(record["sites"]) > 1 else "Intervals are for other days like these."
    return f"{SCORE_EXPLANATION} {intervals} {TIME_EXPLANATION}"


def provenance_line(record: Record) -> str:
    """Return one line that identifies a benchmark run: its title, the ems-gym version, the seeds and a data hash.

    The line lets a reader match a printed table with its results file.
    """
    hashes = "".join(site["data_sha256"] for site in record["sites"].values())
    seeds = ", ".join(map(str, record["policies"][_user_policies(record)[0]]["seeds"]))
    digest = hashlib.sha256(hashes.encode()).hexdigest()[:12]
    return f"{title(record)}; ems-gym {record['ems_gym_version']}; seeds {seeds}; data {digest}."


def _caption_lines(record: Record) -> list[str]:
    """Return the caption lines of an exported leaderboard: provenance, explanation of the scores, and all notes."""
    policy_notes = [f"{name}: {note}" for name in _user_policies(record) for note in record["policies"][name]["notes"]]
    return [provenance_line(record), score_explanation(record), *record["notes"], *policy_notes]


def as_json(record: Record) -> str:
    """Render ``benchmark.json``: the benchmark record plus a hash of each table file, used to detect later edits."""
    hashes = {
        name: table_hash(render_table(record).encode(errors="backslashreplace"))
        for name, render_table in TABLES.items()
    }
    return json.dumps({"about": FILE_MARKER, **record, "table_sha256": hashes}, indent=1, allow_nan=False)


def table_hash(content: bytes) -> str:
    """Return the SHA-256 of a table file's content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def as_markdown(record: Record) -> str:
    """Render the leaderboard as a Markdown table, followed by its caption and the SHA-256 of each site's data."""

    def escape(text: str) -> str:
        """Return text on one line, with Markdown's special characters escaped."""
        return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", to_single_line(text))

    table = [
        map(escape, HEADINGS),
        ["---", *["---:"] * (len(HEADINGS) - 2), "---"],
        *(map(escape, row) for row in rows(record)),
    ]
    lines = [f"<!-- {FILE_MARKER} -->", "", *(f"| {' | '.join(row)} |" for row in table), ""]
    hashes = [f"| {site} | `{facts['data_sha256']}` |" for site, facts in record["sites"].items()]
    return "\n".join(
        [*lines, " ".join(map(escape, _caption_lines(record))), "", "| site | SHA-256 |", "| --- | --- |", *hashes, ""]
    )


def as_latex(record: Record) -> str:
    """Render the leaderboard as a captioned LaTeX ``table`` environment that needs no extra package."""

    def escape(text: str) -> str:
        """Return text on one line, with LaTeX's special characters escaped."""
        return "".join(_LATEX_ESCAPES.get(character, character) for character in to_single_line(text))

    def table_line(name: str, *cells: str) -> str:
        """Return one row of the table, in which a long name may break after a comma or a colon."""
        breakable = re.sub("[,:]", r"\g<0>\\allowbreak{}", escape(name))
        first = rf"\raggedright {breakable}" if " " in name or breakable != escape(name) else breakable
        return " & ".join([first, *map(escape, cells)]) + r" \\"

    stacked = (r"\shortstack[r]{\strut " + r"\\".join(map(escape, text.rsplit(" ", 1))) + "}" for text in HEADINGS[1:])
    heading, body = " & ".join([HEADINGS[0], *stacked]) + r" \\", [table_line(*row) for row in rows(record)]
    lines = [
        f"% {FILE_MARKER}",
        *(f"% {site}: SHA-256 {facts['data_sha256']}" for site, facts in record["sites"].items()),
        r"\begin{table}",
        r"\centering\scriptsize\setlength{\tabcolsep}{2pt}",
        r"\begin{tabular}{p{0.23\linewidth}rrrrrrrl}",
        *(r"\hline", heading, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        rf"\caption{{{escape(' '.join(_caption_lines(record)))}}}",
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


TABLES: dict[str, Callable[[Record], str]] = {"benchmark.md": as_markdown, "benchmark.tex": as_latex}
"""The file name of each table that `bench` writes for a paper, and the function that renders it."""
FILES = {"benchmark.json": as_json, **TABLES}
"""The name of every file that `bench` writes beside the report, and the function that renders it."""
