"""The settings with which each algorithm is trained, the same for every site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_GAMMA = 0.985
_CHOICES = (-1, -0.8, -0.65, -0.5, 0, 0.15, 0.3, 0.5, 0.8, 1)


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    steps: int
    environments: int
    settings: Callable[[], dict[str, Any]]
    levels: tuple[float, ...] = ()
    """The relative actions to choose among, or none for continuous ones."""


def _falling(rate: float) -> Any:
    """A learning rate that falls to zero. A closure would be pickled in a form that only this Python could load."""
    from stable_baselines3.common.utils import LinearSchedule

    return LinearSchedule(rate, 0.0, 1.0)


def _ppo() -> dict[str, Any]:
    from torch.nn import ReLU

    return {
        "n_steps": 16,
        "batch_size": 1024,
        "n_epochs": 3,
        "gamma": _GAMMA,
        "gae_lambda": 0.7,
        "learning_rate": _falling(1e-3),
        "policy_kwargs": {"net_arch": [64, 64], "activation_fn": ReLU, "log_std_init": -1.3},
    }


def _off_policy() -> dict[str, Any]:
    return {
        "buffer_size": 500_000,
        "learning_starts": 10_000,
        "batch_size": 512,
        "gamma": _GAMMA,
        "train_freq": 1,
        "learning_rate": _falling(1e-3),
        "policy_kwargs": {"net_arch": [64, 64]},
    }


RECIPES = {
    "ppo": Recipe("PPO", 4_000_000, 256, _ppo),
    "sac": Recipe("SAC", 500_000, 64, lambda: _off_policy() | {"tau": 0.02, "ent_coef": "auto_0.02"}),
    "dqn": Recipe(
        "DQN",
        1_200_000,
        64,
        lambda: _off_policy() | {"target_update_interval": 6400, "exploration_fraction": 0.3},
        _CHOICES,
    ),
}
