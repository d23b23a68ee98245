"""A table of forecasts, as they were issued."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd

from controllers.forecasting.forecaster import Forecaster
from ems_gym.errors import InputError
from ems_gym.importing.readers.forecast_table import POWERS, checked_forecasts, read_forecasts
from ems_gym.support.clock import LONGEST_STEP_SECONDS
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View


class IssuedForecasts(Forecaster):
    """A table of forecasts. For each step it gives the latest that was issued by ``view.time``, and none that is later.

    Where it has none, the policy falls back on our forecast, and says how often.

    Args:
        path_or_frame: A file or a frame with the columns ``issued``, ``time``, ``load_kw`` and ``pv_kw``. A row holds
            the mean powers of the interval that begins at ``time``, up to the issue's next row. One power may be
            left out.
        tz: The time zone, such as "Europe/Paris". It is needed if the times have no UTC offset.

    Raises:
        InputError: If a column is missing, a time or a value cannot be read, or two rows contradict each other.

    Examples:
        >>> import pandas as pd
        >>> from controllers import MPC, IssuedForecasts
        >>> times = pd.date_range("2023-03-01", periods=48, freq="1h", tz="Europe/Paris")
        >>> table = pd.DataFrame({"issued": times[0], "time": times, "load_kw": 0.6, "pv_kw": 0.0})
        >>> policy = MPC(forecaster=IssuedForecasts(table))
    """

    def __init__(self, path_or_frame: str | os.PathLike[str] | pd.DataFrame, tz: str | None = None) -> None:
        if not isinstance(path_or_frame, str | os.PathLike | pd.DataFrame):
            raise InputError(f"IssuedForecasts takes a file or a pandas frame, not {type(path_or_frame).__name__}.")
        given = path_or_frame if isinstance(path_or_frame, pd.DataFrame) else read_forecasts(Path(path_or_frame))
        table = checked_forecasts(given, tz)
        self._issued: Ints = table["issued"].to_numpy()
        self._times: Ints = table["time"].to_numpy()
        self._lengths: Ints = table["length"].to_numpy()
        self._powers_kw: Floats = table[list(POWERS)].to_numpy().T

    def predict(self, view: View, steps: int) -> tuple[Floats, Floats]:
        now, step = round(view.time.timestamp()), round(3600 * view.step_hours)
        end = now + steps * step
        rows = np.arange(*self._times.searchsorted([now - LONGEST_STEP_SECONDS, end]))
        rows = rows[self._issued[rows] <= now]
        rows = rows[np.argsort(self._issued[rows], kind="stable")]
        ends = self._times[rows] + np.where(self._lengths[rows], self._lengths[rows], step)
        spans = np.clip([self._times[rows], ends], now, end) - now
        grain = math.gcd(step, int(np.gcd.reduce(spans, axis=None)))
        places = spans[0, :, None] // grain + np.arange(np.diff(spans, axis=0).max(initial=0) // grain)
        is_wanted = places < spans[1, :, None] // grain

        def means(values: Floats) -> Floats:
            """Of the rows that cover a grain, the latest counts. A step needs all its grains."""
            row, column = np.nonzero(is_wanted & np.isfinite(values)[:, None])
            latest = np.full(steps * step // grain, -1)
            np.maximum.at(latest, places[row, column], row)
            mean_kw = np.append(values, np.nan)[latest].reshape(steps, -1).mean(axis=1)
            return np.ma.masked_invalid(mean_kw) if np.isnan(mean_kw).any() else mean_kw

        return means(self._powers_kw[0, rows]), means(self._powers_kw[1, rows])
