"""Tariffs: flat, time-of-use on the local clock, or following the market."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.data.site import Site
from ems_gym.errors import InputError, check_choice, check_count, check_number
from ems_gym.importing.site_file import MARKET

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_HOURS = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*[-–]\s*(\d\d?)(?::([0-5]\d))?")


@dataclass(frozen=True)
class Period:
    """A buy price for some ``hours`` of the local clock, such as "22:00-06:00", on some ``days`` of some ``months``.

    A step belongs to the period if its start does. Days and months are those of the step itself, also after midnight.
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
        first, end = (60 * int(found[at]) + int(found[at + 1] or 0) for at in (1, 3)) if found else (0, 0)
        if first == end or max(first, end) > 1440:
            raise InputError(f'A period\'s hours must be a range such as "22:00-06:00", not {self.hours!r}.')
        return first, end

    def _weekdays(self) -> list[int]:
        short = [re.sub(r"(s|nes|rs|ur)?day$", "", str(day).strip().lower()) for day in self.days]
        return [_DAYS.index(check_choice("day", day, _DAYS)) for day in short]

    def covers(self, index: pd.DatetimeIndex) -> np.ndarray:
        (first, end), minute = self._minutes(), 60 * index.hour + index.minute
        within = (minute >= first) & (minute < end) if first < end else (minute >= first) | (minute < end)
        return np.asarray(within & index.day_of_week.isin(self._weekdays()) & index.month.isin(self.months))


@dataclass(frozen=True)
class Tariff:
    """What a kWh costs and earns. ``buy`` and ``sell`` are each a number or "market".

    A kWh costs ``(base + markup) * (1 + tax)``, where the base is the price of the first of the ``periods`` that
    covers the step, or else ``buy``. The market price is the site's own buy price from before any tariff. With
    ``sell=None`` the site keeps its export price.
    """

    buy: float | str = "market"
    sell: float | str | None = None
    markup: float = 0.0
    tax: float = 0.0
    periods: Sequence[Period] = ()

    def __post_init__(self) -> None:
        for name in ("buy", "sell"):
            if getattr(self, name) != "market" and (name, getattr(self, name)) != ("sell", None):
                check_number(f'The tariff\'s {name}, if not "market",', getattr(self, name))
        check_number("The tariff's markup", self.markup)
        check_number("The tariff's tax, a share such as 0.2,", self.tax, 0, 1)
        if not all(isinstance(period, Period) for period in self.periods):
            raise InputError("A tariff's periods must each be an ems_gym.Period.")

    @property
    def follows_market(self) -> bool:
        return "market" in (self.buy, self.sell)

    def apply(self, site: Site) -> Site:
        """The site at these prices. It remembers its market prices, so that tariffs never stack."""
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
        if not np.array_equal(market, frame["buy_price"]) and market.any():
            frame[MARKET] = market
        return Site(frame, site.name)
