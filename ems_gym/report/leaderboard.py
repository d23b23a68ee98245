"""A task's table, for the terminal, the page, Markdown and LaTeX. All are made from `Benchmark.record`."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

from ems_gym.report.phrases import SCORE_TERMS, STUDY_TERMS, interval, number, on_one_line
from ems_gym.results.across_sites import leads_of
from ems_gym.results.benchmark import PUBLISHED, audit_label, broken_rule
from ems_gym.results.training_rule import UNVERIFIED

Record = dict[str, Any]

HEADINGS = ("policy", "mean score", "95 % interval", "IQM", "95 % interval", "worst", "audit")
LEAD_HEADINGS = ("policy", "against", "lead", "95 % interval", "better on", "worse on")
MARK = "Written by ems-gym"
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, this and a star would be taken for its option
    "*": "{*}",
} | {character: f"\\{character}" for character in "&%$#_{}"}


def title(record: Record) -> str:
    count = len(record["sites"])
    return f"{record['task']}, {record['split']} split, {count} {'site' if count == 1 else 'sites'}"


def _own(record: Record) -> list[str]:
    return [name for name in record["ranking"] if not name.endswith(PUBLISHED)]


def answer(record: Record) -> str:
    """How the best of the user's policies stands against our best."""
    best, ranking = _own(record)[0], record["ranking"]
    if ranking[best]["score"] is None:
        return f"Each of your policies failed on some site of {record['task']}."
    sentence = f"{best} scores {ranking[best]['score']:.3f} on {record['task']}"
    audit = record["policies"][best]["audit"]
    if offence := broken_rule(audit):
        return f"{sentence}, but it {offence}, so that counts for nothing."
    if audit.get("training") == UNVERIFIED:
        sentence += ", with unverified training days"
    ours = next((name for name in ranking if name.endswith(PUBLISHED)), None)
    if ours is None:
        return f"{sentence}."
    return f"{sentence}; our best baseline, {ours.removesuffix(PUBLISHED)}, scores {ranking[ours]['score']:.3f}."


def rows(record: Record) -> list[list[str]]:
    """The cells under `HEADINGS`. On a single site, the interval is that site's own."""
    cells = []
    for name, row in record["ranking"].items():
        policy = record["policies"][name]
        (first, *others) = policy["sites"].values()
        cells.append(
            [
                name,
                "failed" if row["failures"] else number(row["score"], ".3f"),
                interval(row if others else first),
                number(row["iqm"], ".3f"),
                interval(row, "iqm"),
                number(row["worst_score"], ".3f"),
                audit_label(policy["audit"]),
            ]
        )
    return cells


def lead_rows(record: Record) -> list[list[str]]:
    """The cells under `LEAD_HEADINGS`: each of the user's policies against every other, paired by site."""
    cells = []
    for name in _own(record):
        for lead in leads_of(name, record["differences"]):
            span = "-" if lead["low"] is None else f"{_signed(lead['low'])} to {_signed(lead['high'])}"
            counts = str(lead["leads_on"]), str(lead["trails_on"])
            cells.append([name, lead["second"], _signed(lead["difference"]), span, *counts])
    return cells


def _signed(value: float) -> str:
    return f"{round(value, 3) + 0.0:+.3f}"


def terms(record: Record) -> str:
    intervals = STUDY_TERMS if len(record["sites"]) > 1 else "Intervals are for other days like these."
    return f"{SCORE_TERMS} {intervals}"


def provenance(record: Record) -> str:
    """One line by which a printed table can be matched with its file."""
    hashes = "".join(site["data_sha256"] for site in record["sites"].values())
    seeds = ", ".join(map(str, record["policies"][_own(record)[0]]["seeds"]))
    digest = hashlib.sha256(hashes.encode()).hexdigest()[:12]
    return f"{title(record)}; ems-gym {record['ems_gym_version']}; seeds {seeds}; data {digest}."


def _remarks(record: Record) -> list[str]:
    own = [f"{name}: {note}" for name in _own(record) for note in record["policies"][name]["notes"]]
    return [provenance(record), terms(record), *record["notes"], *own]


def as_json(record: Record) -> str:
    """Render ``benchmark.json``. It has a hash of each table, by which a later run tells whether that was edited."""
    hashes = {name: table_hash(text_of(record).encode(errors="backslashreplace")) for name, text_of in TABLES.items()}
    return json.dumps({"about": MARK, **record, "table_sha256": hashes}, indent=1, allow_nan=False)


def table_hash(content: bytes) -> str:
    """Return the SHA-256 of a table file's content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def as_markdown(record: Record) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", on_one_line(text))

    table = [map(escaped, HEADINGS), ["---", *["---:"] * 5, "---"], *(map(escaped, row) for row in rows(record))]
    lines = [f"<!-- {MARK} -->", "", *(f"| {' | '.join(row)} |" for row in table), ""]
    hashes = [f"| {site} | `{facts['data_sha256']}` |" for site, facts in record["sites"].items()]
    return "\n".join(
        [*lines, " ".join(map(escaped, _remarks(record))), "", "| site | SHA-256 |", "| --- | --- |", *hashes, ""]
    )


def as_latex(record: Record) -> str:
    """A ``table`` that needs no package."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in on_one_line(text))

    heading, *body = (" & ".join(map(escaped, row)) + r" \\" for row in [HEADINGS, *rows(record)])
    lines = [
        f"% {MARK}",
        *(f"% {site}: SHA-256 {facts['data_sha256']}" for site, facts in record["sites"].items()),
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        r"\begin{tabular}{lrrrrrl}",
        *(r"\hline", heading, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        rf"\caption{{{escaped(' '.join(_remarks(record)))}}}",
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


TABLES: dict[str, Callable[[Record], str]] = {"benchmark.md": as_markdown, "benchmark.tex": as_latex}
"""The file name of each table that `bench` writes for a paper, and the function that renders it."""
FILES = {"benchmark.json": as_json, **TABLES}
"""The name of every file that `bench` writes beside the report, and the function that renders it."""
