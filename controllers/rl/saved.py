"""Models of Stable-Baselines3 and of sb3-contrib as bytes, and back."""

import io
import json
import os
import pickle
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from controllers.rl import stable_baselines
from ems_gym.errors import InputError

# A saved model does not name its algorithm, but each has settings or a policy of its own. The first that fits is taken,
# so one that extends another comes before it. TD3 also loads DDPG.
_ALGORITHMS = (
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


def archive_of(model: Any) -> bytes:
    buffer = io.BytesIO()
    model.save(buffer)
    return buffer.getvalue()


def read_archive(path: str | os.PathLike[str]) -> bytes:
    for candidate in (Path(path), Path(f"{path}.zip")):
        if candidate.is_file():
            return candidate.read_bytes()
    raise InputError(f"There is no agent at {path}. Train one with `ems-gym train`.")


def algorithm_of(archive: bytes, name: str) -> Any:
    """The class that saved an archive."""
    try:
        settings = json.loads(zipfile.ZipFile(io.BytesIO(archive)).read("data"))
        marks = {*settings, settings["policy_class"].get("__module__")}
        package, algorithm = next((package, kind) for package, kind, needed in _ALGORITHMS if needed <= marks)
    except (zipfile.BadZipFile, KeyError, ValueError, StopIteration):
        raise InputError(f"{name} is damaged, or is not a saved model of Stable-Baselines3 or sb3-contrib.") from None
    stable_baselines()
    try:
        return getattr(import_module(package), algorithm)
    except ImportError:
        raise InputError(f"{name} is a {algorithm} model, which needs sb3-contrib: pip install sb3-contrib.") from None


def load_model(algorithm: Any, archive: bytes) -> Any:
    # Acting needs no buffers, and loading should not reseed the caller's global generators.
    lean = {"buffer_size": 1, "seed": None}
    return algorithm.load(io.BytesIO(archive), device="cpu", custom_objects=lean)


def pickled_normalizer(given: Any) -> bytes:
    """The statistics of a ``VecNormalize`` as they are now, or those saved at a path."""
    kind = stable_baselines().common.vec_env.VecNormalize
    if isinstance(given, kind):
        return pickle.dumps(given)
    try:
        pickled = Path(given).read_bytes()
        found = pickle.loads(pickled)
    except (OSError, TypeError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(f"Cannot read normalize={given!r} as a saved VecNormalize: {error}.") from error
    if not isinstance(found, kind):
        raise InputError(f"{given} holds a {type(found).__name__}. Give the file that VecNormalize.save wrote.")
    return pickled
