"""Stretches of the training data, as the gradient learner takes them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from controllers.rl.gradient.physics import Market
from ems_gym.billing.peak_rates import Fees
from ems_gym.env.episodes import Episodes
from ems_gym.env.tables import BUY, NET, PRICE_LEVEL, SELL
from ems_gym.model.physics import Plant
from ems_gym.view.observation import power_scale
from ems_gym.view.observation_2 import NAMES, write_peak_entries

_DAYS = 4
_STEPS = 13_824
_LEAST_EPISODES = 8
"""A batch has about so many steps, but at least so many episodes."""
_WARM_UP_DAYS = 2
_RECENT_DAYS = 21
_RECENT_SHARE = 0.15
"""This share of the episodes comes from the last weeks, whose habits are the likeliest to go on."""
_SAMPLED_BATCHES = 8
_OTHER_DAYS_SHARE = 0.3, 0.8
"""The month's other days are taken to peak within these shares of the last weeks' peak without a battery."""
_SIZE, _USUAL_PEAK = NAMES.index("battery_size"), NAMES.index("usual_peak")


class Peaks(NamedTuple):
    """What `physics.peak_fees` takes."""

    fees: Fees
    covered: Tensor
    day: Tensor
    other_kw: Tensor


class Batch(NamedTuple):
    """Arrays have a row for each step and a column for each episode."""

    plant: Plant
    observations: np.ndarray
    market: Market
    price_level: Tensor
    start_kwh: np.ndarray
    peaks: Peaks | None


class Batches:
    """Episodes begin at any time of day and with any energy. Those of one batch have the same step."""

    def __init__(self, episodes: Episodes, rng: np.random.Generator) -> None:
        self._tables, self._settings, self._rng = episodes.tables, episodes.settings, rng
        self._market = self._tables.market.astype(np.float32)

    def draw(self) -> Batch:
        tables, rng = self._tables, self._rng
        like = tables.readings[rng.integers(len(tables.readings))]
        alike = [at for at, own in enumerate(tables.readings) if own.step_seconds == like.step_seconds]
        firsts, sizes = np.array([(tables.offsets[at], tables.readings[at].rows) for at in alike]).T
        steps = min(_DAYS * like.day_steps, sizes.min() // 2)
        chosen = rng.integers(len(alike), size=max(_STEPS // steps, _LEAST_EPISODES))
        warm_up = min(_WARM_UP_DAYS * like.day_steps, steps // 2)
        latest = sizes[chosen] - steps
        recent = np.maximum(latest - rng.integers(_RECENT_DAYS * like.day_steps, size=len(chosen)), warm_up)
        starts = np.where(rng.random(len(chosen)) < _RECENT_SHARE, recent, rng.integers(warm_up, latest + 1))
        rows = firsts[chosen] + starts + np.arange(steps)[:, None]
        observations, market = tables.observations.take(rows, axis=0), self._market.take(rows, axis=0)
        net_kw, buy, sell, level = (torch.from_numpy(market[..., at].copy()) for at in (NET, BUY, SELL, PRICE_LEVEL))
        start_kwh = rng.uniform(0, like.plant.usable_kwh, len(chosen))
        return Batch(
            like.plant, observations, Market(net_kw, buy, sell), level, start_kwh, self._peaks(rows, observations)
        )

    def _peaks(self, rows: np.ndarray, observations: np.ndarray) -> Peaks | None:
        """An episode pays for what it adds to the peak of the month's other days. Only some of that peak is past yet.

        That part is written into the observations.
        """
        tariff, capacity_kwh, count = self._settings.tariff, self._settings.battery.capacity_kwh, rows.shape[1]
        ledger = self._tables.ledger(count)
        if not (ledger and tariff and (peaks := ledger.statement.peaks)):
            return None
        usual_kw = power_scale(observations[0, :, _SIZE], capacity_kwh) * np.sinh(observations[0, :, _USUAL_PEAK])
        other_kw = usual_kw[:, None] * self._rng.uniform(*_OTHER_DAYS_SHARE, (count, len(tariff.peaks)))
        ledger.begin_whole_months(rows[0], other_kw * np.minimum(self._rng.uniform(0, 2, (count, 1)), 1))
        by_episode = np.ascontiguousarray(observations.swapaxes(0, 1))
        write_peak_entries(
            ledger, by_episode, self._tables.market[rows.T, PRICE_LEVEL].copy(), capacity_kwh, rows.T.copy()
        )
        observations[:] = by_episode.swapaxes(0, 1)
        billing = peaks.steps
        days = billing.month_start[rows] + billing.day[rows]
        arrays = billing.covered[rows], days - days[0], other_kw.astype(np.float32)
        return Peaks(peaks.fees, *map(torch.from_numpy, arrays))

    def varying_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries that are worth reading, and their means. Nothing could be learned of one that never changes."""
        sample = np.concatenate([self.draw().observations.reshape(-1, len(NAMES)) for _ in range(_SAMPLED_BATCHES)])
        varying = np.flatnonzero(np.ptp(sample, axis=0) > 1e-4)
        return varying, sample[:, varying].mean(axis=0)
