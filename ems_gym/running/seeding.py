"""Seeding torch's global generator, from which a stochastic network samples its actions."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ems_gym.policy import Policy
from ems_gym.view.view import View


@contextmanager
def started_with_seed(policy: Policy, view: View, seed: int) -> Iterator[None]:
    """Reset a policy for one run, with torch seeded until the context ends. The caller's generator is then restored.

    torch is never imported here, because that takes seconds and most policies do not need it.
    """
    torch = sys.modules.get("torch")
    state = torch.get_rng_state() if torch else None
    try:
        _reset(policy, view, seed)
        if torch is None and sys.modules.get("torch"):  # the policy imported it while resetting, so it was unseeded
            _reset(policy, view, seed)
        yield
    finally:
        if torch:
            torch.set_rng_state(state)


def _reset(policy: Policy, view: View, seed: int) -> None:
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed % 2**64)
    Policy.reset(policy, view)  # clears the notes, which an override may not do
    policy.reset(view, seed=seed)
