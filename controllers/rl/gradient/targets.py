"""The gradient learner's control law, which maps the network's outputs to a target stored energy for each step.

The network does not read the stored energy, so it can be evaluated for all steps of an episode at once. The stored
energy enters only here, in a few operations. Functions that take ``xp`` accept both NumPy arrays and torch tensors.
"""

from typing import Any, NamedTuple

from ems_gym.env.level_actions import BandLevels, DecodedObservation, apply_levels_kwh, import_cap_kw
from ems_gym.model.battery import Battery

_LEVEL_OVERSHOOT = 0.05
"""The share of usable capacity by which target levels can exceed empty and full, so that both can be reached."""
_HOLD_AT_ZERO, _CHARGE_AT_ZERO, _EMPTY_AT_ZERO = -0.75, -1.0, 1.2
"""Offsets that make an untrained network hold and charge to low levels, and discharge only from a high one."""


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


def _level_kwh(output: Any, at_zero: float, battery: Battery, xp: Any) -> Any:
    """Squash a network output to an energy level in kWh, ranging from just below empty to just above full."""
    return (battery.capacity_kwh - battery.reserve_kwh) * (
        0.5 + (0.5 + _LEVEL_OVERSHOOT) * xp.tanh(output / 2 + at_zero)
    )


def band_levels(outputs: Any, moment: DecodedObservation, free_kw: Any, battery: Battery, xp: Any) -> BandLevels:
    """Convert the four raw outputs of a network for band control to levels of stored energy and an import cap."""
    hold, charge, export, cap = outputs
    return BandLevels(
        hold_kwh=_level_kwh(hold, _HOLD_AT_ZERO, battery, xp),
        charge_kwh=_level_kwh(charge, _CHARGE_AT_ZERO, battery, xp),
        export_kwh=_level_kwh(export, _EMPTY_AT_ZERO, battery, xp),
        cap_kw=import_cap_kw(cap, moment, free_kw, xp),
    )


def output_count(control: str) -> int:
    """Return the number of policy outputs of a network for "power" or "band" control."""
    return len((BandLevels if control == "band" else PolicyOutputs)._fields)


def energy_targets(
    outputs: PolicyOutputs, moment: DecodedObservation, free_kw: Any, battery: Battery, is_measured: bool, xp: Any
) -> EnergyTargets:
    """Convert the policy network's raw outputs to energy changes and target levels in kWh.

    If the step's load ``is_measured`` before the decision (hazard-decision), the expected changes in load and PV are
    ignored.
    """
    usable_kwh = battery.capacity_kwh - battery.reserve_kwh

    def expected_kw(load_change: Any, pv_change: Any) -> Any:
        """Return the net load in kW to plan for: the measured value if known, else the last one with given changes."""
        return moment.net_kw if is_measured else moment.expected_kw(load_change, pv_change, xp)

    if_low = moment.energy_change_to_cancel(expected_kw(outputs.load_if_low, outputs.pv_if_low), battery, xp)
    if_high = moment.energy_change_to_cancel(expected_kw(outputs.load_if_high, outputs.pv_if_high), battery, xp)
    cap_kw = import_cap_kw(outputs.cap, moment, free_kw, xp)
    return EnergyTargets(
        change_if_low=if_low,
        extra_change_if_high=if_high - if_low,
        switch_level=_level_kwh(outputs.switch_level, 0.0, battery, xp),
        switch_width=usable_kwh / 2 * xp.exp(-outputs.sharpness.clip(-5, 5)),
        hold=_level_kwh(outputs.hold, _HOLD_AT_ZERO, battery, xp),
        charge=_level_kwh(outputs.charge, _CHARGE_AT_ZERO, battery, xp),
        empty=_level_kwh(outputs.empty, _EMPTY_AT_ZERO, battery, xp),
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
