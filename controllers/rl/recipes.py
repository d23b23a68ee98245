"""The settings with which each algorithm is trained, the same for every site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ems_gym.env.wrappers import CREDIT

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
    credit: float = CREDIT


def _falling(rate: float) -> Any:
    """A learning rate that falls to zero. A closure would be pickled in a form that only this Python could load."""
    from stable_baselines3.common.utils import LinearSchedule

    return LinearSchedule(rate, 0.0, 1.0)


def _ppo() -> dict[str, Any]:
    from torch.nn import ReLU

    return {
        "n_steps": 64,
        "batch_size": 2048,
        "n_epochs": 4,
        "gamma": _GAMMA,
        "gae_lambda": 0.4,
        "learning_rate": _falling(2e-3),
        "policy_kwargs": {"net_arch": [64, 64], "activation_fn": ReLU},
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
    "ppo": Recipe("PPO", 4_000_000, 256, _ppo, _CHOICES),
    "sac": Recipe("SAC", 700_000, 64, lambda: _off_policy() | {"tau": 0.02, "ent_coef": "auto_0.02"}),
    "dqn": Recipe(
        "DQN",
        2_000_000,
        64,
        lambda: _off_policy() | {"target_update_interval": 6400, "exploration_fraction": 0.3},
        _CHOICES,
    ),
}
