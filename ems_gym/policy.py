"""The base class of battery control policies, and helpers for the notes that a policy reports."""

import math
import warnings
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError, Notice
from ems_gym.view.view import View


class Policy(ABC):
    """Base class of battery controllers, which choose the battery's power at each step from a `View`.

    A subclass implements `power`, and also `reset` if it keeps any state.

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

    def act(self, view: View) -> NDArray[np.float32]:
        """Choose the battery's power for the current step, and convert it to an action for ``env.step``.

        Args:
            view: What is known now.

        Returns:
            The decision of `power` as an action of ``EMS-v0``.

        Raises:
            InputError: If `power` returned NaN.
        """
        power_kw = float(self.power(view))
        if math.isnan(power_kw):
            raise InputError(f"{type(self).__name__}.power returned NaN at {view.time}.")
        return np.array([view.battery.action(power_kw)], np.float32)

    def note(self, text: str) -> None:
        """Report a message once per episode, as a `Notice` warning and under the comparison's table.

        Args:
            text: The message, as a full sentence.
        """
        if text not in self._notes:
            _set_notes(self, (*self._notes, text))
            warnings.warn(f"{type(self).__name__}: {text}", Notice, stacklevel=2)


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
