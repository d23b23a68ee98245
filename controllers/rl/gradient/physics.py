"""A differentiable model of the battery and the bill in torch, for whole episodes at once.

A test checks the model against the environment. Tensors have a row per step and a column per episode. Stored energy is
measured in kWh above the reserve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ems_gym.billing.peak_rates import PeakRates, smoothed_peak_fee
from ems_gym.model.physics import Plant

StepFunction = Callable[[Any, Any, Any], Any]
"""A function from a step's parameters, the stored energy before it and the array library to the energy after it."""


class Market(NamedTuple):
    """The net load in kW and the buy and sell prices of a batch of episodes, as (steps, episodes) tensors."""

    net_kw: Tensor
    buy: Tensor
    sell: Tensor


def _export_limit(plant: Plant, market: Market) -> Tensor:
    """Return each step's export limit in kW, which is zero where the sell price is too low to allow export."""
    return torch.where(market.sell < plant.min_sell_price, 0.0, plant.export_limit_kw).to(market.sell.dtype)


def energy_change_limits(plant: Plant, market: Market) -> tuple[Tensor, Tensor]:
    """Return the lowest and highest change in stored energy, in kWh, that the inverter and grid allow at each step."""
    site_kw = market.net_kw + plant.standby_kw
    max_output_kw = site_kw + _export_limit(plant, market).clamp(max=plant.discharging_limit_kw)
    lowest_kw = -(max_output_kw / plant.discharge_efficiency).clamp(0, plant.max_discharge_kw)
    highest_kw = ((plant.charging_limit_kw - site_kw) * plant.charge_efficiency).clamp(0, plant.max_charge_kw)
    return plant.step_hours * lowest_kw, plant.step_hours * highest_kw


def next_energy_kwh(
    plant: Plant, energy_kwh: Any, target_kwh: Any, min_change_kwh: Any, max_change_kwh: Any, xp: Any
) -> Any:
    """Return the stored energy in kWh after a step: the target, clipped to the step's limits and usable capacity."""
    within = xp.minimum(xp.maximum(target_kwh, energy_kwh + min_change_kwh), energy_kwh + max_change_kwh)
    return within.clip(0, plant.usable_kwh)


def simulate_energies(step: StepFunction, terms: Tensor, start_kwh: np.ndarray) -> Tensor:
    """Simulate episodes differentiably, and return the stored energy in kWh before each step and after the last.

    ``terms`` has the shape (steps, terms, episodes), and holds the parameters that ``step`` takes.

    Autograd would record every small operation of every step. To avoid that, the episodes are first run in NumPy. Then
    all steps are repeated at once in torch, each from its known energy, and `_BackpropThroughTime` passes gradients
    from step to step.
    """
    path = np.empty((len(terms) + 1, len(start_kwh)), terms.detach().numpy().dtype)
    path[0] = start_kwh
    for index, step_terms in enumerate(terms.detach().numpy()):
        path[index + 1] = step(step_terms, path[index], np)
    before = torch.from_numpy(path[:-1]).requires_grad_()
    after = step(terms.unbind(1), before, torch)
    (slopes,) = torch.autograd.grad(after.sum(), before, retain_graph=True)
    return torch.cat([before[:1].detach(), _BackpropThroughTime.apply(after, slopes)])


class _BackpropThroughTime(torch.autograd.Function):
    """An autograd function that leaves stored energies unchanged, but passes their gradients back through time."""

    @staticmethod
    def forward(context: Any, after: Tensor, slopes: Tensor) -> Tensor:
        """Return a copy of the stored energies, and save each step's derivative with respect to the previous energy."""
        context.slopes = slopes.numpy()
        return after.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        """Accumulate the stored energies' gradients from the last step to the first, by the chain rule."""
        total = gradients[0].numpy().copy()
        for index in range(len(total) - 1, 0, -1):
            total[index - 1] += context.slopes[index] * total[index]
        return torch.from_numpy(total), None


def meter_kw(plant: Plant, market: Market, power_kw: Tensor) -> Tensor:
    """Return each step's meter power in kW (import positive), with battery losses, standby draw and export limit."""
    losses = 1 / plant.charge_efficiency - plant.discharge_efficiency
    draw_kw = plant.discharge_efficiency * power_kw + losses * power_kw.relu()
    return torch.maximum(market.net_kw + plant.standby_kw + draw_kw, -_export_limit(plant, market))


def bills(plant: Plant, market: Market, power_kw: Tensor, meter_kw: Tensor) -> Tensor:
    """Return each step's energy cost plus battery wear as a tensor, without peak and fixed charges."""
    energy_cost = market.sell * meter_kw + (market.buy - market.sell) * meter_kw.relu()
    return plant.step_hours * (energy_cost + plant.wear_cost * (-power_kw).relu())


def interval_means(meter_kw: Tensor, averaged: Tensor) -> Tensor:
    """Return each metering interval's mean power in kW at the reading that ends it, and 0 at the other readings.

    ``averaged`` holds the length of the interval that each reading ends, or 0. Readings before the episode count as 0.
    """
    sums = torch.cat([meter_kw.new_zeros(1, meter_kw.shape[1]), meter_kw.cumsum(dim=0)])
    firsts = (torch.arange(1, len(sums))[:, None] - averaged).clamp(min=0)
    return (sums[1:] - sums.gather(0, firsts)) / averaged.clamp(min=1)


def peak_fees(
    fees: PeakRates, meter_kw: Tensor, covered: Tensor, day: Tensor, other_kw: Tensor, blur_kw: Any
) -> Tensor:
    """Return each episode's peak charges for a whole month, differentiably, given the peak of the month's other days.

    ``other_kw`` holds that peak, with the shape (episodes, charges). ``covered`` has the shape (steps, episodes,
    charges), and ``day`` counts from 0. Each fee step is smoothed into a ramp of width ``blur_kw``.
    """
    total = meter_kw.new_zeros(meter_kw.shape[1])
    for charge, top_days in enumerate(fees.top_days.tolist()):
        daily_kw = meter_kw.new_zeros(int(day.max()) + 1, len(total))
        daily_kw = daily_kw.scatter_reduce(0, day, meter_kw * covered[..., charge], "amax")
        all_days_kw = torch.cat([daily_kw, other_kw[:, charge].expand(top_days, -1)])
        total = total + smoothed_peak_fee(fees, charge, all_days_kw.topk(top_days, dim=0).values.mean(dim=0), blur_kw)
    return total
