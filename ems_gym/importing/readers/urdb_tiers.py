"""Convert the blocks of a US rate record, each with a price and an upper limit, to tiers with additions."""

import itertools
import math
from typing import Any, NamedTuple

from ems_gym.errors import check_number

_LIMIT_UNITS = {"kwh": "month", "kwh daily": "day", "kwh/kw": "kw"}
"""Map from the lower-case units of an energy block's limit to the ``per`` of a `Tier`."""


class UnsupportedTiersError(Exception):
    """A period's blocks cannot be billed. The message names the feature."""


class PeriodRate(NamedTuple):
    """One period of a US rate structure: its first block's price with adjustments, any sell price, and its tiers."""

    price: float
    sell: float | None
    tiers: tuple[tuple[float, float], ...] = ()
    """Pairs of a limit and the change in price above it."""
    per: str = "month"


def period_rate(name: str, blocks: list[dict[str, Any]]) -> PeriodRate:
    """Convert one period's blocks in the structure ``name``, or raise `UnsupportedTiersError`."""
    rates, adjustments, sells, limits = (
        [check_number(f"A {key} in {name}", block.get(key) or 0) for block in blocks]
        for key in ("rate", "adj", "sell", "max")
    )
    prices = [rate + adjustment for rate, adjustment in zip(rates, adjustments, strict=True)]
    if len(set(sells)) > 1:
        raise UnsupportedTiersError("sell rates that change by tier")
    if len(set(prices)) == 1:
        return PeriodRate(prices[0], sells[0] or None)
    units = {str(block.get("unit") or "kWh").lower() for block in blocks[:-1]} if "energy" in name else {"kwh"}
    if len(units) > 1:
        raise UnsupportedTiersError("tiers whose limits have mixed units")
    if (unit := units.pop()) not in _LIMIT_UNITS:
        raise UnsupportedTiersError(f"tiers in {blocks[0].get('unit')}")
    if any(low >= high for low, high in itertools.pairwise([0, *limits[:-1], math.inf])):
        raise UnsupportedTiersError("tiers whose limits do not rise")
    steps = zip(limits, itertools.pairwise(prices), strict=False)
    tiers = tuple((limit, round(after - before, 12)) for limit, (before, after) in steps if after != before)
    return PeriodRate(prices[0], sells[0] or None, tiers, _LIMIT_UNITS[unit])


def energy_tiers(rates: list[PeriodRate], windows: list[tuple[int, str, list[int]]]) -> list[dict[str, Any]]:
    """Return the arguments of each `Tier`, given each period's rate and the (period, hours, months) of the schedule.

    A tier that all periods of a month share has no hours, which keeps the perfect-foresight bound exact.
    """
    months_of_tier: dict[tuple[Any, ...], list[int]] = {}
    for month in range(1, 13):
        present = [(rates[period], hours) for period, hours, months in windows if month in months]
        if len({(tuple(limit for limit, _ in rate.tiers), rate.per) for rate, _ in present if rate.tiers}) > 1:
            raise UnsupportedTiersError("tier limits that differ between the periods of a month")
        for rate, hours in present:
            for tier in rate.tiers:
                is_shared = all(tier in other.tiers for other, _ in present)
                months = months_of_tier.setdefault((*tier, rate.per, None if is_shared else hours), [])
                months += [] if month in months else [month]
    return [
        {"above_kwh": limit, "add": add, "per": per, "months": months} | ({"hours": hours} if hours else {})
        for (limit, add, per, hours), months in months_of_tier.items()
    ]
