"""Mapping the PV output of planned solar panels onto a site's time steps."""

import math

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.support.clock import DAY_SECONDS, epoch_seconds
from ems_gym.support.compiled import Floats, Ints


def align_pv_to_site(pv_kw: pd.Series, times: pd.DatetimeIndex) -> tuple[Floats, list[int]]:
    """Resample a regular PV series (kW) onto a site's timestamps, and return the values and the source years used.

    A time that the series lacks takes the same date and time from the latest year that has it. Years are not averaged,
    because the average would smooth out clouds and overstate the benefit.
    """
    pv_seconds, site_seconds = epoch_seconds(pv_kw.index), epoch_seconds(times)
    pv_step, step = int(pv_seconds[1] - pv_seconds[0]), int(site_seconds[1] - site_seconds[0])
    fine_step = math.gcd(pv_step, step, int(site_seconds[0] - pv_seconds[0]))
    seconds, values = (
        np.arange(site_seconds[0], site_seconds[-1] + step, fine_step),
        np.append(pv_kw.to_numpy(), np.nan),
    )
    aligned, years = np.full(len(seconds), np.nan), set[int]()

    def fill_from(moments: Ints) -> None:
        """Fill the still-missing PV values from the source series at the given instants, and record the years used."""
        rows = (moments - pv_seconds[0]) // pv_step
        found = values[np.where((rows >= 0) & (rows < len(pv_seconds)), rows, -1)]
        is_new = np.isnan(aligned) & ~np.isnan(found)
        aligned[is_new] = found[is_new]
        years.update(np.unique(pv_kw.index.year[rows[is_new]]).tolist())

    fill_from(seconds)
    months = _months_since_1970(seconds)
    within_month = seconds - _month_start_seconds(months)
    for earlier in (0, DAY_SECONDS):  # a date that no year has takes the values of the day before
        for year in range(_months_since_1970(pv_seconds[-1]) // 12, _months_since_1970(pv_seconds[0]) // 12 - 1, -1):
            fill_from(_month_start_seconds(12 * year + months % 12) + within_month - earlier)
    if np.isnan(aligned).any():
        first_missing = times[np.isnan(aligned).argmax() * fine_step // step]
        raise InputError(
            f"The panels' file has no year with {first_missing:%d %B, %H:%M}. Give one that holds a whole year."
        )
    return aligned.clip(0).reshape(len(times), -1).mean(axis=1), sorted(years)


def _months_since_1970(seconds: Ints) -> Ints:
    """Convert seconds since 1970 to the number of whole calendar months since January 1970, in UTC."""
    return np.asarray(seconds).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _month_start_seconds(months: Ints) -> Ints:
    """Convert month numbers counted from January 1970 to the start of each month, in seconds since 1970 UTC."""
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
