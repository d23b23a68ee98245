"""The settings with which each algorithm is trained, the same for every site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_FOLLOWING = [(follow, -1, -1) for follow in (-0.45, -0.25, -0.1, 0, 0.1, 0.3, 0.6)]
_HOLDING = [(0, 1, -1), (0.3, 1, -1)]
_CHARGING = [(0, 1, 0.3), (0, 1, 0.65), (0, 1, 1)]


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    steps: int
    """On up to half a year of data. With more, it takes up to twice as many."""
    environments: int
    settings: Callable[[], dict[str, Any]]
    levels: tuple[tuple[float, ...], ...] = ()
    """The actions to choose among, or none for continuous ones."""
    relative: bool = False
    """Whether its actions are relative to the rule, in place of `LevelActions`."""
    group: int = 1
    """How many environments run the same episodes side by side."""


def _falling(rate: float) -> Any:
    """A learning rate that falls to zero. A closure would be pickled in a form that only this Python could load."""
    from stable_baselines3.common.utils import LinearSchedule

    return LinearSchedule(rate, 0.0, 1.0)


def _ppo() -> dict[str, Any]:
    from torch.nn import ReLU

    return {
        "n_steps": 32,
        "batch_size": 1024,
        "n_epochs": 3,
        "gamma": 0.99,
        "gae_lambda": 0.88,
        "ent_coef": 0.02,  # without it, a level to charge to that sinks below empty is never tried again
        "learning_rate": _falling(2e-3),
        "policy_kwargs": {"net_arch": [64, 64], "activation_fn": ReLU, "log_std_init": -1.7},
    }


def _off_policy() -> dict[str, Any]:
    return {
        "buffer_size": 500_000,
        "learning_starts": 10_000,
        "batch_size": 512,
        "train_freq": 1,
        "gamma": 0.99,
        "learning_rate": _falling(1e-3),
        "policy_kwargs": {"net_arch": [64, 64]},
    }


def _sac() -> dict[str, Any]:
    return _off_policy() | {"tau": 0.02, "ent_coef": "auto_0.02", "target_entropy": -3.0}


def _dqn() -> dict[str, Any]:
    return _off_policy() | {"target_update_interval": 6400, "exploration_fraction": 0.3}


RECIPES = {
    "ppo": Recipe("PPO", 4_000_000, 256, _ppo, group=4),
    "sac": Recipe("SAC", 500_000, 64, _sac, relative=True),
    "dqn": Recipe("DQN", 1_200_000, 64, _dqn, levels=(*_FOLLOWING, *_HOLDING, *_CHARGING)),
}
