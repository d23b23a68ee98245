"""Computing each step's buy and sell price from a tariff, and warnings about tariffs that may be mistaken."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import parse_window, split_steps
from ems_gym.data.site import Site
from ems_gym.support.clock import epoch_seconds, format_step
from ems_gym.support.compiled import Floats, Ints
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN


class PricedFrame(NamedTuple):
    """A site's table with a tariff's prices applied, and the rows in which a price changes within the step."""

    frame: pd.DataFrame
    uneven: Ints
    """The indices of the rows in which a tariff period changes a price partway through the step."""


def apply_tariff_prices(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> PricedFrame:
    """Apply a tariff to a site's table, giving each step its time-weighted mean buy and sell price."""
    market = frame[MARKET_PRICE_COLUMN if MARKET_PRICE_COLUMN in frame else "buy_price"].to_numpy()
    site_sell, uneven = frame["sell_price"].to_numpy(), np.empty(0, np.int64)
    if tariff.periods:
        windows = [parse_window(period.hours, period.days, period.months) for period in tariff.periods]
        pieces = split_steps(epoch_seconds(frame.index), step_seconds, frame.index.tz, windows, tariff.holidays)
        buy, sell = tariff_prices(
            tariff, market[pieces.step], site_sell[pieces.step], lambda index: windows[index][pieces.indices_in_window]
        )
        buy, sell, uneven = pieces.mean(buy), pieces.mean(sell), np.union1d(pieces.uneven(buy), pieces.uneven(sell))
    else:
        buy, sell = tariff_prices(tariff, market, site_sell, lambda index: False)
    frame = frame.assign(buy_price=buy, sell_price=sell)
    if not np.array_equal(market, buy) or _marks_up_site_sell_price(tariff):
        frame[MARKET_PRICE_COLUMN] = market
    return PricedFrame(frame, uneven)


def tariff_prices(
    tariff: Tariff, market: Floats, site_sell: Floats, covers: Callable[[int], Any]
) -> tuple[Floats, Floats]:
    """Return a tariff's buy and sell prices at a series of moments, including periods, markups and tax.

    ``covers(i)`` says which of the moments lie within period ``i``.
    """
    prices_by_name = {"market": market, None: site_sell}

    def first_period_value(default: Any, by_period: list[Any]) -> Any:
        """Return, for each moment, the value of the first tariff period that covers it and sets one, or the default."""
        values = prices_by_name.get(default, default)
        for index, value in reversed(list(enumerate(by_period))):
            if value is not None:
                values = np.where(covers(index), prices_by_name.get(value, value), values)
        return values

    base = first_period_value(tariff.buy, [period.price for period in tariff.periods])
    added = first_period_value(0.0, [period.add or None for period in tariff.periods])
    prices_by_name["buy"] = buy = np.broadcast_to((base + added + tariff.markup) * (1 + tariff.tax), len(market))
    sell = first_period_value(tariff.sell, [period.sell for period in tariff.periods]) + tariff.sell_markup
    return buy, np.broadcast_to(sell, len(market))


def priced_with_notes(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> tuple[pd.DataFrame, list[str]]:
    """Apply a tariff's prices to a site's table, and return the new table and a list of warnings for the user."""
    result = apply_tariff_prices(frame, step_seconds, tariff)
    return result.frame, price_averaging_notes(frame.index[result.uneven], step_seconds) + tariff_notes(
        frame, step_seconds, tariff
    )


def priced_site(site: Site, tariff: Tariff) -> tuple[Site, list[str]]:
    """Return a copy of a site with a tariff's prices applied, and a list of warnings for the user."""
    frame, notes = priced_with_notes(site.frame, site.step_seconds, tariff)
    return Site(frame, site.name), notes


def price_averaging_notes(uneven: pd.DatetimeIndex, step_seconds: int) -> list[str]:
    """Return a warning, in a list, if a tariff period begins or ends within a step, so that its price is averaged."""
    if not len(uneven):
        return []
    return [
        f"A period of the tariff begins or ends within a step of {format_step(step_seconds)}, first in the step at "
        f"{uneven[0]:%Y-%m-%d %H:%M}. The price of such a step is weighted by time."
    ]


def tariff_notes(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> list[str]:
    """Return warnings about parts of a tariff that may not do what the user intended on a site's table."""
    notes = [*tariff.caveats, *_shadowed_period_notes(tariff)]
    for number, charge in enumerate(tariff.peaks, 1):
        if not (charge.per_kw or charge.steps or charge.tiers):
            notes.append(f"Peak charge {number} has neither per_kw nor steps, and costs nothing.")
    if tariff.export_unstated and (frame["pv_kw"] > frame["load_kw"]).any():
        notes.append(
            "The site exports, but its rate record names no export rule, so exports earn only the record's sell rates, "
            "or nothing. Under net metering, a battery would save far less. Give the rule with --export-rule "
            "net-metering, net-billing or a price (export_rule= in Python)."
        )
    # A site keeps its buy price from before a tariff was applied, but not its sell price.
    if MARKET_PRICE_COLUMN in frame and _marks_up_site_sell_price(tariff):
        notes.append("sell_markup goes on top of the site's export price, which a tariff may have marked up already.")
    if _drops_earlier_prices(frame, step_seconds, tariff):
        notes.append(
            "This tariff replaces the earlier tariff's buy prices, such as a night rate. Where it sets none, the site "
            "goes back to its market prices. To keep the earlier prices, write them into this tariff too."
        )
    return notes


def _drops_earlier_prices(frame: pd.DataFrame, step_seconds: int, tariff: Tariff) -> bool:
    """Return whether a new tariff goes back to the market price at a step where an earlier tariff had set another."""
    if tariff.buy != "market" or MARKET_PRICE_COLUMN not in frame:
        return False
    replaced, stacked = (
        apply_tariff_prices(table, step_seconds, tariff).frame["buy_price"]
        for table in (frame, frame.drop(columns=MARKET_PRICE_COLUMN))
    )
    return bool(np.any(~np.isclose(replaced, stacked) & ~np.isclose(replaced, frame["buy_price"])))


def _shadowed_period_notes(tariff: Tariff) -> Iterator[str]:
    """Yield a warning for each tariff period whose price, add or sell never applies, as earlier periods cover it."""
    for name, unset in (("price", None), ("add", 0), ("sell", None)):
        covered = np.zeros((), bool)
        for number, period in enumerate(tariff.periods, 1):
            if getattr(period, name) != unset:
                window = parse_window(period.hours, period.days, period.months)
                if not (window & ~covered).any():
                    yield (
                        f"The {name} of period {number} never counts: earlier periods cover all its hours, and only "
                        "the first counts. Put the narrower period first."
                    )
                covered = covered | window


def _marks_up_site_sell_price(tariff: Tariff) -> bool:
    """Return whether a tariff adds a sell markup to the site's own sell price, instead of setting a sell price."""
    return tariff.sell is None and tariff.sell_markup != 0
