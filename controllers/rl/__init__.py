"""Learned agents. Training them is the extra ``ems-gym[rl]``; nothing here imports torch until it is used."""

from importlib import import_module
from typing import Any

from ems_gym.errors import InputError


def stable_baselines() -> Any:
    return _from_the_extra("stable_baselines3", "Such an agent needs Stable-Baselines3.")


def torch_package() -> Any:
    return _from_the_extra("torch", "Training needs PyTorch.")


def _from_the_extra(name: str, need: str) -> Any:
    """The package, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"{need} Install the extra ems-gym[rl]: in a checkout, pip install '.[rl]'.") from None
