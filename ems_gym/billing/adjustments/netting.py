"""Netting: within each price period, the exported kWh of a month or a year cancel imported ones.

A period ends its span with either use, which pays the buy price and fills the tiers, or a surplus, which earns the sell
price. Under rollover, a month's surplus is first carried into the next month, and is paid only when the year ends.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems_gym.billing.adjustments.base import (
    CHARGE,
    CREDIT,
    KWH,
    METER_KW,
    MONTH,
    AdjustmentSteps,
    BillAdjustment,
    ends_month,
    ends_year,
    span_of_steps,
    year_end,
)
from ems_gym.billing.adjustments.tiers import (
    ADD,
    MonthUse,
    add_tiers_to_program,
    has_limit_per_kw,
    tier_limit_kwh,
    tier_rates,
)
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.price_periods import price_periods
from ems_gym.billing.program_bill import ProgramBill, Terms
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import parse_window, split_steps
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel

_MONTHLY, _ROLLOVER, _YEARLY = range(3)
"""The codes of the three kinds of netting, for the kernel."""
_BUY, _SELL, _SUCCESSOR, _PAYS_TIER = range(4)
"""Indices along the last axis of the table of periods. From the last, there is one entry for each tier."""
_PEAK, _CHARGED, _CREDITED, _NET = range(1, 5)
"""Indices in the running totals, after the end of the year: the month's peak, what the open span has been charged and
credited so far, and the first period's net kWh. The periods are followed by as many entries of scratch space."""


@dataclass(frozen=True, eq=False)
class Netting(BillAdjustment):
    """Replaces each step's charge and credit by the change in those of the netted span.

    The steps' values are pairs of a price period and the share of the step that lies within it.
    """

    name = "netting"
    kind: int
    year_starts: int
    periods: Floats
    """The prices, successor and tier windows of each calendar month and price period."""
    rates: Floats
    """The tariff's tiers."""

    @classmethod
    def for_tariff(
        cls, tariff: Tariff, calendar: BillingCalendar, starts: Ints, step_seconds: int, zone: dt.tzinfo | None
    ) -> "Netting":
        """Build a tariff's netting for steps with the given start times, in seconds since 1970."""
        table = price_periods(tariff)
        windows = [parse_window(period.hours, period.days, period.months) for period in tariff.periods]
        pieces = split_steps(starts, step_seconds, zone, windows, tariff.holidays)
        # A step is billed in the month in which it starts.
        months, (_, weekdays, minutes) = calendar.months.astype(np.int64) % 12, pieces.indices_in_window
        shares = np.zeros((len(starts), table.buy.shape[1]))
        np.add.at(shares, (pieces.step, table.schedule[months[pieces.step], weekdays, minutes]), pieces.share)
        most_periods = max(len(np.unique(month)) for month in table.schedule)
        periods = np.argsort(-shares, axis=1, kind="stable")[:, :most_periods]
        pairs = np.stack([periods, np.take_along_axis(shares, periods, axis=1)], axis=2).reshape(len(starts), -1)
        kind = {"month": _MONTHLY, "rollover": _ROLLOVER, "year": _YEARLY}[tariff.netting]
        packed = np.dstack([table.buy, table.sell, table.successor, table.pays_tier])
        return cls(
            calendar, AdjustmentSteps.of(calendar, pairs), kind, tariff.year_starts or 0, packed, tier_rates(tariff)
        )

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one lane's running totals."""
        return (_NET + 2 * self.periods.shape[1],)

    def adjust(self, totals: Floats, rows: Ints, days: Ints, flows: Floats) -> None:
        """Replace each step's charge and credit by the change in those of its span."""
        _book_netting(
            self.kind,
            self.year_starts,
            self.periods,
            self.rates,
            self.steps.dates,
            self.steps.values,
            totals,
            rows,
            days,
            flows,
        )

    def closing_month(self, totals: Floats, row: int) -> int:
        """Return the month, counted since 1970, at whose start the open month or billing year ends."""
        if self.kind == _MONTHLY:
            return super().closing_month(totals, row)
        return year_end(self.steps.dates, row, self.year_starts, totals)

    def shown_totals(self, totals: Floats) -> dict[str, Any]:
        """Return each price period's ``net_kwh``, with any carried surplus, and any ``peak_kw`` that a tier needs."""
        peak = {"peak_kw": float(totals[_PEAK])} if has_limit_per_kw(self.rates) else {}
        return {"net_kwh": tuple(totals[_NET : _NET + self.periods.shape[1]].tolist())} | peak

    def enter_totals(self, totals: Floats, shown: Mapping[str, Any], row: int, days: Ints) -> None:
        """Set each price period's net kWh and the month's peak, as if they had already been billed."""
        totals[_NET : _NET + self.periods.shape[1]], totals[_PEAK] = shown["net_kwh"], shown.get("peak_kw", 0.0)
        totals[_CHARGED], totals[_CREDITED] = _span_bill(self.periods, self.rates, self.steps.dates, row, days, totals)

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add variables for each span's use and surplus in each price period, with their prices and tiers.

        Use and a surplus can occur together here. That is a relaxation only where it pays: if a surplus earns more
        than use costs, or is carried into a dearer month.
        """
        program, dates, count = bill.program, self.steps.dates, self.periods.shape[1]
        # If a whole year has one price, nearly all plans tie, and the simplex method takes five times as long.
        program.prefers_interior_point = self.kind == _YEARLY
        spans = span_of_steps(dates, self.year_starts if self.kind == _YEARLY else None)
        years, all_steps = span_of_steps(dates, self.year_starts), np.arange(len(spans))
        no_periods = np.zeros(0, np.int64)
        carried, successors, most_carried_kwh = no_periods, no_periods, np.zeros(count)
        for steps in np.split(all_steps, 1 + np.flatnonzero(np.diff(spans))):
            table, last = self.periods[dates[steps[0], MONTH] % 12], int(steps[-1])
            balances, lowest_kwh, highest_kwh = self._add_net_kwh(bill, steps)
            most_use_kwh, most_surplus_kwh = highest_kwh.clip(0), (most_carried_kwh - lowest_kwh).clip(0)
            use, surplus = (
                program.add_variables(np.zeros(count), high=kwh) for kwh in (most_use_kwh, most_surplus_kwh)
            )
            program.add_coefficients(balances, use, -1.0)
            program.add_coefficients(balances, surplus, 1.0)
            program.add_coefficients(balances[successors], carried, -1.0)
            bill.limit_to_convex_hull(use, most_use_kwh, surplus, most_surplus_kwh)
            bill.charges.append(Terms.of(last, use, table[:, _BUY]))
            least_kwh = (lowest_kwh - most_carried_kwh).clip(0).sum()
            month = MonthUse(steps, Terms.of(last, use, 1.0), table[:, _PAYS_TIER:], least_kwh, most_use_kwh.sum())
            add_tiers_to_program(bill, self, self.rates, month)
            if self.kind == _ROLLOVER and last + 1 < len(years) and years[last + 1] == years[last]:
                carried, successors = surplus, table[:, _SUCCESSOR].astype(np.int64)
                most_carried_kwh = np.bincount(successors, most_surplus_kwh, count).astype(np.float64)
            else:
                bill.credits.append(Terms.of(last, surplus, table[:, _SELL]))
                carried, successors, most_carried_kwh = no_periods, no_periods, np.zeros(count)

    def _add_net_kwh(self, bill: ProgramBill, steps: Ints) -> tuple[Ints, Floats, Floats]:
        """Add an equality with each price period's net kWh over some steps; return its row and bounds on those kWh."""
        limits, count, pairs = bill.limits, self.periods.shape[1], self.steps.values[steps]
        index, slot = np.nonzero(pairs[:, 1::2])
        periods, shares, steps = pairs[index, 2 * slot].astype(int), pairs[index, 2 * slot + 1], steps[index]
        hours = limits.step_hours * shares
        idle_kwh, lowest_kwh, highest_kwh = (
            np.bincount(periods, hours * kw[steps], count).astype(np.float64)
            for kw in (limits.idle_kw, limits.lowest_kw, limits.highest_kw)
        )
        # In each unbroken run of whole steps within a period, the battery can at most empty itself once.
        continues = np.r_[False, (np.diff(periods) == 0) & (np.minimum(shares[1:], shares[:-1]) > 1 - 1e-9)]
        emptied_kwh = limits.deliverable_kwh * np.bincount(periods, ~continues, count)
        rows = bill.meter_rows(periods, steps, hours, count, curtailed=True)
        return rows, np.maximum(lowest_kwh, idle_kwh - emptied_kwh), highest_kwh


@inner_kernel
def _span_bill(periods: Floats, rates: Floats, dates: Ints, row: int, days: Ints, state: Floats) -> tuple[float, float]:
    """Return the charge and the credit of the open span if no further energy flowed.

    Each period takes the same share of every tier as it has of the month's use.
    """
    table, charge, credit, use_kwh = periods[dates[row, MONTH] % 12], 0.0, 0.0, 0.0
    for period in range(len(table)):
        used_kwh = max(state[_NET + period], 0.0)
        charge, use_kwh = charge + table[period, _BUY] * used_kwh, use_kwh + used_kwh
        credit += table[period, _SELL] * (used_kwh - state[_NET + period])
    for tier, rate in enumerate(rates):
        excess_kwh = use_kwh - tier_limit_kwh(rate, dates, row, days, state[_PEAK])
        for period in range(len(table) if excess_kwh > 0 else 0):
            charge += (
                rate[ADD] * excess_kwh * table[period, _PAYS_TIER + tier] * max(state[_NET + period], 0.0) / use_kwh
            )
    return charge, credit


@kernel
def _book_netting(
    kind: int,
    year_starts: int,
    periods: Floats,
    rates: Floats,
    dates: Ints,
    pairs: Floats,
    totals: Floats,
    rows: Ints,
    days: Ints,
    flows: Floats,
) -> None:
    """Add each lane's kWh to its price periods, and write the change in its span's charge and credit into ``flows``."""
    for lane in range(len(totals)):
        episode, state = lane * len(rows) // len(totals), totals[lane]
        for step in range(len(flows) if rows[episode] >= 0 else 0):
            flow, row = flows[step, lane], rows[episode] + step
            for column in range(0, pairs.shape[1], 2):
                state[_NET + int(pairs[row, column])] += pairs[row, column + 1] * flow[KWH]
            state[_PEAK] = max(state[_PEAK], flow[METER_KW])
            charge, credit = _span_bill(periods, rates, dates, row, days[episode], state)
            flow[CHARGE], flow[CREDIT] = charge - state[_CHARGED], credit - state[_CREDITED]
            state[_CHARGED], state[_CREDITED] = charge, credit
            is_year_end = ends_year(dates, row, year_starts, state)
            if is_year_end or (kind != _YEARLY and ends_month(dates, row)):
                _close_span(periods[dates[row, MONTH] % 12], state, kind == _ROLLOVER and not is_year_end)


@inner_kernel
def _close_span(table: Floats, state: Floats, carries_surplus: bool) -> None:
    """Reset one lane's totals at the end of a span. A carried surplus keeps the credit that it has been given."""
    count = len(table)
    for period in range(count if carries_surplus else 0):
        state[_NET + count + int(table[period, _SUCCESSOR])] += min(state[_NET + period], 0.0)
    for period in range(count):
        state[_NET + period], state[_NET + count + period] = state[_NET + count + period], 0.0
    state[_PEAK] = state[_CHARGED] = 0.0
    if not carries_surplus:
        state[_CREDITED] = 0.0
