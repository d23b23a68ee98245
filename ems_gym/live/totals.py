"""Check the running totals of the bill that a user reports for a live decision."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ems_gym.billing.tariff import Tariff, has_adjustments, has_billing_year
from ems_gym.billing.windows import DAYS, MONTHS
from ems_gym.errors import InputError, check_choice, check_number
from ems_gym.live.findings import Findings

_NEVER_NEGATIVE = ("import_kwh", "peak_kw")
"""The names of the running totals that cannot be below 0."""


def check_tariff_is_live(tariff: Tariff | None, given: Any) -> None:
    """Raise `InputError` if a tariff's billing year has no known start, or if totals are given that it cannot use."""
    if tariff and has_billing_year(tariff) and not tariff.year_starts:
        raise InputError("A live decision must know when the billing year ends. Give the tariff year_starts, a month.")
    if not isinstance(given, Mapping | None):
        raise InputError(f"totals must be a dict such as {{'import_kwh': 120}}, not {given!r}.")
    if given and not has_adjustments(tariff):
        raise InputError("Totals are given, but the tariff has no tiers, netting, expiring credits or minimum.")


def checked_totals(
    given: Mapping[str, Any] | None, tariff: Tariff | None, findings: Findings, zeros: dict[str, Any]
) -> dict[str, Any]:
    """Return a value for each running total in ``zeros``: the user's, or else 0, which is recorded as a repair."""
    totals = dict(zeros)
    for name, value in (given or {}).items():
        expected = zeros[check_choice("total of this tariff", name, zeros)]
        values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        if np.ndim(expected) and tariff and len(values) != len(expected):
            raise InputError(
                f"The total {name} takes {len(expected)} values, not {len(values)}: {_list_periods(tariff)}."
            )
        if not np.ndim(expected) and len(values) != 1:
            raise InputError(f"The total {name} takes one value, not {len(values)}.")
        numbers = [check_number(f"The total {name}", one, 0 if name in _NEVER_NEGATIVE else -np.inf) for one in values]
        totals[name] = numbers if np.ndim(expected) else numbers[0]
    for name in (name for name in zeros if name not in (given or {})):
        example = " ".join(["0"] * np.size(zeros[name]))
        findings.repairs.append(
            f'Took the bill\'s running total {name} to be 0. Give it as in --total "{name}={example}" '
            "(totals= in Python)."
        )
    return totals


def _list_periods(tariff: Tariff) -> str:
    """Return a numbered list of a tariff's price periods, for a message."""
    periods = [
        period.hours
        + ("" if period.days == DAYS else f" on {' '.join(period.days)}")
        + ("" if period.months == MONTHS else f" in months {' '.join(map(str, period.months))}")
        for period in tariff.periods
    ]
    return "; ".join(f"({number}) {text}" for number, text in enumerate([*periods, "all other times, if any"], 1))
