"""The interface of a monthly charge: any part of the bill that is not a price for each kWh.

The environment, the itemised bill and the perfect-foresight bound all ask the same object, so they cannot disagree. To
add a kind of charge, subclass `MonthlyCharge` in a new file, and build it in `Statement.for_tariff`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.linear_program import Programme
from ems_gym.support.compiled import Floats, Ints

WITH_BATTERY, WITHOUT_BATTERY = range(2)
"""Running totals are kept twice along their second axis, so that each step's saving is known."""

Booking = tuple[Any, Any, Any, bool]
"""What booking a step adds to the bill, as numbers or as arrays over episodes: the part that depends on the meter,
the same without a battery, and the part that no action changes. The last entry asks for the charge's ``warning``."""

ImportRows = Callable[[Ints], Ints]
"""Adds the constraint ``import <= 0`` to a linear program for each given step, and returns those rows. A charge then
subtracts its own variables from the left side."""


@dataclass(frozen=True, eq=False)
class MonthlyCharge(ABC):
    """One kind of charge over some consecutive steps.

    A step pays the change in what the charge would bill if the month ended now. The running totals behind that are an
    array of shape ``(episodes, 2, *totals_shape)``, which a `Ledger` owns and the booking methods update.
    """

    calendar: BillingCalendar
    steps: Any
    """A named tuple of the charge's own arrays. Like the calendar, they have one more row than there are steps."""

    warning = ""
    """The text of the `Notice` that a booking can ask for."""

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one episode's running totals."""
        return (0,)

    @property
    def depends_on_meter(self) -> bool:
        """Whether the battery can change this charge. If no charge depends on it, the bound needs no linear program."""
        return False

    @abstractmethod
    def book(self, totals: Floats, rows: Ints, days: Ints, net_kw: float, meter_kw: float) -> Booking:
        """Book one step of the first episode. ``rows`` has each episode's step, and ``days`` its first and end day."""

    @abstractmethod
    def book_all(
        self, totals: Floats, rows: Ints, days: Ints, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_]
    ) -> Booking:
        """Book one step of every active episode. The others are billed nothing."""

    @abstractmethod
    def step_costs(self, meter_kw: Floats) -> Floats:
        """Return what each step would be billed, as `book` does, in an episode with these meter readings."""

    @abstractmethod
    def itemise(self, meters_kw: Sequence[Floats]) -> dict[str, Any]:
        """Return the charge's entries of an itemised bill, as means over runs with these meter readings."""

    @abstractmethod
    def add_to_program(self, program: Programme, import_rows: ImportRows) -> None:
        """Add the charge's variables, constraints and costs to the bound's linear program."""

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return an import for each step, such that all steps may rise to theirs without raising this charge."""
        return np.full(len(meter_kw), np.inf)

    def on_steps(self, calendar: BillingCalendar, steps: Any) -> Self:
        """Return the same charge over other steps."""
        return replace(self, calendar=calendar, steps=steps)
