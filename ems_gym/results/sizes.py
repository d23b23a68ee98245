"""Evaluating batteries of several sizes as investments: yearly saving, payback time and net present value."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import pandas as pd

from ems_gym.results.investment import InvestmentCosts
from ems_gym.results.scoring import Row
from ems_gym.view.settings import Settings


class Doubt(NamedTuple):
    """A reason to doubt a sizing result, which is shown beside its answer."""

    text: str
    undermines: str = ""
    """If the answer cannot be relied on at all, a clause that says why."""


def best_choice(sizes: list[Row], without: list[Row], costs: InvestmentCosts) -> Row | None:
    """Return the ``tariff`` and ``capacity_kwh`` that cost least over the years, or ``None`` if no cost is given."""
    bills = {row["tariff"]: costs.growing_annuity * row["yearly_bill"] for row in without}
    options = [*(row | {"capacity_kwh": 0.0, "npv": 0.0} for row in without), *sizes]
    best = min(options, key=lambda row: bills[row["tariff"]] - row["npv"])
    return {key: best[key] for key in ("tariff", "capacity_kwh")} if costs.are_given else None


def featured_size(sizes: list[Row], best: Row | None) -> Row:
    """Return the size that the answer speaks of: the best on the best tariff or, without costs, the lowest bill."""
    if best is None:
        return min(sizes, key=lambda row: round(row["yearly_bill"], 2))
    return max((row for row in sizes if row["tariff"] == best["tariff"]), key=lambda row: row["npv"])


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """The result of `size`: the savings and returns of each battery size and tariff. Money and energy are per year."""

    site: str
    """The site's name."""
    start: str
    """The first date."""
    days: int
    """How many days were replayed."""
    costs: InvestmentCosts
    """The ``fixed_cost``, ``cost_per_kwh``, ``years``, ``discount``, ``fade``, ``upkeep`` and ``price_growth``."""
    settings: Mapping[str, Settings]
    """For each tariff's name, the episode settings of the smallest battery."""
    panels: str
    """A sentence that describes how the site's PV was changed, or an empty string."""
    notes: tuple[str, ...]
    """Caveats that affect the figures."""
    _sizes: list[Row]
    _without: list[Row]
    _featured: Row
    doubts: tuple[Doubt, ...]
    """Those of the notes that give reason to doubt the answer, each as its ``text`` and what it ``undermines``."""

    @property
    def table(self) -> pd.DataFrame:
        """A table of the cost, yearly saving, payback time and net present value for each tariff and battery size.

        ``payback_years`` is NaN if the battery never pays back.
        """
        return pd.DataFrame(self._sizes).astype({"payback_years": float, "self_sufficiency": float})

    @property
    def without_battery(self) -> pd.DataFrame:
        """A table of the ``yearly_bill``, the yearly kWh and the ``self_sufficiency`` with no battery, by tariff."""
        return pd.DataFrame(self._without)

    @property
    def currency(self) -> str:
        """The currency of the compared tariffs, or an empty string if none is specified."""
        return max(settings.tariff.currency if settings.tariff else "" for settings in self.settings.values())

    def summary(self) -> dict[str, Any]:
        """Return the battery sizing results as a JSON-compatible dict, as ``--json`` prints them.

        Returns:
            Plain values. ``sizes`` and ``without_battery`` hold the two tables, with ``None`` for NaN. ``best`` has
                the ``tariff`` and the ``capacity_kwh`` that cost least over the years; the capacity is 0 if no battery
                does. Without costs, it is ``None``. ``featured`` describes the size that the answer speaks of, with its
                ``sensitivity`` table and its ``typical_days``.
        """
        return {
            "sizes": deepcopy(self._sizes),
            "without_battery": deepcopy(self._without),
            "best": best_choice(self._sizes, self._without, self.costs),
            "featured": deepcopy(self._featured),
            "notes": list(self.notes),
            "doubts": [doubt.text for doubt in self.doubts],
            "currency": self.currency,
            "site": self.site,
            "start": self.start,
            "days": self.days,
            "panels": self.panels,
            **asdict(self.costs),
            "settings": {name: asdict(settings) for name, settings in self.settings.items()},
        }

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"{self.site}, {self.days} days from {self.start}",
                self.table.drop(columns="monthly_savings").round(2).to_string(),
                *self.notes,
            ]
        )
