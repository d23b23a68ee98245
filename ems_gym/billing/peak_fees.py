"""Peak charges, also called demand charges, as a `MonthlyCharge`. ``peak_rates.py`` has the formula for the fee."""

import datetime as dt
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import BillingCalendar, billed_days
from ems_gym.billing.linear_program import Programme
from ems_gym.billing.monthly_charge import WITH_BATTERY, WITHOUT_BATTERY, Booking, ImportRows, MonthlyCharge
from ems_gym.billing.peak_charge import fees_of
from ems_gym.billing.peak_rates import (
    MOST_DAYS,
    TOLERANCE_KW,
    Fees,
    fee,
    free_peak,
    is_past_the_steps,
    month_peak,
)
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import pieces_of, window_of
from ems_gym.support.compiled import Floats, Ints, allocating_kernel

Limits = Mapping[tuple[str, int], Sequence[float]]
"""For each month and each charge with a stepped fee, the upper limits in kW of the fee steps that it may choose."""


class PeakSteps(NamedTuple):
    """What booking a peak needs to know of each step. The first three repeat the calendar, for the kernels."""

    month_start: Ints
    month_days: Ints
    day: Ints
    covered: NDArray[np.bool_]
    """For each charge, whether the step counts towards its peak."""
    applies: NDArray[np.bool_]
    """For each charge, whether it is billed in the step's month."""
    least_fees: Floats
    """The step's share of the fees that are due even with a peak of zero."""


class BilledPeak(NamedTuple):
    """One peak charge in one month."""

    month: str
    charge: int
    share: float
    """The share of the month's days that the episode covers."""
    rows: Ints
    """The steps that count towards the peak."""


def coverage(tariff: Tariff, starts: Ints, step_seconds: int, zone: dt.tzinfo | None) -> tuple[NDArray[np.bool_], Ints]:
    """Return whether each step overlaps each peak charge's hours, and the steps that do so only in part."""
    windows = [window_of(one.hours, one.days, one.months) for one in tariff.peaks]
    pieces = pieces_of(starts, step_seconds, zone, windows, tariff.holidays)
    covered, in_part = np.zeros((len(starts), len(windows)), bool), np.empty(0, np.int64)
    for charge, window in enumerate(windows):
        within = window[pieces.places]
        covered[pieces.step[within], charge] = True
        in_part = np.union1d(in_part, pieces.uneven(within))
    return covered, in_part


@dataclass(frozen=True, eq=False)
class PeakFees(MonthlyCharge):
    """All of a tariff's peak charges. The running totals are each charge's peak import on each day of the month."""

    fees: Fees
    allowed_limits: Limits = field(default_factory=dict)
    """The fee steps among which the bound's linear program chooses."""
    tolerance_kw: float = 0.0
    """By how much a peak may exceed the limit of its fee step in that program."""

    warning = "A month's peak is above the last step of its charge, and pays the last fee."

    @classmethod
    def for_tariff(cls, tariff: Tariff, calendar: BillingCalendar, covered: NDArray[np.bool_]) -> "PeakFees":
        """Build a tariff's peak charges over the steps of a calendar. ``covered`` comes from `coverage`."""
        fees, month_numbers = fees_of(tariff.peaks), calendar.months.astype(np.int64) % 12 + 1
        applies = np.column_stack([np.isin(month_numbers, one.months) for one in tariff.peaks])
        least = applies @ np.array([fee(fees, charge, 0.0) for charge in range(len(tariff.peaks))], np.float64)
        return cls(
            calendar, PeakSteps(*calendar[:3], covered & applies, applies, least * calendar.share_of_month), fees
        )

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one episode's daily peaks: a row for each charge, and a column for each day of the month."""
        return len(self.fees.per_kw), MOST_DAYS

    @property
    def depends_on_meter(self) -> bool:
        """Whether any peak charge is billed in a month of the episode."""
        return bool(self._billed_peaks)

    @cached_property
    def kernel_arguments(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The `Fees` and the `PeakSteps` as plain tuples, which numba accepts much faster than named ones."""
        return tuple(self.fees), tuple(self.steps)

    def book(self, totals: Floats, rows: Ints, days: Ints, net_kw: float, meter_kw: float) -> Booking:
        """Enter one step's import in the first episode's daily peaks, and return what that adds to the fees."""
        fees, steps = self.kernel_arguments
        return _book_episode(fees, steps, totals, rows, days, 0, net_kw, meter_kw)

    def book_all(
        self, totals: Floats, rows: Ints, days: Ints, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_]
    ) -> Booking:
        """Enter one step's import in the daily peaks of each active episode, and return what that adds to the fees."""
        amounts, is_past = _book_episodes(*self.kernel_arguments, totals, rows, days, net_kw, meter_kw, active)
        return amounts[0], amounts[1], amounts[2], is_past

    def step_costs(self, meter_kw: Floats) -> Floats:
        """Return what each step adds to the peak fees, in an episode with these meter readings."""
        added = _book_steps(self.fees, self.steps, *self.calendar.episode_days(), meter_kw)
        return added + self.steps.least_fees[:-1]

    def itemise(self, meters_kw: Sequence[Floats]) -> dict[str, Any]:
        """Return each month's peak and fee as ``peaks``, and their total as ``peak_bill``. Both are means over runs."""
        peaks: list[dict[str, Any]] = []
        for billed in self._billed_peaks:
            peaks_kw = [self._peak(billed, meter_kw) for meter_kw in meters_kw]
            peaks.append(
                {
                    "month": billed.month,
                    "charge": billed.charge,
                    "share": billed.share,
                    "peak_kw": float(np.mean(peaks_kw)),
                    "fee": float(np.mean([self._fee(billed, peak_kw) for peak_kw in peaks_kw])),
                    "past_the_steps": bool(is_past_the_steps(self.fees, billed.charge, max(peaks_kw))),
                }
            )
        return {"peak_bill": math.fsum(one["fee"] for one in peaks), "peaks": peaks}

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return an import for each step, such that all steps may rise to theirs without raising any peak fee."""
        free_kw = np.full(len(meter_kw), np.inf)
        for billed in self._billed_peaks:
            daily_kw, peak_kw = self._daily_peaks(billed, meter_kw), self._peak(billed, meter_kw)
            counted_kw = np.maximum(daily_kw, np.sort(daily_kw)[-self.fees.top_days[billed.charge]])
            own_kw = counted_kw[self.steps.day[billed.rows]] + (free_peak(self.fees, billed.charge, peak_kw) - peak_kw)
            free_kw[billed.rows] = np.minimum(free_kw[billed.rows], own_kw)
        return free_kw

    def add_to_program(self, program: Programme, import_rows: ImportRows) -> None:
        """Add a variable for each month's peak, with its fee. A stepped fee gets a binary variable for each step.

        Those binary variables are in ``program.named``, under the keys of ``allowed_limits``.
        """
        for billed in self._billed_peaks:
            peak, key = self._add_peak_variable(program, billed, import_rows(billed.rows)), billed[:2]
            if limits := self.allowed_limits.get(key):
                step_fees = [self._fee(billed, limit) for limit in limits]
                chosen = program.named[key] = program.variables(step_fees, high=1.0, whole=len(limits) > 1)
                program.put(program.equal_to(1.0), chosen, 1.0)
                program.put(program.at_most(self.tolerance_kw), np.r_[peak, chosen], -np.r_[-1.0, limits])

    def reachable_limits(self, least_kw: Floats, most_kw: Floats) -> Limits:
        """Return the fee steps that a meter between these readings can end in. The highest gets a limit that holds."""
        fees, limits = self.fees, {}
        for billed in self._billed_peaks:
            if not fees.per_kw[billed.charge]:
                least, most = (
                    max(self._peak(billed, kw), fees.minimum_kw[billed.charge]) for kw in (least_kw, most_kw)
                )
                own = np.unique(fees.limits_kw[billed.charge])[:-1]
                limits[billed.month, billed.charge] = [*own[(least <= own + TOLERANCE_KW) & (own < most)], most]
        return limits

    def restricted_to(self, limits: Limits, tolerance_kw: float) -> "PeakFees":
        """Return the same charges, for a linear program that may choose only these fee steps."""
        return replace(self, allowed_limits=limits, tolerance_kw=tolerance_kw)

    @property
    def months_and_charges(self) -> list[tuple[str, int]]:
        """The month and the charge number of every peak that is billed in the episode."""
        return [billed[:2] for billed in self._billed_peaks]

    @cached_property
    def _billed_peaks(self) -> list[BilledPeak]:
        """Every combination of a month of the episode and a charge that applies in it."""
        calendar, found, month_rows = self.calendar, [], self.calendar.month_rows()
        for row, end_row in itertools.pairwise(month_rows):
            first, end = billed_days(self.steps, row, *calendar.episode_days())
            month = str(np.datetime64(int(calendar.month_start[row]), "D").astype("datetime64[M]"))
            for charge in np.flatnonzero(self.steps.applies[row]).tolist():
                rows = row + np.flatnonzero(self.steps.covered[row:end_row, charge])
                found.append(BilledPeak(month, charge, (end - first) / int(calendar.month_days[row]), rows))
        return found

    def _daily_peaks(self, billed: BilledPeak, meter_kw: Floats) -> Floats:
        """Return the highest import in kW on each day of one month, within one charge's hours."""
        daily_kw = np.zeros(MOST_DAYS)
        np.maximum.at(daily_kw, self.steps.day[billed.rows], meter_kw[billed.rows])
        return daily_kw

    def _peak(self, billed: BilledPeak, meter_kw: Floats) -> float:
        """Return the peak in kW that one charge bills for one month."""
        return month_peak(self._daily_peaks(billed, meter_kw), self.fees.top_days[billed.charge])

    def _fee(self, billed: BilledPeak, peak_kw: float) -> float:
        """Return one charge's fee for a peak, scaled by the share of the month that the episode covers."""
        return billed.share * fee(self.fees, billed.charge, peak_kw)

    def _add_peak_variable(self, program: Programme, billed: BilledPeak, imports: Ints) -> Ints:
        """Add a variable that is at least the billed peak of the ``imports`` rows, and costs the fee for each kW."""
        fees, charge = self.fees, billed.charge
        peak = program.variables(billed.share * fees.per_kw[charge], fees.minimum_kw[charge])
        top_days = int(fees.top_days[charge])
        if top_days == 1:
            program.put(imports, peak, -1.0)
            return peak
        # The sum of the k highest days is the least, over all levels, of k times the level plus the excesses over it.
        days, day_of_import = np.unique(self.steps.day[billed.rows], return_inverse=True)
        level, excesses = program.variables(0.0), program.variables(np.zeros(len(days)))
        program.put(imports, level, -1.0)
        program.put(imports, excesses[day_of_import], -1.0)
        weights = np.r_[top_days, np.ones(len(days)), -top_days]
        program.put(program.at_most(0.0), np.r_[level, excesses, peak], weights)
        return peak


@allocating_kernel
def _book_import(
    fees: Fees, steps: PeakSteps, row: int, first_day: int, end_day: int, daily_kw: Floats, meter_kw: float
) -> tuple[float, bool]:
    """Enter one step's import in the month's daily peaks, which are cleared when the month ends.

    Returns what the step adds to the fees, and whether a peak is above the last step of a stepped fee.
    """
    added, is_past = 0.0, False
    day = steps.day[row]
    for charge in range(len(daily_kw)):
        if steps.covered[row, charge] and meter_kw > daily_kw[charge, day]:
            before = month_peak(daily_kw[charge], fees.top_days[charge])
            daily_kw[charge, day] = meter_kw
            after = month_peak(daily_kw[charge], fees.top_days[charge])
            added += fee(fees, charge, after) - fee(fees, charge, before)
            is_past = is_past or is_past_the_steps(fees, charge, after)
    if steps.month_start[row + 1] != steps.month_start[row]:
        daily_kw[:] = 0.0
    first, end = billed_days(steps, row, first_day, end_day)
    return added * (end - first) / steps.month_days[row], is_past


@allocating_kernel
def _book_episode(
    fee_values: Any, step_values: Any, daily_kw: Floats, rows: Ints, days: Ints, at: int, net_kw: float, meter_kw: float
) -> tuple[float, float, float, bool]:
    """Book one step of episode number ``at``, with the battery and without it, and return the `Booking`."""
    fees, steps = Fees(*fee_values), PeakSteps(*step_values)
    row, first_day, end_day = rows[at], days[at, 0], days[at, 1]
    added, is_past = _book_import(fees, steps, row, first_day, end_day, daily_kw[at, WITH_BATTERY], meter_kw)
    without, _ = _book_import(fees, steps, row, first_day, end_day, daily_kw[at, WITHOUT_BATTERY], net_kw)
    return added, without, steps.least_fees[row], is_past


@allocating_kernel
def _book_episodes(
    fee_values: Any,
    step_values: Any,
    daily_kw: Floats,
    rows: Ints,
    days: Ints,
    net_kw: Floats,
    meter_kw: Floats,
    active: NDArray[np.bool_],
) -> tuple[Floats, bool]:
    """Book one step of each active episode. Returns the three amounts of a `Booking` as rows, and its flag."""
    amounts, any_is_past = np.zeros((3, len(rows))), False
    for at in range(len(rows)):
        if active[at]:
            amounts[0, at], amounts[1, at], amounts[2, at], is_past = _book_episode(
                fee_values, step_values, daily_kw, rows, days, at, net_kw[at], meter_kw[at]
            )
            any_is_past = any_is_past or is_past
    return amounts, any_is_past


@allocating_kernel
def _book_steps(fees: Fees, steps: PeakSteps, first_day: int, end_day: int, meter_kw: Floats) -> Floats:
    """Book every step of one episode, from no peak at all, and return what each adds to the fees."""
    added, daily_kw = np.empty(len(meter_kw)), np.zeros((len(fees.per_kw), MOST_DAYS))
    for row in range(len(meter_kw)):
        added[row] = _book_import(fees, steps, row, first_day, end_day, daily_kw, meter_kw[row])[0]
    return added
