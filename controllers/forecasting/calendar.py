"""The local clock and the prices around now, as a policy may know them."""

from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, Ints
from ems_gym.data.clock import clock_at
from ems_gym.env.observation import fill_outlook
from ems_gym.env.view import View
from ems_gym.policy import Policy

_ENOUGH_DAYS = 7


class Calendar(NamedTuple):
    """The clock for a range of rows. Row 0 is the start of the View's arrays."""

    first_row: int
    day: Ints
    slot: Ints
    """The time of day on the local clock, in steps."""
    day_off: np.ndarray


def row_now(view: View) -> int:
    return len(view.past_buy_price)


def day_steps(view: View) -> int:
    return round(24 / view.step_hours)


def has_history(policy: Policy, view: View) -> bool:
    """Whether there is anything to fit on. The policy says so once if there is little."""
    if row_now(view) < _ENOUGH_DAYS * day_steps(view):
        policy.note(f"It had under {_ENOUGH_DAYS} days of history: it idles with none, then uses what there is.")
    return row_now(view) > 0


def calendar_around(view: View, days_back: int, days_ahead: int) -> Calendar:
    now, time, step_seconds = row_now(view), view.time, round(3600 * view.step_hours)
    first = max(0, now - days_back * day_steps(view))
    ahead = np.arange(first - now, days_ahead * day_steps(view))
    clock = clock_at(round(time.timestamp()) + step_seconds * ahead, time.tz)
    return Calendar(first, clock.day, clock.second // step_seconds, clock.day_off)


def price_outlook(view: View, steps: int) -> tuple[Floats, Floats]:
    """Buy and sell prices for so many steps from now. One not yet known is taken to be that of a day earlier."""
    day = day_steps(view)

    def outlook(past: Floats, known: Floats) -> Floats:
        if len(known) >= steps:
            return known[:steps].copy()
        prices, filled = np.concatenate([past[-day:], known]), np.empty(steps)
        fill_outlook(prices, len(prices) - len(known), len(prices), day, filled)
        return filled

    return outlook(view.past_buy_price, view.buy_price), outlook(view.past_sell_price, view.sell_price)
