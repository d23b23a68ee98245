"""What a model was trained on. Every space of ``EMS-v0`` carries that, and is saved with the model."""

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
from ems_gym.view.observation_2 import check_version
from ems_gym.view.view import View

Provenance = dict[str, Any]
_CHANGING = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)
_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "ems_gym", "controllers")
_KNOWN = (DiscreteActions, VectorDiscreteActions, LevelActions, VectorLevelActions)


@dataclass(frozen=True)
class Origin:
    """What can be told of a model's training."""

    environments: tuple[Provenance, ...] = ()
    unrecorded: int = 0
    """How many more environments it ran in, of which nothing is known."""
    wrappers: tuple[str, ...] = ()
    """The wrappers on its attached environment that change observations or actions, other than ours."""
    other_wrappers: tuple[str, ...] = ()
    """Those that may change them, or may change only the reward."""
    saw_raw_observations: bool | None = None
    """``None`` if it has kept no observation to tell by."""
    normalized: bool = False
    relative_actions: bool = False
    mixed_actions: bool = False
    """Whether it was trained on relative actions, and then further on others."""
    may_have_learned_elsewhere: bool = False
    """Whether its last training may have been in an environment that is not among ``environments``."""

    @property
    def has_all_days(self) -> bool:
        """Whether ``environments`` holds every day that it was trained on, as far as can be told."""
        return bool(self.environments) and not self.unrecorded and not self.may_have_learned_elsewhere


def origin_of(model: Any) -> Origin:
    """From the model itself, and from its environment if that is attached."""
    own, env = getattr(model.observation_space, "provenance", None), model.get_env()
    attached = _provenances(env) if env is not None else []
    last_seen = sb3_internals.last_observations(model)
    count = len(last_seen) if isinstance(last_seen, np.ndarray) else 1
    relative = bool(own and own.get("relative_actions"))
    complete = bool(attached) or own is None or relative or own.get("all_environments")
    layers = layers_of(env)
    still_relative = any(isinstance(layer, RelativeActions) for layer in layers)
    digest = (own or {}).get("weights")
    is_as_trained = digest is not None and digest == weights_digest(model)  # by `train`, which never normalises
    has_learned_more = _seems_trained_further(model, count) if digest is None else not is_as_trained
    mixed = relative and not still_relative and has_learned_more
    has_learned_there = last_seen is not None  # attaching an environment clears it
    environments = tuple(copy.deepcopy([one for one in [own, *(attached if has_learned_there else [])] if one]))
    is_unchanged_from_train = (digest is not None or relative) and not has_learned_more
    # A loaded model keeps the record that was saved with it, which knows nothing of any training since.
    is_up_to_date = (bool(attached) and has_learned_there) or _was_last_trained_in_first_environment(model)
    return Origin(
        environments=environments,
        unrecorded=0 if complete else count - 1,
        wrappers=tuple(
            type(one).__name__ for one in layers if isinstance(one, _CHANGING) and not isinstance(one, _KNOWN)
        ),
        other_wrappers=tuple(type(one).__name__ for one in layers if _is_unknown_wrapper(one)),
        saw_raw_observations=_is_raw(last_seen),
        normalized=sb3_internals.learned_under_vec_normalize(model) and not is_as_trained,
        relative_actions=relative and not mixed,
        mixed_actions=mixed,
        may_have_learned_elsewhere=not (is_unchanged_from_train or is_up_to_date),
    )


def _was_last_trained_in_first_environment(model: Any) -> bool:
    """Whether the environment that the model was built on began an episode when ``learn`` was last called.

    ``learn`` resets a new environment at once. A later reset, as for an evaluation, shows nothing. A call that goes on
    in the same environment without a reset still counts if an episode ends within a second.
    """
    began, times = model.start_time / 1e9, getattr(model.observation_space, "reset_times", {})
    return any(times.get(second, 0.0) >= began for second in (int(began), int(began) + 1))


def weights_digest(model: Any) -> str:
    return hashlib.sha256(model.policy.parameters_to_vector().tobytes()).hexdigest()


def _seems_trained_further(model: Any, environments: int) -> bool:
    """An agent that `train` saved without a digest ran a known number of environments, once, and logged no episodes."""
    as_train_does = {1, 64, 256}
    has_learned_again = sb3_internals.continued_step_count(model) or model.ep_info_buffer
    learned_in_one = environments == 1 and sb3_internals.last_observations(model) is not None
    return bool(has_learned_again or learned_in_one or environments not in as_train_does)


def _provenances(env: Any) -> list[Provenance]:
    """The provenance of every environment within a ``VecEnv``, from below any wrapper."""
    found = [getattr(env.unwrapped.observation_space, "provenance", None)]
    if not hasattr(env.unwrapped, "env") and not getattr(env.unwrapped, "closed", False):
        found += [getattr(one, "provenance", None) for one in _spaces_within(env.unwrapped)]
    return [one for one in found if one]


def _spaces_within(env: Any) -> list[Any]:
    if hasattr(env, "envs"):
        return [one.unwrapped.observation_space for one in env.envs]
    return env.get_attr("observation_space")


def layers_of(env: Any) -> list[Any]:
    """An environment and all that it wraps, as far as they are in this process."""
    layers = [] if env is None else [env]
    for layer in layers:
        inside = vars(layer)  # a wrapper's `__getattr__` would pass the question on to what it wraps
        layers += [*inside.get("envs", ()), *(inside[name] for name in ("venv", "env") if inside.get(name) is not None)]
    return layers


def _is_unknown_wrapper(layer: Any) -> bool:
    """A wrapper of the user's own, of no kind that says what it changes."""
    is_wrapper = isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper) or "venv" in vars(layer)
    says_what_it_changes = isinstance(layer, (*_CHANGING, gym.RewardWrapper, gym.vector.VectorRewardWrapper))
    home = type(layer).__module__.partition(".")[0]
    return is_wrapper and not says_what_it_changes and home not in _LIBRARIES


def _is_raw(last_seen: Any) -> bool | None:
    """A model keeps its last observations. In ours the clock lies on a circle, which any rescaling undoes.

    Stacked frames and added features come before or after ours.
    """
    size = len(observation.NAMES)
    if not isinstance(last_seen, np.ndarray) or last_seen[0].size < size:
        return None
    flat, clock = last_seen.reshape(len(last_seen), -1), [observation.NAMES.index(f"clock_{f}") for f in ("sin", "cos")]
    radii = [np.hypot(*flat[:, first : first + size][:, clock].T) for first in range(flat.shape[1] - size + 1)]
    return any(np.allclose(radius, 1, atol=1e-4) for radius in radii)


def observation_version_of(origin: Origin, given: int) -> int:
    """That which it was trained on, if it says so. A ``given`` 1 is only the default."""
    own = next((check_version(one["observation_version"]) for one in origin.environments), given)
    if given not in (1, own):
        raise InputError(f"The agent was trained with observation version {own}. Leave observation_version out.")
    return own


def check_settings(origin: Origin, view: View) -> None:
    """Refuse an episode unlike every one that the model was trained on."""
    now = _facts(asdict(view.battery), view.step_hours * 3600, view.information)
    mismatches = []
    for one in origin.environments:
        for step_seconds in one.get("all_step_seconds", [one["step_seconds"]]):
            then = _facts(one["battery"], step_seconds, one["information"])
            mismatches.append([f"{name} {was} (here {now[name]})" for name, was in then.items() if was != now[name]])
    if mismatches and all(mismatches):
        raise InputError(f"The agent was trained with {'; '.join(mismatches[0])}. Use those settings, or train anew.")


def _facts(battery: dict[str, Any], step_seconds: float, information: str) -> dict[str, Any]:
    """What an earlier release did not record of the battery had its default."""
    equipment = asdict(Battery()) | battery
    return {
        **{f"the battery's {name}": value for name, value in equipment.items() if name != "initial_kwh"},
        "a step in minutes of": round(step_seconds / 60, 6),
        "information": information,
    }
