"""Sample days that stand for each month until the bill's open spans close."""

import datetime as dt
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.billing.adjustments.base import BillAdjustment
from ems_gym.billing.pricing import apply_tariff_prices
from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import Tariff
from ems_gym.support.clock import DAY_SECONDS, midnight_seconds, to_datetime_index
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View

_RECENT_DAYS, _LATER_DAYS = 14, 7
"""The numbers of sample days for the rest of the current month, and for each later month."""
_YEAR_DAYS, _SPACING_DAYS = 365, 4
"""How many days back a later month's sample days begin, and how many days lie between them."""


class TariffMonth(NamedTuple):
    """A tariff over the steps of one calendar month, in groups of steps that the adjustments treat alike."""

    first_day: int
    """The month's first day, counted since 1970."""
    days: int
    first_second: int
    """The start of the month's first step, in seconds since 1970."""
    group_of_step: Ints
    step_of_group: Ints
    """One step of each group."""
    buy: Floats
    sell: Floats
    adjustments: tuple[BillAdjustment, ...]
    """The month's adjustments, without the step prices that begin them."""


class SampleDays(NamedTuple):
    """Past days of net load, at one month's prices, which stand for the days that are left in that month."""

    month: TariffMonth
    days_left: float
    is_seasonal: bool
    """Whether the days are from the same season as the month, so that they are a fair forecast of it."""
    net_kw: Floats
    buy: Floats
    sell: Floats
    groups: Ints


@lru_cache(32)
def tariff_month(tariff: Tariff, month: int, step_seconds: int, phase: int, zone: dt.tzinfo | None) -> TariffMonth:
    """Lay a tariff on the steps of a month, counted since 1970. The steps begin ``phase`` seconds past a multiple."""
    days = np.array([month, month + 1], "datetime64[M]").astype("datetime64[D]").astype(np.int64)
    first, end = midnight_seconds(days, zone)
    starts = np.arange(first + (phase - first) % step_seconds, end, step_seconds)
    no_prices = pd.DataFrame({"buy_price": 0.0, "sell_price": 0.0}, to_datetime_index(starts, zone))
    buy, sell = apply_tariff_prices(no_prices, step_seconds, tariff).frame[list(no_prices)].to_numpy().T
    statement = Statement.for_tariff(replace(tariff, peaks=()), starts, step_seconds, zone, market=(buy, sell, 0 * buy))
    adjustments = statement.adjustments[1:]
    values = np.column_stack([np.zeros(len(starts)), *(adjustment.steps.values for adjustment in adjustments)])
    _, step_of_group, group_of_step = np.unique(values.round(9), axis=0, return_index=True, return_inverse=True)
    identity = int(days[0]), int(days[1] - days[0]), int(starts[0])
    return TariffMonth(*identity, group_of_step.ravel(), step_of_group, buy, sell, adjustments)


def sample_days(view: View, months: list[TariffMonth], end_day: int) -> list[SampleDays]:
    """Choose sample days for each of the given months, the first of which is the current one, up to ``end_day``.

    The current month takes the most recent days. A later month takes days of the same month a year earlier or, if the
    history lacks them, the most recent week. Without a whole day of history, the samples are empty.
    """
    assert view.tariff is not None
    time, step_seconds = view.time, round(3600 * view.step_hours)
    day_steps, share_of_today = DAY_SECONDS // step_seconds, (60 * time.hour + time.minute) / 1440
    today, midnight_row = months[0].first_day + time.day - 1, len(view.past_buy_price) - int(share_of_today * day_steps)
    history_days, samples = max(midnight_row // day_steps, 0), []
    for month in months:
        days_back = today - month.first_day + _YEAR_DAYS - _SPACING_DAYS * np.arange(_LATER_DAYS)
        is_seasonal = month is months[0] or bool(days_back[-1] > 0 and days_back[0] <= history_days)
        if month is months[0] or not is_seasonal:
            days_back = np.arange(min(_RECENT_DAYS if is_seasonal else _LATER_DAYS, history_days), 0, -1)
        rows = (midnight_row - day_steps * days_back[:, None] + np.arange(day_steps)).ravel()
        # The sample is laid on days of the month that begin with the same weekday.
        steps = day_steps * ((today - days_back.max(initial=0) - month.first_day) % 7) + np.arange(len(rows))
        buy, sell = month.buy[steps], month.sell[steps]
        if view.tariff.follows_market or view.tariff.sell is None:
            buy, sell = view.past_buy_price[rows], view.past_sell_price[rows]
        days_left = min(month.first_day + month.days, end_day) - max(month.first_day, today + share_of_today)
        net_kw = view.load_kw[rows] - view.pv_kw[rows]
        samples.append(
            SampleDays(month, max(days_left, 0.0), is_seasonal, net_kw, buy, sell, month.group_of_step[steps])
        )
    return samples
