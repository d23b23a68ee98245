"""The battery's problem over a set of scenarios, as every solver takes it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ems_gym.model.curve import NO_CAPS, Caps, Curves, are_convex_prices, cost_curves, true_curves
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats


@dataclass(frozen=True)
class BatteryProblem:
    """In each scenario, keep the stored energy within its limits and end with the energy of the start."""

    plant: Plant
    energy_kwh: float
    """What lies above the reserve."""
    net_kw: Floats
    """Load minus PV, of shape (scenarios, steps)."""
    buy_price: Floats
    sell_price: Floats
    caps: Caps = NO_CAPS

    def __post_init__(self) -> None:
        object.__setattr__(self, "energy_kwh", min(max(float(self.energy_kwh), 0.0), self.plant.usable_kwh))

    @cached_property
    def curves(self) -> Curves:
        """The convex envelopes, on which every solver plans."""
        return cost_curves(self.plant, self.net_kw, self.buy_price, self.sell_price, self.caps)

    @cached_property
    def true_curves(self) -> Curves:
        return true_curves(self.plant, self.net_kw, self.buy_price, self.sell_price, self.caps)

    @property
    def is_convex(self) -> bool:
        """Whether the envelopes are the bill itself."""
        if are_convex_prices(self.buy_price, self.sell_price):
            return True
        widths = np.diff(self.curves.knots)
        return np.allclose(widths * self.curves.slopes, widths * self.true_curves.slopes)

    @cached_property
    def price_scale(self) -> float:
        """A typical price, to which tolerances and penalties are scaled."""
        scale = float(np.maximum(np.abs(self.buy_price), np.abs(self.sell_price)).mean()) + self.plant.wear_cost
        return scale if scale > 0 else 1.0

    @cached_property
    def power_scale(self) -> float:
        """A typical power in kW: the net load's, unless the battery could not keep that up for some hours."""
        plant = self.plant
        most = min(plant.max_charge_kw, plant.max_discharge_kw, plant.usable_kwh / 4)
        return min(max(float(np.abs(self.net_kw).mean()), 0.02 * most), most)
