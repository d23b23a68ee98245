"""Whether a model would get the observations, and be taken at the actions, that it was trained with."""

from typing import Any

import gymnasium as gym

from controllers.rl.provenance import Origin, layers_of
from ems_gym.env.episodes import plain_spaces
from ems_gym.errors import InputError

_GIVE_WRAP = "Give the wrappers that it was trained behind, as in wrap=lambda env: ..., or wrap=mine.py:wrap."


def has_vec_normalize(wrapped: Any) -> bool:
    return any(hasattr(type(layer), "normalize_obs") for layer in layers_of(wrapped))


def check_fit(model: Any, origin: Origin, wrapped: Any, normalizer: Any, says_normalization: bool) -> Any:
    """Refuse a model that does not fit ``EMS-v0`` as it is ``wrapped``, if at all.

    Returns the levels of its `DiscreteActions`, where those are still to be applied.
    """
    seen, taken = plain_spaces() if wrapped is None else (wrapped.observation_space, wrapped.action_space)
    observed, levels = model.observation_space, None
    if isinstance(taken, gym.spaces.Box):
        levels = getattr(model.action_space, "levels", None)
    if observed.shape != seen.shape:
        raise InputError(f"The agent observes {observed.shape} values, and would get {seen.shape}. {_GIVE_WRAP}")
    if observed != seen:
        raise InputError(f"The agent observes {observed}, and would get {seen}. {_GIVE_WRAP}")
    if levels is None and model.action_space != taken:
        raise InputError(f"The agent's actions are {model.action_space}, but {taken} are taken. {_GIVE_WRAP}")
    if normalizer is not None and normalizer.observation_space.shape != seen.shape:
        raise InputError(f"The VecNormalize is for {normalizer.observation_space.shape} values, not {seen.shape}.")

    is_normalized = normalizer is not None or says_normalization or has_vec_normalize(wrapped)
    if origin.normalized and not (origin.saw_raw_observations or is_normalized):
        raise InputError(
            "The agent was trained under VecNormalize. Give its saved statistics, as in normalize=statistics.pkl, or "
            "normalize=False if it left the observations alone."
        )
    if wrapped is None:
        _check_needs_no_wrappers(origin)
    return levels


def _check_needs_no_wrappers(origin: Origin) -> None:
    if origin.wrappers:
        raise InputError(f"The agent's environment is behind {', '.join(dict.fromkeys(origin.wrappers))}. {_GIVE_WRAP}")
    if not (origin.saw_raw_observations or origin.normalized):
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
    if origin.unrecorded:
        found.append(
            f"It learned in {origin.unrecorded + 1} environments, and its file has the dates of only the first. "
            "Any others were not checked."
        )
    if any(isinstance(one, gym.wrappers.NormalizeObservation) and one.obs_rms.count < 1 for one in layers_of(wrapped)):
        found.append("Its NormalizeObservation starts with no statistics. Give it those from training, in wrap=.")
    return found
