"""What the user says about a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ems_gym.errors import InputError, check_choice, check_count, check_number
from ems_gym.importing.parsing.vocabulary import Unit, plain, unit_in
from ems_gym.support.clock import zone_named

QUANTITIES = ("load", "pv", "import", "export", "grid", "price", "sell_price")
PRICES = ("price", "sell_price")


@dataclass(frozen=True)
class Hints:
    """Each field is a flag of ``ems-gym import``, and a keyword of `read_export`."""

    tz: str | None = None
    time: str | None = None
    """The time column, or a date column and a clock column joined by "+"."""
    columns: dict[str, Any] = field(default_factory=dict)
    """For a quantity, its heading or number, optionally after "file:". Several add up. Each becomes a tuple."""
    unit: str | Sequence[str] = ()
    """Units for columns that name none, or "quantity=unit" to overrule a heading."""
    stamps: str | None = None
    dates: str | None = None
    decimal: str | None = None
    counters: bool | None = None
    skip: str | int | Sequence[str | int] = ()
    """Columns, or labels of rows, to leave out."""
    year: int | None = None
    """For a file of a typical year."""

    def __post_init__(self) -> None:
        kinds = {"time": str | None, "columns": dict, "unit": str | list | tuple, "counters": bool | None}
        for name, kind in kinds.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} cannot be {getattr(self, name)!r}.")
        if self.tz is not None:
            zone_named(self.tz)
        for name, choices in (
            ("stamps", ["start", "end"]),
            ("dates", ["day-first", "month-first"]),
            ("decimal", [".", ","]),
        ):
            if getattr(self, name) is not None:
                check_choice(f"--{name}", getattr(self, name), choices)
        columns = {
            check_choice("quantity", quantity, QUANTITIES): _texts(name) for quantity, name in self.columns.items()
        }
        if several := [quantity for quantity in PRICES if len(columns.get(quantity, ())) > 1]:
            raise InputError(f"Give --{several[0].replace('_', '-')} once. To add a fee to a price, use a tariff.")
        if self.year is not None:
            check_number("--year", check_count("--year", self.year), 1970, 2100)
        object.__setattr__(self, "skip", _texts(self.skip))
        object.__setattr__(self, "columns", columns)
        self.units()

    def skips(self, *names: str) -> bool:
        """Whether the user left out what goes by one of these names."""
        return bool({plain(one) for one in _texts(self.skip)} & {plain(name) for name in names if name})

    def units(self) -> list[tuple[str, Unit]]:
        """Each given unit, after its quantity or after "" if it is for any."""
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


def _texts(given: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(str, given if isinstance(given, list | tuple) else [given])))
