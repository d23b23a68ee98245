"""The base class of battery control policies, and helpers for the notes that a policy reports."""

import dataclasses
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError, Notice
from ems_gym.model.band import Band, band_to_action
from ems_gym.view.view import View, is_band_control


class Policy(ABC):
    """Base class of battery controllers, which choose the battery's power, or a `Band`, at each step from a `View`.

    A subclass implements `power`, `band` or both, and also `reset` if it keeps any state.

    Attributes:
        unconverged (int): The number of plans that did not reach the solver's tolerance. A comparison shows it.

    Examples:
        >>> from ems_gym import Policy, compare
        >>> class ForTheEvening(Policy):
        ...     def power(self, view):
        ...         return -1.0 if 17 <= view.time.hour < 22 else 0.3
        >>> result = compare(None, {"mine": ForTheEvening()}, days=7)
        >>> bool(result.table.loc["mine", "score"] > 0)
        True
    """

    _notes: tuple[str, ...] = ()
    unconverged: int = 0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if getattr(cls.power, "__isabstractmethod__", False) and _has_band_method(cls):
            cls.power = _refuse_fixed_power  # type: ignore[method-assign]
        if "band" in inspect.get_annotations(cls) and "band" not in vars(cls):
            # Otherwise a dataclass with a field named `band` would take the inherited method for the field's default.
            cls.band = dataclasses.field()  # type: ignore[method-assign]

    def reset(self, view: View, seed: int | None = None) -> None:
        """Prepare the policy for a new episode, clearing its notes and its count of unconverged plans.

        Args:
            view: What is known at the first step.
            seed: The seed of all random draws. The same seed must give the same decisions.
        """
        _set_notes(self, ())
        vars(self)["unconverged"] = 0  # a subclass may be a frozen dataclass, or may make this a read-only property

    @abstractmethod
    def power(self, view: View) -> float:
        """Choose the battery's power for the current step, in kW.

        Args:
            view: What is known now.

        Returns:
            The requested battery power, in kW. Charging is positive.
        """

    def band(self, view: View) -> Band:
        """Choose the limits within which the inverter follows the meter in the current step, under band control.

        By default the band is the fixed power that `power` returns. That also holds for a subclass of a built-in policy
        that overrides `power` but not this method.

        Args:
            view: What is known now.

        Returns:
            The band.
        """
        power_kw = checked_power(self, view)
        return Band(power_kw, power_kw)

    def act(self, view: View) -> NDArray[np.float32]:
        """Decide the current step, and convert the decision to an action for ``env.step``.

        Args:
            view: What is known now.

        Returns:
            The decision of `power` or, under band control, that of `band`, as an action of ``EMS-v0``.

        Raises:
            InputError: If `power` returned NaN, or `band` returned no `Band`.
        """
        if is_band_control(view):
            return np.array(band_to_action(checked_band(self, view), view.battery), np.float32)
        return np.array([view.battery.action(checked_power(self, view))], np.float32)

    def note(self, text: str) -> None:
        """Report a message once per episode, as a `Notice` warning and under the comparison's table.

        Args:
            text: The message, as a full sentence.
        """
        if text not in self._notes:
            _set_notes(self, (*self._notes, text))
            warnings.warn(f"{type(self).__name__}: {text}", Notice, stacklevel=2)


def checked_power(policy: Policy, view: View) -> float:
    """Return the power in kW that a policy requests for the current step, or raise `InputError` if it is NaN."""
    power_kw = float(policy.power(view))
    if math.isnan(power_kw):
        raise InputError(f"{type(policy).__name__}.power returned NaN at {view.time}.")
    return power_kw


def checked_band(policy: Policy, view: View) -> Band:
    """Return a policy's band for the current step: that of its own `Policy.band`, or else its fixed power."""
    has_own_band = _has_band_method(type(policy)) and inspect.ismethod(policy.band)
    band = policy.band(view) if has_own_band else Policy.band(policy, view)
    if not isinstance(band, Band):
        raise InputError(f"{type(policy).__name__}.band must return an ems_gym.Band, not {band!r} (at {view.time}).")
    return band


def overrides_act(policy: Policy) -> bool:
    """Return whether a policy has its own `Policy.act`, which then decides in place of ``power`` and ``band``."""
    return getattr(policy.act, "__func__", None) is not Policy.act


def check_control(policy: Policy, control: str) -> None:
    """Raise `InputError` if a policy that only gives bands would have to give a fixed power."""
    if control == "power" and type(policy).power is _refuse_fixed_power and not overrides_act(policy):
        raise _band_only_error(policy)


def _refuse_fixed_power(self: Policy, view: View) -> float:
    """Raise `InputError`. This is the ``power`` method of a policy that only implements ``band``."""
    raise _band_only_error(self)


def _band_only_error(policy: Policy) -> InputError:
    """Return the error for a policy that only implements ``band`` and is asked for a fixed power."""
    return InputError(
        f"{type(policy).__name__} has a band method but no power method, so it needs band control. "
        'Give --control band (control="band" in Python).'
    )


@lru_cache(64)
def _has_band_method(kind: type) -> bool:
    """Return whether a policy class has a ``band(view)`` method, and has not overridden ``power`` since getting it."""
    for base in kind.__mro__:
        if "band" in vars(base):
            method = vars(base)["band"]
            return base is not Policy and inspect.isfunction(method) and _takes_one_argument(method)
        if vars(base).get("power", _refuse_fixed_power) is not _refuse_fixed_power:
            break
    return False


def _takes_one_argument(method: Any) -> bool:
    """Return whether an unbound method can be called with one argument besides ``self``."""
    try:
        inspect.signature(method).bind(None, None)
    except TypeError:
        return False
    return True


def notes_of(policy: Policy) -> tuple[str, ...]:
    """Return the messages that a policy has reported with `Policy.note` in the current episode.

    This is a function because a public attribute could clash with a name in a user's subclass.
    """
    return policy._notes


def replace_note(policy: Policy, old: str, new: str) -> None:
    """Replace the text of one of a policy's notes, such as a running count, without issuing another `Notice`."""
    _set_notes(policy, tuple(new if text == old else text for text in notes_of(policy)))


def _set_notes(policy: Policy, notes: tuple[str, ...]) -> None:
    """Replace a policy's notes, even if its class is a frozen dataclass."""
    object.__setattr__(policy, "_notes", notes)
