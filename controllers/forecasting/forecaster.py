"""The base class for load and PV forecasters, and validation of the forecasts that they return."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ems_gym.errors import InputError
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View

MAX_PATHS = 5000
"""Maximum number of load paths, or of PV paths, in one forecast."""
LoadAndPvPaths = tuple[Floats, Floats]
"""Type of a forecast: the load paths and the PV paths in kW, each with shape (paths, steps)."""


class Forecaster(ABC):
    """Base class for load and PV forecasters, passed as ``forecaster=`` to `MPC`, `PHA`, `VPPHA` and `SDP`.

    If a forecaster returns a single path, its uncertainty is estimated from its own past errors. To collect those
    errors, a policy first runs the forecaster over the four weeks before the episode. So always forecast from
    ``view.time``, not from the time of the call.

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
        """Reset the forecaster's state for a new run. Until the next reset, time only moves forward.

        Args:
            view: What is known at the first step.
            seed: The seed of all random draws.
        """

    @abstractmethod
    def predict(self, view: View, steps: int) -> tuple[ArrayLike, ArrayLike] | None:
        """Forecast the load and PV, in kW, from the current step on.

        Args:
            view: What is known now.
            steps: The number of steps to forecast: either 24 hours' worth or 1.

        Returns:
            The mean ``load_kw`` and ``pv_kw`` of each step, each of shape (steps,) or, for equally likely paths,
                (paths, steps). The built-in forecast is used where ``None`` replaces the pair or one of its arrays,
                and for the masked values of a ``numpy.ma`` array.
        """


def checked_forecast(forecaster: Forecaster, view: View, steps: int) -> LoadAndPvPaths:
    """Call a forecaster and return its validated load and PV paths (kW) as new arrays, with NaN for missing values."""
    forecast: Any = forecaster.predict(view, steps)
    name = f"{type(forecaster).__name__}.predict"
    if forecast is None:
        forecast = None, None
    if not isinstance(forecast, tuple | list | np.ndarray) or len(forecast) != 2:
        raise InputError(
            f"{name} must return the pair (load_kw, pv_kw), but its {type(forecast).__name__} is not such a pair."
        )
    return _checked_paths(f"The load_kw of {name}", forecast[0], steps), _checked_paths(
        f"The pv_kw of {name}", forecast[1], steps
    )


def _checked_paths(name: str, given: Any, steps: int) -> Floats:
    """Validate a load or PV forecast and return it as a new (paths, steps) array, with NaN for missing values."""
    if given is None:
        return np.full((1, steps), np.nan)
    try:
        paths = np.array(given, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers.") from None
    if paths.ndim not in (1, 2) or paths.shape[-1] != steps or not 0 < paths.size <= MAX_PATHS * steps:
        raise InputError(
            f"{name} has the shape {paths.shape}, but must have the shape ({steps},) or (paths, {steps}), "
            f"with at most {MAX_PATHS:,} paths."
        )
    missing = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else np.zeros(paths.shape, bool)
    if not (np.isfinite(paths) | missing).all():
        raise InputError(f"{name} holds NaN or infinity. Use np.ma.masked_invalid to mask steps with no forecast.")
    paths[missing] = np.nan
    return np.atleast_2d(paths)
