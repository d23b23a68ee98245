"""The band within which an inverter follows the meter, its nearest inverter mode, and its encoding as an action.

For every meter reading, the inverter computes::

    wanted = the battery power that brings the meter to zero
    asked  = clip(wanted, min_kw, max_kw)
    asked  = min(asked, the battery power that brings the meter to import_cap_kw)

It then applies as much of that power as the battery and the grid allow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from ems_gym.errors import InputError, check_number
from ems_gym.model.battery import Battery, requested_power
from ems_gym.model.physics import Plant, export_limit, power_for_meter
from ems_gym.support.compiled import inner_kernel

Mode = Literal["self-consumption", "hold", "no-charge", "charge", "export", "idle"]
"""The operating modes that most inverters offer, under one name or another."""
BAND_ACTION_PARTS = ("min", "max", "import_cap")
"""The names of the three components of an action under band control, in order."""
_ROUNDING_KW = 1e-5
"""The power in kW up to which a band's end counts as zero, to allow for float32 actions and for bisection."""


@dataclass(frozen=True)
class Band:
    """The limits within which an inverter follows the meter during one step, under ``control="band"``.

    Powers are on the battery's side, and charging is positive. ``Band()`` is plain self-consumption, ``Band(min_kw=0)``
    never discharges, and ``Band(2, 2)`` charges at a fixed 2 kW.

    Args:
        min_kw: The lowest battery power. Above 0, the battery charges even without a surplus of PV.
        max_kw: The highest battery power. Below 0, the battery discharges even if the building does not need it.
        import_cap_kw: The highest import at the meter. To keep it, the battery's power may fall below ``min_kw``.

    Raises:
        InputError: If a limit is not a number, ``min_kw`` exceeds ``max_kw``, or the cap is negative.

    Examples:
        >>> from ems_gym import Band, Policy, compare
        >>> class ChargeAtNight(Policy):
        ...     def band(self, view):
        ...         return Band(min_kw=1.0) if view.time.hour < 4 else Band()
        >>> result = compare(None, {"mine": ChargeAtNight()}, days=7, control="band", step="30min")
        >>> bool(result.table.loc["mine", "score"] > 0)
        True
    """

    min_kw: float = -math.inf
    max_kw: float = math.inf
    import_cap_kw: float | None = None

    def __post_init__(self) -> None:
        for name in ("min_kw", "max_kw"):
            value = getattr(self, name)
            if type(value) is float and not math.isnan(value):  # the usual case; a policy builds a band at each step
                continue
            is_infinite = isinstance(value, Real) and math.isinf(value)
            object.__setattr__(self, name, float(value) if is_infinite else check_number(f"A band's {name}", value))
        if self.min_kw > self.max_kw:
            raise InputError(
                f"A band's min_kw, {self.min_kw:g}, is above its max_kw, {self.max_kw:g}. Charging is positive, so "
                "discharging at 1 to 3 kW is Band(-3, -1)."
            )
        if (cap_kw := self.import_cap_kw) is not None:
            cap_kw = None if cap_kw == math.inf else check_number("A band's import_cap_kw", cap_kw, 0)
            object.__setattr__(self, "import_cap_kw", cap_kw)


def band_limits(band: Band) -> tuple[float, float, float]:
    """Return a band's lowest power, highest power and import cap in kW. No cap is an infinite one."""
    return band.min_kw, band.max_kw, math.inf if band.import_cap_kw is None else band.import_cap_kw


@inner_kernel
def asked_power(plant: Plant, net_kw: float, min_kw: float, max_kw: float, cap_kw: float) -> float:
    """Return the battery power in kW that an inverter asks for at one reading, given the `band_limits`."""
    following_kw = min(max(power_for_meter(plant, net_kw, 0.0), min_kw), max_kw)
    return min(following_kw, power_for_meter(plant, net_kw, cap_kw))


def open_unreachable_ends(band: Band, plant: Plant, energy_kwh: float) -> Band:
    """Return a band without those limits that only restate the battery's power limits, or that it runs empty or full.

    Such a limit would still slow a brief burst of load or PV within the step. ``energy_kwh`` is above the reserve.
    """
    lowest_kw = -min(plant.max_discharge_kw, energy_kwh / plant.step_hours)
    highest_kw = min(plant.max_charge_kw, (plant.usable_kwh - energy_kwh) / plant.step_hours)
    return Band(
        -math.inf if band.min_kw <= lowest_kw + _ROUNDING_KW else band.min_kw,
        math.inf if band.max_kw >= highest_kw - _ROUNDING_KW else band.max_kw,
        band.import_cap_kw,
    )


def with_plant_limits(band: Band, plant: Plant, sell: float) -> Band:
    """Return a band that keeps a ban on battery export or grid charging, and the import limit, at any net load.

    A real inverter knows only the band, so a forced discharge becomes "up to this power" if the battery may not export,
    and likewise a forced charge. A forced charge that remains is capped at the import limit.
    """
    min_kw, max_kw, cap_kw = band_limits(band)
    if min(plant.discharging_limit_kw, export_limit(plant, sell)) == 0:
        max_kw = max(max_kw, 0.0)
    if plant.charging_limit_kw == 0:
        min_kw = min(min_kw, 0.0)
    return Band(min_kw, max_kw, min(cap_kw, plant.import_limit_kw) if min_kw > 0 else cap_kw)


def nearest_mode(band: Band, plant: Plant, energy_kwh: float) -> Mode:
    """Return the inverter mode nearest to a band, given the stored energy in kWh above the reserve.

    An end that forces nothing is rounded to 0 or to unlimited, whichever is nearer within the battery's power limits.
    """
    if band.min_kw > _ROUNDING_KW:
        return "charge"
    if band.max_kw < -_ROUNDING_KW:
        return "export"
    band = open_unreachable_ends(band, plant, energy_kwh)
    may_charge = band.max_kw >= plant.max_charge_kw / 2
    if band.min_kw <= -plant.max_discharge_kw / 2:
        return "self-consumption" if may_charge else "no-charge"
    return "hold" if may_charge else "idle"


def band_to_action(band: Band, battery: Battery) -> tuple[float, float, float]:
    """Convert a band to the three numbers from -1 to 1 that request it from ``EMS-v0``."""
    min_kw, max_kw, cap_kw = band_limits(band)
    return battery.action(min_kw), battery.action(max_kw), cap_to_action(cap_kw, battery)


def action_to_band(action: Sequence[float], plant: Plant) -> Band:
    """Convert a band action to the `Band` that it requests. An end at the battery's power limit is left unlimited."""
    min_kw, max_kw, cap_kw = requested_band(plant, *action)
    return Band(
        -math.inf if min_kw <= -plant.max_discharge_kw else min_kw,
        math.inf if max_kw >= plant.max_charge_kw else max_kw,
        cap_kw,
    )


def cap_to_action(cap_kw: Any, battery: Battery) -> Any:
    """Convert an import cap in kW, or an array of them, to the last part of a band action.

    A cap of 0 gives -1, a cap equal to the battery's discharge limit gives 0, and an infinite cap gives 1.
    """
    return 1 - 2 * battery.max_discharge_kw / (cap_kw + battery.max_discharge_kw)


@inner_kernel
def requested_band(plant: Plant, low: float, high: float, cap: float) -> tuple[float, float, float]:
    """Convert a band action to the lowest power, the highest power and the import cap in kW that it requests.

    This inverts `band_to_action`. Each part is clipped to [-1, 1], and ends that cross meet at their mean.
    """
    min_kw = requested_power(min(max(low, -1.0), 1.0), plant.max_charge_kw, plant.max_discharge_kw)
    max_kw = requested_power(min(max(high, -1.0), 1.0), plant.max_charge_kw, plant.max_discharge_kw)
    if min_kw > max_kw:
        min_kw = max_kw = (min_kw + max_kw) / 2
    return min_kw, max_kw, math.inf if cap >= 1 else plant.max_discharge_kw * max(1 + cap, 0.0) / (1 - cap)
