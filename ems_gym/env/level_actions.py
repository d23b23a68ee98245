"""Actions in three parts: follow the load, hold a level, charge to a level.

A good policy mostly cancels the load that it expects, and otherwise stands on a level of energy. Plain actions hit
neither through noise. Functions that take ``xp`` work on the arrays of NumPy and of torch alike.
"""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.model.battery import Battery
from ems_gym.view.observation import power_scale
from ems_gym.view.observation_2 import NAMES
from ems_gym.view.recent_readings import SMALL_SHARE

PARTS = ("follow", "hold", "charge")
_ENERGY, _SIZE, _NET, _LOAD, _PV, _STEP = map(
    NAMES.index, ("energy", "battery_size", "net_load", "load", "pv", "step_length")
)
_PV_SHARE = 0.3
"""Of the last PV, what a change of 1 stands for."""
_FOLLOW_REACH = 3.0
"""The logarithm of the change of load that the ends of ``follow`` expect."""
_MOST_CHANGE = 4.0


class Moment(NamedTuple):
    """What observation 2 says of a step, back in its units."""

    step_hours: Any
    scale_kw: Any
    net_kw: Any
    load_kw: Any
    pv_kw: Any
    """The sizes of the last load and PV, with a little added so that a change by a factor can leave zero."""

    @classmethod
    def of(cls, observations: np.ndarray, battery: Battery) -> "Moment":
        scale_kw = power_scale(observations[..., _SIZE], battery.capacity_kwh)
        return cls(
            step_hours=np.exp(2 * observations[..., _STEP]),
            scale_kw=scale_kw,
            net_kw=scale_kw * np.sinh(observations[..., _NET]) / 2,
            load_kw=scale_kw * SMALL_SHARE * np.exp(2 * np.abs(observations[..., _LOAD] + 1)),
            pv_kw=scale_kw * (SMALL_SHARE + np.abs(np.sinh(observations[..., _PV]))),
        )

    def expected_kw(self, load_change: Any, pv_change: Any, xp: Any) -> Any:
        """The net load if the load changes by this logarithm, and PV in proportion to its change."""
        more_load_kw = self.load_kw * xp.expm1(load_change.clip(max=_MOST_CHANGE))
        return self.net_kw + more_load_kw - _PV_SHARE * self.pv_kw * pv_change

    def cancelling_kwh(self, net_kw: Any, battery: Battery, xp: Any) -> Any:
        """What the step must store, so that the meter reads 0 at this net load."""
        own_kw = net_kw + battery.standby_kw
        return -self.step_hours * xp.maximum(own_kw * battery.charge_efficiency, own_kw / battery.discharge_efficiency)


def largest_of_three(energy_kwh: Any, following_kwh: Any, hold_kwh: Any, charge_kwh: Any, xp: Any) -> Any:
    """The energy to end a step with: where following leads, but not down through ``hold``, nor below ``charge``."""
    return xp.maximum(xp.maximum(following_kwh, xp.minimum(energy_kwh, hold_kwh)), charge_kwh)


def actions_of_parts(parts: np.ndarray, observations: np.ndarray, battery: Battery) -> np.ndarray:
    """The actions of ``EMS-v0`` for the `PARTS` along the last axis. A level is empty up to 0, and full at 1."""
    observations, parts = np.asarray(observations, float), np.clip(parts, -1.0, 1.0)
    follow, hold, charge = parts[..., 0], parts[..., 1], parts[..., 2]
    moment, usable_kwh = Moment.of(observations, battery), battery.capacity_kwh - battery.reserve_kwh
    energy_kwh = energy_in(observations, battery)
    expected_kw = moment.expected_kw(-_FOLLOW_REACH * follow, follow, np)
    following_kwh = energy_kwh + moment.cancelling_kwh(expected_kw, battery, np)
    wanted_kwh = largest_of_three(energy_kwh, following_kwh, usable_kwh * hold, usable_kwh * charge, np)
    return plain_action((wanted_kwh - energy_kwh) / moment.step_hours, battery)


def energy_in(observations: np.ndarray, battery: Battery) -> Any:
    """The kWh above the reserve."""
    return battery.capacity_kwh * (observations[..., _ENERGY] + 1) / 2 - battery.reserve_kwh


def plain_action(power_kw: Any, battery: Battery) -> np.ndarray:
    """`Battery.action` for arrays."""
    return np.clip(power_kw / np.where(power_kw > 0, battery.max_charge_kw, battery.max_discharge_kw), -1, 1)
