"""What a policy knows."""

import copy
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ems_gym.billing.ledger import Ledger
from ems_gym.model.physics import Plant, plant_of
from ems_gym.support.clock import epoch_seconds
from ems_gym.support.compiled import Floats
from ems_gym.view.observation import NAMES, energy_entry
from ems_gym.view.observation_2 import write_peak_entries
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Settings

_remembered_plant = lru_cache(plant_of)


class View:
    """What is known now: arrays of readings, a position in them, and the settings.

    A policy is handed one, and ``env.unwrapped.view`` is the same live object through every step and reset. The arrays
    are read-only. The past ones reach back before the episode, to the start of the data.

    Attributes:
        battery (Battery): The battery.
        grid (Grid): The limits at the meter.
        information (str): "decision-hazard", or "hazard-decision" if this step's load and PV are already known.
        step_hours (float): The length of a step.
        tariff (Tariff | None): The contract, if one was given. Its prices are already in the arrays.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("ems_gym:EMS-v0", start="2023-01-03")
        >>> _ = env.reset()
        >>> view = env.unwrapped.view
        >>> view.time.isoformat(), view.energy_kwh, len(view.load_kw), len(view.buy_price)
        ('2023-01-03T00:00:00+01:00', 6.5, 288, 144)
    """

    def __init__(
        self,
        readings: Readings,
        row: int,
        energy_kwh: float,
        ledger: Ledger | None = None,
        observation_version: int = 1,
    ) -> None:
        self.battery = readings.settings.battery
        self.grid = readings.settings.grid
        self.information = readings.settings.information
        self.step_hours = readings.plant.step_hours
        self.tariff = readings.settings.tariff
        self._ledger = ledger
        self._observation_version = observation_version
        self.move_to(readings, row, energy_kwh)

    def __deepcopy__(self, memo: dict[int, object]) -> "View":
        other = copy.copy(self)  # all but the books is read-only
        other._ledger = copy.deepcopy(self._ledger, memo)
        return other

    def move_to(self, readings: Readings, row: int, energy_kwh: float) -> None:
        """Stand at another step. This is for the environment: a policy that calls it looks ahead.

        Args:
            readings: A site's arrays, with the settings of this View.
            row: The step to be decided.
            energy_kwh: The stored energy.
        """
        self._readings = readings
        self._row = row
        self._energy_kwh = energy_kwh

    @property
    def time(self) -> pd.Timestamp:
        """The start of this step, in the site's zone."""
        return self._readings.time(self._row)

    @property
    def step_number(self) -> int:
        """The steps since 1970: a clock that is much quicker to read than `time`."""
        return self._readings.first_second // self._readings.step_seconds + self._row

    @property
    def energy_kwh(self) -> float:
        """The stored energy."""
        return self._energy_kwh

    @property
    def observation(self) -> NDArray[np.float32]:
        """The environment's observation, which holds nothing that the other attributes do not."""
        if self._observation_version == 2:
            return self.observation_2
        observation = self._readings.observations[self._row].copy()
        observation[0] = energy_entry(self._energy_kwh, self.battery.capacity_kwh)
        return observation

    @property
    def observation_2(self) -> NDArray[np.float32]:
        """Version 2 of the observation, whichever the environment gives."""
        observation = self._readings.observations_2[self._row].copy()
        observation[0] = energy_entry(self._energy_kwh, self.battery.capacity_kwh)
        if self._ledger:
            write_peak_entries(self._ledger, observation, self.price_level, self.battery.capacity_kwh)
        return observation

    @property
    def price_level(self) -> float:
        """The usual size of the coming day's prices, by which the observation and the shaped reward are scaled."""
        return float(self._readings.price_level[self._row])

    @property
    def load_kw(self) -> Floats:
        """All measured load. The last is the step before, or this step under hazard-decision."""
        return self._readings.load_kw[: self._row + self._readings.revealed]

    @property
    def pv_kw(self) -> Floats:
        """All measured PV, aligned with `load_kw`."""
        return self._readings.pv_kw[: self._row + self._readings.revealed]

    @property
    def past_buy_price(self) -> Floats:
        """Every buy price before this step."""
        return self._readings.buy_price[: self._row]

    @property
    def past_sell_price(self) -> Floats:
        """Every sell price before this step."""
        return self._readings.sell_price[: self._row]

    @property
    def buy_price(self) -> Floats:
        """Buy prices from this step on, as far as they are known."""
        return self._readings.buy_price[self._row : self._readings.prices_end[self._row]]

    @property
    def sell_price(self) -> Floats:
        """Sell prices, aligned with `buy_price`."""
        return self._readings.sell_price[self._row : self._readings.prices_end[self._row]]

    @property
    def peaks_kw(self) -> tuple[float, ...]:
        """For each of the tariff's peak charges, the month's peak before this step."""
        return self._ledger.peaks_kw() if self._ledger else ()

    @property
    def daily_peaks_kw(self) -> Floats:
        """A row for each peak charge, with the peak of each day from the first of the month to today."""
        return self._ledger.daily_peaks_kw() if self._ledger else np.zeros((0, self.time.day))

    @property
    def billed_days(self) -> range:
        """The dates of this month that peak charges are paid for. An episode may hold only a part of it."""
        return self._ledger.billed_days() if self._ledger else range(1, self.time.days_in_month + 1)


def observation_for(view: View, version: int) -> NDArray[np.float32]:
    """Version 2 begins with version 1, and a user's stand-in for a View may have that alone."""
    return view.observation_2 if version == 2 else view.observation[: len(NAMES)]


def ledger_for(view: View) -> Ledger | None:
    """A copy of the books behind a View. A user's stand-in has none."""
    ledger = getattr(view, "_ledger", None) if isinstance(view, View) else None
    return ledger.copy() if ledger else None


def earlier_view(view: View, steps: int) -> View:
    """What was known of load, PV and prices so many steps ago. The energy and the peaks are not those of then."""
    return View(view._readings, view._row - steps, view.energy_kwh, None, view._observation_version)


def energy_for(view: View) -> float:
    """The View's energy as kernels take it: what lies above the reserve."""
    return max(view.energy_kwh - view.battery.reserve_kwh, 0.0)


def plant_for(view: View) -> Plant:
    """The View's equipment as kernels take it. It follows the View, whose battery a wrapping policy may replace."""
    readings = getattr(view, "_readings", None)
    if readings and view.battery is readings.settings.battery and view.grid is readings.settings.grid:
        return readings.plant  # hashing the battery would take longer than a step
    return _remembered_plant(view.battery, view.grid, view.step_hours)


def view_of(frame: pd.DataFrame, energy_kwh: float, settings: Settings, daily_peaks_kw: Floats | None = None) -> View:
    """The View at the end of a regular table, whose last rows have prices but no load or PV.

    It stands at the first of those rows or, under hazard-decision, at the last measured one. Months are billed in full.
    """
    first, second = epoch_seconds(frame.index[:2])
    readings = Readings(frame, int(second - first), settings, live=True)
    row, ledger = readings.rows - readings.revealed, None
    if settings.tariff and settings.tariff.peaks:
        ledger = Ledger.for_episodes(readings.statement)
        ledger.begin_whole_months(row)
        if daily_peaks_kw is not None:
            ledger.enter_daily_peaks(daily_peaks_kw)
    return View(readings, row, energy_kwh, ledger)
