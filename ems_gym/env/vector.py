"""The vector environment of ``EMS-v0``, which steps many batteries in one compiled loop."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from ems_gym.billing.tariff import Tariff
from ems_gym.env.actions import as_array
from ems_gym.env.copies import JsonSafeSpec, SharedDataCopy
from ems_gym.env.episodes import EpisodeSampler, ResetRequest, SampledEpisode
from ems_gym.env.inverter import band_transition_all
from ems_gym.env.replay import GivenSite
from ems_gym.env.scalar import EMSEnv, SubEnvProxy
from ems_gym.env.start_days import Dates, ResetOptions
from ems_gym.env.tables import NET, PRICE_LEVEL
from ems_gym.env.task_episodes import build_episode_sampler
from ems_gym.env.transition import INFO_KEYS, reset_info, transition_all
from ems_gym.errors import InputError, check_choice, check_count, checks_keywords, notify
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.clock import Date
from ems_gym.view.observation import energy_feature
from ems_gym.view.observation_2 import write_peak_features
from ems_gym.view.settings import Control, Information, Prices, Step

Observations = NDArray[np.float32]
Mask = NDArray[np.bool_]
_MASK_KEYS = tuple(f"_{key}" for key in INFO_KEYS)
"""The keys, such as ``_bill``, of Gymnasium's boolean masks that say which environments have each info value."""
_CHANGE_EPISODE_HINT = "To change an episode, use the options of reset, or make another environment."
"""Advice added to the warning or error when a user tries to change an episode by setting an attribute."""


def warn_if_setting(name: str) -> None:
    """Warn that setting an attribute has no effect, if it is named like an environment argument or reset option."""
    if name in (*inspect.signature(EMSEnv).parameters, *ResetOptions._fields, "energy_kwh"):
        notify(f"Setting the attribute {name} does not change any episode. {_CHANGE_EPISODE_HINT}")


class EMSVectorEnv(SharedDataCopy, VectorEnv):
    """Vector environment that steps many `EMSEnv` in one compiled loop, with the results of a ``SyncVectorEnv``.

    It takes the arguments of `EMSEnv`. Environment ``i`` is seeded with ``seed + i``.
    ``reset(options={"reset_mask": mask})`` resets only the selected environments.

    Args:
        num_envs: How many environments. They share one copy of the data.
        site: A `Site`, its file or its name, or several for each environment to draw from.
        start: The first date. Without it, each reset draws one.
        days: The length of an episode in days, 7 by default.
        dates: ``(first, until)`` gives training episodes within those dates. It may be a list of such ranges.
        render_mode: Must be ``None``: the vector environment does not render.
        battery: The battery, as for `EMSEnv`.
        grid: The limits at the meter.
        step: The length of a step.
        information: When a step's load and PV are shown.
        prices: How far ahead prices are shown.
        tariff: The electricity tariff. Each environment tracks its own monthly peaks.
        control: "power" or "band".
        task: A task of the suite to draw training episodes from.
        observation_version: 1 or 2.
        autoreset_mode: When a truncated environment resets. ``AutoresetMode.NEXT_STEP`` resets it on the next step,
            which ignores its action and gives it a reward of 0. ``SAME_STEP`` resets it at once, and puts its last
            observation and info in ``final_obs`` and ``final_info``. With ``DISABLED``, you must call `reset`.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("ems_gym:EMS-v0", num_envs=64)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape
        (64, 38)
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    spec: Any = JsonSafeSpec()

    @checks_keywords
    def __init__(
        self,
        num_envs: int = 1,
        site: GivenSite | Sequence[GivenSite] | None = None,
        *,
        start: Date | None = None,
        days: int | None = None,
        dates: Dates | None = None,
        render_mode: None = None,
        battery: Battery | None = None,
        grid: Grid | None = None,
        step: Step | None = None,
        information: Information | None = None,
        prices: Prices | None = None,
        tariff: Tariff | None = None,
        control: Control | None = None,
        task: str | None = None,
        observation_version: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if render_mode is not None:
            raise InputError("The vector form does not render. Pass vectorization_mode='sync', or use gym.make.")
        num_envs = check_count("num_envs", num_envs)
        settings: dict[str, Any] = {
            "battery": battery,
            "grid": grid,
            "step": step,
            "information": information,
            "prices": prices,
        }
        settings |= {"tariff": tariff, "control": control}
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = AutoresetMode(check_choice("autoreset_mode", mode, [known.value for known in AutoresetMode]))
        episodes = build_episode_sampler(task, site, start, days, dates, observation_version, **settings)
        self._set_up(episodes, num_envs, mode)

    def _set_up(self, episodes: EpisodeSampler, num_envs: int, mode: AutoresetMode) -> None:
        """Initialise the vector environment's spaces, ledger and per-environment arrays, with no episode running."""
        self.num_envs, self.autoreset_mode = num_envs, mode
        self.metadata = self.metadata | {"autoreset_mode": mode}
        self._episodes, self._ledger = episodes, episodes.tables.ledger(num_envs)
        self.single_observation_space, self.single_action_space = episodes.spaces()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs: dict[int, np.random.Generator] = {}
        self._running: dict[int, SampledEpisode] = {}
        self._proxies: list[SubEnvProxy] = []
        self._user_attributes: dict[str, list[Any]] = {}
        self._rows, self._end_rows = np.zeros(num_envs, np.int64), np.zeros(num_envs, np.int64)
        self._energies = np.zeros(num_envs)
        self._plants = np.tile(episodes.tables.readings[0].plant_values, (num_envs, 1))
        self.observe()  # builds the observation table now, so that one that is too large fails here

    def __deepcopy__(self, memo: dict[int, Any]) -> "EMSVectorEnv":
        memo[id(self._proxies)] = []
        return super().__deepcopy__(memo)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_proxies": []}  # unpickled proxies would no longer share the ledger

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start a new episode in every sub-environment, or in those that ``reset_mask`` selects.

        Args:
            seed: One seed for all, or one for each environment.
            options: The options of `EMSEnv.reset`, and ``reset_mask``. Environments where it is false keep running.

        Returns:
            The observations, and the info of the environments that were reset.
        """
        request = self._episodes.resolve_options(ResetOptions.of(options, "reset_mask"))
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + env for env in range(self.num_envs)]
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)), bool)
        if len(seed) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(
                f"A list of seeds and a reset_mask need one entry for each of {self.num_envs} environments."
            )
        for env in np.flatnonzero(mask).tolist():
            if seed[env] is not None or env not in self._rngs:
                self._rngs[env] = seeding.np_random(seed[env])[0]
        info = self._start_episodes(mask, dict.fromkeys(INFO_KEYS, 0.0), request)
        return self.observe(), info | _info_masks(mask)

    def step(self, actions: Any) -> tuple[Observations, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        """Apply one action to each sub-environment's battery for one step, resetting as ``autoreset_mode`` says.

        Args:
            actions: A number from -1 to 1 for each environment, or a row of three under band control.

        Returns:
            What `EMSEnv.step` returns, as arrays. Each key of the info has a mask, such as ``_bill``.
        """
        active = self._rows < self._end_rows
        all_active, mode = active.all(), self.autoreset_mode
        if len(self._running) < self.num_envs or (not all_active and mode is not AutoresetMode.NEXT_STEP):
            raise ResetNeeded("An environment has no running episode: call reset().")
        apply = self._apply_bands if self._episodes.settings.control == "band" else self._apply_powers
        rewards, info = apply(actions, active)
        if not all_active:
            info, active = self._start_episodes(~active, info), np.ones(self.num_envs, bool)
        truncated = self._rows == self._end_rows
        if mode is AutoresetMode.SAME_STEP and truncated.any():
            info = self._final_entries(truncated, info) | self._start_episodes(truncated, info)
        info.update(_info_masks(active))
        return self.observe(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def _apply_powers(self, actions: Any, active: Mask) -> tuple[NDArray[Any], dict[str, Any]]:
        """Step the active sub-environments at fixed powers, and return the rewards and the info."""
        action_values = as_array(actions).astype(np.float64).ravel()
        if len(action_values) != self.num_envs or not (
            np.isfinite(action_values).all() or np.isfinite(action_values[active]).all()
        ):
            raise InputError(f"The actions must be {self.num_envs} finite numbers from -1 to 1.")
        market = self._episodes.tables.market
        rewards, values = transition_all(self._plants, market, self._rows, self._energies, action_values, active)
        info: dict[str, Any] = dict(zip(INFO_KEYS, values, strict=True))
        if self._ledger:
            rewards = self._ledger.charge_all(market[self._rows - 1, NET], info["meter_kw"], active, rewards, info)
        return rewards, info

    def _apply_bands(self, actions: Any, active: Mask) -> tuple[NDArray[Any], dict[str, Any]]:
        """Step the active sub-environments under band actions, and return the rewards and the info."""
        bands, tables = np.ascontiguousarray(as_array(actions), np.float64), self._episodes.tables
        if bands.shape != self.action_space.shape or not (np.isfinite(bands).all() or np.isfinite(bands[active]).all()):
            raise InputError(
                f"Under band control, the actions must be {self.num_envs} rows of three finite numbers from -1 to 1."
            )
        firsts = tables.metered_rows[self._rows]
        self._rows += active
        counts = tables.metered_rows[self._rows] - firsts
        return band_transition_all(
            self._plants, tables.metered_market, firsts, counts, self._energies, bands, self._ledger
        )

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of `EMSEnv` on each sub-environment, or read an attribute, and return a tuple of the results.

        Args:
            name: The name of the method or attribute, such as "save_state".
            args: The method's positional arguments.
            kwargs: The method's keyword arguments.

        Returns:
            Each environment's result.
        """
        attributes = [self.attribute_of(env, name) for env in range(self.num_envs)]
        return tuple(attribute(*args, **kwargs) if callable(attribute) else attribute for attribute in attributes)

    def attribute_of(self, env: int, name: str) -> Any:
        """Return an attribute or a method of one sub-environment, as if it were a separate `EMSEnv`.

        Args:
            env: The sub-environment's index, from 0.
            name: The name of the attribute or method, such as "view" or "restore_state".

        Returns:
            The attribute's value, or a function that calls the method on that sub-environment.
        """
        if name in self._user_attributes:
            return self._user_attributes[name][env]
        if name in ("observation_space", "action_space"):
            return getattr(self, f"single_{name}")
        if name in ("render_mode", "spec"):
            return getattr(self, name)
        proxy = self._get_proxies()[env]
        attribute = getattr(proxy, name)

        def method(*args: Any, **kwargs: Any) -> Any:
            """Call the sub-environment's method, then copy its new state back to the vector environment."""
            result = attribute(*args, **kwargs)
            if proxy.remaining_episode.end_row:
                self._rngs[env] = proxy.np_random
                self._move_to_episode(env, proxy.remaining_episode)
            return result

        return method if callable(attribute) else attribute

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute's value in each sub-environment. Views are then kept current, which slows later steps.

        Args:
            name: The attribute's name, such as "view" or "steps_left".

        Returns:
            Each environment's value.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each sub-environment: a custom one, which `get_attr` then reads, or ``np_random``.

        Args:
            name: The attribute's name.
            values: A list or a tuple with one value for each environment, or one value for all of them.

        Raises:
            InputError: If the number of values is wrong, or the attribute is part of how the environment works.
        """
        values = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"set_attr needs one value for each of {self.num_envs} environments, not {len(values)}.")
        if name == "np_random":
            if not all(isinstance(value, np.random.Generator) for value in values):
                raise InputError("np_random must be a numpy.random.Generator.")
            self._rngs = dict(enumerate(values))
            if self._proxies:
                self._sync_proxies()
            return
        if hasattr(SubEnvProxy(self._episodes, None), name):
            raise InputError(f"{name} is part of the environment, and cannot be set. {_CHANGE_EPISODE_HINT}")
        warn_if_setting(name)
        self._user_attributes[name] = values

    def _get_proxies(self) -> list[SubEnvProxy]:
        """Return an `EMSEnv` proxy for each sub-environment, creating the proxies on first use."""
        if not self._proxies:
            ledgers = [self._ledger and self._ledger.view_of_episode(env) for env in range(self.num_envs)]
            self._proxies = [SubEnvProxy(self._episodes, ledger) for ledger in ledgers]
            self._sync_proxies()
        return self._proxies

    def _sync_proxies(self) -> None:
        """Copy each sub-environment's current row, stored energy and random generator to its `EMSEnv` proxy."""
        for env, episode in self._running.items():
            proxy = self._proxies[env]
            proxy.remaining_episode = episode._replace(
                first_row=int(self._rows[env]), energy_kwh=float(self._energies[env])
            )
            proxy.np_random = self._rngs[env]

    def _move_to_episode(self, env: int, episode: SampledEpisode) -> None:
        """Move one sub-environment to an episode's first row and initial stored energy."""
        self._running[env] = episode
        self._rows[env], self._end_rows[env] = episode.first_row, episode.end_row
        self._energies[env], self._plants[env] = episode.energy_kwh, episode.readings.plant_values
        if self._ledger:
            self._ledger.statement = self._episodes.tables.statement

    def _start_episodes(self, mask: Mask, info: dict[str, Any], request: ResetRequest | None = None) -> dict[str, Any]:
        """Start new episodes in the masked sub-environments, and return ``info`` with their reset entries."""
        for env in np.flatnonzero(mask).tolist():
            self._move_to_episode(env, episode := self._episodes.draw(self._rngs[env], request))
            if self._ledger:
                first, end = self._episodes.tables.metered_rows[[episode.first_row, episode.end_row]]
                self._ledger.begin(first, end, env)
        initial_info = reset_info(self._energies, self._episodes.tables.market[self._rows, PRICE_LEVEL])
        return {key: np.where(mask, initial_info[key], info[key]) for key in INFO_KEYS}

    def _final_entries(self, ended: Mask, info: dict[str, Any]) -> dict[str, Any]:
        """Return the ``final_obs`` and ``final_info`` entries, with masks, for sub-environments that have ended."""
        observations, final = self.observe(), np.full(self.num_envs, None, object)
        for env in np.flatnonzero(ended):
            final[env] = observations[env]
        final_info = {key: np.where(ended, info[key], 0.0) for key in INFO_KEYS} | _info_masks(ended)
        return {"final_obs": final, "_final_obs": ended.copy(), "final_info": final_info, "_final_info": ended.copy()}

    def observe(self) -> Observations:
        """Return the current observation of every sub-environment without advancing any of them.

        Returns:
            The observations at this moment.
        """
        if self._proxies:
            self._sync_proxies()
        tables, capacity_kwh = self._episodes.tables, self._episodes.battery.capacity_kwh
        observations = tables.observations.take(self._rows, axis=0)
        observations[:, 0] = energy_feature(self._energies, capacity_kwh)
        if self._ledger and self._episodes.observation_version == 2:
            write_peak_features(self._ledger, observations, tables.market[self._rows, PRICE_LEVEL], capacity_kwh)
        return observations


class SamplerVectorEnv(EMSVectorEnv):
    """A vector environment built from an existing episode sampler, such as one over a task's shuffled days."""

    def __init__(self, episodes: EpisodeSampler, num_envs: int) -> None:
        self._set_up(episodes, num_envs, AutoresetMode.NEXT_STEP)


def _info_masks(mask: Mask) -> dict[str, Mask]:
    """Return Gymnasium's info masks: a copy of ``mask`` for each info key, under names such as ``_bill``."""
    return dict(zip(_MASK_KEYS, mask[None].repeat(len(_MASK_KEYS), axis=0), strict=True))
