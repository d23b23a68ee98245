"""The hyperparameters of PPO, SAC and DQN, which are the same for every site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_FOLLOW_ACTIONS = [(follow, -1, -1) for follow in (-0.45, -0.25, -0.1, 0, 0.1, 0.3, 0.6)]
"""DQN's discrete actions that only follow the expected net load, as (follow, hold, charge) level actions."""
_HOLD_ACTIONS = [(0, 1, -1), (0.3, 1, -1)]
"""DQN's discrete actions that store a surplus but never discharge, as (follow, hold, charge) level actions."""
_CHARGE_ACTIONS = [(0, 1, 0.3), (0, 1, 0.65), (0, 1, 1)]
"""DQN's discrete actions that charge to 30, 65 or 100 % of usable energy, as (follow, hold, charge) level actions."""
BAND_CHOICES = (
    *((-1, -1, -1, cap) for cap in (-0.4, 0, 0.4)),
    *((1, level, -1, 0) for level in (-1, 0.3, 0.65, 1)),
    (-1, -1, 1, 0),
)
"""DQN's discrete actions under band control, as (hold, charge, export, cap) level actions.

They are self-consumption under three import caps, holding, charging to three levels, and exporting.
"""


@dataclass(frozen=True)
class Recipe:
    """The training configuration of one Stable-Baselines3 algorithm: steps, environments, hyperparameters, actions."""

    algorithm: str
    steps: int
    """The default number of training steps for up to half a year of data. More data raises this by up to twofold."""
    environments: int
    settings: Callable[[], dict[str, Any]]
    levels: tuple[tuple[float, ...], ...] = ()
    """The discrete actions to choose among, or an empty tuple for continuous actions."""
    relative: bool = False
    """Whether actions are relative to the self-consumption rule, instead of using `LevelActions`. Bands never are."""
    group: int = 1
    """The number of parallel environments that run identical episodes."""


def _linear_decay(rate: float) -> Any:
    """Return a learning-rate schedule that decays linearly from the given rate to zero.

    A closure is avoided, because it would be pickled in a form that only the same Python version could load.
    """
    from stable_baselines3.common.utils import LinearSchedule

    return LinearSchedule(rate, 0.0, 1.0)


def _ppo_settings() -> dict[str, Any]:
    """Return the hyperparameters for training PPO, as keyword arguments for Stable-Baselines3."""
    from torch.nn import ReLU

    return {
        "n_steps": 32,
        "batch_size": 1024,
        "n_epochs": 3,
        "gamma": 0.99,
        "gae_lambda": 0.88,
        "ent_coef": 0.02,  # without an entropy bonus, a charge level that drifts below empty is never explored again
        "learning_rate": _linear_decay(2e-3),
        "policy_kwargs": {"net_arch": [64, 64], "activation_fn": ReLU, "log_std_init": -1.7},
    }


def _off_policy_settings() -> dict[str, Any]:
    """Return the hyperparameters that SAC and DQN share, as keyword arguments for Stable-Baselines3."""
    return {
        "buffer_size": 500_000,
        "learning_starts": 10_000,
        "batch_size": 512,
        "train_freq": 1,
        "gamma": 0.99,
        "learning_rate": _linear_decay(1e-3),
        "policy_kwargs": {"net_arch": [64, 64]},
    }


def _sac_settings() -> dict[str, Any]:
    """Return the hyperparameters for training SAC, as keyword arguments for Stable-Baselines3."""
    return _off_policy_settings() | {"tau": 0.02, "ent_coef": "auto_0.02", "target_entropy": -3.0}


def _dqn_settings() -> dict[str, Any]:
    """Return the hyperparameters for training DQN, as keyword arguments for Stable-Baselines3."""
    return _off_policy_settings() | {"target_update_interval": 6400, "exploration_fraction": 0.3}


RECIPES = {
    "ppo": Recipe("PPO", 4_000_000, 256, _ppo_settings, group=4),
    "sac": Recipe("SAC", 500_000, 64, _sac_settings, relative=True),
    "dqn": Recipe("DQN", 1_200_000, 64, _dqn_settings, levels=(*_FOLLOW_ACTIONS, *_HOLD_ACTIONS, *_CHARGE_ACTIONS)),
}
"""The training configuration of each Stable-Baselines3 algorithm, keyed by "ppo", "sac" and "dqn"."""
