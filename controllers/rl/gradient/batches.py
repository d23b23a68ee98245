"""Sampling batches of short training episodes for the gradient learner."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from controllers.rl.gradient.physics import Market
from ems_gym.billing.averaged_peak_fees import AveragedPeakFees
from ems_gym.billing.peak_rates import PeakRates
from ems_gym.env.episodes import EpisodeSampler
from ems_gym.env.tables import BUY, NET, PRICE_LEVEL, SELL
from ems_gym.model.physics import Plant
from ems_gym.view.observation import power_scale
from ems_gym.view.observation_2 import NAMES, write_peak_features

_EPISODE_DAYS = 4
"""The length in days of one training episode of the gradient learner, unless the data is too short."""
_BATCH_STEPS = 13_824
"""The approximate total number of steps, over all episodes, in one training batch of the gradient learner."""
_MIN_BATCH_EPISODES = 8
"""The minimum number of episodes in one training batch of the gradient learner."""
_WARM_UP_DAYS = 2
"""The number of days at the start of a site's data in which no training episode of the gradient learner begins."""
_RECENT_DAYS = 21
"""The length in days of the window at the end of the training data from which extra episodes are drawn."""
_RECENT_SHARE = 0.15
"""The share of training episodes drawn from the last weeks of data, whose habits are the likeliest to continue."""
_SAMPLED_BATCHES = 8
"""The number of training batches sampled to find which observation entries vary, and to estimate their means."""
_OTHER_DAYS_PEAK_RANGE = 0.3, 0.8
"""The range of the random peak assumed for a month's other days, as shares of the recent peak without a battery."""
_BATTERY_SIZE_INDEX, _USUAL_PEAK_INDEX = NAMES.index("battery_size"), NAMES.index("usual_peak")
"""The indices of two observation entries: the battery's size, and the recent weeks' peak without a battery."""


class BatchPeakData(NamedTuple):
    """The peak-charge data of a training batch, from which `physics.peak_fees` bills it."""

    fees: PeakRates
    covered: Tensor
    day: Tensor
    other_kw: Tensor
    averaged: Tensor | None
    """If peaks are means over several readings, the length of the metering interval that each reading ends, or 0."""


class EpisodeBatch(NamedTuple):
    """One batch of training episodes for the gradient learner. Arrays have a row per step and a column per episode.

    Under band control, ``market`` and ``peaks`` have a row per reading, and ``plant`` has the length of a reading.
    """

    plant: Plant
    observations: np.ndarray
    market: Market
    price_level: Tensor
    start_kwh: np.ndarray
    peaks: BatchPeakData | None


class TrainingBatchSampler:
    """Draws random batches of training episodes, which begin at any time of day and with any stored energy.

    All episodes of one batch have the same step length, and the same number of readings in a step.
    """

    def __init__(self, episodes: EpisodeSampler, rng: np.random.Generator) -> None:
        self._tables, self._settings, self._rng = episodes.tables, episodes.settings, rng
        self._market = self._tables.metered_market.astype(np.float32)

    def draw(self) -> EpisodeBatch:
        """Sample a batch of training episodes with random sites, start times and initial stored energy."""
        tables, rng = self._tables, self._rng
        reference = tables.readings[rng.integers(len(tables.readings))]
        same_step = [
            index
            for index, readings in enumerate(tables.readings)
            if (readings.step_seconds, readings.readings_per_step)
            == (reference.step_seconds, reference.readings_per_step)
        ]
        offsets, sizes = np.array([(tables.offsets[index], tables.readings[index].rows) for index in same_step]).T
        steps = min(_EPISODE_DAYS * reference.day_steps, sizes.min() // 2)
        chosen = rng.integers(len(same_step), size=max(_BATCH_STEPS // steps, _MIN_BATCH_EPISODES))
        warm_up = min(_WARM_UP_DAYS * reference.day_steps, steps // 2)
        latest = sizes[chosen] - steps
        recent = np.maximum(latest - rng.integers(_RECENT_DAYS * reference.day_steps, size=len(chosen)), warm_up)
        starts = np.where(rng.random(len(chosen)) < _RECENT_SHARE, recent, rng.integers(warm_up, latest + 1))
        rows = offsets[chosen] + starts + np.arange(steps)[:, None]
        count = reference.readings_per_step
        metered_rows = (tables.metered_rows[rows][:, None] + np.arange(count)[:, None]).reshape(steps * count, -1)
        observations, market = tables.observations.take(rows, axis=0), self._market.take(metered_rows, axis=0)
        net_kw, buy, sell, level = (
            torch.from_numpy(market[..., index].copy()) for index in (NET, BUY, SELL, PRICE_LEVEL)
        )
        start_kwh = rng.uniform(0, reference.plant.usable_kwh, len(chosen))
        return EpisodeBatch(
            reference.metered.plant,
            observations,
            Market(net_kw, buy, sell),
            level[::count],
            start_kwh,
            self._draw_peak_data(rows, metered_rows, observations),
        )

    def _draw_peak_data(
        self, rows: np.ndarray, metered_rows: np.ndarray, observations: np.ndarray
    ) -> BatchPeakData | None:
        """Draw a peak for the month's other days and return a batch's peak-charge data, or ``None`` with no charge.

        An episode pays for what it adds to that peak. Only a random part of the peak counts as already reached, and
        that part is written into the observations in place.
        """
        tariff, capacity_kwh, count = self._settings.tariff, self._settings.battery.capacity_kwh, rows.shape[1]
        ledger = self._tables.ledger(count)
        if not (ledger and tariff and (peaks := ledger.statement.peaks)):
            return None
        usual_kw = power_scale(observations[0, :, _BATTERY_SIZE_INDEX], capacity_kwh) * np.sinh(
            observations[0, :, _USUAL_PEAK_INDEX]
        )
        other_kw = usual_kw[:, None] * self._rng.uniform(*_OTHER_DAYS_PEAK_RANGE, (count, len(tariff.peaks)))
        ledger.begin_whole_months(metered_rows[0], other_kw * np.minimum(self._rng.uniform(0, 2, (count, 1)), 1))
        by_episode = np.ascontiguousarray(observations.swapaxes(0, 1))
        write_peak_features(
            ledger,
            by_episode,
            self._tables.market[rows.T, PRICE_LEVEL].copy(),
            capacity_kwh,
            self._tables.metered_rows[rows.T].copy(),
        )
        observations[:] = by_episode.swapaxes(0, 1)
        billing = peaks.steps
        days = billing.month_start[metered_rows] + billing.day[metered_rows]
        arrays = billing.covered[metered_rows], days - days[0], other_kw.astype(np.float32)
        averaged = torch.from_numpy(billing.averaged[metered_rows]) if isinstance(peaks, AveragedPeakFees) else None
        covered, day, other = map(torch.from_numpy, arrays)
        return BatchPeakData(peaks.fees, covered, day, other, averaged)

    def varying_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and means of the observation entries that vary across sampled training batches.

        The network reads only these entries, since nothing can be learned from a constant one.
        """
        sample = np.concatenate([self.draw().observations.reshape(-1, len(NAMES)) for _ in range(_SAMPLED_BATCHES)])
        varying = np.flatnonzero(np.ptp(sample, axis=0) > 1e-4)
        return varying, sample[:, varying].mean(axis=0)
