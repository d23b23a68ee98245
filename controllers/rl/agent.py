"""`Agent`, the policy that runs a trained model."""

import os
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from controllers.rl.compatibility import check_compatibility, has_vec_normalize, setup_warnings, trained_control
from controllers.rl.provenance import check_settings
from controllers.rl.relative import absolute_actions
from controllers.rl.trained import TrainedModel, is_sb3_model, is_seed_pattern, seeds_with_files, with_seed
from controllers.rl.wrapped_loop import ActionDecoding, Actor, WrappedAgentLoop
from ems_gym.env.actions import ACTION_CLIPPED_NOTE, is_out_of_range, policy_action
from ems_gym.errors import InputError
from ems_gym.model.band import Band, action_to_band
from ems_gym.model.battery import requested_power
from ems_gym.policy import Policy
from ems_gym.running.agent_log import start_agent_log
from ems_gym.view.observation_2 import check_observation_version
from ems_gym.view.view import View, is_band_control, observation_for, plant_for


class Agent(Policy):
    """A policy that runs a model trained on ``EMS-v0``, deterministically, as the user's own evaluation loop would.

    A model is refused if it shows signs of training wrappers that are not given here. A file from the gradient learner
    holds plain arrays, and needs no torch. Loading any other file runs pickle, so load only agents that you trust.

    Results say if the agent was trained on the scored days or on later ones, and what share of its actions lay outside
    [-1, 1] and were clipped. An integer outside that range fails the run, because it must be a discrete action.

    Under band control, a model that was trained for fixed powers holds its power. A function may return either a band
    action or one number, which is a fixed power.

    Args:
        model: A model of Stable-Baselines3 or sb3-contrib, or any function from an observation to an action.
        path: The file of a saved model, instead of ``model``. If the path contains ``{seed}``, as in
            "agent-{seed}.zip", each seed of a comparison runs its own agent. ``normalize`` may then contain it too.
        wrap: A function that applies the model's training wrappers to an environment. It may return a ``VecEnv`` of
            that one environment. ems-gym's own wrappers need not be given.
        normalize: The ``VecNormalize`` that the model was trained under, or its saved file. One that is attached to
            the model is found automatically. ``False`` declares that it did not change the observations.
        observation_version: The observation version for a function, or for a model that does not record its own.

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
        if (model is None) == (path is None) or not (model is None or is_sb3_model(model) or callable(model)):
            raise InputError("An agent needs a model, a function, or a file as in agent:path=agent.zip.")
        if wrap is not None and not callable(wrap):
            raise InputError(f"wrap must be a function of the environment, as in wrap=mine.py:wrap, not {wrap!r}.")
        check_observation_version(observation_version)
        self._wrap, self._normalize_given = wrap, normalize is not None
        self._actor: Actor | None = None
        self._path = None if path is None else str(path)
        self._models: dict[int | None, TrainedModel] = {}
        """One model for each seed or, under the key ``None``, one for all seeds."""
        if self._path and is_seed_pattern(self._path):
            for seed in seeds_with_files(self._path):
                files = with_seed(self._path, seed), with_seed(normalize, seed)
                self._models[seed] = TrainedModel(None, *files, observation_version)
        else:
            self._models[None] = TrainedModel(model, self._path, normalize, observation_version)
        if (wrap or self._normalize_given) and any(trained.network for trained in self._models.values()):
            raise InputError(f"{path} is from the gradient learner, which has no wrappers. Omit wrap= and normalize=.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_actor": None, "_loop": None}

    def _model_for(self, seed: int | None) -> TrainedModel:
        """Return the trained model to run for a seed, or raise `InputError` if no agent file exists for that seed."""
        if found := self._models.get(None) or self._models.get(seed):
            return found
        seeds = ", ".join(map(str, self._models))
        if seed is None:
            raise InputError(
                f"{self._path} needs a seed to choose its file. Call reset(view, seed) with one of {seeds}."
            )
        raise InputError(
            f"There is no agent at {with_seed(self._path, seed)}. There are files for the seeds {seeds}: choose among "
            "those with --seed and --seeds, or train another."
        )

    def reset(self, view: View, seed: int | None = None) -> None:
        """Start an episode: select the seed's model, and check the model against the settings and the wrappers.

        Args:
            view: The view of the episode's first step.
            seed: The seed of the run, which selects the file if the path contains ``{seed}``.
        """
        super().reset(view, seed)
        self._trained = trained = self._model_for(seed)
        origin, version = trained.origin, trained.observation_version
        check_settings(origin, view)
        self._control = trained_control(trained.sb3_model(), origin)
        if trained.function and is_band_control(view):
            self._control = "band"
        if self._control == "band" and not is_band_control(view):
            raise InputError(
                'The agent was trained under band control. Give --control band (control="band" in Python).'
            )
        self._log = start_agent_log(self, trained.training)
        if getattr(view, "peaks_kw", ()):
            self._warn_about_peak_charge()
        self._loop = WrappedAgentLoop(self._wrap, view, seed, version, self._control) if self._wrap else None
        wrapped = self._loop.env if self._loop else None
        normalizer = pickle.loads(trained.pickled_normalizer) if trained.pickled_normalizer else None
        if normalizer is not None and has_vec_normalize(wrapped):
            if self._normalize_given:
                raise InputError("Both wrap= and normalize= hold a VecNormalize. Leave one out.")
            normalizer = None
        model, decoding = trained.sb3_model(), ActionDecoding()
        if model is not None:
            decoding = check_compatibility(model, origin, version, wrapped, normalizer, self._normalize_given)
            for text in setup_warnings(origin, wrapped):
                self.note(text)
        function = partial(trained.network.actions, battery=view.battery) if trained.network else trained.function
        self._actor = Actor(model or function, normalizer, decoding)
        self._steps = 0
        self._flagged: set[str] = set()

    def power(self, view: View) -> float:
        """Return the battery power that the trained model requests for the current step.

        Args:
            view: The view of the current step.

        Returns:
            The requested power in kW, positive for charging.
        """
        action = self._next_action(view, is_band=False)
        if self._trained.origin.relative_actions:
            observation = observation_for(view, self._trained.observation_version)
            action = float(absolute_actions(np.array(action), observation))
        return requested_power(action, view.battery.max_charge_kw, view.battery.max_discharge_kw)

    def band(self, view: View) -> Band:
        """Return the band that the trained model requests for the current step.

        Args:
            view: The view of the current step.

        Returns:
            The band, which is a fixed power if the model was not trained under band control.
        """
        if self._actor is None:
            self.reset(view)
        if self._control == "power":
            return super().band(view)
        return action_to_band(self._next_action(view, is_band=True), plant_for(view))

    def _next_action(self, view: View, is_band: bool) -> Any:
        """Run the model for the current step, and return its action as one float or, for a band, as three."""
        if self._actor is None:
            self.reset(view)
        assert self._actor is not None
        if self._steps % max(1, int(6 / view.step_hours)) == 0:
            self._warn_about_training_days(f"{view.time:%Y-%m-%d}")
        self._actor.view = view
        if self._loop is None:
            given = self._actor(observation_for(view, self._trained.observation_version), self._steps == 0, None)
        else:
            given = self._loop.action(view, self._actor)
        action = policy_action(given, is_band)
        self._steps += 1
        if any(map(is_out_of_range, action if is_band else [action])) or self._actor.left_action_space:
            self._log.clipped_actions += 1
            self.note(ACTION_CLIPPED_NOTE)
        return action

    def _warn_about_peak_charge(self) -> None:
        """Add a note to the results if the agent cannot observe the month's peak, or trained without a peak charge."""
        environments, version = self._trained.origin.environments, self._trained.observation_version
        if version == 1 and self._wrap is None:
            self.note("The agent cannot observe the month's peak, so it cannot target the peak charge.")
        elif version == 2 and environments and not any(record.get("has_peak_charge") for record in environments):
            self.note("The agent was trained without a peak charge, so it has not learned to reduce this one.")

    def _warn_about_training_days(self, today: str) -> None:
        """Add a note to the results, once each, if the agent was trained on the current day or on later days."""
        for span in self._trained.training.spans:
            finding = (
                "Scored on days that it trained on" if span.first <= today else "Trained on days after scored ones"
            )
            if today <= span.last and finding not in self._flagged:
                self._flagged.add(finding)
                self.note(f"{finding} ({span}), so its score may be too high.")
