"""The settings of an episode."""

import datetime as dt
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from ems_gym.billing.tariff import Tariff, tariff_from_dict
from ems_gym.errors import InputError, build_from_dict, check_choice
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.clock import step_seconds

Step = str | dt.timedelta
"""A step length, as text such as "30min" or as a time difference."""
Information = Literal["decision-hazard", "hazard-decision"]
"""Whether a step's action is chosen before its load and PV are known (decision-hazard) or after (hazard-decision)."""
Prices = Literal["24h", "day-ahead"]
"""How far ahead prices are known: a rolling 24 hours, or the day-ahead market's publication at 13:00."""
Control = Literal["power", "band"]
"""Whether a decision is a fixed battery power, or a band within which the inverter follows the meter."""


@dataclass(frozen=True)
class Settings:
    """An episode's battery, grid, step length, information structure, price horizon, tariff and kind of control.

    `EMSEnv` describes each setting.
    """

    battery: Battery = field(default_factory=Battery)
    grid: Grid = field(default_factory=Grid)
    step: Step | None = None
    information: Information = "decision-hazard"
    prices: Prices = "24h"
    tariff: Tariff | None = None
    control: Control = "power"

    def __post_init__(self) -> None:
        for name, kind in (("battery", Battery), ("grid", Grid)):
            object.__setattr__(self, name, value := build_from_dict(kind, getattr(self, name)))
            if not isinstance(value, kind):
                raise InputError(
                    f"{name} must be an ems_gym.{kind.__name__} or a dict of its arguments, not {value!r}."
                )
        object.__setattr__(self, "tariff", tariff_from_dict(self.tariff))
        if not isinstance(self.tariff, Tariff | None):
            raise InputError(
                f"tariff must be an ems_gym.Tariff or a dict of its arguments, not {self.tariff!r}. "
                "For a file, use Tariff.read(path)."
            )
        check_choice("information", self.information, get_args(Information))
        check_choice("prices", self.prices, get_args(Prices))
        if check_choice("control", self.control, get_args(Control)) == "band" and self.information == "hazard-decision":
            raise InputError(
                "A band is set before its step's load is known, and the inverter then follows the meter. So "
                'control="band" cannot be combined with information="hazard-decision". Leave information out.'
            )
        if self.step is not None:
            object.__setattr__(self, "step", f"{step_seconds(self.step)}s")

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """Build episode settings from keyword arguments, rejecting unknown names. ``None`` selects the default."""
        for name in given:
            check_choice("episode setting", name, [setting.name for setting in fields(cls)])
        return cls(**{name: value for name, value in given.items() if value is not None})
