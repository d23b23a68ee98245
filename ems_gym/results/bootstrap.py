"""95 % intervals for a score, or a difference of scores, from a paired block bootstrap over days."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ems_gym.support.compiled import Floats

LEAST_DAYS = 7
_USUAL_MEMORY = 0.7
_USUAL_MEMORY_DAYS = 20
"""A few days cannot show how much each resembles the last, so the estimate starts from so many days' worth of this."""


def what_intervals_cover(days: int) -> str:
    if days < LEAST_DAYS:
        return f"With under {LEAST_DAYS} days there are no intervals, and policies cannot be told apart."
    if days < 365:
        return (
            f"Intervals are for other days like these {days}, at this site and in the same season. "
            "Over a whole year, a score may lie well outside its interval."
        )
    return "Intervals are for another such period at this site, at prices like these. They say nothing of other sites."


def ratio_interval(gains: Floats, possible: Floats) -> tuple[float, float] | None:
    """The interval for the sum of daily ``gains``, of shape (seeds, days), over the sum of what was ``possible``.

    The variance is that of drawing circular blocks of about the root of the number of days, worked out exactly. It is
    widened by what blocks of that length miss of a first-order autoregression, and by the spread between seeds. Both
    rest on few values, so the quantile is Student's, with Welch's degrees of freedom.
    """
    seeds, days = gains.shape
    if days < LEAST_DAYS:
        return None
    daily = gains.mean(axis=0)
    ratio = float(daily.sum() / possible.sum())
    errors = (daily - ratio * possible) / possible.sum()  # each day's effect on the ratio, to first order
    length = round(math.sqrt(days))
    blocks = errors[(np.arange(days)[:, None] + np.arange(length)) % days].sum(axis=1)
    # Overlapping blocks have half as many degrees of freedom again as separate ones.
    parts = [(blocks.var() * days / length * _shortfall(errors, length), 1.5 * (days / length - 1))]
    if seeds > 1:
        parts.append(((gains.sum(axis=1) / possible.sum()).var(ddof=1) / seeds, seeds - 1))
    half = half_width(parts)
    return ratio - half, ratio + half


def half_width(parts: Sequence[tuple[float, float]]) -> float:
    """Half a 95 % interval for a sum of variances, each given with its degrees of freedom, by Welch's rule."""
    variance = sum(part for part, _ in parts)
    if variance == 0:
        return 0.0
    degrees_of_freedom = 1 / sum((part / variance) ** 2 / freedom for part, freedom in parts)
    return float(stdtrit(degrees_of_freedom, 0.975)) * math.sqrt(variance)


def _shortfall(errors: Floats, length: int) -> float:
    """The true variance of the sum over what the blocks see of it, for an autoregression fitted to the errors."""
    days, size = len(errors), errors @ errors
    seen = errors[1:] @ errors[:-1] / size if size > 0 else 0.0
    unbiased = seen + (1 + 3 * seen) / days  # a short series shows too little of its correlation
    memory = (days * unbiased + _USUAL_MEMORY_DAYS * _USUAL_MEMORY) / (days + _USUAL_MEMORY_DAYS)
    memory = min(max(memory, 0.0), 0.9)

    def variance_for_a_day(span: int) -> float:
        lags = np.arange(1, span)
        return 1 + 2 * float((1 - lags / span) @ memory**lags)

    whole = variance_for_a_day(days)
    return whole / (variance_for_a_day(length) - length / days * whole)
