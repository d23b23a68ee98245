"""Convert Green Button (NAESB ESPI) XML to rows of text, with one reading in each row.

The standard describes each block of readings by a linked ReadingType. Some utilities omit the links, and others state
the unit and the step inside the block.
"""

import datetime as dt
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from ems_gym.errors import InputError
from ems_gym.importing.parsing.formats import LONG_TABLE_HEADER
from ems_gym.support.clock import LONGEST_STEP_SECONDS

_FLOWS = {"1": "import", "19": "export", "4": "grid"}
"""The quantity (import, export or signed grid flow) for each ``flowDirection`` code."""
_UNITS = {"72": "Wh", "38": "W", "42": "m3", "119": "ft3", "128": "gallons", "169": "therms"}
"""The unit for each ``uom`` (unit of measure) code. The label of a reading in another unit shows the code."""
_ELECTRICITY = ("0", "1", "2")
"""The ``commodity`` codes that are treated as electricity."""
_TOTALS = "totals for days or months"
"""The label of readings that are too long to be imported."""


class _Block(NamedTuple):
    """The readings of one IntervalBlock, with what is needed to find their unit and direction."""

    links: list[str]
    latest_type: str
    """The key of the last ReadingType before the block, which applies if no link leads to one."""
    fields: dict[str, str]
    """What the block's own ``interval`` element states."""
    readings: list[tuple[str | None, str | None, str]]
    """The start, the duration and the value of each reading, as text."""


def green_button_rows(name: str, text: IO[str]) -> list[list[str]]:
    """Convert a Green Button file to a header and one row (start time, channel, value, unit) for each reading."""
    try:
        types, type_by_link, blocks = _parse_feed(text)
        channels: dict[object, list[list[str]]] = {}
        for block in blocks:
            link = next((link for link in block.links if link in type_by_link), "")
            key = type_by_link.get(link, block.latest_type or next(iter(types), ""))
            channels.setdefault((link, key), []).extend(_block_rows(block.fields | types.get(key, {}), block))
    except (SyntaxError, ValueError, OverflowError, OSError) as error:
        raise InputError(f"{name} cannot be read as Green Button XML: {error}. Download it again.") from None
    if not (rows := _join_channels(list(channels.values()))):
        raise InputError(
            f"{name} is XML, but has no Green Button readings, which is the only kind of XML that can be read. "
            "Export the data as CSV or JSON."
        )
    return [LONG_TABLE_HEADER, *rows]


def _join_channels(channels: list[list[list[str]]]) -> list[list[str]]:
    """Return the rows of all channels. One that repeats another's label and times gets its number added to its label.

    Totals for days or months keep their direction only if the file has nothing finer.
    """
    rows, taken = [], set[tuple[str, str]]()
    has_intervals = any(_TOTALS not in label for channel in channels for _, label, *_ in channel)
    for number, channel in enumerate(channels, 1):
        keys = {(time, label) for time, label, *_ in channel}
        suffix = f", channel {number}" if 2 * len(keys & taken) > len(keys) else ""
        taken |= keys
        rows += [
            [time, _TOTALS if has_intervals and _TOTALS in label else label + suffix, *rest]
            for time, label, *rest in channel
        ]
    return rows


def _parse_feed(text: IO[str]) -> tuple[dict[str, dict[str, str]], dict[str, str], list[_Block]]:
    """Return a feed's reading types by key, the key to which each meter reading's links lead, and its blocks."""
    from defusedxml import ElementTree

    types: dict[str, dict[str, str]] = {}
    related, blocks, entry_start, entry_type = list[list[str]](), list[_Block](), 0, ""
    for _, element in ElementTree.iterparse(text):
        tag = element.tag.rpartition("}")[2]
        if tag == "ReadingType":
            types[entry_type := str(len(types))] = _child_texts(element)
        elif tag == "IntervalBlock":
            readings = [
                (
                    reading.findtext("{*}timePeriod/{*}start"),
                    reading.findtext("{*}timePeriod/{*}duration"),
                    reading.findtext("{*}value", "").strip(),
                )
                for reading in element.iterfind("{*}IntervalReading")
            ]
            blocks.append(_Block([], next(reversed(types), ""), _child_texts(element.find("{*}interval")), readings))
            element.clear()
        elif tag == "entry":
            links = [(link.get("rel"), link.get("href", "")) for link in element.findall("{*}link")]
            if entry_type:
                types |= {href: types[entry_type] for rel, href in links if rel == "self"}
            if element.find(".//{*}MeterReading") is not None:
                related.append([href for rel, href in links if rel == "related"])
            for block in blocks[entry_start:]:
                block.links.extend(href for rel, href in links if rel in ("self", "up"))
            entry_start, entry_type = len(blocks), ""
            element.clear()
    type_by_link: dict[str, str] = {}
    for hrefs in reversed(related):
        if key := next((href for href in hrefs if href in types), ""):
            type_by_link |= dict.fromkeys(hrefs, key)
    return types, type_by_link, blocks


def _child_texts(element: Any) -> dict[str, str]:
    """Return the text of each child of an XML element by its tag without the namespace, or nothing for ``None``."""
    children = [] if element is None else element
    return {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in children}


def _block_rows(fields: dict[str, str], block: _Block) -> Iterator[list[str]]:
    """Yield a row (UTC start time, channel, scaled value, unit) for each reading of a block with the given fields."""
    code, direction = fields.get("uom", ""), fields.get("flowDirection", "1")
    unit, label = _UNITS.get(code, fields.get("unitOfMeasure", "")), _FLOWS.get(direction)
    is_electric = fields.get("commodity", "1") in _ELECTRICITY and fields.get("serviceType", "E").upper()[:1] == "E"
    if not (label and is_electric and code in ("", "72", "38")):
        label = f"gas or other, unit {code or unit}, flow {direction}"
    elif unit == "W":
        label += " power"
    exponent = int(fields.get("powerOfTenMultiplier") or 0)
    step = int(fields.get("secondsPerInterval") or fields.get("intervalLength") or 0)
    second = int(block.fields.get("start") or 0)
    for start, duration, value in block.readings:
        length = int(duration or step)
        if not (start or (second and length)):
            raise ValueError("a reading has no start time")
        second = int(start or second)
        time = f"{dt.datetime.fromtimestamp(second, dt.UTC):%Y-%m-%d %H:%M:%S}Z"
        channel = f"{label} {_TOTALS}" if length > LONGEST_STEP_SECONDS else label
        yield [time, channel, f"{value}e{exponent}" if value else "", unit]
        second += length
