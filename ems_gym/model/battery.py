"""The battery's parameters, and the conversion between an action and a power in kW."""

from dataclasses import dataclass

from ems_gym.errors import InputError, check_bool, check_number
from ems_gym.support.compiled import inner_kernel


@dataclass(frozen=True)
class Battery:
    """A battery behind the meter. Powers are on the battery's side, and charging is positive.

    Args:
        capacity_kwh: The usable capacity, including any reserve.
        max_charge_kw: The maximum charging power.
        max_discharge_kw: The maximum discharging power.
        charge_efficiency: The fraction of the energy drawn for charging that is stored.
        discharge_efficiency: The fraction of the energy taken from storage that is delivered.
        initial_kwh: The stored energy at the start of an episode. ``None`` means half full, or the reserve if that is
            larger.
        wear_cost: The degradation cost per kWh discharged, in the currency of the prices.
        reserve_kwh: Energy that is kept for a blackout, and never discharged.
        standby_kw: The battery system's constant consumption. A building without a battery does not have this load.
        grid_charging: ``False`` charges only from a surplus of PV.
        battery_export: ``False`` discharges only into the building.

    Raises:
        InputError: If a value is impossible, such as an efficiency of 90.

    Examples:
        >>> from ems_gym import Battery
        >>> Battery(capacity_kwh=10, max_charge_kw=4).action(power_kw=1)
        0.25
    """

    capacity_kwh: float = 13.0
    max_charge_kw: float = 7.2
    max_discharge_kw: float = 8.0
    charge_efficiency: float = 0.9
    discharge_efficiency: float = 0.9
    initial_kwh: float | None = None
    wear_cost: float = 0.0
    reserve_kwh: float = 0.0
    standby_kw: float = 0.0
    grid_charging: bool = True
    battery_export: bool = True

    def __post_init__(self) -> None:
        for name in ("capacity_kwh", "max_charge_kw", "max_discharge_kw"):
            self._check_field(name, 0, above=True)
        for name in ("charge_efficiency", "discharge_efficiency"):
            self._check_field(name, 0, 1, above=True)
        for name in ("wear_cost", "reserve_kwh", "standby_kw"):
            self._check_field(name, 0)
        for name in ("grid_charging", "battery_export"):
            object.__setattr__(self, name, check_bool(f"The battery's {name}", getattr(self, name)))
        if self.reserve_kwh >= self.capacity_kwh:
            raise InputError(
                f"A reserve_kwh of {self.reserve_kwh:g} leaves none of the {self.capacity_kwh:g} kWh to use. "
                "Choose a reserve below capacity_kwh."
            )
        if self.initial_kwh is not None:
            rounding = 1e-9 * self.capacity_kwh
            energy = check_number("The battery's initial_kwh", self.initial_kwh)
            if self.reserve_kwh - rounding <= energy <= self.capacity_kwh + rounding:
                object.__setattr__(self, "initial_kwh", min(max(energy, self.reserve_kwh), self.capacity_kwh))
            self._check_field("initial_kwh", 0, self.capacity_kwh)
            if self.initial_kwh < self.reserve_kwh:
                raise InputError(
                    f"The battery's initial_kwh, {energy:g}, is below its reserve_kwh, {self.reserve_kwh:g}."
                )

    def _check_field(self, name: str, *limits: float, above: bool = False) -> None:
        """Check that a numeric field of the battery lies within the given limits, and store it as a float."""
        object.__setattr__(self, name, check_number(f"The battery's {name}", getattr(self, name), *limits, above=above))

    @property
    def start_kwh(self) -> float:
        """The stored energy in kWh at the start of an episode: ``initial_kwh``, or its default if that is ``None``."""
        return max(self.capacity_kwh / 2, self.reserve_kwh) if self.initial_kwh is None else self.initial_kwh

    def action(self, power_kw: float) -> float:
        """Convert a battery power in kW to the ``EMS-v0`` action that requests it.

        Args:
            power_kw: The power, positive for charging.

        Returns:
            A number from -1 to 1. A power beyond the battery's limit gives the limit.
        """
        limit_kw = self.max_charge_kw if power_kw > 0 else self.max_discharge_kw
        return min(max(power_kw / limit_kw, -1.0), 1.0)


@inner_kernel
def requested_power(action: float, max_charge_kw: float, max_discharge_kw: float) -> float:
    """Convert an action in [-1, 1] to the battery power in kW that it requests. This inverts `Battery.action`."""
    return action * (max_charge_kw if action > 0 else max_discharge_kw)
