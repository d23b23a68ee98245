"""The battery."""

from dataclasses import dataclass

from ems_gym.errors import check_number


@dataclass(frozen=True)
class Battery:
    """A battery behind the meter. Powers are on the battery's side, and charging is positive.

    ``initial_kwh=None`` starts half full. ``wear_cost`` is paid for each kWh taken out.
    """

    capacity_kwh: float = 13.0
    max_charge_kw: float = 7.2
    max_discharge_kw: float = 8.0
    charge_efficiency: float = 0.9
    discharge_efficiency: float = 0.9
    initial_kwh: float | None = None
    wear_cost: float = 0.0

    def __post_init__(self) -> None:
        for name in ("capacity_kwh", "max_charge_kw", "max_discharge_kw"):
            self._check(name, 0, above=True)
        for name in ("charge_efficiency", "discharge_efficiency"):
            self._check(name, 0, 1, above=True)
        self._check("wear_cost", 0)
        if self.initial_kwh is not None:
            rounding = 1e-9 * self.capacity_kwh
            energy = check_number("The battery's initial_kwh", self.initial_kwh)
            if -rounding <= energy <= self.capacity_kwh + rounding:
                object.__setattr__(self, "initial_kwh", min(max(energy, 0.0), self.capacity_kwh))
            self._check("initial_kwh", 0, self.capacity_kwh)

    def _check(self, name: str, *limits: float, above: bool = False) -> None:
        object.__setattr__(self, name, check_number(f"The battery's {name}", getattr(self, name), *limits, above=above))

    @property
    def start_kwh(self) -> float:
        """The energy at the start of an episode."""
        return self.capacity_kwh / 2 if self.initial_kwh is None else self.initial_kwh

    def action(self, power_kw: float) -> float:
        """The action from -1 to 1 that asks for this power, or for the nearest one allowed."""
        return min(max(power_kw / (self.max_charge_kw if power_kw > 0 else self.max_discharge_kw), -1.0), 1.0)
