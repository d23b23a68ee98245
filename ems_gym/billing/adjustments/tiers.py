"""Energy tiers: additions to the price of the kWh above a monthly limit. Imports fill the tiers in time order."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ems_gym.billing.adjustments.base import (
    CHARGE,
    KWH,
    METER_KW,
    MONTH_DAYS,
    AdjustmentSteps,
    BillAdjustment,
    ends_month,
    month_share,
)
from ems_gym.billing.calendar import BillingCalendar
from ems_gym.billing.program_bill import ProgramBill, Terms
from ems_gym.billing.tariff import Tariff
from ems_gym.billing.windows import ALL_HOURS, DAYS, parse_window, split_steps
from ems_gym.support.compiled import Floats, Ints, inner_kernel, kernel

ADD, _PER_MONTH, _PER_DAY, _PER_KW = range(4)
"""The columns of a table of tier rates: the taxed addition, and the limit in kWh per month, per day and per kW."""
_IMPORT, _PEAK, _STEP_COUNT, _ABOVE = range(4)
"""Indices in the running totals: the month's imports, its peak, its number of steps, and the first tier's paid kWh."""


def tier_rates(tariff: Tariff) -> Floats:
    """Return a table with a row for each of a tariff's tiers. Only one of a tier's three limits is not 0."""
    rates = np.zeros((len(tariff.tiers), 4))
    for row, tier in zip(rates, tariff.tiers, strict=True):
        row[ADD] = tier.add * (1 + tariff.tax)
        row[{"month": _PER_MONTH, "day": _PER_DAY, "kw": _PER_KW}[tier.per]] = tier.above_kwh
    return rates


def has_limit_per_kw(rates: Floats) -> bool:
    """Return whether any tier's limit depends on the month's peak import."""
    return bool(rates[:, _PER_KW].any())


@inner_kernel
def tier_limit_kwh(rate: Floats, dates: Ints, row: int, days: Ints, peak_kw: float) -> float:
    """Return a tier's limit in kWh in a step's month, scaled by the share of that month that the episode covers."""
    whole_kwh = rate[_PER_MONTH] + rate[_PER_DAY] * dates[row, MONTH_DAYS] + rate[_PER_KW] * peak_kw
    return whole_kwh * month_share(dates, row, days)


class MonthUse(NamedTuple):
    """The kWh that fill one month's tiers, as terms of the linear program, with bounds on their sum."""

    steps: Ints
    """All steps of the month."""
    kwh: Terms
    pays_tier: Floats
    """The share of each term that lies within each tier's window, with shape (terms, tiers)."""
    lowest_kwh: float
    highest_kwh: float


@dataclass(frozen=True, eq=False)
class Tiers(BillAdjustment):
    """A tariff's energy tiers, when each step is an import or an export.

    A new peak raises a limit per kW, so that earlier kWh drop out of the tier. If such a tier has hours or days, the
    running totals therefore end with the month's cumulative import after each of its steps.
    """

    name = "tiers"
    rates: Floats
    keeps_history: bool

    @classmethod
    def for_tariff(
        cls, tariff: Tariff, calendar: BillingCalendar, starts: Ints, step_seconds: int, zone: dt.tzinfo | None
    ) -> "Tiers":
        """Build a tariff's tiers, with the share of each step that lies within each tier's window."""
        windows = [parse_window(tier.hours, tier.days, tier.months) for tier in tariff.tiers]
        pieces = split_steps(starts, step_seconds, zone, windows, tariff.holidays)
        shares = [pieces.mean(window[pieces.indices_in_window].astype(float)) for window in windows]
        keeps_history = any(tier.per == "kw" and (tier.hours, tier.days) != (ALL_HOURS, DAYS) for tier in tariff.tiers)
        return cls(calendar, AdjustmentSteps.of(calendar, *shares), tier_rates(tariff), keeps_history)

    @property
    def totals_shape(self) -> tuple[int, ...]:
        """The shape of one lane's totals. Any history has room for 32 days, since a clock change lengthens a month."""
        history = 32 * round(1 / self.calendar.share_of_day.min()) if self.keeps_history else 0
        return (_ABOVE + len(self.rates) + history,)

    def adjust(self, totals: Floats, rows: Ints, days: Ints, flows: Floats) -> None:
        """Add each step's change in the month's tier additions to its charge."""
        _book_tiers(self.rates, self.steps.dates, self.steps.values, totals, rows, days, flows)

    def shown_totals(self, totals: Floats) -> dict[str, Any]:
        """Return the month's ``import_kwh`` and, if a limit depends on it, its ``peak_kw``."""
        peak = {"peak_kw": float(totals[_PEAK])} if has_limit_per_kw(self.rates) else {}
        return {"import_kwh": float(totals[_IMPORT])} | peak

    def enter_totals(self, totals: Floats, shown: Mapping[str, Any], row: int, days: Ints) -> None:
        """Set the month's imports and its peak."""
        totals[_IMPORT], totals[_PEAK] = shown["import_kwh"], shown.get("peak_kw", 0.0)

    def add_to_program(self, bill: ProgramBill) -> None:
        """Add each month's kWh above each tier's limit, and their cost, to the linear program."""
        assert bill.imports is not None
        limits, hours, month_rows = bill.limits, bill.limits.step_hours, self.calendar.month_rows()
        for steps in np.split(np.arange(month_rows[-1]), month_rows[1:-1]):
            idle_kw, highest_kwh = limits.idle_kw[steps], hours * limits.highest_kw[steps].clip(0).sum()
            # In each unbroken run of imports, the battery can at most empty itself once.
            by_run_kwh = hours * np.bincount((idle_kw <= 0).cumsum(), idle_kw.clip(0)) - limits.deliverable_kwh
            lowest_kwh = max(by_run_kwh.clip(0).sum(), hours * idle_kw.sum() - limits.deliverable_kwh)
            kwh = Terms.of(steps, bill.imports[steps], hours)
            add_tiers_to_program(
                bill, self, self.rates, MonthUse(steps, kwh, self.steps.values[steps], lowest_kwh, highest_kwh)
            )


def add_tiers_to_program(bill: ProgramBill, owner: BillAdjustment, rates: Floats, use: MonthUse) -> None:
    """Add one month's tiers to the linear program. A rising tier with no window and a fixed limit is exact.

    Other tiers are relaxed. A rising tier pays for the kWh in its window above its highest possible limit. A falling
    tier earns at most the chord of the month's excess, and at most the kWh in its window.
    """
    program, first, days = bill.program, int(use.steps[0]), np.array(owner.calendar.episode_days())
    lowest_kw, highest_kw = (max(kw[use.steps].max(), 0.0) for kw in (bill.limits.lowest_kw, bill.limits.highest_kw))
    for rate, pays in zip(rates, use.pays_tier.T, strict=True):
        if not pays.any():
            continue
        least_limit, most_limit = (
            tier_limit_kwh(rate, owner.steps.dates, first, days, kw) for kw in (lowest_kw, highest_kw)
        )
        in_window, limit = use.kwh._replace(values=use.kwh.values * pays), Terms.of(first, bill.one, -most_limit)
        if rate[ADD] < 0 and rate[_PER_KW]:
            peak = program.add_variables(0.0, lowest_kw, highest_kw)
            program.add_coefficients(bill.import_rows(use.steps), peak, -1.0)
            limit = Terms.of(first, peak, -tier_limit_kwh(rate, owner.steps.dates, first, days, 1.0))
        terms = [in_window if rate[ADD] >= 0 else use.kwh, limit]
        excess = bill.add_excess(terms, use.lowest_kwh - most_limit, use.highest_kwh - least_limit, rate[ADD] >= 0)
        if rate[ADD] < 0:
            row = program.add_inequalities(0.0)
            program.add_coefficients(row, np.r_[excess, in_window.variables], np.r_[1.0, -in_window.values])
        bill.charges.append(Terms.of(first, excess, rate[ADD]))


@kernel
def _book_tiers(
    rates: Floats, dates: Ints, shares: Floats, totals: Floats, rows: Ints, days: Ints, flows: Floats
) -> None:
    """Add each lane's imports to its running totals, and the change in the tiers' additions to its charge."""
    for lane in range(len(totals)):
        episode, state = lane * len(rows) // len(totals), totals[lane]
        history = state[_ABOVE + len(rates) :]
        for step in range(len(flows) if rows[episode] >= 0 else 0):
            flow, row = flows[step, lane], rows[episode] + step
            kwh, is_new_peak = max(flow[KWH], 0.0), flow[METER_KW] > state[_PEAK]
            state[_IMPORT], state[_PEAK] = state[_IMPORT] + kwh, max(state[_PEAK], flow[METER_KW])
            if len(history):
                history[int(state[_STEP_COUNT])] = state[_IMPORT]
                state[_STEP_COUNT] += 1
            for tier, rate in enumerate(rates):
                limit_kwh = tier_limit_kwh(rate, dates, row, days[episode], state[_PEAK])
                excess_kwh = max(state[_IMPORT] - limit_kwh, 0.0)
                if not (rate[_PER_KW] and is_new_peak):
                    paid_kwh = state[_ABOVE + tier] + shares[row, tier] * min(kwh, excess_kwh)
                elif len(history):
                    count = int(state[_STEP_COUNT])
                    paid_kwh = _kwh_above(history[:count], shares[row + 1 - count : row + 1, tier], limit_kwh)
                else:
                    paid_kwh = shares[row, tier] * excess_kwh
                flow[CHARGE] += rate[ADD] * (paid_kwh - state[_ABOVE + tier])
                state[_ABOVE + tier] = paid_kwh
            if ends_month(dates, row):
                for index in range(_ABOVE + len(rates)):
                    state[index] = 0.0


@inner_kernel
def _kwh_above(cumulative_kwh: Floats, shares: Floats, limit_kwh: float) -> float:
    """Return the kWh above a limit that lie within a window, from each step's cumulative import and window share."""
    paid_kwh, before_kwh = 0.0, limit_kwh
    for step, after_kwh in enumerate(cumulative_kwh):
        if after_kwh > before_kwh:
            paid_kwh, before_kwh = paid_kwh + shares[step] * (after_kwh - before_kwh), after_kwh
    return paid_kwh
