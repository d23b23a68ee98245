"""The options with which a user tells the importer how to read a file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ems_gym.errors import InputError, check_choice, check_count, check_number
from ems_gym.importing.parsing.date_order import DATE_ORDERS, SWAPPED
from ems_gym.importing.parsing.vocabulary import Unit, normalise_label, unit_in
from ems_gym.support.clock import STANDARD_TIME, parse_time_zone

QUANTITIES = ("load", "pv", "import", "export", "grid", "price", "sell_price")
"""Names of the quantities that an imported column can hold. "grid" is the signed power at the meter."""
PRICES = ("price", "sell_price")
"""Names of the imported quantities that are prices per kWh, not powers: the buy price and the sell price."""
MEANINGS = {
    "load": "the load (all that the building uses)",
    "pv": "the PV output",
    "import": "the import from the grid",
    "export": "the export to the grid",
    "grid": "the signed power at the meter",
    "price": "the buy price",
    "sell_price": "the sell price",
}
"""The words with which questions and answers refer to each quantity."""
NO_COLUMN = "none"
"""The value of a flag such as --pv which says that no column holds that quantity."""
FILE_OPTIONS = (
    *QUANTITIES,
    "time",
    "unit",
    "stamps",
    "dates",
    "decimal",
    "counters",
    "skip",
    "year",
    "clock",
    "blanks",
)
"""Names of the options that --per-file can set for some of the files."""
_CHOICES = {
    "stamps": ("start", "end"),
    "dates": (*DATE_ORDERS, SWAPPED),
    "decimal": (".", ","),
    "blanks": ("zero", "missing"),
}
"""The allowed values of each option that has a fixed set of them."""


@dataclass(frozen=True)
class Hints:
    """The user's options for reading an exported file, such as its time zone, columns and units.

    Each field is a flag of ``ems-gym import``, and a key of the ``[data]`` table of a TOML file.
    """

    tz: str | None = None
    time: str | None = None
    """The time column, or a date column and a clock column joined by "+"."""
    columns: dict[str, Any] = field(default_factory=dict)
    """For each quantity, the headings or numbers of its columns, each as [FILE:]COLUMN[@LABEL].

    Several columns are summed. Each value is converted to a tuple of strings.
    """
    unit: str | Sequence[str] = ()
    """Units for columns that name none, or "quantity=unit" and "number=unit" to overrule a heading."""
    stamps: str | None = None
    dates: str | None = None
    decimal: str | None = None
    counters: bool | None = None
    skip: str | int | Sequence[str | int] = ()
    """Columns or row labels to leave out."""
    year: int | None = None
    """The year in which to place a typical-year file, whose dates name none."""

    clock: str | None = None
    """The zone that the timestamps are written in, if not the site's: a zone, or "standard" for no summer time."""
    blanks: str | None = None
    """Whether a blank cell means "zero" or a "missing" reading."""
    per_file: str | Sequence[str] = ()
    """Options for some of the files only, each written as FILE:OPTION=VALUE."""

    def __post_init__(self) -> None:
        """Validate the options, and convert those that may have several values to tuples of strings."""
        kinds = {"time": str | None, "columns": dict, "unit": str | list | tuple, "counters": bool | None}
        for name, kind in (kinds | {"clock": str | None}).items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} cannot be {getattr(self, name)!r}, which has the wrong type.")
        for zone in (self.tz, None if self.clock == STANDARD_TIME else self.clock):
            if zone is not None:
                parse_time_zone(zone)
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(f"--{name}", getattr(self, name), choices)
        columns = {
            check_choice("quantity", quantity, QUANTITIES): _as_unique_strings(name)
            for quantity, name in self.columns.items()
        }
        if several := [quantity for quantity in PRICES if len(columns.get(quantity, ())) > 1]:
            raise InputError(f"Give {flag_for(several[0])} once. To add a fee to a price, use a tariff.")
        if self.year is not None:
            check_number("--year", check_count("--year", self.year), 1970, 2100)
        object.__setattr__(self, "columns", columns)
        for name in ("unit", "skip", "per_file"):
            object.__setattr__(self, name, _as_unique_strings(getattr(self, name)))
        for entry in self.per_file:
            split_per_file(entry)
        chosen: dict[tuple[str, bool], Unit] = {}
        for target, unit in self.units():
            if (other := chosen.setdefault((target, unit.kind == "price"), unit)) != unit:
                raise InputError(
                    f"--unit gives both {other.name} and {unit.name}. Give one, or say what each is for, as in pv=W."
                )

    @property
    def skipped(self) -> tuple[str, ...]:
        """The values of --skip, as strings."""
        return _as_unique_strings(self.skip)

    def skips(self, *names: str) -> bool:
        """Return whether --skip lists any of the given column names or row labels, ignoring case and punctuation."""
        skipped = set(map(normalise_label, self.skipped))
        return bool(skipped) and any(normalise_label(name) in skipped for name in names if name)

    def units(self) -> list[tuple[str, Unit]]:
        """Parse --unit into (target, unit) pairs, where a target is a quantity, a column number, or "" for all."""
        units = []
        for text in self.unit:
            target, _, name = text.rpartition("=")
            unit = unit_in(name)
            if unit is None:
                raise InputError(f"Unknown --unit {text!r}. Use W, kW, Wh, kWh, /kWh, ct/kWh or /MWh, or as in load=W.")
            if target and not target.isdecimal():
                target = check_choice("quantity", target.replace("-", "_"), QUANTITIES)
            units.append((target, unit))
        return units


def flag_for(option: str) -> str:
    """Return the command-line flag of a quantity or an option, such as --sell-price for "sell_price"."""
    return f"--{option.replace('_', '-')}"


def flag_value(column: int, label: str | None, quantity: str) -> str:
    """Return the value with which a quantity's flag names a series. A bare number after --price could be a price."""
    if label is not None:
        return f"{column + 1}@{label}"
    return f"column {column + 1}" if quantity in PRICES else str(column + 1)


def split_per_file(entry: str) -> tuple[str, str, str]:
    """Split a --per-file value of the form FILE:OPTION=VALUE into its three parts, or raise an `InputError`."""
    options = [option.replace("_", "-") for option in FILE_OPTIONS]
    if not (match := re.fullmatch(rf"(.+?):({'|'.join(options)})=(.*)", entry, re.S)):
        raise InputError(
            f"--per-file {entry!r} must be FILE:OPTION=VALUE, as in meter.csv:stamps=end. "
            f"The options are {', '.join(options)}."
        )
    return match[1], match[2].replace("-", "_"), match[3]


def _as_unique_strings(given: Any) -> tuple[str, ...]:
    """Convert one value, or a list or tuple of values, to a tuple of strings in order and without duplicates."""
    return tuple(dict.fromkeys(map(str, given if isinstance(given, list | tuple) else [given])))
