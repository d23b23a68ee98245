"""The settings of an episode."""

import datetime as dt
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from ems_gym.billing.tariff import Tariff, tariff_from
from ems_gym.errors import InputError, built_from, check_choice
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.clock import step_seconds

Step = str | dt.timedelta
Information = Literal["decision-hazard", "hazard-decision"]
Prices = Literal["24h", "day-ahead"]


@dataclass(frozen=True)
class Settings:
    """The episode settings other than the site and the dates. `EMSEnv` describes them."""

    battery: Battery = field(default_factory=Battery)
    grid: Grid = field(default_factory=Grid)
    step: Step | None = None
    information: Information = "decision-hazard"
    prices: Prices = "24h"
    tariff: Tariff | None = None

    def __post_init__(self) -> None:
        for name, kind in (("battery", Battery), ("grid", Grid)):
            object.__setattr__(self, name, own := built_from(kind, getattr(self, name)))
            if not isinstance(own, kind):
                raise InputError(f"{name} must be an ems_gym.{kind.__name__} or a dict of its arguments, not {own!r}.")
        object.__setattr__(self, "tariff", tariff_from(self.tariff))
        if not isinstance(self.tariff, Tariff | None):
            raise InputError(
                f"tariff must be an ems_gym.Tariff or a dict of its arguments, not {self.tariff!r}. "
                "For a file, use Tariff.read(path)."
            )
        check_choice("information", self.information, get_args(Information))
        check_choice("prices", self.prices, get_args(Prices))
        if self.step is not None:
            object.__setattr__(self, "step", f"{step_seconds(self.step)}s")

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """From keyword arguments, where ``None`` stands for the default."""
        for name in given:
            check_choice("episode setting", name, [own.name for own in fields(cls)])
        return cls(**{name: value for name, value in given.items() if value is not None})
