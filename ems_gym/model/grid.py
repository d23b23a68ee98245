"""The grid connection's import and export limits."""

from dataclasses import dataclass

from ems_gym.errors import check_bool, check_number


@dataclass(frozen=True)
class Grid:
    """The grid connection's power limits at the meter. ``None`` means no limit.

    Args:
        import_limit_kw: The maximum import. It limits charging, but never cuts the load or forces a discharge.
        export_limit_kw: The maximum export. It limits discharging first, then curtails PV.
        curtail: Export nothing while the sell price is negative, as under an export limit of 0.
    """

    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    curtail: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "curtail", check_bool("The grid's curtail", self.curtail))
        for name in ("import_limit_kw", "export_limit_kw"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_number(f"The grid's {name}", getattr(self, name), 0))
