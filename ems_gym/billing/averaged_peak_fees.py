"""Peak charges whose metering interval spans several readings, as when a 15-minute peak is billed on 5-minute data.

The readings of each interval are averaged. The reading that ends the interval is billed for that mean by `PeakFees`,
and the others count as no import.
"""

import datetime as dt
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.monthly_charge import WITH_BATTERY, WITHOUT_BATTERY, Booking
from ems_gym.billing.peak_fees import PeakFees, PeakStepArrays
from ems_gym.billing.peak_rates import MAX_MONTH_DAYS
from ems_gym.billing.program_bill import ProgramBill
from ems_gym.support.clock import clock_at
from ems_gym.support.compiled import Floats, Ints


class AveragedStepArrays(NamedTuple):
    """The fields of `PeakStepArrays`, followed by the ends of the metering intervals."""

    month_start: Ints
    month_days: Ints
    day: Ints
    covered: NDArray[np.bool_]
    applies: NDArray[np.bool_]
    minimum_fees: Floats
    averaged: Ints
    """The number of readings in the metering interval that this reading ends, or 0 if it ends none."""


class AveragedPeakFees(PeakFees):
    """Peak charges on the mean import of each metering interval.

    The running totals have one more row than those of `PeakFees`. Its first entry sums the current interval's readings.
    """

    @classmethod
    def over_intervals(
        cls, peaks: PeakFees, starts: Ints, interval_seconds: int, zone: dt.tzinfo | None
    ) -> "AveragedPeakFees":
        """Group the readings of peak charges into metering intervals, which are aligned with the local clock.

        An interval counts towards a peak if any of its readings lies within the charge's hours.
        """
        interval_starts = starts - clock_at(starts, zone).second % interval_seconds
        firsts = np.r_[0, 1 + np.flatnonzero(np.diff(interval_starts))]
        counts, averaged = np.diff(firsts, append=len(starts)), np.zeros(len(starts), np.int64)
        averaged[firsts + counts - 1] = counts
        covered = np.logical_or.reduceat(peaks.steps.covered, firsts).repeat(counts, axis=0)
        steps = AveragedStepArrays._make([*peaks.steps._replace(covered=covered), averaged])
        return cls(peaks.calendar, steps, peaks.fees)

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one episode's totals: a row of daily peaks for each charge, and a row for the running sum."""
        return len(self.fees.per_kw) + 1, MAX_MONTH_DAYS

    def daily_peaks_in(self, totals: Floats) -> Floats:
        """Return the daily peaks within the running totals, without the row for the current interval's sum."""
        return totals[:, :, :-1]

    @cached_property
    def kernel_arguments(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The peak charges' rates and the fields of `PeakStepArrays`, as plain tuples."""
        return tuple(self.fees), self.steps[: len(PeakStepArrays._fields)]

    def book(self, totals: Floats, rows: Ints, days: Ints, net_kw: float, meter_kw: float) -> Booking:
        """Add one reading to the first episode's metering interval, and bill the interval's mean if it ends."""
        sums = totals[0, :, -1, 0]
        sums[WITH_BATTERY] += meter_kw
        sums[WITHOUT_BATTERY] += net_kw
        net_kw = meter_kw = 0.0
        if count := self.steps.averaged.item(rows.item(0)):
            net_kw, meter_kw = sums.item(WITHOUT_BATTERY) / count, sums.item(WITH_BATTERY) / count
            sums[:] = 0.0
        return super().book(self.daily_peaks_in(totals), rows, days, net_kw, meter_kw)

    def book_all(
        self, totals: Floats, rows: Ints, days: Ints, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_]
    ) -> Booking:
        """Add one reading to each active episode's metering interval, and bill the means of the intervals that end."""
        sums, counts = totals[:, :, -1, 0].T, self.steps.averaged[rows] * active
        sums[WITH_BATTERY] += meter_kw * active
        sums[WITHOUT_BATTERY] += net_kw * active
        means = np.ascontiguousarray(sums * (counts > 0) / np.maximum(counts, 1))
        sums[:, counts > 0] = 0.0
        return super().book_all(
            self.daily_peaks_in(totals), rows, days, means[WITHOUT_BATTERY], means[WITH_BATTERY], active
        )

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return, for each reading, the import in kW to which all readings may rise without raising a peak fee."""
        free_kw, ends = super().free_imports(meter_kw), self._interval_ends
        return np.append(free_kw[ends], np.inf)[ends.searchsorted(np.arange(len(meter_kw)))]

    def _import_rows(self, bill: ProgramBill, rows: Ints) -> Ints:
        """Add the constraint ``mean import <= 0`` for each metering interval that ends with one of these readings."""
        counts = self.steps.averaged[rows]
        interval_of = np.arange(len(rows)).repeat(counts)
        readings = (rows + 1 - counts.cumsum())[interval_of] + np.arange(len(interval_of))
        return bill.meter_rows(interval_of, readings, 1 / counts[interval_of], len(rows))

    def _billed_rows(self, rows: Ints) -> Ints:
        """Return those of the readings within a peak charge's hours that end a metering interval."""
        return rows[self.steps.averaged[rows] > 0]

    @cached_property
    def _interval_ends(self) -> Ints:
        """The index of the last reading of each metering interval that ends within the episode."""
        return np.flatnonzero(self.steps.averaged[:-1])

    def _metered(self, meter_kw: Floats) -> Floats:
        """Return each metering interval's mean power in kW at the reading that ends it, and 0 at the other readings."""
        ends, means_kw = self._interval_ends, np.zeros(len(meter_kw))
        if len(ends):
            means_kw[ends] = np.add.reduceat(meter_kw[: ends[-1] + 1], np.r_[0, ends[:-1] + 1])
            means_kw[ends] /= self.steps.averaged[ends]
        return means_kw
