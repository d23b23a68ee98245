"""The collection of all of a tariff's monthly charges over a range of consecutive steps."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ems_gym.billing.averaged_peak_fees import AveragedPeakFees
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.fixed_fees import FixedFees
from ems_gym.billing.monthly_charge import MonthlyCharge
from ems_gym.billing.peak_fees import FeeStepLimits, PeakFees, peak_window_coverage
from ems_gym.billing.tariff import Tariff, peak_interval_seconds
from ems_gym.support.compiled import Floats, Ints


@dataclass(frozen=True, eq=False)
class Statement:
    """All of a tariff's monthly charges (peak and fixed) over a range of consecutive steps, with their calendar.

    The arrays have a row for each step, and one more for the moment after the last step.
    """

    calendar: BillingCalendar
    charges: tuple[MonthlyCharge, ...]

    @classmethod
    def for_tariff(
        cls, tariff: Tariff, starts: Ints, step_seconds: int, zone: dt.tzinfo | None, average_peaks: bool = False
    ) -> "Statement":
        """Build a tariff's monthly charges for steps with the given start times, in seconds since 1970.

        Peaks are those of single steps or, with ``average_peaks``, of the tariff's metering intervals.
        """
        calendar, charges = BillingCalendar.for_steps(starts, zone), list[MonthlyCharge]()
        if tariff.peaks:
            peaks = PeakFees.for_tariff(tariff, calendar, peak_window_coverage(tariff, starts, step_seconds, zone)[0])
            if average_peaks and (interval := peak_interval_seconds(tariff)):
                peaks = AveragedPeakFees.over_intervals(peaks, starts, interval, zone)
            charges.append(peaks)
        if tariff.daily_charge or tariff.monthly_charge:
            charges.append(FixedFees.for_tariff(tariff, calendar))
        return cls(calendar, tuple(charges))

    @classmethod
    def concatenate(cls, statements: Sequence["Statement"]) -> "Statement":
        """Join several statements of one tariff's monthly charges end to end, as for the sites of one environment."""
        calendar = _concatenate_fields([item.calendar for item in statements])
        kinds = zip(*(item.charges for item in statements), strict=True)
        return cls(
            calendar,
            tuple(
                charges[0].with_steps(calendar, _concatenate_fields([item.steps for item in charges]))
                for charges in kinds
            ),
        )

    def part(self, first: int, end: int) -> "Statement":
        """Return an independent copy of the monthly charges for the steps from ``first`` up to, excluding, ``end``."""
        calendar = _slice_fields(self.calendar, first, end + 1)
        return Statement(
            calendar,
            tuple(charge.with_steps(calendar, _slice_fields(charge.steps, first, end + 1)) for charge in self.charges),
        )

    @cached_property
    def peaks(self) -> PeakFees | None:
        """The tariff's peak charges as one `PeakFees` object, or ``None`` if the tariff has none."""
        return next((charge for charge in self.charges if isinstance(charge, PeakFees)), None)

    @property
    def depends_on_meter(self) -> bool:
        """Whether any of the monthly charges depends on the meter readings, so that the battery can change it."""
        return any(charge.depends_on_meter for charge in self.charges)

    def with_fee_steps(self, limits: FeeStepLimits, tolerance_kw: float) -> "Statement":
        """Return a copy of the monthly charges whose linear program may choose only the given peak fee steps."""
        charges = (
            charge.restricted_to(limits, tolerance_kw) if isinstance(charge, PeakFees) else charge
            for charge in self.charges
        )
        return replace(self, charges=tuple(charges))

    def step_charges(self, meter_kw: Floats) -> Floats:
        """Return what the monthly charges add to each step's bill, as the environment books them."""
        return np.sum([charge.step_costs(meter_kw) for charge in self.charges], axis=0)

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return, for each step, the import in kW to which all steps may rise together at no extra monthly charge."""
        return np.min([charge.free_imports(meter_kw) for charge in self.charges], axis=0)


def _slice_fields(arrays: Any, first: int, end: int) -> Any:
    """Return a named tuple of arrays with a copy of rows ``first`` to ``end`` (exclusive) of each field."""
    return arrays._make(values[first:end].copy() for values in arrays)


def _concatenate_fields(tables: Sequence[Any]) -> Any:
    """Concatenate several named tuples of arrays, field by field, into one named tuple."""
    return tables[0]._make(map(np.concatenate, zip(*tables, strict=True)))
