"""The base class of policies."""

import math
import warnings
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError, Notice
from ems_gym.view.view import View


class Policy(ABC):
    """Chooses the battery's power from a `View`. A subclass writes `power`, and `reset` if it keeps any state.

    Attributes:
        unconverged (int): How many of its plans stopped short of their tolerance. A comparison shows it.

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
        """Start an episode.

        Args:
            view: What is known at the first step.
            seed: The seed of all random draws. The same seed must give the same decisions.
        """
        _set_notes(self, ())
        vars(self)["unconverged"] = 0  # a subclass may be a frozen dataclass, or may make this a read-only property

    @abstractmethod
    def power(self, view: View) -> float:
        """Decide one step.

        Args:
            view: What is known now.

        Returns:
            The power to ask of the battery, in kW. Charging is positive.
        """

    def act(self, view: View) -> NDArray[np.float32]:
        """Decide one step, for ``env.step``.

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
        """Say something once, as a `Notice` and under the comparison's table.

        Args:
            text: A sentence.
        """
        if text not in self._notes:
            _set_notes(self, (*self._notes, text))
            warnings.warn(f"{type(self).__name__}: {text}", Notice, stacklevel=2)


def notes_of(policy: Policy) -> tuple[str, ...]:
    """What a policy has said in this episode. This is no attribute, since users' subclasses may have any name."""
    return policy._notes


def restate(policy: Policy, old: str, new: str) -> None:
    """Bring a note up to date, such as one with a running count, without a further `Notice`."""
    _set_notes(policy, tuple(new if text == old else text for text in notes_of(policy)))


def _set_notes(policy: Policy, notes: tuple[str, ...]) -> None:
    """Replace a policy's notes, even if its class is a frozen dataclass."""
    object.__setattr__(policy, "_notes", notes)
