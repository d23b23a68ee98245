"""The month's peaks of running episodes, and what a step adds to their bills."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.compiled import Floats, Ints, allocating_kernel
from ems_gym.data.peak_charge import fees_of
from ems_gym.data.tariff import Tariff
from ems_gym.env.observation_2 import fill_peak_entries
from ems_gym.errors import notify
from ems_gym.model.peaks import MOST_DAYS, Billing, Fees, billed_days, book, month_peak

PAST_THE_STEPS = "A month's peak is above the last step of its charge, and pays the last fee."
_WITH_BATTERY, _WITHOUT = range(2)
_EVER_DAYS = 10**6


class Ledger:
    """The books of ``count`` episodes. The building without a battery has its own, for the ``saving`` of each step."""

    def __init__(self, tariff: Tariff, billing: Billing, count: int = 1) -> None:
        self._fees = fees_of(tariff.peaks)
        self.read_from(billing)
        self._daily_kw = np.zeros((count, 2, len(tariff.peaks), MOST_DAYS))
        self._days = np.zeros((count, 2), np.int64)
        self._rows = np.zeros(count, np.int64)
        self._has_warned = False

    def read_from(self, billing: Billing) -> None:
        """Take up a table of steps, which may have grown."""
        self._billing = billing
        self._tables = tuple(self._fees), tuple(billing)  # numba takes plain tuples much faster

    def begin(self, first_row: int, end_row: int, episode: int = 0) -> None:
        """An episode starts with no peak."""
        rows = [first_row, end_row - 1]
        self._days[episode] = self._billing.month_start[rows] + self._billing.day[rows] + [0, 1]
        self._daily_kw[episode] = 0.0
        self._rows[episode] = first_row

    def begin_whole_months(self, rows: Ints | int, peaks_kw: Floats | float = 0.0) -> None:
        """Stand at these rows, in months that are billed in full, with this peak so far for each episode and charge."""
        self._rows[:], self._days[:], self._daily_kw[:] = rows, [-_EVER_DAYS, _EVER_DAYS], 0.0
        is_top_day = np.arange(MOST_DAYS) < self._fees.top_days[:, None]
        self._daily_kw[:, _WITH_BATTERY] = np.asarray(peaks_kw)[..., None] * is_top_day

    def enter_daily_peaks(self, daily_kw: Floats) -> None:
        """The inverse of `daily_peaks_kw`."""
        self._daily_kw[0, _WITH_BATTERY, :, : daily_kw.shape[1]] = daily_kw

    def show(self, observations: NDArray[np.float32], price_levels: Any, capacity_kwh: float, rows: Any = None) -> None:
        """Write the month's peak into each episode's observation 2, or into a row of them for these ``rows``."""
        count = len(self._rows)
        rows = (self._rows if rows is None else rows).reshape(count, -1)
        levels, shown = np.asarray(price_levels).reshape(rows.shape), observations.reshape(*rows.shape, -1)
        fill_peak_entries(*self._tables, self._days, self._daily_kw, capacity_kwh, rows, levels, shown)

    def charge(self, net_kw: float, reward: float, info: dict[str, Any]) -> float:
        """Book a step of the only episode, and add its charges to the info. Returns the reward with them."""
        charges = _book_one(*self._tables, self._rows, self._days, self._daily_kw, 0, net_kw, info["meter_kw"])
        return self._charged(reward, info, *charges)

    def charge_all(self, net_kw: Floats, active: NDArray[np.bool_], rewards: Floats, info: dict[str, Any]) -> Floats:
        """The same for a step of each active episode."""
        charges, is_past = _book_all(
            *self._tables, self._rows, self._days, self._daily_kw, net_kw, info["meter_kw"], active
        )
        return self._charged(rewards, info, charges[0], charges[1], charges[2], is_past)

    def _charged(self, reward: Any, info: dict[str, Any], added: Any, without: Any, fixed: Any, is_past: bool) -> Any:
        if is_past and not self._has_warned:
            self._has_warned = True
            notify(PAST_THE_STEPS)
        info["bill"] += added + fixed
        info["saving"] += without - added
        return reward - added

    def daily_peaks_kw(self) -> Floats:
        """For each charge, the peak of each day of the month so far."""
        return self._daily_kw[0, _WITH_BATTERY, :, : self._billing.day[self._rows[0]] + 1].copy()

    def peaks_kw(self) -> tuple[float, ...]:
        return tuple(map(month_peak, self._daily_kw[0, _WITH_BATTERY], self._fees.top_days))

    def billed_days(self) -> range:
        """The dates of this month that the episode pays for."""
        first, end = billed_days(self._billing, self._rows[0], *self._days[0])
        return range(first + 1, end + 1)

    def books(self) -> tuple[Floats, Ints]:
        """A copy of what the only episode has booked, as `restore` takes it."""
        return self._daily_kw.copy(), self._days.copy()

    def restore(self, books: tuple[Floats, Ints], row: int) -> None:
        (self._daily_kw[:], self._days[:]), self._rows[:] = books, row

    def of(self, episode: int) -> "Ledger":
        """One episode's books, which stay those that this one keeps."""
        other, own = copy.copy(self), slice(episode, episode + 1)
        vars(other).update(_daily_kw=self._daily_kw[own], _days=self._days[own], _rows=self._rows[own])
        return other

    def copy(self) -> "Ledger":
        """One with books of its own."""
        other = copy.copy(self)
        vars(other).update(_daily_kw=self._daily_kw.copy(), _days=self._days.copy(), _rows=self._rows.copy())
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> "Ledger":
        return self.copy()


@allocating_kernel
def _book_one(
    fee_values: Any,
    billing_values: Any,
    rows: Ints,
    days: Ints,
    daily_kw: Floats,
    at: int,
    net_kw: float,
    meter_kw: float,
) -> tuple[float, float, float, bool]:
    """What a step adds to the fees with the battery and without, what no action changes, and if it passed all steps."""
    fees, billing = Fees(*fee_values), Billing(*billing_values)
    row, first_day, end_day = rows[at], days[at, 0], days[at, 1]
    added, is_past = book(fees, billing, row, first_day, end_day, daily_kw[at, _WITH_BATTERY], meter_kw)
    without, _ = book(fees, billing, row, first_day, end_day, daily_kw[at, _WITHOUT], net_kw)
    rows[at] += 1
    return added, without, billing.fixed[row] + billing.least_fees[row], is_past


@allocating_kernel
def _book_all(
    fee_values: Any,
    billing_values: Any,
    rows: Ints,
    days: Ints,
    daily_kw: Floats,
    net_kw: Floats,
    meter_kw: Floats,
    active: NDArray[np.bool_],
) -> tuple[Floats, bool]:
    charges, any_is_past = np.zeros((3, len(rows))), False
    for at in range(len(rows)):
        if active[at]:
            charges[0, at], charges[1, at], charges[2, at], is_past = _book_one(
                fee_values, billing_values, rows, days, daily_kw, at, net_kw[at], meter_kw[at]
            )
            any_is_past = any_is_past or is_past
    return charges, any_is_past
