"""Policy optimisation by backpropagation through a differentiable battery model.

Load, PV and prices do not depend on the actions, so an episode's bill is a differentiable function of the policy
network's weights. The learner minimises that bill, less a terminal value for the stored energy, with AdamW. An
auxiliary pinball loss on a forecast of the load trains the same layers.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor, nn

from controllers.rl.gradient import physics
from controllers.rl.gradient.batches import EpisodeBatch, TrainingBatchSampler
from controllers.rl.gradient.episodes import decode_batch, run_with_bands, run_with_powers
from controllers.rl.gradient.network import PolicyNetwork
from controllers.rl.gradient.targets import output_count
from controllers.rl.learner import TrainingData
from ems_gym.billing.tariff import has_adjustments
from ems_gym.errors import notify
from ems_gym.view.observation_2 import NAMES

_DEFAULT_TRAINING_STEPS = 14_000_000
"""The gradient learner's default number of training steps for up to half a year of data."""
_MAX_STEPS_MULTIPLIER = 3.0
"""The largest factor by which abundant data multiplies the gradient learner's default number of training steps."""
_HIDDEN_UNITS = 64
"""The number of units in each of the two hidden layers of the gradient learner's network."""
_LEARNING_RATE = 8e-3
"""The gradient learner's peak learning rate, reached after the warm-up and later decayed linearly to zero."""
_WEIGHT_DECAY = 0.2
"""The weight decay coefficient of the gradient learner's AdamW optimiser."""
_WARM_UP_UPDATES = 20
"""The number of optimiser updates over which the gradient learner's learning rate rises linearly to its peak."""
_INPUT_DROPOUT = 0.12
"""The probability that a network input is dropped for a whole training episode. More data reduces this rate."""
_TRAINED_STEPS_SHARE = 0.65
"""The share of a training episode's steps, from its start, whose decisions receive gradients.

Later decisions are excluded, because the approximate terminal value would mislead them.
"""
_TERMINAL_VALUE_SHARE = 0.6
"""The terminal value of a kWh stored at the end of a training episode, as a share of the price level."""
_FORECAST_QUANTILES = (0.15, 0.5, 0.85)
"""The quantiles of the next change in load that the network forecasts as an auxiliary training task.

The network learns faster with this task than from the bill alone.
"""
_FEE_RAMP_SHARE = 0.3
"""The width of the ramp that smooths each fee step during training, as a share of the site's power scale."""
_LOAD_INDEX = NAMES.index("load")
"""The index of the load entry in observation version 2."""


class GradientLearner:
    """A learner that trains a small policy network by backpropagating the bill through the battery model."""

    def __init__(self, data: TrainingData) -> None:
        self.default_steps, self.steps_done = (
            round(_DEFAULT_TRAINING_STEPS * min(data.data_scale, _MAX_STEPS_MULTIPLIER)),
            0,
        )
        self._rng = np.random.default_rng(data.seed)
        self._sampler = TrainingBatchSampler(data.episodes, self._rng)
        self._settings, self._dropout = data.episodes.settings, _INPUT_DROPOUT / data.data_scale
        if has_adjustments(self._settings.tariff):
            notify(
                "The gradient learner learns from each step's own prices, without tiers, netting, expiring credits or "
                "a minimum. Only its validation uses the true bill. PPO, DQN and SAC learn from the true bill."
            )
        space: Any = data.episodes.spaces()[0]
        self._provenance = space.provenance | {"dates": data.dates}
        self._inputs, self._means = self._sampler.varying_entries()
        self._outputs = output_count(self._settings.control)
        sizes = len(self._inputs), _HIDDEN_UNITS, _HIDDEN_UNITS, self._outputs + len(_FORECAST_QUANTILES)
        self._layers = [_init_layer(inputs, outputs, self._rng) for inputs, outputs in pairwise(sizes)]
        for values in self._layers[-1]:
            values.data *= 0.05

    def wrap(self, env: VectorEnv) -> VectorEnv:
        """Return the environment unchanged, because the gradient learner produces plain ``EMS-v0`` actions."""
        return env

    def learn(self, steps: int, on_step: Callable[[], None]) -> None:
        """Train the network with AdamW on random batches for ``steps`` steps, calling ``on_step`` after each batch."""
        parameters = [values for layer in self._layers for values in layer]
        optimizer = torch.optim.AdamW(parameters, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True)
        updates = 0
        while self.steps_done < steps:
            updates += 1
            rate_factor = min(updates / _WARM_UP_UPDATES, 1.0, 1.5 * (1 - self.steps_done / steps))
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * rate_factor
            batch = self._sampler.draw()
            optimizer.zero_grad()
            self._loss(batch).backward()
            nn.utils.clip_grad_norm_(parameters, 1.0)
            optimizer.step()
            self.steps_done += batch.price_level.numel()
            on_step()

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the gradient learner's current ``EMS-v0`` actions for a batch of observations."""
        return self.network().actions(observations, self._settings.battery)

    def archive(self) -> bytes:
        """Return the gradient learner's current policy as the bytes of an agent file."""
        return self.network().archive()

    def network(self) -> PolicyNetwork:
        """Export the current weights as a NumPy policy network, without the auxiliary forecast outputs.

        The centring of the inputs is folded into the first layer's biases.
        """
        (first, biases), *middle, last = ((a.detach().numpy().T, b.detach().numpy()) for a, b in self._layers)
        policy = slice(self._outputs)
        layers = [(first, biases - self._means @ first), *middle, (last[0][:, policy], last[1][policy])]
        return PolicyNetwork(self._provenance, self._inputs, [(a.astype(float), b.astype(float)) for a, b in layers])

    def _forward(self, inputs: Tensor) -> Tensor:
        """Run the torch network's forward pass, and return the policy outputs followed by the load forecasts."""
        for weights, biases in self._layers[:-1]:
            inputs = nn.functional.silu(nn.functional.linear(inputs, weights, biases))
        return nn.functional.linear(inputs, *self._layers[-1])

    def _loss(self, batch: EpisodeBatch) -> Tensor:
        """Return a batch's training loss: the mean normalised episode cost plus the load forecast's pinball loss."""
        observations, trained_steps = batch.observations, math.ceil(_TRAINED_STEPS_SHARE * len(batch.observations))
        dropout_mask = self._rng.random((observations.shape[1], len(self._inputs))) > self._dropout
        inputs = observations.take(self._inputs, axis=2)
        inputs -= self._means
        inputs *= (dropout_mask / (1 - self._dropout)).astype(np.float32)
        early = self._forward(torch.from_numpy(inputs[:trained_steps]))
        with torch.no_grad():
            late = self._forward(torch.from_numpy(inputs[trained_steps:]))
        outputs, forecasts = torch.cat([early, late]).split(self._outputs, dim=2)
        change = torch.from_numpy(2 * np.diff(observations[: trained_steps + 1, :, _LOAD_INDEX], axis=0))
        errors, quantiles = change[..., None] - forecasts[:trained_steps], torch.tensor(_FORECAST_QUANTILES)
        pinball = torch.maximum(quantiles * errors, (quantiles - 1) * errors).mean()
        return self._episode_costs(batch, outputs.movedim(2, 0).contiguous()).mean() + pinball

    def _episode_costs(self, batch: EpisodeBatch, outputs: Tensor) -> Tensor:
        """Simulate a batch differentiably, and return each episode's bill less its terminal value, normalised.

        The cost is divided by the price level, the power scale, and the number of hours that receive gradients.
        """
        plant, market, (moment, free_kw) = batch.plant, batch.market, decode_batch(batch, self._settings)
        run = run_with_bands if self._settings.control == "band" else run_with_powers
        energies_kwh = run(batch, outputs, moment, free_kw, self._settings)
        power_kw = energies_kwh.diff(dim=0) / plant.step_hours
        meter_kw, scale_kw = physics.meter_kw(plant, market, power_kw), moment.scale_kw[0]
        bill = physics.bills(plant, market, power_kw, meter_kw).sum(dim=0)
        if batch.peaks:
            fees, covered, day, other_kw, averaged = batch.peaks
            billed_kw = meter_kw if averaged is None else physics.interval_means(meter_kw, averaged)
            bill = bill + physics.peak_fees(fees, billed_kw, covered, day, other_kw, _FEE_RAMP_SHARE * scale_kw)
        cost_kwh = bill / batch.price_level.mean(dim=0) - _TERMINAL_VALUE_SHARE * energies_kwh[-1]
        return cost_kwh / (scale_kw * plant.step_hours * _TRAINED_STEPS_SHARE * len(power_kw))


def _init_layer(inputs: int, outputs: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return randomly initialised weights and zero biases for one linear layer, as trainable tensors.

    The weights come from the given NumPy generator, so torch's global random state is left untouched.
    """
    weights = rng.uniform(-1, 1, (outputs, inputs)) / math.sqrt(inputs)
    return torch.tensor(weights, dtype=torch.float32, requires_grad=True), torch.zeros(outputs, requires_grad=True)
