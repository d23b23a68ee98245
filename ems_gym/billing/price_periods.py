"""The price periods of a tariff, within which netting cancels exports against imports.

A price period is one `Period` of the tariff, or the time outside them all, which has the last index. A moment belongs
to the first period that covers it and has a ``price`` or, if there is none, to the first that covers it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ems_gym.billing.pricing import tariff_prices
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, parse_window
from ems_gym.errors import InputError
from ems_gym.support.compiled import Floats, Ints

_CARRY_HOURS = (0, 5, 11, 17)
"""The weekday hours at which a period is looked for, to find its successor in the next month. They are PySAM's."""


class PricePeriods(NamedTuple):
    """The schedule and prices of a tariff's price periods. The arrays but ``schedule`` have the axes month, period."""

    schedule: Ints
    """The period of each month, weekday and minute of the day."""
    buy: Floats
    sell: Floats
    successor: Ints
    """The period of the next month that takes over each period's surplus."""
    pays_tier: Floats
    """1 where a period lies within a tier's window and otherwise 0, with the tiers along a third axis."""


@lru_cache(16)
def price_periods(tariff: Tariff) -> PricePeriods:
    """Build the price periods of a tariff with netting, or raise `InputError` if a period has no single price."""
    if tariff.follows_market or tariff.sell is None:
        raise InputError(
            f'netting="{tariff.netting}" cancels kWh against each other, so it needs fixed prices. Give buy and sell '
            "as numbers; sell is what a surplus earns. For spot prices, use credit_expiry instead."
        )
    windows = [parse_window(period.hours, period.days, period.months) for period in tariff.periods]
    schedule = np.full(parse_window(ALL_HOURS, DAYS, MONTHS).shape, len(windows))
    for index in sorted(range(len(windows)), key=lambda index: (tariff.periods[index].price is not None, -index)):
        schedule[windows[index]] = index
    no_market = np.zeros(schedule.size)
    prices = tariff_prices(tariff, no_market, no_market, lambda index: windows[index].ravel())
    buy, sell = (_by_month_and_period(schedule, len(windows), values, "The price") for values in prices)
    is_present = _by_month_and_period(schedule, len(windows), np.ones(schedule.size), "") > 0
    if tariff.netting == "year":
        buy, sell = (_same_in_every_month(values, is_present) for values in (buy, sell))
    pays_tier = np.zeros((*buy.shape, len(tariff.tiers)))
    for index, tier in enumerate(tariff.tiers):
        window = parse_window(tier.hours, tier.days, tier.months).ravel().astype(float)
        pays_tier[..., index] = _by_month_and_period(
            schedule, len(windows), window, f"Whether tier {index + 1} applies"
        )
    return PricePeriods(schedule, buy, sell, _successors(schedule, is_present), pays_tier)


def _by_month_and_period(schedule: Ints, outside: int, values: Floats, what: str) -> Floats:
    """Return the single value of each month and period, given one for each entry of the schedule, or raise."""
    months, periods = np.arange(len(MONTHS)).repeat(schedule[0].size), schedule.ravel()
    table = np.zeros((len(MONTHS), outside + 1))
    table[months, periods] = values
    if len(uneven := np.flatnonzero(table[months, periods] != values)):
        where = "the time outside all periods" if periods[uneven[0]] == outside else f"period {periods[uneven[0]] + 1}"
        raise InputError(
            f"{what} changes within {where}, but netting treats all kWh of a period alike. Give each set of hours with "
            "its own prices or tiers a period of its own, with a price."
        )
    return table


def _same_in_every_month(prices: Floats, is_present: np.ndarray) -> Floats:
    """Return each period's price for all twelve months, or raise `InputError` if it changes with the month."""
    first = prices[is_present.argmax(axis=0), np.arange(prices.shape[1])]
    if (is_present & (prices != first)).any():
        raise InputError(
            'netting="year" treats all kWh of a period alike, but a period\'s price changes with the month. Give each '
            "season a period of its own, with a price."
        )
    return np.tile(first, (len(MONTHS), 1))


def _successors(schedule: Ints, is_present: np.ndarray) -> Ints:
    """Return, for each month and period, the period that holds the same hours in the next month."""
    successor = np.tile(np.arange(is_present.shape[1]), (len(MONTHS), 1))
    minutes = np.r_[60 * np.array(_CARRY_HOURS), np.arange(schedule[0].size)]  # Monday's come first
    for month, period in zip(*np.nonzero(is_present), strict=True):
        minute = minutes[(schedule[month].ravel()[minutes] == period).argmax()]
        successor[month, period] = schedule[(month + 1) % len(MONTHS)].ravel()[minute]
    return successor
