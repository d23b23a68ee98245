"""Expiring credits: exports offset only the energy charges of their own month or year, and the rest is lost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems_gym.billing.adjustments.base import (
    CHARGE,
    CREDIT,
    AdjustmentSteps,
    BillAdjustment,
    ends_month,
    ends_year,
    span_of_steps,
    year_end,
)
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.program_bill import ProgramBill, Terms
from ems_gym.billing.tariff import Tariff
from ems_gym.support.compiled import Floats, Ints, kernel

_BALANCE = 1
"""The index in the running totals, after the end of the year, of the span's energy charges less its credits."""


@dataclass(frozen=True, eq=False)
class CreditExpiry(BillAdjustment):
    """Takes back those credits that would make the energy bill of a month or a year negative."""

    name = "expired credit"
    is_yearly: bool
    year_starts: int

    @classmethod
    def for_tariff(cls, tariff: Tariff, calendar: BillingCalendar) -> "CreditExpiry":
        """Build a tariff's credit expiry over the steps of a calendar."""
        return cls(calendar, AdjustmentSteps.of(calendar), tariff.credit_expiry == "year", tariff.year_starts or 0)

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one lane's running totals."""
        return (_BALANCE + 1,)

    def adjust(self, totals: Floats, rows: Ints, days: Ints, flows: Floats) -> None:
        """Subtract the change in the span's unusable credit from each step's credit."""
        _book_expiry(self.is_yearly, self.year_starts, self.steps.dates, totals, rows, flows)

    def closing_month(self, totals: Floats, row: int) -> int:
        """Return the month, counted since 1970, at whose start the open month or billing year ends."""
        if not self.is_yearly:
            return super().closing_month(totals, row)
        return year_end(self.steps.dates, row, self.year_starts, totals)

    def shown_totals(self, totals: Floats) -> dict[str, Any]:
        """Return the span's ``energy_balance``: its energy charges less its credits, before any of them expire."""
        return {"energy_balance": float(totals[_BALANCE])}

    def enter_totals(self, totals: Floats, shown: Mapping[str, Any], row: int, days: Ints) -> None:
        """Set the span's energy balance."""
        totals[_BALANCE] = shown["energy_balance"]

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add a variable for each span's lost credit, which is at least its credits less its charges."""
        spans = span_of_steps(self.steps.dates, self.year_starts if self.is_yearly else None)
        firsts = np.r_[0, 1 + np.flatnonzero(np.diff(spans))]
        lost, rows = (
            bill.program.add_variables(np.zeros(len(firsts))),
            bill.program.add_inequalities(np.zeros(len(firsts))),
        )
        bill.credits.append(Terms.of(firsts, lost, -1.0))
        bill.add_to_rows(rows[spans], bill.credits, 1.0)
        bill.add_to_rows(rows[spans], bill.charges, -1.0)


@kernel
def _book_expiry(is_yearly: bool, year_starts: int, dates: Ints, totals: Floats, rows: Ints, flows: Floats) -> None:
    """Add each lane's charge less its credit to its balance, and take back the credit that makes that negative."""
    for lane in range(len(totals)):
        first, state = rows[lane * len(rows) // len(totals)], totals[lane]
        for step in range(len(flows) if first >= 0 else 0):
            flow, lost_before = flows[step, lane], max(-state[_BALANCE], 0.0)
            state[_BALANCE] += flow[CHARGE] - flow[CREDIT]
            flow[CREDIT] -= max(-state[_BALANCE], 0.0) - lost_before
            if ends_year(dates, first + step, year_starts, state) if is_yearly else ends_month(dates, first + step):
                state[_BALANCE] = 0.0
