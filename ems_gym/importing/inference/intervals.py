"""Converting timestamped readings to mean values on a regular time grid.

This involves finding the step, which may change within a file, and deciding whether timestamps mark the starts or the
ends of their intervals.
"""

import datetime as dt
from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.inference.timeline import most_common_step
from ems_gym.importing.parsing.sheets import MAX_FILE_ROWS
from ems_gym.importing.questions import ask
from ems_gym.support.clock import DAY_SECONDS, LONGEST_STEP_SECONDS, format_step
from ems_gym.support.compiled import Floats, Ints

_MIN_EVIDENCE_READINGS = 8
"""Minimum number of equal spacings in a row that are a change of step, and not gaps."""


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
    if abs(step - DAY_SECONDS) <= 3600:
        raise InputError(
            f"{name} has one row for each day (daily totals), but readings must be at most 6 hours apart. "
            "Export hourly or finer data."
        )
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
    first, last = (np.datetime64(int(second), "s").item() for second in spans[0])
    before, after = (dt.timedelta(seconds=int(lengths[0])) for lengths in (steps.before, steps.after))
    raise ask(
        f"{name}: cannot tell whether a time is the start or the end of its reading. The times run from "
        f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}.",
        "--stamps",
        [
            ("start", f"the start: the first reading covers {first:%H:%M} to {first + after:%H:%M}"),
            ("end", f"the end: the first reading covers {first - before:%H:%M} to {first:%H:%M}"),
        ],
    )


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
