"""The interface of a monthly charge: any part of the bill that is not a price per kWh.

The environment, the itemised bill and the perfect-foresight bound all use the same object, so they cannot disagree. To
add a kind of charge, subclass `SeparateCharge` or `BillAdjustment` in a new file, and build it in
`Statement.for_tariff`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.program_bill import ProgramBill
from ems_gym.support.compiled import Floats, Ints

WITH_BATTERY, WITHOUT_BATTERY = range(2)
"""The indices of the running billing totals with and without the battery, along the totals' second axis.

Both are kept so that each step's saving is known.
"""

Booking = tuple[Any, Any, Any, bool]
"""The amounts that one step adds to a monthly charge, as numbers or as arrays over episodes, and a warning flag.

The entries are the meter-dependent cost with the battery, the meter-dependent cost without it, the cost that no action
changes, and whether to issue the charge's ``warning``.
"""


@dataclass(frozen=True, eq=False)
class MonthlyCharge(ABC):
    """The base class of charges billed by the month, such as peak charges and tiers, over consecutive steps.

    Each step pays the change in what the charge would bill if the month ended now. The running totals needed for this
    are an array of shape ``(episodes, 2, *totals_shape)``, which a `Ledger` owns and the booking methods update.
    """

    calendar: BillingCalendar
    steps: Any
    """A named tuple of the charge's own arrays. Like the calendar, they have one more row than there are steps."""

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of the array of running totals that a monthly charge keeps for one episode; empty by default."""
        return (0,)

    @property
    def depends_on_meter(self) -> bool:
        """Whether this monthly charge depends on the meter readings, so that the battery can change it.

        If no charge does, the perfect-foresight bound needs no linear program.
        """
        return False

    @abstractmethod
    def add_to_program(self, bill: ProgramBill) -> None:
        """Add a monthly charge's variables, constraints and costs to the perfect-foresight linear program."""

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return the import in kW to which all steps may rise together without raising this monthly charge.

        There is one value for each step. The default is infinity.
        """
        return np.full(len(meter_kw), np.inf)

    def with_steps(self, calendar: BillingCalendar, steps: Any) -> Self:
        """Return a copy of this monthly charge with another calendar and other per-step arrays."""
        return replace(self, calendar=calendar, steps=steps)


@dataclass(frozen=True, eq=False)
class SeparateCharge(MonthlyCharge):
    """The base class of monthly charges that depend on no other part of the bill, such as peak and fixed fees."""

    warning = ""
    """The text of the `Notice` that is issued when a booking sets its warning flag."""

    @abstractmethod
    def book(self, totals: Floats, rows: Ints, days: Ints, net_kw: float, meter_kw: float) -> Booking:
        """Update a monthly charge's running totals with one step of the first episode, and return the amounts billed.

        ``rows`` holds each episode's current step, and ``days`` its first day and the day after its last.
        """

    @abstractmethod
    def book_all(
        self, totals: Floats, rows: Ints, days: Ints, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_]
    ) -> Booking:
        """Update a monthly charge's running totals with one step of each active episode; return the amounts billed.

        Inactive episodes are billed nothing.
        """

    @abstractmethod
    def step_costs(self, meter_kw: Floats) -> Floats:
        """Return the amount that a monthly charge bills at each step of an episode with the given meter readings."""

    @abstractmethod
    def itemise(self, meters_kw: Sequence[Floats]) -> dict[str, Any]:
        """Return a monthly charge's entries in the itemised bill, averaged over several runs' meter readings."""
