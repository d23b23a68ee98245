"""Read access to private attributes of Stable-Baselines3 models. No other module may use those attributes.

The attributes show how a saved model was trained, and have no public equivalent. ``pyproject.toml`` sets an upper
bound on the version, and ``tests/controllers/rl/test_sb3_internals.py`` checks each attribute. If a later version drops
one, its function here reports that nothing is known, and the agent still runs.
"""

from typing import Any


def last_observations(model: Any) -> Any:
    """Return a Stable-Baselines3 model's last observation from each of its training environments.

    The result is ``None`` if the model has not been trained since an environment was attached.
    """
    return getattr(model, "_last_obs", None)


def learned_under_vec_normalize(model: Any) -> bool:
    """Return whether a Stable-Baselines3 model was trained under ``VecNormalize``.

    Only then does a model keep an unnormalised copy of its last observation.
    """
    return getattr(model, "_last_original_obs", None) is not None


def continued_step_count(model: Any) -> bool:
    """Return whether a Stable-Baselines3 model's last ``learn`` call continued the step count of an earlier call."""
    return bool(getattr(model, "_num_timesteps_at_start", 0))
