"""The options with which a user tells the importer how to read a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ems_gym.errors import InputError, check_choice, check_count, check_number
from ems_gym.importing.parsing.vocabulary import Unit, normalise_text, unit_in
from ems_gym.support.clock import parse_time_zone

QUANTITIES = ("load", "pv", "import", "export", "grid", "price", "sell_price")
"""Names of the quantities that an imported column can hold. "grid" is the signed power at the meter."""
PRICES = ("price", "sell_price")
"""Names of the imported quantities that are prices per kWh, not powers: the buy price and the sell price."""


@dataclass(frozen=True)
class Hints:
    """The user's options for reading an exported file, such as its time zone, columns and units.

    Each field is a flag of ``ems-gym import`` and a keyword of `read_export`.
    """

    tz: str | None = None
    time: str | None = None
    """The time column, or a date column and a clock column joined by "+"."""
    columns: dict[str, Any] = field(default_factory=dict)
    """For each quantity, the headings or numbers of its columns, optionally prefixed by "file:".

    Several columns are summed. Each value is converted to a tuple of strings.
    """
    unit: str | Sequence[str] = ()
    """Units for columns that name none, or "quantity=unit" to overrule a heading."""
    stamps: str | None = None
    dates: str | None = None
    decimal: str | None = None
    counters: bool | None = None
    skip: str | int | Sequence[str | int] = ()
    """Columns or row labels to leave out."""
    year: int | None = None
    """The year in which to place a typical-year file, whose dates name none."""

    def __post_init__(self) -> None:
        """Validate the options, and convert ``columns`` and ``skip`` to tuples of strings."""
        kinds = {"time": str | None, "columns": dict, "unit": str | list | tuple, "counters": bool | None}
        for name, kind in kinds.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} cannot be {getattr(self, name)!r}, which has the wrong type.")
        if self.tz is not None:
            parse_time_zone(self.tz)
        for name, choices in (
            ("stamps", ["start", "end"]),
            ("dates", ["day-first", "month-first"]),
            ("decimal", [".", ","]),
        ):
            if getattr(self, name) is not None:
                check_choice(f"--{name}", getattr(self, name), choices)
        columns = {
            check_choice("quantity", quantity, QUANTITIES): _as_unique_strings(name)
            for quantity, name in self.columns.items()
        }
        if several := [quantity for quantity in PRICES if len(columns.get(quantity, ())) > 1]:
            raise InputError(f"Give --{several[0].replace('_', '-')} once. To add a fee to a price, use a tariff.")
        if self.year is not None:
            check_number("--year", check_count("--year", self.year), 1970, 2100)
        object.__setattr__(self, "skip", _as_unique_strings(self.skip))
        object.__setattr__(self, "columns", columns)
        self.units()

    def skips(self, *names: str) -> bool:
        """Return whether --skip lists any of the given column names or row labels, ignoring case and punctuation."""
        return bool(
            {normalise_text(skipped) for skipped in _as_unique_strings(self.skip)}
            & {normalise_text(name) for name in names if name}
        )

    def units(self) -> list[tuple[str, Unit]]:
        """Parse the --unit options into (quantity, unit) pairs, where a quantity of "" stands for all quantities."""
        units = []
        for text in [self.unit] if isinstance(self.unit, str) else self.unit:
            quantity, _, name = str(text).rpartition("=")
            unit = unit_in(name)
            if unit is None:
                raise InputError(f"Unknown --unit {text!r}. Use W, kW, Wh, kWh, /kWh, ct/kWh or /MWh, or as in load=W.")
            if quantity:
                check_choice("quantity", quantity, QUANTITIES)
            units.append((quantity, unit))
        return units


def _as_unique_strings(given: Any) -> tuple[str, ...]:
    """Convert one value, or a list or tuple of values, to a tuple of strings in order and without duplicates."""
    return tuple(dict.fromkeys(map(str, given if isinstance(given, list | tuple) else [given])))
