"""Convert NEM12 and Parquet files, which are not plain text tables, to rows of text."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from ems_gym.errors import InputError

Rows = Callable[[], Iterator[list[str]]]
"""A function that returns a new iterator over a file's rows of text cells."""
LONG_TABLE_HEADER = ["start time", "channel", "value", "unit"]
"""The header row of the table that NEM12 and Green Button files are converted to, with one reading per row."""
_NEM12_CHANNELS = {"E": "import", "B": "export"}
"""The direction of flow (import or export) for the first letter of a channel's suffix in a NEM12 meter file."""


def is_nem12(rows: Rows) -> bool:
    """Return whether a file's first rows are in NEM12, Australia's format for interval meter data."""
    first = [[cell.strip() for cell in row[:2]] for row in itertools.islice(filter(any, rows()), 3)]
    return first[:1] == [["100", "NEM12"]] or [row[0] for row in first[:2]] == ["200", "300"]


def nem12_rows(name: str, rows: Rows) -> Iterator[list[str]]:
    """Convert Australian NEM12 meter data to a header and one row (start time, channel, value, unit) per reading.

    A 200 record names a channel, and each 300 record holds one day of that channel's readings at UTC+10:00.
    """
    yield LONG_TABLE_HEADER
    label, unit, minutes = "", "", 0
    for number, row in enumerate(rows(), 1):
        try:
            if row[:1] == ["200"]:
                suffix, unit, minutes = row[4].strip().upper(), row[7], int(row[8])
                kind = _NEM12_CHANNELS.get(suffix[:1])
                label = f"{row[1]} {kind} register {suffix[1:]}" if kind else f"{row[1]} reactive or other {suffix}"
                if minutes not in (1, 5, 10, 15, 30, 60):
                    raise ValueError
            elif row[:1] == ["300"]:
                count = 1440 // minutes
                quality = row[2 + count].strip()
                if not quality[:1].isalpha():
                    raise ValueError
                for interval, value in enumerate(row[2 : 2 + count]):
                    time = f"{row[1]} {interval * minutes // 60:02}:{interval * minutes % 60:02}+10:00"
                    yield [time, label, "" if quality == "N" else value, unit]
        except (IndexError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{name}, line {number}: this is not a complete NEM12 record. Download the file again."
            ) from None


def parquet_rows(name: str, opener: Callable[[], Any], max_rows: int) -> Iterator[list[str]]:
    """Yield a Parquet file's column names and then its rows as text; raise an `InputError` above ``max_rows`` rows."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{name} is Parquet, which needs the extra ems-gym[parquet]: pip install pyarrow.") from None
    try:
        with opener() as file:
            table = pyarrow.parquet.ParquetFile(file)
            if table.metadata.num_rows > max_rows:
                raise InputError(f"{name} is too large: the limit is {max_rows:,} rows.")
            yield table.schema_arrow.names
            for batch in table.iter_batches():
                columns = [column.cast(pyarrow.string()).fill_null("").to_pylist() for column in batch.columns]
                yield from map(list, zip(*columns, strict=True))
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"Cannot read the Parquet file {name}: {error}.") from None
