"""The running totals of the monthly charges in episodes that are under way."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import billed_days
from ems_gym.billing.monthly_charge import WITH_BATTERY, MonthlyCharge
from ems_gym.billing.peak_rates import MOST_DAYS, month_peak
from ems_gym.billing.statement import Statement
from ems_gym.errors import notify
from ems_gym.support.compiled import Floats, Ints

_UNLIMITED_DAYS = 10**6
"""An episode that reaches this many days before and after 1970 covers every month in full."""

LedgerState = tuple[tuple[Floats, ...], Ints]
"""A copy of a ledger's running totals and of its episodes' days."""


@dataclass(eq=False)
class Ledger:
    """Books the steps of one or more episodes against a `Statement`. Every array has a row for each episode."""

    statement: Statement
    """The charges over all steps that an episode may have. An environment replaces it when its tables grow."""
    totals: tuple[Floats, ...]
    """For each charge, its running totals."""
    rows: Ints
    """The step that each episode is at."""
    days: Ints
    """Each episode's first day and the day after its last, since 1970."""
    warned: frozenset[str] = frozenset()
    """The warnings that have been given already."""

    @classmethod
    def for_episodes(cls, statement: Statement, count: int = 1) -> "Ledger":
        """Open an empty ledger for this many episodes."""
        totals = tuple(np.zeros((count, 2, *charge.totals_shape)) for charge in statement.charges)
        return cls(statement, totals, np.zeros(count, np.int64), np.zeros((count, 2), np.int64))

    def begin(self, first_row: int, end_row: int, episode: int = 0) -> None:
        """Start one episode over these steps, with nothing booked."""
        self.rows[episode], self.days[episode] = first_row, self.statement.calendar.episode_days(first_row, end_row - 1)
        for totals in self.totals:
            totals[episode] = 0.0

    def begin_whole_months(self, rows: Ints | int, peaks_kw: Floats | float = 0.0) -> None:
        """Start all episodes at these steps, in months that are billed in full, with these peaks so far."""
        self.rows[:], self.days[:] = rows, [-_UNLIMITED_DAYS, _UNLIMITED_DAYS]
        for totals in self.totals:
            totals[:] = 0.0
        if peaks := self.statement.peaks:
            is_top_day = np.arange(MOST_DAYS) < peaks.fees.top_days[:, None]
            self.peak_totals[:, WITH_BATTERY] = np.asarray(peaks_kw)[..., None] * is_top_day

    def charge(self, net_kw: float, reward: float, info: dict[str, Any]) -> float:
        """Book one step of the only episode, add its monthly charges to ``info``, and return the reduced reward."""
        for at, charge in enumerate(self.statement.charges):
            added, without, constant, warns = charge.book(
                self.totals[at], self.rows, self.days, net_kw, info["meter_kw"]
            )
            info["bill"] += added + constant
            info["saving"] += without - added
            reward -= added
            if warns:
                self._warn_once(charge)
        self.rows[0] += 1
        return reward

    def charge_all(self, net_kw: Floats, active: NDArray[np.bool_], rewards: Floats, info: dict[str, Any]) -> Floats:
        """Book one step of each active episode, add its monthly charges to ``info``, and return the reduced rewards."""
        for charge, totals in zip(self.statement.charges, self.totals, strict=True):
            added, without, constant, warns = charge.book_all(
                totals, self.rows, self.days, net_kw, info["meter_kw"], active
            )
            info["bill"] += added + constant
            info["saving"] += without - added
            rewards = rewards - added
            if warns:
                self._warn_once(charge)
        self.rows += active
        return rewards

    def _warn_once(self, charge: MonthlyCharge) -> None:
        """Give a charge's warning as a `Notice`, unless this ledger has given it before."""
        if charge.warning not in self.warned:
            self.warned |= {charge.warning}
            notify(charge.warning)

    @property
    def peak_totals(self) -> Floats:
        """The running totals of the peak charges, of shape (episodes, 2, charges, days). There may be no charges."""
        if peaks := self.statement.peaks:
            return self.totals[self.statement.charges.index(peaks)]
        return np.zeros((len(self.rows), 2, 0, MOST_DAYS))

    def daily_peaks_kw(self) -> Floats:
        """Return a row for each peak charge, with the first episode's peak on each day of the month so far."""
        return self.peak_totals[0, WITH_BATTERY, :, : self.statement.calendar.day[self.rows[0]] + 1].copy()

    def enter_daily_peaks(self, daily_kw: Floats) -> None:
        """Set the first episode's daily peaks, in the layout that `daily_peaks_kw` returns."""
        self.peak_totals[0, WITH_BATTERY, :, : daily_kw.shape[1]] = daily_kw

    def peaks_kw(self) -> tuple[float, ...]:
        """Return the first episode's peak so far this month, for each peak charge."""
        peaks = self.statement.peaks
        return tuple(map(month_peak, self.peak_totals[0, WITH_BATTERY], peaks.fees.top_days)) if peaks else ()

    def billed_days(self) -> range:
        """Return the dates of the current month, from 1, that the first episode covers and so pays for."""
        first, end = billed_days(self.statement.calendar, self.rows[0], *self.days[0])
        return range(first + 1, end + 1)

    def save_state(self) -> LedgerState:
        """Return a copy of everything that has been booked, for `restore_state`."""
        return tuple(totals.copy() for totals in self.totals), self.days.copy()

    def restore_state(self, state: LedgerState, row: int) -> None:
        """Go back to a saved state, at this step."""
        for totals, saved in zip(self.totals, state[0], strict=True):
            totals[:] = saved
        self.days[:], self.rows[:] = state[1], row

    def view_of_episode(self, episode: int) -> "Ledger":
        """Return a ledger for one of the episodes. It shares this ledger's arrays, so the two stay in step."""
        own = slice(episode, episode + 1)
        return replace(
            self, totals=tuple(totals[own] for totals in self.totals), rows=self.rows[own], days=self.days[own]
        )

    def copy(self) -> "Ledger":
        """Return an independent ledger with the same bookings. The statement is read-only, and is shared."""
        totals, days = self.save_state()
        return replace(self, totals=totals, rows=self.rows.copy(), days=days)

    def __deepcopy__(self, memo: dict[int, object]) -> "Ledger":
        return self.copy()
