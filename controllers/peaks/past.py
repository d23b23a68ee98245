"""The past days that stand for the rest of the month."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers.forecasting.calendar import DAYS_IN_52_WEEKS, day_steps, delay, history_steps
from ems_gym.billing.peak_fees import coverage
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import MONTHS
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View

_RECENT_DAYS = 28
_DAYS_BEFORE, _DAYS_AFTER = 7, 28
"""The days around this date in each of the last two years."""
_WEIGHT_OF_OTHER_YEARS = 0.35
_SURPRISE = 2.0
"""A rise that was not foreseen counts so many times. At 1, guarding against rises did not pay on hourly data."""


class Past(NamedTuple):
    """Whole days of net load, all at the prices of the last ones."""

    net_kw: Floats
    surprise_kw: Floats
    """What a battery that has not seen a step's load lets through to the meter, on top of its cap."""
    buy: Floats
    sell: Floats
    covered: NDArray[np.bool_]
    """For each step and charge, whether it lies in the charge's hours and days."""
    weights: Floats
    """For each day. They sum to 1."""


def covered_at(view: View, tariff: Tariff, offsets: Ints) -> NDArray[np.bool_]:
    """For consecutive steps, counted from this one, whether each counts towards each charge in a month that has it."""
    seconds = round(3600 * view.step_hours)
    all_year = replace(tariff, peaks=[replace(charge, months=MONTHS) for charge in tariff.peaks])
    return coverage(all_year, round(view.time.timestamp()) + seconds * offsets, seconds, view.time.tz)[0]


def past_of(view: View, tariff: Tariff) -> Past:
    """History of under a day is repeated."""
    day, history = day_steps(view), history_steps(view)
    days = min(max(history // day, 1), _RECENT_DAYS)
    spans, weights = [np.arange(-days * day, 0)], [0.5 ** (np.arange(days)[::-1] / _RECENT_DAYS)]
    for back in (DAYS_IN_52_WEEKS, 2 * DAYS_IN_52_WEEKS):
        if (back + _DAYS_BEFORE) * day <= history:
            spans.insert(0, np.arange(-(back + _DAYS_BEFORE) * day, -(back - _DAYS_AFTER) * day))
            weights.insert(0, np.full(_DAYS_BEFORE + _DAYS_AFTER, _WEIGHT_OF_OTHER_YEARS))
    offsets, weight = np.concatenate(spans), np.concatenate(weights)
    rows, recent_rows = offsets % history, (offsets % (days * day) - days * day) % history
    net_kw = view.load_kw[rows] - view.pv_kw[rows]
    return Past(
        net_kw=net_kw,
        surprise_kw=delay(view) * _SURPRISE * _surprises(net_kw, day),
        buy=view.past_buy_price[recent_rows],
        sell=view.past_sell_price[recent_rows],
        covered=np.concatenate([covered_at(view, tariff, span) for span in spans]),
        weights=weight / weight.sum(),
    )


def _surprises(net_kw: Floats, day: int) -> Floats:
    """The rises that the day before did not have."""
    rise_kw = np.diff(net_kw, prepend=net_kw[0]).clip(0)
    return (rise_kw - np.roll(rise_kw, day)).clip(0)
