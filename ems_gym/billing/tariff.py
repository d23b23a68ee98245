"""Tariffs: what a kWh costs and earns, and what a month and its peak cost."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ems_gym.billing.peak_charge import PeakCharge
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, holidays_in, places_of, settle_window, window_of
from ems_gym.errors import InputError, built_from, check_number, notify
from ems_gym.support.clock import DAY_SECONDS, Clock, epoch_seconds
from ems_gym.support.records import field_names

if TYPE_CHECKING:
    from ems_gym.data.site import Site

_SELL_WORDS = ("market", "buy")


@dataclass(frozen=True)
class Period:
    """Other prices for some hours of the local clock, on some days of some months.

    Days and months are those of the moment itself, also after midnight. A step that the period covers in part gets the
    mean price over its time, with a `Notice`.

    Args:
        price: The base price of a kWh. With ``None`` the period leaves it as it is.
        hours: A range such as "22:00-06:00", or several between commas. One may name its own days, as in
            "mon-fri 16:00-21:00, sat 17:00-20:00".
        days: Names such as ``["sat", "sun"]``.
        months: Numbers from 1 to 12.
        add: What goes on top of the base price, as a grid fee does on a spot price. It is taxed with it.
        sell: The export price, written as the tariff's.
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
        object.__setattr__(self, "sell", _checked_sell("A period's sell", self.sell))
        if self.price is None and self.sell is None and not self.add:
            raise InputError("A period needs a price, a sell price, or an add other than 0.")
        settle_window(self, "A period")

    def covers(self, index: pd.DatetimeIndex) -> np.ndarray:
        """Which times lie within the period.

        Args:
            index: Times in the site's zone.

        Returns:
            True or false for each. It knows no holidays, which are the tariff's.
        """
        clock = Clock(*np.divmod(epoch_seconds(index.tz_localize(None)), DAY_SECONDS))
        return window_of(self.hours, self.days, self.months)[places_of(clock, None)]


@dataclass(frozen=True)
class Tariff:
    """A contract. A kWh costs ``(base + add + markup) * (1 + tax)``, and an exported one earns ``sell + sell_markup``.

    Give it as ``tariff=`` to an environment or a comparison.

    Args:
        buy: The base price, or "market" for the site's own buy price from before any tariff.
        sell: The export price, "market", or "buy" for net metering at the full buy price. With ``None`` the site keeps
            its own.
        markup: What the supplier adds to each kWh.
        tax: A share, such as 0.2. It is on bought energy only.
        periods: Times with other prices. The first that covers a moment counts, apart for ``price``, ``add`` and
            ``sell``.
        sell_markup: What is added to the export price. A fee is negative.
        daily_charge: A fixed charge for each day.
        monthly_charge: A fixed charge for each month. A part of a month pays its share of days.
        peaks: Charges on each month's highest import. They add up.
        holidays: A country or a region, such as "NO" or "DE-BY", whose public holidays count as Sundays.
        currency: What results call the money, such as "EUR".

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
        object.__setattr__(self, "sell", _checked_sell("The tariff's sell", self.sell))
        object.__setattr__(self, "tax", check_number("The tariff's tax, a share such as 0.2,", self.tax, 0, 1))
        for name in ("markup", "sell_markup", "daily_charge", "monthly_charge"):
            object.__setattr__(self, name, check_number(f"The tariff's {name}", getattr(self, name)))
        for name, kind in (("periods", Period), ("peaks", PeakCharge)):
            given = getattr(self, name)
            members = tuple(given) if hasattr(given, "__iter__") else (None,)
            if not all(isinstance(one, kind) for one in members):
                raise InputError(f"A tariff's {name} must be a list, and must each be an ems_gym.{kind.__name__}.")
            object.__setattr__(self, name, members)
        if len(minutes := sorted({one.minutes for one in self.peaks if one.minutes})) > 1:
            raise InputError(f"Peaks are measured on one step, but these charges have different minutes: {minutes}.")
        if not isinstance(self.currency, str):
            raise InputError(f'The tariff\'s currency must be text such as "EUR", not {self.currency!r}.')
        if self.holidays is not None:
            holidays_in(str(self.holidays), 2020)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Tariff":
        """Read a tariff from a file.

        Args:
            path: Our TOML with a ``[tariff]`` table, or a record of the US Utility Rate Database (URDB) as JSON.

        Returns:
            The tariff. A `Notice` says how a record's export rule was understood, and names what was not used.

        Raises:
            InputError: If the file cannot be read, or has a charge that we do not bill, such as energy tiers.
        """
        from ems_gym.importing.readers.settings_files import errors_naming, read_tariff_table

        table, notes = read_tariff_table(Path(path))
        with errors_naming(Path(path)):
            tariff = tariff_from_table(table)
        for note in dict.fromkeys(notes):
            notify(f"{Path(path).name}: {note}")
        return tariff

    @property
    def follows_market(self) -> bool:
        """Whether it needs the site's own prices."""
        return "market" in (self.buy, self.sell, *(period.sell for period in self.periods))

    def apply(self, site: "Site") -> "Site":
        """Put a site on this tariff's prices. A `Notice` names what a site cannot hold, such as peak charges.

        Args:
            site: The site, which is not changed.

        Returns:
            The site at these prices. It remembers its market prices, so that tariffs never stack.
        """
        from ems_gym.billing.pricing import priced_site

        priced, notes = priced_site(site, self)
        for text in [*notes, *beyond_prices(self)]:
            notify(text)
        return priced


def _checked_sell(name: str, value: Any) -> float | str | None:
    return value if value in (None, *_SELL_WORDS) else check_number(f'{name}, if not "market" or "buy",', value)


def has_charges(tariff: Tariff | None) -> bool:
    """Whether the bill has more than energy."""
    return tariff is not None and bool(tariff.peaks or tariff.daily_charge or tariff.monthly_charge)


def peak_seconds(tariff: Tariff | None) -> int | None:
    """Over how long the meter averages its peaks, if the tariff says."""
    return next((60 * one.minutes for one in tariff.peaks if one.minutes), None) if tariff else None


def beyond_prices(tariff: Tariff) -> list[str]:
    """A sentence on what of it a site cannot hold, if there is any."""
    names = [name for name in ("peaks", "daily_charge", "monthly_charge", "currency") if getattr(tariff, name)]
    text = (
        f"A site holds prices only, so it does not carry the tariff's {', '.join(names)}. "
        "Give the tariff to the comparison, with --config or --tariff (tariff= in Python)."
    )
    return [text] if names else []


def tariff_from(values: Any) -> Any:
    """The inverse of ``dataclasses.asdict``. What is no dict is given back as it is."""
    if not isinstance(values, Mapping):
        return values
    members = {
        name: [built_from(kind, one) for one in values[name]]
        for name, kind in (("periods", Period), ("peaks", PeakCharge))
        if isinstance(values.get(name), list | tuple)
    }
    return built_from(Tariff, {**values, **members})


def tariff_from_table(table: Any) -> Tariff:
    """Build a tariff from the ``[tariff]`` table of a file. An error names the table that has the fault."""
    from ems_gym.importing.readers.settings_files import as_list, checked_table

    values = checked_table("tariff", table, field_names(Tariff))
    for name, kind in (("periods", Period), ("peaks", PeakCharge)):
        members = as_list(values.get(name, []))
        values[name] = [kind(**checked_table(f"tariff.{name}", one, field_names(kind))) for one in members]
    return Tariff(**values)
