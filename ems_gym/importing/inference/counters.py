"""Recognising cumulative energy counters, and converting them to mean powers without losing any of their gain."""

from typing import NamedTuple

import numpy as np

from ems_gym.importing.parsing import vocabulary
from ems_gym.support.clock import DAY_SECONDS, LONGEST_NIGHT_SECONDS, SHORT_GAP_SECONDS
from ems_gym.support.compiled import Floats, Ints

_MIN_MATCHING_READINGS = 8
"""Minimum number of readings that establish a pattern in a counter's gains."""
_CATCH_UP_FACTOR, _JUMP_FACTOR = 5, 200
"""How many times a gain must exceed those around it to be a frozen counter catching up, and to be another meter."""


class CounterEnergies(NamedTuple):
    """The energy in each step of a regular time grid, and the part of it that a counter gained across gaps."""

    energies: Floats
    gained_in_gaps: float
    gaps: int
    jumps: int
    """The number of gains that were left out because no building could have used them."""


def is_cumulative_counter(heading: str, values: Floats, seconds: Ints, among_counters: bool = False) -> bool:
    """Return whether energy readings are a running total, judging by their heading and how rarely they fall."""
    changes, name = np.diff(values[~np.isnan(values)]), vocabulary.normalise_text(heading)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if _restarts_daily(heading, values, seconds):
        return rises > 3 * falls
    if vocabulary.COUNTER.search(name) or among_counters:
        return falls <= rises / 10
    if rises >= 12 and falls <= rises / 100:
        return True
    if rises < 2:
        return False
    if not falls:  # a short series, far from zero
        return bool(np.nanmin(values) > 20 * changes.max())
    gains = np.diff(values[_valid_readings(values)])  # a short series in which the meter was replaced or dropped out
    return rises >= 12 and bool((gains < 0).sum() <= 1 and 20 * gains.max() < np.nanmax(values)) and _are_uneven(gains)


def _are_uneven(changes: Floats) -> bool:
    """Return whether the rises among a series' changes vary as measured energies do, unlike those of a row number."""
    rises = changes[changes > 0]
    return len(rises) > 1 and bool(rises.std() > 0.2 * rises.mean())


def _restarts_daily(heading: str, values: Floats, seconds: Ints) -> bool:
    """Return whether a counter restarts each day: its heading says so, or it rises unevenly and falls once a day."""
    if vocabulary.DAILY_COUNTER.search(vocabulary.normalise_text(heading)):
        return True
    present = ~np.isnan(values)
    values, seconds = values[present], seconds[present]
    changes = np.diff(values)
    falls = np.flatnonzero(changes < 0)
    return bool(
        len(falls) >= 2
        and (changes > 0).sum() > 5 * len(falls)
        and _are_uneven(changes)
        and (values[falls + 1] <= values[falls] / 4).all()
        and np.median(np.abs(np.diff(seconds[falls]) - DAY_SECONDS)) <= 3600
    )


def _valid_readings(values: Floats) -> Ints:
    """Return the indices of a counter's readings, without blanks and without the dropouts from which it recovers."""
    rows = np.flatnonzero(~np.isnan(values))
    nonzero = rows[values[rows] != 0]
    if len(nonzero):
        after = np.searchsorted(nonzero, rows).clip(max=len(nonzero) - 1)
        recovers = (rows < nonzero[after]) & (after > 0) & (values[nonzero[after]] >= values[nonzero[after - 1]])
        rows = rows[~recovers]
    kept = values[rows]
    is_dip = (kept[1:-1] < kept[:-2]) & (kept[2:] >= kept[:-2])
    return np.delete(rows, np.flatnonzero(is_dip) + 1)


def _stands_out(gains: Floats, factor: float) -> np.ndarray:
    """Return which gains exceed, by a factor, both of their neighbours and the 90th percentile of positive gains."""
    if (gains > 0).sum() < _MIN_MATCHING_READINGS:
        return np.zeros(len(gains), bool)
    neighbours = np.fmax(np.r_[0, gains[:-1]], np.r_[gains[1:], 0])
    return gains > factor * np.fmax(neighbours, np.quantile(gains[gains > 0], 0.9, method="lower"))


def _is_frozen(readings: Floats, seconds: Ints) -> np.ndarray:
    """Return which of a counter's readings repeat an earlier one for hours, before it catches up in one step."""
    gains, frozen = np.diff(readings), np.zeros(len(readings), bool)
    moves = np.r_[-1, np.flatnonzero(gains)]
    for end in np.flatnonzero(_stands_out(gains / np.diff(seconds), _CATCH_UP_FACTOR)):
        first = moves[moves.searchsorted(end) - 1] + 1
        frozen[first + 1 : end + 1] = readings[first] > 0 and seconds[end] - seconds[first] > SHORT_GAP_SECONDS
    return frozen


def counter_energies(
    heading: str, values: Floats, seconds: Ints, lengths: Ints, grid: range, solar_hours: Ints | None
) -> CounterEnergies:
    """Return what a counter gained in each step of a grid of UTC seconds.

    The gain across a short gap is spread evenly, and that across a long gap like the energy of the day before. The
    result is NaN where the counter fell or leapt, as when a meter is replaced, and where a daily counter missed a day.

    ``lengths`` is the usual interval after each reading. ``solar_hours`` is the local hour of each step if the counter
    is one of PV output or export, whose gain across a night belongs to dusk and dawn.
    """
    is_daily = _restarts_daily(heading, values, seconds)
    rows = np.flatnonzero(~np.isnan(values)) if is_daily else _valid_readings(values)
    rows = rows[~_is_frozen(values[rows], seconds[rows])]
    gains, spans = np.diff(values[rows]), np.diff(seconds[rows])
    if is_daily:
        gains = np.where(spans > LONGEST_NIGHT_SECONDS, np.nan, np.where(gains < 0, values[rows[1:]], gains))
    is_jump = _stands_out(gains / spans, _JUMP_FACTOR)
    gains[(gains < 0) | is_jump] = np.nan
    places, counts = (seconds[rows] - grid.start) // grid.step, spans // grid.step
    energies = np.full(len(grid), np.nan)
    if len(gains):
        energies[places[0] : places[-1]] = np.repeat(gains / counts, counts)
    is_gap, day = (spans > lengths[rows[:-1]]) & ~np.isnan(gains), DAY_SECONDS // grid.step
    for gap in np.flatnonzero(is_gap & (spans > SHORT_GAP_SECONDS) & (gains > 0)):
        first, count = places[gap], counts[gap]
        weights = np.nan_to_num(np.resize(energies[max(first - day, 0) : first], count)) * (first >= day)
        is_night = (
            solar_hours is not None and spans[gap] <= LONGEST_NIGHT_SECONDS and 0 in solar_hours[first : first + count]
        )
        if is_night and not weights.any():
            weights[[0, -1]] = 1.0
        if weights.any():
            energies[first : first + count] = gains[gap] * weights / weights.sum()
    return CounterEnergies(energies, float(gains[is_gap].sum()), int(is_gap.sum()), int(is_jump.sum()))


def infer_side_from_counter(counter: Floats, energies: Floats) -> str | None:
    """Return whether interval energies are timestamped at the "start" or the "end", by matching a counter's changes.

    The result is ``None`` if the energies are not the changes of this counter.
    """
    changes = np.diff(counter)
    for side, aligned in (("end", energies[1:]), ("start", energies[:-1])):
        both_positive = (changes > 0) & (aligned > 0)
        if (
            both_positive.sum() >= _MIN_MATCHING_READINGS
            and np.isclose(changes[both_positive], aligned[both_positive], rtol=0.01).mean() > 0.8
        ):
            return side
    return None
