"""Converting series of powers, energies, counters and prices to mean powers and prices on one regular time grid."""

import datetime as dt

import numpy as np
import pandas as pd

from ems_gym.importing.inference.counters import counter_energies
from ems_gym.importing.inference.intervals import Spacing, spread_onto_grid
from ems_gym.importing.inference.quantities import ReadingSeries
from ems_gym.support.clock import to_datetime_index
from ems_gym.support.compiled import Ints


def to_interval_means(
    series: list[ReadingSeries],
    counters: list[bool],
    seconds: Ints,
    steps: Spacing,
    are_ends: bool,
    zone: dt.tzinfo,
    inferred: list[str],
) -> tuple[list[ReadingSeries], pd.DatetimeIndex, np.ndarray]:
    """Return the series as mean powers (kW) and prices at the finest step, their index, and which steps have a row.

    The rows of a table of counters are moments and not steps, so none of its steps counts as having a row.
    Notes on what counters gained across gaps are appended to ``inferred``.
    """
    lengths = steps.before if are_ends else steps.after
    starts = seconds - lengths if are_ends else seconds
    grid = range(starts[0], starts[-1] + lengths[-1], steps.finest)
    index, means = to_datetime_index(np.arange(grid.start, grid.stop, grid.step), zone), []
    for item, is_counter in zip(series, counters, strict=True):
        values = item.values * item.unit.factor
        if is_counter:
            solar_hours = index.hour.to_numpy() if item.quantity in ("pv", "export") else None
            energies, gained_kwh, gaps, jumps = counter_energies(
                item.heading, values, seconds, steps.after, grid, solar_hours
            )
            values = energies * (3600 / grid.step)
            if jumps:
                inferred.append(
                    f"{item.heading!r} leaps {jumps} times by far more than any use, so those steps are missing"
                )
            if gained_kwh:
                inferred.append(
                    f"{item.heading!r} gained {gained_kwh:,.4g} kWh across {gaps} gaps, which was spread over them"
                )
        else:
            values = spread_onto_grid(
                starts, lengths, values * (3600 / lengths) if item.unit.kind == "energy" else values, grid.step
            )
        means.append(item._replace(values=values))
    has_row = spread_onto_grid(starts, lengths, np.ones(len(starts)), grid.step) == 1
    return means, index, has_row & (not all(counters))
