"""Scale amounts from any stretch of data to one year, so that each date and each calendar month counts once."""

import numpy as np
import pandas as pd

from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import Tariff, has_adjustments, peak_interval_seconds
from ems_gym.support.clock import DAY_SECONDS, epoch_seconds, row_seconds
from ems_gym.support.compiled import Floats
from ems_gym.view.settings import Settings

CALENDAR_YEAR_DAYS = 365
"""The number of days in a year, used to scale daily figures to yearly ones."""
_MAX_MISSING_DAYS = 7
"""The number of days by which data may fall short of a full year and still count as covering all seasons."""
_YEAR = pd.date_range("2001-01-01", periods=CALENDAR_YEAR_DAYS)
"""The dates of a year that is not a leap year."""


def lacks_seasons(days: int) -> bool:
    """Return whether this many days of data fall more than a week short of a year, so that seasons are missing."""
    return days < CALENDAR_YEAR_DAYS - _MAX_MISSING_DAYS


def annualise(values: pd.Series) -> float:
    """Scale a time series of per-step or daily amounts to a 365-day total, as `daily_amounts_by_month` does."""
    return float(daily_amounts_by_month(values).sum())


def daily_amounts_by_month(values: pd.Series) -> Floats:
    """Return the twelve monthly totals, from January, of amounts that accrue day by day.

    A date that occurs in several years counts once, with its mean, and a missing date takes the mean of all others.
    29 February is merged with 28 February.
    """
    daily = values.groupby(values.index.tz_localize(None).normalize()).sum()
    dates = 100 * daily.index.month + daily.index.day
    by_date = daily.groupby(np.where(dates == 229, 228, dates)).mean()
    year = by_date.reindex(100 * _YEAR.month + _YEAR.day).fillna(by_date.mean())
    return np.bincount(_YEAR.month - 1, year).astype(np.float64)


def monthly_amounts_by_month(values: pd.Series) -> Floats:
    """Return the twelve monthly totals, from January, of amounts that are billed by the month.

    Each month's amounts are divided by the share of it that the data covers, summed over the years. A missing month
    takes the mean of all others.
    """
    daily = values.groupby(values.index.tz_localize(None).normalize()).sum()
    amounts, shares = (
        np.bincount(daily.index.month - 1, weights, 12) for weights in (daily, 1 / daily.index.days_in_month)
    )
    is_covered = shares > 0
    whole = amounts[is_covered] / shares[is_covered]
    months = np.full(12, np.average(whole, weights=np.minimum(shares[is_covered], 1)))
    months[is_covered] = whole
    return months


def bill_by_month(bills: pd.Series, meter_kw: pd.Series, settings: Settings) -> Floats:
    """Return a typical year's twelve monthly bills, from January, given each step's bill and meter power.

    Peak and monthly charges are scaled by months, and the rest by days. Under tiers, netting, expiring credits or a
    minimum, energy is billed by the month too.
    """
    tariff = settings.tariff
    if has_adjustments(tariff):
        return monthly_amounts_by_month(bills)
    if not (tariff and (tariff.peaks or tariff.monthly_charge)):
        return daily_amounts_by_month(bills)
    seconds, monthly = (
        row_seconds(bills),
        Tariff(peaks=tariff.peaks, monthly_charge=tariff.monthly_charge, holidays=tariff.holidays),
    )
    starts = epoch_seconds(bills.index[:1]) + seconds * np.arange(len(bills) + 2 * DAY_SECONDS // seconds)
    is_averaged = settings.control == "band" and (peak_interval_seconds(tariff) or 0) > seconds
    statement = Statement.for_tariff(monthly, starts, seconds, bills.index.tz, is_averaged).part(0, len(bills))
    fees = pd.Series(statement.step_charges(meter_kw.to_numpy(copy=True)), bills.index)
    return daily_amounts_by_month(bills - fees) + monthly_amounts_by_month(fees)
