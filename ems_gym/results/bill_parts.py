"""Breaking a bill down into energy costs, monthly peak charges and fixed charges."""

from collections.abc import Sequence
from typing import Any

from ems_gym.billing.statement import Statement
from ems_gym.support.compiled import Floats

BILL_PARTS = ("energy_bill", "peak_bill", "fixed_bill", "minimum_bill")
"""The names of the parts that add up to a bill: energy, peak charges, fixed charges and top-ups to a minimum."""


def itemise_bill(statement: Statement | None, bill: float, meters_kw: Sequence[Floats]) -> dict[str, Any]:
    """Split a bill into its `BILL_PARTS`, and return them in a dict with the monthly ``peaks``.

    ``meters_kw`` holds the meter readings of each run, and the results are means over those runs.
    """
    parts: dict[str, Any] = dict.fromkeys(BILL_PARTS, 0.0) | {"energy_bill": bill, "peaks": []}
    if statement:
        parts |= statement.itemise(meters_kw)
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
