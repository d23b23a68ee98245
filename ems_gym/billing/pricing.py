"""From a tariff to the prices of each step."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import pieces_of, window_of
from ems_gym.data.site import Site
from ems_gym.support.clock import epoch_seconds, step_text
from ems_gym.support.compiled import Floats, Ints
from ems_gym.support.site_columns import MARKET


class Priced(NamedTuple):
    frame: pd.DataFrame
    uneven: Ints
    """The rows within which a period changes a price."""


def priced(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> Priced:
    """A site's table at the tariff's prices, each the mean over its step."""
    market = frame[MARKET if MARKET in frame else "buy_price"].to_numpy()
    own_sell, uneven = frame["sell_price"].to_numpy(), np.empty(0, np.int64)
    if tariff.periods:
        windows = [window_of(one.hours, one.days, one.months) for one in tariff.periods]
        pieces = pieces_of(epoch_seconds(frame.index), step_seconds, frame.index.tz, windows, tariff.holidays)
        buy, sell = _prices(tariff, market[pieces.step], own_sell[pieces.step], lambda at: windows[at][pieces.places])
        buy, sell, uneven = pieces.mean(buy), pieces.mean(sell), np.union1d(pieces.uneven(buy), pieces.uneven(sell))
    else:
        buy, sell = _prices(tariff, market, own_sell, lambda at: False)
    frame = frame.assign(buy_price=buy, sell_price=sell)
    if not np.array_equal(market, buy) or _marks_up_own_sell(tariff):
        frame[MARKET] = market
    return Priced(frame, uneven)


def _prices(tariff: Tariff, market: Floats, own_sell: Floats, covers: Callable[[int], Any]) -> tuple[Floats, Floats]:
    """Buy and sell prices for some moments. ``covers`` says which of them lie within the period of a number."""
    named = {"market": market, None: own_sell}

    def first_of(usual: Any, by_period: list[Any]) -> Any:
        """Each moment gets the value of the first period that has one and covers it."""
        values = named.get(usual, usual)
        for at, value in reversed(list(enumerate(by_period))):
            if value is not None:
                values = np.where(covers(at), named.get(value, value), values)
        return values

    base = first_of(tariff.buy, [one.price for one in tariff.periods])
    added = first_of(0.0, [one.add or None for one in tariff.periods])
    named["buy"] = buy = np.broadcast_to((base + added + tariff.markup) * (1 + tariff.tax), len(market))
    sell = first_of(tariff.sell, [one.sell for one in tariff.periods]) + tariff.sell_markup
    return buy, np.broadcast_to(sell, len(market))


def priced_with_notes(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> tuple[pd.DataFrame, list[str]]:
    """The table at the tariff's prices, and what its user should know of them."""
    result = priced(frame, step_seconds, tariff)
    return result.frame, weighting_notes(frame.index[result.uneven], step_seconds) + tariff_notes(
        frame, step_seconds, tariff
    )


def priced_site(site: Site, tariff: Tariff) -> tuple[Site, list[str]]:
    frame, notes = priced_with_notes(site.frame, site.step_seconds, tariff)
    return Site(frame, site.name), notes


def weighting_notes(uneven: pd.DatetimeIndex, step_seconds: int) -> list[str]:
    if not len(uneven):
        return []
    return [
        f"A period of the tariff begins or ends within a step of {step_text(step_seconds)}, first in that of "
        f"{uneven[0]:%Y-%m-%d %H:%M}. The price of such a step is weighted by time."
    ]


def tariff_notes(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> list[str]:
    """Where a tariff may not do what its writer meant, on a site with this table."""
    notes = list(_hidden_periods(tariff))
    for number, charge in enumerate(tariff.peaks, 1):
        if not (charge.per_kw or charge.steps):
            notes.append(f"Peak charge {number} has neither per_kw nor steps, and costs nothing.")
    if MARKET in frame and _marks_up_own_sell(tariff):  # a site remembers only its buy price from before a tariff
        notes.append("sell_markup goes on top of the site's export price, which a tariff may have marked up already.")
    if _drops_earlier_prices(frame, step_seconds, tariff):
        notes.append(
            "This tariff replaces the earlier tariff's buy prices, such as a night rate. Where it sets none, the site "
            "goes back to its market prices. To keep the earlier prices, write them into this tariff too."
        )
    return notes


def _drops_earlier_prices(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> bool:
    """Whether the tariff builds on the market price at a step where an earlier tariff had set another price."""
    if tariff.buy != "market" or MARKET not in frame:
        return False
    replaced, stacked = (
        priced(table, step_seconds, tariff).frame["buy_price"] for table in (frame, frame.drop(columns=MARKET))
    )
    return bool(np.any(~np.isclose(replaced, stacked) & ~np.isclose(replaced, frame["buy_price"])))


def _hidden_periods(tariff: Tariff) -> Iterator[str]:
    for name, nothing in (("price", None), ("add", 0), ("sell", None)):
        taken = np.zeros((), bool)
        for number, period in enumerate(tariff.periods, 1):
            if getattr(period, name) != nothing:
                window = window_of(period.hours, period.days, period.months)
                if not (window & ~taken).any():
                    yield (
                        f"The {name} of period {number} never counts: earlier periods cover all its hours, and only "
                        "the first counts. Put the narrower period first."
                    )
                taken = taken | window


def _marks_up_own_sell(tariff: Tariff) -> bool:
    return tariff.sell is None and tariff.sell_markup != 0
