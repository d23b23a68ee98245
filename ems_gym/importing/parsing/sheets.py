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
from ems_gym.importing.parsing.encodings import detect_encoding
from ems_gym.importing.parsing.green_button import green_button_rows
from ems_gym.importing.parsing.json_tables import MAX_JSON_BYTES, read_json_tables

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
_XML_START = re.compile(r"\s*<(\?xml|(\w+:)?(feed|entry|IntervalBlock))")
"""A regex for the beginning of an XML file."""
_JSON_START = re.compile(r"""\s*(?:(?://|```).*\s+)?(\{\s*["}]|\[\s*([\[{\]]|("[^"]*"|[-\d.]+)\s*,))""")
"""A regex for the beginning of a JSON file, even after a comment. A heading such as "[Data]" does not match."""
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
    preamble: tuple[str, ...] = ()
    """Text that describes the table but is not among its rows, as in a JSON file."""
    clock: str | None = None
    """The zone that the times are written in, if the kind of sheet implies one."""
    needs_year: bool = False
    """Whether the sheet names no year, so that its dates have the year that the user gave."""


@contextmanager
def _translate_read_errors(name: str) -> Iterator[None]:
    """Convert I/O, decompression and decoding errors in a ``with`` block to an `InputError` that names the file."""
    try:
        yield
    except _READ_ERRORS as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from error


def read_sheets(path: Path) -> list[Sheet]:
    """Open a text, JSON, compressed, zip, Excel or Parquet file, and return its sheets as sources of text rows."""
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
        return _read_text_sheets(str(path), partial(opener, path, "rb"))


def read_text(path: Path) -> str:
    """Return the contents of a text file, detecting its encoding automatically."""
    with _translate_read_errors(str(path)):
        return path.read_text(_scan_text_file(str(path), partial(open, path, "rb")), errors="replace")


def _check_size(name: str, size: int, rows: int = 0) -> None:
    """Raise an `InputError` if a file exceeds the import limit on decompressed bytes or on rows."""
    if size > MOST_BYTES or rows > MAX_FILE_ROWS:
        raise InputError(
            f"{name} is too large: the limit is {MOST_BYTES // 10**6} MB after decompression and "
            f"{MAX_FILE_ROWS:,} rows. Export a shorter span or a longer step."
        )


def _read_zip_sheets(path: Path) -> list[Sheet]:
    """Return the sheets in a zip file: the worksheets of an Excel workbook, or its members that hold text."""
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
        if re.fullmatch(r"(?!__MACOSX).*\.(csv|tsv|txt|xml|json)", member.filename, re.I)
    ]
    return [sheet for name in names for sheet in _read_text_sheets(f"{path}/{name}", partial(open_member, name))]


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


def _read_text_sheets(name: str, opener: Callable[[], Any]) -> list[Sheet]:
    """Return the sheets of a text file, detecting its encoding and its format: JSON, Green Button, NEM12 or CSV."""
    encoding = _scan_text_file(name, opener)

    def open_text() -> IO[str]:
        """Open the file as a text stream in the detected encoding."""
        return io.TextIOWrapper(opener(), encoding, errors="replace", newline="")

    with open_text() as text:
        beginning = text.read(_BLOCK_BYTES // 8)
    with open_text() as text:
        if _XML_START.match(beginning):
            text.read(beginning.index("<"))
            return [Sheet(name, green_button_rows(name, text).__iter__, "")]
        if _JSON_START.match(beginning):
            tables = read_json_tables(name, text.read(), MAX_FILE_ROWS)
            return [
                Sheet(f"{name}/{table.path}" if len(tables) > 1 else name, table.rows, "", tuple(table.preamble))
                for table in tables
            ]
    separator = _detect_separator(beginning.splitlines()[:400])

    def rows() -> Iterator[list[str]]:
        """Yield each line of the text file as a list of cells, split at the detected separator."""
        with _translate_read_errors(name), open_text() as text:
            yield from csv.reader(text, delimiter=separator, skipinitialspace=True)

    return [Sheet(name, partial(formats.nem12_rows, name, rows) if formats.is_nem12(rows) else rows, separator)]


def _scan_text_file(name: str, opener: Callable[[], Any]) -> str:
    """Enforce the size limits on a text file, and return its encoding. The file is not kept in memory."""
    decoder, first_invalid_block = codecs.getincrementaldecoder("utf-8")(), None
    size = rows = 0
    with opener() as file:
        start = block = file.read(_BLOCK_BYTES)
        beginning = start[:4096].decode(detect_encoding(start[:4096], None), "replace")
        is_json = _JSON_START.match(beginning)
        has_rows = not is_json and not _XML_START.match(beginning)
        while block:
            line_ends = block.count(b"\n") or block.count(b"\r")
            size, rows = size + len(block), rows + line_ends * has_rows
            if is_json and size > MAX_JSON_BYTES:
                raise InputError(
                    f"{name} is too large: the limit for JSON is {MAX_JSON_BYTES // 10**6} MB. Split it into several "
                    "files, or export it as CSV."
                )
            _check_size(name, size, rows)
            if has_rows and not line_ends and len(block) == _BLOCK_BYTES:
                raise InputError(
                    f"{name} is not a table: a line is too large, over the limit of {_BLOCK_BYTES:,} bytes."
                )
            try:
                if first_invalid_block is None:
                    decoder.decode(block)
            except UnicodeDecodeError:
                first_invalid_block = block
            block = file.read(_BLOCK_BYTES)
    return detect_encoding(start, first_invalid_block)


def _detect_separator(lines: list[str]) -> str:
    """Return the column separator that most data lines contain: a semicolon, tab or "|", or else a comma.

    The comma is the last choice because it may be the decimal mark.
    """
    data = [re.sub(r'"[^"]*"', "x", line) for line in lines if re.search(r"\d", line)]
    data = data[len(data) // 2 :]
    return next((mark for mark in ";\t|" if 2 * sum(mark in line.strip(" \t") for line in data) > len(data)), ",")
