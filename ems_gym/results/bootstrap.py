"""95 % confidence intervals for a score, or a difference of scores, from a paired block bootstrap over days.

A score is a ratio of two sums over days: the policy's savings over those of perfect foresight. The ratio is linearised,
and the variance of a circular block bootstrap of its daily terms is computed in closed form, without resampling. That
variance is corrected for autocorrelation beyond the block length with an AR(1) model.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ems_gym.support.compiled import Floats

MIN_INTERVAL_DAYS = 7
"""The minimum length of an episode, in days, for its scores to get confidence intervals."""
_PRIOR_AUTOCORRELATION = 0.7
"""The prior for the correlation between consecutive days' score residuals, towards which the estimate is shrunk."""
_PRIOR_WEIGHT_DAYS = 20
"""The weight, in days of data, of the prior in the estimate of the day-to-day autocorrelation of score residuals.

A prior is needed because a few days are too little data to estimate the autocorrelation.
"""


def describe_interval_scope(days: int) -> str:
    """Return text for the user that says what the confidence intervals of an episode of this many days apply to."""
    if days < MIN_INTERVAL_DAYS:
        return f"With under {MIN_INTERVAL_DAYS} days there are no intervals, and policies cannot be told apart."
    if days < 365:
        return (
            f"Intervals are for other days like these {days}, at this site and in the same season. "
            "Over a whole year, a score may lie well outside its interval."
        )
    return "Intervals are for another such period at this site, at prices like these. They say nothing of other sites."


def ratio_interval(gains: Floats, possible: Floats) -> tuple[float, float] | None:
    """Return the 95 % confidence interval for total savings over total possible savings, or ``None`` under 7 days.

    ``gains`` holds daily savings of shape (seeds, days), and ``possible`` the possible saving on each day. The variance
    is the exact one of a circular block bootstrap, with a block length of about the square root of the number of days.
    It is increased for the AR(1) autocorrelation that such blocks miss, and for the spread between seeds. Both
    variances rest on few values, so the quantile is Student's t, with Welch's degrees of freedom.
    """
    seeds, days = gains.shape
    if days < MIN_INTERVAL_DAYS:
        return None
    daily = gains.mean(axis=0)
    ratio = float(daily.sum() / possible.sum())
    residuals = (daily - ratio * possible) / possible.sum()  # each day's effect on the ratio, to first order
    block_days = round(math.sqrt(days))
    blocks = residuals[(np.arange(days)[:, None] + np.arange(block_days)) % days].sum(axis=1)
    # Overlapping blocks have 1.5 times the degrees of freedom of non-overlapping ones.
    variances = [
        (blocks.var() * days / block_days * _variance_inflation(residuals, block_days), 1.5 * (days / block_days - 1))
    ]
    if seeds > 1:
        variances.append(((gains.sum(axis=1) / possible.sum()).var(ddof=1) / seeds, seeds - 1))
    half = welch_half_width(variances)
    return ratio - half, ratio + half


def welch_half_width(variances: Sequence[tuple[float, float]]) -> float:
    """Return the half-width of a 95 % Student's t interval, given independent (variance, degrees of freedom) pairs.

    The variances are added, and their degrees of freedom are combined by Welch's formula.
    """
    variance = sum(part for part, _ in variances)
    if variance == 0:
        return 0.0
    degrees_of_freedom = 1 / sum((part / variance) ** 2 / freedom for part, freedom in variances)
    return float(stdtrit(degrees_of_freedom, 0.975)) * math.sqrt(variance)


def _variance_inflation(residuals: Floats, block_days: int) -> float:
    """Return the factor by which a block bootstrap underestimates the variance of a sum of autocorrelated residuals.

    The factor is that of an AR(1) model fitted to the daily residuals.
    """
    days, sum_of_squares = len(residuals), residuals @ residuals
    sample_correlation = residuals[1:] @ residuals[:-1] / sum_of_squares if sum_of_squares > 0 else 0.0
    unbiased = sample_correlation + (1 + 3 * sample_correlation) / days  # a short series underestimates it
    correlation = (days * unbiased + _PRIOR_WEIGHT_DAYS * _PRIOR_AUTOCORRELATION) / (days + _PRIOR_WEIGHT_DAYS)
    correlation = min(max(correlation, 0.0), 0.9)

    def variance_per_day(span: int) -> float:
        """Return the variance of a sum of ``span`` days of a unit-variance AR(1) process, divided by ``span``."""
        lags = np.arange(1, span)
        return 1 + 2 * float((1 - lags / span) @ correlation**lags)

    full_variance = variance_per_day(days)
    return full_variance / (variance_per_day(block_days) - block_days / days * full_variance)
