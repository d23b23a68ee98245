"""Selection of the past days that represent the rest of the month when an import cap is chosen.

The sample consists of the most recent days and of the weeks around the same date in each of the last two years.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers.forecasting.calendar import DAYS_IN_52_WEEKS, day_steps, history_steps, measurement_delay
from ems_gym.billing.peak_fees import peak_window_coverage
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import MONTHS
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View

_RECENT_DAYS = 28
"""Number of most recent days used to choose an import cap, and also the half-life, in days, of their weights."""
_DAYS_BEFORE, _DAYS_AFTER = 7, 28
"""Numbers of days before and after today's date, in each of the last two years, that help to choose an import cap."""
_WEIGHT_OF_OTHER_YEARS = 0.35
"""Weight of a day from an earlier year when an import cap is chosen, relative to 1 for the most recent day."""
_SURPRISE_FACTOR = 2.0
"""Multiplier on unforeseen rises in net load, when estimating how far a past day would have exceeded an import cap.

With a value of 1, guarding against rises did not pay off on hourly data.
"""


class ReferenceDays(NamedTuple):
    """Weighted whole days of past net load, at recent prices, that represent the rest of the month for peak charges."""

    net_kw: Floats
    surprise_kw: Floats
    """Import above the cap (kW) at each step that is let through by a battery that has not seen the step's load."""
    buy: Floats
    sell: Floats
    covered: NDArray[np.bool_]
    """Whether each step lies within each peak charge's hours and days, with shape (steps, charges)."""
    weights: Floats
    """Weight of each day. The weights sum to 1."""


def charge_coverage(view: View, tariff: Tariff, offsets: Ints) -> NDArray[np.bool_]:
    """Return whether each step overlaps each peak charge's hours and days, ignoring the months in which it applies.

    ``offsets`` are consecutive steps relative to the current one. The result has shape (steps, charges).
    """
    seconds = round(3600 * view.step_hours)
    all_year = replace(tariff, peaks=[replace(charge, months=MONTHS) for charge in tariff.peaks])
    return peak_window_coverage(all_year, round(view.time.timestamp()) + seconds * offsets, seconds, view.time.tz)[0]


def select_reference_days(view: View, tariff: Tariff, follows_meter: bool = False) -> ReferenceDays:
    """Return the weighted past days used to choose an import cap: recent days, and the same season of earlier years.

    A history shorter than one day is repeated to fill a day. An inverter that ``follows_meter`` meets no surprises.
    """
    day, history = day_steps(view), history_steps(view)
    days = min(max(history // day, 1), _RECENT_DAYS)
    spans, weights = [np.arange(-days * day, 0)], [0.5 ** (np.arange(days)[::-1] / _RECENT_DAYS)]
    for days_back in (DAYS_IN_52_WEEKS, 2 * DAYS_IN_52_WEEKS):
        if (days_back + _DAYS_BEFORE) * day <= history:
            spans.insert(0, np.arange(-(days_back + _DAYS_BEFORE) * day, -(days_back - _DAYS_AFTER) * day))
            weights.insert(0, np.full(_DAYS_BEFORE + _DAYS_AFTER, _WEIGHT_OF_OTHER_YEARS))
    offsets, weight = np.concatenate(spans), np.concatenate(weights)
    rows, recent_rows = offsets % history, (offsets % (days * day) - days * day) % history
    net_kw = view.load_kw[rows] - view.pv_kw[rows]
    return ReferenceDays(
        net_kw=net_kw,
        surprise_kw=(0 if follows_meter else measurement_delay(view))
        * _SURPRISE_FACTOR
        * _unforeseen_rises(net_kw, day),
        buy=view.past_buy_price[recent_rows],
        sell=view.past_sell_price[recent_rows],
        covered=np.concatenate([charge_coverage(view, tariff, span) for span in spans]),
        weights=weight / weight.sum(),
    )


def _unforeseen_rises(net_kw: Floats, day: int) -> Floats:
    """Return each step's rise in net load (kW) beyond the rise at the same time a day earlier, or 0 if smaller."""
    rise_kw = np.diff(net_kw, prepend=net_kw[0]).clip(0)
    return (rise_kw - np.roll(rise_kw, day)).clip(0)
