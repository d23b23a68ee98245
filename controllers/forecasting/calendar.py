"""The local clock and the prices around now, as a policy may know them."""

from typing import NamedTuple

import numpy as np

from ems_gym.policy import Policy
from ems_gym.support.clock import clock_at
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.observation import fill_outlook
from ems_gym.view.view import View

DAYS_IN_52_WEEKS = 364
"""Whole weeks, so that a day a year back is the same day of the week."""
_ENOUGH_DAYS = 7


class Calendar(NamedTuple):
    """The local clock for a range of steps."""

    first_step: int
    """The `View.step_number` of the first entry."""
    day: Ints
    slot: Ints
    """The time of day on the local clock, in steps."""
    day_off: np.ndarray


def step_number(view: View) -> int:
    """The steps since 1970. A user's stand-in for a View may have only the slower ``time``."""
    try:
        return view.step_number
    except AttributeError:
        return round(view.time.timestamp()) // round(3600 * view.step_hours)


def day_steps(view: View) -> int:
    return round(24 / view.step_hours)


def history_steps(view: View) -> int:
    """How far the View reaches back. This is an amount of data, and no clock: a live View may drop old readings."""
    return len(view.past_buy_price)


def delay(view: View) -> int:
    """The steps from the last measurement to the step being decided."""
    return 1 if view.information == "decision-hazard" else 0


def steps_ahead(view: View, count: int) -> range:
    """The numbers of so many steps from this one on, and of this one at least."""
    now = step_number(view)
    return range(now, now + max(count, 1))


def measured_since(view: View, step: int) -> tuple[Floats, Floats]:
    """The load and PV from this step number on, as far as the View has them."""
    first = max(history_steps(view) - (step_number(view) - step), 0)
    return view.load_kw[first:], view.pv_kw[first:]


def has_history(policy: Policy, view: View) -> bool:
    """Whether there is anything to fit on. The policy says so once if there is little."""
    if history_steps(view) < _ENOUGH_DAYS * day_steps(view):
        policy.note(f"It had under {_ENOUGH_DAYS} days of history: it idles with none, then uses what there is.")
    return history_steps(view) > 0


def calendar_around(view: View, days_back: int, days_ahead: int) -> Calendar:
    """It reaches no further back than the View does."""
    time, step_seconds = view.time, round(3600 * view.step_hours)
    back = min(history_steps(view), days_back * day_steps(view))
    ahead = np.arange(-back, days_ahead * day_steps(view))
    clock = clock_at(round(time.timestamp()) + step_seconds * ahead, time.tz)
    return Calendar(step_number(view) - back, clock.day, clock.second // step_seconds, clock.day_off)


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
