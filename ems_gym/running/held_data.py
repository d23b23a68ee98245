"""Finding a series among a policy's objects, in whatever unit and to whatever rounding it is held."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.signal import correlate

from ems_gym.support.compiled import Floats

_DISTINCT_VALUES = 16
"""With fewer, a match could be chance."""
_CORRELATION = 0.9999


def holds_series(things: Iterable[object], series: Floats) -> bool:
    """Whether any array, list or dictionary of numbers has a stretch that is a linear function of the series."""
    if len(np.unique(series)) < _DISTINCT_VALUES:
        return False
    return any(_has_stretch(values, series) for thing in things for values in _numbers(thing))


def _numbers(thing: object) -> Iterator[Floats]:
    """The numbers in a thing. A table is read both by rows and by columns."""
    if isinstance(thing, dict):
        thing = list(thing.values())
    if isinstance(thing, list) and all(isinstance(item, float | int) for item in thing):
        thing = np.array(thing)
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "fiu":
        for values in [thing, thing.T] if thing.ndim > 1 else [thing]:
            yield np.nan_to_num(values.ravel().astype(np.float64), posinf=0, neginf=0)


def _has_stretch(values: Floats, series: Floats) -> bool:
    count = len(series)
    if len(values) < count or values.min() == values.max():
        return False
    values, series = (values - values.mean()) / values.std(), (series - series.mean()) / series.std()
    sums, squares = (correlate(powers, np.ones(count), "valid") for powers in (values, values**2))
    variances = squares / count - (sums / count) ** 2
    covariances = correlate(values, series, "valid") / count
    return bool(((variances > 1e-9) & (covariances**2 > _CORRELATION**2 * variances)).any())
