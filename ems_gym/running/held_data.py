"""Detecting a copy of a time series among a policy's objects, even if it is rescaled or rounded.

The method is normalised cross-correlation: the series is compared with every window of the same length in each array,
and a window matches if the absolute Pearson correlation is close to 1.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.signal import correlate

from ems_gym.support.compiled import Floats

_MIN_DISTINCT_VALUES = 16
"""The minimum number of distinct values in a series for it to be searched for. With fewer, a match could be chance."""
_MATCH_CORRELATION = 0.9999
"""The absolute correlation above which a window of numbers counts as a copy of a series, allowing for rounding."""


def holds_series(objects: Iterable[object], series: Floats) -> bool:
    """Return whether any array, list or dict of numbers contains a possibly scaled or shifted copy of a series."""
    if len(np.unique(series)) < _MIN_DISTINCT_VALUES:
        return False
    return any(_has_matching_window(values, series) for item in objects for values in _flat_arrays(item))


def _flat_arrays(container: object) -> Iterator[Floats]:
    """Yield the numbers of an array, list or dict as flat float arrays; a table in both row and column order.

    NaN and infinite values become 0. Any other kind of object yields nothing.
    """
    if isinstance(container, dict):
        container = list(container.values())
    if isinstance(container, list) and all(isinstance(item, float | int) for item in container):
        container = np.array(container)
    if isinstance(container, np.ndarray) and container.dtype.kind in "fiu":
        for values in [container, container.T] if container.ndim > 1 else [container]:
            yield np.nan_to_num(values.ravel().astype(np.float64), posinf=0, neginf=0)


def _has_matching_window(values: Floats, series: Floats) -> bool:
    """Return whether any contiguous window of an array is almost perfectly correlated with a given series."""
    count = len(series)
    if len(values) < count or values.min() == values.max():
        return False
    values, series = (values - values.mean()) / values.std(), (series - series.mean()) / series.std()
    sums, squares = (correlate(powers, np.ones(count), "valid") for powers in (values, values**2))
    variances = squares / count - (sums / count) ** 2
    covariances = correlate(values, series, "valid") / count
    return bool(((variances > 1e-9) & (covariances**2 > _MATCH_CORRELATION**2 * variances)).any())
