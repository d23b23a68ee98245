"""Convert the month's peaks that a user reports into the daily peaks of a live `View`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.errors import InputError, check_number, notify
from ems_gym.live.findings import Findings
from ems_gym.model.battery import Battery
from ems_gym.support.compiled import Floats

_METER_TOLERANCE = 1.05
"""The factor by which the utility's meter may read higher than the table's sensors."""
_IMPLAUSIBLE_FACTOR = 15
"""The multiple of the highest load plus full charging above which a reported peak is doubted."""


def parse_daily_peaks(given: Any, tariff: Tariff | None, day: int) -> Floats | None:
    """Convert the user's peaks so far this month to a kW array with a row per peak charge and a column per day.

    The layout is that of `View.daily_peaks_kw`. A single number is the peak of each of the month's first days, for as
    many days as the charge averages. The result is ``None`` if no peaks are given.
    """
    charges = tariff.peaks if tariff else ()
    if given is None:
        if charges:
            notify("The month's peak so far is taken to be 0. Give it with --peak-kw (peaks_kw= in Python).")
        return None
    if not charges and np.size(np.array(given, object)):
        raise InputError("A peak is given, but the tariff has no peak charge.")
    given = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if len(given) != len(charges):
        raise InputError(
            f"Give one peak for each of the tariff's {len(charges)} peak charges, not {len(given)}: in the order of "
            "Tariff.peaks, and 0 for one that is out of season."
        )
    daily_kw = np.zeros((len(charges), day))
    for row, charge, peaks in zip(daily_kw, charges, given, strict=True):
        if not isinstance(peaks, list | tuple | np.ndarray):
            row[: charge.top_days] = check_number("A peak", peaks, 0)
        elif len(peaks) == day:
            row[:] = [check_number("A peak", peak, 0) for peak in peaks]
        else:
            raise InputError(f"Daily peaks run from the first of the month to today: {day} of them, not {len(peaks)}.")
    return daily_kw


def peak_doubts(daily_kw: Floats, readings: pd.DataFrame, battery: Battery) -> Iterator[str]:
    """Yield a reason if a reported peak is far above any import that the readings and the battery could cause."""
    if daily_kw.max(initial=0.0) > _IMPLAUSIBLE_FACTOR * (readings["load_kw"].max() + battery.max_charge_kw):
        yield f"The month's peak of {daily_kw.max():g} kW is far above every reading. Is it in W instead of kW?"


def without_last_months_peaks(daily_kw: Floats, today: pd.DataFrame, battery: Battery, findings: Findings) -> Floats:
    """On the first of a month, replace any peak that today's readings cannot explain with their highest net load.

    A meter or a script may still report last month's peak, and a policy would then charge up to it.
    """
    load_kw = float(np.max((today["load_kw"] - today["pv_kw"]).to_numpy(), initial=0.0))
    charging_kw = battery.max_charge_kw / battery.charge_efficiency + battery.standby_kw if len(today) else 0.0
    is_impossible, highest_kw = daily_kw > _METER_TOLERANCE * (load_kw + charging_kw), daily_kw.max(initial=0.0)
    if is_impossible.any():
        findings.repairs.append(
            f"The month has just begun, and its readings cannot explain a peak of {highest_kw:g} kW. That is taken to "
            f"be last month's peak, and {load_kw:g} kW is used instead."
        )
    elif highest_kw > _METER_TOLERANCE * load_kw:
        findings.repairs.append(
            f"The month has just begun, and its highest net load is {load_kw:g} kW. Unless the battery's charging "
            f"caused the peak of {highest_kw:g} kW, that is last month's peak."
        )
    return np.where(is_impossible, load_kw, daily_kw)
