"""A battery as an investment: its cost, and what it saves over its life as it fades and as prices change."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems_gym.errors import check_count, check_number
from ems_gym.support.compiled import Floats

TYPICAL_FADE, TYPICAL_STANDBY_KW, TYPICAL_PRICE_CHANGE = 0.02, 0.025, 0.02
"""The sensitivity table's yearly loss of capacity, standby power in kW, and yearly rise or fall of prices."""
_MIN_PAYBACK_SAVING = 0.005
"""The smallest yearly saving, in currency units, for which a battery's payback time is reported."""
_PAYBACK_YEARS = 100
"""The number of years over which fade and price growth are followed to find a payback time."""


@dataclass(frozen=True)
class InvestmentCosts:
    """A battery's cost, lifetime, fade and upkeep, with the discount rate and the growth of prices. See `size`."""

    fixed_cost: float
    cost_per_kwh: float
    years: int
    discount: float
    fade: float = 0.0
    upkeep: float = 0.0
    price_growth: float = 0.0

    def __post_init__(self) -> None:
        for name in ("fixed_cost", "cost_per_kwh", "upkeep"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), 0))
        object.__setattr__(self, "years", int(check_number("years", check_count("years", self.years), 1, 100)))
        for name, example, low, high in (
            ("discount", 0.03, -0.1, 0.5),
            ("fade", 0.02, 0, 0.5),
            ("price_growth", 0.02, -0.5, 0.5),
        ):
            object.__setattr__(
                self, name, check_number(f"{name}, a share such as {example},", getattr(self, name), low, high)
            )

    @property
    def are_given(self) -> bool:
        """Whether the battery has a non-zero fixed cost or cost per kWh."""
        return bool(self.fixed_cost or self.cost_per_kwh)

    @property
    def annuity(self) -> float:
        """The annuity factor: the present value of 1 paid at the end of each year of the battery's lifetime."""
        return self.present_value(np.ones(self.years))

    @property
    def growing_annuity(self) -> float:
        """The present value of an amount that is 1 in the first year, and then grows with the prices."""
        return self.present_value((1 + self.price_growth) ** np.arange(self.years, dtype=np.float64))

    def installed_cost(self, capacity_kwh: float) -> float:
        """Return the installed cost of a battery with this capacity: the fixed cost plus the cost of its kWh."""
        return self.fixed_cost + self.cost_per_kwh * capacity_kwh

    def last_capacity(self, capacity_kwh: float) -> float:
        """Return the capacity in kWh that a battery has left in the last year of its life."""
        return capacity_kwh * (1 - self.fade) ** (self.years - 1)

    def present_value(self, yearly: Floats) -> float:
        """Return the present value of amounts paid at the end of each year, over the battery's lifetime."""
        return float(yearly[: self.years] @ (1 + self.discount) ** -np.arange(1.0, self.years + 1))

    def returns(self, capacity_kwh: float, saving_by_size: Mapping[float, float]) -> dict[str, Any]:
        """Return a battery's ``cost``, ``payback_years``, ``npv`` and ``break_even_cost``.

        ``saving_by_size`` has the first year's saving of this and other capacities. A faded battery saves as a smaller
        one would, by linear interpolation between them and no battery.
        """
        ages, cost = np.arange(_PAYBACK_YEARS), self.installed_cost(capacity_kwh)
        sizes_kwh, savings = zip(*sorted(({0.0: 0.0} | dict(saving_by_size)).items()), strict=True)
        faded = np.interp(capacity_kwh * (1 - self.fade) ** ages, sizes_kwh, savings)
        yearly = faded * (1 + self.price_growth) ** ages - self.upkeep
        value = self.present_value(yearly)
        return {
            "cost": cost,
            "payback_years": _payback_years(cost, yearly),
            "npv": value - cost,
            "break_even_cost": value,
        }


def _payback_years(cost: float, yearly: Floats) -> float | None:
    """Return the years until the savings add up to a cost, or ``None`` if they never do. The last saving continues."""
    totals = yearly.cumsum()
    year = int((totals >= cost).argmax()) if totals.max() >= cost else len(yearly) - 1
    if yearly[year] < _MIN_PAYBACK_SAVING:
        return None
    return float(year + (cost - totals[year] + yearly[year]) / yearly[year])
