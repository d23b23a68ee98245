"""Panels that a site does not have yet."""

import math

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.support.clock import DAY_SECONDS, epoch_seconds
from ems_gym.support.compiled import Floats, Ints


def laid_on(pv_kw: pd.Series, times: pd.DatetimeIndex) -> tuple[Floats, list[int]]:
    """A regular series of PV at a site's steps, and the years that it was taken from.

    A moment that the series lacks gets the same one of its latest year that has it. A mean of years would have no
    clouds, which flatters.
    """
    own, wanted = epoch_seconds(pv_kw.index), epoch_seconds(times)
    own_step, step = int(own[1] - own[0]), int(wanted[1] - wanted[0])
    grain = math.gcd(own_step, step, int(wanted[0] - own[0]))
    seconds, values = np.arange(wanted[0], wanted[-1] + step, grain), np.append(pv_kw.to_numpy(), np.nan)
    laid, years = np.full(len(seconds), np.nan), set[int]()

    def take(moments: Ints) -> None:
        rows = (moments - own[0]) // own_step
        found = values[np.where((rows >= 0) & (rows < len(own)), rows, -1)]
        is_new = np.isnan(laid) & ~np.isnan(found)
        laid[is_new] = found[is_new]
        years.update(np.unique(pv_kw.index.year[rows[is_new]]).tolist())

    take(seconds)
    months = _months(seconds)
    within_month = seconds - _first_seconds(months)
    for earlier in (0, DAY_SECONDS):  # a day that no year has repeats the one before
        for year in range(_months(own[-1]) // 12, _months(own[0]) // 12 - 1, -1):
            take(_first_seconds(12 * year + months % 12) + within_month - earlier)
    if np.isnan(laid).any():
        lacking = times[np.isnan(laid).argmax() * grain // step]
        raise InputError(f"The panels' file has no year with {lacking:%d %B, %H:%M}. Give one that holds a whole year.")
    return laid.clip(0).reshape(len(times), -1).mean(axis=1), sorted(years)


def _months(seconds: Ints) -> Ints:
    """Counted from 1970."""
    return np.asarray(seconds).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _first_seconds(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
