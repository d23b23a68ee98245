"""Derive an inverter's band from the cost-to-go of stored energy.

If the bill is convex, the best battery power at any net load is the power that brings the meter to zero, clipped to
two limits. The lower limit is the best power while the building imports, and the upper limit is the best power while it
exports. Neither depends on the size of the net load, so together they are a band.
"""

import math
from functools import lru_cache

import numpy as np

from controllers.dynamic.decision import best_power
from ems_gym.model.band import Band, open_unreachable_ends
from ems_gym.model.physics import Plant
from ems_gym.support.compiled import Floats

_TIE_BREAK_SHARE = 0.002
"""The share of the gap between the buy and the sell price by which a band favours self-consumption.

Using a kWh now is often exactly as cheap as using it later on a forecast, but the forecast may be wrong. The share
was tuned on development homes.
"""
_QUANTILES = (np.arange(16) + 0.5) / 16
"""The quantiles of a weighted forecast of one step that are taken as its equally likely net loads."""
_NO_NET_LOAD = np.zeros(1)
"""A forecast of a net load of 0, which serves where the net load does not matter."""


def equally_likely(net_kw: Floats, probabilities: Floats) -> Floats:
    """Return equally likely net loads in kW that approximate net loads with the given probabilities."""
    order = net_kw.argsort()
    return net_kw[order[probabilities[order].cumsum()[:-1].searchsorted(_QUANTILES)]]


def best_band(plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, cost_to_go: Floats) -> Band:
    """Return the band that minimises one step's bill plus the cost-to-go, whatever the net load turns out to be.

    Where export pays more than import, the limits can cross. The band is then the fixed power that is best for the
    equally likely net loads ``net_kw``.
    """
    margin = _TIE_BREAK_SHARE * max(buy - sell, 0.0)
    export_price = 0.0 if sell < plant.min_sell_price else sell  # PV that would be curtailed is free
    min_kw = _best_power_at_price(plant, energy_kwh, buy + margin, cost_to_go)
    max_kw = _best_power_at_price(plant, energy_kwh, export_price - margin, cost_to_go)
    if min_kw > max_kw:
        min_kw = max_kw = best_power(plant, energy_kwh, net_kw, buy, sell, cost_to_go)
    elif plant.export_limit_kw < math.inf and max_kw >= 0:
        max_kw = max(max_kw, _best_power_for_curtailed_pv(plant, energy_kwh, net_kw, buy, sell, cost_to_go))
    return open_unreachable_ends(Band(min_kw, max_kw), plant, energy_kwh)


def _best_power_at_price(plant: Plant, energy_kwh: float, price: float, cost_to_go: Floats) -> float:
    """Return the best battery power in kW if all energy is traded at one price, with no limit at the meter.

    The inverter itself keeps the grid's limits and the battery's switches, which depend on the net load.
    """
    return best_power(_without_meter_limits(plant), energy_kwh, _NO_NET_LOAD, price, price, cost_to_go)


@lru_cache(4)
def _without_meter_limits(plant: Plant) -> Plant:
    """Return a plant that may import and export any power at any price."""
    limits = ("import_limit_kw", "export_limit_kw", "charging_limit_kw", "discharging_limit_kw")
    return plant._replace(min_sell_price=-math.inf, **dict.fromkeys(limits, math.inf))


def _best_power_for_curtailed_pv(
    plant: Plant, energy_kwh: float, net_kw: Floats, buy: float, sell: float, cost_to_go: Floats
) -> float:
    """Return the best charging power in kW at the largest likely surplus, which may be above the export limit."""
    return best_power(plant, energy_kwh, np.full(1, net_kw.min()), buy, sell, cost_to_go)
