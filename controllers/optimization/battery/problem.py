"""The battery scheduling problem over a set of scenarios, in the form that every solver takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ems_gym.model.curve import NO_CAPS, CostCurves, ImportCaps, are_convex_prices, convex_cost_curves, true_cost_curves
from ems_gym.model.nonconvex import convex_majorants, cost_of_missing, energy_levels, plan_on_energy_grid
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats

_MIN_GRID_CELLS = 40
"""The minimum number of cells in the stored-energy grid on which a planner chooses the sides of concave breakpoints."""


@dataclass(frozen=True)
class BatteryProblem:
    """The problem of scheduling a battery at least cost over a set of net load scenarios.

    In each scenario, the stored energy must stay within its limits. It must also end at its initial value, unless there
    is a terminal price.
    """

    plant: Plant
    energy_kwh: float
    """The initial stored energy above the reserve, in kWh."""
    net_kw: Floats
    """The net load (load minus PV) in kW, of shape (scenarios, steps)."""
    buy_price: Floats
    sell_price: Floats
    caps: ImportCaps = NO_CAPS
    terminal_price: float | None = None
    """The value of each kWh that is stored at the end of the horizon, or ``None`` to end at the initial energy."""
    sides_kw: Floats | None = None
    """For each step, a power at which the planned cost must equal the true bill; ``None`` for the convex envelope."""

    def __post_init__(self) -> None:
        """Clip the initial stored energy to the battery's usable range."""
        object.__setattr__(self, "energy_kwh", min(max(float(self.energy_kwh), 0.0), self.plant.usable_kwh))

    @property
    def energies_kw(self) -> tuple[float, float, float, float]:
        """The initial energy, the capacity, and the lowest and highest final energy, divided by the step length."""
        hours, (final_low, final_high) = self.plant.step_hours, self.final_range_kwh
        return self.energy_kwh / hours, self.plant.usable_kwh / hours, final_low / hours, final_high / hours

    @property
    def final_range_kwh(self) -> tuple[float, float]:
        """The lowest and highest stored energy above the reserve with which a plan may end."""
        return (self.energy_kwh, self.energy_kwh) if self.terminal_price is None else (0.0, self.plant.usable_kwh)

    @cached_property
    def curves(self) -> CostCurves:
        """The convex cost per hour against battery power, for each scenario and step. Every solver plans on it.

        The terminal value is included, as a reward of the terminal price on every kWh by which a step raises the stored
        energy. So solvers need no terminal cost.
        """
        knots, slopes, base = self._convex_curves
        if not self.terminal_price:
            return self._convex_curves
        return CostCurves(knots, slopes - self.terminal_price, base - self.terminal_price * knots[..., 0])

    @cached_property
    def _convex_curves(self) -> CostCurves:
        """The convex envelope of the bill per hour or, if sides are chosen, its convex majorant."""
        if self.sides_kw is None:
            return convex_cost_curves(self.plant, self.net_kw, self.buy_price, self.sell_price, self.caps)
        return convex_majorants(self.true_curves, self.sides_kw)

    @cached_property
    def true_curves(self) -> CostCurves:
        """The exact, possibly non-convex, cost per hour as a function of battery power, for each scenario and step."""
        return true_cost_curves(self.plant, self.net_kw, self.buy_price, self.sell_price, self.caps)

    @property
    def is_convex(self) -> bool:
        """Whether the exact cost curves are convex in battery power, and so equal to their convex envelopes."""
        if are_convex_prices(self.buy_price, self.sell_price):
            return True
        widths = np.diff(self._convex_curves.knots)
        return np.allclose(widths * self._convex_curves.slopes, widths * self.true_curves.slopes)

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


def with_sides_chosen(problem: BatteryProblem, weights: Floats) -> BatteryProblem:
    """Return a problem that plans on the true bill, on the side of each concave breakpoint that suits the mean load.

    All scenarios take their sides from one plan, so that the choice does not anticipate which of them will occur.
    """
    if are_convex_prices(problem.buy_price, problem.sell_price):
        return problem
    curves = replace(problem, net_kw=(weights @ problem.net_kw)[None]).true_curves
    knots, slopes = curves.knots[0], curves.slopes[0]
    levels = energy_levels(problem.plant, knots, _MIN_GRID_CELLS)
    if problem.terminal_price is None:
        terminal_cost = cost_of_missing(levels, problem.energy_kwh, float(np.abs(slopes).max()))
    else:
        terminal_cost = -problem.terminal_price * levels
    return replace(
        problem, sides_kw=plan_on_energy_grid(problem.plant, knots, slopes, problem.energy_kwh, terminal_cost)
    )
