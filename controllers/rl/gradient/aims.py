"""From a network's outputs to the energy that a step should end with.

The network does not read the stored energy, so it can answer for all steps of an episode at once. The energy enters
here, in a few operations. Functions that take ``xp`` work on the arrays of NumPy and of torch alike.
"""

from typing import Any, NamedTuple

import numpy as np

from ems_gym.env.level_actions import Moment, largest_of_three
from ems_gym.model.battery import Battery
from ems_gym.view.observation_2 import NAMES

_COUNTS, _FREE_PEAK = NAMES.index("peak_counts"), NAMES.index("free_peak")
_NO_CAP_KW = 1e9
_OVERSHOOT = 0.05
"""Levels reach this share past empty and full, so that they can stand there."""


class Outputs(NamedTuple):
    """What the network gives. At 0 the policy is about the rule."""

    load_if_low: Any
    pv_if_low: Any
    load_if_high: Any
    pv_if_high: Any
    """The changes to reckon with, while energy is scarce and while it is not."""
    turn: Any
    sharpness: Any
    """At what energy, and how fast, it goes from the one to the other."""
    hold: Any
    charge: Any
    empty: Any
    """The levels below which not to discharge, up to which to charge, and down to which to empty."""
    cap: Any
    load_at_cap: Any
    """The import to stay below where the month's peak is still lower, and the change of load to reckon with for it."""


class Aims(NamedTuple):
    """The same in kWh above the reserve."""

    stored_if_low: Any
    more_if_high: Any
    turn: Any
    turn_width: Any
    hold: Any
    charge: Any
    empty: Any
    most_stored: Any


def free_peak_kw(observations: np.ndarray, moment: Moment) -> np.ndarray:
    """The import that adds nothing to the month's peak charge. It is huge where the step does not count."""
    free_kw = moment.scale_kw * np.sinh(observations[..., _FREE_PEAK])
    return np.where(observations[..., _COUNTS] > 0, free_kw, _NO_CAP_KW)


def aims_of(outputs: Outputs, moment: Moment, free_kw: Any, battery: Battery, is_measured: bool, xp: Any) -> Aims:
    """A step whose load ``is_measured`` before its decision has no change to reckon with."""
    usable_kwh = battery.capacity_kwh - battery.reserve_kwh

    def level(output: Any, at_zero: float) -> Any:
        return usable_kwh * (0.5 + (0.5 + _OVERSHOOT) * xp.tanh(output / 2 + at_zero))

    def expected_kw(load_change: Any, pv_change: Any) -> Any:
        return moment.net_kw if is_measured else moment.expected_kw(load_change, pv_change, xp)

    if_low = moment.cancelling_kwh(expected_kw(outputs.load_if_low, outputs.pv_if_low), battery, xp)
    if_high = moment.cancelling_kwh(expected_kw(outputs.load_if_high, outputs.pv_if_high), battery, xp)
    cap_kw = xp.maximum(free_kw, 2 * moment.scale_kw * xp.exp(outputs.cap.clip(-5, 5)))
    return Aims(
        stored_if_low=if_low,
        more_if_high=if_high - if_low,
        turn=level(outputs.turn, 0.0),
        turn_width=usable_kwh / 2 * xp.exp(-outputs.sharpness.clip(-5, 5)),
        hold=level(outputs.hold, -0.75),
        charge=level(outputs.charge, -1.0),
        empty=level(outputs.empty, 1.2),
        most_stored=moment.cancelling_kwh(expected_kw(outputs.load_at_cap, 0.0) - cap_kw, battery, xp),
    )


def wanted_kwh(aims: Aims, energy_kwh: Any, xp: Any) -> Any:
    """The energy to end the step with. The cap overrules the levels, and they overrule following."""
    is_high = (0.5 + (energy_kwh - aims.turn) / aims.turn_width).clip(0, 1)
    following_kwh = xp.minimum(energy_kwh + aims.stored_if_low + is_high * aims.more_if_high, aims.empty)
    levelled_kwh = largest_of_three(energy_kwh, following_kwh, aims.hold, aims.charge, xp)
    return xp.minimum(levelled_kwh, energy_kwh + aims.most_stored)
