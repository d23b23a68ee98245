"""A trained model from memory or from a file, and the file names of an agent that was trained once per seed."""

import glob
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from controllers.rl import saved
from controllers.rl.gradient.network import PolicyNetwork, load_network
from controllers.rl.provenance import TrainingOrigin, infer_training_origin, observation_version_of
from ems_gym.errors import InputError
from ems_gym.running.agent_log import TrainingRecord

SEED_FIELD = "{seed}"
"""The placeholder in an agent's file path that is replaced by the seed of each run."""


class TrainedModel:
    """A function, gradient-learner network or Stable-Baselines3 model, with what is known about its training.

    The object holds the contents of its files, so that it can be sent to a worker that shares no disk. The arguments
    are those of `Agent`.
    """

    def __init__(self, model: Any, path: str | None, normalize: Any, observation_version: int) -> None:
        self.function: Callable[[Any], Any] | None = None
        self.network: PolicyNetwork | None = None
        self.origin = TrainingOrigin()
        self._archive, self._algorithm = b"", None
        self._loaded: Any = None
        if path is not None:
            self._load_file(path)
        elif is_sb3_model(model):
            self._archive, self._algorithm, self.origin = (
                saved.serialise_model(model),
                type(model),
                infer_training_origin(model),
            )
            normalize = model.get_vec_normalize_env() if normalize is None else normalize
        else:
            self.function = model
        self.pickled_normalizer = (
            b"" if normalize is None or normalize is False else saved.pickled_normalizer(normalize)
        )
        self.observation_version = observation_version_of(self.origin, observation_version)
        spans = [span for environment in self.origin.environments for span in environment["dates"]]
        agent_id = hashlib.sha256(self._archive).hexdigest() if self._archive else "a function"
        self.training = TrainingRecord.of(agent_id, spans, self.origin.has_all_days)

    def _load_file(self, path: str) -> None:
        """Load a gradient-learner network or a Stable-Baselines3 model from a file, along with its training origin."""
        self._archive = saved.read_archive(path)
        self.network = load_network(self._archive, path)
        if self.network is None:
            self._algorithm = saved.detect_algorithm(self._archive, path)
            self.origin = infer_training_origin(self.sb3_model())
        else:
            self.origin = TrainingOrigin((self.network.provenance,))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": None}

    def sb3_model(self) -> Any:
        """Return the Stable-Baselines3 model, loaded on first use, or ``None`` for a function or a gradient network."""
        if self._loaded is None and self._algorithm is not None:
            self._loaded = saved.load_model(self._algorithm, self._archive)
        return self._loaded


def is_sb3_model(model: Any) -> bool:
    """Return whether an object is a Stable-Baselines3 or sb3-contrib model, without importing either package."""
    return hasattr(model, "get_vec_normalize_env")


def is_seed_pattern(path: object) -> bool:
    """Return whether a path contains the ``{seed}`` placeholder and is not the literal name of an existing file."""
    return isinstance(path, str | Path) and SEED_FIELD in str(path) and not Path(path).is_file()


def with_seed(path: Any, seed: int) -> Any:
    """Replace the ``{seed}`` placeholder in a path with a seed. Return any other value unchanged."""
    return str(path).replace(SEED_FIELD, str(seed)) if is_seed_pattern(path) else path


def seeds_with_files(pattern: str) -> list[int]:
    """Return the sorted seeds for which a ``{seed}`` path names an existing file, or raise `InputError` if none does.

    As with any agent path, ".zip" may be left out.
    """
    parts = pattern.split(SEED_FIELD)
    regex = re.compile(r"(0|[1-9][0-9]*)".join(map(re.escape, parts)) + r"(?:\.zip)?")
    matches = map(regex.fullmatch, glob.glob("[0-9]*".join(map(glob.escape, parts)) + "*"))
    seeds = sorted({int(match[1]) for match in matches if match and len(set(match.groups())) == 1})
    if not seeds:
        raise InputError(
            f"There is no agent at {pattern} for any seed. Train one with `ems-gym train --seed 0 --out {pattern}`."
        )
    return seeds
