"""Convert NEM12, Green Button and Parquet files, which are not plain text tables, to rows of text."""

import datetime as dt
import itertools
from collections.abc import Callable, Iterator
from typing import IO, Any

from ems_gym.errors import InputError

Rows = Callable[[], Iterator[list[str]]]
"""A function that returns a new iterator over a file's rows of text cells."""
_OUTPUT_HEADER = ["start time", "channel", "value", "unit"]
"""The header row of the table that NEM12 and Green Button files are converted to, with one reading per row."""
_NEM12_CHANNELS = {"E": "import", "B": "export"}
"""The direction of flow (import or export) for the first letter of a channel's suffix in a NEM12 meter file."""
_GREEN_BUTTON_FLOWS = {"1": "import", "19": "export", "4": "grid"}
"""The quantity (import, export or signed grid flow) for each ``flowDirection`` code in a Green Button file."""
_GREEN_BUTTON_UNITS = {"72": "Wh", "38": "W"}
"""The unit (Wh or W) for each supported ``uom`` (unit of measure) code in a Green Button file."""
_ELECTRICITY_COMMODITIES = ("0", "1", "2")
"""The ``commodity`` codes in a Green Button file that are treated as electricity."""


def is_nem12(rows: Rows) -> bool:
    """Return whether a file's first rows are in NEM12, Australia's format for interval meter data."""
    first = [[cell.strip() for cell in row[:2]] for row in itertools.islice(filter(any, rows()), 3)]
    return first[:1] == [["100", "NEM12"]] or [row[0] for row in first[:2]] == ["200", "300"]


def nem12_rows(name: str, rows: Rows) -> Iterator[list[str]]:
    """Convert Australian NEM12 meter data to a header and one row (start time, channel, value, unit) per reading.

    A 200 record names a channel, and each 300 record holds one day of that channel's readings at UTC+10:00.
    """
    yield _OUTPUT_HEADER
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


def green_button_rows(name: str, file: IO[bytes]) -> list[list[str]]:
    """Convert a Green Button (ESPI) XML feed to a header and one row (start time, channel, value, unit) per reading.

    The reading type of each block comes from the feed's links, or failing that from the order of its entries.
    """
    from defusedxml import ElementTree

    types: dict[str, dict[str, str]] = {}
    related: list[list[str]] = []
    blocks: list[tuple[list[str], str, list[tuple[int, str]]]] = []
    try:
        for _, entry in ElementTree.iterparse(file):
            if entry.tag.rpartition("}")[2] != "entry":
                continue
            links = [(link.get("rel"), link.get("href", "")) for link in entry.findall("{*}link")]
            entry_links = [href for rel, href in links if rel in ("self", "up")]
            if (reading_type := entry.find(".//{*}ReadingType")) is not None:
                key = next((href for rel, href in links if rel == "self"), str(len(types)))
                types[key] = {element.tag.rpartition("}")[2]: (element.text or "").strip() for element in reading_type}
            if entry.find(".//{*}MeterReading") is not None:
                related.append([href for rel, href in links if rel == "related"])
            readings = [
                (int(element.findtext("{*}timePeriod/{*}start")), element.findtext("{*}value", ""))
                for element in entry.iterfind(".//{*}IntervalReading")
            ]
            if readings:
                blocks.append((entry_links, next(reversed(types), ""), readings))
            entry.clear()
        rows = [_OUTPUT_HEADER]
        for entry_links, latest_type, readings in blocks:
            linked = (href for hrefs in related if set(hrefs) & set(entry_links) for href in hrefs if href in types)
            rows += _interval_block_rows(types[next(linked, latest_type or next(iter(types), ""))], readings)
    except (SyntaxError, ValueError, TypeError, LookupError, OverflowError, OSError) as error:
        raise InputError(f"{name} cannot be read as a Green Button file: {error!r}.") from None
    return rows


def _interval_block_rows(reading_type: dict[str, str], readings: list[tuple[int, str]]) -> Iterator[list[str]]:
    """Yield a row (UTC start time, channel, scaled value, unit) for each reading in a Green Button interval block."""
    flow, unit = (
        _GREEN_BUTTON_FLOWS.get(reading_type.get("flowDirection", "1")),
        _GREEN_BUTTON_UNITS.get(reading_type.get("uom", "")),
    )
    is_known = flow and unit and reading_type.get("commodity", "1") in _ELECTRICITY_COMMODITIES
    label = (
        flow
        if flow and is_known
        else f"gas or other, unit {reading_type.get('uom')}, flow {reading_type.get('flowDirection')}"
    )
    exponent = int(reading_type.get("powerOfTenMultiplier") or 0)
    for start, value in readings:
        time = f"{dt.datetime.fromtimestamp(start, dt.UTC):%Y-%m-%d %H:%M:%S}Z"
        yield [time, label, f"{value.strip()}e{exponent}" if value.strip() else "", unit or "Wh"]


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
