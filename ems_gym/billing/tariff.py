"""Electricity tariffs: buy and sell prices, time-of-use periods, fixed charges and peak charges."""

import calendar
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from ems_gym.billing.peak_charge import PeakCharge
from ems_gym.billing.tier import Tier, check_distinct_limits
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, holidays_in, parse_window, validate_window, window_indices
from ems_gym.errors import InputError, build_from_dict, check_bool, check_choice, check_count, check_number, notify
from ems_gym.support.clock import DAY_SECONDS, Clock, epoch_seconds
from ems_gym.support.records import field_names

if TYPE_CHECKING:
    from ems_gym.data.site import Site

_SELL_WORDS = ("market", "buy")
"""The keywords allowed in place of a numeric sell price: the market price, or the buy price."""
Netting = Literal["step", "month", "rollover", "year"]
"""The span within which exported kWh cancel imported ones. "rollover" also carries a month's surplus forward."""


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
        sell: The export price, "market", or "buy" for the full buy price. With ``None`` the site keeps its own sell
            price. Under netting, it is what a surplus earns.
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
        tiers: Additions to the price of the kWh above a monthly limit. Under netting, they count net kWh.
        monthly_minimum: The least that a month pays, with all charges. A partial month is prorated by days.
        netting: With "step", each step is an import or an export. With "month" or "year", exported kWh cancel the
            imported ones of that span, within each price period. "rollover" is like "month", but carries a surplus
            forward in kWh until the year ends, as US net metering does.
        credit_expiry: With "month" or "year", export credits offset only that span's energy charges.
        year_starts: The month in which a billing year begins, as a number or a name. By default, the episode's start.
        export_unstated: Whether the tariff's source names no export rule, so that results warn if a site exports.
            `read` sets it.
        caveats: Sentences that all results repeat, such as that a rate has expired. `read` sets them too.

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
    tiers: Sequence[Tier] = ()
    monthly_minimum: float = 0.0
    netting: Netting = "step"
    credit_expiry: Literal["month", "year"] | None = None
    year_starts: int | None = None
    export_unstated: bool = False
    caveats: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.buy != "market":
            object.__setattr__(self, "buy", check_number('The tariff\'s buy, if not "market",', self.buy))
        object.__setattr__(self, "sell", _validate_sell_price("The tariff's sell", self.sell))
        object.__setattr__(self, "tax", check_number("The tariff's tax, a share such as 0.2,", self.tax, 0, 1))
        for name in ("markup", "sell_markup", "daily_charge", "monthly_charge"):
            object.__setattr__(self, name, check_number(f"The tariff's {name}", getattr(self, name)))
        object.__setattr__(
            self, "monthly_minimum", check_number("The tariff's monthly_minimum", self.monthly_minimum, 0)
        )
        object.__setattr__(self, "export_unstated", check_bool("The tariff's export_unstated", self.export_unstated))
        if not isinstance(self.caveats, list | tuple):
            raise InputError(f"The tariff's caveats must be a list of sentences, not {self.caveats!r}.")
        object.__setattr__(self, "caveats", tuple(map(str, self.caveats)))
        object.__setattr__(self, "year_starts", _validate_month(self.year_starts))
        for name, kind in _MEMBER_KINDS:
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
        check_distinct_limits(self.tiers)
        _check_spans(self)

    @classmethod
    def read(cls, path: str | os.PathLike[str], export_rule: str | float | None = None) -> "Tariff":
        """Read a tariff from a file.

        Args:
            path: A TOML file with a ``[tariff]`` table, or a record of the US Utility Rate Database (URDB) as JSON.
            export_rule: For a record, how exports are paid, in place of any rule that it names: "net-metering",
                "net-billing" at the record's sell rates, or a price per kWh.

        Returns:
            The tariff. A `Notice` says how a record's export rule was interpreted, and what was ignored.

        Raises:
            InputError: If the file cannot be read, or has an unsupported charge, such as a demand ratchet.
        """
        from ems_gym.importing.readers.settings_files import prefix_errors_with_path, read_tariff_table

        table, notes = read_tariff_table(Path(path), export_rule)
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


_MEMBER_KINDS = (("periods", Period), ("peaks", PeakCharge), ("tiers", Tier))
"""The fields of a `Tariff` that are lists, each with the class of its members."""
NON_PRICE_FIELDS = (
    "peaks",
    "daily_charge",
    "monthly_charge",
    "tiers",
    "monthly_minimum",
    "netting",
    "credit_expiry",
    "year_starts",
)
"""The fields of a `Tariff` that change the bill, but not the buy and sell prices of a step."""


def _validate_month(given: Any) -> int | None:
    """Return the number of a month that is given as a number, an English name or its first three letters."""
    if isinstance(given, str):
        names = [name.lower() for name in calendar.month_name[1:]]
        short = {name[:3]: name for name in names}
        return 1 + names.index(check_choice("year_starts", short.get(given.lower(), given.lower()), names))
    return (
        None if given is None else int(check_number("year_starts, a month,", check_count("year_starts", given), 1, 12))
    )


def _check_spans(tariff: Tariff) -> None:
    """Raise `InputError` unless a tariff's netting, credit expiry, tiers and minimum can be billed together."""
    from ems_gym.billing.price_periods import price_periods

    netting, expiry = check_choice("netting", tariff.netting, get_args(Netting)), tariff.credit_expiry
    if expiry is not None:
        check_choice("credit_expiry", expiry, ("month", "year"))
    conflicts = {
        'netting="year" has no monthly kWh, so it cannot be combined with tiers.': netting == "year" and tariff.tiers,
        f'netting="{netting}" keeps a surplus beyond its month, so it cannot be combined with credit_expiry="month".': (
            netting in ("rollover", "year") and expiry == "month"
        ),
        "With yearly netting or credit_expiry, a month has no bill of its own to compare with monthly_minimum.": (
            "year" in (netting, expiry) and tariff.monthly_minimum
        ),
        'year_starts has no effect without netting="rollover", netting="year" or credit_expiry="year".': (
            tariff.year_starts and not has_billing_year(tariff)
        ),
    }
    for text in (text for text, is_conflict in conflicts.items() if is_conflict):
        raise InputError(f"{text} Leave one of these settings out.")
    if netting != "step":
        price_periods(tariff)


def _validate_sell_price(name: str, value: Any) -> float | str | None:
    """Validate and return a sell price setting, which must be a number, "market", "buy" or ``None``."""
    return value if value in (None, *_SELL_WORDS) else check_number(f'{name}, if not "market" or "buy",', value)


def has_monthly_charges(tariff: Tariff | None) -> bool:
    """Return whether a tariff's bill has any part besides each step's energy at that step's prices."""
    return tariff is not None and any(getattr(tariff, name) != getattr(Tariff, name) for name in NON_PRICE_FIELDS)


def has_adjustments(tariff: Tariff | None) -> bool:
    """Return whether a tariff has tiers, netting, expiring credits or a minimum, so that a kWh's price is not final."""
    return tariff is not None and bool(
        tariff.tiers or tariff.netting != "step" or tariff.credit_expiry or tariff.monthly_minimum
    )


def has_billing_year(tariff: Tariff) -> bool:
    """Return whether a tariff carries kWh or credits from one month into the next, until its year ends."""
    return tariff.netting in ("rollover", "year") or tariff.credit_expiry == "year"


def peak_interval_seconds(tariff: Tariff | None) -> int | None:
    """Return the interval in seconds over which a tariff's peak charges average imports, or ``None`` if unspecified."""
    return next((60 * charge.minutes for charge in tariff.peaks if charge.minutes), None) if tariff else None


def non_price_notes(tariff: Tariff) -> list[str]:
    """Return a warning, in a list, that names the parts of a tariff that a site cannot store, such as peak charges.

    The list is empty if the tariff has only prices.
    """
    names = [name for name in (*NON_PRICE_FIELDS, "currency") if getattr(tariff, name) != getattr(Tariff, name)]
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
        for name, kind in _MEMBER_KINDS
        if isinstance(values.get(name), list | tuple)
    }
    return build_from_dict(Tariff, {**values, **members})


def tariff_from_table(table: Any) -> Tariff:
    """Build a `Tariff` from the ``[tariff]`` table of a settings file. An error names the faulty table."""
    from ems_gym.importing.readers.settings_files import as_list, checked_table

    values = checked_table("tariff", table, field_names(Tariff))
    for name, kind in _MEMBER_KINDS:
        members = [
            checked_table(f"tariff.{name}", member, field_names(kind)) for member in as_list(values.get(name, []))
        ]
        if kind is Tier and not all({"above_kwh", "add"} <= set(member) for member in members):
            raise InputError("Each [[tariff.tiers]] needs above_kwh and add.")
        values[name] = [kind(**member) for member in members]
    return Tariff(**values)
