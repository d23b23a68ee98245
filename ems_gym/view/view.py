"""The `View`, which holds everything a policy may know at the current step, and functions that build and read it."""

import copy
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ems_gym.billing.ledger import Ledger
from ems_gym.billing.tariff import has_adjustments
from ems_gym.model.physics import Plant, build_plant
from ems_gym.support.clock import row_seconds
from ems_gym.support.compiled import Floats
from ems_gym.view.observation import NAMES, energy_feature
from ems_gym.view.observation_2 import write_peak_features
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Settings

_cached_plant = lru_cache(build_plant)
"""A cached version of `build_plant`, which builds the kernels' parameters from a battery, a grid and a step length."""


class View:
    """The information available to a policy at the current step: past load and PV, known prices and the settings.

    A policy receives a View, and ``env.unwrapped.view`` is the same live object through every step and reset. The
    arrays are read-only. Arrays of past values reach back before the episode, to the start of the data.

    Attributes:
        battery (Battery): The battery.
        control (str): "power" if a decision is a fixed power, or "band" if it is a `Band`.
        grid (Grid): The limits at the meter.
        information (str): "decision-hazard", or "hazard-decision" if this step's load and PV are already known.
        step_hours (float): The length of a step.
        tariff (Tariff | None): The tariff, if one was given. Its prices are already in the arrays.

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
        self.control = readings.settings.control
        self.grid = readings.settings.grid
        self.information = readings.settings.information
        self.step_hours = readings.plant.step_hours
        self.tariff = readings.settings.tariff
        self._ledger = ledger
        self._observation_version = observation_version
        self.move_to(readings, row, energy_kwh)

    def __deepcopy__(self, memo: dict[int, object]) -> "View":
        other = copy.copy(self)  # everything except the ledger is read-only
        other._ledger = copy.deepcopy(self._ledger, memo)
        return other

    def move_to(self, readings: Readings, row: int, energy_kwh: float) -> None:
        """Move the View to another step and stored energy.

        Only the environment should call this: a policy that does so sees the future.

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
        """The timestamp at which the current step starts, in the site's time zone."""
        return self._readings.time(self._row)

    @property
    def step_number(self) -> int:
        """The number of steps from 1970 to the current step. It is much faster to read than `time`."""
        return self._readings.first_second // self._readings.step_seconds + self._row

    @property
    def energy_kwh(self) -> float:
        """The energy stored in the battery at the start of the current step, in kWh, including any reserve."""
        return self._energy_kwh

    @property
    def observation(self) -> NDArray[np.float32]:
        """The observation vector of the current step, in the environment's observation version.

        It holds no information beyond the View's other attributes.
        """
        if self._observation_version == 2:
            return self.observation_2
        observation = self._readings.observations[self._row].copy()
        observation[0] = energy_feature(self._energy_kwh, self.battery.capacity_kwh)
        return observation

    @property
    def observation_2(self) -> NDArray[np.float32]:
        """The version 2 observation vector of the current step, whichever version the environment uses."""
        observation = self._readings.observations_2[self._row].copy()
        observation[0] = energy_feature(self._energy_kwh, self.battery.capacity_kwh)
        if self._ledger:
            write_peak_features(self._ledger, observation, self.price_level, self.battery.capacity_kwh)
        return observation

    @property
    def price_level(self) -> float:
        """The typical absolute buy price over the next 24 hours, which scales the observation and the shaped reward."""
        return float(self._readings.price_level[self._row])

    @property
    def load_kw(self) -> Floats:
        """All load measured so far, in kW, up to the previous step, or up to the current step under hazard-decision."""
        return self._readings.load_kw[: self._row + self._readings.revealed_steps]

    @property
    def pv_kw(self) -> Floats:
        """All PV generation measured so far, in kW, aligned with `load_kw`."""
        return self._readings.pv_kw[: self._row + self._readings.revealed_steps]

    @property
    def past_buy_price(self) -> Floats:
        """The buy price of every step before the current one, from the start of the data."""
        return self._readings.buy_price[: self._row]

    @property
    def past_sell_price(self) -> Floats:
        """The sell price of every step before the current one, from the start of the data."""
        return self._readings.sell_price[: self._row]

    @property
    def buy_price(self) -> Floats:
        """The buy prices from the current step onward, as far as they are known."""
        return self._readings.buy_price[self._row : self._readings.prices_end[self._row]]

    @property
    def sell_price(self) -> Floats:
        """The sell prices from the current step onward, as far as they are known, aligned with `buy_price`."""
        return self._readings.sell_price[self._row : self._readings.prices_end[self._row]]

    @property
    def peaks_kw(self) -> tuple[float, ...]:
        """This month's peak import in kW before the current step, for each of the tariff's peak charges."""
        return self._ledger.peaks_kw() if self._ledger else ()

    @property
    def daily_peaks_kw(self) -> Floats:
        """The peak import in kW on each day from the first of the month to today, with a row for each peak charge."""
        return self._ledger.daily_peaks_kw() if self._ledger else np.zeros((0, self.time.day))

    @property
    def totals(self) -> dict[str, Any]:
        """The running totals on which the tariff's tiers, netting, expiring credits and minimum depend, by name.

        They are those before the current step. The dict is empty if the tariff has none of these.
        """
        return self._ledger.shown_totals() if self._ledger else {}

    @property
    def billed_days(self) -> range:
        """The days of this month, from 1, for which peak charges are billed. An episode may cover only some of them."""
        return self._ledger.billed_days() if self._ledger else range(1, self.time.days_in_month + 1)


def observation_for(view: View, version: int) -> NDArray[np.float32]:
    """Return a View's observation vector in the requested version, 1 or 2.

    Version 1 is read from the start of ``view.observation``, since version 2 begins with version 1 and a user's
    substitute for a View may have no other attribute.
    """
    return view.observation_2 if version == 2 else view.observation[: len(NAMES)]


def ledger_for(view: View) -> Ledger | None:
    """Return a copy of a View's billing ledger, or ``None`` if it has none or is a user's substitute for a View."""
    ledger = getattr(view, "_ledger", None) if isinstance(view, View) else None
    return ledger.copy() if ledger else None


def is_band_control(view: View) -> bool:
    """Return whether a View's decisions are bands. A user's substitute for a View may lack the setting."""
    return getattr(view, "control", "power") == "band"


def last_step_readings(view: View) -> Floats:
    """Return the net load (kW), buy price and sell price of each reading of the step that has just ended, as rows."""
    metered, rows = view._readings.metered, view._readings.metered_rows(slice(view._row - 1, view._row))
    return np.column_stack([metered.net_kw[rows], metered.buy_price[rows], metered.sell_price[rows]])


def earlier_view(view: View, steps: int) -> View:
    """Return a View of the load, PV and prices as they were known a given number of steps ago.

    The result has the current stored energy and no peaks.
    """
    return View(view._readings, view._row - steps, view.energy_kwh, None, view._observation_version)


def usable_energy_for(view: View) -> float:
    """Return a View's stored energy in kWh above the battery's reserve, which is the energy that kernels use."""
    return max(view.energy_kwh - view.battery.reserve_kwh, 0.0)


def plant_for(view: View) -> Plant:
    """Return a View's battery, grid and step length as the `Plant` parameter tuple that kernels take.

    The result follows the View's attributes, since a wrapping policy may replace its battery.
    """
    readings = getattr(view, "_readings", None)
    if readings and view.battery is readings.settings.battery and view.grid is readings.settings.grid:
        return readings.plant  # hashing the battery would take longer than a step
    return _cached_plant(view.battery, view.grid, view.step_hours)


def build_live_view(
    frame: pd.DataFrame,
    energy_kwh: float,
    settings: Settings,
    daily_peaks_kw: Floats | None = None,
    totals: Callable[[dict[str, Any]], Mapping[str, Any]] = dict,
) -> View:
    """Build the View for a live decision from a regularly spaced table whose last rows have prices but no load or PV.

    The current step is the first of those rows or, under hazard-decision, the last measured row. Months are billed in
    full. ``totals`` is given the running totals of a month without any energy, and returns the actual ones.
    """
    readings = Readings(frame, row_seconds(frame), settings, live=True)
    row, ledger = readings.rows - readings.revealed_steps, None
    if settings.tariff and (settings.tariff.peaks or has_adjustments(settings.tariff)):
        ledger = Ledger.for_episodes(readings.statement)
        ledger.begin_whole_months(row)
        if daily_peaks_kw is not None:
            ledger.enter_daily_peaks(daily_peaks_kw)
        ledger.enter_totals(totals(ledger.shown_totals()))
    return View(readings, row, energy_kwh, ledger)
