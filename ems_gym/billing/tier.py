"""The definition of an energy tier: a change in the price of each kWh above a monthly limit."""

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, parse_window, validate_window
from ems_gym.errors import InputError, check_choice, check_number

LimitUnit = Literal["month", "day", "kw"]
"""What a tier's limit is given for: the month, each day of the month, or each kW of the month's peak import."""


@dataclass(frozen=True)
class Tier:
    """An energy tier, also called a block rate: an addition to the price of each kWh above a monthly limit.

    The limit counts the imports at all hours. ``hours``, ``days`` and ``months`` only say which of the kWh above it pay
    the addition. Several tiers add up. A partial month's limit is scaled by its share of the month's days.

    Args:
        above_kwh: The kWh in each month that do not pay the addition.
        add: The addition to the price per kWh, which is negative if the price falls. It is taxed too.
        per: "month"; "day" to multiply the limit by the month's days; or "kw" to multiply it by its peak import.
        hours: Only imports within these hours pay the addition. They are written as for a `Period`.
        days: Only imports on these days pay it, such as ``["mon", "tue"]``.
        months: The tier applies only in these months, from 1 to 12.

    Examples:
        >>> from ems_gym import Tariff, Tier, perfect_foresight
        >>> flat, tiered = (Tariff(0.2, 0.0, tiers=tiers) for tiers in ([], [Tier(100, 0.08)]))
        >>> bills = [perfect_foresight(start="2023-02-01", days=28, tariff=t).no_battery_bill for t in (flat, tiered)]
        >>> round(bills[1] - bills[0], 6) == round(0.08 * (bills[0] / 0.2 - 100), 6)
        True
    """

    above_kwh: float
    add: float
    _: KW_ONLY
    per: LimitUnit = "month"
    hours: str = ALL_HOURS
    days: Sequence[str] = DAYS
    months: Sequence[int] = MONTHS

    def __post_init__(self) -> None:
        object.__setattr__(self, "above_kwh", check_number("A tier's above_kwh", self.above_kwh, 0))
        object.__setattr__(self, "add", check_number("A tier's add", self.add))
        check_choice("per", self.per, get_args(LimitUnit))
        validate_window(self, "A tier")


def check_distinct_limits(tiers: Sequence[Tier]) -> None:
    """Raise `InputError` if two tiers have the same limit and apply at the same time, which is probably a mistake."""
    for (first, one), (second, other) in itertools.combinations(enumerate(tiers, 1), 2):
        if (one.above_kwh, one.per) == (other.above_kwh, other.per) and (
            parse_window(one.hours, one.days, one.months) & parse_window(other.hours, other.days, other.months)
        ).any():
            raise InputError(
                f"Tiers {first} and {second} repeat the limit of {one.above_kwh:g} kWh at the same hours. Each limit "
                "counts from the start of the month, so give rising limits, or join the two tiers into one."
            )
