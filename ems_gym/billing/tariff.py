"""Electricity tariffs: buy and sell prices, time-of-use periods, fixed charges and peak charges."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ems_gym.billing.peak_charge import PeakCharge
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, holidays_in, parse_window, validate_window, window_indices
from ems_gym.errors import InputError, build_from_dict, check_number, notify
from ems_gym.support.clock import DAY_SECONDS, Clock, epoch_seconds
from ems_gym.support.records import field_names

if TYPE_CHECKING:
    from ems_gym.data.site import Site

_SELL_WORDS = ("market", "buy")
"""The keywords allowed in place of a numeric sell price: the market price, or the buy price (net metering)."""


@dataclass(frozen=True)
class Period:
    """A time-of-use period: prices that apply during given local hours, on given weekdays and months.

    Hours after midnight belong to the new day and month. A step that the period covers only partly gets the
    time-weighted mean price, with a `Notice`.

    Args:
        price: The base price of a kWh. ``None`` leaves the base price unchanged.
        hours: A range such as "22:00-06:00", or several separated by commas. A range may name its own days, as in
            "mon-fri 16:00-21:00, sat 17:00-20:00".
        days: Names such as ``["sat", "sun"]``.
        months: Numbers from 1 to 12.
        add: A surcharge per kWh on the base price, such as a grid fee on a spot price. It is taxed too.
        sell: The export price, in any form that the tariff's ``sell`` accepts.
    """

    price: float | None = None
    hours: str = ALL_HOURS
    days: Sequence[str] = DAYS
    months: Sequence[int] = MONTHS
    _: KW_ONLY
    add: float = 0.0
    sell: float | str | None = None

    def __post_init__(self) -> None:
        if self.price is not None:
            object.__setattr__(self, "price", check_number("A period's price", self.price))
        object.__setattr__(self, "add", check_number("A period's add", self.add))
        object.__setattr__(self, "sell", _validate_sell_price("A period's sell", self.sell))
        if self.price is None and self.sell is None and not self.add:
            raise InputError("A period needs a price, a sell price, or an add other than 0.")
        validate_window(self, "A period")

    def covers(self, index: pd.DatetimeIndex) -> np.ndarray:
        """Return whether each timestamp lies within this time-of-use period.

        Args:
            index: Times in the site's zone.

        Returns:
            A boolean for each timestamp. Holidays are ignored, since they are set on the tariff.
        """
        clock = Clock(*np.divmod(epoch_seconds(index.tz_localize(None)), DAY_SECONDS))
        return parse_window(self.hours, self.days, self.months)[window_indices(clock, None)]


@dataclass(frozen=True)
class Tariff:
    """An electricity tariff: buy and sell prices, time-of-use periods, fixed charges and peak charges.

    An imported kWh costs ``(base + add + markup) * (1 + tax)``, and an exported kWh earns ``sell + sell_markup``.
    Pass the tariff as ``tariff=`` to an environment or a comparison.

    Args:
        buy: The base price, or "market" for the site's own buy price from before any tariff.
        sell: The export price, "market", or "buy" for net metering at the full buy price. With ``None`` the site keeps
            its own sell price.
        markup: The supplier's surcharge per kWh bought.
        tax: The tax rate as a fraction, such as 0.2. It applies to bought energy only.
        periods: Time-of-use periods. The first period that covers a moment applies, separately for each of ``price``,
            ``add`` and ``sell``.
        sell_markup: An amount added to the export price. A fee is negative.
        daily_charge: A fixed charge for each day.
        monthly_charge: A fixed charge for each month. A partial month is prorated by days.
        peaks: Charges on each month's highest import. They add up.
        holidays: A country or a region, such as "NO" or "DE-BY", whose public holidays count as Sundays.
        currency: The currency label shown in results, such as "EUR".

    Examples:
        >>> from ems_gym import Period, Site, Tariff
        >>> night_rate = Tariff(buy=0.3, sell=0.05, periods=[Period(0.1, hours="23:00-06:00")])
        >>> night_rate.apply(Site.demo()).frame["buy_price"].unique().tolist()
        [0.1, 0.3]
    """

    buy: float | str = "market"
    sell: float | str | None = None
    markup: float = 0.0
    tax: float = 0.0
    periods: Sequence[Period] = ()
    _: KW_ONLY
    sell_markup: float = 0.0
    daily_charge: float = 0.0
    monthly_charge: float = 0.0
    peaks: Sequence[PeakCharge] = ()
    holidays: str | None = None
    currency: str = ""

    def __post_init__(self) -> None:
        if self.buy != "market":
            object.__setattr__(self, "buy", check_number('The tariff\'s buy, if not "market",', self.buy))
        object.__setattr__(self, "sell", _validate_sell_price("The tariff's sell", self.sell))
        object.__setattr__(self, "tax", check_number("The tariff's tax, a share such as 0.2,", self.tax, 0, 1))
        for name in ("markup", "sell_markup", "daily_charge", "monthly_charge"):
            object.__setattr__(self, name, check_number(f"The tariff's {name}", getattr(self, name)))
        for name, kind in (("periods", Period), ("peaks", PeakCharge)):
            given = getattr(self, name)
            members = tuple(given) if hasattr(given, "__iter__") else (None,)
            if not all(isinstance(member, kind) for member in members):
                raise InputError(f"A tariff's {name} must be a list, and must each be an ems_gym.{kind.__name__}.")
            object.__setattr__(self, name, members)
        if len(minutes := sorted({member.minutes for member in self.peaks if member.minutes})) > 1:
            raise InputError(f"These peak charges have different minutes: {minutes}. Give them all the same value.")
        if not isinstance(self.currency, str):
            raise InputError(f'The tariff\'s currency must be text such as "EUR", not {self.currency!r}.')
        if self.holidays is not None:
            holidays_in(str(self.holidays), 2020)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Tariff":
        """Read a tariff from a file.

        Args:
            path: A TOML file with a ``[tariff]`` table, or a record of the US Utility Rate Database (URDB) as JSON.

        Returns:
            The tariff. A `Notice` says how a record's export rule was interpreted, and what was ignored.

        Raises:
            InputError: If the file cannot be read, or has an unsupported charge, such as energy tiers.
        """
        from ems_gym.importing.readers.settings_files import prefix_errors_with_path, read_tariff_table

        table, notes = read_tariff_table(Path(path))
        with prefix_errors_with_path(Path(path)):
            tariff = tariff_from_table(table)
        for note in dict.fromkeys(notes):
            notify(f"{Path(path).name}: {note}")
        return tariff

    @property
    def follows_market(self) -> bool:
        """Whether any of the tariff's buy or sell prices is "market", so that the site must supply market prices."""
        return "market" in (self.buy, self.sell, *(period.sell for period in self.periods))

    def apply(self, site: "Site") -> "Site":
        """Return a copy of a site with this tariff's buy and sell prices.

        A `Notice` lists the parts of the tariff that a site cannot store, such as peak charges.

        Args:
            site: The site, which is not changed.

        Returns:
            The site at these prices. It keeps its market prices too, so that a later tariff replaces this one.
        """
        from ems_gym.billing.pricing import priced_site

        new_site, notes = priced_site(site, self)
        for text in [*notes, *non_price_notes(self)]:
            notify(text)
        return new_site


def _validate_sell_price(name: str, value: Any) -> float | str | None:
    """Validate and return a sell price setting, which must be a number, "market", "buy" or ``None``."""
    return value if value in (None, *_SELL_WORDS) else check_number(f'{name}, if not "market" or "buy",', value)


def has_monthly_charges(tariff: Tariff | None) -> bool:
    """Return whether a tariff has any peak charge, fixed daily charge or fixed monthly charge."""
    return tariff is not None and bool(tariff.peaks or tariff.daily_charge or tariff.monthly_charge)


def peak_interval_seconds(tariff: Tariff | None) -> int | None:
    """Return the interval in seconds over which a tariff's peak charges average imports, or ``None`` if unspecified."""
    return next((60 * charge.minutes for charge in tariff.peaks if charge.minutes), None) if tariff else None


def non_price_notes(tariff: Tariff) -> list[str]:
    """Return a warning, in a list, that names the parts of a tariff that a site cannot store, such as peak charges.

    The list is empty if the tariff has only prices.
    """
    names = [name for name in ("peaks", "daily_charge", "monthly_charge", "currency") if getattr(tariff, name)]
    text = (
        f"A site holds prices only, so it does not carry the tariff's {', '.join(names)}. "
        "Give the tariff to the comparison, with --config or --tariff (tariff= in Python)."
    )
    return [text] if names else []


def tariff_from_dict(values: Any) -> Any:
    """Build a `Tariff` from a dict such as ``dataclasses.asdict`` gives. Any other value is returned unchanged."""
    if not isinstance(values, Mapping):
        return values
    members = {
        name: [build_from_dict(kind, member) for member in values[name]]
        for name, kind in (("periods", Period), ("peaks", PeakCharge))
        if isinstance(values.get(name), list | tuple)
    }
    return build_from_dict(Tariff, {**values, **members})


def tariff_from_table(table: Any) -> Tariff:
    """Build a `Tariff` from the ``[tariff]`` table of a settings file. An error names the faulty table."""
    from ems_gym.importing.readers.settings_files import as_list, checked_table

    values = checked_table("tariff", table, field_names(Tariff))
    for name, kind in (("periods", Period), ("peaks", PeakCharge)):
        members = as_list(values.get(name, []))
        values[name] = [kind(**checked_table(f"tariff.{name}", member, field_names(kind))) for member in members]
    return Tariff(**values)
