"""From stamps on some clock to the instants at which readings begin."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.compiled import Ints
from ems_gym.data.clock import DAY_SECONDS, epoch_seconds, instants, zone_named, zone_with_offsets
from ems_gym.errors import InputError
from ems_gym.importing.stamps import NONE, Stamps

MOST_YEARS = 30
_ZONES_IN_HEADINGS = {
    r"\b(cet|mez)\W+(cest|mesz)\b": "Europe/Paris",
    r"\bwet\W+west\b": "Europe/London",
    r"\beet\W+eest\b": "Europe/Athens",
    r"(\b|_)(utc|gmt)\b(?!\s*[+-])": "UTC",
}


class Timeline(NamedTuple):
    seconds: Ints
    """The instant of each row's stamp, or NONE for an empty row at a time that the clock skipped."""
    zone: dt.tzinfo
    are_ends: bool
    """Whether the clock changes prove that the stamps are the ends of their intervals."""


def commonest_step(seconds: Ints) -> int:
    lengths = np.diff(np.sort(seconds))
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return int(values[counts.argmax()]) if len(values) else 0


def timeline(
    name: str, stamps: Stamps, heading: str, tz: str | None, series: Ints, empty: np.ndarray, may_be_ends: bool
) -> Timeline:
    """``series`` tells apart rows that rightly share a stamp, and ``empty`` marks those without a reading."""
    shown, offsets = stamps.seconds, stamps.offsets
    if np.ptp(shown) > MOST_YEARS * 366 * DAY_SECONDS or not 0 <= shown.min() <= shown.max() < 2**32:
        first, last = (np.datetime64(int(second), "s") for second in (shown.min(), shown.max()))
        raise InputError(
            f"{name} runs from {first} to {last}, past the limit of {MOST_YEARS} years from 1970 on. "
            "Remove the stray date."
        )
    if (shown % 60).any() and np.median(np.abs(np.diff(np.unique(shown), append=shown.max()))) >= 55:
        shown = (shown + 30) // 60 * 60  # a logger that wakes a few seconds late
    if np.abs(offsets[offsets != NONE]).max(initial=0) > 14 * 3600:
        raise InputError(f"{name}: a time has an impossible UTC offset. Correct it.")
    if (offsets != NONE).all():
        seconds = shown - offsets
        order = np.argsort(seconds, kind="stable")
        return Timeline(seconds, zone_named(tz) if tz else zone_with_offsets(seconds[order], offsets[order]), False)

    written_in = next((zone for words, zone in _ZONES_IN_HEADINGS.items() if re.search(words, heading.lower())), tz)
    if written_in is None:
        raise InputError(
            f"{name}: the times have no UTC offset. Name their time zone, as in --tz Europe/Paris (tz= in Python)."
        )
    clock_zone, step = zone_named(written_in), commonest_step(shown)
    seconds, faults = _localised(shown, clock_zone, series, empty)
    are_ends = False
    if may_be_ends and faults:  # some meters stamp an interval's end on the clock that held during it
        shifted, shifted_faults = _localised(shown - step, clock_zone, series, empty)
        if not shifted_faults:
            seconds, are_ends = np.where(shifted == NONE, NONE, shifted + step), True
    seconds = np.where(offsets == NONE, seconds, shown - offsets)
    skipped = (seconds == NONE) & ~empty
    if skipped.any():
        raise InputError(
            f"{name}: {np.datetime64(int(shown[skipped][0]), 's')} does not exist in {written_in}, where the clock "
            "skips it. Check --tz; for a meter that ignores summer time, give its fixed offset, as in --tz +01:00."
        )
    return Timeline(seconds, zone_named(tz or written_in), are_ends)


def _localised(shown: Ints, zone: dt.tzinfo, series: Ints, empty: np.ndarray) -> tuple[Ints, int]:
    """The instants, and how many rows fall in a skipped hour or repeat a time that the clock does not repeat."""
    naive = instants(shown, None)
    first, second = (
        naive.tz_localize(zone, ambiguous=np.full(len(shown), summer), nonexistent="NaT") for summer in (True, False)
    )
    early = np.minimum(epoch_seconds(first), epoch_seconds(second))
    late = np.maximum(epoch_seconds(first), epoch_seconds(second))
    seconds = np.where(first.isna(), NONE, early)
    changes = np.diff(shown)
    repeated = np.flatnonzero(early != late)
    if (changes < 0).sum() > (changes > 0).sum():  # the newest row comes first
        repeated = repeated[::-1]
    occurrence = (
        pd.DataFrame({"series": series[repeated], "time": shown[repeated]}).groupby(["series", "time"]).cumcount()
    )
    again = repeated[occurrence.to_numpy() % 2 == 1]
    seconds[again] = late[again]
    keys = np.sort((seconds * (series.max() + 1) + series)[seconds != NONE])
    return seconds, int(((seconds == NONE) & ~empty).sum() + (np.diff(keys) == 0).sum())
