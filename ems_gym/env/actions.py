"""Convert the actions that agents return, and report those that lie outside the action space."""

from math import isfinite
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ems_gym.errors import InputError

ACTION_CLIPPED_NOTE = "An action was out of range, and was clipped. Actions run from -1 to 1, and are not in kW."
"""The note that an agent records when one of its actions lies outside [-1, 1] and is clipped.

Results replace it with `out_of_range_note`, which gives the share of such actions.
"""
_ROUNDING_TOLERANCE = 1e-6
"""How far an action may lie beyond its limits and still count as in range, to allow for float32 rounding."""


def named_action_space(names: tuple[str, ...]) -> Any:
    """Build a ``Box`` action space from -1 to 1 with a part for each name. A saved agent keeps its ``names``."""
    space: Any = Box(-1.0, 1.0, (len(names),), np.float32)
    space.names = names
    return space


def as_array(action: Any) -> NDArray[Any]:
    """Convert an action to a NumPy array, even if it is or contains a torch tensor with a gradient or on a GPU."""
    try:
        return np.asarray(action)
    except (RuntimeError, TypeError):  # torch refuses to share such a tensor's memory with NumPy
        return np.array(_to_nested_lists(action))


def _to_nested_lists(values: Any) -> Any:
    """Convert tensors and arrays, including any nested in lists or tuples, to plain Python lists and numbers."""
    if isinstance(values, list | tuple):
        return [_to_nested_lists(value) for value in values]
    return values.tolist() if hasattr(values, "tolist") else values


def continuous_action(action: Any) -> float:
    """Convert an agent's action to one float, or raise `InputError` if it is not a single number.

    An integer outside [-1, 1] is also rejected, because it is probably the index of a discrete action.
    """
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


def band_action(action: Any) -> list[float]:
    """Convert an action under band control to three floats, or raise `InputError` unless it is three finite numbers."""
    try:
        low, high, cap = parts = (action if type(action) is np.ndarray else as_array(action)).ravel().tolist()
        if isfinite(low + high + cap):
            return parts if type(low) is float else [float(low), float(high), float(cap)]
    except (TypeError, ValueError):
        pass
    raise InputError(
        "Under band control, an action is three finite numbers from -1 to 1: the lowest power, the highest power and "
        f"the import cap. Self-consumption is [-1, 1, 1]. Got {action!r}."
    )


def policy_action(action: Any, is_band: bool) -> Any:
    """Convert what a policy's ``act`` or an agent returned to one float or, under band control, to three.

    Under band control, a single number stands for a fixed power.
    """
    if not is_band:
        return continuous_action(action)
    try:
        is_fixed_power = as_array(action).size == 1
    except ValueError:  # a ragged list
        is_fixed_power = False
    return band_action([continuous_action(action)] * 2 + [1.0] if is_fixed_power else action)


def is_out_of_range(action: Any, low: Any = -1.0, high: Any = 1.0) -> Any:
    """Return whether an action, or each entry of an array, is outside [low, high] by more than rounding error."""
    return (action < low - _ROUNDING_TOLERANCE) | (action > high + _ROUNDING_TOLERANCE)


def out_of_range_note(share: float) -> str:
    """Return the message that tells the user what share of a policy's actions was out of range and clipped."""
    return (
        f"{100 * share:.3g} % of its actions were out of range, and were clipped. An action runs from -1 (full "
        "discharge) to 1 (full charge), and is not in kW."
    )
