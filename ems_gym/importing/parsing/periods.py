"""Read times of day that are given as numbers: the period of the day, or an hour and a part of that hour.

Markets number the periods from midnight, so a day with a clock change has fewer or more of them.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.parsing.cells import Cells
from ems_gym.importing.parsing.stamps import ParsedTimestamps
from ems_gym.support.compiled import Ints

_PERIODS_PER_HOUR = (1, 2, 4, 6, 12)
"""The supported numbers of periods in an hour, for steps of 60, 30, 15, 10 and 5 minutes."""
_PERIOD_NUMBER = re.compile(r"\s*(?:HE|[HQP])?\s*(\d{1,3})(?:\.0+)?\s*", re.I)
"""A regex for a cell that holds the number of an hour or a period, such as 7, 07, HE07 or Q7."""


def period_numbers(cells: Sequence[str]) -> list[int] | None:
    """Return the period number in each cell, or ``None`` if any cell holds something else."""
    matches = list(map(_PERIOD_NUMBER.fullmatch, cells))
    return [int(match[1]) for match in matches if match] if all(matches) else None


def periods_per_hour(count: int) -> int:
    """Return the number of periods in an hour if a day of 23 to 25 hours has ``count`` periods, and otherwise 0."""
    return next((parts for parts in _PERIODS_PER_HOUR if 23 * parts <= count <= 25 * parts), 0)


def counts_within(groups: Sequence[object], cells: Sequence[str], steps: Sequence[int] = (1,)) -> bool:
    """Return whether a column counts up or down, by one of the given steps, in rows of the same date or hour."""
    numbers = period_numbers(cells) or []
    changes = [
        abs(later - earlier)
        for (group, earlier), (next_group, later) in itertools.pairwise(zip(groups, numbers, strict=False))
        if group == next_group and later != earlier
    ]
    return any(len(changes) >= 3 and changes.count(step) >= 0.9 * len(changes) for step in steps)


def add_periods(name: str, dates: ParsedTimestamps, columns: Sequence[Cells]) -> ParsedTimestamps:
    """Add numbered times of day to parsed dates, from a column of periods, or from one of hours and one of parts.

    A part of an hour is either its number or a count of minutes.
    """
    numbers = [_parse_numbers(name, cells) for cells in columns]
    if len(numbers) == 1:
        periods = numbers[0] - min(numbers[0].min(), 1)
        count = periods.max() + 1
        if not (per_hour := periods_per_hour(count)):
            raise InputError(
                f"{name}: its days have up to {count} numbered periods, but a whole day has 24, 48, 96, 144 or 288. "
                "Export whole days, or name another column with --time."
            )
    else:
        hours, parts = numbers
        if parts.max() > max(_PERIODS_PER_HOUR) and parts.max() < 60:  # clock times, which may be starts or ends
            return dates._replace(seconds=dates.seconds + 3600 * hours + 60 * parts)
        distinct, parts = np.unique(parts, return_inverse=True)
        per_hour, periods = len(distinct), (hours - min(hours.min(), 1)) * len(distinct) + parts
        if per_hour not in _PERIODS_PER_HOUR or hours.max() > 25:
            raise InputError(f"{name}: its hours and their parts do not make up a day. Name the columns with --time.")
    step, from_zero = 3600 // per_hour, numbers[0].min() == 0  # counted from 0, a number is the start of its period
    elapsed = (periods + 1) * step
    return ParsedTimestamps(
        dates.seconds + elapsed - step * from_zero, dates.offsets, None if from_zero else "end", elapsed
    )


def _parse_numbers(name: str, cells: Cells) -> Ints:
    """Convert a column of period numbers to integers, and raise an `InputError` for a cell that is not one."""
    texts = cells.texts.tolist()
    if (numbers := period_numbers(texts)) is None:
        text = next(text for text in texts if not _PERIOD_NUMBER.fullmatch(text))
        raise InputError(f"{name}: {text[:40]!r} is not the number of a period. Correct it, or check --time.")
    return np.array(numbers)[cells.codes]
