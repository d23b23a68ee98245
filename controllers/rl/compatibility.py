"""Checks that a model will get the same kind of observations and actions that it was trained with."""

from typing import Any

import gymnasium as gym

from controllers.rl.provenance import TrainingOrigin, env_layers
from controllers.rl.wrapped_loop import ActionDecoding
from ems_gym.env.episodes import build_spaces
from ems_gym.env.level_actions import BAND_LEVEL_PARTS, level_parts
from ems_gym.errors import InputError
from ems_gym.model.band import BAND_ACTION_PARTS
from ems_gym.view.settings import Control

_WRAP_ADVICE = "Pass the wrappers that the agent was trained with, as in wrap=lambda env: ..., or wrap=mine.py:wrap."
"""The advice, appended to error messages, to pass the agent's training wrappers through ``wrap=``."""


def has_vec_normalize(wrapped: Any) -> bool:
    """Return whether an environment's stack of wrappers includes a Stable-Baselines3 ``VecNormalize``."""
    return bool(_vec_normalizers(wrapped))


def _vec_normalizers(wrapped: Any) -> list[Any]:
    """Return every Stable-Baselines3 ``VecNormalize`` layer in an environment's stack of wrappers."""
    return [layer for layer in env_layers(wrapped) if hasattr(type(layer), "normalize_obs")]


def trained_control(model: Any, origin: TrainingOrigin) -> Control:
    """Return whether an agent was trained for "power" or "band" control, from its record or its action space."""
    names = getattr(getattr(model, "action_space", None), "names", None)
    is_recorded = any(record.get("control") == "band" for record in origin.environments)
    return "band" if is_recorded or names in (BAND_ACTION_PARTS, BAND_LEVEL_PARTS) else "power"


def check_compatibility(
    model: Any, origin: TrainingOrigin, version: int, wrapped: Any, normalizer: Any, normalize_given: bool
) -> ActionDecoding:
    """Check a model's spaces, wrappers and normalisation against the environment, and return its action decoding.

    ``wrapped`` is ``EMS-v0`` inside the user's wrappers, or ``None`` if none were given. A mismatch raises
    `InputError`.
    """
    control = trained_control(model, origin)
    plain_spaces, parts = build_spaces(version, control), level_parts(control)
    env_observations, env_actions = (
        plain_spaces if wrapped is None else (wrapped.observation_space, wrapped.action_space)
    )
    model_observations, levels = model.observation_space, None
    if isinstance(env_actions, gym.spaces.Box):
        levels = getattr(model.action_space, "levels", None)
    gives_parts = getattr(model.action_space, "names", None) == parts or getattr(levels, "shape", ())[1:] == (
        len(parts),
    )
    has_parts = gives_parts and env_actions.shape == plain_spaces[1].shape
    if model_observations.shape != env_observations.shape:
        hint = "" if origin.environments or version == 2 else " If it learned on version 2, give observation_version=2."
        raise InputError(
            f"The agent observes {model_observations.shape} values, and would get {env_observations.shape}. "
            f"{_WRAP_ADVICE}{hint}"
        )
    if model_observations != env_observations:
        raise InputError(f"The agent observes {model_observations}, and would get {env_observations}. {_WRAP_ADVICE}")
    if levels is None and not has_parts and model.action_space != env_actions:
        raise InputError(
            f"The agent's actions are {model.action_space}, but the environment takes {env_actions}. {_WRAP_ADVICE}"
        )
    _check_normalization(origin, wrapped, normalizer, normalize_given, env_observations.shape)
    if missing := _missing_wrappers(origin.wrappers, wrapped):
        raise InputError(f"The agent's environment is behind {missing}. {_WRAP_ADVICE}")
    if wrapped is None:
        _check_needs_no_wrappers(origin)
    return ActionDecoding(levels, has_parts)


def _missing_wrappers(names: tuple[str, ...], wrapped: Any) -> str:
    """Return, comma-separated, those of the named wrapper classes that are missing from a wrapped environment."""
    present = {type(layer).__name__ for layer in env_layers(wrapped)}
    return ", ".join(name for name in dict.fromkeys(names) if name not in present)


def _check_normalization(
    origin: TrainingOrigin, wrapped: Any, normalizer: Any, normalize_given: bool, shape: tuple[int, ...]
) -> None:
    """Raise `InputError` if the given ``VecNormalize``, or the lack of one, contradicts how the agent was trained."""
    if normalizer is not None and normalizer.observation_space.shape != shape:
        raise InputError(
            f"The VecNormalize is for {normalizer.observation_space.shape} values, not {shape}. If it was inside "
            "other wrappers during training, load it at the same position within wrap=."
        )
    if normalize_given and normalizer is not None and normalizer.norm_obs and origin.saw_raw_observations:
        raise InputError("The agent was trained on observations that were not normalised. Leave normalize= out.")
    if any(layer.obs_rms.count < 1 for layer in _vec_normalizers(wrapped) if layer.norm_obs):
        raise InputError(
            "The VecNormalize in wrap= has no statistics. Load those from training with VecNormalize.load."
        )
    is_normalized = normalizer is not None or normalize_given or has_vec_normalize(wrapped)
    if origin.normalized and not (origin.saw_raw_observations or is_normalized):
        raise InputError(
            "The agent was trained under VecNormalize. Give its saved statistics, as in normalize=statistics.pkl, or "
            "normalize=False if it left the observations alone."
        )


def _check_needs_no_wrappers(origin: TrainingOrigin) -> None:
    """Raise `InputError` if an agent that was given no wrappers shows signs of having been trained with some."""
    if origin.saw_raw_observations is False and not origin.normalized:
        raise InputError(f"The agent last saw observations that were not those of EMS-v0. {_WRAP_ADVICE}")
    if origin.mixed_actions:
        raise InputError(
            "This agent from `ems-gym train` learned actions relative to the rule, and was then fine-tuned, perhaps on "
            "another scale. To run it on the plain actions of EMS-v0, give wrap=lambda env: env."
        )


def setup_warnings(origin: TrainingOrigin, wrapped: Any) -> list[str]:
    """Return warnings about an agent's set-up: unverifiable training dates, and suspect or absent wrappers."""
    messages = []
    if not origin.environments:
        messages.append(
            "The agent does not record what it was trained on, so its battery, step and dates were not checked."
        )
    elif origin.may_have_learned_elsewhere and not origin.unrecorded:
        messages.append(
            "It may have been trained further on days that it does not record, for example after loading, so its dates "
            "were only partly checked. To have them checked, give Agent the model with that environment attached."
        )
    if origin.unrecorded:
        messages.append(
            f"It learned in {origin.unrecorded + 1} environments, and its file has the dates of only the first. "
            "Any others were not checked."
        )
    if any(
        isinstance(layer, gym.wrappers.NormalizeObservation) and layer.obs_rms.count < 1
        for layer in env_layers(wrapped)
    ):
        messages.append("Its NormalizeObservation starts with no statistics. Give it those from training, in wrap=.")
    if any(layer.training and layer.norm_obs for layer in _vec_normalizers(wrapped)):
        messages.append(
            "The VecNormalize in wrap= goes on updating its statistics. To freeze it, set training = False."
        )
    if unknown := _missing_wrappers(origin.other_wrappers, wrapped):
        messages.append(
            f"It ran without {unknown}, which wraps its training environment. If that wrapper changes observations "
            "or actions, this score is wrong: pass the wrapper in wrap=."
        )
    return messages
