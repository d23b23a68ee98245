"""From stamped readings to mean values on a regular grid."""

from typing import NamedTuple

import numpy as np

from ems_gym.errors import InputError, Question
from ems_gym.importing.inference.timeline import commonest_step
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.sheets import MOST_ROWS
from ems_gym.support.clock import DAY_SECONDS, LONGEST_STEP_SECONDS, step_text
from ems_gym.support.compiled import Floats, Ints

_RUN = 8
"""So many equal spacings in a row are another step, and not gaps."""


class Spacing(NamedTuple):
    before: Ints
    """For each stamp, the length of the interval that would end at it."""
    after: Ints
    finest: int
    coarsest: int


def spacing(name: str, seconds: Ints) -> Spacing:
    """The steps of sorted, distinct stamps. A meter or a market may change its step within a file."""
    step = commonest_step(seconds)
    if not step:
        raise InputError(f"{name} holds fewer than two readings.")
    if step > LONGEST_STEP_SECONDS or DAY_SECONDS % step:
        raise InputError(
            f"{name} has a reading every {step_text(step)}. The step must divide a day and be at most 6 hours."
        )
    lengths = np.diff(seconds)
    edges = np.flatnonzero(np.diff(lengths, prepend=0, append=0))
    runs = np.repeat(np.diff(edges), np.diff(edges))
    is_step = (runs >= _RUN) & (lengths <= 3600) & (3600 % lengths == 0)
    if not is_step.any() or step > 3600:
        is_step |= lengths == step
    latest = np.maximum.accumulate(np.where(is_step, np.arange(len(lengths)), is_step.argmax()))
    steps = lengths[latest]
    finest, coarsest = int(np.gcd.reduce(steps)), int(np.lcm.reduce(np.unique(steps)))
    steps = np.minimum(steps, lengths)
    if (lengths % finest).any():
        odd = np.datetime64(int(seconds[1:][(lengths % finest) > 0][0]), "s")
        raise InputError(
            f"{name}: the reading at {odd} UTC is off the step of {step_text(step)}. Export at a regular step."
        )
    if (seconds[-1] - seconds[0]) // finest > MOST_ROWS:
        first, last = (np.datetime64(int(second), "s") for second in seconds[[0, -1]])
        raise InputError(
            f"{name} runs from {first} to {last}, past the limit of {MOST_ROWS:,} steps. Remove any stray date."
        )
    return Spacing(np.r_[steps[0], steps], np.r_[steps, steps[-1]], finest, coarsest)


def stamp_side(name: str, steps: Spacing, *spans: Ints) -> str:
    """Whether stamps are starts or ends, from where the first and the last fall within their days on some clock."""
    for span in spans:
        first, last = span % DAY_SECONDS
        if first == 0 or last == DAY_SECONDS - steps.after[-1]:
            return "start"
        if first == steps.before[0] or last == 0:
            return "end"
    raise Question(
        f"{name}: cannot tell whether a time is the start or the end of its reading. "
        "Give --stamps start or --stamps end.",
        stamps="start",
    )


def is_counter(heading: str, values: Floats, among_counters: bool = False) -> bool:
    """Whether energies are a running total: they hardly ever fall, and the heading says so or they keep rising."""
    changes, name = np.diff(values[~np.isnan(values)]), vocabulary.plain(heading)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if vocabulary.DAILY_COUNTER.search(name):
        return rises > 3 * falls
    if vocabulary.COUNTER.search(name) or among_counters:
        return falls <= rises / 10
    if rises >= 12 and falls <= rises / 100:
        return True
    return rises >= 2 and not falls and bool(np.nanmin(values) > 20 * changes.max())  # few rows, far from zero


def counter_energies(heading: str, values: Floats, seconds: Ints, steps: Spacing) -> Floats:
    """The energy of the interval after each stamp. It is unknown across a gap, or where a meter was replaced."""
    changes = np.diff(values, append=np.nan)
    if vocabulary.DAILY_COUNTER.search(vocabulary.plain(heading)):
        changes = np.where(changes < 0, np.roll(values, -1), changes)
    fell = changes < 0
    recovered = np.roll(fell, 1) & (np.roll(values, -1) >= np.roll(values, 1))  # after a reading that dropped out
    return np.where(fell | recovered | (np.diff(seconds, append=0) != steps.after), np.nan, changes)


def spread(starts: Ints, lengths: Ints, values: Floats, step: int) -> Floats:
    """The values on a grid of this step from the first start, with NaN where there is no reading."""
    if (lengths == step).all() and starts[-1] - starts[0] == step * (len(starts) - 1):
        return values
    counts = lengths // step
    places = (starts - starts[0]) // step
    grid = np.full(places[-1] + counts[-1], np.nan)
    for part in range(counts.max()):
        within = counts > part
        grid[places[within] + part] = values[within]
    return grid


def side_by_counter(counter: Floats, energies: Floats) -> str | None:
    """If energies are the changes of a counter, whether their stamps are "start"s or "end"s."""
    changes = np.diff(counter)
    for side, own in (("end", energies[1:]), ("start", energies[:-1])):
        both = (changes > 0) & (own > 0)
        if both.sum() >= _RUN and np.isclose(changes[both], own[both], rtol=0.01).mean() > 0.8:
            return side
    return None
