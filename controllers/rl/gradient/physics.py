"""The battery and the bill in torch, for whole episodes at once. A test holds them to the environment's.

Tensors have a row for each step and a column for each episode. Energies are those above the reserve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ems_gym.billing.peak_rates import Fees, blurred_fee
from ems_gym.model.physics import Plant

Step = Callable[[Any, Any, Any], Any]
"""From the terms of a step and the energy before it to the energy after it, with the array library given last."""


class Market(NamedTuple):
    net_kw: Tensor
    buy: Tensor
    sell: Tensor


def _export_limit(plant: Plant, market: Market) -> Tensor:
    return torch.where(market.sell < plant.least_sell_price, 0.0, plant.export_limit_kw).to(market.sell.dtype)


def storing_range(plant: Plant, market: Market) -> tuple[Tensor, Tensor]:
    """The least and the most kWh that the inverter and the grid let each step store."""
    own_kw = market.net_kw + plant.standby_kw
    room_out_kw = own_kw + _export_limit(plant, market).clamp(max=plant.discharging_limit_kw)
    lowest_kw = -(room_out_kw / plant.discharge_efficiency).clamp(0, plant.max_discharge_kw)
    highest_kw = ((plant.charging_limit_kw - own_kw) * plant.charge_efficiency).clamp(0, plant.max_charge_kw)
    return plant.step_hours * lowest_kw, plant.step_hours * highest_kw


def reached_kwh(plant: Plant, energy_kwh: Any, wanted_kwh: Any, least_kwh: Any, most_kwh: Any, xp: Any) -> Any:
    """The energy after a step that aims at ``wanted_kwh``, within its `storing_range`."""
    within = xp.minimum(xp.maximum(wanted_kwh, energy_kwh + least_kwh), energy_kwh + most_kwh)
    return within.clip(0, plant.usable_kwh)


def energies_of(step: Step, terms: Tensor, start_kwh: np.ndarray) -> Tensor:
    """The energy before each step and after the last, as a function of ``terms``, which are (steps, terms, episodes).

    Autograd would record each small operation of each step. So the episodes are first run in NumPy. Then all
    steps are taken again at once, each from its known energy, and `_Chained` passes gradients from step to step.
    """
    path = np.empty((len(terms) + 1, len(start_kwh)), terms.detach().numpy().dtype)
    path[0] = start_kwh
    for at, own in enumerate(terms.detach().numpy()):
        path[at + 1] = step(own, path[at], np)
    before = torch.from_numpy(path[:-1]).requires_grad_()
    after = step(terms.unbind(1), before, torch)
    (slopes,) = torch.autograd.grad(after.sum(), before, retain_graph=True)
    return torch.cat([before[:1].detach(), _Chained.apply(after, slopes)])


class _Chained(torch.autograd.Function):
    """The energies as they are. Backward, each also answers for the later ones, through their ``slopes``."""

    @staticmethod
    def forward(context: Any, after: Tensor, slopes: Tensor) -> Tensor:
        context.slopes = slopes.numpy()
        return after.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        total = gradients[0].numpy().copy()
        for at in range(len(total) - 1, 0, -1):
            total[at - 1] += context.slopes[at] * total[at]
        return torch.from_numpy(total), None


def meter_kw(plant: Plant, market: Market, power_kw: Tensor) -> Tensor:
    losses = 1 / plant.charge_efficiency - plant.discharge_efficiency
    draw_kw = plant.discharge_efficiency * power_kw + losses * power_kw.relu()
    return torch.maximum(market.net_kw + plant.standby_kw + draw_kw, -_export_limit(plant, market))


def bills(plant: Plant, market: Market, power_kw: Tensor, meter_kw: Tensor) -> Tensor:
    """Each step's bill, without peak and fixed charges."""
    energy_cost = market.sell * meter_kw + (market.buy - market.sell) * meter_kw.relu()
    return plant.step_hours * (energy_cost + plant.wear_cost * (-power_kw).relu())


def peak_fees(fees: Fees, meter_kw: Tensor, covered: Tensor, day: Tensor, other_kw: Tensor, blur_kw: Any) -> Tensor:
    """Each episode's fees for a whole month, whose other days peak at ``other_kw``, which is (episodes, charges).

    ``covered`` is (steps, episodes, charges), and ``day`` counts from 0. A fee's steps are ramps of ``blur_kw``.
    """
    total = meter_kw.new_zeros(meter_kw.shape[1])
    for charge, top_days in enumerate(fees.top_days.tolist()):
        daily_kw = meter_kw.new_zeros(int(day.max()) + 1, len(total))
        daily_kw = daily_kw.scatter_reduce(0, day, meter_kw * covered[..., charge], "amax")
        all_days_kw = torch.cat([daily_kw, other_kw[:, charge].expand(top_days, -1)])
        total = total + blurred_fee(fees, charge, all_days_kw.topk(top_days, dim=0).values.mean(dim=0), blur_kw)
    return total
