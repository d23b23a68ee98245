"""The collection of all of a tariff's monthly charges over a range of consecutive steps."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ems_gym.billing.adjustments.base import CONSTANT, FEES, FLOW_COUNT, METER_KW, BillAdjustment, adjustment_of
from ems_gym.billing.adjustments.expiry import CreditExpiry
from ems_gym.billing.adjustments.minimum import MonthlyMinimum
from ems_gym.billing.adjustments.netting import Netting
from ems_gym.billing.adjustments.step_prices import StepPrices
from ems_gym.billing.adjustments.tiers import Tiers
from ems_gym.billing.averaged_peak_fees import AveragedPeakFees
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.fixed_fees import FixedFees
from ems_gym.billing.monthly_charge import MonthlyCharge, SeparateCharge
from ems_gym.billing.peak_fees import FeeStepLimits, PeakFees, peak_window_coverage
from ems_gym.billing.tariff import Tariff, has_adjustments, has_billing_year, peak_interval_seconds
from ems_gym.support.compiled import Floats, Ints


@dataclass(frozen=True, eq=False)
class Statement:
    """All of a tariff's monthly charges over a range of consecutive steps, with their calendar.

    The arrays have a row for each step, and one more for the moment after the last step.
    """

    calendar: BillingCalendar
    charges: tuple[MonthlyCharge, ...]
    """The separate charges, followed by the adjustments in the order in which they apply."""
    links_months: bool = False
    """Whether kWh or credits carry from one month into the next, so that a month cannot be billed alone."""

    @classmethod
    def for_tariff(
        cls,
        tariff: Tariff,
        starts: Ints,
        step_seconds: int,
        zone: dt.tzinfo | None,
        average_peaks: bool = False,
        market: tuple[Floats, Floats, Floats] | None = None,
    ) -> "Statement":
        """Build a tariff's monthly charges for steps with the given start times, in seconds since 1970.

        Peaks are those of single steps or, with ``average_peaks``, of the tariff's metering intervals. Adjustments need
        the ``market``: each step's buy price, sell price and export limit in kW.
        """
        calendar, charges = BillingCalendar.for_steps(starts, zone), list[MonthlyCharge]()
        if tariff.peaks:
            peaks = PeakFees.for_tariff(tariff, calendar, peak_window_coverage(tariff, starts, step_seconds, zone)[0])
            if average_peaks and (interval := peak_interval_seconds(tariff)):
                peaks = AveragedPeakFees.over_intervals(peaks, starts, interval, zone)
            charges.append(peaks)
        if tariff.daily_charge or tariff.monthly_charge:
            charges.append(FixedFees.for_tariff(tariff, calendar))
        if has_adjustments(tariff):
            assert market is not None
            is_netted = tariff.netting != "step"
            charges.append(StepPrices.for_steps(calendar, step_seconds / 3600, *market, is_netted))
            if is_netted or tariff.tiers:
                charges.append(
                    (Netting if is_netted else Tiers).for_tariff(tariff, calendar, starts, step_seconds, zone)
                )
            if tariff.credit_expiry:
                charges.append(CreditExpiry.for_tariff(tariff, calendar))
            if tariff.monthly_minimum:
                charges.append(MonthlyMinimum.for_tariff(tariff, calendar))
        return cls(calendar, tuple(charges), has_billing_year(tariff))

    @classmethod
    def concatenate(cls, statements: Sequence["Statement"]) -> "Statement":
        """Join several statements of one tariff's monthly charges end to end, as for the sites of one environment."""
        calendar = _concatenate_fields([item.calendar for item in statements])
        kinds = zip(*(item.charges for item in statements), strict=True)
        return replace(
            statements[0],
            calendar=calendar,
            charges=tuple(
                charges[0].with_steps(calendar, _concatenate_fields([item.steps for item in charges]))
                for charges in kinds
            ),
        )

    def part(self, first: int, end: int) -> "Statement":
        """Return an independent copy of the monthly charges for the steps from ``first`` up to, excluding, ``end``."""
        calendar = _slice_fields(self.calendar, first, end + 1)
        return replace(
            self,
            calendar=calendar,
            charges=tuple(
                charge.with_steps(calendar, _slice_fields(charge.steps, first, end + 1)) for charge in self.charges
            ),
        )

    @cached_property
    def separate_charges(self) -> tuple[SeparateCharge, ...]:
        """The charges that depend on no other part of the bill."""
        return tuple(charge for charge in self.charges if isinstance(charge, SeparateCharge))

    @cached_property
    def adjustments(self) -> tuple[BillAdjustment, ...]:
        """The charges that change the bill according to its running totals, in the order in which they apply."""
        return tuple(charge for charge in self.charges if isinstance(charge, BillAdjustment))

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
        fees = self._step_fees(meter_kw)
        return fees + sum(self._step_adjustments(meter_kw, fees).values())

    def itemise(self, meters_kw: Sequence[Floats]) -> dict[str, Any]:
        """Return the monthly charges' entries in the itemised bill, averaged over several runs' meter readings.

        Besides the ``minimum_bill``, the adjustments are part of the energy bill, and are listed as ``energy_details``.
        """
        parts: dict[str, Any] = {}
        for charge in self.separate_charges:
            parts |= charge.itemise(meters_kw)
        if self.adjustments:
            runs = [self._step_adjustments(meter_kw, self._step_fees(meter_kw)) for meter_kw in meters_kw]
            details = {name: float(np.mean([run[name].sum() for run in runs])) for name in runs[0]}
            parts |= {"minimum_bill": details.pop(MonthlyMinimum.name, 0.0), "energy_details": details}
        return parts

    def _step_fees(self, meter_kw: Floats) -> Floats:
        """Return the peak and fixed fees of each step."""
        return sum((charge.step_costs(meter_kw) for charge in self.separate_charges), np.zeros(len(meter_kw)))

    def _step_adjustments(self, meter_kw: Floats, fees: Floats) -> dict[str, Floats]:
        """Return what each adjustment adds to each step's bill, by the adjustment's name."""
        if not self.adjustments:
            return {}
        flows, added, before = np.zeros((len(meter_kw), 1, FLOW_COUNT)), {}, np.zeros(len(meter_kw))
        flows[:, 0, METER_KW], flows[:, 0, FEES] = meter_kw, fees
        for adjustment in self.adjustments:
            totals, days = np.zeros((1, *adjustment.totals_shape)), np.array([self.calendar.episode_days()])
            adjustment.adjust(totals, np.zeros(1, np.int64), days, flows)
            after = adjustment_of(flows[:, 0]) + flows[:, 0, CONSTANT]
            added[adjustment.name], before = after - before, after
        return {name: amounts for name, amounts in added.items() if name}

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return, for each step, the import in kW to which all steps may rise together at no extra monthly charge."""
        return np.min([charge.free_imports(meter_kw) for charge in self.charges], axis=0)


def _slice_fields(arrays: Any, first: int, end: int) -> Any:
    """Return a named tuple of arrays with a copy of rows ``first`` to ``end`` (exclusive) of each field."""
    return arrays._make(values[first:end].copy() for values in arrays)


def _concatenate_fields(tables: Sequence[Any]) -> Any:
    """Concatenate several named tuples of arrays, field by field, into one named tuple."""
    return tables[0]._make(map(np.concatenate, zip(*tables, strict=True)))
