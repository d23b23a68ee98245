"""Reasons to doubt the answer of `size`: implausible prices, coarse data, missing seasons and unmeasured PV."""

from collections.abc import Iterator

import numpy as np

from ems_gym.data.net_readings import holds_only_import_and_export, load_vanishes_in_sunshine
from ems_gym.data.site import Site
from ems_gym.results.annual import CALENDAR_YEAR_DAYS, lacks_seasons
from ems_gym.results.comparison import Comparison
from ems_gym.results.sizes import Doubt
from ems_gym.support.clock import format_step, row_seconds

_HIGHEST_PLAUSIBLE_PRICES = {
    **dict.fromkeys(["EUR", "€", "GBP", "£", "USD", "$", "CHF", "AUD", "CAD", "NZD", "SGD", "BGN"], 2.0),
    **dict.fromkeys(["PLN", "RON", "BRL", "CNY", "ILS", "MYR", "AED", "SAR"], 6.0),
    **dict.fromkeys(["DKK", "NOK", "SEK", "KR", "HKD", "MXN", "ZAR"], 15.0),
    **dict.fromkeys(["CZK", "INR", "THB", "PHP", "TWD"], 60.0),
    "": 5.0,
}
"""For each currency, the price per kWh above which prices were probably typed in its hundredths.

Each is a rough figure of several times the usual retail price. A currency that is not listed is not judged.
"""
_COARSE_DATA = {
    3600: "hourly data understated the saving by 7 to 10 %",
    1800: "half-hourly data understated the saving by 4 to 6 %",
}
"""What readings of at least these many seconds did to the saving on seattle, whose own readings are 5 minutes apart."""


def sizing_doubts(site: Site, results: list[Comparison], has_new_panels: bool) -> list[Doubt]:
    """Return the doubts about a sizing result, the gravest first, given one comparison for each tariff."""
    doubts, frame, days = [doubt for result in results for doubt in _price_doubts(result)], site.frame, results[0].days
    load_kw, pv_kw = frame["load_kw"].to_numpy(), frame["pv_kw"].to_numpy()
    if holds_only_import_and_export(load_kw, pv_kw) or (has_new_panels and load_vanishes_in_sunshine(load_kw, pv_kw)):
        text = "The data seems to hold what was bought and sold, and not all that was used and produced. So"
        if has_new_panels:
            text += " the effect of other panels cannot be worked out from it, and every figure is unreliable."
            doubts.append(Doubt(text, "the data cannot show the effect of other panels"))
        else:
            doubts.append(
                Doubt(f"{text} use, production and self-sufficiency leave out solar power that is used at once.")
            )
    if lacks_seasons(days):
        doubts.append(
            Doubt(
                f"The data holds only {days} of a year's {CALENDAR_YEAR_DAYS} days, so seasons are missing. "
                "The yearly figures take every other day to be like these, and may be far off."
            )
        )
    seconds = max(site.step_seconds, *(row_seconds(result.trace()) for result in results))
    if finding := next((text for least, text in _COARSE_DATA.items() if seconds >= least), None):
        doubts.append(
            Doubt(
                f"The simulation uses readings that are {format_step(seconds)} apart, which hides short swings that a "
                f"battery would catch. The real saving is probably higher: in a house with finer readings, {finding}."
            )
        )
    return list(dict.fromkeys(doubts))


def _price_doubts(result: Comparison) -> Iterator[Doubt]:
    """Yield a doubt if a comparison's prices are all 0, or so high that they were probably typed in pence or cents."""
    prices = result.trace()[["buy_price", "sell_price"]].to_numpy()
    tariff = result.settings.tariff
    if not prices[:, 0].any() and not (tariff and (tariff.peaks or tariff.tiers)):
        yield Doubt(
            "Every buying price is 0, so the savings mean nothing. Give your prices with --tariff, or with --price "
            "when you import your data.",
            "no buying price was given",
        )
    high, currency = float(np.quantile(prices, 0.95, axis=0).max()), result.currency
    if high > _HIGHEST_PLAUSIBLE_PRICES.get(currency.strip().upper(), np.inf):
        advice = "" if currency else " If your currency has such prices, name it in the tariff."
        yield Doubt(
            f"A kWh costs or earns up to {f'{high:.4g} {currency}'.strip()}. If that is pence or cents, the savings "
            f"are far too high: give prices in whole units, such as {high / 100:.4g} for {high:.4g}.{advice}",
            "the prices look like pence or cents",
        )
