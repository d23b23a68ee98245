"""Parse numbers as people and spreadsheets write them, with either decimal mark, thousands marks and units."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.parsing.cells import CategoricalColumn, Cells
from ems_gym.importing.questions import ask
from ems_gym.support.compiled import Floats

_MISSING_VALUE_TEXTS = {"", "-", "--", "–", "—", "?"}
"""The lower-case cell texts that mean a missing value, such as an empty cell, a dash or "n/a"."""
_MISSING_VALUE_TEXTS |= {"na", "n/a", "n/e", "n.a.", "#n/a", "#nv", "nan", "null", "none", "unknown", "unavailable"}
_NUMBER_DECORATION = re.compile(r"""(?<=\d)\s*[kKM]?[Ww][Hh]?\s*$|[\s'’"=€$£]""")
"""A regex for what is stripped from a number: a trailing unit such as kWh, spaces, quotes, "=" and currency signs."""
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A regex for numbers such as 1.234 or 1,234, in which the mark could be a decimal mark or a thousands mark."""
_NUMBER_PATTERNS = {
    mark: re.compile(rf"[+-]?(\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d+)?")
    for mark, thousands in ((".", ","), (",", "."))
}
"""A regex for a valid number under each decimal mark ("." or ","), with the other as optional thousands mark."""
_LARGEST_READING = 1e15
"""The largest magnitude of a reading. A larger number is an error code or an identifier."""
_SAMPLE_SIZE = 5000
"""The maximum number of texts sampled from a column to detect its decimal mark."""
_CHUNK_SIZE = 200_000
"""The number of cell texts that are converted to floats in one batch."""


def _strip_decoration(cell: str) -> str:
    """Strip spaces, quotes, currency signs and units from a cell, and rewrite the negatives (5) and 5- as -5."""
    text = _NUMBER_DECORATION.sub("", cell).replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    if len(text) > 1 and text.endswith("-"):
        return f"-{text[:-1]}"
    return text


def is_number(cell: str) -> bool:
    """Return whether a text cell is a number under either decimal mark, ignoring units and currency signs."""
    return any(pattern.fullmatch(_strip_decoration(cell)) for pattern in _NUMBER_PATTERNS.values())


def is_missing(cell: str) -> bool:
    """Return whether a text cell means a missing value, such as an empty cell, a dash or "n/a"."""
    return cell.strip().lower() in _MISSING_VALUE_TEXTS


def units_in(cells: Cells) -> CategoricalColumn | None:
    """Return the unit written after the number in each cell of a column, or None if no cell ends in W or h.

    The result is a categorical column. A cell without a unit gets the empty string.
    """
    if not any(np.strings.endswith(cells.texts, letter).any() for letter in "WwHh"):
        return None
    codes, examples = cells.grouped(_unit_suffix)
    return CategoricalColumn(codes, list(map(_unit_suffix, examples)))


def _unit_suffix(cell: str) -> str:
    """Return the text after the number in a cell, such as "kWh", or an empty string if the cell is not a number."""
    return cell.strip().lstrip("+-−0123456789., \xa0'") if is_number(cell) else ""


def parse_columns(name: str, columns: Sequence[tuple[str, Cells]], separator: str, decimal: str | None) -> list[Floats]:
    """Convert columns of text to float arrays, with NaN for missing values, detecting the decimal mark if not given.

    Each column is given with its heading. ``name`` is the file's name in error messages.
    """
    samples = [
        [_strip_decoration(cell) for cell in texts[:: 1 + len(texts) // _SAMPLE_SIZE].tolist()]
        for _, (_, texts) in columns
    ]
    detected_marks = [_detect_decimal_mark(sample) for sample in samples]
    distinct_marks = {mark for mark in detected_marks if mark}
    shared_mark = distinct_marks.pop() if len(distinct_marks) == 1 else None
    parsed = []
    for (heading, (codes, cells)), sample, column_mark in zip(columns, samples, detected_marks, strict=True):
        where = f"{name}, column {heading!r}"
        mark = decimal or column_mark or shared_mark or _guess_decimal_mark(where, sample, separator)
        chunks = [
            _parse_cells(where, cells[first : first + _CHUNK_SIZE], mark) for first in range(0, len(cells), _CHUNK_SIZE)
        ]
        parsed.append(np.concatenate(chunks)[codes])
    return parsed


def parse_roughly(cells: Cells, decimal: str | None) -> Floats:
    """Convert a column of text to floats for a preview, with NaN for text and with any lone mark taken as decimal."""
    with suppress(InputError):
        return parse_columns("", [("", cells)], "", decimal)[0]
    texts = [_strip_decoration(cell).replace(",", ".") for cell in cells.texts.tolist()]
    values = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(np.float64)
    return np.where(np.abs(values) <= _LARGEST_READING, values, np.nan)[cells.codes]


def _detect_decimal_mark(sample: list[str]) -> str | None:
    """Return the decimal mark that most of the unambiguous numbers in a sample use, or None if there are none."""
    votes = dict.fromkeys(_NUMBER_PATTERNS, 0)
    for cell in set(sample):
        fits = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _guess_decimal_mark(where: str, sample: list[str], separator: str) -> str:
    """Guess the decimal mark of a column with only ambiguous numbers such as 1.234, or raise `Questions`.

    A point is decimal in a comma-separated file or a worksheet. In other files that are not comma-separated, the mark
    is decimal if the sample has no non-zero integer written without a mark.
    """
    ambiguous = next((cell for cell in sample if _AMBIGUOUS_NUMBER.fullmatch(cell)), None)
    if ambiguous is None:
        return "."
    mark = "." if "." in ambiguous else ","
    if mark == "." and separator in ("", ","):
        return mark
    if separator != "," and not any(re.fullmatch(r"[+-]?[1-9]\d*", cell) for cell in sample):
        return mark
    as_decimal = (mark, f"{ambiguous} is {float(ambiguous.replace(',', '.')):g}, with a decimal mark")
    as_thousands = ("," if mark == "." else ".", f"{ambiguous} is {ambiguous.replace(mark, '')}, with a thousands mark")
    raise ask(
        f"{where}: {ambiguous} may have a decimal mark or a thousands mark. Which number is it?",
        "--decimal",
        [as_thousands, as_decimal],
    )


def _parse_cells(where: str, cells: np.ndarray, mark: str) -> Floats:
    """Convert an array of text cells to floats with a given decimal mark, with NaN for missing values.

    Raise an `InputError` for a cell that is not a number or whose magnitude exceeds `_LARGEST_READING`.
    """
    try:
        if mark == "," and (np.strings.find(cells, ".") >= 0).any():
            raise ValueError
        normalised = cells if mark == "." else np.strings.replace(cells, ",", ".")
        with np.errstate(all="ignore"):
            values = np.where(normalised == "", "nan", normalised).astype(np.float64)
    except ValueError:
        texts = cells.tolist()
        parsed = {cell: _parse_cell(where, cell, mark) for cell in dict.fromkeys(texts)}
        values = np.array([parsed[cell] for cell in texts])
    too_large = np.abs(values) > _LARGEST_READING
    if too_large.any():
        raise InputError(
            f"{where}: {cells[too_large][0][:40]!r} is infinite or too large for a reading. Correct or empty that cell."
        )
    return values


def _parse_cell(where: str, cell: str, mark: str) -> float:
    """Convert one text cell to a float with a given decimal mark; return NaN if missing and raise if invalid."""
    text = _strip_decoration(cell)
    if is_missing(text):
        return np.nan
    if not _NUMBER_PATTERNS[mark].fullmatch(text):
        raise InputError(
            f"{where}: {cell[:40]!r} is not a number with the decimal mark {mark!r}. Correct or empty that cell."
        )
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))
