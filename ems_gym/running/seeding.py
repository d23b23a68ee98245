"""Seeding the global random generators, so that a run does not depend on what ran before it."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from ems_gym.policy import Policy
from ems_gym.view.view import View

Result = TypeVar("Result")


@contextmanager
def seeded(seed: int, set_up: Callable[[], Result], *, only_torch: bool = False) -> Iterator[Result]:
    """Seed the global generators of ``random``, NumPy and torch for a ``with`` block, and yield ``set_up()``.

    The caller's generators are restored when the block ends. torch is never imported here, because that takes seconds.
    If ``set_up`` imports it, then ``set_up`` is called once more, with torch seeded.
    """
    torch = sys.modules.get("torch")
    torch_state = torch.get_rng_state() if torch else None
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        _seed_generators(seed, only_torch)
        result = set_up()
        if torch is None and sys.modules.get("torch"):
            _seed_generators(seed, only_torch)
            result = set_up()
        yield result
    finally:
        if torch:
            torch.set_rng_state(torch_state)
        if not only_torch:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def reset_with_seed(policy: Policy, view: View, seed: int, *, only_torch: bool = False) -> Iterator[None]:
    """Reset a policy for one run, and keep the global random generators seeded until the ``with`` block ends."""

    def reset() -> None:
        """Clear the policy's notes, and call its ``reset`` with the run's seed."""
        Policy.reset(policy, view)  # clears the notes, which an override may not do
        policy.reset(view, seed=seed)

    with seeded(seed, reset, only_torch=only_torch):
        yield


def _seed_generators(seed: int, only_torch: bool) -> None:
    """Seed torch's global generator if torch is loaded and, unless ``only_torch``, those of NumPy and ``random``."""
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed % 2**64)
    if not only_torch:
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
