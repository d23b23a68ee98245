"""Convert the actions of `LevelActions`, which are mostly levels of stored energy, to ordinary actions of ``EMS-v0``.

A good policy mostly cancels the net load that it expects, and otherwise keeps the stored energy at some level. With
exploration noise, an ordinary power action does neither exactly. A three-part action sets the stored energy after the
step to ``max(energy after following the load, min(current energy, hold level), charge level)``.

Under band control the inverter follows the load, and an action has four parts that set the band's ends and its cap.

Functions with an ``xp`` argument take the array module, ``numpy`` or ``torch``, and work with either.
"""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.model.band import cap_to_action
from ems_gym.model.battery import Battery
from ems_gym.view.observation import power_scale
from ems_gym.view.observation_2 import NAMES
from ems_gym.view.recent_readings import LOG_LINEAR_SHARE

LEVEL_ACTION_PARTS = ("follow", "hold", "charge")
"""The names of the three components of a `LevelActions` action, in order."""
BAND_LEVEL_PARTS = ("hold", "charge", "export", "cap")
"""The names of the four components of a `LevelActions` action under band control, in order."""
_PEAK_COUNTS, _FREE_PEAK = NAMES.index("peak_counts"), NAMES.index("free_peak")
"""The indices of two observation entries: whether the step counts for the peak charge, and the import at no fee."""
_UNLIMITED = 1e9
"""A finite stand-in for an unlimited power in kW or energy in kWh, since infinity would make gradients NaN."""
_CAP_LOG_RANGE = 2.0
"""The natural logarithm of the factor by which the import cap changes when the ``cap`` action is -1 or 1."""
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


def free_peak_kw(observations: np.ndarray, moment: DecodedObservation) -> np.ndarray:
    """Return the highest import in kW that adds nothing to the month's peak charge, or a huge value if none applies."""
    free_kw = moment.scale_kw * np.sinh(observations[..., _FREE_PEAK])
    return np.where(observations[..., _PEAK_COUNTS] > 0, free_kw, _UNLIMITED)


def import_cap_kw(log_factor: Any, moment: DecodedObservation, free_kw: Any, xp: Any) -> Any:
    """Return an import cap in kW: twice the site's power scale times ``exp(log_factor)``, but at least ``free_kw``."""
    return xp.maximum(free_kw, 2 * moment.scale_kw * xp.exp(log_factor.clip(-5, 5)))


class BandLevels(NamedTuple):
    """A band as levels of stored energy in kWh above the reserve, and an import cap in kW."""

    hold_kwh: Any
    """The level below which the battery does not discharge."""
    charge_kwh: Any
    """The level up to which the battery charges, from the grid if need be."""
    export_kwh: Any
    """The level down to which the battery discharges, into the grid if need be."""
    cap_kw: Any

    def change_limits_kwh(self, energy_kwh: Any, usable_kwh: float, xp: Any) -> tuple[Any, Any]:
        """Return the band's ends as the lowest and highest change in stored energy over one step.

        The hold and charge levels override the export level. A level at or beyond empty or full sets no limit.
        """
        floor_kwh = xp.maximum(xp.minimum(energy_kwh, self.hold_kwh), self.charge_kwh)
        lowest_kwh = xp.where(xp.maximum(self.hold_kwh, self.charge_kwh) > 0, floor_kwh - energy_kwh, -_UNLIMITED)
        highest_kwh = xp.where(self.export_kwh < usable_kwh, self.export_kwh - energy_kwh, _UNLIMITED)
        return lowest_kwh, xp.maximum(highest_kwh, lowest_kwh)

    def actions(self, observations: np.ndarray, step_hours: Any, battery: Battery) -> np.ndarray:
        """Return the band actions of ``EMS-v0`` for these levels, with the three parts along the last axis."""
        usable_kwh = battery.capacity_kwh - battery.reserve_kwh
        limits_kwh = self.change_limits_kwh(decode_usable_energy(observations, battery), usable_kwh, np)
        ends = [power_to_action(limit_kwh / step_hours, battery) for limit_kwh in limits_kwh]
        return np.stack([*ends, np.where(self.cap_kw < _UNLIMITED, cap_to_action(self.cap_kw, battery), 1.0)], axis=-1)


def level_parts(control: str) -> tuple[str, ...]:
    """Return the names of the parts of a `LevelActions` action under "power" or "band" control."""
    return BAND_LEVEL_PARTS if control == "band" else LEVEL_ACTION_PARTS


def plain_actions(parts: np.ndarray, observations: np.ndarray, battery: Battery) -> np.ndarray:
    """Convert level actions to actions of ``EMS-v0``, both along the last axis. Four parts give a band."""
    if parts.shape[-1] == len(LEVEL_ACTION_PARTS):
        return _level_to_power_actions(parts, observations, battery).astype(np.float32)[..., None]
    observations, usable_kwh = np.asarray(observations, float), battery.capacity_kwh - battery.reserve_kwh
    hold, charge, export, cap = np.moveaxis(np.clip(parts, -1.0, 1.0), -1, 0)
    decoded = DecodedObservation.of(observations, battery)
    cap_kw = import_cap_kw(_CAP_LOG_RANGE * cap, decoded, free_peak_kw(observations, decoded), np)
    levels = BandLevels(usable_kwh * hold, usable_kwh * charge, usable_kwh * (1 - export.astype(float)), cap_kw)
    return levels.actions(observations, decoded.step_hours, battery).astype(np.float32)


def _level_to_power_actions(parts: np.ndarray, observations: np.ndarray, battery: Battery) -> np.ndarray:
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
