"""The gradient learner's control law, which maps the network's outputs to a target stored energy for each step.

The network does not read the stored energy, so it can be evaluated for all steps of an episode at once. The stored
energy enters only here, in a few operations. Functions that take ``xp`` accept both NumPy arrays and torch tensors.
"""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.env.level_actions import DecodedObservation, apply_levels_kwh
from ems_gym.model.battery import Battery
from ems_gym.view.observation_2 import NAMES

_PEAK_COUNTS_INDEX, _FREE_PEAK_INDEX = NAMES.index("peak_counts"), NAMES.index("free_peak")
"""The indices of two observation entries: whether the step counts for the peak charge, and the import at no fee."""
_NO_CAP_KW = 1e9
"""An effectively infinite import cap in kW, used for steps that do not count towards the peak charge."""
_LEVEL_OVERSHOOT = 0.05
"""The share of usable capacity by which target levels can exceed empty and full, so that both can be reached."""


class PolicyOutputs(NamedTuple):
    """The raw outputs of the gradient learner's policy network. At zero, they roughly give the self-consumption rule.

    The ``load_if_*`` and ``pv_if_*`` fields are the changes in load and PV to expect when the stored energy is low and
    when it is high.
    """

    load_if_low: Any
    pv_if_low: Any
    load_if_high: Any
    pv_if_high: Any
    switch_level: Any
    """The stored energy at which the policy switches from its low-energy to its high-energy expectation."""
    sharpness: Any
    """How abruptly the policy switches between the two expectations."""
    hold: Any
    """The level of stored energy below which the battery does not discharge."""
    charge: Any
    """The level of stored energy up to which the battery charges."""
    empty: Any
    """The level of stored energy down to which the battery discharges."""
    cap: Any
    """The import cap to stay below while the month's peak is still lower than that cap."""
    load_at_cap: Any
    """The change in load to expect when enforcing the import cap."""


class EnergyTargets(NamedTuple):
    """The policy network's outputs converted to kWh: energy changes, and energy levels above the reserve."""

    change_if_low: Any
    """The energy change that cancels the expected net load when the stored energy is low."""
    extra_change_if_high: Any
    """The amount added to that change when the stored energy is high."""
    switch_level: Any
    switch_width: Any
    hold: Any
    charge: Any
    empty: Any
    max_change: Any
    """The largest energy change that keeps the expected import within the cap."""


def free_peak_kw(observations: np.ndarray, moment: DecodedObservation) -> np.ndarray:
    """Return the highest import in kW that adds nothing to the month's peak charge, or a huge value if none applies."""
    free_kw = moment.scale_kw * np.sinh(observations[..., _FREE_PEAK_INDEX])
    return np.where(observations[..., _PEAK_COUNTS_INDEX] > 0, free_kw, _NO_CAP_KW)


def energy_targets(
    outputs: PolicyOutputs, moment: DecodedObservation, free_kw: Any, battery: Battery, is_measured: bool, xp: Any
) -> EnergyTargets:
    """Convert the policy network's raw outputs to energy changes and target levels in kWh.

    If the step's load ``is_measured`` before the decision (hazard-decision), the expected changes in load and PV are
    ignored.
    """
    usable_kwh = battery.capacity_kwh - battery.reserve_kwh

    def level_kwh(output: Any, at_zero: float) -> Any:
        """Squash a network output to an energy level in kWh, ranging from just below empty to just above full."""
        return usable_kwh * (0.5 + (0.5 + _LEVEL_OVERSHOOT) * xp.tanh(output / 2 + at_zero))

    def expected_kw(load_change: Any, pv_change: Any) -> Any:
        """Return the net load in kW to plan for: the measured value if known, else the last one with given changes."""
        return moment.net_kw if is_measured else moment.expected_kw(load_change, pv_change, xp)

    if_low = moment.energy_change_to_cancel(expected_kw(outputs.load_if_low, outputs.pv_if_low), battery, xp)
    if_high = moment.energy_change_to_cancel(expected_kw(outputs.load_if_high, outputs.pv_if_high), battery, xp)
    cap_kw = xp.maximum(free_kw, 2 * moment.scale_kw * xp.exp(outputs.cap.clip(-5, 5)))
    return EnergyTargets(
        change_if_low=if_low,
        extra_change_if_high=if_high - if_low,
        switch_level=level_kwh(outputs.switch_level, 0.0),
        switch_width=usable_kwh / 2 * xp.exp(-outputs.sharpness.clip(-5, 5)),
        hold=level_kwh(outputs.hold, -0.75),
        charge=level_kwh(outputs.charge, -1.0),
        empty=level_kwh(outputs.empty, 1.2),
        max_change=moment.energy_change_to_cancel(expected_kw(outputs.load_at_cap, 0.0) - cap_kw, battery, xp),
    )


def target_energy_kwh(targets: EnergyTargets, energy_kwh: Any, xp: Any) -> Any:
    """Return the stored energy in kWh above the reserve that the gradient learner's policy targets for a step's end.

    The import cap overrides the hold and charge levels, which override following the net load.
    """
    is_high = (0.5 + (energy_kwh - targets.switch_level) / targets.switch_width).clip(0, 1)
    following_kwh = xp.minimum(
        energy_kwh + targets.change_if_low + is_high * targets.extra_change_if_high, targets.empty
    )
    within_levels_kwh = apply_levels_kwh(energy_kwh, following_kwh, targets.hold, targets.charge, xp)
    return xp.minimum(within_levels_kwh, energy_kwh + targets.max_change)
