"""Detecting what a model was trained on, from the provenance record that ``EMS-v0`` spaces carry into saved models."""

import copy
import hashlib
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from controllers.rl import sb3_internals
from controllers.rl.relative import RelativeActions
from ems_gym.env.wrappers import DiscreteActions, LevelActions, VectorDiscreteActions, VectorLevelActions
from ems_gym.errors import InputError
from ems_gym.model.battery import Battery
from ems_gym.view import observation
from ems_gym.view.observation_2 import check_observation_version
from ems_gym.view.view import View

Provenance = dict[str, Any]
"""A training environment's record of its dates, battery, step and other settings, as stored on its spaces."""
_TRANSFORMING_WRAPPERS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)
"""The Gymnasium base classes of the wrappers that change observations or actions."""
_LIBRARY_PACKAGES = ("gymnasium", "stable_baselines3", "sb3_contrib", "ems_gym", "controllers")
"""The top-level packages whose wrappers count as library code, so that they are not reported as unknown wrappers."""
_BUILT_IN_ACTION_WRAPPERS = (DiscreteActions, VectorDiscreteActions, LevelActions, VectorLevelActions)
"""ems-gym's own action wrappers, which `Agent` reproduces by itself, so that users need not pass them in ``wrap=``."""


@dataclass(frozen=True)
class TrainingOrigin:
    """What is known about a model's training: its environments, wrappers, normalisation and kind of actions."""

    environments: tuple[Provenance, ...] = ()
    unrecorded: int = 0
    """The number of further training environments about which nothing is recorded."""
    wrappers: tuple[str, ...] = ()
    """The names of the attached environment's wrappers that change observations or actions, except ems-gym's own."""
    other_wrappers: tuple[str, ...] = ()
    """The names of user-defined wrappers that may change observations or actions, or only the reward."""
    saw_raw_observations: bool | None = None
    """Whether the model's last observations were unscaled, or ``None`` if it kept no observation to judge by."""
    normalized: bool = False
    relative_actions: bool = False
    mixed_actions: bool = False
    """Whether the model was trained on relative actions, and then trained further on another kind."""
    may_have_learned_elsewhere: bool = False
    """Whether the model's last training may have been in an environment that is not among ``environments``."""

    @property
    def has_all_days(self) -> bool:
        """Whether the recorded environments cover every day that the model was trained on, as far as is known."""
        return bool(self.environments) and not self.unrecorded and not self.may_have_learned_elsewhere


def infer_training_origin(model: Any) -> TrainingOrigin:
    """Work out what a Stable-Baselines3 model was trained on, from its saved record and any attached environment."""
    saved_record, env = getattr(model.observation_space, "provenance", None), model.get_env()
    attached = _provenance_records(env) if env is not None else []
    last_seen = sb3_internals.last_observations(model)
    count = len(last_seen) if isinstance(last_seen, np.ndarray) else 1
    relative = bool(saved_record and saved_record.get("relative_actions"))
    complete = bool(attached) or saved_record is None or relative or saved_record.get("all_environments")
    layers = env_layers(env)
    still_relative = any(isinstance(layer, RelativeActions) for layer in layers)
    digest = (saved_record or {}).get("weights")
    is_as_trained = digest is not None and digest == weights_digest(model)  # by `train`, which never normalises
    has_learned_more = _seems_trained_further(model, count) if digest is None else not is_as_trained
    mixed = relative and not still_relative and has_learned_more
    has_learned_there = last_seen is not None  # attaching an environment clears the last observations
    environments = tuple(
        copy.deepcopy([item for item in [saved_record, *(attached if has_learned_there else [])] if item])
    )
    is_unchanged_from_train = (digest is not None or relative) and not has_learned_more
    # A loaded model keeps the record that was saved with it, which does not cover any later training.
    is_up_to_date = (bool(attached) and has_learned_there) or _was_last_trained_in_first_environment(model)
    return TrainingOrigin(
        environments=environments,
        unrecorded=0 if complete else count - 1,
        wrappers=tuple(
            type(item).__name__
            for item in layers
            if isinstance(item, _TRANSFORMING_WRAPPERS) and not isinstance(item, _BUILT_IN_ACTION_WRAPPERS)
        ),
        other_wrappers=tuple(type(item).__name__ for item in layers if _is_unknown_wrapper(item)),
        saw_raw_observations=_are_raw_observations(last_seen),
        normalized=sb3_internals.learned_under_vec_normalize(model) and not is_as_trained,
        relative_actions=relative and not mixed,
        mixed_actions=mixed,
        may_have_learned_elsewhere=not (is_unchanged_from_train or is_up_to_date),
    )


def _was_last_trained_in_first_environment(model: Any) -> bool:
    """Return whether a model's last ``learn`` call used its original environment, judging by the times of resets.

    ``learn`` resets a new environment immediately, so a later reset, such as for an evaluation, is no evidence. A call
    that continues in the same environment without a reset still counts if an episode ends within a second.
    """
    began, times = model.start_time / 1e9, getattr(model.observation_space, "reset_times", {})
    return any(times.get(second, 0.0) >= began for second in (int(began), int(began) + 1))


def weights_digest(model: Any) -> str:
    """Return the SHA-256 of a Stable-Baselines3 model's policy weights, in hexadecimal."""
    return hashlib.sha256(model.policy.parameters_to_vector().tobytes()).hexdigest()


def _seems_trained_further(model: Any, environments: int) -> bool:
    """Guess whether an agent that `train` saved without a hash of its weights has been fine-tuned since.

    `train` used a known number of environments, called ``learn`` once, and logged no episodes.
    """
    counts_used_by_train = {1, 64, 256}
    has_learned_again = sb3_internals.continued_step_count(model) or model.ep_info_buffer
    learned_in_one = environments == 1 and sb3_internals.last_observations(model) is not None
    return bool(has_learned_again or learned_in_one or environments not in counts_used_by_train)


def _provenance_records(env: Any) -> list[Provenance]:
    """Return the provenance record of every environment inside a ``VecEnv``, read from beneath any wrappers."""
    found = [getattr(env.unwrapped.observation_space, "provenance", None)]
    if not hasattr(env.unwrapped, "env") and not getattr(env.unwrapped, "closed", False):
        found += [getattr(item, "provenance", None) for item in _sub_env_spaces(env.unwrapped)]
    return [item for item in found if item]


def _sub_env_spaces(env: Any) -> list[Any]:
    """Return the observation space of each sub-environment of a Stable-Baselines3 ``VecEnv``."""
    if hasattr(env, "envs"):
        return [sub_env.unwrapped.observation_space for sub_env in env.envs]
    return env.get_attr("observation_space")


def env_layers(env: Any) -> list[Any]:
    """List an environment and every wrapper and environment inside it, outermost first, within this process only."""
    layers = [] if env is None else [env]
    for layer in layers:
        attributes = vars(layer)  # a wrapper's `__getattr__` would forward the lookup to the wrapped env
        layers += [
            *attributes.get("envs", ()),
            *(attributes[name] for name in ("venv", "env") if attributes.get(name) is not None),
        ]
    return layers


def _is_unknown_wrapper(layer: Any) -> bool:
    """Return whether a layer is a user-defined wrapper whose base class does not reveal what the wrapper changes."""
    is_wrapper = isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper) or "venv" in vars(layer)
    says_what_it_changes = isinstance(
        layer, (*_TRANSFORMING_WRAPPERS, gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    )
    package = type(layer).__module__.partition(".")[0]
    return is_wrapper and not says_what_it_changes and package not in _LIBRARY_PACKAGES


def _are_raw_observations(last_seen: Any) -> bool | None:
    """Return whether a model's last observations are unscaled ``EMS-v0`` ones, or ``None`` if that cannot be told.

    The sine and cosine of the time of day lie on the unit circle, and any rescaling moves them off it. Every offset is
    tried, because stacked frames and added features may come before or after the original entries.
    """
    size = len(observation.NAMES)
    if not isinstance(last_seen, np.ndarray) or last_seen[0].size < size:
        return None
    flat, clock = last_seen.reshape(len(last_seen), -1), [observation.NAMES.index(f"clock_{f}") for f in ("sin", "cos")]
    radii = [np.hypot(*flat[:, first : first + size][:, clock].T) for first in range(flat.shape[1] - size + 1)]
    return any(np.allclose(radius, 1, atol=1e-4) for radius in radii)


def observation_version_of(origin: TrainingOrigin, given: int) -> int:
    """Return the observation version that a model was trained on, or the given version if none is recorded.

    A conflict between the two raises `InputError`, unless the given version is 1, which is only the default.
    """
    recorded = next((check_observation_version(record["observation_version"]) for record in origin.environments), given)
    if given not in (1, recorded):
        raise InputError(f"The agent was trained with observation version {recorded}. Leave observation_version out.")
    return recorded


def check_settings(origin: TrainingOrigin, view: View) -> None:
    """Raise `InputError` unless the episode's battery, step and information match one of the training environments."""
    current = _comparable_settings(asdict(view.battery), view.step_hours * 3600, view.information)
    mismatches = []
    for record in origin.environments:
        for step_seconds in record.get("all_step_seconds", [record["step_seconds"]]):
            trained = _comparable_settings(record["battery"], step_seconds, record["information"])
            mismatches.append(
                [f"{name} {value} (here {current[name]})" for name, value in trained.items() if value != current[name]]
            )
    if mismatches and all(mismatches):
        raise InputError(f"The agent was trained with {'; '.join(mismatches[0])}. Use those settings, or train anew.")


def _comparable_settings(battery: dict[str, Any], step_seconds: float, information: str) -> dict[str, Any]:
    """Return the battery parameters, step length and information setting that must match between training and use.

    The keys are labels for the error message. A battery parameter that an earlier release did not record takes its
    default value.
    """
    equipment = asdict(Battery()) | battery
    return {
        **{f"the battery's {name}": value for name, value in equipment.items() if name != "initial_kwh"},
        "a step in minutes of": round(step_seconds / 60, 6),
        "information": information,
    }
