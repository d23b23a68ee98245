"""Convert the three-part actions of `LevelActions` (follow, hold, charge) to ordinary actions of ``EMS-v0``.

A good policy mostly cancels the net load that it expects, and otherwise keeps the stored energy at some level. With
exploration noise, an ordinary power action does neither exactly. A three-part action sets the stored energy after the
step to ``max(energy after following the load, min(current energy, hold level), charge level)``.

Functions with an ``xp`` argument take the array module, ``numpy`` or ``torch``, and work with either.
"""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.model.battery import Battery
from ems_gym.view.observation import power_scale
from ems_gym.view.observation_2 import NAMES
from ems_gym.view.recent_readings import LOG_LINEAR_SHARE

LEVEL_ACTION_PARTS = ("follow", "hold", "charge")
"""The names of the three components of a `LevelActions` action, in order."""
_ENERGY, _SIZE, _NET, _LOAD, _PV, _STEP = map(
    NAMES.index, ("energy", "battery_size", "net_load", "load", "pv", "step_length")
)
"""Column indices in observation version 2 of stored energy, battery size, net load, load, PV and step length."""
_PV_CHANGE_SHARE = 0.3
"""The share of the last PV reading by which expected PV rises when ``pv_change`` is 1."""
_FOLLOW_LOG_RANGE = 3.0
"""The natural logarithm of the factor by which expected load changes when the ``follow`` action is -1 or 1."""
_MAX_LOG_LOAD_CHANGE = 4.0
"""Upper limit on the natural logarithm of the factor by which expected load exceeds the last load reading."""


class DecodedObservation(NamedTuple):
    """The step length, power scale and last net load, load and PV, decoded from observation version 2 to h and kW."""

    step_hours: Any
    scale_kw: Any
    net_kw: Any
    load_kw: Any
    pv_kw: Any
    """Like ``load_kw``, a magnitude with a small offset, so that scaling it has an effect even at a reading of 0."""

    @classmethod
    def of(cls, observations: np.ndarray, battery: Battery) -> "DecodedObservation":
        """Decode the step length (hours) and the last power readings (kW) from observations of version 2."""
        scale_kw = power_scale(observations[..., _SIZE], battery.capacity_kwh)
        return cls(
            step_hours=np.exp(2 * observations[..., _STEP]),
            scale_kw=scale_kw,
            net_kw=scale_kw * np.sinh(observations[..., _NET]) / 2,
            load_kw=scale_kw * LOG_LINEAR_SHARE * np.exp(2 * np.abs(observations[..., _LOAD] + 1)),
            pv_kw=scale_kw * (LOG_LINEAR_SHARE + np.abs(np.sinh(observations[..., _PV]))),
        )

    def expected_kw(self, load_change: Any, pv_change: Any, xp: Any) -> Any:
        """Return the net load expected if the last load is scaled by ``exp(load_change)`` and PV changes too, in kW.

        PV rises by ``_PV_CHANGE_SHARE * pv_change`` times its last reading.
        """
        more_load_kw = self.load_kw * xp.expm1(load_change.clip(max=_MAX_LOG_LOAD_CHANGE))
        return self.net_kw + more_load_kw - _PV_CHANGE_SHARE * self.pv_kw * pv_change

    def energy_change_to_cancel(self, net_kw: Any, battery: Battery, xp: Any) -> Any:
        """Return the change in stored energy over one step, in kWh, that brings grid power to 0 at a given net load."""
        demand_kw = net_kw + battery.standby_kw
        return -self.step_hours * xp.maximum(
            demand_kw * battery.charge_efficiency, demand_kw / battery.discharge_efficiency
        )


def apply_levels_kwh(energy_kwh: Any, following_kwh: Any, hold_kwh: Any, charge_kwh: Any, xp: Any) -> Any:
    """Return the target stored energy for the end of a step, in kWh, from the follow, hold and charge levels.

    The target follows the load, but does not discharge below ``hold_kwh`` and is at least ``charge_kwh``.
    """
    return xp.maximum(xp.maximum(following_kwh, xp.minimum(energy_kwh, hold_kwh)), charge_kwh)


def level_to_power_actions(parts: np.ndarray, observations: np.ndarray, battery: Battery) -> np.ndarray:
    """Convert (follow, hold, charge) actions, along the last axis, to power actions of ``EMS-v0`` in [-1, 1].

    A hold or charge level of 0 or less means empty, and 1 means full.
    """
    observations, parts = np.asarray(observations, float), np.clip(parts, -1.0, 1.0)
    follow, hold, charge = parts[..., 0], parts[..., 1], parts[..., 2]
    decoded, usable_kwh = DecodedObservation.of(observations, battery), battery.capacity_kwh - battery.reserve_kwh
    energy_kwh = decode_usable_energy(observations, battery)
    expected_kw = decoded.expected_kw(-_FOLLOW_LOG_RANGE * follow, follow, np)
    following_kwh = energy_kwh + decoded.energy_change_to_cancel(expected_kw, battery, np)
    target_kwh = apply_levels_kwh(energy_kwh, following_kwh, usable_kwh * hold, usable_kwh * charge, np)
    return power_to_action((target_kwh - energy_kwh) / decoded.step_hours, battery)


def decode_usable_energy(observations: np.ndarray, battery: Battery) -> Any:
    """Return the stored energy above the battery's reserve, in kWh, decoded from observations."""
    return battery.capacity_kwh * (observations[..., _ENERGY] + 1) / 2 - battery.reserve_kwh


def power_to_action(power_kw: Any, battery: Battery) -> np.ndarray:
    """Convert an array of battery powers in kW to actions in [-1, 1], as `Battery.action` does for one power."""
    return np.clip(power_kw / np.where(power_kw > 0, battery.max_charge_kw, battery.max_discharge_kw), -1, 1)
