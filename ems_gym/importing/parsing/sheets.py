"""From a file's bytes to rows of text: compression, archives, spreadsheets, encodings and separators."""

import bz2
import codecs
import csv
import datetime as dt
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from ems_gym.errors import InputError
from ems_gym.importing.parsing import formats

MOST_BYTES = 600_000_000
"""The limit on a file's size after decompression."""
MOST_ROWS = 12_000_000
_MOST_CELLS = 30_000_000
_BLOCK = 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    csv.Error,
    UnicodeError,
    NotImplementedError,
)


@dataclass(frozen=True)
class Sheet:
    """A text file, a member of an archive or a worksheet. ``rows`` may be called again and again."""

    name: str
    rows: Callable[[], Iterator[list[str]]]
    separator: str
    """Empty for a worksheet."""


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from error


def sheets(path: Path) -> list[Sheet]:
    with _reading(str(path)):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"PK\x03\x04"):
            return _archive(path)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or a locked Excel file. Save it as .xlsx or .csv.")
        if start.startswith(b"PAR1"):
            return [
                Sheet(str(path), partial(formats.parquet_rows, str(path), partial(open, path, "rb"), MOST_ROWS), "")
            ]
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), open)
        if opener is open:
            _check_size(str(path), path.stat().st_size)
        return [_text_sheet(str(path), partial(opener, path, "rb"))]


def read_text(path: Path) -> str:
    """A text file's content, in whichever encoding it was saved."""
    with _reading(str(path)):
        return path.read_text(_encoding(str(path), partial(open, path, "rb")), errors="replace")


def _check_size(name: str, size: int, rows: int = 0) -> None:
    if size > MOST_BYTES or rows > MOST_ROWS:
        raise InputError(
            f"{name} is too large: the limit is {MOST_BYTES // 10**6} MB after decompression and {MOST_ROWS:,} rows. "
            "Export a shorter span or a longer step."
        )


def _archive(path: Path) -> list[Sheet]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        _check_size(str(path), sum(member.file_size for member in members))
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{path} is locked with a password. Unpack it first.")
        if any(member.filename.startswith("xl/") for member in members):
            for member in members:
                if member.filename.startswith("xl/worksheets/"):
                    _check_extent(str(path), archive.read(member))
            return _worksheets(path)

    def open_member(name: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(name)

    names = [
        member.filename
        for member in members
        if re.fullmatch(r"(?!__MACOSX).*\.(csv|tsv|txt|xml)", member.filename, re.I)
    ]
    return [_text_sheet(f"{path}/{name}", partial(open_member, name)) for name in names]


def _check_extent(name: str, worksheet: bytes) -> None:
    """A worksheet is loaded as a full rectangle, so one far-off cell could take all memory."""
    rows = max(map(int, re.findall(rb'row r="(\d{1,9})"', worksheet)), default=0)
    letters = set(re.findall(rb'c r="([A-Z]{1,3})\d', worksheet))
    columns = max(map(_column_number, letters), default=0)
    if rows * columns > _MOST_CELLS:
        raise InputError(
            f"{name} is too large: a worksheet may span {_MOST_CELLS:,} cells. Delete stray cells, or save as CSV."
        )


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _worksheets(path: Path) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        cells = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except BaseException as error:  # a panic of the library's Rust code is no Exception
        if isinstance(error, KeyboardInterrupt):
            raise
        raise InputError(f"Cannot read the workbook {path}: {error}.") from error

    def rows(name: str) -> Iterator[list[str]]:
        return ([_cell_text(cell) for cell in row] for row in cells[name])

    return [Sheet(f"{path}/{name}" if len(cells) > 1 else str(path), partial(rows, name), "") for name in cells]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, dt.timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _text_sheet(name: str, opener: Callable[[], Any]) -> Sheet:
    encoding = _encoding(name, opener)

    def lines() -> IO[str]:
        return io.TextIOWrapper(opener(), encoding, errors="replace", newline="")

    with lines() as text:
        beginning = text.read(_BLOCK // 8)
    if re.match(r"\s*<(\?xml|(\w+:)?feed)", beginning):
        with opener() as file:
            return Sheet(name, formats.green_button_rows(name, file).__iter__, "")
    separator = _separator(beginning.splitlines()[:400])

    def rows() -> Iterator[list[str]]:
        with _reading(name), lines() as text:
            yield from csv.reader(text, delimiter=separator, skipinitialspace=True)

    return Sheet(name, partial(formats.nem12_rows, name, rows) if formats.is_nem12(rows) else rows, separator)


def _encoding(name: str, opener: Callable[[], Any]) -> str:
    """Pass over the whole file, keeping none of it, to hold it to the limits and see whether it is UTF-8."""
    decoder, is_utf8 = codecs.getincrementaldecoder("utf-8")(), True
    size = rows = 0
    with opener() as file:
        start = block = file.read(_BLOCK)
        while block:
            ends = block.count(b"\n") or block.count(b"\r")
            size, rows = size + len(block), rows + ends
            _check_size(name, size, rows)
            if not ends and len(block) == _BLOCK and b"<" not in start[:8]:
                raise InputError(f"{name} is no table: a line is too large, past the limit of {_BLOCK:,} bytes.")
            try:
                if is_utf8:
                    decoder.decode(block)
            except UnicodeDecodeError:
                is_utf8 = False
            block = file.read(_BLOCK)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 3:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    # Numbers and dates are ASCII in every code page, so the choice can only affect how a heading is recognised.
    return "utf-8-sig" if is_utf8 else "cp1252"


def _separator(lines: list[str]) -> str:
    """A comma comes last, since it may be the decimal mark."""
    data = [re.sub(r'"[^"]*"', "x", line) for line in lines if re.search(r"\d", line)]
    data = data[len(data) // 2 :]
    return next((mark for mark in ";\t|" if 2 * sum(mark in line.strip(" \t") for line in data) > len(data)), ",")
