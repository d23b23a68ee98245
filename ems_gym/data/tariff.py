"""Tariffs: flat, time-of-use on the local clock, or following the market."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.data.site import MARKET, Site
from ems_gym.errors import InputError, check_choice, check_count, check_number

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_HOURS = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*[-–]\s*(\d\d?)(?::([0-5]\d))?")


@dataclass(frozen=True)
class Period:
    """A buy price for some hours of the local clock, on some days of some months.

    A step belongs to the period if its start does. Days and months are those of the step itself, also after midnight.

    Args:
        price: The base price of a kWh.
        hours: A range such as "22:00-06:00".
        days: Names such as ``["sat", "sun"]``.
        months: Numbers from 1 to 12.
    """

    price: float
    hours: str = "00:00-24:00"
    days: Sequence[str] = _DAYS
    months: Sequence[int] = tuple(range(1, 13))

    def __post_init__(self) -> None:
        check_number("A period's price", self.price)
        self._minutes()
        for name, example in (("days", '["sat", "sun"]'), ("months", "[6, 7, 8]")):
            if not isinstance(getattr(self, name), list | tuple | range) or not getattr(self, name):
                raise InputError(f"A period's {name} must be a list such as {example}, not {getattr(self, name)!r}.")
        self._weekdays()
        for month in self.months:
            check_number("A month", check_count("A month", month), 1, 12)

    def _minutes(self) -> tuple[int, int]:
        found = _HOURS.fullmatch(str(self.hours).strip())
        first = end = 0
        if found:
            first_hour, first_minute, end_hour, end_minute = map(int, found.groups("0"))
            first, end = 60 * first_hour + first_minute, 60 * end_hour + end_minute
        if first == end or max(first, end) > 1440:
            raise InputError(f'A period\'s hours must be a range such as "22:00-06:00", not {self.hours!r}.')
        return first, end

    def _weekdays(self) -> list[int]:
        short = [re.sub(r"(s|nes|rs|ur)?day$", "", str(day).strip().lower()) for day in self.days]
        return [_DAYS.index(check_choice("day", day, _DAYS)) for day in short]

    def covers(self, index: pd.DatetimeIndex) -> np.ndarray:
        """Which times lie within the period.

        Args:
            index: Times in the site's zone.

        Returns:
            True or false for each.
        """
        first, end = self._minutes()
        minute = 60 * index.hour + index.minute
        within = (minute >= first) & (minute < end) if first < end else (minute >= first) | (minute < end)
        return np.asarray(within & index.day_of_week.isin(self._weekdays()) & index.month.isin(self.months))


@dataclass(frozen=True)
class Tariff:
    """What a kWh costs and earns. It costs ``(base + markup) * (1 + tax)``.

    Args:
        buy: The base price, or "market" for the site's own buy price from before any tariff.
        sell: The export price, or "market". With ``None`` the site keeps its own.
        markup: What the supplier adds to each kWh.
        tax: A share, such as 0.2.
        periods: Times with another base price. The first that covers a step counts.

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

    def __post_init__(self) -> None:
        if self.buy != "market":
            check_number('The tariff\'s buy, if not "market",', self.buy)
        if self.sell not in ("market", None):
            check_number('The tariff\'s sell, if not "market",', self.sell)
        check_number("The tariff's markup", self.markup)
        check_number("The tariff's tax, a share such as 0.2,", self.tax, 0, 1)
        if not all(isinstance(period, Period) for period in self.periods):
            raise InputError("A tariff's periods must each be an ems_gym.Period.")

    @property
    def follows_market(self) -> bool:
        """Whether it needs the site's own prices."""
        return "market" in (self.buy, self.sell)

    def apply(self, site: Site) -> Site:
        """Put a site on this tariff.

        Args:
            site: The site, which is not changed.

        Returns:
            The site at these prices. It remembers its market prices, so that tariffs never stack.
        """
        frame = site.frame
        market = frame[MARKET if MARKET in frame else "buy_price"].to_numpy()

        def prices(setting: float | str) -> Floats:
            return market.copy() if setting == "market" else np.full(len(frame), float(setting))

        base = prices(self.buy)
        for period in reversed(self.periods):
            base[period.covers(frame.index)] = period.price
        frame["buy_price"] = (base + self.markup) * (1 + self.tax)
        if self.sell is not None:
            frame["sell_price"] = prices(self.sell)
        if not np.array_equal(market, frame["buy_price"]):
            frame[MARKET] = market
        return Site(frame, site.name)
