"""Formats that are no tables of text, written out as one: NEM12, Green Button and Parquet."""

import datetime as dt
import itertools
from collections.abc import Callable, Iterator
from typing import IO, Any

from ems_gym.errors import InputError

Rows = Callable[[], Iterator[list[str]]]
_HEADER = ["start time", "channel", "value", "unit"]
_NEM12_CHANNELS = {"E": "import", "B": "export"}
_FLOWS = {"1": "import", "19": "export", "4": "grid"}
_UNITS = {"72": "Wh", "38": "W"}
_ELECTRICITY = ("0", "1", "2")


def is_nem12(rows: Rows) -> bool:
    first = [[cell.strip() for cell in row[:2]] for row in itertools.islice(filter(any, rows()), 3)]
    return first[:1] == [["100", "NEM12"]] or [row[0] for row in first[:2]] == ["200", "300"]


def nem12_rows(name: str, rows: Rows) -> Iterator[list[str]]:
    """Australia's meter data: a 200 record names a channel, and each 300 record holds a day of it at +10:00."""
    yield _HEADER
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
                for at, value in enumerate(row[2 : 2 + count]):
                    time = f"{row[1]} {at * minutes // 60:02}:{at * minutes % 60:02}+10:00"
                    yield [time, label, "" if quality == "N" else value, unit]
        except (IndexError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{name}, line {number}: this is no whole NEM12 record. Download the file again."
            ) from None


def green_button_rows(name: str, file: IO[bytes]) -> list[list[str]]:
    """The readings of an ESPI feed. Its links say of which type a block is, or else the order of its entries does."""
    from defusedxml import ElementTree

    types: dict[str, dict[str, str]] = {}
    related: list[list[str]] = []
    blocks: list[tuple[list[str], str, list[tuple[int, str]]]] = []
    try:
        for _, entry in ElementTree.iterparse(file):
            if entry.tag.rpartition("}")[2] != "entry":
                continue
            links = [(link.get("rel"), link.get("href", "")) for link in entry.findall("{*}link")]
            own = [href for rel, href in links if rel in ("self", "up")]
            if (kind := entry.find(".//{*}ReadingType")) is not None:
                key = next((href for rel, href in links if rel == "self"), str(len(types)))
                types[key] = {one.tag.rpartition("}")[2]: (one.text or "").strip() for one in kind}
            if entry.find(".//{*}MeterReading") is not None:
                related.append([href for rel, href in links if rel == "related"])
            readings = [
                (int(one.findtext("{*}timePeriod/{*}start")), one.findtext("{*}value", ""))
                for one in entry.iterfind(".//{*}IntervalReading")
            ]
            if readings:
                blocks.append((own, next(reversed(types), ""), readings))
            entry.clear()
        rows = [_HEADER]
        for own, latest, readings in blocks:
            linked = (href for hrefs in related if set(hrefs) & set(own) for href in hrefs if href in types)
            rows += _block_rows(types[next(linked, latest or next(iter(types), ""))], readings)
    except (SyntaxError, ValueError, TypeError, LookupError, OverflowError, OSError) as error:
        raise InputError(f"{name} is no Green Button file that can be read: {error!r}.") from None
    return rows


def _block_rows(kind: dict[str, str], readings: list[tuple[int, str]]) -> Iterator[list[str]]:
    flow, unit = _FLOWS.get(kind.get("flowDirection", "1")), _UNITS.get(kind.get("uom", ""))
    is_known = flow and unit and kind.get("commodity", "1") in _ELECTRICITY
    label = flow if flow and is_known else f"gas or other, unit {kind.get('uom')}, flow {kind.get('flowDirection')}"
    power = int(kind.get("powerOfTenMultiplier") or 0)
    for start, value in readings:
        time = f"{dt.datetime.fromtimestamp(start, dt.UTC):%Y-%m-%d %H:%M:%S}Z"
        yield [time, label, f"{value.strip()}e{power}" if value.strip() else "", unit or "Wh"]


def parquet_rows(name: str, opener: Callable[[], Any], most_rows: int) -> Iterator[list[str]]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{name} is Parquet, which needs the extra ems-gym[parquet]: pip install pyarrow.") from None
    try:
        with opener() as file:
            table = pyarrow.parquet.ParquetFile(file)
            if table.metadata.num_rows > most_rows:
                raise InputError(f"{name} is too large: the limit is {most_rows:,} rows.")
            yield table.schema_arrow.names
            for batch in table.iter_batches():
                columns = [column.cast(pyarrow.string()).fill_null("").to_pylist() for column in batch.columns]
                yield from map(list, zip(*columns, strict=True))
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"Cannot read the Parquet file {name}: {error}.") from None
