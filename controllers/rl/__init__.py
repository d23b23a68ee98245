"""Learned agents. Training needs the extra ``ems-gym[rl]``, and torch is imported only when it is first used."""

from importlib import import_module
from typing import Any

from ems_gym.errors import InputError


def import_stable_baselines() -> Any:
    """Import and return Stable-Baselines3, or raise `InputError` with installation instructions."""
    return _import_rl_dependency("stable_baselines3", "This kind of agent needs Stable-Baselines3.")


def import_torch() -> Any:
    """Import and return PyTorch, or raise `InputError` with installation instructions."""
    return _import_rl_dependency("torch", "Training needs PyTorch.")


def _import_rl_dependency(name: str, reason: str) -> Any:
    """Import a package of the optional ``ems-gym[rl]`` extra, or raise `InputError` that says how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"{reason} Install the extra ems-gym[rl]: in a checkout, pip install '.[rl]'.") from None
