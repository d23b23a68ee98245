"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence

import numpy as np

from ems_gym.errors import InputError, Question
from ems_gym.importing.parsing.cells import Cells, Coded
from ems_gym.support.compiled import Floats

_MISSING = {"", "-", "--", "–", "—", "?"}
_MISSING |= {"na", "n/a", "n/e", "n.a.", "#n/a", "#nv", "nan", "null", "none", "unknown", "unavailable"}
_DRESSING = re.compile(r"""(?<=\d)\s*[kKM]?[Ww][Hh]?\s*$|[\s'’"=€$£]""")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?")
    for mark, thousands in ((".", ","), (",", "."))
}
"""For each decimal mark, what a number looks like."""
_SAMPLE, _CHUNK = 5000, 200_000


def _bare(cell: str) -> str:
    """The cell without spaces, currency or unit. Accounts write a negative number as (5) or 5-."""
    text = _DRESSING.sub("", cell).replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    if len(text) > 1 and text.endswith("-"):
        return f"-{text[:-1]}"
    return text


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_bare(cell)) for pattern in _NUMBER.values())


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def units_in(cells: Cells) -> Coded | None:
    """If any cell carries a unit: a code for each cell, and the unit of each code, which may be empty."""
    if not any(np.strings.endswith(cells.texts, letter).any() for letter in "WwHh"):
        return None
    codes, examples = cells.grouped(_unit_after)
    return Coded(codes, list(map(_unit_after, examples)))


def _unit_after(cell: str) -> str:
    return cell.strip().lstrip("+-−0123456789., \xa0'") if is_number(cell) else ""


def parse_columns(name: str, columns: Sequence[tuple[str, Cells]], separator: str, decimal: str | None) -> list[Floats]:
    """The values of columns of text, each given with its heading. What is missing becomes NaN."""
    samples = [[_bare(cell) for cell in texts[:: 1 + len(texts) // _SAMPLE].tolist()] for _, (_, texts) in columns]
    evidence = [_evident_mark(sample) for sample in samples]
    evident = {mark for mark in evidence if mark}
    mark_of_others = evident.pop() if len(evident) == 1 else None
    parsed = []
    for (heading, (codes, cells)), sample, own in zip(columns, samples, evidence, strict=True):
        where = f"{name}, column {heading!r}"
        mark = decimal or own or mark_of_others or _likely_mark(where, sample, separator)
        chunks = [_parse(where, cells[first : first + _CHUNK], mark) for first in range(0, len(cells), _CHUNK)]
        parsed.append(np.concatenate(chunks)[codes])
    return parsed


def _evident_mark(sample: list[str]) -> str | None:
    """The mark of the cells that can be read in only one way."""
    votes = dict.fromkeys(_NUMBER, 0)
    for cell in set(sample):
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _likely_mark(where: str, sample: list[str], separator: str) -> str:
    """For cells such as 1.234. Between commas, a point is decimal; so is a mark that no number lacks."""
    doubtful = next((cell for cell in sample if _EITHER_WAY.fullmatch(cell)), None)
    if doubtful is None:
        return "."
    mark = "." if "." in doubtful else ","
    if mark == "." and separator in ("", ","):
        return mark
    if separator != "," and not any(re.fullmatch(r"[+-]?[1-9]\d*", cell) for cell in sample):
        return mark
    raise Question(
        f"{where}: {doubtful} may have a decimal mark or a thousands mark. Say which with --decimal . or --decimal ,",
        decimal=".",
    )


def _parse(where: str, cells: np.ndarray, mark: str) -> Floats:
    try:
        if mark == "," and (np.strings.find(cells, ".") >= 0).any():
            raise ValueError
        simple = cells if mark == "." else np.strings.replace(cells, ",", ".")
        with np.errstate(all="ignore"):
            values = np.where(simple == "", "nan", simple).astype(np.float64)
    except ValueError:
        texts = cells.tolist()
        known = {cell: _parse_one(where, cell, mark) for cell in dict.fromkeys(texts)}
        values = np.array([known[cell] for cell in texts])
    huge = np.abs(values) > 1e15
    if huge.any():
        raise InputError(
            f"{where}: {cells[huge][0][:40]!r} is infinite or too large for a reading. Correct or empty that cell."
        )
    return values


def _parse_one(where: str, cell: str, mark: str) -> float:
    text = _bare(cell)
    if is_missing(text):
        return np.nan
    if not _NUMBER[mark].fullmatch(text):
        raise InputError(
            f"{where}: {cell[:40]!r} is not a number with the decimal mark {mark!r}. Correct or empty that cell."
        )
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))
