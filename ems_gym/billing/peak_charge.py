"""A charge on each month's highest import."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ems_gym.billing.peak_rates import MOST_DAYS, Fees
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, settle_window
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.clock import step_seconds


@dataclass(frozen=True)
class PeakCharge:
    """A fee for each calendar month's highest import, also called a demand charge or a capacity tariff.

    An episode starts with no peak, and a part of a month pays its share of days of the fee for its own peak.

    Args:
        per_kw: What each kW of the peak costs for a month. The tariff's tax is not added.
        steps: In place of ``per_kw``, pairs ``(up_to_kw, fee)``: a month pays the fee of the first that holds its peak.
            The last limit may be ``math.inf``.
        top_days: The peak is the mean of so many of the highest daily peaks.
        minimum_kw: A lower peak is billed as this.
        minutes: Over how long the meter averages. It becomes the default step, where the data is that fine.
        hours: Only imports within these hours count. They are written as for a `Period`.
        days: Only those on these days, such as ``["mon", "tue"]``.
        months: Only these months, from 1 to 12, are charged.

    Examples:
        >>> from ems_gym import PeakCharge, Tariff, perfect_foresight
        >>> tariff = Tariff(buy=0.2, peaks=[PeakCharge(per_kw=10)])
        >>> plan = perfect_foresight(start="2023-02-01", days=28, tariff=tariff).trace
        >>> bool(plan["meter_kw"].max() < (plan["load_kw"] - plan["pv_kw"]).max() / 2)
        True
    """

    per_kw: float = 0.0
    _: KW_ONLY
    steps: Sequence[tuple[float | None, float]] | None = None
    top_days: int = 1
    minimum_kw: float = 0.0
    minutes: int | None = None
    hours: str = ALL_HOURS
    days: Sequence[str] = DAYS
    months: Sequence[int] = MONTHS

    def __post_init__(self) -> None:
        for name in ("per_kw", "minimum_kw"):
            object.__setattr__(self, name, check_number(f"A peak charge's {name}", getattr(self, name), 0))
        top_days = check_count("A peak charge's top_days", self.top_days)
        object.__setattr__(self, "top_days", int(check_number("A peak charge's top_days", top_days, 1, MOST_DAYS)))
        if self.minutes is not None:
            object.__setattr__(self, "minutes", _checked_minutes(self.minutes))
        if self.steps is not None:
            if self.per_kw:
                raise InputError("A peak charge has per_kw or steps, not both. For both, list two charges.")
            object.__setattr__(self, "steps", _checked_steps(self.steps))
        settle_window(self, "A peak charge")


def _checked_minutes(given: Any) -> int:
    minutes = check_count("A peak charge's minutes", given)
    try:
        step_seconds(f"{minutes}min")
    except InputError:
        raise InputError(f"A peak charge's minutes must divide a day and be at most 360, not {minutes}.") from None
    return minutes


def _checked_steps(given: Any) -> tuple[tuple[float | None, float], ...]:
    """A step without end gets the limit ``None``, which JSON can hold."""
    is_list = isinstance(given, list | tuple) and given
    if not is_list or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
        raise InputError(f"steps must be pairs of a limit in kW and a fee, such as [[2, 83], [5, 147]], not {given!r}.")
    limits = [math.inf if kw in (None, math.inf) else check_number("A step's limit", kw, 0) for kw, _ in given]
    fees = [check_number("A step's fee", fee, 0) for _, fee in given]
    if any(low >= high for low, high in itertools.pairwise(limits)) or fees != sorted(fees):
        raise InputError(f"From step to step the limits must rise, and the fees must not fall: {given!r}.")
    return tuple((None if math.isinf(kw) else kw, fee) for kw, fee in zip(limits, fees, strict=True))


def fees_of(peaks: Sequence[PeakCharge]) -> Fees:
    own = [[(math.inf if kw is None else kw, fee) for kw, fee in one.steps or [(None, 0.0)]] for one in peaks]
    most = max(map(len, own), default=1)
    steps = np.array([one + one[-1:] * (most - len(one)) for one in own]).reshape(len(peaks), most, 2)
    return Fees(
        per_kw=np.array([one.per_kw for one in peaks], np.float64),
        minimum_kw=np.array([one.minimum_kw for one in peaks], np.float64),
        top_days=np.array([one.top_days for one in peaks], np.int64),
        limits_kw=steps[..., 0].copy(),
        step_fees=steps[..., 1].copy(),
    )
