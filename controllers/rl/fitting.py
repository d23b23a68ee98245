"""Whether a model would get the observations, and be taken at the actions, that it was trained with."""

from typing import Any

import gymnasium as gym

from controllers.rl.own_loop import Decoding
from controllers.rl.provenance import Origin, layers_of
from ems_gym.env.episodes import plain_spaces
from ems_gym.env.level_actions import PARTS
from ems_gym.errors import InputError

_GIVE_WRAP = "Give the wrappers that it was trained behind, as in wrap=lambda env: ..., or wrap=mine.py:wrap."


def has_vec_normalize(wrapped: Any) -> bool:
    return bool(_vec_normalizers(wrapped))


def _vec_normalizers(wrapped: Any) -> list[Any]:
    return [layer for layer in layers_of(wrapped) if hasattr(type(layer), "normalize_obs")]


def check_fit(
    model: Any, origin: Origin, version: int, wrapped: Any, normalizer: Any, says_normalization: bool
) -> Decoding:
    """Refuse a model that does not fit ``EMS-v0`` as it is ``wrapped``, if at all."""
    seen, taken = plain_spaces(version) if wrapped is None else (wrapped.observation_space, wrapped.action_space)
    observed, levels = model.observation_space, None
    if isinstance(taken, gym.spaces.Box):
        levels = getattr(model.action_space, "levels", None)
    gives_parts = getattr(model.action_space, "names", None) == PARTS or getattr(levels, "ndim", 0) == 2
    has_parts = gives_parts and taken.shape == (1,)
    if observed.shape != seen.shape:
        hint = "" if origin.environments or version == 2 else " If it learned on version 2, give observation_version=2."
        raise InputError(f"The agent observes {observed.shape} values, and would get {seen.shape}. {_GIVE_WRAP}{hint}")
    if observed != seen:
        raise InputError(f"The agent observes {observed}, and would get {seen}. {_GIVE_WRAP}")
    if levels is None and not has_parts and model.action_space != taken:
        raise InputError(f"The agent's actions are {model.action_space}, but {taken} are taken. {_GIVE_WRAP}")
    _check_normalization(origin, wrapped, normalizer, says_normalization, seen.shape)
    if missing := _not_given(origin.wrappers, wrapped):
        raise InputError(f"The agent's environment is behind {missing}. {_GIVE_WRAP}")
    if wrapped is None:
        _check_needs_no_wrappers(origin)
    return Decoding(levels, has_parts)


def _not_given(names: tuple[str, ...], wrapped: Any) -> str:
    given = {type(layer).__name__ for layer in layers_of(wrapped)}
    return ", ".join(name for name in dict.fromkeys(names) if name not in given)


def _check_normalization(origin: Origin, wrapped: Any, normalizer: Any, is_said: bool, shape: tuple[int, ...]) -> None:
    if normalizer is not None and normalizer.observation_space.shape != shape:
        raise InputError(
            f"The VecNormalize is for {normalizer.observation_space.shape} values, not {shape}. If it lay beneath "
            "other wrappers, load it there within wrap=."
        )
    if is_said and normalizer is not None and normalizer.norm_obs and origin.saw_raw_observations:
        raise InputError("The agent was trained on observations that were not normalised. Leave normalize= out.")
    if any(layer.obs_rms.count < 1 for layer in _vec_normalizers(wrapped) if layer.norm_obs):
        raise InputError(
            "The VecNormalize in wrap= has no statistics. Load those from training with VecNormalize.load."
        )
    is_normalized = normalizer is not None or is_said or has_vec_normalize(wrapped)
    if origin.normalized and not (origin.saw_raw_observations or is_normalized):
        raise InputError(
            "The agent was trained under VecNormalize. Give its saved statistics, as in normalize=statistics.pkl, or "
            "normalize=False if it left the observations alone."
        )


def _check_needs_no_wrappers(origin: Origin) -> None:
    if origin.saw_raw_observations is False and not origin.normalized:
        raise InputError(f"The agent last saw observations that were not those of EMS-v0. {_GIVE_WRAP}")
    if origin.mixed_actions:
        raise InputError(
            "This agent from `ems-gym train` learned actions relative to the rule, and was then fine-tuned, perhaps on "
            "another scale. To run it on the plain actions of EMS-v0, give wrap=lambda env: env."
        )


def doubts(origin: Origin, wrapped: Any) -> list[str]:
    """What could not be checked, or may not be meant."""
    found = []
    if not origin.environments:
        found.append("It does not say what it was trained on, so its battery, step and dates were not checked.")
    elif origin.may_have_learned_elsewhere and not origin.unrecorded:
        found.append(
            "It may have been trained further on days that it does not record, for example after loading, so its dates "
            "were only partly checked. To have them checked, give Agent the model with that environment attached."
        )
    if origin.unrecorded:
        found.append(
            f"It learned in {origin.unrecorded + 1} environments, and its file has the dates of only the first. "
            "Any others were not checked."
        )
    if any(isinstance(one, gym.wrappers.NormalizeObservation) and one.obs_rms.count < 1 for one in layers_of(wrapped)):
        found.append("Its NormalizeObservation starts with no statistics. Give it those from training, in wrap=.")
    if any(layer.training and layer.norm_obs for layer in _vec_normalizers(wrapped)):
        found.append("The VecNormalize in wrap= goes on updating its statistics. To freeze it, set training = False.")
    if unknown := _not_given(origin.other_wrappers, wrapped):
        found.append(
            f"It ran without {unknown}, which its environment is behind. If that changes observations or actions, "
            "this score is wrong: give it in wrap=."
        )
    return found
