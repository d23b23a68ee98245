"""Stable-Baselines3 agents. This is the extra ``ems-gym[rl]``; nothing here imports torch until it is used."""

from importlib import import_module
from typing import Any

from ems_gym.errors import InputError


def stable_baselines() -> Any:
    """The Stable-Baselines3 package, or an error that says how to get it."""
    try:
        return import_module("stable_baselines3")
    except ImportError:
        raise InputError(
            "Agents need Stable-Baselines3. Install the extra ems-gym[rl]: in a checkout, pip install '.[rl]'."
        ) from None
