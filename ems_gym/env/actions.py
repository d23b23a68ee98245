"""Reading the actions that agents return, and describing those that lie outside the action space."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError

OUT_OF_RANGE = "An action was out of range, and was clipped. Actions run from -1 to 1, and are not in kW."
"""An agent's note during a run. Results replace it with `out_of_range_note`."""
_ROUNDING = 1e-6
"""An action this far beyond -1 or 1 is float32 rounding, and counts as within range."""


def as_array(action: Any) -> NDArray[Any]:
    """Convert an action to an array. It may be, or hold, a tensor that has a gradient or lies on a GPU."""
    try:
        return np.asarray(action)
    except (RuntimeError, TypeError):  # torch refuses to share such a tensor's memory with NumPy
        return np.array(_as_lists(action))


def _as_lists(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [_as_lists(value) for value in values]
    return values.tolist() if hasattr(values, "tolist") else values


def continuous_action(action: Any) -> float:
    """Return a policy's action as one float. An integer outside [-1, 1] is refused, as it must be a discrete choice."""
    try:
        values = as_array(action)
        number = float(values.item())
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"An agent's action must be one number from -1 to 1, not {action!r}.") from None
    if values.dtype.kind in "iu" and abs(number) > 1:
        raise InputError(
            f"The action {number:.0f} is an integer outside [-1, 1], so it looks like a discrete choice, but an action "
            "is a number from -1 (full discharge) to 1 (full charge). For an agent that was trained behind "
            "DiscreteActions, give Agent that wrapper, as in wrap=DiscreteActions."
        )
    return number


def is_out_of_range(action: Any, low: Any = -1.0, high: Any = 1.0) -> Any:
    """Whether an action, or each entry of an array, lies beyond these limits by more than rounding."""
    return (action < low - _ROUNDING) | (action > high + _ROUNDING)


def out_of_range_note(share: float) -> str:
    """The note for a policy that had this share of its actions clipped."""
    return (
        f"{100 * share:.3g} % of its actions were out of range, and were clipped. An action runs from -1 (full "
        "discharge) to 1 (full charge), and is not in kW."
    )
