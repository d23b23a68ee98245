"""Breaking a bill down into energy costs, monthly peak charges and fixed charges."""

from collections.abc import Sequence
from typing import Any

from ems_gym.billing.statement import Statement
from ems_gym.support.compiled import Floats

BILL_PARTS = ("energy_bill", "peak_bill", "fixed_bill")
"""The names of the three components that add up to a bill: energy costs, peak charges and fixed charges."""


def itemise_bill(statement: Statement | None, bill: float, meters_kw: Sequence[Floats]) -> dict[str, Any]:
    """Split a bill into energy, peak and fixed costs, and return them in a dict with the monthly ``peaks``.

    ``meters_kw`` holds the meter readings of each run, and the results are means over those runs.
    """
    parts: dict[str, Any] = {"energy_bill": bill, "peak_bill": 0.0, "fixed_bill": 0.0, "peaks": []}
    for charge in statement.charges if statement else ():
        parts |= charge.itemise(meters_kw)
    for name in BILL_PARTS[1:]:
        parts["energy_bill"] -= parts[name]
    return parts


def fee_step_notes(parts: dict[str, Any]) -> list[str]:
    """Return a note, in a list, if any month's peak exceeds the last fee step of its charge; otherwise no notes."""
    months = list(dict.fromkeys(peak["month"] for peak in parts["peaks"] if peak["past_the_steps"]))
    return (
        [f"The peak of {', '.join(months)} is above the last step of its charge, and pays the last fee."]
        if months
        else []
    )
