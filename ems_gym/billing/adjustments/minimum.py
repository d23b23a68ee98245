"""The monthly minimum: a top-up that raises a month's bill, with all its charges, to a minimum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems_gym.billing.adjustments.base import (
    CHARGE,
    CONSTANT,
    CREDIT,
    FEES,
    AdjustmentSteps,
    BillAdjustment,
    ends_month,
    month_share,
    span_of_steps,
)
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.program_bill import ProgramBill
from ems_gym.billing.tariff import Tariff
from ems_gym.support.compiled import Floats, Ints, kernel

_BILL, _HAS_BEGUN = range(2)
"""Indices in the running totals: the month's bill before its top-up, and whether its minimum has been booked."""


@dataclass(frozen=True, eq=False)
class MonthlyMinimum(BillAdjustment):
    """Books a month's minimum at its first step, and then cancels the month's other charges until they reach it."""

    name = "minimum"
    minimum: float
    counts_credit: bool
    """Whether credits lower the month's bill. Under rollover they do not, since they are paid when the year ends."""

    @classmethod
    def for_tariff(cls, tariff: Tariff, calendar: BillingCalendar) -> "MonthlyMinimum":
        """Build a tariff's monthly minimum over the steps of a calendar."""
        return cls(calendar, AdjustmentSteps.of(calendar), tariff.monthly_minimum, tariff.netting != "rollover")

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one lane's running totals."""
        return (_HAS_BEGUN + 1,)

    def adjust(self, totals: Floats, rows: Ints, days: Ints, flows: Floats) -> None:
        """Add the change in the month's top-up to each step's fees."""
        _book_minimum(self.minimum, self.counts_credit, self.steps.dates, totals, rows, days, flows)

    def shown_totals(self, totals: Floats) -> dict[str, Any]:
        """Return the ``month_bill``: all of the month's charges so far, before any top-up."""
        return {"month_bill": float(totals[_BILL])}

    def enter_totals(self, totals: Floats, shown: Mapping[str, Any], row: int, days: Ints) -> None:
        """Set the month's bill so far."""
        totals[_BILL], totals[_HAS_BEGUN] = shown["month_bill"], 1.0

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add a variable for each month's top-up, which is at least the minimum less the month's other charges."""
        days, firsts = np.array(self.calendar.episode_days()), self.calendar.month_rows()[:-1]
        minimums = self.minimum * np.array([month_share(self.steps.dates, row, days) for row in firsts])
        rows = bill.program.add_inequalities(-minimums)
        bill.program.add_coefficients(rows, bill.program.add_variables(np.ones(len(rows))), -1.0)
        row_of_step = rows[span_of_steps(self.steps.dates, None)]
        bill.add_to_rows(row_of_step, [*bill.charges, *bill.fees], -1.0)
        bill.add_to_rows(row_of_step, bill.credits if self.counts_credit else [], 1.0)


@kernel
def _book_minimum(
    minimum: float, counts_credit: bool, dates: Ints, totals: Floats, rows: Ints, days: Ints, flows: Floats
) -> None:
    """Add each lane's charges to its month's bill, and the change in the top-up to its fees."""
    for lane in range(len(totals)):
        episode, state = lane * len(rows) // len(totals), totals[lane]
        for step in range(len(flows) if rows[episode] >= 0 else 0):
            flow, row = flows[step, lane], rows[episode] + step
            floor = minimum * month_share(dates, row, days[episode])
            if not state[_HAS_BEGUN]:
                flow[CONSTANT], state[_HAS_BEGUN] = floor, 1.0
            top_up_before = max(floor - state[_BILL], 0.0)
            state[_BILL] += flow[CHARGE] + flow[FEES] - counts_credit * flow[CREDIT]
            flow[FEES] += max(floor - state[_BILL], 0.0) - top_up_before
            if ends_month(dates, row):
                state[_BILL] = state[_HAS_BEGUN] = 0.0
