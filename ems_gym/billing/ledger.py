"""The running totals of the monthly charges, for episodes in progress."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.adjustments.base import CONSTANT, FEES, FLOW_COUNT, METER_KW, BillAdjustment, adjustment_of
from ems_gym.billing.calendar import billed_days
from ems_gym.billing.monthly_charge import WITH_BATTERY, WITHOUT_BATTERY, SeparateCharge
from ems_gym.billing.peak_rates import MAX_MONTH_DAYS, monthly_peak
from ems_gym.billing.statement import Statement
from ems_gym.errors import notify
from ems_gym.support.compiled import Floats, Ints

_UNLIMITED_DAYS = 10**6
"""A number of days large enough to stand for an unbounded episode, so that every month is billed in full.

Such an episode runs from this many days before 1970 to this many days after.
"""

LedgerState = tuple[tuple[Floats, ...], Ints]
"""A snapshot of a billing ledger: copies of its running totals and of each episode's range of days."""


@dataclass(eq=False)
class Ledger:
    """The running totals of monthly charges, such as daily peaks, for one or more episodes in progress.

    Steps are booked against the charges of a `Statement`. Every array has a row for each episode. Under band
    control, a step of the ledger is one reading.
    """

    statement: Statement
    """The charges over all steps that an episode may include. An environment replaces it when its tables grow."""
    totals: tuple[Floats, ...]
    """For each charge, its running totals."""
    rows: Ints
    """The index of each episode's current step."""
    days: Ints
    """Each episode's first day and the day after its last, in days since 1970."""
    warned: frozenset[str] = frozenset()
    """The warnings that have already been issued."""

    @classmethod
    def for_episodes(cls, statement: Statement, count: int = 1) -> "Ledger":
        """Create a billing ledger with zero running totals for ``count`` episodes."""
        totals = tuple(np.zeros((count, 2, *charge.totals_shape)) for charge in statement.charges)
        return cls(statement, totals, np.zeros(count, np.int64), np.zeros((count, 2), np.int64))

    def begin(self, first_row: int, end_row: int, episode: int = 0) -> None:
        """Start billing one episode: set its current step and its range of days, and zero its running totals."""
        self.rows[episode], self.days[episode] = first_row, self.statement.calendar.episode_days(first_row, end_row - 1)
        for totals in self.totals:
            totals[episode] = 0.0

    def begin_whole_months(self, rows: Ints | int, peaks_kw: Floats | float = 0.0) -> None:
        """Restart all episodes at the given steps and month-to-date peaks, with every month billed in full."""
        self.rows[:], self.days[:] = rows, [-_UNLIMITED_DAYS, _UNLIMITED_DAYS]
        for totals in self.totals:
            totals[:] = 0.0
        if peaks := self.statement.peaks:
            is_top_day = np.arange(MAX_MONTH_DAYS) < peaks.fees.top_days[:, None]
            self.peak_totals[:, WITH_BATTERY] = np.asarray(peaks_kw)[..., None] * is_top_day

    def charge(self, net_kw: float, meter_kw: float, reward: float, info: dict[str, Any]) -> float:
        """Book one step's monthly charges for a single episode, update ``info``, and return the reward net of them.

        The bill in ``info`` gets all of the charges, but the reward loses only the part that depends on the meter.
        """
        statement = self.statement
        if is_adjusted := statement.adjustments:
            bill_before, saving_before = info["bill"], info["saving"]
        for index, charge in enumerate(statement.separate_charges):
            added, added_without_battery, constant, should_warn = charge.book(
                self.totals[index], self.rows, self.days, net_kw, meter_kw
            )
            info["bill"] += added + constant
            info["saving"] += added_without_battery - added
            reward -= added
            if should_warn:
                self._warn_once(charge)
        if is_adjusted:
            flows, fees = np.zeros((1, 2, FLOW_COUNT)), info["bill"] - bill_before
            flows[0, WITH_BATTERY, METER_KW], flows[0, WITHOUT_BATTERY, METER_KW] = meter_kw, net_kw
            flows[0, WITH_BATTERY, FEES], flows[0, WITHOUT_BATTERY, FEES] = fees, fees + info["saving"] - saving_before
            added, added_without_battery = self._adjust(self.rows, flows)[0].tolist()
            info["bill"] += added + flows.item(0, WITH_BATTERY, CONSTANT)
            info["saving"] += added_without_battery - added
            reward -= added
        self.rows[0] = self.rows.item(0) + 1  # quicker than +=, which makes a NumPy scalar
        return reward

    def charge_all(
        self, net_kw: Floats, meter_kw: Floats, active: NDArray[np.bool_], rewards: Floats, info: dict[str, Any]
    ) -> Floats:
        """Book one step's monthly charges for each active episode, update ``info``, and return the net rewards.

        The bills in ``info`` get all of the charges, but the rewards lose only the part that depends on the meter.
        """
        bills, savings = (info[key].copy() if self.statement.adjustments else None for key in ("bill", "saving"))
        for charge, totals in zip(self.statement.separate_charges, self.totals, strict=False):
            added, added_without_battery, constant, should_warn = charge.book_all(
                totals, self.rows, self.days, net_kw, meter_kw, active
            )
            info["bill"] += added + constant
            info["saving"] += added_without_battery - added
            rewards = rewards - added
            if should_warn:
                self._warn_once(charge)
        if self.statement.adjustments:
            flows, fees = np.zeros((len(active), 2, FLOW_COUNT)), info["bill"] - bills
            flows[:, WITH_BATTERY, METER_KW], flows[:, WITHOUT_BATTERY, METER_KW] = meter_kw, net_kw
            flows[:, WITH_BATTERY, FEES], flows[:, WITHOUT_BATTERY, FEES] = fees, fees + info["saving"] - savings
            amounts = self._adjust(np.where(active, self.rows, -1), flows.reshape(1, -1, FLOW_COUNT)).reshape(-1, 2)
            info["bill"] += amounts[:, WITH_BATTERY] + flows[:, WITH_BATTERY, CONSTANT]
            info["saving"] += amounts[:, WITHOUT_BATTERY] - amounts[:, WITH_BATTERY]
            rewards = rewards - amounts[:, WITH_BATTERY]
        self.rows += active
        return rewards

    def _adjust(self, rows: Ints, flows: Floats) -> Floats:
        """Apply the adjustments to one step's flows, with and without each episode's battery; return what they add."""
        for adjustment, totals in self.adjustments_with_totals():
            adjustment.adjust(totals.reshape(flows.shape[1], -1), rows, self.days, flows)
        return adjustment_of(flows)

    def adjustments_with_totals(self) -> Iterator[tuple[BillAdjustment, Floats]]:
        """Yield each adjustment with its running totals."""
        return zip(self.statement.adjustments, self.totals[len(self.statement.separate_charges) :], strict=True)

    def shown_totals(self) -> dict[str, Any]:
        """Return the first episode's running totals of tiers, netting, expiring credits and the minimum, by name."""
        shown = (
            adjustment.shown_totals(totals[0, WITH_BATTERY]) for adjustment, totals in self.adjustments_with_totals()
        )
        return {name: value for values in shown for name, value in values.items()}

    def enter_totals(self, shown: Mapping[str, Any]) -> None:
        """Set the first episode's running totals from a value for each name in `shown_totals`."""
        for adjustment, totals in self.adjustments_with_totals():
            adjustment.enter_totals(totals[0, WITH_BATTERY], shown, int(self.rows[0]), self.days[0])

    def _warn_once(self, charge: SeparateCharge) -> None:
        """Issue a monthly charge's warning as a `Notice`, unless this ledger has already issued it."""
        if charge.warning not in self.warned:
            self.warned |= {charge.warning}
            notify(charge.warning)

    @property
    def peak_totals(self) -> Floats:
        """The daily peak imports in kW so far this month, with and without the battery, for each episode and charge.

        The shape is (episodes, 2, charges, days). The number of peak charges may be 0.
        """
        if peaks := self.statement.peaks:
            return peaks.daily_peaks_in(self.totals[self.statement.charges.index(peaks)])
        return np.zeros((len(self.rows), 2, 0, MAX_MONTH_DAYS))

    def daily_peaks_kw(self) -> Floats:
        """Return a row for each peak charge, with the first episode's peak on each day of the month so far."""
        return self.peak_totals[0, WITH_BATTERY, :, : self.statement.calendar.day[self.rows[0]] + 1].copy()

    def enter_daily_peaks(self, daily_kw: Floats) -> None:
        """Set the first episode's daily peak imports in kW for this month, from an array of shape (charges, days)."""
        self.peak_totals[0, WITH_BATTERY, :, : daily_kw.shape[1]] = daily_kw

    def peaks_kw(self) -> tuple[float, ...]:
        """Return the first episode's billable peak import in kW so far this month, for each peak charge."""
        peaks = self.statement.peaks
        return tuple(map(monthly_peak, self.peak_totals[0, WITH_BATTERY], peaks.fees.top_days)) if peaks else ()

    def billed_days(self) -> range:
        """Return the days of the current month, counted from 1, that the first episode covers and is billed for."""
        first, end = billed_days(self.statement.calendar, self.rows[0], *self.days[0])
        return range(first + 1, end + 1)

    def save_state(self) -> LedgerState:
        """Return a copy of the billing ledger's running totals and episode days, for `restore_state`."""
        return tuple(totals.copy() for totals in self.totals), self.days.copy()

    def restore_state(self, state: LedgerState, row: int) -> None:
        """Restore the billing ledger's running totals and episode days from a snapshot, and set its current step."""
        for totals, saved in zip(self.totals, state[0], strict=True):
            totals[:] = saved
        self.days[:], self.rows[:] = state[1], row

    def view_of_episode(self, episode: int) -> "Ledger":
        """Return a billing ledger for one episode that shares this ledger's arrays, so that updates reach both."""
        selected = slice(episode, episode + 1)
        return replace(
            self,
            totals=tuple(totals[selected] for totals in self.totals),
            rows=self.rows[selected],
            days=self.days[selected],
        )

    def copy(self) -> "Ledger":
        """Return an independent copy of the billing ledger. Only the read-only statement is shared."""
        totals, days = self.save_state()
        return replace(self, totals=totals, rows=self.rows.copy(), days=days)

    def __deepcopy__(self, memo: dict[int, object]) -> "Ledger":
        return self.copy()
