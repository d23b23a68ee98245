"""Evaluating batteries of several sizes as investments: yearly saving, payback time and net present value."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, check_count, check_number
from ems_gym.results.comparison import Comparison
from ems_gym.results.scoring import Row
from ems_gym.support.clock import row_seconds
from ems_gym.view.settings import Settings

CALENDAR_YEAR_DAYS = 365
"""The number of days in a year, used to scale daily figures to yearly ones."""
_MAX_MISSING_DAYS = 7
"""The number of days by which data may fall short of a full year and still count as covering all seasons."""
_MIN_PAYBACK_SAVING = 0.005
"""The smallest yearly saving, in currency units, for which a battery's payback time is reported."""


@dataclass(frozen=True)
class InvestmentCosts:
    """A battery investment's fixed cost, cost per kWh of capacity, lifetime in years and yearly discount rate."""

    fixed_cost: float
    cost_per_kwh: float
    years: int
    discount: float

    def __post_init__(self) -> None:
        for name in ("fixed_cost", "cost_per_kwh"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), 0))
        object.__setattr__(self, "years", int(check_number("years", check_count("years", self.years), 1, 100)))
        object.__setattr__(self, "discount", check_number("discount, a share such as 0.03,", self.discount, -0.1, 0.5))

    @property
    def are_given(self) -> bool:
        """Whether the battery has a non-zero fixed cost or cost per kWh."""
        return bool(self.fixed_cost or self.cost_per_kwh)

    @property
    def annuity(self) -> float:
        """The annuity factor: the present value of 1 paid at the end of each year of the battery's lifetime."""
        return sum((1 + self.discount) ** -year for year in range(1, self.years + 1))

    def installed_cost(self, capacity_kwh: float) -> float:
        """Return the installed cost of a battery with this capacity: the fixed cost plus the cost of its kWh."""
        return self.fixed_cost + self.cost_per_kwh * capacity_kwh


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
    """The ``fixed_cost``, ``cost_per_kwh``, ``years`` and ``discount``."""
    settings: Mapping[str, Settings]
    """For each tariff's name, the episode settings of the smallest battery."""
    panels: str
    """A sentence that describes how the site's PV was changed, or an empty string."""
    notes: tuple[str, ...]
    """Caveats that affect the figures."""
    _sizes: list[Row]
    _without: list[Row]

    @property
    def table(self) -> pd.DataFrame:
        """A table of the cost, yearly saving, payback time and net present value for each tariff and battery size.

        ``payback_years`` is NaN if the battery never pays back.
        """
        return pd.DataFrame(self._sizes).astype({"payback_years": float, "self_sufficiency": float})

    @property
    def without_battery(self) -> pd.DataFrame:
        """A table of the ``yearly_bill`` and the ``self_sufficiency`` with no battery, with one row per tariff."""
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
                does. Without costs, it is ``None``.
        """
        options = [*(row | {"capacity_kwh": 0.0, "cost": 0.0} for row in self._without), *self._sizes]
        best = min(options, key=lambda row: row["cost"] + self.costs.annuity * row["yearly_bill"])
        return {
            "sizes": [dict(row) for row in self._sizes],
            "without_battery": [dict(row) for row in self._without],
            "best": {key: best[key] for key in ("tariff", "capacity_kwh")} if self.costs.are_given else None,
            "notes": list(self.notes),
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
            [f"{self.site}, {self.days} days from {self.start}", self.table.round(2).to_string(), *self.notes]
        )


def lacks_seasons(days: int) -> bool:
    """Return whether this many days of data fall more than a week short of a year, so that seasons are missing."""
    return days < CALENDAR_YEAR_DAYS - _MAX_MISSING_DAYS


def annualise(values: pd.Series) -> float:
    """Scale a time series of per-step or daily amounts to a 365-day total.

    A calendar date that occurs in several years counts once, with its mean. 29 February is merged with 28 February.
    """
    times = values.index.tz_localize(None).normalize()
    daily = values.groupby(times).sum()
    dates = 100 * daily.index.month + daily.index.day
    return CALENDAR_YEAR_DAYS * float(daily.groupby(np.where(dates == 229, 228, dates)).mean().mean())


def _self_sufficiency(load_kw: pd.Series, meter_kw: pd.Series) -> float | None:
    """Return the share of the yearly load not met by grid import, from 0 to 1, or ``None`` if there is no load."""
    yearly_load = annualise(load_kw)
    return max(1 - annualise(meter_kw.clip(lower=0)) / yearly_load, 0.0) if yearly_load > 0 else None


def row_without_battery(tariff: str, result: Comparison) -> Row:
    """Build the result row for one tariff with no battery: its yearly bill and self-sufficiency."""
    plan = result.trace()
    return {
        "tariff": tariff,
        "yearly_bill": annualise(plan["idle_bill"]),
        "self_sufficiency": _self_sufficiency(plan["load_kw"], plan["load_kw"] - plan["pv_kw"]),
    }


def row_for_size(tariff: str, result: Comparison, costs: InvestmentCosts) -> Row:
    """Build the result row for one battery size and tariff, using the policy with the largest yearly saving."""
    savings = {name: annualise(daily) for name, daily in result.daily_savings.items()}
    if not savings:
        raise InputError(
            f"No control could be run, since every policy failed. The first error was: {result.table['error'].iloc[0]}"
        )
    policy, battery = max(savings, key=lambda name: round(savings[name], 4)), result.settings.battery
    saving, cost, trace = savings[policy], costs.installed_cost(battery.capacity_kwh), result.trace(policy)
    discharged_kwh = annualise(-trace["power_kw"].clip(upper=0)) * row_seconds(trace) / 3600
    return {
        "tariff": tariff,
        "capacity_kwh": battery.capacity_kwh,
        "cost": cost,
        "yearly_saving": saving,
        "payback_years": cost / saving if saving >= _MIN_PAYBACK_SAVING else None,
        "npv": costs.annuity * saving - cost,
        "cycles": discharged_kwh / battery.capacity_kwh,
        "self_sufficiency": _self_sufficiency(trace["load_kw"], trace["meter_kw"]),
        "yearly_bill": annualise(result.trace()["idle_bill"]) - saving,
        "policy": policy,
        "max_charge_kw": battery.max_charge_kw,
        "max_discharge_kw": battery.max_discharge_kw,
    }
