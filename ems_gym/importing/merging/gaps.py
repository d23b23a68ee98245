"""Filling missing readings from earlier ones, so that no filled value reveals the future."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.merging.blanks import MAX_FILLED_SHARE, fill_nights, find_gaps
from ems_gym.importing.questions import Answer, Question, Questions
from ems_gym.support.clock import DAY_SECONDS, SHORT_GAP_SECONDS
from ems_gym.support.compiled import Floats


def fill_gaps(
    column: str,
    series: pd.Series,
    index: pd.DatetimeIndex,
    step: int,
    fill: bool,
    report: list[str],
    other_answers: Sequence[Answer] = (),
) -> Floats:
    """Return a column's values over an index, with gaps filled from earlier readings only, and report what was filled.

    A short gap holds the last value, and a long gap repeats the day before. Without ``fill``, a long gap or many short
    ones raise `Questions`, which offers ``other_answers`` and then --fill.
    """
    offset = round((index[0] - series.index[0]).total_seconds()) // step
    values = series.to_numpy()[: offset + len(index)].copy()
    if column == "pv_kw" and (nights := fill_nights(values, series.index.hour.to_numpy(), step)):
        report.append(f"took PV to be 0 on {nights} nights that have no readings")
    gaps, is_missing = find_gaps(values), np.isnan(values[offset:])
    missing, day = int(is_missing.sum()), DAY_SECONDS // step
    if not missing:
        return values[offset:]

    def dates(first: int, end: int) -> str:
        """Format the time span of a range of rows as "from <start> to <end>", for a message about a gap."""
        return (
            f"from {series.index[first]:%Y-%m-%d %H:%M} to "
            f"{series.index[end - 1] + pd.Timedelta(seconds=step):%Y-%m-%d %H:%M}"
        )

    long_gaps = []
    for first, end in gaps:
        if (end - first) * step <= max(SHORT_GAP_SECONDS, step):
            values[first:end] = values[first - 1]
        else:
            values[first:end] = np.resize(
                values[first - day : first] if first >= day else values[first - 1], end - first
            )
            long_gaps += [(first, end)] if end > offset else []
    kept = gaps[gaps[:, 1] > offset]
    finding = (
        f"{100 * missing / len(index):.2g} % of {column} is missing, with the longest gap "
        f"{dates(*kept[np.diff(kept).argmax()])}."
    )
    added, measured = (values[offset:][rows].sum() * step / 3600 for rows in (is_missing, ~is_missing))
    energy = f", which adds {added:,.1f} kWh to the {measured:,.1f} kWh measured" if column.endswith("_kw") else ""
    if 2 * missing > len(index) and long_gaps:
        if other_answers:
            raise Questions(
                [Question(f"{finding} That is too much for --fill. What do its blanks mean?", tuple(other_answers))]
            )
        raise InputError(
            f"{finding} That is over half, the limit of --fill. Remove any stray date, or import the parts separately."
        )
    if not fill and (long_gaps or missing > max(MAX_FILLED_SHARE * len(index), SHORT_GAP_SECONDS / step)):
        answers = (*other_answers, Answer(f"fill the gaps from earlier readings{energy}", ("--fill",)))
        raise Questions([Question(f"{finding} Add the missing data if you can. If not, what should be done?", answers)])
    report += [f"filled a long gap in {column} {dates(first, end)} from the day before" for first, end in long_gaps]
    report.append(f"filled {missing} missing readings of {column} from the past{energy}")
    return values[offset:]
