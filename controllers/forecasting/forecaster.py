"""The base class of forecasters, and checking what one answers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ems_gym.errors import InputError
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

MOST_PATHS = 5000
Paths = tuple[Floats, Floats]
"""Load and PV, each of shape (paths, steps)."""


class Forecaster(ABC):
    """Says what load and PV will be, for ``forecaster=`` of `MPC`, `PHA`, `VPPHA` and `SDP`.

    A single path gets its spread from the forecaster's own past errors. To know those from the start, a policy first
    takes it through the four weeks before the episode. So answer for ``view.time``, and not for the time of the call.

    Examples:
        >>> import numpy as np
        >>> from controllers import SDP, Forecaster
        >>> from ems_gym import compare
        >>> class Yesterday(Forecaster):
        ...     def predict(self, view, steps):
        ...         now, day = len(view.past_buy_price), round(24 / view.step_hours)
        ...         rows = now - day + np.arange(steps)
        ...         return view.load_kw[rows], view.pv_kw[rows]
        >>> bool(compare(None, {"mine": SDP(forecaster=Yesterday())}, days=7).table.loc["mine", "score"] > 0)
        True
    """

    def reset(self, view: View, seed: int | None = None) -> None:  # noqa: B027
        """Start anew. Until the next reset, time only moves forward.

        Args:
            view: What is known at the first step.
            seed: The seed of all random draws.
        """

    @abstractmethod
    def predict(self, view: View, steps: int) -> tuple[ArrayLike, ArrayLike] | None:
        """Forecast from this step on.

        Args:
            view: What is known now.
            steps: How many steps: those of 24 hours, or 1.

        Returns:
            The mean ``load_kw`` and ``pv_kw`` of each step, each of shape (steps,) or, for equally likely paths,
                (paths, steps). Our own forecast fills in for ``None``, in place of both or of one, and for the masked
                values of a ``numpy.ma`` array.
        """


def predicted(forecaster: Forecaster, view: View, steps: int) -> Paths:
    """Its answer as new arrays, with NaN where it has none."""
    answer: Any = forecaster.predict(view, steps)
    name = f"{type(forecaster).__name__}.predict"
    if answer is None:
        answer = None, None
    if not isinstance(answer, tuple | list | np.ndarray) or len(answer) != 2:
        raise InputError(f"{name} must return the pair (load_kw, pv_kw), not a {type(answer).__name__} like that.")
    return _paths(f"The load_kw of {name}", answer[0], steps), _paths(f"The pv_kw of {name}", answer[1], steps)


def _paths(name: str, given: Any, steps: int) -> Floats:
    if given is None:
        return np.full((1, steps), np.nan)
    try:
        paths = np.array(given, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers.") from None
    if paths.ndim not in (1, 2) or paths.shape[-1] != steps or not 0 < paths.size <= MOST_PATHS * steps:
        raise InputError(
            f"{name} has the shape {paths.shape}, where ({steps},) or (paths, {steps}) is wanted, "
            f"with at most {MOST_PATHS:,} paths."
        )
    missing = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else np.zeros(paths.shape, bool)
    if not (np.isfinite(paths) | missing).all():
        raise InputError(f"{name} holds NaN or infinity. Mask a step that has no forecast, by np.ma.masked_invalid.")
    paths[missing] = np.nan
    return np.atleast_2d(paths)
