"""Project the bill to the end of its open spans, and differentiate it with respect to each month's energy.

Each month is summarised by the kWh and the money that each group of steps imports and exports. The tariff's own
adjustments then bill those totals, starting from the running totals so far. They do so under several forecast errors,
so that a price changes gradually as a limit becomes more likely to be reached.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from controllers.marginal.months import SampleDays
from ems_gym.billing.adjustments.base import (
    CHARGE,
    CREDIT,
    DAY,
    FEES,
    FLOW_COUNT,
    KWH,
    METER_KW,
    MONTH,
    AdjustmentSteps,
    BillAdjustment,
    adjustment_of,
)
from ems_gym.billing.adjustments.tiers import Tiers
from ems_gym.billing.ledger import Ledger
from ems_gym.billing.monthly_charge import WITH_BATTERY
from ems_gym.billing.tariff import Tariff
from ems_gym.support.compiled import Floats

_ERROR_COUNT = 12
"""The number of equally likely forecast errors under which the bill is projected."""
_LEVEL_ERROR, _SEASON_ERROR, _DAILY_ERROR = 0.1, 0.3, 0.3
"""Standard deviations of a month's energy, as shares of it: of its level, of its level if the sample is from another
season, and of a single day."""
_NUDGE_SHARE = 0.02
"""The change in energy with which the bill is differentiated, as a share of the energy that is still to flow."""


class PriceMap(NamedTuple):
    """One month's marginal prices, as a factor on each step's own price plus an offset for each group of steps."""

    buy_factor: float
    sell_factor: float
    buy_offsets: Floats
    sell_offsets: Floats


class BillProjection:
    """The rest of a bill's open spans, as an import row and an export row for each month and group of steps."""

    def __init__(self, tariff: Tariff, ledger: Ledger, samples: list[SampleDays], day_of_month: int) -> None:
        self._days, self._is_netted = ledger.days[:1], tariff.netting != "step"
        counts = [len(sample.month.step_of_group) for sample in samples]
        self._first_rows = 2 * np.cumsum([0, *counts])
        self._month_of_row = np.arange(len(samples)).repeat(2 * np.array(counts))
        self._adjustments = _projected_adjustments(ledger, samples, day_of_month)
        self._fees = [(tariff.daily_charge + tariff.monthly_charge / one.month.days) * one.days_left for one in samples]
        # Money matters only if each step has its own price, and kWh only under tiers or netting.
        nudges = [] if self._is_netted else [(row, part) for row in self._first_rows[:-1] for part in (CHARGE, CREDIT)]
        self._money_nudges = len(nudges)
        if self._is_netted or tariff.tiers:
            nudges += [(row, KWH) for row in range(0, self._first_rows[-1], 2)]
        self._nudged_rows, self._nudged_parts = np.array(nudges).T
        spreads = [
            np.hypot(_LEVEL_ERROR if one.is_seasonal else _SEASON_ERROR, _DAILY_ERROR / np.sqrt(max(one.days_left, 1)))
            for one in samples
        ]
        errors = np.outer(np.array(spreads)[self._month_of_row], ndtri((np.arange(_ERROR_COUNT) + 0.5) / _ERROR_COUNT))
        errors[1::2] *= -1  # more import comes with less export
        self._scales = np.maximum(1 + errors, 0)

    def price_maps(self, totals: Floats, peak_kw: float) -> list[PriceMap]:
        """Return each month's marginal prices, given the kWh and the money of each row, with shape (2, rows)."""
        (kwh, money), count = totals, len(self._nudged_rows)
        flows = np.zeros((len(kwh), 1 + count, _ERROR_COUNT, FLOW_COUNT))
        flows[..., KWH] = (kwh[:, None] * self._scales)[:, None]
        flows[0::2, ..., CHARGE] = (money[:, None] * self._scales)[0::2, None]
        flows[1::2, ..., CREDIT] = -(money[:, None] * self._scales)[1::2, None]
        flows[self._first_rows[:-1], ..., FEES] = np.array(self._fees)[:, None, None]
        flows[..., METER_KW] = peak_kw
        by_month = [
            np.bincount(self._month_of_row, np.abs(values))[self._month_of_row[self._nudged_rows]] for values in totals
        ]
        sizes = _NUDGE_SHARE * np.where(self._nudged_parts == KWH, *by_month) + 1e-4
        flows[self._nudged_rows, 1 + np.arange(count), :, self._nudged_parts] += sizes[:, None]
        lanes = flows.reshape(len(kwh), -1, FLOW_COUNT)
        for adjustment, state in self._adjustments:
            adjustment.adjust(np.tile(state, (lanes.shape[1], 1)), np.zeros(1, np.int64), self._days, lanes)
        bills = adjustment_of(flows.sum(axis=0)).mean(axis=1)
        factors, offsets = np.split(((bills[1:] - bills[0]) / sizes).round(8), [self._money_nudges])
        factors = np.zeros((len(self._fees), 2)) if self._is_netted else factors.reshape(-1, 2) * [1, -1]
        by_group = np.split(offsets if len(offsets) else np.zeros(len(kwh) // 2), self._first_rows[1:-1] // 2)
        return [
            PriceMap(buy, sell, own, own * self._is_netted) for (buy, sell), own in zip(factors, by_group, strict=True)
        ]


def _projected_adjustments(
    ledger: Ledger, samples: list[SampleDays], day_of_month: int
) -> list[tuple[BillAdjustment, Floats]]:
    """Return each adjustment over the projection's rows, with its running totals so far."""
    projected = []
    for index, (_, totals) in enumerate(list(ledger.adjustments_with_totals())[1:]):
        parts = [(one.month.adjustments[index].steps, one.month.step_of_group.repeat(2)) for one in samples]
        dates = np.concatenate([steps.dates[rows] for steps, rows in parts])
        dates = np.vstack([dates, dates[-1] + (np.arange(dates.shape[1]) == MONTH)])  # the row after the last
        dates[0, DAY] = day_of_month - 1
        values = np.concatenate([steps.values[rows] for steps, rows in parts])
        adjustment = replace(samples[0].month.adjustments[index], steps=AdjustmentSteps(dates, values))
        if isinstance(adjustment, Tiers):
            adjustment = replace(adjustment, keeps_history=False)
        projected.append((adjustment, totals[0, WITH_BATTERY, : adjustment.totals_shape[0]]))
    return projected
