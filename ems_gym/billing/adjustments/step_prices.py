"""The start of the adjustments: each step's kWh, and their charge or credit at the step's own prices."""

from dataclasses import dataclass

import numpy as np

from ems_gym.billing.adjustments.base import (
    CHARGE,
    CREDIT,
    FEES,
    KWH,
    METER_KW,
    UNADJUSTED,
    AdjustmentSteps,
    BillAdjustment,
)
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.program_bill import ProgramBill, Terms
from ems_gym.model.physics import meter_cost
from ems_gym.support.compiled import Floats, Ints, kernel

_HOURS, _BUY, _SELL, _EXPORT_LIMIT = range(4)
"""The columns of the steps' values: the length in hours, the buy and sell prices, and the export limit in kW."""


@dataclass(frozen=True, eq=False)
class StepPrices(BillAdjustment):
    """Fills in the `flows` that the other adjustments change. It adds nothing to the bill itself."""

    is_netted: bool
    """Whether netting replaces these charges and credits, so that the linear program does not need them."""

    @classmethod
    def for_steps(
        cls,
        calendar: BillingCalendar,
        hours: float,
        buy: Floats,
        sell: Floats,
        export_limit_kw: Floats,
        is_netted: bool,
    ) -> "StepPrices":
        """Build the step prices from each step's buy price, sell price and export limit."""
        steps = AdjustmentSteps.of(calendar, np.full(len(buy), hours), buy, sell, export_limit_kw)
        return cls(calendar, steps, is_netted)

    def adjust(self, totals: Floats, rows: Ints, days: Ints, flows: Floats) -> None:
        """Compute each step's kWh, charge, credit and unadjusted bill from its meter power and its fees."""
        _price_steps(self.steps.values, rows, flows)

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add variables for each step's import and export, at the step's prices."""
        if self.is_netted:
            return
        program, limits, (hours, buy, sell, _) = bill.program, bill.limits, self.steps.values[:-1].T
        steps = np.arange(len(buy))
        most_in_kw, most_out_kw = limits.highest_kw.clip(0), (-limits.lowest_kw).clip(0, limits.export_limit_kw)
        bill.imports, exports = (
            program.add_variables(np.zeros(len(steps)), high=kw) for kw in (most_in_kw, most_out_kw)
        )
        balances = bill.meter_rows(steps, steps, 1.0, len(steps), curtailed=True)
        program.add_coefficients(balances, bill.imports, -1.0)
        program.add_coefficients(balances, exports, 1.0)
        # Where it would pay to import and export at once, the two are limited to their convex hull.
        bill.limit_to_convex_hull(bill.imports, most_in_kw, exports, most_out_kw, where=sell > buy)
        bill.charges.append(Terms(steps, bill.imports, hours * buy))
        bill.credits.append(Terms(steps, exports, hours * sell))


@kernel
def _price_steps(values: Floats, rows: Ints, flows: Floats) -> None:
    """Write each lane's kWh after curtailment, its charge and credit, and its unadjusted bill into ``flows``."""
    for lane in range(flows.shape[1]):
        first = rows[lane * len(rows) // flows.shape[1]]
        for step in range(len(flows) if first >= 0 else 0):
            flow, prices = flows[step, lane], values[first + step]
            kwh = flow[KWH] = prices[_HOURS] * max(flow[METER_KW], -prices[_EXPORT_LIMIT])
            flow[CHARGE], flow[CREDIT] = (
                meter_cost(kwh, prices[_BUY], 0.0, 0.0),
                -meter_cost(kwh, 0.0, prices[_SELL], 0.0),
            )
            flow[UNADJUSTED] = flow[CHARGE] - flow[CREDIT] + flow[FEES]
