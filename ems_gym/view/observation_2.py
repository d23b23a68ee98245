"""Observation 2: observation 1, and then the recent readings, the sell prices, holidays and the month's peak.

The peak depends on what the battery did, so its entries are written into each row as it is shown.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import billed_days
from ems_gym.billing.ledger import Ledger
from ems_gym.billing.peak_fees import PeakSteps
from ems_gym.billing.peak_rates import MOST_DAYS, Fees, fee, free_peak, month_peak
from ems_gym.billing.windows import is_holiday
from ems_gym.errors import InputError
from ems_gym.support.compiled import Floats, Ints, allocating_kernel
from ems_gym.view import observation
from ems_gym.view import recent_readings as recent
from ems_gym.view.observation import LIMIT, NET_HOURS, outlook_entries, outlook_names, power_scale, table_of

if TYPE_CHECKING:
    from ems_gym.view.readings import Readings

_PEAK_NAMES = ("peak_counts", "peak", "free_peak", "peak_fee", "peak_days_left")
_ADDED = (*recent.NAMES, *outlook_names("sell", NET_HOURS), "holiday", "holiday_tomorrow", "step_length", *_PEAK_NAMES)
NAMES = (*observation.NAMES, *_ADDED)
NAMES_BY_VERSION = {1: observation.NAMES, 2: NAMES}
_SIZE = NAMES.index("battery_size")
_COUNTS, _PEAK, _FREE_PEAK, _FEE, _DAYS_LEFT = map(NAMES.index, _PEAK_NAMES)


def check_version(version: object) -> int:
    if isinstance(version, bool) or version not in list(NAMES_BY_VERSION):
        raise InputError(f"There is no observation version {version!r}, only 1 and 2.")
    return int(version)


def observation_table(readings: "Readings", version: int) -> NDArray[np.float32]:
    """The observation of each row, and of the moment after the last, with the energy and the peak left at 0."""
    first = observation.observation_table(readings)
    if version == 1:
        return first
    tariff, rows = readings.settings.tariff, len(first)
    day, holidays = readings.clock.day[:rows], tariff.holidays if tariff else None
    seen = np.minimum(np.arange(rows) + readings.revealed, readings.rows)
    scales = power_scale(first[:, _SIZE].astype(float), readings.settings.battery.capacity_kwh)
    entries = {
        **recent.recent_entries(readings.load_kw, readings.pv_kw, seen, scales, readings.day_steps),
        **outlook_entries(readings, readings.sell_price, "sell", NET_HOURS),
        "holiday": is_holiday(day, holidays),
        "holiday_tomorrow": is_holiday(day + 1, holidays),
        "step_length": math.log(readings.plant.step_hours) / 2,
    }
    return np.concatenate([first, table_of(entries, _ADDED, rows)], axis=1)


def write_peak_entries(
    ledger: Ledger, observations: NDArray[np.float32], price_levels: Any, capacity_kwh: float, rows: Any = None
) -> None:
    """Write the month's peak into each episode's observation, or into several for each episode at these ``rows``."""
    if peaks := ledger.statement.peaks:
        rows = (ledger.rows if rows is None else rows).reshape(len(ledger.rows), -1)
        levels, shown = np.asarray(price_levels).reshape(rows.shape), observations.reshape(*rows.shape, -1)
        _fill_peak_entries(*peaks.kernel_arguments, ledger.days, ledger.peak_totals, capacity_kwh, rows, levels, shown)


@allocating_kernel
def _fill_peak_entries(
    fee_values: Any,
    billing_values: Any,
    days: Ints,
    daily_kw: Floats,
    capacity_kwh: float,
    rows: Ints,
    price_levels: Floats,
    observations: NDArray[np.float32],
) -> None:
    """``days`` and ``daily_kw`` are the books of some episodes. The last three have a row of steps for each.

    They show one charge: of those that a step counts towards, or else of those that its month pays, the one with the
    lowest free peak.
    """
    fees, billing = Fees(*fee_values), PeakSteps(*billing_values)
    peaks_kw, free_kw = np.empty(len(fees.per_kw)), np.empty(len(fees.per_kw))
    for at in range(len(rows)):
        for charge in range(len(peaks_kw)):
            peaks_kw[charge] = month_peak(daily_kw[at, 0, charge], fees.top_days[charge])
            free_kw[charge] = free_peak(fees, charge, peaks_kw[charge])
        for step, row in enumerate(rows[at]):
            entries, counts = observations[at, step], billing.covered[row].any()
            shown = -1
            for charge, is_open in enumerate(billing.covered[row] if counts else billing.applies[row]):
                if is_open and (shown < 0 or free_kw[charge] < free_kw[shown]):
                    shown = charge
            if shown < 0:
                continue
            scale_kw = power_scale(float(entries[_SIZE]), capacity_kwh)
            first, end = billed_days(billing, row, days[at, 0], days[at, 1])
            reached_kw = free_kw[shown] if free_kw[shown] < np.inf else peaks_kw[shown]
            rise = fee(fees, shown, reached_kw + scale_kw) - fee(fees, shown, reached_kw)
            rise *= max(end - first, 0) / billing.month_days[row]
            entries[_COUNTS] = counts
            entries[_PEAK] = min(math.asinh(peaks_kw[shown] / scale_kw), LIMIT)
            entries[_FREE_PEAK] = min(math.asinh(free_kw[shown] / scale_kw), LIMIT)
            entries[_FEE] = min(math.log1p(rise / (24 * scale_kw * price_levels[at, step])), LIMIT)
            entries[_DAYS_LEFT] = max(end - billing.day[row], 0) / MOST_DAYS
