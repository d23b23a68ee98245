"""A trained Stable-Baselines3 model as a policy."""

import io
import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from controllers.rl import stable_baselines
from controllers.rl.relative import absolute_actions
from ems_gym.env import observation
from ems_gym.env.view import View
from ems_gym.errors import InputError
from ems_gym.model.battery import requested_power
from ems_gym.policy import Policy

# A saved model does not name its algorithm, but each has a setting of its own. TD3 also loads DDPG.
_ALGORITHM_BY_SETTING = {
    "clip_range": "PPO",
    "gae_lambda": "A2C",
    "target_entropy": "SAC",
    "policy_delay": "TD3",
    "exploration_fraction": "DQN",
}


class Agent(Policy):
    """A Stable-Baselines3 model that was trained on ``EMS-v0``, acting deterministically.

    Loading a file runs pickle, so load only agents that you trust.

    Args:
        model: The model. If it was trained behind ``VecNormalize``, leave its environment attached.
        path: In place of the model, the file that it was saved to.
    """

    def __init__(self, model: Any = None, path: str | os.PathLike[str] | None = None) -> None:
        stable_baselines()
        if isinstance(model, str | os.PathLike) and path is None:
            model, path = None, model
        if (model is None) == (path is None) or not (model is None or hasattr(model, "get_vec_normalize_env")):
            raise InputError("An agent needs a Stable-Baselines3 model, or a file as in agent:path=agent.zip.")
        self._normalizer = None
        if path is None:
            buffer = io.BytesIO()
            model.save(buffer)
            self._archive, self._normalizer = buffer.getvalue(), model.get_vec_normalize_env()
        else:
            self._archive = _read(Path(str(path)))
        self._model: Any = _load(self._archive, str(path))

    def __getstate__(self) -> dict[str, Any]:
        return {"_archive": self._archive, "_normalizer": self._normalizer, "_model": None}

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        self._model = self._model or _load(self._archive, "the agent")
        space, actions = self._model.observation_space, self._model.action_space
        if space.shape != view.observation.shape:
            raise InputError(
                f"The agent observes {space.shape} values and EMS-v0 gives {view.observation.shape}. "
                "Train it on EMS-v0."
            )
        self._levels = getattr(actions, "levels", None)
        if self._levels is None and actions.shape != (1,):
            raise InputError(f"The agent's actions, {actions}, are neither those of EMS-v0 nor of DiscreteActions.")
        provenance = getattr(space, "provenance", None)
        if provenance is None:
            self.note("It does not say what it was trained on, so its battery, step and dates were not checked.")
        else:
            _check(provenance, view)
        self._trained = provenance["dates"] if provenance else []
        self._relative = bool(provenance and provenance.get("relative_actions"))
        self._steps = 0

    def power(self, view: View) -> float:
        if not hasattr(self, "_steps"):
            self.reset(view)
        if self._steps % max(1, int(6 / view.step_hours)) == 0:
            today = f"{view.time:%Y-%m-%d}"
            for site, first, last in self._trained:
                if first <= today <= last:
                    self.note(f"Scored on days that it trained on ({site}, {first} to {last}), which flatters it.")
        self._steps += 1
        seen = view.observation if self._normalizer is None else self._normalizer.normalize_obs(view.observation)
        choice, _ = self._model.predict(seen, deterministic=True)
        action = float(np.asarray(choice if self._levels is None else self._levels[choice]).item())
        if self._relative:
            action = float(absolute_actions(np.array(action), view.observation))
        return requested_power(action, view.battery.max_charge_kw, view.battery.max_discharge_kw)


def _read(path: Path) -> bytes:
    for candidate in (path, Path(f"{path}.zip")):
        if candidate.is_file():
            return candidate.read_bytes()
    raise InputError(f"There is no agent at {path}. Train one with `ems-gym train`.")


def _load(archive: bytes, name: str) -> Any:
    try:
        settings = json.loads(zipfile.ZipFile(io.BytesIO(archive)).read("data"))
        algorithm = next(algorithm for setting, algorithm in _ALGORITHM_BY_SETTING.items() if setting in settings)
    except (zipfile.BadZipFile, KeyError, ValueError, StopIteration):
        raise InputError(f"{name} is not a saved PPO, A2C, SAC, TD3, DDPG or DQN model.") from None
    # Acting needs no buffers, and loading should not reseed the caller's global generators.
    lean = {"buffer_size": 1, "n_envs": 1, "seed": None}
    return getattr(stable_baselines(), algorithm).load(io.BytesIO(archive), device="cpu", custom_objects=lean)


def _check(provenance: dict[str, Any], view: View) -> None:
    def facts(version: int, battery: dict[str, Any], step_seconds: float, information: str) -> dict[str, Any]:
        return {
            "observation version": version,
            **{f"the battery's {name}": value for name, value in battery.items() if name != "initial_kwh"},
            "a step in minutes of": round(step_seconds / 60, 6),
            "information": information,
        }

    then = facts(*(provenance[key] for key in ("observation_version", "battery", "step_seconds", "information")))
    now = facts(observation.VERSION, asdict(view.battery), view.step_hours * 3600, view.information)
    differences = [f"{name} {value} (here {now[name]})" for name, value in then.items() if value != now[name]]
    if differences:
        raise InputError(f"The agent was trained with {'; '.join(differences)}. Use those settings, or train anew.")
