"""A forecaster that replays a table of previously issued forecasts."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd

from controllers.forecasting.forecaster import Forecaster
from ems_gym.errors import InputError
from ems_gym.importing.readers.forecast_table import FORECAST_POWER_COLUMNS, read_forecasts, validate_forecasts
from ems_gym.support.clock import LONGEST_STEP_SECONDS
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View


class IssuedForecasts(Forecaster):
    """A forecaster that reads a table, using for each step the latest forecast issued at or before ``view.time``.

    Where the table has no forecast, the policy uses the built-in forecast and reports how often it did so.

    Args:
        path_or_frame: A file or a frame with the columns ``issued``, ``time``, ``load_kw`` and ``pv_kw``. A row holds
            the mean powers of the interval that begins at ``time``, up to the next row of the same forecast. One of
            the two power columns may be omitted.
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
        table = validate_forecasts(given, tz)
        self._issued: Ints = table["issued"].to_numpy()
        self._times: Ints = table["time"].to_numpy()
        self._lengths: Ints = table["length"].to_numpy()
        self._powers_kw: Floats = table[list(FORECAST_POWER_COLUMNS)].to_numpy().T

    def predict(self, view: View, steps: int) -> tuple[Floats, Floats]:
        """Return the load and PV of the coming steps from the latest forecasts in the table that are already issued.

        Args:
            view: What is known now.
            steps: The number of steps to forecast.

        Returns:
            The mean ``load_kw`` and ``pv_kw`` of each step. Steps that the table does not fully cover are masked.
        """
        now, step = round(view.time.timestamp()), round(3600 * view.step_hours)
        end = now + steps * step
        rows = np.arange(*self._times.searchsorted([now - LONGEST_STEP_SECONDS, end]))
        rows = rows[self._issued[rows] <= now]
        rows = rows[np.argsort(self._issued[rows], kind="stable")]
        ends = self._times[rows] + np.where(self._lengths[rows], self._lengths[rows], step)
        spans = np.clip([self._times[rows], ends], now, end) - now
        interval = math.gcd(step, int(np.gcd.reduce(spans, axis=None)))
        intervals = spans[0, :, None] // interval + np.arange(np.diff(spans, axis=0).max(initial=0) // interval)
        is_covered = intervals < spans[1, :, None] // interval

        def step_means(values: Floats) -> Floats:
            """Return each step's mean forecast power (kW), masked where the table does not cover the whole step.

            Steps are divided into equal intervals, and each interval takes the most recently issued row that covers it.
            """
            row, column = np.nonzero(is_covered & np.isfinite(values)[:, None])
            latest = np.full(steps * step // interval, -1)
            np.maximum.at(latest, intervals[row, column], row)
            mean_kw = np.append(values, np.nan)[latest].reshape(steps, -1).mean(axis=1)
            return np.ma.masked_invalid(mean_kw) if np.isnan(mean_kw).any() else mean_kw

        return step_means(self._powers_kw[0, rows]), step_means(self._powers_kw[1, rows])
