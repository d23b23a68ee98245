"""Batteries of several sizes as investments."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.errors import InputError, check_count, check_number
from ems_gym.results.comparison import Comparison
from ems_gym.results.scoring import Row
from ems_gym.support.clock import step_seconds
from ems_gym.view.settings import Settings

CALENDAR_YEAR_DAYS = 365
_SLACK_DAYS = 7
_LEAST_SAVING = 0.005


@dataclass(frozen=True)
class Costs:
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
        return bool(self.fixed_cost or self.cost_per_kwh)

    @property
    def annuity(self) -> float:
        """What 1 at the end of each year is worth today."""
        return sum((1 + self.discount) ** -year for year in range(1, self.years + 1))

    def of(self, capacity_kwh: float) -> float:
        return self.fixed_cost + self.cost_per_kwh * capacity_kwh


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """What `size` gives. Money and energy are for a year."""

    site: str
    """The site's name."""
    start: str
    """The first date."""
    days: int
    """How many days were replayed."""
    costs: Costs
    """The ``fixed_cost``, ``cost_per_kwh``, ``years`` and ``discount``."""
    settings: Mapping[str, Settings]
    """For each tariff's name, the episode settings of the smallest battery."""
    panels: str
    """A sentence on how the site's PV was changed, or nothing."""
    notes: tuple[str, ...]
    """What bears on the figures."""
    _sizes: list[Row]
    _without: list[Row]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each tariff and size. ``payback_years`` is NaN if the battery never pays back."""
        return pd.DataFrame(self._sizes).astype({"payback_years": float, "self_sufficiency": float})

    @property
    def without_battery(self) -> pd.DataFrame:
        """For each tariff, the ``yearly_bill`` and the ``self_sufficiency`` with no battery."""
        return pd.DataFrame(self._without)

    @property
    def currency(self) -> str:
        """That of the tariffs. It is empty if none is named."""
        return max(one.tariff.currency if one.tariff else "" for one in self.settings.values())

    def summary(self) -> dict[str, Any]:
        """The figures as ``--json`` prints them.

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
            "settings": {name: asdict(one) for name, one in self.settings.items()},
        }

    def __repr__(self) -> str:
        return "\n".join(
            [f"{self.site}, {self.days} days from {self.start}", self.table.round(2).to_string(), *self.notes]
        )


def lacks_seasons(days: int) -> bool:
    return days < CALENDAR_YEAR_DAYS - _SLACK_DAYS


def yearly(values: pd.Series) -> float:
    """The sum for a year, of values by step or by day. A date that the data holds twice counts once, by its mean."""
    times = values.index.tz_localize(None).normalize()
    daily = values.groupby(times).sum()
    dates = 100 * daily.index.month + daily.index.day
    return CALENDAR_YEAR_DAYS * float(daily.groupby(np.where(dates == 229, 228, dates)).mean().mean())


def _self_sufficiency(load_kw: pd.Series, meter_kw: pd.Series) -> float | None:
    used = yearly(load_kw)
    return max(1 - yearly(meter_kw.clip(lower=0)) / used, 0.0) if used > 0 else None


def row_without_battery(tariff: str, result: Comparison) -> Row:
    plan = result.trace()
    return {
        "tariff": tariff,
        "yearly_bill": yearly(plan["idle_bill"]),
        "self_sufficiency": _self_sufficiency(plan["load_kw"], plan["load_kw"] - plan["pv_kw"]),
    }


def row_of_size(tariff: str, result: Comparison, costs: Costs) -> Row:
    """That of the policy that saves most."""
    savings = {name: yearly(daily) for name, daily in result.daily_savings.items()}
    if not savings:
        raise InputError(f"No control could be run: {result.table['error'].iloc[0]}")
    policy, battery = max(savings, key=lambda name: round(savings[name], 4)), result.settings.battery
    saving, cost, trace = savings[policy], costs.of(battery.capacity_kwh), result.trace(policy)
    discharged_kwh = yearly(-trace["power_kw"].clip(upper=0)) * step_seconds(result.settings.step) / 3600
    return {
        "tariff": tariff,
        "capacity_kwh": battery.capacity_kwh,
        "cost": cost,
        "yearly_saving": saving,
        "payback_years": cost / saving if saving >= _LEAST_SAVING else None,
        "npv": costs.annuity * saving - cost,
        "cycles": discharged_kwh / battery.capacity_kwh,
        "self_sufficiency": _self_sufficiency(trace["load_kw"], trace["meter_kw"]),
        "yearly_bill": yearly(result.trace()["idle_bill"]) - saving,
        "policy": policy,
        "max_charge_kw": battery.max_charge_kw,
        "max_discharge_kw": battery.max_discharge_kw,
    }
