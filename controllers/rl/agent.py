"""A trained model as a policy."""

import os
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from controllers.rl import saved
from controllers.rl.fitting import check_fit, doubts, has_vec_normalize
from controllers.rl.gradient.network import Network, network_in
from controllers.rl.own_loop import Actor, Decoding, OwnLoop, one_number
from controllers.rl.provenance import Origin, check_settings, observation_version_of, origin_of
from controllers.rl.relative import absolute_actions
from ems_gym.env.observation_2 import check_version
from ems_gym.env.view import View, observation_for
from ems_gym.errors import InputError
from ems_gym.model.battery import requested_power
from ems_gym.policy import Policy


class Agent(Policy):
    """A model that was trained on ``EMS-v0``, acting deterministically as it would in its owner's own loop.

    It is refused where it shows signs of wrappers that are not given here. A file of the gradient learner holds
    plain arrays, and needs no torch. Loading any other runs pickle, so load only agents that you trust.

    Args:
        model: A model of Stable-Baselines3 or sb3-contrib, or any function from an observation to an action.
        path: In place of the model, the file that it was saved to.
        wrap: A function that puts an environment behind the wrappers that the model was trained behind. It may return
            a ``VecEnv`` of that one environment. Ours need not be given.
        normalize: The ``VecNormalize`` that the model was trained under, or its saved file. One that is attached to
            the model is found. ``False`` says that it did not change the observations.
        observation_version: Which observation a function takes, or a model that does not say so itself.

    Examples:
        >>> from controllers import Agent
        >>> from ems_gym import compare
        >>> balancing = Agent(lambda observation: observation[1])
        >>> bool(compare(None, {"mine": balancing}, start="2023-06-05", days=7).table.loc["mine", "score"] > 0.5)
        True
    """

    def __init__(
        self,
        model: Any = None,
        path: str | os.PathLike[str] | None = None,
        *,
        wrap: Callable[[gym.Env[Any, Any]], Any] | None = None,
        normalize: Any = None,
        observation_version: int = 1,
    ) -> None:
        if isinstance(model, str | os.PathLike) and path is None:
            model, path = None, model
        is_model = hasattr(model, "get_vec_normalize_env")
        if (model is None) == (path is None) or not (model is None or is_model or callable(model)):
            raise InputError("An agent needs a model, a function, or a file as in agent:path=agent.zip.")
        if wrap is not None and not callable(wrap):
            raise InputError(f"wrap must be a function of the environment, as in wrap=mine.py:wrap, not {wrap!r}.")
        check_version(observation_version)
        self._wrap, self._function = wrap, None
        self._archive, self._algorithm = b"", None
        self._origin = Origin()
        self._says_normalization = normalize is not None
        self._model: Any = None
        self._actor: Actor | None = None
        self._network: Network | None = None
        if path is not None:
            self._read(str(path))
        elif is_model:
            self._archive, self._algorithm, self._origin = saved.archive_of(model), type(model), origin_of(model)
            normalize = model.get_vec_normalize_env() if normalize is None else normalize
        else:
            self._function = model
        self._normalizer = b"" if normalize is None or normalize is False else saved.pickled_normalizer(normalize)
        self._version = observation_version_of(self._origin, observation_version)

    def _read(self, path: str) -> None:
        archive = saved.read_archive(path)
        self._network = network_in(archive, path)
        if self._network is None:
            self._archive, self._algorithm = archive, saved.algorithm_of(archive, path)
            self._origin = origin_of(self._loaded())
        elif self._wrap or self._says_normalization:
            raise InputError(f"{path} is from the gradient learner, which has no wrappers. Leave them out.")
        else:
            self._origin = Origin((self._network.provenance,))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None, "_actor": None, "_loop": None}

    def _loaded(self) -> Any:
        if self._model is None and self._archive:
            self._model = saved.load_model(self._algorithm, self._archive)
        return self._model

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        check_settings(self._origin, view)
        if getattr(view, "peaks_kw", ()):
            self._flag_peak_charge()
        self._loop = OwnLoop(self._wrap, view, seed, self._version) if self._wrap else None
        wrapped = self._loop.env if self._loop else None
        normalizer = pickle.loads(self._normalizer) if self._normalizer else None
        if normalizer is not None and has_vec_normalize(wrapped):
            if self._says_normalization:
                raise InputError("Both wrap= and normalize= hold a VecNormalize. Leave one out.")
            normalizer = None
        model, decoding = self._loaded(), Decoding()
        if model is not None:
            decoding = check_fit(model, self._origin, self._version, wrapped, normalizer, self._says_normalization)
            for text in doubts(self._origin, wrapped):
                self.note(text)
        function = partial(self._network.actions, battery=view.battery) if self._network else self._function
        self._actor = Actor(model or function, normalizer, decoding)
        self._steps = 0

    def power(self, view: View) -> float:
        if self._actor is None:
            self.reset(view)
        assert self._actor is not None
        if self._steps % max(1, int(6 / view.step_hours)) == 0:
            self._flag_training_day(f"{view.time:%Y-%m-%d}")
        self._actor.view = view
        if self._loop is None:
            action = one_number(self._actor(observation_for(view, self._version), self._steps == 0, None))
        else:
            action = self._loop.action(view, self._actor)
        self._steps += 1
        if self._origin.relative_actions:
            action = float(absolute_actions(np.array(action), observation_for(view, self._version)))
        return requested_power(action, view.battery.max_charge_kw, view.battery.max_discharge_kw)

    def _flag_peak_charge(self) -> None:
        environments = self._origin.environments
        if self._version == 1 and self._wrap is None:
            self.note("Its observation does not show the month's peak, so it cannot aim at the peak charge.")
        elif self._version == 2 and environments and not any(one.get("has_peak_charge") for one in environments):
            self.note("It was trained without a peak charge, so it has not learned to aim at this one.")

    def _flag_training_day(self, today: str) -> None:
        for environment in self._origin.environments:
            for site, first, last in environment["dates"]:
                if first <= today <= last:
                    self.note(f"Scored on days that it trained on ({site}, {first} to {last}), which flatters it.")
