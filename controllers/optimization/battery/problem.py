"""The battery scheduling problem over a set of scenarios, in the form that every solver takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ems_gym.model.curve import NO_CAPS, CostCurves, ImportCaps, are_convex_prices, convex_cost_curves, true_cost_curves
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats


@dataclass(frozen=True)
class BatteryProblem:
    """The problem of scheduling a battery at least cost over a set of net load scenarios.

    In each scenario, the stored energy must stay within its limits and end at its initial value.
    """

    plant: Plant
    energy_kwh: float
    """The initial stored energy above the reserve, in kWh."""
    net_kw: Floats
    """The net load (load minus PV) in kW, of shape (scenarios, steps)."""
    buy_price: Floats
    sell_price: Floats
    caps: ImportCaps = NO_CAPS

    def __post_init__(self) -> None:
        """Clip the initial stored energy to the battery's usable range."""
        object.__setattr__(self, "energy_kwh", min(max(float(self.energy_kwh), 0.0), self.plant.usable_kwh))

    @cached_property
    def curves(self) -> CostCurves:
        """The convex envelope of the cost per hour as a function of battery power, for each scenario and step.

        Every solver plans on these piecewise linear curves.
        """
        return convex_cost_curves(self.plant, self.net_kw, self.buy_price, self.sell_price, self.caps)

    @cached_property
    def true_curves(self) -> CostCurves:
        """The exact, possibly non-convex, cost per hour as a function of battery power, for each scenario and step."""
        return true_cost_curves(self.plant, self.net_kw, self.buy_price, self.sell_price, self.caps)

    @property
    def is_convex(self) -> bool:
        """Whether the exact cost curves are convex in battery power, and so equal to their convex envelopes."""
        if are_convex_prices(self.buy_price, self.sell_price):
            return True
        widths = np.diff(self.curves.knots)
        return np.allclose(widths * self.curves.slopes, widths * self.true_curves.slopes)

    @cached_property
    def price_scale(self) -> float:
        """A typical price per kWh, including battery wear, by which solver tolerances and penalties are scaled."""
        scale = float(np.maximum(np.abs(self.buy_price), np.abs(self.sell_price)).mean()) + self.plant.wear_cost
        return scale if scale > 0 else 1.0

    @cached_property
    def power_scale(self) -> float:
        """A typical power in kW for scaling tolerances: the mean absolute net load, limited by the battery's size.

        The result is between 2% and 100% of the power that the battery can sustain for four hours.
        """
        plant = self.plant
        max_kw = min(plant.max_charge_kw, plant.max_discharge_kw, plant.usable_kwh / 4)
        return min(max(float(np.abs(self.net_kw).mean()), 0.02 * max_kw), max_kw)
