"""Run a batch of episodes under the policy network's outputs, differentiably, for power and for band control."""

from typing import Any

import torch
from torch import Tensor

from controllers.rl.gradient import physics
from controllers.rl.gradient.batches import EpisodeBatch
from controllers.rl.gradient.targets import EnergyTargets, PolicyOutputs, band_levels, energy_targets, target_energy_kwh
from ems_gym.env.level_actions import BandLevels, DecodedObservation, free_peak_kw
from ems_gym.view.settings import Settings


def decode_batch(batch: EpisodeBatch, settings: Settings) -> tuple[DecodedObservation, Tensor]:
    """Return a batch's decoded observations and each step's import in kW that adds no peak fee, as tensors."""
    moment = DecodedObservation.of(batch.observations, settings.battery)
    free_kw = torch.from_numpy(free_peak_kw(batch.observations, moment))
    return DecodedObservation(*map(torch.from_numpy, moment)), free_kw


def run_with_powers(
    batch: EpisodeBatch, outputs: Tensor, moment: DecodedObservation, free_kw: Tensor, settings: Settings
) -> Tensor:
    """Return the stored energy in kWh before each step and after the last, when each step holds a fixed power.

    ``outputs`` has the shape (network outputs, steps, episodes).
    """
    is_measured = settings.information == "hazard-decision"
    targets = energy_targets(PolicyOutputs(*outputs), moment, free_kw, settings.battery, is_measured, torch)

    def step(terms: Any, energy_kwh: Any, xp: Any) -> Any:
        """Return the stored energy in kWh after one step of the policy, within the battery and grid limits."""
        *step_targets, min_change_kwh, max_change_kwh = terms
        target = target_energy_kwh(EnergyTargets(*step_targets), energy_kwh, xp)
        return physics.next_energy_kwh(batch.plant, energy_kwh, target, min_change_kwh, max_change_kwh, xp)

    terms = torch.stack([*targets, *physics.energy_change_limits(batch.plant, batch.market)], dim=1)
    return physics.simulate_energies(step, terms, batch.start_kwh)


def run_with_bands(
    batch: EpisodeBatch, outputs: Tensor, moment: DecodedObservation, free_kw: Tensor, settings: Settings
) -> Tensor:
    """Return the stored energy in kWh before each reading and after the last, when the inverter follows each band.

    ``outputs`` has the shape (network outputs, steps, episodes).
    """
    plant, battery, net_kw = batch.plant, settings.battery, batch.market.net_kw
    levels, count = band_levels(outputs, moment, free_kw, battery, torch), len(net_kw) // len(batch.observations)
    reading = moment._replace(step_hours=plant.step_hours)
    by_reading = [
        reading.energy_change_to_cancel(net_kw, battery, torch),
        reading.energy_change_to_cancel(net_kw - levels.cap_kw.repeat_interleave(count, dim=0), battery, torch),
        *physics.energy_change_limits(plant, batch.market),
    ]
    reading_terms = torch.stack(by_reading, dim=1).reshape(len(batch.observations), len(by_reading) * count, -1)
    terms = torch.cat([torch.stack(levels, dim=1), reading_terms], dim=1)

    def energies_within_step(terms: Any, energy_kwh: Any, xp: Any) -> list[Any]:
        """Return the stored energy in kWh after each reading of one step, given the energy at which its band is set."""
        limits_kwh = BandLevels(*terms[: len(levels)]).change_limits_kwh(energy_kwh, plant.usable_kwh, xp)
        lowest_kwh, highest_kwh, energies_kwh = limits_kwh[0] / count, limits_kwh[1] / count, []
        for first in range(len(levels), len(terms), len(by_reading)):
            wanted_kwh, at_cap_kwh, min_change_kwh, max_change_kwh = terms[first : first + len(by_reading)]
            asked_kwh = xp.minimum(xp.minimum(xp.maximum(wanted_kwh, lowest_kwh), highest_kwh), at_cap_kwh)
            target_kwh = energy_kwh + asked_kwh
            energy_kwh = physics.next_energy_kwh(plant, energy_kwh, target_kwh, min_change_kwh, max_change_kwh, xp)
            energies_kwh.append(energy_kwh)
        return energies_kwh

    at_steps = physics.simulate_energies(lambda *given: energies_within_step(*given)[-1], terms, batch.start_kwh)
    if count == 1:
        return at_steps
    after_readings = torch.stack(energies_within_step(terms.unbind(1), at_steps[:-1], torch), dim=1)
    return torch.cat([at_steps[:1], after_readings.flatten(0, 1)])
