"""Saving and loading of Stable-Baselines3 and sb3-contrib models as bytes."""

import io
import json
import os
import pickle
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from controllers.rl import import_stable_baselines
from ems_gym.errors import InputError

_ALGORITHM_SIGNATURES = (
    ("sb3_contrib", "ARS", {"n_delta"}),
    ("sb3_contrib", "TRPO", {"cg_max_steps"}),
    ("sb3_contrib", "TQC", {"top_quantiles_to_drop_per_net"}),
    ("sb3_contrib", "RecurrentPPO", {"sb3_contrib.common.recurrent.policies"}),
    ("sb3_contrib", "QRDQN", {"n_quantiles", "exploration_fraction"}),
    ("sb3_contrib", "CrossQ", {"target_entropy", "policy_delay"}),
    ("sb3_contrib", "MaskablePPO", {"sb3_contrib.common.maskable.policies"}),
    ("stable_baselines3", "PPO", {"clip_range"}),
    ("stable_baselines3", "A2C", {"gae_lambda"}),
    ("stable_baselines3", "SAC", {"target_entropy"}),
    ("stable_baselines3", "TD3", {"policy_delay"}),
    ("stable_baselines3", "DQN", {"exploration_fraction"}),
)
"""The (package, algorithm, identifying keys) entries used to detect which algorithm saved a Stable-Baselines3 file.

A saved model does not name its algorithm, but each algorithm has distinctive settings or a distinctive policy module.
The first match wins, so an algorithm that extends another is listed before it. TD3 also loads DDPG models.
"""


def serialise_model(model: Any) -> bytes:
    """Serialise a Stable-Baselines3 model and return the bytes of its zip file."""
    buffer = io.BytesIO()
    model.save(buffer)
    return buffer.getvalue()


def read_archive(path: str | os.PathLike[str]) -> bytes:
    """Return the bytes of a saved agent's file, trying the path as given and then with ".zip" appended."""
    for candidate in (Path(path), Path(f"{path}.zip")):
        if candidate.is_file():
            return candidate.read_bytes()
    raise InputError(f"There is no agent at {path}. Train one with `ems-gym train`.")


def detect_algorithm(archive: bytes, name: str) -> Any:
    """Detect and return the Stable-Baselines3 or sb3-contrib algorithm class that saved a model's zip file."""
    try:
        settings = json.loads(zipfile.ZipFile(io.BytesIO(archive)).read("data"))
        found_keys = {*settings, settings["policy_class"].get("__module__")}
        package, algorithm = next(
            (package, class_name) for package, class_name, needed in _ALGORITHM_SIGNATURES if needed <= found_keys
        )
    except (zipfile.BadZipFile, KeyError, ValueError, StopIteration):
        raise InputError(f"{name} is damaged, or is not a saved model of Stable-Baselines3 or sb3-contrib.") from None
    import_stable_baselines()
    try:
        return getattr(import_module(package), algorithm)
    except ImportError:
        raise InputError(f"{name} is a {algorithm} model, which needs sb3-contrib: pip install sb3-contrib.") from None


def load_model(algorithm: Any, archive: bytes) -> Any:
    """Load a Stable-Baselines3 model from zip bytes onto the CPU, for inference only."""
    # Inference needs no replay buffer, and loading must not reseed the caller's global random generators.
    overrides = {"buffer_size": 1, "seed": None}
    return algorithm.load(io.BytesIO(archive), device="cpu", custom_objects=overrides)


def pickled_normalizer(source: Any) -> bytes:
    """Return a ``VecNormalize`` as pickled bytes, given either the live object or the path of its saved file."""
    vec_normalize_class = import_stable_baselines().common.vec_env.VecNormalize
    if isinstance(source, vec_normalize_class):
        return pickle.dumps(source)
    try:
        pickled = Path(source).read_bytes()
        loaded = pickle.loads(pickled)
    except (OSError, TypeError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(f"Cannot read normalize={source!r} as a saved VecNormalize: {error}.") from error
    if not isinstance(loaded, vec_normalize_class):
        raise InputError(f"{source} holds a {type(loaded).__name__}. Give the file that VecNormalize.save wrote.")
    return pickled
