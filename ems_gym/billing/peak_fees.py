"""Peak charges, also called demand charges, as a `MonthlyCharge`. ``peak_rates.py`` has the formula for the fee."""

import datetime as dt
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import BillingCalendar, billed_days
from ems_gym.billing.linear_program import LinearProgram
from ems_gym.billing.monthly_charge import WITH_BATTERY, WITHOUT_BATTERY, Booking, SeparateCharge
from ems_gym.billing.peak_charge import build_peak_rates
from ems_gym.billing.peak_rates import (
    FEE_STEP_TOLERANCE_KW,
    MAX_MONTH_DAYS,
    PeakRates,
    exceeds_last_fee_step,
    highest_peak_at_same_fee,
    is_priced_per_kw,
    monthly_peak,
    monthly_peak_fee,
)
from ems_gym.billing.program_bill import MeterLimits, ProgramBill, Terms
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import parse_window, split_steps
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, kernel

FeeStepLimits = Mapping[tuple[str, int], Sequence[float]]
"""For each month and each peak charge with a stepped fee, the upper limits in kW of the fee steps allowed."""


class PeakStepArrays(NamedTuple):
    """The per-step arrays needed to bill peak charges. The first three repeat the billing calendar, for the kernels."""

    month_start: Ints
    month_days: Ints
    day: Ints
    covered: NDArray[np.bool_]
    """For each charge, whether the step counts towards its peak."""
    applies: NDArray[np.bool_]
    """For each charge, whether it is billed in the step's month."""
    minimum_fees: Floats
    """The step's share of the fees that are due even with a peak of zero."""


class BilledPeak(NamedTuple):
    """One peak charge in one month of an episode, with the steps that count towards its peak."""

    month: str
    charge: int
    share: float
    """The share of the month's days that the episode covers."""
    rows: Ints
    """The steps that count towards the peak."""
    first_row: int
    """The month's first step."""


def peak_window_coverage(
    tariff: Tariff, starts: Ints, step_seconds: int, zone: dt.tzinfo | None
) -> tuple[NDArray[np.bool_], Ints]:
    """Return whether each step overlaps each peak charge's hours, and the indices of steps that overlap only partly."""
    windows = [parse_window(peak.hours, peak.days, peak.months) for peak in tariff.peaks]
    pieces = split_steps(starts, step_seconds, zone, windows, tariff.holidays)
    covered, partly_covered = np.zeros((len(starts), len(windows)), bool), np.empty(0, np.int64)
    for charge, window in enumerate(windows):
        within = window[pieces.indices_in_window]
        covered[pieces.step[within], charge] = True
        partly_covered = np.union1d(partly_covered, pieces.uneven(within))
    return covered, partly_covered


@dataclass(frozen=True, eq=False)
class PeakFees(SeparateCharge):
    """All of a tariff's peak charges. The running totals are each charge's peak import on each day of the month."""

    fees: PeakRates
    allowed_limits: FeeStepLimits = field(default_factory=dict)
    """The fee steps among which the perfect-foresight linear program chooses."""
    tolerance_kw: float = 0.0
    """The amount in kW by which a peak may exceed the limit of its fee step in the linear program."""

    warning = "A month's peak is above the last step of its charge, and pays the last fee."

    @classmethod
    def for_tariff(cls, tariff: Tariff, calendar: BillingCalendar, covered: NDArray[np.bool_]) -> "PeakFees":
        """Build a tariff's peak charges over the steps of a calendar. ``covered`` comes from `peak_window_coverage`."""
        fees, month_numbers = build_peak_rates(tariff.peaks), calendar.months.astype(np.int64) % 12 + 1
        applies = np.column_stack([np.isin(month_numbers, peak.months) for peak in tariff.peaks])
        minimum_fees = applies @ np.array(
            [monthly_peak_fee(fees, charge, 0.0) for charge in range(len(tariff.peaks))], np.float64
        )
        return cls(
            calendar,
            PeakStepArrays(*calendar[:3], covered & applies, applies, minimum_fees * calendar.share_of_month),
            fees,
        )

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one episode's daily peaks: a row for each charge, and a column for each day of the month."""
        return len(self.fees.per_kw), MAX_MONTH_DAYS

    def daily_peaks_in(self, totals: Floats) -> Floats:
        """Return the daily peaks within the running totals, with shape (episodes, 2, charges, days)."""
        return totals

    @property
    def depends_on_meter(self) -> bool:
        """Whether any peak charge is billed in a month of the episode."""
        return bool(self._billed_peaks)

    @cached_property
    def kernel_arguments(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The peak charges' rates and per-step arrays as plain tuples, which numba accepts faster than named ones."""
        return tuple(self.fees), tuple(self.steps)

    def book(self, totals: Floats, rows: Ints, days: Ints, net_kw: float, meter_kw: float) -> Booking:
        """Record one step's import in the first episode's daily peaks, and return the increase in the peak fees."""
        row, steps = rows.item(0), self.steps
        if _changes_no_peak(steps.month_start, steps.day, steps.covered, totals, row, net_kw, meter_kw):
            return 0.0, 0.0, steps.minimum_fees.item(row), False
        fees, steps = self.kernel_arguments
        return _book_episode(fees, steps, totals, rows, days, 0, net_kw, meter_kw)

    def book_all(
        self, totals: Floats, rows: Ints, days: Ints, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_]
    ) -> Booking:
        """Record one step's import in each active episode's daily peaks, and return the increases in the peak fees."""
        amounts, exceeds_last_step = _book_episodes(
            *self.kernel_arguments, totals, rows, days, net_kw, meter_kw, active
        )
        return amounts[0], amounts[1], amounts[2], exceeds_last_step

    def step_costs(self, meter_kw: Floats) -> Floats:
        """Return what each step adds to the peak fees, in an episode with these meter readings."""
        added = _book_steps(
            self.fees, PeakStepArrays(*self.kernel_arguments[1]), *self.calendar.episode_days(), self._metered(meter_kw)
        )
        return added + self.steps.minimum_fees[:-1]

    def itemise(self, meters_kw: Sequence[Floats]) -> dict[str, Any]:
        """Return each month's peak and fee as ``peaks``, and their total as ``peak_bill``. Both are means over runs."""
        peaks: list[dict[str, Any]] = []
        meters_kw = [self._metered(meter_kw) for meter_kw in meters_kw]
        for billed in self._billed_peaks:
            peaks_kw = [self._monthly_peak(billed, meter_kw) for meter_kw in meters_kw]
            peaks.append(
                {
                    "month": billed.month,
                    "charge": billed.charge,
                    "share": billed.share,
                    "peak_kw": float(np.mean(peaks_kw)),
                    "fee": float(np.mean([self._prorated_fee(billed, peak_kw) for peak_kw in peaks_kw])),
                    "past_the_steps": bool(exceeds_last_fee_step(self.fees, billed.charge, max(peaks_kw))),
                }
            )
        return {"peak_bill": math.fsum(entry["fee"] for entry in peaks), "peaks": peaks}

    def free_imports(self, meter_kw: Floats) -> Floats:
        """Return, for each step, the import in kW to which all steps may rise together without raising a peak fee."""
        free_kw, meter_kw = np.full(len(meter_kw), np.inf), self._metered(meter_kw)
        for billed in self._billed_peaks:
            daily_kw, peak_kw = self._daily_peaks(billed, meter_kw), self._monthly_peak(billed, meter_kw)
            counted_kw = np.maximum(daily_kw, np.sort(daily_kw)[-self.fees.top_days[billed.charge]])
            allowed_kw = counted_kw[self.steps.day[billed.rows]] + (
                highest_peak_at_same_fee(self.fees, billed.charge, peak_kw) - peak_kw
            )
            free_kw[billed.rows] = np.minimum(free_kw[billed.rows], allowed_kw)
        return free_kw

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add a variable for each month's peak import, with its fee, to the perfect-foresight linear program.

        A stepped fee gets a binary variable for each fee step. These are stored in ``program.named``, under the keys of
        ``allowed_limits``. A falling tier is relaxed.
        """
        program = bill.program
        for billed in self._billed_peaks:
            peak, key = self._add_peak_variable(program, billed, self._import_rows(bill, billed.rows)), billed[:2]
            fees = [Terms.of(billed.first_row, peak, billed.share * self.fees.per_kw[billed.charge])]
            if limits := self.allowed_limits.get(key):
                step_fees = [self._prorated_fee(billed, limit) for limit in limits]
                chosen = program.named[key] = program.add_variables(
                    np.zeros(len(limits)), high=1.0, integer=len(limits) > 1
                )
                program.add_coefficients(program.add_equalities(1.0), chosen, 1.0)
                program.add_coefficients(
                    program.add_inequalities(self.tolerance_kw), np.r_[peak, chosen], -np.r_[-1.0, limits]
                )
                fees.append(Terms.of(billed.first_row, chosen, step_fees))
            for above_kw, add_per_kw in self.fees.tiers[billed.charge]:
                if add_per_kw:
                    lowest, highest = (kw - above_kw for kw in self._peak_range(billed, bill.limits))
                    terms = [Terms.of(0, peak, 1.0), Terms.of(0, bill.one, -above_kw)]
                    excess = bill.add_excess(terms, lowest, highest, is_cost=add_per_kw > 0)
                    fees.append(Terms.of(billed.first_row, excess, billed.share * add_per_kw))
            for _, variables, costs in fees:
                program.add_costs(variables, costs)
            bill.fees += fees

    def _import_rows(self, bill: ProgramBill, rows: Ints) -> Ints:
        """Add the constraint ``import <= 0`` for each of the given steps, and return the constraints' indices."""
        return bill.import_rows(rows)

    def _peak_range(self, billed: BilledPeak, limits: MeterLimits) -> tuple[float, float]:
        """Return the lowest and the highest billed peak in kW that the battery's power limits allow in one month."""
        lowest_kw, highest_kw = (
            max(self._monthly_peak(billed, self._metered(kw)), self.fees.minimum_kw[billed.charge])
            for kw in (limits.lowest_kw, limits.highest_kw)
        )
        return lowest_kw, highest_kw

    def _metered(self, meter_kw: Floats) -> Floats:
        """Return the powers in kW from which the peaks are taken, given each step's meter power: those powers."""
        return meter_kw

    def reachable_limits(self, meter_limits: MeterLimits) -> FeeStepLimits:
        """Return the limits in kW of the fee steps that each month's peak can reach, given bounds on the meter.

        The limit of the highest fee step is replaced by the highest possible peak, so that it is always feasible.
        """
        fees, limits = self.fees, {}
        for billed in self._billed_peaks:
            if not is_priced_per_kw(fees, billed.charge):
                min_peak, max_peak = self._peak_range(billed, meter_limits)
                step_limits = np.unique(fees.limits_kw[billed.charge])[:-1]
                limits[billed.month, billed.charge] = [
                    *step_limits[(min_peak <= step_limits + FEE_STEP_TOLERANCE_KW) & (step_limits < max_peak)],
                    max_peak,
                ]
        return limits

    def restricted_to(self, limits: FeeStepLimits, tolerance_kw: float) -> "PeakFees":
        """Return a copy of the peak charges whose linear program may choose only the given fee steps."""
        return replace(self, allowed_limits=limits, tolerance_kw=tolerance_kw)

    @property
    def months_and_charges(self) -> list[tuple[str, int]]:
        """The month and the charge number of every peak that is billed in the episode."""
        return [billed[:2] for billed in self._billed_peaks]

    @cached_property
    def _billed_peaks(self) -> list[BilledPeak]:
        """A `BilledPeak` for each month of the episode and each peak charge that applies in that month."""
        calendar, found, month_rows = self.calendar, [], self.calendar.month_rows()
        for row, end_row in itertools.pairwise(month_rows):
            first, end = billed_days(self.steps, row, *calendar.episode_days())
            month = str(np.datetime64(int(calendar.month_start[row]), "D").astype("datetime64[M]"))
            for charge in np.flatnonzero(self.steps.applies[row]).tolist():
                rows = row + np.flatnonzero(self.steps.covered[row:end_row, charge])
                share = (end - first) / int(calendar.month_days[row])
                found.append(BilledPeak(month, charge, share, self._billed_rows(rows), int(row)))
        return found

    def _billed_rows(self, rows: Ints) -> Ints:
        """Return those of the steps within a peak charge's hours whose import can be the peak: all of them."""
        return rows

    def _daily_peaks(self, billed: BilledPeak, meter_kw: Floats) -> Floats:
        """Return the highest import in kW on each day of one month, within one charge's hours."""
        daily_kw = np.zeros(MAX_MONTH_DAYS)
        np.maximum.at(daily_kw, self.steps.day[billed.rows], meter_kw[billed.rows])
        return daily_kw

    def _monthly_peak(self, billed: BilledPeak, meter_kw: Floats) -> float:
        """Return the peak import in kW that one peak charge bills for one month: the mean of its top daily peaks."""
        return monthly_peak(self._daily_peaks(billed, meter_kw), self.fees.top_days[billed.charge])

    def _prorated_fee(self, billed: BilledPeak, peak_kw: float) -> float:
        """Return one peak charge's monthly fee for a peak, prorated by the share of the month in the episode."""
        return billed.share * monthly_peak_fee(self.fees, billed.charge, peak_kw)

    def _add_peak_variable(self, program: LinearProgram, billed: BilledPeak, imports: Ints) -> Ints:
        """Add a linear-program variable that bounds one month's billed peak from above, and return its index.

        ``imports`` are the constraint rows of the steps that count towards the peak.
        """
        fees, charge = self.fees, billed.charge
        peak = program.add_variables(0.0, fees.minimum_kw[charge])
        top_days = int(fees.top_days[charge])
        if top_days == 1:
            program.add_coefficients(imports, peak, -1.0)
            return peak
        # The sum of the k highest daily peaks is the minimum, over all levels, of k * level + the excesses above it.
        days, day_of_import = np.unique(self.steps.day[billed.rows], return_inverse=True)
        level, excesses = program.add_variables(0.0), program.add_variables(np.zeros(len(days)))
        program.add_coefficients(imports, level, -1.0)
        program.add_coefficients(imports, excesses[day_of_import], -1.0)
        weights = np.r_[top_days, np.ones(len(days)), -top_days]
        program.add_coefficients(program.add_inequalities(0.0), np.r_[level, excesses, peak], weights)
        return peak


@partial(kernel, brief=True)
def _changes_no_peak(
    month_start: Ints, day: Ints, covered: NDArray[np.bool_], daily_kw: Floats, row: int, net_kw: float, meter_kw: float
) -> bool:
    """Return whether a step leaves the first episode's daily peaks as they are, as most steps do.

    This check takes a third of the time of a booking, because numba has far fewer arguments to unpack.
    """
    for charge in range(daily_kw.shape[2]):
        today_kw = daily_kw[0, :, charge, day[row]]
        if covered[row, charge] and (meter_kw > today_kw[WITH_BATTERY] or net_kw > today_kw[WITHOUT_BATTERY]):
            return False
    return month_start[row + 1] == month_start[row]


@allocating_kernel
def _book_import(
    fees: PeakRates, steps: PeakStepArrays, row: int, first_day: int, end_day: int, daily_kw: Floats, meter_kw: float
) -> tuple[float, bool]:
    """Record one step's import in the month's daily peaks, and return the increase in the peak fees and a flag.

    The flag says whether a peak is above the last fee step. The daily peaks are cleared when the month ends.
    """
    added, exceeds_last_step = 0.0, False
    day = steps.day[row]
    for charge in range(len(daily_kw)):
        if steps.covered[row, charge] and meter_kw > daily_kw[charge, day]:
            before = monthly_peak(daily_kw[charge], fees.top_days[charge])
            daily_kw[charge, day] = meter_kw
            after = monthly_peak(daily_kw[charge], fees.top_days[charge])
            added += monthly_peak_fee(fees, charge, after) - monthly_peak_fee(fees, charge, before)
            exceeds_last_step = exceeds_last_step or exceeds_last_fee_step(fees, charge, after)
    if steps.month_start[row + 1] != steps.month_start[row]:
        daily_kw[:] = 0.0
    first, end = billed_days(steps, row, first_day, end_day)
    return added * (end - first) / steps.month_days[row], exceeds_last_step


@allocating_kernel
def _book_episode(
    fee_values: Any,
    step_values: Any,
    daily_kw: Floats,
    rows: Ints,
    days: Ints,
    episode: int,
    net_kw: float,
    meter_kw: float,
) -> tuple[float, float, float, bool]:
    """Record one step of one episode in its daily peaks, with and without the battery, and return the added fees.

    The result is a `Booking`.
    """
    fees, steps = PeakRates(*fee_values), PeakStepArrays(*step_values)
    row, first_day, end_day = rows[episode], days[episode, 0], days[episode, 1]
    added, exceeds_last_step = _book_import(
        fees, steps, row, first_day, end_day, daily_kw[episode, WITH_BATTERY], meter_kw
    )
    added_without_battery, _ = _book_import(
        fees, steps, row, first_day, end_day, daily_kw[episode, WITHOUT_BATTERY], net_kw
    )
    return added, added_without_battery, steps.minimum_fees[row], exceeds_last_step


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
    """Record one step of each active episode in its daily peaks, and return the added fees and a warning flag.

    The fees are the three amounts of a `Booking`, as an array of shape (3, episodes).
    """
    amounts, any_exceeds = np.zeros((3, len(rows))), False
    for episode in range(len(rows)):
        if active[episode]:
            amounts[0, episode], amounts[1, episode], amounts[2, episode], exceeds_last_step = _book_episode(
                fee_values, step_values, daily_kw, rows, days, episode, net_kw[episode], meter_kw[episode]
            )
            any_exceeds = any_exceeds or exceeds_last_step
    return amounts, any_exceeds


@allocating_kernel
def _book_steps(fees: PeakRates, steps: PeakStepArrays, first_day: int, end_day: int, meter_kw: Floats) -> Floats:
    """Return the increase in the peak fees at each step of one episode's meter readings, starting from a zero peak."""
    added, daily_kw = np.empty(len(meter_kw)), np.zeros((len(fees.per_kw), MAX_MONTH_DAYS))
    for row in range(len(meter_kw)):
        added[row] = _book_import(fees, steps, row, first_day, end_day, daily_kw, meter_kw[row])[0]
    return added
