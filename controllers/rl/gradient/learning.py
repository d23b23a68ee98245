"""Learning by gradient. Load, PV and prices do not depend on the actions, so the bill can be differentiated."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor, nn

from controllers.rl.gradient import physics
from controllers.rl.gradient.aims import Aims, Outputs, aims_of, free_peak_kw, wanted_kwh
from controllers.rl.gradient.batches import Batch, Batches
from controllers.rl.gradient.network import Network
from controllers.rl.learner import Lesson
from ems_gym.env.level_actions import Moment
from ems_gym.view.observation_2 import NAMES

_STEPS = 14_000_000
_MOST_PLENTY = 3.0
_WIDTH = 64
_RATE = 8e-3
_DECAY = 0.2
_WARM_UP_UPDATES = 20
_DROPOUT = 0.12
"""The share of its inputs that an episode goes without, where data is scarce."""
_JUDGED_SHARE = 0.65
"""An episode's later decisions are not learned from, since the credit for its last energy would mislead them."""
_CREDIT = 0.6
"""What the last energy is worth, as a share of the price level."""
_QUANTILES = (0.15, 0.5, 0.85)
"""The network also forecasts these of the load's next change, which teaches it faster than the bill alone."""
_BLUR_SHARE = 0.3
_LOAD = NAMES.index("load")


class GradientLearner:
    def __init__(self, lesson: Lesson) -> None:
        self.default_steps, self.steps_done = round(_STEPS * min(lesson.plenty, _MOST_PLENTY)), 0
        self._rng = np.random.default_rng(lesson.seed)
        self._batches = Batches(lesson.episodes, self._rng)
        self._settings, self._dropout = lesson.episodes.settings, _DROPOUT / lesson.plenty
        space: Any = lesson.episodes.spaces()[0]
        self._provenance = space.provenance | {"dates": lesson.dates}
        self._inputs, self._means = self._batches.varying_entries()
        sizes = len(self._inputs), _WIDTH, _WIDTH, len(Outputs._fields) + len(_QUANTILES)
        self._layers = [_layer(inputs, outputs, self._rng) for inputs, outputs in pairwise(sizes)]
        for values in self._layers[-1]:
            values.data *= 0.05

    def wrap(self, env: VectorEnv) -> VectorEnv:
        return env

    def learn(self, steps: int, on_step: Callable[[], None]) -> None:
        parameters = [values for layer in self._layers for values in layer]
        optimizer = torch.optim.AdamW(parameters, betas=(0.9, 0.98), weight_decay=_DECAY, fused=True)
        updates = 0
        while self.steps_done < steps:
            updates += 1
            share = min(updates / _WARM_UP_UPDATES, 1.0, 1.5 * (1 - self.steps_done / steps))
            optimizer.param_groups[0]["lr"] = _RATE * share
            batch = self._batches.draw()
            optimizer.zero_grad()
            self._loss(batch).backward()
            nn.utils.clip_grad_norm_(parameters, 1.0)
            optimizer.step()
            self.steps_done += batch.price_level.numel()
            on_step()

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.network().actions(observations, self._settings.battery)

    def archive(self) -> bytes:
        return self.network().archive()

    def network(self) -> Network:
        """With the inputs' means taken into the first biases, and without the forecast."""
        (first, biases), *middle, last = ((a.detach().numpy().T, b.detach().numpy()) for a, b in self._layers)
        policy = slice(len(Outputs._fields))
        layers = [(first, biases - self._means @ first), *middle, (last[0][:, policy], last[1][policy])]
        return Network(self._provenance, self._inputs, [(a.astype(float), b.astype(float)) for a, b in layers])

    def _outputs(self, inputs: Tensor) -> Tensor:
        for weights, biases in self._layers[:-1]:
            inputs = nn.functional.silu(nn.functional.linear(inputs, weights, biases))
        return nn.functional.linear(inputs, *self._layers[-1])

    def _loss(self, batch: Batch) -> Tensor:
        observations, judged = batch.observations, math.ceil(_JUDGED_SHARE * len(batch.observations))
        kept = self._rng.random((observations.shape[1], len(self._inputs))) > self._dropout
        inputs = observations.take(self._inputs, axis=2)
        inputs -= self._means
        inputs *= (kept / (1 - self._dropout)).astype(np.float32)
        early = self._outputs(torch.from_numpy(inputs[:judged]))
        with torch.no_grad():
            late = self._outputs(torch.from_numpy(inputs[judged:]))
        outputs, forecasts = torch.cat([early, late]).split(len(Outputs._fields), dim=2)
        change = torch.from_numpy(2 * np.diff(observations[: judged + 1, :, _LOAD], axis=0))
        misses, shares = change[..., None] - forecasts[:judged], torch.tensor(_QUANTILES)
        pinball = torch.maximum(shares * misses, (shares - 1) * misses).mean()
        return self._cost(batch, Outputs(*outputs.movedim(2, 0).contiguous())).mean() + pinball

    def _cost(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Each episode's bill for an hour, less the worth of its last energy, over its price level and its scale."""
        plant, market, battery = batch.plant, batch.market, self._settings.battery
        moment = Moment.of(batch.observations, battery)
        free_kw = torch.from_numpy(free_peak_kw(batch.observations, moment))
        moment, is_measured = Moment(*map(torch.from_numpy, moment)), self._settings.information == "hazard-decision"
        aims = aims_of(outputs, moment, free_kw, battery, is_measured, torch)

        def step(terms: Any, energy_kwh: Any, xp: Any) -> Any:
            *own, least_kwh, most_kwh = terms
            wanted = wanted_kwh(Aims(*own), energy_kwh, xp)
            return physics.reached_kwh(plant, energy_kwh, wanted, least_kwh, most_kwh, xp)

        terms = torch.stack([*aims, *physics.storing_range(plant, market)], dim=1)
        energies_kwh = physics.energies_of(step, terms, batch.start_kwh)
        power_kw = energies_kwh.diff(dim=0) / plant.step_hours
        meter_kw, scale_kw = physics.meter_kw(plant, market, power_kw), moment.scale_kw[0]
        bill = physics.bills(plant, market, power_kw, meter_kw).sum(dim=0)
        if batch.peaks:
            bill = bill + physics.peak_fees(batch.peaks.fees, meter_kw, *batch.peaks[1:], _BLUR_SHARE * scale_kw)
        cost_kwh = bill / batch.price_level.mean(dim=0) - _CREDIT * energies_kwh[-1]
        return cost_kwh / (scale_kw * plant.step_hours * _JUDGED_SHARE * len(power_kw))


def _layer(inputs: int, outputs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Drawn from our own generator, which leaves torch's as the caller had it."""
    weights = rng.uniform(-1, 1, (outputs, inputs)) / math.sqrt(inputs)
    return torch.tensor(weights, dtype=torch.float32, requires_grad=True), torch.zeros(outputs, requires_grad=True)
