"""The vector form of ``EMS-v0``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.data.tariff import Tariff
from ems_gym.env.episodes import Dates
from ems_gym.env.observation import energy_entry, observation_table
from ems_gym.env.settings import Information, Prices, Step
from ems_gym.env.training import episodes_for
from ems_gym.env.transition import INFO_KEYS, transition_all
from ems_gym.errors import InputError, check_count, checks_keywords
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid

Observations = NDArray[np.float32]
_MASK_KEYS = tuple(f"_{key}" for key in INFO_KEYS)


class EMSVectorEnv(VectorEnv):
    """Many `EMSEnv` in one compiled loop, with the same arguments and the same results as a ``SyncVectorEnv``.

    Environment ``i`` is seeded with ``seed + i``. One that was truncated resets on the next step, which ignores its
    action and gives it a reward of 0; ``reset(options={"reset_mask": mask})`` resets some at once.

    Args:
        num_envs: How many environments. They share one copy of the data.
        site: A `Site`, or several for each environment to draw from.
        start: The first date. Without it, each reset draws one.
        days: The length of an episode, 7 by default.
        dates: ``(first, until)`` gives training episodes within those dates.
        render_mode: Must be ``None``: this form does not render.
        battery: The battery, as for `EMSEnv`.
        grid: The limits at the meter.
        step: The length of a step.
        information: When a step's load and PV are shown.
        prices: How far ahead prices are shown.
        tariff: The contract. Each environment has its own month's peaks.
        task: A task of the suite to draw training episodes from.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("ems_gym:EMS-v0", num_envs=64)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape
        (64, 38)
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    @checks_keywords
    def __init__(
        self,
        num_envs: int = 1,
        site: Site | str | Sequence[Site | str] | None = None,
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
    ) -> None:
        if render_mode is not None:
            raise InputError("The vector form does not render. Pass vectorization_mode='sync', or use gym.make.")
        self.num_envs = check_count("num_envs", num_envs)
        settings = {"battery": battery, "grid": grid, "step": step, "information": information, "prices": prices}
        self._episodes = episodes_for(task, site, start, days, dates, tariff=tariff, **settings)
        self._observations = np.concatenate([observation_table(own) for own in self._episodes.readings])
        self.single_observation_space, self.single_action_space = self._episodes.spaces()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs: dict[int, np.random.Generator] = {}
        self._rows, self._end_rows = np.zeros(num_envs, np.int64), np.zeros(num_envs, np.int64)
        self._energies = np.zeros(num_envs)
        self._plants = np.tile(self._episodes.readings[0].plant_values, (num_envs, 1))
        self._ledger = self._episodes.ledger(num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: One seed for all, or one for each environment.
            options: ``{"reset_mask": mask}`` leaves running those where the mask is false.

        Returns:
            The observations, and an empty info.
        """
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + env for env in range(self.num_envs)]
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if len(seed) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(
                f"A list of seeds and a reset_mask need one entry for each of {self.num_envs} environments."
            )
        for env in np.flatnonzero(mask).tolist():
            if seed[env] is not None or env not in self._rngs:
                self._rngs[env] = seeding.np_random(seed[env])[0]
            self._begin(env)
        return self._observe(), {}

    def step(self, actions: Any) -> tuple[Observations, NDArray[Any], NDArray[Any], NDArray[Any], dict[str, Any]]:
        """Run every battery for one step.

        Args:
            actions: A number from -1 to 1 for each environment.

        Returns:
            What `EMSEnv.step` returns, as arrays. Each key of the info has a mask, such as ``_bill``.
        """
        if len(self._rngs) < self.num_envs:
            raise ResetNeeded("No episode is running: call reset().")
        levels = np.array(actions, np.float64).ravel()
        active = self._rows < self._end_rows
        if len(levels) != self.num_envs or not (np.isfinite(levels).all() or np.isfinite(levels[active]).all()):
            raise InputError(f"The actions must be {self.num_envs} finite numbers from -1 to 1.")
        episodes = self._episodes
        rewards, values = transition_all(self._plants, episodes.market, self._rows, self._energies, levels, active)
        info: dict[str, Any] = dict(zip(INFO_KEYS, values, strict=True))
        if self._ledger:
            rewards = self._ledger.charge_all(episodes.market[self._rows - 1, 0], active, rewards, info)
        if not active.all():
            for env in np.flatnonzero(~active).tolist():
                self._begin(env)
        info.update(zip(_MASK_KEYS, active[None].repeat(len(_MASK_KEYS), axis=0), strict=True))
        return self._observe(), rewards, np.zeros(self.num_envs, bool), self._rows == self._end_rows, info

    def _begin(self, env: int) -> None:
        episode = self._episodes.draw(self._rngs[env])
        self._rows[env], self._end_rows[env] = episode.first_row, episode.end_row
        self._energies[env], self._plants[env] = episode.energy_kwh, episode.readings.plant_values
        if self._ledger:
            self._ledger.begin(episode.first_row, episode.end_row, env)

    def _observe(self) -> Observations:
        observations = self._observations.take(self._rows, axis=0)
        observations[:, 0] = energy_entry(self._energies, self._episodes.battery.capacity_kwh)
        return observations
