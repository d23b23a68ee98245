"""A synthetic year of load, PV and prices for a house with solar panels in central France.

Seasonal and daily profiles are combined with autocorrelated noise for the weather, the load and the price level.
"""

import numpy as np
import pandas as pd

from ems_gym.errors import check_count
from ems_gym.support.clock import DAY_SECONDS, Clock, clock_at, epoch_seconds
from ems_gym.support.compiled import Floats

_STEPS_PER_HOUR = 6
"""Number of time steps per hour in the synthetic demo site, whose step is 10 minutes."""
_LATITUDE_RADIANS = np.radians(46.0)
"""Latitude of the synthetic demo site, in radians: 46 degrees north, in central France."""


def generate_demo_frame(seed: int) -> pd.DataFrame:
    """Generate a synthetic house's load and PV (kW) and prices (per kWh) for 2023 at 10-minute steps, from a seed."""
    rng = np.random.default_rng(check_count("seed", seed, 0))
    index = pd.date_range("2023-01-01", "2024-01-01", freq="10min", tz="Europe/Paris", inclusive="left")
    seconds = epoch_seconds(index)
    clock = clock_at(seconds, index.tz)
    winter = np.cos(2 * np.pi * (clock.day - clock.day[0] + 10) / 365)
    clearness = (
        0.7
        - 0.8 * winter
        + 1.3 * _autocorrelated_noise(rng, len(index), 30)
        + 0.7 * _autocorrelated_noise(rng, len(index), 0.5)
    )
    sun = _sine_of_sun_elevation(seconds, winter) ** 1.15 * (0.12 + 0.88 / (1 + np.exp(-1.5 * clearness)))
    cold = np.maximum(winter + 0.35 * _autocorrelated_noise(rng, len(index), 96), 0)
    columns = {
        "load_kw": (rng.uniform(0.85, 1.25) * _generate_load(rng, clock, cold)).round(3),
        "pv_kw": (rng.uniform(4, 7) * sun).round(3),
        "buy_price": _generate_price(rng, clock, sun, cold).round(5),
        "sell_price": 0.0,
    }
    return pd.DataFrame(columns, index)


def _autocorrelated_noise(rng: np.random.Generator, count: int, hours: float) -> Floats:
    """Return standard normal noise whose autocorrelation decays exponentially, with a time constant in hours."""
    decay = np.exp(-np.arange(int(6 * hours * _STEPS_PER_HOUR)) / (hours * _STEPS_PER_HOUR))
    size = 1 << (count + len(decay)).bit_length()
    spectrum = np.fft.rfft(rng.standard_normal(size)) * np.fft.rfft(decay / np.linalg.norm(decay), size)
    return np.fft.irfft(spectrum)[:count]


def _daily_gaussian_peak(clock: Clock, hour: float, width: float) -> Floats:
    """Return, for each step, a Gaussian curve of height 1 over the time of day, with its centre and width in hours."""
    return np.exp(-0.5 * ((clock.second / 3600 - hour) / width) ** 2)


def _sine_of_sun_elevation(seconds: np.ndarray, winter: Floats) -> Floats:
    """Return the sine of the sun's elevation at the demo site for each timestamp, or 0 when the sun is down."""
    declination = np.radians(-23.44) * winter
    angle = 2 * np.pi * (seconds % DAY_SECONDS / DAY_SECONDS - 0.49)
    height = np.sin(_LATITUDE_RADIANS) * np.sin(declination) + np.cos(_LATITUDE_RADIANS) * np.cos(declination) * np.cos(
        angle
    )
    return np.maximum(height, 0)


def _generate_load(rng: np.random.Generator, clock: Clock, cold: Floats) -> Floats:
    """Generate a synthetic household load in kW from daily routines, heating, noise and random appliance spikes."""
    count = len(cold)
    at_home = np.where(
        clock.day_off, 0.8 * _daily_gaussian_peak(clock, 12, 2.8), 0.7 * _daily_gaussian_peak(clock, 7.3, 0.8)
    )
    activity = at_home + _daily_gaussian_peak(clock, 19.5, 1.8)
    load = (0.25 + 0.9 * activity + 0.8 * cold) * np.exp(0.22 * _autocorrelated_noise(rng, count, 1.5))
    for power_kw, steps, chance in ((1.3, 1, 0.07), (2.1, 5, 0.02)):  # a kettle, then an oven or a washer
        starts = rng.random(count) < chance * (activity + 0.04)
        load += power_kw * np.convolve(starts * rng.uniform(0.7, 1.3, count), np.ones(steps))[:count]
    return load


def _generate_price(rng: np.random.Generator, clock: Clock, sun: Floats, cold: Floats) -> Floats:
    """Generate synthetic hourly buy prices per kWh, one per step, with morning and evening peaks and a solar dip."""
    peaks = 0.07 * _daily_gaussian_peak(clock, 8, 1.6) + 0.10 * _daily_gaussian_peak(clock, 19, 1.9)
    level = np.exp(0.25 * _autocorrelated_noise(rng, len(sun), 120))
    demand = level * (0.11 + 0.05 * cold + peaks) * np.where(clock.day_off, 0.75, 1.0)
    price = demand - 0.105 * sun + 0.008 * _autocorrelated_noise(rng, len(sun), 2)
    return np.repeat(price.reshape(-1, _STEPS_PER_HOUR).mean(axis=1), _STEPS_PER_HOUR)
