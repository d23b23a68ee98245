"""Read a file as rows of text, handling compression, archives, spreadsheets, encodings and separators."""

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
"""The maximum size of an imported file after decompression, in bytes."""
MAX_FILE_ROWS = 12_000_000
"""The maximum number of rows in an imported file."""
_MAX_WORKSHEET_CELLS = 30_000_000
"""The maximum number of cells (rows times columns) that an Excel worksheet may span, to limit memory use."""
_BLOCK_BYTES = 1 << 20
"""The number of bytes (1 MiB) read at a time when scanning a text file, and the limit on a line's length."""
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
"""The function that opens a gzip, xz or bzip2 file, keyed by the magic bytes at the start of such a file."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""The text encoding that each byte order mark indicates; UTF-32 is first, as its mark can start with UTF-16's."""
_READ_ERRORS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    csv.Error,
    UnicodeError,
    NotImplementedError,
)
"""The exception types that reading a missing, corrupt or unsupported file can raise; reported as `InputError`."""


@dataclass(frozen=True)
class Sheet:
    """A named source of rows of text cells: a text file, a member of an archive or a worksheet."""

    name: str
    rows: Callable[[], Iterator[list[str]]]
    """A function that returns a new iterator over all rows each time it is called."""
    separator: str
    """The column separator of a text file. It is empty for other formats, such as a worksheet."""


@contextmanager
def _translate_read_errors(name: str) -> Iterator[None]:
    """Convert I/O, decompression and decoding errors in a ``with`` block to an `InputError` that names the file."""
    try:
        yield
    except _READ_ERRORS as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from error


def read_sheets(path: Path) -> list[Sheet]:
    """Open a text, compressed, zip, Excel or Parquet file, and return each of its sheets as a source of text rows."""
    with _translate_read_errors(str(path)):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"PK\x03\x04"):
            return _read_zip_sheets(path)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or a locked Excel file. Save it as .xlsx or .csv.")
        if start.startswith(b"PAR1"):
            return [
                Sheet(str(path), partial(formats.parquet_rows, str(path), partial(open, path, "rb"), MAX_FILE_ROWS), "")
            ]
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), open)
        if opener is open:
            _check_size(str(path), path.stat().st_size)
        return [_read_text_sheet(str(path), partial(opener, path, "rb"))]


def read_text(path: Path) -> str:
    """Return the contents of a text file, detecting its encoding automatically."""
    with _translate_read_errors(str(path)):
        return path.read_text(_detect_encoding(str(path), partial(open, path, "rb")), errors="replace")


def _check_size(name: str, size: int, rows: int = 0) -> None:
    """Raise an `InputError` if a file exceeds the import limit on decompressed bytes or on rows."""
    if size > MOST_BYTES or rows > MAX_FILE_ROWS:
        raise InputError(
            f"{name} is too large: the limit is {MOST_BYTES // 10**6} MB after decompression and "
            f"{MAX_FILE_ROWS:,} rows. Export a shorter span or a longer step."
        )


def _read_zip_sheets(path: Path) -> list[Sheet]:
    """Return the sheets in a zip file: the worksheets of an Excel workbook, or its CSV, TSV, TXT and XML members."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        _check_size(str(path), sum(member.file_size for member in members))
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{path} is locked with a password. Unpack it first.")
        if any(member.filename.startswith("xl/") for member in members):
            for member in members:
                if member.filename.startswith("xl/worksheets/"):
                    _check_worksheet_size(str(path), archive.read(member))
            return _read_worksheets(path)

    def open_member(name: str) -> IO[bytes]:
        """Open the named member of the zip archive for reading as bytes."""
        with zipfile.ZipFile(path) as archive:
            return archive.open(name)

    names = [
        member.filename
        for member in members
        if re.fullmatch(r"(?!__MACOSX).*\.(csv|tsv|txt|xml)", member.filename, re.I)
    ]
    return [_read_text_sheet(f"{path}/{name}", partial(open_member, name)) for name in names]


def _check_worksheet_size(name: str, worksheet: bytes) -> None:
    """Raise an `InputError` if the XML of an Excel worksheet spans more cells than the import limit.

    A worksheet is loaded as a full rectangle, so one distant cell could use up all memory.
    """
    rows = max(map(int, re.findall(rb'row r="(\d{1,9})"', worksheet)), default=0)
    letters = set(re.findall(rb'c r="([A-Z]{1,3})\d', worksheet))
    columns = max(map(_column_number, letters), default=0)
    if rows * columns > _MAX_WORKSHEET_CELLS:
        raise InputError(
            f"{name} is too large: a worksheet may span {_MAX_WORKSHEET_CELLS:,} cells. "
            "Delete stray cells, or save as CSV."
        )


def _column_number(letters: bytes) -> int:
    """Convert a spreadsheet column's letters to its number, so that A is 1 and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _read_worksheets(path: Path) -> list[Sheet]:
    """Load an Excel workbook, and return one sheet of text rows for each worksheet."""
    from python_calamine import CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        cells = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except BaseException as error:  # a panic in the library's Rust code is not an Exception
        if isinstance(error, KeyboardInterrupt):
            raise
        raise InputError(f"Cannot read the workbook {path}: {error}.") from error

    def rows(name: str) -> Iterator[list[str]]:
        """Iterate over the rows of the named worksheet, with each cell converted to text."""
        return ([_cell_text(cell) for cell in row] for row in cells[name])

    return [Sheet(f"{path}/{name}" if len(cells) > 1 else str(path), partial(rows, name), "") for name in cells]


def _cell_text(cell: Any) -> str:
    """Convert a spreadsheet cell's value to text, writing durations as H:MM and whole floats as integers."""
    if isinstance(cell, dt.timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _read_text_sheet(name: str, opener: Callable[[], Any]) -> Sheet:
    """Return a text file as a sheet of rows, detecting its encoding and separator, and NEM12 or Green Button data."""
    encoding = _detect_encoding(name, opener)

    def open_text() -> IO[str]:
        """Open the file as a text stream in the detected encoding."""
        return io.TextIOWrapper(opener(), encoding, errors="replace", newline="")

    with open_text() as text:
        beginning = text.read(_BLOCK_BYTES // 8)
    if re.match(r"\s*<(\?xml|(\w+:)?feed)", beginning):
        with opener() as file:
            return Sheet(name, formats.green_button_rows(name, file).__iter__, "")
    separator = _detect_separator(beginning.splitlines()[:400])

    def rows() -> Iterator[list[str]]:
        """Yield each line of the text file as a list of cells, split at the detected separator."""
        with _translate_read_errors(name), open_text() as text:
            yield from csv.reader(text, delimiter=separator, skipinitialspace=True)

    return Sheet(name, partial(formats.nem12_rows, name, rows) if formats.is_nem12(rows) else rows, separator)


def _detect_encoding(name: str, opener: Callable[[], Any]) -> str:
    """Return a text file's encoding (UTF-8, UTF-16, UTF-32 or Windows-1252), and enforce the size limits.

    The whole file is scanned block by block, without being kept in memory.
    """
    decoder, is_utf8 = codecs.getincrementaldecoder("utf-8")(), True
    size = rows = 0
    with opener() as file:
        start = block = file.read(_BLOCK_BYTES)
        while block:
            line_ends = block.count(b"\n") or block.count(b"\r")
            size, rows = size + len(block), rows + line_ends
            _check_size(name, size, rows)
            if not line_ends and len(block) == _BLOCK_BYTES and b"<" not in start[:8]:
                raise InputError(
                    f"{name} is not a table: a line is too large, over the limit of {_BLOCK_BYTES:,} bytes."
                )
            try:
                if is_utf8:
                    decoder.decode(block)
            except UnicodeDecodeError:
                is_utf8 = False
            block = file.read(_BLOCK_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 3:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    # Numbers and dates are ASCII in every code page, so the choice can only affect how a heading is recognised.
    return "utf-8-sig" if is_utf8 else "cp1252"


def _detect_separator(lines: list[str]) -> str:
    """Return the column separator that most data lines contain: a semicolon, tab or "|", or else a comma.

    The comma is the last choice because it may be the decimal mark.
    """
    data = [re.sub(r'"[^"]*"', "x", line) for line in lines if re.search(r"\d", line)]
    data = data[len(data) // 2 :]
    return next((mark for mark in ";\t|" if 2 * sum(mark in line.strip(" \t") for line in data) > len(data)), ",")
