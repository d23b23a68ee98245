"""95 % intervals for a score, or a difference of scores, from a paired block bootstrap over days."""

import math

import numpy as np
from scipy.special import stdtrit

from ems_gym.compiled import Floats

_RESAMPLES = 2000
LEAST_DAYS = 4


def ratio_interval(gains: Floats, possible: Floats) -> tuple[float, float] | None:
    """The interval for the sum of daily ``gains``, of shape (seeds, days), over the sum of what was ``possible``.

    Circular blocks of about the root of the number of days are drawn, the same for both sums and for every policy.
    Plain percentiles cover too seldom with so few blocks, so the bootstrap's spread is widened by a Student quantile
    and by what blocks of that length miss of a first-order autoregression. The spread between seeds is added.
    """
    days = len(possible)
    if days < LEAST_DAYS:
        return None
    daily = gains.mean(axis=0)
    ratio = daily.sum() / possible.sum()
    errors = (daily - ratio * possible) / possible.sum()  # each day's effect on the ratio, to first order
    length = round(math.sqrt(days))
    blocks = errors[(np.arange(days)[:, None] + np.arange(length)) % days].sum(axis=1)
    drawn = np.random.default_rng(0).integers(days, size=(_RESAMPLES, days // length))
    days_drawn = length * (days // length)
    variance = blocks[drawn].sum(axis=1).var() * days / days_drawn * _shortfall(errors, length)
    if len(gains) > 1:
        variance += (gains.sum(axis=1) / possible.sum()).var(ddof=1) / len(gains)
    degrees_of_freedom = 1.5 * (days / length - 1)  # overlapping blocks have half as many again as separate ones
    half = stdtrit(degrees_of_freedom, 0.975) * math.sqrt(variance)
    return float(ratio - half), float(ratio + half)


def _shortfall(errors: Floats, length: int) -> float:
    """The true variance of the sum over what the blocks see of it, for an autoregression fitted to the errors."""
    days, size = len(errors), errors @ errors
    seen = errors[1:] @ errors[:-1] / size if size > 0 else 0.0
    unbiased = seen + (1 + 3 * seen) / days  # a short series shows too little of its correlation
    memory = min(max(unbiased, 0.0), 0.9)

    def variance_for_a_day(span: int) -> float:
        lags = np.arange(1, span)
        return 1 + 2 * float((1 - lags / span) @ memory**lags)

    whole = variance_for_a_day(days)
    return whole / (variance_for_a_day(length) - length / days * whole)
