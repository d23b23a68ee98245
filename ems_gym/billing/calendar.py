"""The calendar month and day of each step, by which monthly charges are billed."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from ems_gym.support.clock import clock_at
from ems_gym.support.compiled import Floats, Ints, kernel


class BillingCalendar(NamedTuple):
    """The billing month and day of each step, as arrays. A step belongs to the local day on which it starts."""

    month_start: Ints
    """The first day of the step's month, in days since 1970."""
    month_days: Ints
    """The number of days in the step's month."""
    day: Ints
    """The step's day within its month, from 0."""
    share_of_day: Floats
    """One divided by the number of steps on that day."""

    @classmethod
    def for_steps(cls, starts: Ints, zone: dt.tzinfo | None) -> "BillingCalendar":
        """Build the billing calendar for steps with the given start times, in seconds since 1970."""
        days = np.maximum.accumulate(clock_at(starts, zone).day)
        months = days.astype("datetime64[D]").astype("datetime64[M]")
        first, end = (
            (months + later).astype("datetime64[D]").astype(np.int64) for later in np.arange(2, dtype="timedelta64[M]")
        )
        return cls(first, end - first, days - first, 1 / np.bincount(days - days[0])[days - days[0]])

    @property
    def share_of_month(self) -> Floats:
        """Each step's share of an amount that is spread evenly over the days of its month."""
        return self.share_of_day / self.month_days

    @property
    def months(self) -> np.ndarray:
        """Each step's month, as ``datetime64[M]``."""
        return self.month_start.astype("datetime64[D]").astype("datetime64[M]")

    def episode_days(self, first_row: int = 0, last_row: int = -2) -> tuple[int, int]:
        """Return an episode's first day and the day after its last, in days since 1970, from its first and last steps.

        By default the episode is every row but the last, which stands for the moment after the last step.
        """
        first, last = (int(self.month_start[row] + self.day[row]) for row in (first_row, last_row))
        return first, last + 1

    def month_rows(self) -> Ints:
        """Return the index of the first step of each calendar month, followed by the total number of steps."""
        starts = self.month_start[:-1]
        return np.r_[0, 1 + np.flatnonzero(np.diff(starts)), len(starts)]


@kernel
def billed_days(calendar: Any, row: int, first_day: int, end_day: int) -> tuple[int, int]:
    """Return the range of days in a step's month, counted from 0, that an episode covers.

    ``calendar`` is any named tuple with ``month_start`` and ``month_days``. The episode's days count from 1970.
    """
    start = calendar.month_start[row]
    return max(first_day - start, 0), min(end_day - start, calendar.month_days[row])
