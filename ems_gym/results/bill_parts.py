"""A bill in its parts: energy, each month's peaks, and fixed charges."""

from collections.abc import Sequence
from typing import Any

from ems_gym.billing.statement import Statement
from ems_gym.support.compiled import Floats

PARTS = ("energy_bill", "peak_bill", "fixed_bill")


def itemised(statement: Statement | None, bill: float, meters_kw: Sequence[Floats]) -> dict[str, Any]:
    """The `PARTS` of a bill and its ``peaks``, as means over the runs that had these readings of the meter."""
    parts: dict[str, Any] = {"energy_bill": bill, "peak_bill": 0.0, "fixed_bill": 0.0, "peaks": []}
    for charge in statement.charges if statement else ():
        parts |= charge.itemise(meters_kw)
    for name in PARTS[1:]:
        parts["energy_bill"] -= parts[name]
    return parts


def step_notes(parts: dict[str, Any]) -> list[str]:
    """A sentence if some month's peak is above the last step of its charge."""
    months = list(dict.fromkeys(one["month"] for one in parts["peaks"] if one["past_the_steps"]))
    return (
        [f"The peak of {', '.join(months)} is above the last step of its charge, and pays the last fee."]
        if months
        else []
    )
