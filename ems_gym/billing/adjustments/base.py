"""The interface of a bill adjustment: a monthly charge that depends on the other parts of the bill, or on kWh totals.

The adjustments of a tariff run in a fixed order on an array of `flows`, which holds what one step adds to each part of
the bill. Each has one compiled loop, which serves the environments, the itemised bill and the planners' projections.
The loop runs over consecutive steps and over lanes. A lane is one set of running totals, such as one episode with its
battery or without.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ems_gym.billing.calendar import BillingCalendar, billed_days
from ems_gym.billing.monthly_charge import MonthlyCharge
from ems_gym.support.compiled import Floats, Ints, inner_kernel

METER_KW, KWH, CHARGE, CREDIT, FEES, CONSTANT, UNADJUSTED = range(7)
"""The indices along the last axis of ``flows``, whose first two axes are step and lane.

They are the meter power; the imported kWh, negative for an export; the cost of imports; the payment for exports; all
other fees; the part of an adjustment that no action can change; and the step's bill before any adjustment.
"""
FLOW_COUNT = UNADJUSTED + 1
"""The length of the last axis of ``flows``."""
_ADJUSTMENT_SIGNS = np.bincount([CHARGE, CREDIT, FEES, UNADJUSTED], [1, -1, 1, -1])
"""The sign with which each entry of ``flows`` counts in the difference between the adjusted and unadjusted bill."""
MONTH_START, MONTH_DAYS, DAY, MONTH = range(4)
"""The columns of `AdjustmentSteps.dates`: the first three fields of the billing calendar, and the month since 1970."""


class AdjustmentSteps(NamedTuple):
    """An adjustment's data for each step, packed into two arrays because numba takes time for each argument."""

    dates: Ints
    values: Floats

    @classmethod
    def of(cls, calendar: BillingCalendar, *columns: Any) -> "AdjustmentSteps":
        """Pack a billing calendar and an adjustment's own columns, each with a row for each step."""
        dates = np.column_stack([*calendar[:3], calendar.months.astype(np.int64)])
        return cls(dates, np.column_stack([np.empty((len(dates), 0)), *columns]))


@dataclass(frozen=True, eq=False)
class BillAdjustment(MonthlyCharge):
    """The base class of monthly charges that change a step's `flows` according to their running totals."""

    name: ClassVar[str] = ""
    """The adjustment's heading in an itemised bill."""

    @property
    def depends_on_meter(self) -> bool:
        """Whether the adjustment depends on the meter readings, which every adjustment does."""
        return True

    @abstractmethod
    def adjust(self, totals: Floats, rows: Ints, days: Ints, flows: Floats) -> None:
        """Update ``flows`` and each lane's running totals, in place.

        ``rows`` holds each episode's first step to book, or -1 to skip the episode, and ``days`` its first day and the
        day after its last. Each episode has the same number of adjacent lanes.
        """

    def closing_month(self, totals: Floats, row: int) -> int:
        """Return the month, counted since 1970, at whose start the span that is open at a step closes."""
        return int(self.steps.dates[row, MONTH]) + 1

    def shown_totals(self, totals: Floats) -> dict[str, Any]:
        """Return the running totals that a `View` shows, by name, from the totals of one lane."""
        return {}

    def enter_totals(self, totals: Floats, shown: Mapping[str, Any], row: int, days: Ints) -> None:
        """Set one lane's running totals before a step, in place, from values like those of `shown_totals`."""


def adjustment_of(flows: Floats) -> Floats:
    """Return what the adjustments have added to the bill of each step and lane, apart from any constant."""
    return flows @ _ADJUSTMENT_SIGNS


class _Months(NamedTuple):
    """The two fields of a billing calendar that `billed_days` reads."""

    month_start: Ints
    month_days: Ints


@inner_kernel
def month_share(dates: Ints, row: int, days: Ints) -> float:
    """Return the share of the days in a step's month that an episode with the given first and end day covers."""
    first, end = billed_days(_Months(dates[:, MONTH_START], dates[:, MONTH_DAYS]), row, days[0], days[1])
    return (end - first) / dates[row, MONTH_DAYS]


@inner_kernel
def ends_month(dates: Ints, row: int) -> bool:
    """Return whether a step is the last of its month."""
    return dates[row + 1, MONTH] != dates[row, MONTH]


@inner_kernel
def first_year_end(dates: Ints, row: int, year_starts: int) -> int:
    """Return the month, counted since 1970, with which the second billing year of an episode from ``row`` begins.

    If ``year_starts`` is 0, the first year begins with the episode, and is extended to the end of a calendar month.
    """
    month = dates[row, MONTH]
    if year_starts:
        return month + 1 + (year_starts - 2 - month) % 12
    return month + 12 + (dates[row, DAY] > 0)


@inner_kernel
def ends_year(dates: Ints, row: int, year_starts: int, totals: Floats) -> bool:
    """Return whether a step is the last of its billing year. ``totals[0]`` keeps the month at which that year ends."""
    if not totals[0]:
        totals[0] = first_year_end(dates, row, year_starts)
    if dates[row + 1, MONTH] < totals[0]:
        return False
    totals[0] += 12
    return True


def year_end(dates: Ints, row: int, year_starts: int, totals: Floats) -> int:
    """Return the month, counted since 1970, at whose start the open billing year ends. See `ends_year`."""
    return int(totals[0] or first_year_end(dates, row, year_starts))


def span_of_steps(dates: Ints, year_starts: int | None) -> Ints:
    """Number an episode's steps by their billing year or, if ``year_starts`` is ``None``, by their month, from 0."""
    months = dates[:-1, MONTH]
    if year_starts is None:
        return months - months[0]
    return np.maximum((months - first_year_end(dates, 0, year_starts)) // 12 + 1, 0)
