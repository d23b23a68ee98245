"""Observation version 2: version 1 followed by recent readings, sell prices, holidays and the month's peak.

The peak depends on the battery's past actions, so its features are written into each observation when it is requested.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.calendar import billed_days
from ems_gym.billing.ledger import Ledger
from ems_gym.billing.peak_fees import PeakStepArrays
from ems_gym.billing.peak_rates import (
    MAX_MONTH_DAYS,
    PeakRates,
    highest_peak_at_same_fee,
    monthly_peak,
    monthly_peak_fee,
)
from ems_gym.billing.windows import is_holiday
from ems_gym.errors import InputError
from ems_gym.support.compiled import Floats, Ints, allocating_kernel
from ems_gym.view import observation
from ems_gym.view import recent_readings as recent
from ems_gym.view.observation import (
    NET_HOURS,
    OBSERVATION_LIMIT,
    build_feature_table,
    power_scale,
    price_outlook_features,
    price_outlook_names,
)

if TYPE_CHECKING:
    from ems_gym.view.readings import Readings

_PEAK_NAMES = ("peak_counts", "peak", "free_peak", "peak_fee", "peak_days_left")
"""The names of the five observation features that describe the month's peak charge."""
_VERSION_2_EXTRA_NAMES = (
    *recent.NAMES,
    *price_outlook_names("sell", NET_HOURS),
    "holiday",
    "holiday_tomorrow",
    "step_length",
    *_PEAK_NAMES,
)
"""The names of the features that observation version 2 appends to version 1."""
NAMES = (*observation.NAMES, *_VERSION_2_EXTRA_NAMES)
"""The names of all features of observation version 2, in order."""
NAMES_BY_VERSION = {1: observation.NAMES, 2: NAMES}
"""The ordered feature names of the observation, keyed by observation version (1 or 2)."""
_BATTERY_SIZE_INDEX = NAMES.index("battery_size")
"""The index of the ``battery_size`` feature in the observation vector."""
_PEAK_COUNTS_INDEX, _PEAK_INDEX, _FREE_PEAK_INDEX, _PEAK_FEE_INDEX, _DAYS_LEFT_INDEX = map(NAMES.index, _PEAK_NAMES)
"""The indices of the five peak-charge features in the version 2 observation vector."""


def check_observation_version(version: object) -> int:
    """Return an observation version as an integer, or raise `InputError` if it is not 1 or 2."""
    if isinstance(version, bool) or version not in list(NAMES_BY_VERSION):
        raise InputError(f"There is no observation version {version!r}, only 1 and 2.")
    return int(version)


def observation_table(readings: "Readings", version: int) -> NDArray[np.float32]:
    """Build the observation, in version 1 or 2, of every step and of the moment after the last.

    The stored-energy and peak-charge features are left at 0.
    """
    version_1 = observation.observation_table(readings)
    if version == 1:
        return version_1
    tariff, rows = readings.settings.tariff, len(version_1)
    day, holidays = readings.clock.day[:rows], tariff.holidays if tariff else None
    known_count = np.minimum(np.arange(rows) + readings.revealed_steps, readings.rows)
    scales = power_scale(version_1[:, _BATTERY_SIZE_INDEX].astype(float), readings.settings.battery.capacity_kwh)
    entries = {
        **recent.recent_reading_features(readings.load_kw, readings.pv_kw, known_count, scales, readings.day_steps),
        **price_outlook_features(readings, readings.sell_price, "sell", NET_HOURS),
        "holiday": is_holiday(day, holidays),
        "holiday_tomorrow": is_holiday(day + 1, holidays),
        "step_length": math.log(readings.plant.step_hours) / 2,
    }
    return np.concatenate([version_1, build_feature_table(entries, _VERSION_2_EXTRA_NAMES, rows)], axis=1)


def write_peak_features(
    ledger: Ledger, observations: NDArray[np.float32], price_levels: Any, capacity_kwh: float, rows: Any = None
) -> None:
    """Write the peak-charge features from a billing ledger into each episode's version 2 observation, in place.

    With ``rows``, each episode has several observations, one for each of its given steps.
    """
    if peaks := ledger.statement.peaks:
        rows = (ledger.rows if rows is None else rows).reshape(len(ledger.rows), -1)
        levels, reshaped = np.asarray(price_levels).reshape(rows.shape), observations.reshape(*rows.shape, -1)
        _fill_peak_features(
            *peaks.kernel_arguments, ledger.days, ledger.peak_totals, capacity_kwh, rows, levels, reshaped
        )


@allocating_kernel
def _fill_peak_features(
    fee_values: Any,
    billing_values: Any,
    days: Ints,
    daily_kw: Floats,
    capacity_kwh: float,
    rows: Ints,
    price_levels: Floats,
    observations: NDArray[np.float32],
) -> None:
    """Compute the five peak-charge features of several episodes and steps, and write them into the observations.

    ``days`` and ``daily_kw`` come from the episodes' ledger. The last three arguments have shape (episodes, steps,
    ...).

    The features describe a single charge: the one whose fee starts to rise at the lowest peak. It is chosen among the
    charges that the step counts towards or, if there are none, among those billed in the step's month.
    """
    fees, billing = PeakRates(*fee_values), PeakStepArrays(*billing_values)
    peaks_kw, free_kw = np.empty(len(fees.per_kw)), np.empty(len(fees.per_kw))
    for episode in range(len(rows)):
        for charge in range(len(peaks_kw)):
            peaks_kw[charge] = monthly_peak(daily_kw[episode, 0, charge], fees.top_days[charge])
            free_kw[charge] = highest_peak_at_same_fee(fees, charge, peaks_kw[charge])
        for step, row in enumerate(rows[episode]):
            entries, counts = observations[episode, step], billing.covered[row].any()
            shown = -1
            for charge, is_candidate in enumerate(billing.covered[row] if counts else billing.applies[row]):
                if is_candidate and (shown < 0 or free_kw[charge] < free_kw[shown]):
                    shown = charge
            if shown < 0:
                continue
            scale_kw = power_scale(float(entries[_BATTERY_SIZE_INDEX]), capacity_kwh)
            first, end = billed_days(billing, row, days[episode, 0], days[episode, 1])
            reached_kw = free_kw[shown] if free_kw[shown] < np.inf else peaks_kw[shown]
            rise = monthly_peak_fee(fees, shown, reached_kw + scale_kw) - monthly_peak_fee(fees, shown, reached_kw)
            rise *= max(end - first, 0) / billing.month_days[row]
            entries[_PEAK_COUNTS_INDEX] = counts
            entries[_PEAK_INDEX] = min(math.asinh(peaks_kw[shown] / scale_kw), OBSERVATION_LIMIT)
            entries[_FREE_PEAK_INDEX] = min(math.asinh(free_kw[shown] / scale_kw), OBSERVATION_LIMIT)
            entries[_PEAK_FEE_INDEX] = min(
                math.log1p(rise / (24 * scale_kw * price_levels[episode, step])), OBSERVATION_LIMIT
            )
            entries[_DAYS_LEFT_INDEX] = max(end - billing.day[row], 0) / MAX_MONTH_DAYS
