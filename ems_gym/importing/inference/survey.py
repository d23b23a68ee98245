"""Surveying all numeric series of a table, and ranking how likely each is to hold a quantity.

The ranking only orders the answers that are offered to the user. It never decides how a file is read.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ems_gym.importing.inference import units
from ems_gym.importing.inference.columns import TablePlan, plan_survey
from ems_gym.importing.inference.counters import is_cumulative_counter
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.raw_rows import RawSeries, read_raw_rows
from ems_gym.importing.inference.rows import assign_quantity
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.table import Table
from ems_gym.support.compiled import Floats, Ints

_MAX_CANDIDATES = 2000
"""Maximum number of series that are surveyed in one table."""
_MIN_IDLE_HOURS = 6
"""The number of hours of the day in which a series must be close to 0 on average to be possibly solar."""
_NIGHT_HOURS = [22, 23, 0, 1, 2, 3]
"""The hours of the day in which solar output is 0 nearly everywhere."""


@dataclass(frozen=True)
class Candidate:
    """A summary of one numeric series of a table, which the user may choose for a quantity."""

    column: int
    label: str | None
    heading: str
    samples: str
    quantity: str | None
    """The quantity that the flags or the headings already give to the series."""
    unit: vocabulary.Unit | None
    volume_unit: str | None
    by_hour: Floats
    """The mean value, or a counter's mean gain, for each hour of the day as written; NaN for hours without rows."""
    zero_share: float
    negative_share: float
    is_sparse: bool
    """Whether the series is a whole column of which most cells are blank, such as a column of hourly totals."""
    distinct: int
    """The number of distinct values or gains, among the first few thousand."""
    is_counter: bool

    def __str__(self) -> str:
        """Describe the series by its column number, its heading and sample values."""
        return f"column {self.column + 1} {self.heading[:80]!r} ({self.samples})"

    @property
    def is_idle_for_hours(self) -> bool:
        """Whether the series is close to 0 for several hours of each day, as PV output and export are."""
        means = np.abs(np.nan_to_num(self.by_hour))
        is_measured = np.isfinite(self.by_hour).sum() >= _MIN_IDLE_HOURS
        return bool(is_measured and self.distinct > 2 and (means < 0.02 * means.max()).sum() >= _MIN_IDLE_HOURS)

    @property
    def looks_solar(self) -> bool:
        """Whether the series is close to 0 all night, and not by day."""
        means = np.abs(np.nan_to_num(self.by_hour))
        return self.is_idle_for_hours and bool(means[_NIGHT_HOURS].sum() < 0.05 * means.sum())


def survey_series(parts: list[Table], plan: TablePlan, hints: Hints) -> list[Candidate]:
    """Read every numeric column of tables that share a header, and summarise each series that is not empty."""
    if not (wide_plan := plan_survey(parts[0], plan, hints)).sources:
        return []
    hints = replace(hints, dates=hints.dates or plan.dates)
    stamps, _, series = read_raw_rows(parts, wide_plan, hints, [], rough=True)
    order = np.argsort(stamps.seconds, kind="stable")
    return [
        _summarise(parts[0], raw, hints, raw.values[order], stamps.seconds[order])
        for raw, _ in zip(series, range(_MAX_CANDIDATES), strict=False)
    ]


def _summarise(table: Table, raw: RawSeries, hints: Hints, values: Floats, seconds: Ints) -> Candidate:
    """Summarise one series, given its values and wall-clock times in the order of time."""
    present = ~np.isnan(values)
    values, seconds = values[present], seconds[present]
    if is_counter := len(values) > 1 and is_cumulative_counter(raw.heading, values, seconds):
        values, seconds = np.diff(values).clip(0), seconds[:-1]
    hours = seconds // 3600 % 24
    with np.errstate(invalid="ignore"):
        by_hour = np.bincount(hours, values, 24) / np.bincount(hours, minlength=24)
    texts = [raw.heading, *raw.unit_texts, *(raw.cell_units.texts if raw.cell_units else [])]
    return Candidate(
        column=raw.source.column,
        label=raw.label,
        heading=raw.heading,
        samples=raw.samples(),
        quantity=assign_quantity(table, raw, hints)[0],
        unit=next(filter(None, map(vocabulary.unit_in, texts)), None),
        volume_unit=units.volume_unit_of(raw, table.preamble),
        by_hour=by_hour,
        zero_share=float(np.mean(values == 0)),
        negative_share=float(np.mean(values < 0)),
        is_sparse=raw.label is None and bool(present.mean() < 0.3),
        distinct=len(np.unique(values[:: 1 + len(values) // 5000].round(9))),
        is_counter=is_counter,
    )


def rank_candidates(candidates: list[Candidate], favoured: list[Candidate]) -> list[Candidate]:
    """Sort series by how likely each is to hold readings, with the favoured ones, or else their sum, first."""
    favoured_ids = set(map(id, favoured))
    total = np.sum([item.by_hour for item in favoured], axis=0)

    def score(item: Candidate) -> float:
        """Return a higher number for a likelier series."""
        words, is_favoured = vocabulary.normalise_text(item.heading), id(item) in favoured_ids
        is_sum = len(favoured) > 1 + is_favoured and np.allclose(
            item.by_hour, total - is_favoured * item.by_hour, rtol=0.01, equal_nan=True
        )
        return (
            12 * is_sum
            + 8 * is_favoured
            + 3 * (item.unit is not None)
            + 2 * bool(vocabulary.VALUE.search(words))
            + 1 * bool(vocabulary.TOTAL.search(words))
            + 2 * (item.distinct > 12)
            - 2 * item.is_counter
            - 3 * item.is_sparse
            - 4 * bool(vocabulary.TIME.search(words) and not item.unit)
            - 6 * (vocabulary.is_unrelated_quantity(item.heading) or words.endswith(("current", "frequency")))
            - 14 * (item.distinct == 1)
        )

    return sorted(candidates, key=score, reverse=True)


def likely_quantities(table: Table, item: Candidate, has_solar_beside: bool) -> list[str]:
    """Return all quantities, starting with those that a series' unit, daily shape or surrounding text suggests."""
    context = [*table.preamble, *(Path(part).stem for part in Path(table.name).parts[-2:])]
    around = [quantity for quantity in map(vocabulary.quantity_in, context) if quantity != "export"]  # "Data export"
    named = [quantity for quantity in [vocabulary.quantity_in(item.heading), *around] if quantity]
    if item.unit:
        named = [quantity for quantity in named if (quantity in PRICES) == (item.unit.kind == "price")]
    if item.looks_solar:
        likely = [*(quantity for quantity in named if quantity in ("pv", "export")), "pv", "export"]
    elif item.negative_share > 0.05 and not set(named) & set(PRICES):
        likely = ["grid", "price"]
    else:
        likely = [quantity for quantity in named if quantity not in ("pv", "export", "grid")]
        likely += ["import"] if has_solar_beside and item.zero_share > 0.05 else []
    return list(dict.fromkeys([*likely, "load", "import", "price", "pv", "export", "grid", "sell_price"]))
