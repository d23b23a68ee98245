"""The tariff's fixed daily and monthly charges."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.monthly_charge import Booking, SeparateCharge
from ems_gym.billing.program_bill import ProgramBill, Terms
from ems_gym.billing.tariff import Tariff
from ems_gym.support.compiled import Floats, Ints


class FixedFeeArrays(NamedTuple):
    """Each step's share of the tariff's fixed daily and monthly charges."""

    amount: Floats


class FixedFees(SeparateCharge):
    """Fixed charges, spread evenly over the steps of each day and the days of each month."""

    @classmethod
    def for_tariff(cls, tariff: Tariff, calendar: BillingCalendar) -> "FixedFees":
        """Build the fixed charges by spreading a tariff's daily and monthly charge over the steps of a calendar."""
        amount = tariff.daily_charge * calendar.share_of_day + tariff.monthly_charge * calendar.share_of_month
        return cls(calendar, FixedFeeArrays(amount))

    def book(self, totals: Floats, rows: Ints, days: Ints, net_kw: float, meter_kw: float) -> Booking:
        """Return the step's share of the fixed charges. There are no running totals to update."""
        return 0.0, 0.0, self.steps.amount.item(rows.item(0)), False

    def book_all(
        self, totals: Floats, rows: Ints, days: Ints, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_]
    ) -> Booking:
        """Return each active episode's share of the fixed charges for its step."""
        return 0.0, 0.0, self.steps.amount[rows] * active, False

    def step_costs(self, meter_kw: Floats) -> Floats:
        """Return each step's share of the fixed charges, which does not depend on the meter."""
        return self.steps.amount[:-1]

    def itemise(self, meters_kw: Sequence[Floats]) -> dict[str, Any]:
        """Return the episode's total of fixed charges, as ``fixed_bill``."""
        return {"fixed_bill": math.fsum(self.steps.amount[:-1])}

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add the episode's total of fixed charges to the program's objective, as a constant."""
        firsts = self.calendar.month_rows()[:-1]
        bill.program.constant_cost += float(self.steps.amount[:-1].sum())
        bill.fees.append(Terms.of(firsts, bill.one, np.add.reduceat(self.steps.amount[:-1], firsts)))
