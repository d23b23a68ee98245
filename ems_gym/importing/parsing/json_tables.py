"""Find the time series in a JSON document, and convert each to a table of text.

A series may be a list of objects, a list of rows, an object whose keys are timestamps, or lists of equal length of
which one holds timestamps. Nested fields become columns with dotted names, such as "power.solar". A series inside
another list inherits the fields around it, as the readings of each meter inherit that meter's name.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from ems_gym.errors import InputError
from ems_gym.importing.parsing.stamps import is_timestamp, normalise_time_of_day

MAX_JSON_BYTES = 200_000_000
"""The maximum size of a JSON file. It is below that of other files, because a document is held in memory whole."""
MAX_JSON_DEPTH = 32
"""The maximum number of levels to which the objects and lists of a JSON file may be nested."""
_MAX_FIELDS = 2000
"""The maximum number of columns in one table, and the maximum number of tables in a document."""
_MAX_CELLS = 60_000_000
"""The maximum number of cells in a document's tables, counting the inherited and the absent fields of each record."""
_DESCRIPTIVE_KEY = re.compile(r"unit|uom|zone|^tz$|type$|name$|title|description|commodity", re.I)
"""A regex for the keys of those fields outside a series that may describe its unit, time zone or quantity."""
_NAMING_KEYS = ("name", "label", "type", "id")
"""The keys whose value names an object in a list, and so stands for its position in a column's heading."""

Fields = dict[str, Any]


class JsonTable(NamedTuple):
    """One time series of a JSON document, with the dotted path at which it was found."""

    path: str
    preamble: list[str]
    """The path, and the fields outside the series that describe it."""
    header: list[str]
    keys: list[str]
    """For each column, the key under which the records hold its value."""
    records: list[Fields]

    def rows(self) -> Iterator[list[str]]:
        """Yield the header, and then each record as a row of text."""
        yield self.header
        for record in self.records:
            yield ["" if (value := record.get(key)) is None else str(value) for key in self.keys]


def read_json_tables(name: str, text: str, max_rows: int) -> list[JsonTable]:
    """Parse a JSON document, or one document on each line, and return its time series as tables."""
    try:
        document = _parse_documents(text)
    except RecursionError:
        raise _nesting_error(name) from None
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}. Download it again.") from None
    if isinstance(document, dict) and set(document) == {"columns", "index", "data"}:  # a pandas frame, split
        with suppress(TypeError):
            rows = ([time, *row] for time, row in zip(document["index"], document["data"], strict=False))
            document = {"columns": ["time", *document["columns"]], "data": list(rows)}
    finder = _SeriesFinder(name, max_rows)
    outside = finder.visit({"": document}, "", None, 0)
    tables = [finder.table(path, outside) for path in finder.records]
    if not tables:
        raise InputError(f"{name} is JSON, but holds no list of readings with a date and a time each.")
    return tables


def _parse_documents(text: str) -> Any:
    """Parse text as one JSON document, or as a list of documents if several follow each other (JSON Lines)."""
    decoder, space = json.JSONDecoder(), re.compile(r"\s*")
    documents, position = [], len(text) - len(text.lstrip())
    while position < len(text):
        document, end = decoder.raw_decode(text, position)
        documents.append(document)
        position = space.match(text, end).end()  # type: ignore[union-attr]
    return documents[0] if len(documents) == 1 else documents


def _nesting_error(name: str) -> InputError:
    """Build the error for a document that is nested more deeply than `MAX_JSON_DEPTH`."""
    return InputError(f"{name} is nested too deeply: the limit for JSON is {MAX_JSON_DEPTH} levels.")


def _is_time(value: Any) -> bool:
    """Return whether a JSON value is a date, a timestamp, a time of day or a Unix time."""
    text = str(value) if isinstance(value, str | int | float) else ""
    if re.fullmatch(r"\d{1,7}([.,]\d*)?", text):  # a reading, although it could be a spreadsheet's serial date
        return False
    return is_timestamp(text) or (":" in text and normalise_time_of_day(text) is not None)


def _holds_time(item: Any, depth: int = 0) -> bool:
    """Return whether a JSON value is a time or contains one, looking only at the first few entries of each list."""
    if not isinstance(item, dict | list):
        return _is_time(item)
    children = [next(iter(item), None), *item.values()] if isinstance(item, dict) else item[:4]
    return depth < MAX_JSON_DEPTH and any(_holds_time(child, depth + 1) for child in children)


class _SeriesFinder:
    """A walk through a JSON document that collects the records of each series under the series' dotted path."""

    def __init__(self, name: str, max_rows: int) -> None:
        self.records: dict[str, list[Fields]] = {}
        self._name, self._max_rows = name, max_rows
        self._series_paths: dict[str, bool] = {}
        self._rows = self._cells = 0

    def visit(self, node: Any, path: str, inherited: Fields | None, depth: int) -> Fields:
        """Collect the series inside an object, or else the object itself as a record; return its plain fields.

        ``inherited`` holds the fields of the list items around the object, and is ``None`` for the whole document.
        """
        fields: Fields = {}
        arrays: dict[str, list[Any]] = {}
        series: dict[str, tuple[list[Any], int]] = {}
        self._flatten(node, path, "", depth, (fields, arrays, series))
        around = {} if inherited is None else _merge(inherited, fields)
        times = next((key for key, values in arrays.items() if self._is_series(f"{path}.{key}", values)), None)
        if times is not None:
            columns = {key: values for key, values in arrays.items() if len(values) == len(arrays[times])}
            if len(columns) > 1:
                self._check_size(len(arrays[times]), len(arrays[times]) * (len(columns) + len(around)))
                rows = zip(*columns.values(), strict=True)
                self._records_at(path).extend(around | dict(zip(columns, row, strict=True)) for row in rows)
                return fields
        for key, (items, item_depth) in series.items():
            self._check_size(len(items), 0, count=False)
            names = _column_names(arrays, items[0])
            for item in items:
                record = dict(zip(names, item, strict=False)) if isinstance(item, list) and names else item
                self.visit(record, f"{path}.{key}".strip("."), around, item_depth + 1)
        if inherited is not None and not series:
            around |= {f"{key}.{n}": value for key, values in arrays.items() for n, value in enumerate(values, 1)}
            self._check_size(1, len(around))
            self._records_at(path).append(around)
        return fields

    def _flatten(self, node: Any, path: str, key: str, depth: int, found: tuple[Fields, Fields, Fields]) -> None:
        """Sort what a value contains into plain fields, lists of plain values, and series, each by its dotted key."""
        fields, arrays, series = found
        if depth > MAX_JSON_DEPTH:
            raise _nesting_error(self._name)
        if not isinstance(node, dict | list):
            fields[key or "value"] = node
        elif not node:
            return
        elif isinstance(node, dict):
            if (first := next(iter(node)))[:1].isdigit() and _is_time(first):
                series[key] = ([{"time": time, "": value} for time, value in node.items()], depth - 1)
                return
            for name, value in node.items():
                inner = f"{key}.{name}".strip(".")
                if isinstance(value, dict | list):
                    self._flatten(value, path, inner, depth + 1, found)
                else:
                    fields[inner or "value"] = value
        elif not any(isinstance(item, dict | list) for item in node):
            arrays[key or "value"] = node
        elif self._is_series(f"{path}.{key}", node):
            series[key] = (node, depth)
        else:
            for number, item in enumerate(node, 1):
                names = (item.get(name) for name in _NAMING_KEYS) if isinstance(item, dict) else ()
                name = next((name for name in names if isinstance(name, str)), number)
                self._flatten(item, path, f"{key}.{name}".strip("."), depth + 1, found)

    def _is_series(self, path: str, items: list[Any]) -> bool:
        """Return whether a list holds times. A list of plain values must consist of them. The answer is cached."""
        if path not in self._series_paths:
            is_plain = not isinstance(items[0], dict | list)
            self._series_paths[path] = _is_time(items[0]) and _is_time(items[-1]) if is_plain else _holds_time(items)
        return self._series_paths[path]

    def _records_at(self, path: str) -> list[Fields]:
        """Return the list that collects the records found at a path, and refuse a document with too many paths."""
        if len(self.records) > _MAX_FIELDS:
            raise InputError(f"{self._name} is too large: the limit for JSON is {_MAX_FIELDS} separate series.")
        return self.records.setdefault(path, [])

    def _check_size(self, rows: int, cells: int, count: bool = True) -> None:
        """Raise an `InputError` if more rows and cells would exceed the limits; with ``count``, add them up."""
        if self._rows + rows > self._max_rows or self._cells + cells > _MAX_CELLS:
            raise InputError(
                f"{self._name} is too large: the limit for JSON is {self._max_rows:,} rows and {_MAX_CELLS:,} cells. "
                "Export a shorter span or a longer step."
            )
        if count:
            self._rows, self._cells = self._rows + rows, self._cells + cells

    def table(self, path: str, outside: Fields) -> JsonTable:
        """Build the table of one series, with its time columns first, given the fields outside all series."""
        records = self.records[path]
        keys = list(dict.fromkeys(key for record in records for key in record))
        if len(keys) > _MAX_FIELDS:
            raise InputError(f"{self._name} is too large: the limit is {_MAX_FIELDS} columns.")
        self._check_size(0, len(keys) * len(records) - sum(map(len, records)))
        keys.sort(key=lambda key: not _is_time(records[0].get(key)))
        units = {key.rpartition(".")[2]: value for key, value in outside.items() if re.search(r"units?\.", key)}
        header = [f"{key} ({units[end]})" if (end := key.rpartition(".")[2]) in units else key for key in keys]
        described = [
            f"{key.rpartition('.')[2]}: {value}"
            for key, value in outside.items()
            if isinstance(value, str) and _DESCRIPTIVE_KEY.search(key.rpartition(".")[2])
        ]
        return JsonTable(path, [path, *described[:_MAX_FIELDS]], header, keys, records)


def _merge(outer: Fields, inner: Fields) -> Fields:
    """Return the fields of a record and of the objects around it. An outer key that recurs gets the prefix "outer"."""
    return {f"outer {key}" if key in inner else key: value for key, value in outer.items()} | inner


def _column_names(arrays: dict[str, list[Any]], first: Any) -> list[str]:
    """Return headings for a series of rows, from a list of names beside it, or else "time" and "value" with numbers.

    The result is empty unless the series' first item is a list of plain values.
    """
    if not isinstance(first, list) or any(isinstance(value, dict | list) for value in first):
        return []
    for names in arrays.values():
        if len(names) == len(first) and all(isinstance(name, str) for name in names):
            return names
    names = ["time" if _is_time(value) else "value" for value in first]
    return [name if names.count(name) == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]
