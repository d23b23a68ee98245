"""Decide whether a column's dates are day-first or month-first, and whether a spreadsheet has swapped some of them.

A spreadsheet that expects the other order converts 01/02/2024 to a date with day and month swapped, and leaves
13/02/2024 as text because no month 13 exists.
"""

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.questions import ask
from ems_gym.support.clock import MISSING_TIME, format_day
from ems_gym.support.compiled import Ints

DATE_ORDERS = ("day-first", "month-first")
"""The two orders in which a date such as 01/02/2024 can be read."""
SWAPPED = "swapped"
"""The value of --dates which says that day and month are swapped in the dates up to the 12th of a month."""


def resolve_days(name: str, days: Ints, texts: list[str], setting: str | None, notes: list[str]) -> Ints:
    """Return the day since 1970 that each distinct date means, or raise `Questions` if that is ambiguous.

    ``days`` has a row for each date in the order of first appearance, with its day-first and its month-first reading.
    ``setting`` is the value of --dates.
    """
    order = _choose_order(name, days, texts, None if setting == SWAPPED else setting, notes)
    written, is_unambiguous = days[:, order], days[:, 0] == days[:, 1]
    repaired = _swap_day_and_month(written)
    if not (changed := np.flatnonzero(repaired != written)).size:
        return written
    stayed_text = days.min(axis=1) == MISSING_TIME
    is_half_converted = stayed_text.any() and (is_unambiguous | stayed_text).all()
    (jumps, holes), (repaired_jumps, repaired_holes) = _count_breaks(written), _count_breaks(repaired)
    is_smoother = 2 * repaired_jumps <= jumps and repaired_holes <= holes and repaired_jumps < jumps
    example, meant = (format_day(day[changed[0]]) for day in (written, repaired))
    if setting == SWAPPED or (is_half_converted and (is_smoother or repaired_holes < holes)):
        notes.append(f"a spreadsheet swapped day and month in {len(changed)} dates, so {example} was read as {meant}")
        return repaired
    if setting is None and ((is_smoother and len(written) > 2) or (is_half_converted and repaired_holes == holes > 0)):
        raise ask(
            f"{name}: a spreadsheet may have swapped day and month in the dates up to the 12th. Did it?",
            "--dates",
            [(SWAPPED, f"yes: {example} means {meant}"), (DATE_ORDERS[order], f"no: {example} is right")],
        )
    return written


def _swap_day_and_month(days: Ints) -> Ints:
    """Swap the day and the month of each date, given in days since 1970. A date after the 12th stays as it is."""
    dates = days.astype("datetime64[D]")
    months, years = dates.astype("datetime64[M]"), dates.astype("datetime64[Y]")
    day, month = (dates - months).astype(np.int64), (months - years).astype(np.int64)
    swapped = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    return np.where(day < 12, swapped.astype(np.int64), days)


def _count_breaks(days: Ints) -> tuple[int, int]:
    """Return how often a date is not next to the one before it: in the order given, and in the order of time."""
    return int((np.abs(np.diff(days)) > 1).sum()), int((np.diff(np.sort(days)) > 1).sum())


def _choose_order(name: str, days: Ints, texts: list[str], order: str | None, notes: list[str]) -> int:
    """Return 0 if a column's dates are day-first or 1 if month-first, and raise if invalid or ambiguous.

    If both orders are valid and ``order`` is not given, choose the one that gives consecutive days and add a note.
    """
    possible = [
        index for index in (0, 1) if (days[:, index] != MISSING_TIME).all() and order in (None, DATE_ORDERS[index])
    ]
    if not possible:
        index = DATE_ORDERS.index(order) if order else int((days == MISSING_TIME).sum(axis=0).argmin())
        raise InputError(
            f"{name}: {texts[days[:, index].argmin()]!r} is not a valid {DATE_ORDERS[index]} date. "
            "Correct it, or check --dates."
        )
    if len(possible) == 1 or (days[:, 0] == days[:, 1]).all():
        return possible[0]
    row = int((days[:, 0] != days[:, 1]).argmax())
    consecutive = [index for index in possible if np.ptp(days[:, index]) < len(np.unique(days[:, index]))]
    if len(consecutive) != 1:
        possible.sort(key=lambda index: np.ptp(days[:, index]))
        raise ask(
            f"{name}: the date {texts[row]!r} is ambiguous. Does the day or the month come first?",
            "--dates",
            [(DATE_ORDERS[index], f"{texts[row]!r} is {format_day(days[row, index])}") for index in possible],
        )
    order = DATE_ORDERS[consecutive[0]]
    notes.append(f"dates such as {texts[row]} are {order}: only then do the days follow one another")
    return consecutive[0]
