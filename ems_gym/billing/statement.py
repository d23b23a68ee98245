"""All of a tariff's monthly charges over some consecutive steps."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.fixed_fees import FixedFees
from ems_gym.billing.monthly_charge import MonthlyCharge
from ems_gym.billing.peak_fees import Limits, PeakFees, coverage
from ems_gym.billing.tariff import Tariff
from ems_gym.support.compiled import Floats, Ints


@dataclass(frozen=True, eq=False)
class Statement:
    """The monthly charges of some steps. Their arrays have a row for each step, and one for the moment after them."""

    calendar: BillingCalendar
    charges: tuple[MonthlyCharge, ...]

    @classmethod
    def for_tariff(cls, tariff: Tariff, starts: Ints, step_seconds: int, zone: dt.tzinfo | None) -> "Statement":
        """Build a tariff's monthly charges for steps that start at these times, in seconds since 1970."""
        calendar, charges = BillingCalendar.for_steps(starts, zone), list[MonthlyCharge]()
        if tariff.peaks:
            charges.append(PeakFees.for_tariff(tariff, calendar, coverage(tariff, starts, step_seconds, zone)[0]))
        if tariff.daily_charge or tariff.monthly_charge:
            charges.append(FixedFees.for_tariff(tariff, calendar))
        return cls(calendar, tuple(charges))

    @classmethod
    def concatenate(cls, statements: Sequence["Statement"]) -> "Statement":
        """Join statements of one tariff end to end, as for the sites of one environment."""
        calendar = _concatenated([one.calendar for one in statements])
        kinds = zip(*(one.charges for one in statements), strict=True)
        return cls(
            calendar, tuple(own[0].on_steps(calendar, _concatenated([one.steps for one in own])) for own in kinds)
        )

    def part(self, first: int, end: int) -> "Statement":
        """Return the statement for the steps from ``first`` up to ``end``. It shares no array with this one."""
        calendar = _sliced(self.calendar, first, end + 1)
        return Statement(
            calendar, tuple(one.on_steps(calendar, _sliced(one.steps, first, end + 1)) for one in self.charges)
        )

    @cached_property
    def peaks(self) -> PeakFees | None:
        """The peak charges, or ``None`` if the tariff has none."""
        return next((charge for charge in self.charges if isinstance(charge, PeakFees)), None)

    @property
    def depends_on_meter(self) -> bool:
        """Whether the battery can change any of the charges."""
        return any(charge.depends_on_meter for charge in self.charges)

    def with_fee_steps(self, limits: Limits, tolerance_kw: float) -> "Statement":
        """Return the statement for a linear program in which stepped peak fees may choose only these fee steps."""
        charges = (
            one.restricted_to(limits, tolerance_kw) if isinstance(one, PeakFees) else one for one in self.charges
        )
        return replace(self, charges=tuple(charges))

    def step_charges(self, meter_kw: Floats) -> Floats:
        """Return what the monthly charges add to each step's bill, as the environment books them."""
        return np.sum([charge.step_costs(meter_kw) for charge in self.charges], axis=0)

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return an import for each step, such that all steps may rise to theirs without raising any charge."""
        return np.min([charge.free_imports(meter_kw) for charge in self.charges], axis=0)


def _sliced(arrays: Any, first: int, end: int) -> Any:
    """Copy some rows of each array in a named tuple."""
    return arrays._make(values[first:end].copy() for values in arrays)


def _concatenated(tables: Sequence[Any]) -> Any:
    """Join named tuples of arrays, field by field."""
    return tables[0]._make(map(np.concatenate, zip(*tables, strict=True)))
