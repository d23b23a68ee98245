"""Helpers that read step counts, the local calendar and the price outlook from a policy's View."""

from typing import NamedTuple

import numpy as np

from ems_gym.policy import Policy
from ems_gym.support.clock import clock_at
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.observation import fill_price_outlook
from ems_gym.view.view import View

DAYS_IN_52_WEEKS = 364
"""Number of days in 52 weeks, used as a year so that a day one year back falls on the same weekday."""
_MIN_HISTORY_DAYS = 7
"""Number of days of history below which a forecasting policy warns the user that it has little data."""


class Calendar(NamedTuple):
    """The local date, time of day and day-off flag of each step in a consecutive range of steps."""

    first_step: int
    """The `View.step_number` of the first entry."""
    day: Ints
    slot: Ints
    """Time of day on the local clock, in steps since midnight."""
    day_off: np.ndarray


def step_number(view: View) -> int:
    """Return the current step's number, counted from 1970.

    A user's stand-in for a View may lack ``step_number``. The number is then computed from ``time``, which is slower.
    """
    try:
        return view.step_number
    except AttributeError:
        return round(view.time.timestamp()) // round(3600 * view.step_hours)


def day_steps(view: View) -> int:
    """Return the number of steps in 24 hours."""
    return round(24 / view.step_hours)


def history_steps(view: View) -> int:
    """Return the number of past steps for which the View holds data.

    Do not use this as a clock, because a live View may drop old readings.
    """
    return len(view.past_buy_price)


def measurement_delay(view: View) -> int:
    """Return the steps from the last measurement to the step being decided: 1 under decision-hazard, otherwise 0."""
    return 1 if view.information == "decision-hazard" else 0


def upcoming_steps(view: View, count: int) -> range:
    """Return the range of ``count`` step numbers that starts at the current step, with at least one step."""
    now = step_number(view)
    return range(now, now + max(count, 1))


def measured_since(view: View, step: int) -> tuple[Floats, Floats]:
    """Return the measured load and PV (kW) from the given step number on, as far back as the View holds them."""
    first = max(history_steps(view) - (step_number(view) - step), 0)
    return view.load_kw[first:], view.pv_kw[first:]


def has_history(policy: Policy, view: View) -> bool:
    """Return whether the View has any history, and add a note to the policy if there is less than a week."""
    if history_steps(view) < _MIN_HISTORY_DAYS * day_steps(view):
        policy.note(
            f"The policy had under {_MIN_HISTORY_DAYS} days of history. It idles or follows the meter while it has "
            "none, and then forecasts from the data available."
        )
    return history_steps(view) > 0


def calendar_around(view: View, days_back: int, days_ahead: int) -> Calendar:
    """Return the local calendar from ``days_back`` days ago (within the history) to ``days_ahead`` days ahead."""
    time, step_seconds = view.time, round(3600 * view.step_hours)
    steps_back = min(history_steps(view), days_back * day_steps(view))
    offsets = np.arange(-steps_back, days_ahead * day_steps(view))
    clock = clock_at(round(time.timestamp()) + step_seconds * offsets, time.tz)
    return Calendar(step_number(view) - steps_back, clock.day, clock.second // step_seconds, clock.day_off)


def price_outlook(view: View, steps: int) -> tuple[Floats, Floats]:
    """Return the buy and sell prices of the next ``steps`` steps, filling unknown prices from 24 hours earlier."""
    day = day_steps(view)

    def extend_prices(past: Floats, known: Floats) -> Floats:
        """Return ``steps`` prices: the published ones, followed by repeats of the price 24 hours earlier."""
        if len(known) >= steps:
            return known[:steps].copy()
        prices, filled = np.concatenate([past[-day:], known]), np.empty(steps)
        fill_price_outlook(prices, len(prices) - len(known), len(prices), day, filled)
        return filled

    return extend_prices(view.past_buy_price, view.buy_price), extend_prices(view.past_sell_price, view.sell_price)
