"""A synthetic year of a house with solar panels in central France."""

import numpy as np
import pandas as pd

from ems_gym.errors import check_count
from ems_gym.support.clock import DAY_SECONDS, Clock, clock_at, epoch_seconds
from ems_gym.support.compiled import Floats

_STEPS_AN_HOUR = 6
_LATITUDE = np.radians(46.0)


def demo_frame(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(check_count("seed", seed, 0))
    index = pd.date_range("2023-01-01", "2024-01-01", freq="10min", tz="Europe/Paris", inclusive="left")
    seconds = epoch_seconds(index)
    clock = clock_at(seconds, index.tz)
    winter = np.cos(2 * np.pi * (clock.day - clock.day[0] + 10) / 365)
    clearness = 0.7 - 0.8 * winter + 1.3 * _persistent(rng, len(index), 30) + 0.7 * _persistent(rng, len(index), 0.5)
    sun = _sun_height(seconds, winter) ** 1.15 * (0.12 + 0.88 / (1 + np.exp(-1.5 * clearness)))
    cold = np.maximum(winter + 0.35 * _persistent(rng, len(index), 96), 0)
    columns = {
        "load_kw": (rng.uniform(0.85, 1.25) * _load(rng, clock, cold)).round(3),
        "pv_kw": (rng.uniform(4, 7) * sun).round(3),
        "buy_price": _price(rng, clock, sun, cold).round(5),
        "sell_price": 0.0,
    }
    return pd.DataFrame(columns, index)


def _persistent(rng: np.random.Generator, count: int, hours: float) -> Floats:
    """Noise of unit variance that forgets itself over this many hours."""
    memory = np.exp(-np.arange(int(6 * hours * _STEPS_AN_HOUR)) / (hours * _STEPS_AN_HOUR))
    size = 1 << (count + len(memory)).bit_length()
    spectrum = np.fft.rfft(rng.standard_normal(size)) * np.fft.rfft(memory / np.linalg.norm(memory), size)
    return np.fft.irfft(spectrum)[:count]


def _bump(clock: Clock, hour: float, width: float) -> Floats:
    return np.exp(-0.5 * ((clock.second / 3600 - hour) / width) ** 2)


def _sun_height(seconds: np.ndarray, winter: Floats) -> Floats:
    declination = np.radians(-23.44) * winter
    angle = 2 * np.pi * (seconds % DAY_SECONDS / DAY_SECONDS - 0.49)
    height = np.sin(_LATITUDE) * np.sin(declination) + np.cos(_LATITUDE) * np.cos(declination) * np.cos(angle)
    return np.maximum(height, 0)


def _load(rng: np.random.Generator, clock: Clock, cold: Floats) -> Floats:
    count = len(cold)
    at_home = np.where(clock.day_off, 0.8 * _bump(clock, 12, 2.8), 0.7 * _bump(clock, 7.3, 0.8))
    activity = at_home + _bump(clock, 19.5, 1.8)
    load = (0.25 + 0.9 * activity + 0.8 * cold) * np.exp(0.22 * _persistent(rng, count, 1.5))
    for power_kw, steps, chance in ((1.3, 1, 0.07), (2.1, 5, 0.02)):  # a kettle, then an oven or a washer
        starts = rng.random(count) < chance * (activity + 0.04)
        load += power_kw * np.convolve(starts * rng.uniform(0.7, 1.3, count), np.ones(steps))[:count]
    return load


def _price(rng: np.random.Generator, clock: Clock, sun: Floats, cold: Floats) -> Floats:
    peaks = 0.07 * _bump(clock, 8, 1.6) + 0.10 * _bump(clock, 19, 1.9)
    level = np.exp(0.25 * _persistent(rng, len(sun), 120))
    demand = level * (0.11 + 0.05 * cold + peaks) * np.where(clock.day_off, 0.75, 1.0)
    price = demand - 0.105 * sun + 0.008 * _persistent(rng, len(sun), 2)
    return np.repeat(price.reshape(-1, _STEPS_AN_HOUR).mean(axis=1), _STEPS_AN_HOUR)
