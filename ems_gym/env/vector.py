"""The vector form of ``EMS-v0``."""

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
from ems_gym.env.copies import CheapToCopy, PlainSpec
from ems_gym.env.episodes import Asked, Episode, Episodes
from ems_gym.env.replay import GivenSite
from ems_gym.env.scalar import EMSEnv, Member
from ems_gym.env.start_days import Dates, Options
from ems_gym.env.tables import NET, PRICE_LEVEL
from ems_gym.env.task_episodes import episodes_for
from ems_gym.env.transition import INFO_KEYS, reset_info, transition_all
from ems_gym.errors import InputError, check_choice, check_count, checks_keywords, notify
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.clock import Date
from ems_gym.view.observation import energy_entry
from ems_gym.view.observation_2 import write_peak_entries
from ems_gym.view.settings import Information, Prices, Step

Observations = NDArray[np.float32]
Mask = NDArray[np.bool_]
_MASK_KEYS = tuple(f"_{key}" for key in INFO_KEYS)
_HOW_TO_CHANGE = "To change an episode, use the options of reset, or make another environment."


def warn_if_setting(name: str) -> None:
    """Give a `Notice` if a user sets an attribute whose name suggests that it would change the episodes."""
    if name in (*inspect.signature(EMSEnv).parameters, *Options._fields, "energy_kwh"):
        notify(f"Setting the attribute {name} does not change any episode. {_HOW_TO_CHANGE}")


class EMSVectorEnv(CheapToCopy, VectorEnv):
    """Many `EMSEnv` in one compiled loop, with the same arguments and the same results as a ``SyncVectorEnv``.

    Environment ``i`` is seeded with ``seed + i``. ``reset(options={"reset_mask": mask})`` resets some at once.

    Args:
        num_envs: How many environments. They share one copy of the data.
        site: A `Site`, its file or its name, or several for each environment to draw from.
        start: The first date. Without it, each reset draws one.
        days: The length of an episode, 7 by default.
        dates: ``(first, until)`` gives training episodes within those dates. It may be a list of such ranges.
        render_mode: Must be ``None``: this form does not render.
        battery: The battery, as for `EMSEnv`.
        grid: The limits at the meter.
        step: The length of a step.
        information: When a step's load and PV are shown.
        prices: How far ahead prices are shown.
        tariff: The contract. Each environment has its own month's peaks.
        task: A task of the suite to draw training episodes from.
        observation_version: 1 or 2.
        autoreset_mode: When one that was truncated resets. With ``AutoresetMode.NEXT_STEP`` it is on the next step,
            which ignores its action and gives it a reward of 0. ``SAME_STEP`` puts its last observation and info in
            ``final_obs`` and ``final_info``, and ``DISABLED`` leaves it to you.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("ems_gym:EMS-v0", num_envs=64)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape
        (64, 38)
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    spec: Any = PlainSpec()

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
        task: str | None = None,
        observation_version: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if render_mode is not None:
            raise InputError("The vector form does not render. Pass vectorization_mode='sync', or use gym.make.")
        num_envs = check_count("num_envs", num_envs)
        settings = {"battery": battery, "grid": grid, "step": step, "information": information, "prices": prices}
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = AutoresetMode(check_choice("autoreset_mode", mode, [one.value for one in AutoresetMode]))
        episodes = episodes_for(task, site, start, days, dates, observation_version, tariff=tariff, **settings)
        self._set_up(episodes, num_envs, mode)

    def _set_up(self, episodes: Episodes, num_envs: int, mode: AutoresetMode) -> None:
        self.num_envs, self.autoreset_mode = num_envs, mode
        self.metadata = self.metadata | {"autoreset_mode": mode}
        self._episodes, self._ledger = episodes, episodes.tables.ledger(num_envs)
        self.single_observation_space, self.single_action_space = episodes.spaces()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs: dict[int, np.random.Generator] = {}
        self._running: dict[int, Episode] = {}
        self._members: list[Member] = []
        self._user_attributes: dict[str, list[Any]] = {}
        self._rows, self._end_rows = np.zeros(num_envs, np.int64), np.zeros(num_envs, np.int64)
        self._energies = np.zeros(num_envs)
        self._plants = np.tile(episodes.tables.readings[0].plant_values, (num_envs, 1))
        self.observe()  # builds the table, or refuses one that is too large

    def __deepcopy__(self, memo: dict[int, Any]) -> "EMSVectorEnv":
        memo[id(self._members)] = []
        return super().__deepcopy__(memo)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_members": []}  # a copy's would no longer share its books

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: One seed for all, or one for each environment.
            options: Those of `EMSEnv.reset`, and ``reset_mask``, which leaves running those where it is false.

        Returns:
            The observations, and the info of those that were reset.
        """
        asked = self._episodes.asked(Options.of(options, "reset_mask"))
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
        info = self._begin(mask, dict.fromkeys(INFO_KEYS, 0.0), asked)
        return self.observe(), info | _masks(mask)

    def step(self, actions: Any) -> tuple[Observations, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        """Run every battery for one step.

        Args:
            actions: A number from -1 to 1 for each environment.

        Returns:
            What `EMSEnv.step` returns, as arrays. Each key of the info has a mask, such as ``_bill``.
        """
        active = self._rows < self._end_rows
        all_active, mode = active.all(), self.autoreset_mode
        if len(self._running) < self.num_envs or (not all_active and mode is not AutoresetMode.NEXT_STEP):
            raise ResetNeeded("An environment has no running episode: call reset().")
        levels = as_array(actions).astype(np.float64).ravel()
        if len(levels) != self.num_envs or not (np.isfinite(levels).all() or np.isfinite(levels[active]).all()):
            raise InputError(f"The actions must be {self.num_envs} finite numbers from -1 to 1.")
        market = self._episodes.tables.market
        rewards, values = transition_all(self._plants, market, self._rows, self._energies, levels, active)
        info: dict[str, Any] = dict(zip(INFO_KEYS, values, strict=True))
        if self._ledger:
            rewards = self._ledger.charge_all(market[self._rows - 1, NET], active, rewards, info)
        if not all_active:
            info, active = self._begin(~active, info), np.ones(self.num_envs, bool)
        truncated = self._rows == self._end_rows
        if mode is AutoresetMode.SAME_STEP and truncated.any():
            info = self._final(truncated, info) | self._begin(truncated, info)
        info.update(_masks(active))
        return self.observe(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of `EMSEnv` on each environment, or read an attribute.

        Args:
            name: Such as "save_state".
            args: What the method takes.
            kwargs: The same, by keyword.

        Returns:
            Each environment's result.
        """
        found = [self.attribute_of(env, name) for env in range(self.num_envs)]
        return tuple(one(*args, **kwargs) if callable(one) else one for one in found)

    def attribute_of(self, env: int, name: str) -> Any:
        """An attribute or a method of one environment.

        Args:
            env: Its place, from 0.
            name: Such as "view" or "restore_state".

        Returns:
            What an `EMSEnv` in its place would have.
        """
        if name in self._user_attributes:
            return self._user_attributes[name][env]
        if name in ("observation_space", "action_space"):
            return getattr(self, f"single_{name}")
        if name in ("render_mode", "spec"):
            return getattr(self, name)
        member = self._all_members()[env]
        found = getattr(member, name)

        def method(*args: Any, **kwargs: Any) -> Any:
            result = found(*args, **kwargs)
            if member.rest.end_row:
                self._rngs[env] = member.np_random
                self._stand(env, member.rest)
            return result

        return method if callable(found) else found

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each environment. Views stay live, which slows every later step.

        Args:
            name: Such as "view" or "steps_left".

        Returns:
            Each environment's value.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each environment: one of your own, which `get_attr` then reads, or ``np_random``.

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
            if self._members:
                self._move_members()
            return
        if hasattr(Member(self._episodes, None), name):
            raise InputError(f"{name} is part of the environment, and cannot be set. {_HOW_TO_CHANGE}")
        warn_if_setting(name)
        self._user_attributes[name] = values

    def _all_members(self) -> list[Member]:
        if not self._members:
            ledgers = [self._ledger and self._ledger.view_of_episode(env) for env in range(self.num_envs)]
            self._members = [Member(self._episodes, ledger) for ledger in ledgers]
            self._move_members()
        return self._members

    def _move_members(self) -> None:
        for env, episode in self._running.items():
            member = self._members[env]
            member.rest = episode._replace(first_row=int(self._rows[env]), energy_kwh=float(self._energies[env]))
            member.np_random = self._rngs[env]

    def _stand(self, env: int, episode: Episode) -> None:
        self._running[env] = episode
        self._rows[env], self._end_rows[env] = episode.first_row, episode.end_row
        self._energies[env], self._plants[env] = episode.energy_kwh, episode.readings.plant_values
        if self._ledger:
            self._ledger.statement = self._episodes.tables.statement

    def _begin(self, mask: Mask, info: dict[str, Any], asked: Asked | None = None) -> dict[str, Any]:
        """Returns the info, with that of a reset for these environments."""
        for env in np.flatnonzero(mask).tolist():
            self._stand(env, episode := self._episodes.draw(self._rngs[env], asked))
            if self._ledger:
                self._ledger.begin(episode.first_row, episode.end_row, env)
        begun = reset_info(self._energies, self._episodes.tables.market[self._rows, PRICE_LEVEL])
        return {key: np.where(mask, begun[key], info[key]) for key in INFO_KEYS}

    def _final(self, ended: Mask, info: dict[str, Any]) -> dict[str, Any]:
        observations, final = self.observe(), np.full(self.num_envs, None, object)
        for env in np.flatnonzero(ended):
            final[env] = observations[env]
        final_info = {key: np.where(ended, info[key], 0.0) for key in INFO_KEYS} | _masks(ended)
        return {"final_obs": final, "_final_obs": ended.copy(), "final_info": final_info, "_final_info": ended.copy()}

    def observe(self) -> Observations:
        """Look without stepping.

        Returns:
            The observations at this moment.
        """
        if self._members:
            self._move_members()
        tables, capacity_kwh = self._episodes.tables, self._episodes.battery.capacity_kwh
        observations = tables.observations.take(self._rows, axis=0)
        observations[:, 0] = energy_entry(self._energies, capacity_kwh)
        if self._ledger and self._episodes.observation_version == 2:
            write_peak_entries(self._ledger, observations, tables.market[self._rows, PRICE_LEVEL], capacity_kwh)
        return observations


class VectorOver(EMSVectorEnv):
    """The vector form over episodes that are already built, such as a task's with shuffled days."""

    def __init__(self, episodes: Episodes, num_envs: int) -> None:
        self._set_up(episodes, num_envs, AutoresetMode.NEXT_STEP)


def _masks(mask: Mask) -> dict[str, Mask]:
    return dict(zip(_MASK_KEYS, mask[None].repeat(len(_MASK_KEYS), axis=0), strict=True))
