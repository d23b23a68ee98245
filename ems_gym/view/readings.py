"""A site's load, PV and prices as plain arrays, with how much of them is known at each step."""

import hashlib
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import Tariff, peak_interval_seconds
from ems_gym.model.physics import build_plant, export_limits
from ems_gym.support.clock import DAY_SECONDS, Clock, clock_at, epoch_seconds, to_datetime_index
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view import observation
from ems_gym.view.observation_2 import observation_table
from ems_gym.view.settings import Settings

_DAY_AHEAD_PUBLICATION_SECOND = 13 * 3600
"""The local time at which the next day's day-ahead prices become known (13:00), in seconds since midnight."""


class Readings:
    """A site's load, PV and prices as read-only arrays with a row for each step, and the episode settings.

    Prices and the clock extend past the last measured row. ``frame`` has a site's columns. If ``live`` is true, its
    last rows may have prices but no load or PV yet, and no price past its end is known. Otherwise the last day's prices
    are assumed to repeat. Under band control, ``metered`` holds the same steps at the data's own resolution.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        step_seconds: int,
        settings: Settings,
        *,
        live: bool = False,
        metered: "Readings | None" = None,
    ) -> None:
        self.settings, self._metered = settings, metered
        self.readings_per_step = step_seconds // metered.step_seconds if metered else 1
        """The number of rows of `metered` in each step."""
        self.plant = build_plant(settings.battery, settings.grid, step_seconds / 3600)
        self.plant_values = np.array(self.plant)
        self.step_seconds: int = step_seconds
        self.day_steps = DAY_SECONDS // step_seconds
        self.first_second = int(epoch_seconds(frame.index[:1])[0])
        self.zone = frame.index.tz
        self.rows = int(frame["load_kw"].count())
        """The number of steps with measured load and PV."""
        self.revealed_steps = 1 if settings.information == "hazard-decision" else 0
        """The number of steps of load and PV known beyond the past: 1 under hazard-decision, otherwise 0."""

        self.load_kw = _read_only_copy(frame["load_kw"].to_numpy()[: self.rows])
        self.pv_kw = _read_only_copy(frame["pv_kw"].to_numpy()[: self.rows])
        self.net_kw = _read_only_copy(self.load_kw - self.pv_kw)
        self.buy_price = self._extend_prices(frame["buy_price"].to_numpy())
        self.sell_price = self._extend_prices(frame["sell_price"].to_numpy())

        clock = clock_at(self.first_second + step_seconds * np.arange(len(self.buy_price)), self.zone)
        self.clock = Clock(np.maximum.accumulate(clock.day), clock.second)  # days never go back at a clock change
        self.prices_end = np.minimum(self._find_known_prices_end(), len(frame) if live else len(self.buy_price))
        """For each row, the first row whose prices are not yet known."""

    @property
    def metered(self) -> "Readings":
        """The readings on which the battery is simulated and billed. Only under band control can they be finer."""
        return self._metered or self

    def metered_rows(self, rows: slice) -> slice:
        """Return the rows of `metered` that make up a range of steps."""
        return slice(rows.start * self.readings_per_step, rows.stop * self.readings_per_step)

    def _extend_prices(self, prices: Floats) -> Floats:
        """Return a read-only price series extended by two days and one step, by repeating its last day."""
        return _read_only_copy(np.concatenate([prices, np.resize(prices[-self.day_steps :], 2 * self.day_steps + 1)]))

    def _find_known_prices_end(self) -> Ints:
        """Return, for each step, the index of the first step whose price is not yet published."""
        now = np.arange(self.rows + 1)
        if self.settings.prices == "24h":
            return now + self.day_steps
        today = self.clock.day[now]
        last_day_known = np.where(self.clock.second[now] >= _DAY_AHEAD_PUBLICATION_SECOND, today + 1, today)
        return np.searchsorted(self.clock.day, last_day_known, side="right")

    def time(self, row: int) -> pd.Timestamp:
        """Return the timestamp at which a step begins, in the site's time zone."""
        return pd.Timestamp(self.first_second + row * self.step_seconds, unit="s", tz=self.zone).as_unit("us")

    def times(self, rows: slice) -> pd.DatetimeIndex:
        """Return the start timestamps of a range of steps, in the site's time zone."""
        return to_datetime_index(self.first_second + self.step_seconds * np.arange(rows.start, rows.stop), self.zone)

    @cached_property
    def price_level(self) -> Floats:
        """Each step's price scale for the observation and shaped reward: the next day's mean absolute buy price."""
        return observation.price_levels(self.buy_price, self.sell_price, self.prices_end, self.day_steps)

    @cached_property
    def statement(self) -> Statement:
        """The tariff's monthly charges over the measured steps."""
        starts = self.first_second + self.step_seconds * np.arange(len(self.buy_price))
        tariff = self.settings.tariff or Tariff()
        average_peaks = self.settings.control == "band" and (peak_interval_seconds(tariff) or 0) > self.step_seconds
        market = self.buy_price, self.sell_price, export_limits(self.plant, self.sell_price)
        whole_days = Statement.for_tariff(tariff, starts, self.step_seconds, self.zone, average_peaks, market)
        return whole_days.part(0, self.rows)

    @cached_property
    def observations(self) -> NDArray[np.float32]:
        """The table of version 1 observations for every step, with the stored-energy feature left at 0."""
        return observation_table(self, 1)

    @cached_property
    def observations_2(self) -> NDArray[np.float32]:
        """The table of version 2 observations for every step, with the energy and peak features left at 0."""
        return observation_table(self, 2)

    @cached_property
    def digest(self) -> bytes:
        """A SHA-256 hash of the settings, timestamps, load, PV and prices, which identifies equivalent readings."""
        header = repr((self.settings, self.first_second, self.step_seconds)).encode()
        metered = self.metered
        arrays = metered.load_kw, metered.pv_kw, metered.buy_price, metered.sell_price, metered.clock.second
        return hashlib.sha256(b"".join([header, *(values.tobytes() for values in arrays)])).digest()

    def __deepcopy__(self, memo: dict[int, object]) -> "Readings":
        return self


def _read_only_copy(values: Floats) -> Floats:
    """Return a read-only float64 copy of an array."""
    copy = np.array(values, np.float64)
    copy.flags.writeable = False
    return copy
