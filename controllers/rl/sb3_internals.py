"""The private attributes of Stable-Baselines3's models that we read. No other module may touch one.

They show how a saved model was trained, and have no public equivalent. ``pyproject.toml`` sets an upper bound on the
version, and ``tests/controllers/rl/test_sb3_internals.py`` checks each of them. If a later version drops one, the
function here reports that nothing is known, and the agent still runs.
"""

from typing import Any


def last_observations(model: Any) -> Any:
    """The last observation of each training environment. ``None`` if it has not learned since one was attached."""
    return getattr(model, "_last_obs", None)


def learned_under_vec_normalize(model: Any) -> bool:
    """Whether the model kept an unnormalised observation, which it does only under ``VecNormalize``."""
    return getattr(model, "_last_original_obs", None) is not None


def continued_step_count(model: Any) -> bool:
    """Whether its last call of ``learn`` went on counting from an earlier one."""
    return bool(getattr(model, "_num_timesteps_at_start", 0))
