"""The peak and fixed charges of a whole episode, month by month."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, Ints, allocating_kernel
from ems_gym.model.peaks import (
    MOST_DAYS,
    Billing,
    Fees,
    billed_days,
    book,
    fee,
    free_peak,
    is_past_the_steps,
    month_peak,
)


class Item(NamedTuple):
    """One charge in one month."""

    month: str
    charge: int
    share: float
    """The part of the month that the episode holds."""
    rows: Ints
    """The steps that count towards the peak."""


@dataclass(frozen=True, eq=False)
class Statement:
    """The charges of some whole days. ``billing`` has a row for each step, and one for the moment after the last."""

    fees: Fees
    billing: Billing

    def part(self, first: int, end: int) -> "Statement":
        """That of these steps."""
        return Statement(self.fees, Billing._make(values[first : end + 1] for values in self.billing))

    @property
    def _days(self) -> tuple[int, int]:
        days = self.billing.month_start[[0, -2]] + self.billing.day[[0, -2]]
        return int(days[0]), int(days[1]) + 1

    @cached_property
    def month_rows(self) -> Ints:
        """The first step of each month, and the number of steps."""
        starts = self.billing.month_start[:-1]
        return np.r_[0, 1 + np.flatnonzero(np.diff(starts)), len(starts)]

    @cached_property
    def items(self) -> list[Item]:
        billing, items = self.billing, []
        for row, end_row in zip(self.month_rows[:-1], self.month_rows[1:], strict=True):
            first, end = billed_days(billing, row, *self._days)
            month = str(np.datetime64(int(billing.month_start[row]), "D").astype("datetime64[M]"))
            for charge in np.flatnonzero(billing.applies[row]).tolist():
                rows = row + np.flatnonzero(billing.covered[row:end_row, charge])
                items.append(Item(month, charge, (end - first) / int(billing.month_days[row]), rows))
        return items

    def daily_peaks(self, item: Item, meter_kw: Floats) -> Floats:
        daily_kw = np.zeros(MOST_DAYS)
        np.maximum.at(daily_kw, self.billing.day[item.rows], meter_kw[item.rows])
        return daily_kw

    def peak(self, item: Item, meter_kw: Floats) -> float:
        return month_peak(self.daily_peaks(item, meter_kw), self.fees.top_days[item.charge])

    def fee(self, item: Item, peak_kw: float) -> float:
        return item.share * fee(self.fees, item.charge, peak_kw)

    def is_past_the_steps(self, item: Item, peak_kw: float) -> bool:
        return is_past_the_steps(self.fees, item.charge, peak_kw)

    def free_imports(self, meter_kw: Floats) -> Floats:
        """For each step, an import such that all steps may rise to theirs at once, and no fee does."""
        free_kw = np.full(len(meter_kw), np.inf)
        for item in self.items:
            daily_kw, peak_kw = self.daily_peaks(item, meter_kw), self.peak(item, meter_kw)
            counted_kw = np.maximum(daily_kw, np.sort(daily_kw)[-self.fees.top_days[item.charge]])
            own_kw = counted_kw[self.billing.day[item.rows]] + (free_peak(self.fees, item.charge, peak_kw) - peak_kw)
            free_kw[item.rows] = np.minimum(free_kw[item.rows], own_kw)
        return free_kw

    def step_charges(self, meter_kw: Floats) -> Floats:
        """What each step adds to the bill beside its energy, as the environment books it."""
        added = _book_all(self.fees, self.billing, *self._days, meter_kw) if self.items else 0.0
        return added + self.billing.fixed[:-1] + self.billing.least_fees[:-1]


@allocating_kernel
def _book_all(fees: Fees, billing: Billing, first_day: int, end_day: int, meter_kw: Floats) -> Floats:
    added, daily_kw = np.empty(len(meter_kw)), np.zeros((len(fees.per_kw), MOST_DAYS))
    for row in range(len(meter_kw)):
        added[row] = book(fees, billing, row, first_day, end_day, daily_kw, meter_kw[row])[0]
    return added
