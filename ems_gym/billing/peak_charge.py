"""The definition of a peak charge (demand charge): a fee on each month's highest import."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ems_gym.billing.peak_rates import MAX_MONTH_DAYS, PeakRates
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, validate_window
from ems_gym.errors import InputError, check_count, check_number
from ems_gym.support.clock import step_seconds


@dataclass(frozen=True)
class PeakCharge:
    """A fee for each calendar month's highest import, also called a demand charge or a capacity tariff.

    An episode starts with a peak of zero. A partial month pays the fee for its own peak, prorated by days.

    Args:
        per_kw: The monthly fee per kW of the peak. The tariff's tax is not added.
        steps: Fee steps ``(up_to_kw, fee)``, instead of ``per_kw``. A month pays the fee of the first step whose limit
            its peak does not exceed. The last limit may be ``math.inf``.
        top_days: The number of highest daily peaks that are averaged to give the month's peak.
        minimum_kw: The minimum billed peak.
        minutes: The meter's averaging interval. It becomes the default step, if the data is fine enough.
        hours: Only imports within these hours count. They are written as for a `Period`.
        days: Only imports on these days count, such as ``["mon", "tue"]``.
        months: Only these months, from 1 to 12, are charged.
        tiers: Pairs ``(above_kw, add_per_kw)``. Each kW of the peak above a limit also pays that addition, which may be
            negative.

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
    tiers: Sequence[tuple[float, float]] = ()

    def __post_init__(self) -> None:
        for name in ("per_kw", "minimum_kw"):
            object.__setattr__(self, name, check_number(f"A peak charge's {name}", getattr(self, name), 0))
        top_days = check_count("A peak charge's top_days", self.top_days)
        object.__setattr__(self, "top_days", int(check_number("A peak charge's top_days", top_days, 1, MAX_MONTH_DAYS)))
        if self.minutes is not None:
            object.__setattr__(self, "minutes", _validate_minutes(self.minutes))
        if self.steps is not None:
            if self.per_kw:
                raise InputError("A peak charge has per_kw or steps, not both. For both, list two charges.")
            object.__setattr__(self, "steps", _validate_fee_steps(self.steps))
        object.__setattr__(self, "tiers", _validate_tiers(self.tiers, self.per_kw))
        if self.tiers and self.steps:
            raise InputError("A peak charge has tiers or steps, not both. For both, list two charges.")
        validate_window(self, "A peak charge")


def _validate_minutes(given: Any) -> int:
    """Return a peak charge's averaging interval in minutes, after checking that it divides a day and is at most 360."""
    minutes = check_count("A peak charge's minutes", given)
    try:
        step_seconds(f"{minutes}min")
    except InputError:
        raise InputError(f"A peak charge's minutes must divide a day and be at most 360, not {minutes}.") from None
    return minutes


def _validate_fee_steps(given: Any) -> tuple[tuple[float | None, float], ...]:
    """Validate a peak charge's fee steps, and return them as a tuple of (limit in kW, fee) pairs.

    Limits must rise and fees must not fall. An infinite limit becomes ``None``, which JSON can store.
    """
    is_list = isinstance(given, list | tuple) and given
    if not is_list or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
        raise InputError(f"steps must be pairs of a limit in kW and a fee, such as [[2, 83], [5, 147]], not {given!r}.")
    limits = [math.inf if kw in (None, math.inf) else check_number("A step's limit", kw, 0) for kw, _ in given]
    fees = [check_number("A step's fee", fee, 0) for _, fee in given]
    if any(low >= high for low, high in itertools.pairwise(limits)) or fees != sorted(fees):
        raise InputError(f"From step to step the limits must rise, and the fees must not fall: {given!r}.")
    return tuple((None if math.isinf(kw) else kw, fee) for kw, fee in zip(limits, fees, strict=True))


def _validate_tiers(given: Any, per_kw: float) -> tuple[tuple[float, float], ...]:
    """Validate a peak charge's tiers, and return them as pairs of a limit in kW and an addition, by rising limit."""
    if not isinstance(given, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
    ):
        raise InputError(
            f"A peak charge's tiers must be pairs of a limit in kW and an addition per kW, such as [[20, 4.5]], "
            f"not {given!r}."
        )
    tiers = sorted(
        (check_number("A tier's limit in kW", kw, 0), check_number("A tier's addition", add)) for kw, add in given
    )
    if len({kw for kw, _ in tiers}) < len(tiers):
        raise InputError(f"A peak charge's tiers repeat a limit: {given!r}. Each limit counts from 0 kW.")
    if min(itertools.accumulate((add for _, add in tiers), initial=per_kw)) < -1e-9:
        raise InputError(
            f"With the tiers {given!r}, a higher peak would cost less. Each addition is to the price before it."
        )
    return tuple(tiers)


def build_peak_rates(peaks: Sequence[PeakCharge]) -> PeakRates:
    """Convert a list of peak charges to arrays of rates and fee steps, with one row per charge, for the kernels."""
    fee_steps = [
        [(math.inf if kw is None else kw, fee) for kw, fee in charge.steps or [(None, 0.0)]] for charge in peaks
    ]
    max_steps = max(map(len, fee_steps), default=1)
    steps = np.array([row + row[-1:] * (max_steps - len(row)) for row in fee_steps]).reshape(len(peaks), max_steps, 2)
    tiers = np.zeros((len(peaks), max((len(charge.tiers) for charge in peaks), default=0), 2))
    for row, charge in zip(tiers, peaks, strict=True):
        row[: len(charge.tiers)] = np.reshape(charge.tiers, (-1, 2))
    return PeakRates(
        per_kw=np.array([charge.per_kw for charge in peaks], np.float64),
        minimum_kw=np.array([charge.minimum_kw for charge in peaks], np.float64),
        top_days=np.array([charge.top_days for charge in peaks], np.int64),
        limits_kw=steps[..., 0].copy(),
        step_fees=steps[..., 1].copy(),
        tiers=tiers,
    )
