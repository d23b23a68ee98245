"""Deciding whether blank cells, and the nights that an inverter omits, mean 0 or a missing reading."""

import numpy as np

from ems_gym.importing.questions import Answer, Question, Questions
from ems_gym.support.clock import LONGEST_NIGHT_SECONDS
from ems_gym.support.compiled import Floats, Ints

BLANKS_ARE_ZERO = Answer("the blank cells mean 0, which adds no energy", ("--blanks", "zero"))
"""The answer that a file leaves a cell blank where the power was 0."""
MAX_FILLED_SHARE = 0.05
"""Largest fraction of a column's readings that may be missing and be filled without asking the user."""
_LOW_PV_SHARE = 0.15
"""The fraction of its peak below which PV output may be that of dusk or dawn."""
_OPPOSITE = {"import_kw": "export_kw", "export_kw": "import_kw"}
"""For each direction at the meter, the other one."""


def find_gaps(values: Floats) -> Ints:
    """Return an array of shape (gaps, 2) with the first index of each run of NaN and the index just after the run."""
    return np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)


def fill_nights(pv_kw: Floats, hours: Ints, step: int) -> int:
    """Set overnight gaps in PV readings to zero, in place, and return the number of nights that were filled.

    Many inverters log nothing between dusk and dawn.
    """
    peaks, nights = np.fmax.accumulate(pv_kw), 0
    writes_zeros = (pv_kw == 0).any()
    for first, end in find_gaps(pv_kw):
        after_dusk = (
            first == 0
            or pv_kw[first - 1] <= _LOW_PV_SHARE * peaks[first - 1]
            or (hours[first] >= 16 and not writes_zeros)
        )
        if (
            after_dusk
            and (end - first) * step <= LONGEST_NIGHT_SECONDS
            and (0 in hours[first:end] or (end == len(pv_kw) and hours[end - 1] == 23))
        ):
            pv_kw[first:end], nights = 0, nights + 1
    return nights


def zero_evident_blanks(columns: dict[str, Floats], has_row: np.ndarray, hours: Ints, step: int) -> list[str]:
    """Set to 0, in place, the blank powers that can mean nothing else, and return notes on them.

    These are the nights of PV output, blanks in PV output between two zeros, and the blanks in an import or export
    that never says 0, while power flows the other way. ``has_row`` marks the steps for which the file has a row.
    """
    notes = []
    if (pv_kw := columns.get("pv_kw")) is not None and (len(columns) > 1 or np.isnan(pv_kw[has_row]).any()):
        if nights := fill_nights(pv_kw, hours, step):
            notes.append(f"took PV to be 0 on {nights} nights that have no readings")
        for first, end in find_gaps(pv_kw):
            is_dark = not np.nan_to_num(pv_kw[max(first - 1, 0) : end + 1]).any() and not 9 <= hours[first] < 15
            if is_dark and has_row[first:end].all() and (end - first) * step <= LONGEST_NIGHT_SECONDS / 2:
                pv_kw[first:end] = 0.0
                notes.append("took PV to be 0 where it is blank between two readings of 0")
    for name, opposite in _OPPOSITE.items():
        if name in columns and opposite in columns and not (columns[name] == 0).any():
            is_zero = np.isnan(columns[name]) & (np.abs(columns[opposite]) > 0)
            if is_zero.mean() > MAX_FILLED_SHARE:
                columns[name][is_zero] = 0.0
                notes.append(f"took {is_zero.sum()} blanks in {name} to be 0, as power flowed the other way then")
    return list(dict.fromkeys(notes))


def ask_if_blanks_may_be_zero(name: str, columns: dict[str, Floats], has_row: np.ndarray) -> None:
    """Raise `Questions` if a power never says 0 but is often blank, and is low just before and after its blanks."""
    for column, values in columns.items():
        is_blank = np.isnan(values) & has_row
        if not column.endswith("_kw") or is_blank.sum() <= MAX_FILLED_SHARE * has_row.sum() or (values == 0).any():
            continue
        beside = np.abs(values[(np.roll(is_blank, 1) | np.roll(is_blank, -1)) & ~np.isnan(values)])
        if len(beside) >= 4 and beside.mean() < 0.6 * np.nanmean(np.abs(values)):
            text = (
                f"{name}: {is_blank.sum():,} of the {has_row.sum():,} rows of {column} are blank, and none says 0. "
                "What does a blank mean?"
            )
            missing = Answer("the blank cells are missing readings", ("--blanks", "missing"))
            raise Questions([Question(text, (BLANKS_ARE_ZERO, missing))])
