"""Converting timestamped readings to mean values on a regular time grid.

This involves finding the step, which may change within a file, deciding whether timestamps mark the starts or the ends
of their intervals, and differencing cumulative counters.
"""

from typing import NamedTuple

import numpy as np

from ems_gym.errors import AmbiguousFileError, InputError
from ems_gym.importing.inference.timeline import most_common_step
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.sheets import MAX_FILE_ROWS
from ems_gym.support.clock import DAY_SECONDS, LONGEST_STEP_SECONDS, format_step
from ems_gym.support.compiled import Floats, Ints

_MIN_EVIDENCE_READINGS = 8
"""Minimum number of readings that establish a pattern in a meter file.

This many equal spacings in a row are a change of step, not gaps. At least this many readings are also needed to match a
counter against a column of interval energies.
"""


class Spacing(NamedTuple):
    """The interval lengths of a series of timestamps, in seconds: before and after each one, finest and coarsest."""

    before: Ints
    """For each timestamp, the length of the interval that would end at it."""
    after: Ints
    """For each timestamp, the length of the interval that would start at it."""
    finest: int
    """The greatest common divisor of the steps."""
    coarsest: int
    """The least common multiple of the steps."""


def infer_spacing(name: str, seconds: Ints) -> Spacing:
    """Infer the interval lengths, in seconds, of sorted and distinct timestamps, telling gaps from changes of step.

    A meter or a market may change its step within a file. Irregular timestamps raise `InputError`.
    """
    step = most_common_step(seconds)
    if not step:
        raise InputError(f"{name} holds fewer than two readings.")
    if step > LONGEST_STEP_SECONDS or DAY_SECONDS % step:
        raise InputError(
            f"{name} has a reading every {format_step(step)}. The step must divide a day and be at most 6 hours."
        )
    lengths = np.diff(seconds)
    edges = np.flatnonzero(np.diff(lengths, prepend=0, append=0))
    runs = np.repeat(np.diff(edges), np.diff(edges))
    is_step = (runs >= _MIN_EVIDENCE_READINGS) & (lengths <= 3600) & (3600 % lengths == 0)
    if not is_step.any() or step > 3600:
        is_step |= lengths == step
    latest = np.maximum.accumulate(np.where(is_step, np.arange(len(lengths)), is_step.argmax()))
    steps = lengths[latest]
    finest, coarsest = int(np.gcd.reduce(steps)), int(np.lcm.reduce(np.unique(steps)))
    steps = np.minimum(steps, lengths)
    if (lengths % finest).any():
        off_step = np.datetime64(int(seconds[1:][(lengths % finest) > 0][0]), "s")
        raise InputError(
            f"{name}: the reading at {off_step} UTC is off the step of {format_step(step)}. Export at a regular step."
        )
    if (seconds[-1] - seconds[0]) // finest > MAX_FILE_ROWS:
        first, last = (np.datetime64(int(second), "s") for second in seconds[[0, -1]])
        raise InputError(
            f"{name} runs from {first} to {last}, past the limit of {MAX_FILE_ROWS:,} steps. Remove any stray date."
        )
    return Spacing(np.r_[steps[0], steps], np.r_[steps, steps[-1]], finest, coarsest)


def infer_timestamp_side(name: str, steps: Spacing, *spans: Ints) -> str:
    """Return whether timestamps mark the "start" or the "end" of their intervals, from how they align with midnight.

    Each span holds the first and the last timestamp on one clock. If no span decides, the user is asked for --stamps.
    """
    for span in spans:
        first, last = span % DAY_SECONDS
        if first == 0 or last == DAY_SECONDS - steps.after[-1]:
            return "start"
        if first == steps.before[0] or last == 0:
            return "end"
    raise AmbiguousFileError(
        f"{name}: cannot tell whether a time is the start or the end of its reading. "
        "Give --stamps start or --stamps end.",
        stamps="start",
    )


def is_cumulative_counter(heading: str, values: Floats, among_counters: bool = False) -> bool:
    """Return whether energy readings are a running total, judging by their heading and how rarely they fall."""
    changes, name = np.diff(values[~np.isnan(values)]), vocabulary.normalise_text(heading)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if vocabulary.DAILY_COUNTER.search(name):
        return rises > 3 * falls
    if vocabulary.COUNTER.search(name) or among_counters:
        return falls <= rises / 10
    if rises >= 12 and falls <= rises / 100:
        return True
    return rises >= 2 and not falls and bool(np.nanmin(values) > 20 * changes.max())  # a short series, far from zero


def difference_counter(heading: str, values: Floats, seconds: Ints, steps: Spacing) -> Floats:
    """Return the energy in the interval after each timestamp, as the change in a cumulative counter.

    The result is NaN across a gap, and where the counter fell because the meter was replaced. A counter that its
    heading calls daily may restart from zero.
    """
    changes = np.diff(values, append=np.nan)
    if vocabulary.DAILY_COUNTER.search(vocabulary.normalise_text(heading)):
        changes = np.where(changes < 0, np.roll(values, -1), changes)
    fell = changes < 0
    recovered = np.roll(fell, 1) & (np.roll(values, -1) >= np.roll(values, 1))  # the rebound after a dropout
    return np.where(fell | recovered | (np.diff(seconds, append=0) != steps.after), np.nan, changes)


def spread_onto_grid(starts: Ints, lengths: Ints, values: Floats, step: int) -> Floats:
    """Place readings on a regular time grid, repeating those longer than one step and leaving NaN in the gaps.

    The grid begins at the first start. Starts, lengths and the step are in seconds.
    """
    if (lengths == step).all() and starts[-1] - starts[0] == step * (len(starts) - 1):
        return values
    counts = lengths // step
    places = (starts - starts[0]) // step
    grid = np.full(places[-1] + counts[-1], np.nan)
    for part in range(counts.max()):
        within = counts > part
        grid[places[within] + part] = values[within]
    return grid


def infer_side_from_counter(counter: Floats, energies: Floats) -> str | None:
    """Return whether interval energies are timestamped at the "start" or the "end", by matching a counter's changes.

    The result is ``None`` if the energies are not the changes of this counter.
    """
    changes = np.diff(counter)
    for side, aligned in (("end", energies[1:]), ("start", energies[:-1])):
        both_positive = (changes > 0) & (aligned > 0)
        if (
            both_positive.sum() >= _MIN_EVIDENCE_READINGS
            and np.isclose(changes[both_positive], aligned[both_positive], rtol=0.01).mean() > 0.8
        ):
            return side
    return None
