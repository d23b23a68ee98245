"""The single (non-vector) Gymnasium environment ``EMS-v0``."""

from collections.abc import Sequence
from math import isfinite, nan
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy import ndarray
from numpy.typing import NDArray

from ems_gym.billing.ledger import Ledger
from ems_gym.billing.tariff import Tariff
from ems_gym.env.actions import as_array, band_action
from ems_gym.env.copies import JsonSafeSpec, SharedDataCopy
from ems_gym.env.episodes import EpisodeSampler, SampledEpisode
from ems_gym.env.inverter import READING_KEYS, one_band_transition
from ems_gym.env.replay import GivenSite
from ems_gym.env.start_days import Dates, ResetOptions
from ems_gym.env.tables import NET
from ems_gym.env.task_episodes import build_episode_sampler
from ems_gym.env.transition import one_transition, reset_info
from ems_gym.errors import InputError, check_choice, checks_keywords
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.clock import Date
from ems_gym.view.settings import Control, Information, Prices, Step
from ems_gym.view.view import View

Observation = NDArray[np.float32]


class State(NamedTuple):
    """A small, picklable snapshot of an `EMSEnv`, made by ``save_state`` and accepted by ``restore_state``."""

    digest: bytes
    """The hash of the site's readings. ``row`` and ``end_row`` are indices into those readings."""
    site: str
    row: int
    end_row: int
    energy_kwh: float
    books: Any
    """The state of the `Ledger` of peak and fixed charges, or ``None`` if the tariff has none."""
    generator: Any
    """The state of the environment's random generator, or ``None`` if it has none yet."""
    last_day: list[dict[str, float]]
    """The info of each step in the last 24 hours, kept only for rendering."""


class EMSEnv(SharedDataCopy, gym.Env[Observation, Any]):
    """Gymnasium environment of a battery behind a building's meter, which replays recorded load, PV and prices.

    **Action.** ``Box(-1, 1, (1,))``: 0 is idle, 1 full charge and -1 full discharge, linear on each side. The request
    is clipped to what the battery and the grid can do, and the applied power is billed.

    **Band control.** With ``control="band"``, the action is a `Band` within which the inverter follows the meter at
    every reading of the data. It is a ``Box(-1, 1, (3,))``: the lowest and the highest power on the scale above, and
    the import cap. A third part ``a`` caps imports at ``max_discharge_kw * (1 + a) / (1 - a)``, so 1 is no cap and
    ``[-1, 1, 1]`` is self-consumption. Ends that cross meet at their mean. The info's powers are means over the step.

    **Observation.** A flat ``Box(-5, 5)`` whose entries are named by ``observation_space.names``: the stored energy,
    recent and usual net load, the clock and coming prices, scaled by what is already known. Version 2 adds the
    last readings, sell prices, holidays and the month's peak. ``env.unwrapped.view`` holds the same data unscaled.

    **Reward.** Minus the step's bill, with max and min smoothed as in the paper. Compare policies on ``info["bill"]``.
    Both include the step's increase in the month's peak charges. Costs that no action can change, such as a fixed
    charge, are only in the bill.

    **Info.** Plain floats: the exact ``bill``; ``power_kw`` as applied; ``meter_kw``; ``energy_kwh`` after the step;
    ``excess_kw`` over the import limit; ``curtailed_kw`` of PV; and the inputs of `ShapedReward`: the ``saving``
    over no battery, the change in stored energy ``stored_kwh`` and the day's ``price_level``. A reset returns the
    same keys.

    **Start and end.** An episode runs from local midnight to local midnight and ends by truncation.

    **Copies.** A copy shares the site data and steps independently. `save_state` and `restore_state` are faster still.

    Args:
        site: A `Site`, a site file or an open site's name, or a list to draw from. The default is the synthetic "demo".
        start: The first date. Without it, ``reset`` draws one.
        days: The length of an episode in days, 7 by default.
        dates: ``(first, until)`` gives training episodes, with a random start and initial energy, that end before
            ``until``. Either may be ``None``. A battery with ``initial_kwh`` always starts with that energy. With a
            list of such ranges, each episode lies within one of them.
        render_mode: "rgb_array", to draw the last day.
        battery: The battery, by default ``Battery()``. It, the grid and the tariff may be dicts of their arguments.
        grid: The limits at the meter, by default none.
        step: The step length, such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, shows a step's load and PV after its decision, and
            "hazard-decision" before.
        prices: "24h", the default, shows the next 24 hours, and "day-ahead" shows tomorrow's from 13:00.
        tariff: The electricity tariff. By default, the site's own prices and no other charge.
        control: "power", the default, holds a fixed power for each step. "band" follows the meter within limits.
        task: A benchmark task, such as "homes-v1". It fixes the settings, and gives training episodes from the days
            before its scored days, on all its sites or on those that ``site`` names.
        observation_version: 1, or 2, which begins with the same entries and is the better one to learn from.

    Attributes:
        view (View): What is known now, as a policy takes it.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("ems_gym:EMS-v0", start="2023-06-05", days=2)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.5])
        >>> info["power_kw"], info["energy_kwh"]
        (3.6, 7.1)
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012
    spec: Any = JsonSafeSpec()

    @checks_keywords
    def __init__(
        self,
        site: GivenSite | Sequence[GivenSite] | None = None,
        *,
        start: Date | None = None,
        days: int | None = None,
        dates: Dates | None = None,
        render_mode: str | None = None,
        battery: Battery | None = None,
        grid: Grid | None = None,
        step: Step | None = None,
        information: Information | None = None,
        prices: Prices | None = None,
        tariff: Tariff | None = None,
        control: Control | None = None,
        task: str | None = None,
        observation_version: int = 1,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        settings: dict[str, Any] = {
            "battery": battery,
            "grid": grid,
            "step": step,
            "information": information,
            "prices": prices,
        }
        settings |= {"tariff": tariff, "control": control}
        episodes = build_episode_sampler(task, site, start, days, dates, observation_version, **settings)
        self._set_up(episodes, episodes.tables.ledger())

    def _set_up(self, episodes: EpisodeSampler, ledger: Ledger | None) -> None:
        """Initialise the environment's spaces and view from an episode sampler and a ledger, before any reset."""
        self._episodes, self._ledger, self._is_band = episodes, ledger, episodes.settings.control == "band"
        self.observation_space, self.action_space = episodes.spaces()
        readings, energy_kwh = episodes.tables.readings[0], episodes.battery.start_kwh
        self.view = View(readings, 0, energy_kwh, ledger, episodes.observation_version)
        self._move_to_episode(SampledEpisode("", readings, 0, 0, 0, energy_kwh))

    def _move_to_episode(self, episode: SampledEpisode) -> None:
        """Move the environment and its view to an episode's first row and initial stored energy."""
        self._episode = episode
        self._row, self._end_row, self._energy_kwh = episode.first_row, episode.end_row, episode.energy_kwh
        self._last_day: list[dict[str, float]] = []
        if self._is_band:
            self._step_readings = np.zeros((episode.readings.readings_per_step, len(READING_KEYS)))
        if self._ledger:
            self._ledger.statement = self._episodes.tables.statement
        self.view.move_to(episode.readings, self._row - episode.offset, self._energy_kwh)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start a new episode, and return its first observation and info.

        Args:
            seed: Seeds the random choice of site, start date and initial stored energy, where these are not fixed.
            options: For this episode alone, any of ``start``, ``days``, ``initial_kwh``, and ``site`` as a name or an
                index in the list. The episode must lie within any ``dates``, and before a ``task``'s scored days.

        Returns:
            The first observation, and an info in which all but ``energy_kwh`` and ``price_level`` are 0.
        """
        self.begin(seed, options)
        return self.view.observation, reset_info(self._energy_kwh, self.view.price_level)

    def begin(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Start a new episode like `reset`, but without building an observation, for a policy that reads the `View`.

        Args:
            seed: As for `reset`.
            options: As for `reset`.
        """
        request = self._episodes.resolve_options(ResetOptions.of(options))
        super().reset(seed=seed)
        self._move_to_episode(self._episodes.draw(self.np_random, request))
        if self._ledger:
            self._ledger.begin(*self._episodes.tables.metered_rows[[self._row, self._end_row]])

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply an action to the battery for one step, and return Gymnasium's five step results.

        Args:
            action: One number from -1 to 1, or three under band control. It may be in a list, an array or a tensor.

        Returns:
            The observation, the reward, ``False`` for terminated, whether the episode is truncated, and the info.
        """
        reward, info = self.advance(action)
        return self.view.observation, reward, False, self._row == self._end_row, info

    def advance(self, action: Any) -> tuple[float, dict[str, Any]]:
        """Apply an action for one step like `step`, but return only the reward and the info, with no observation.

        Args:
            action: One number from -1 to 1, or three under band control.

        Returns:
            The reward and the info.
        """
        row = self._row
        if row >= self._end_row:
            raise ResetNeeded("No episode is running: call reset().")
        tables, episode = self._episodes.tables, self._episode
        plant = episode.readings.plant_values
        if self._is_band:
            market, first = tables.metered_market, tables.metered_rows.item(row)
            reward, info = one_band_transition(
                plant, market, first, self._energy_kwh, band_action(action), self._step_readings, self._ledger
            )
        else:
            try:
                action_value = float((action if type(action) is ndarray else as_array(action)).item())
            except (ValueError, TypeError):
                action_value = nan
            if not isfinite(action_value):
                raise InputError(f"An action is one finite number from -1 to 1, not {action!r}.")
            market = tables.market
            reward, info = one_transition(plant, market, row, self._energy_kwh, action_value)
            if self._ledger:
                reward = self._ledger.charge(market[row, NET], info["meter_kw"], reward, info)
        self._row = row = row + 1
        self._energy_kwh = energy_kwh = info["energy_kwh"]
        if self.render_mode:
            self._last_day = [*self._last_day, dict(info)][-episode.readings.day_steps :]
        self.view.move_to(episode.readings, row - episode.offset, energy_kwh)
        return reward, info

    @property
    def steps_left(self) -> int:
        """The number of steps left until the current episode ends."""
        return self._end_row - self._row

    def observe(self) -> Observation:
        """Return the current observation without advancing the environment.

        Returns:
            The observation at this moment.
        """
        return self.view.observation

    def save_state(self) -> State:
        """Return a snapshot of the environment, as for a tree search. It holds no site data and no wrapper's state.

        Returns:
            A snapshot that can be passed to `restore_state` any number of times.
        """
        site, readings, offset, *_ = self._episode
        rows, ledger_state = (self._row - offset, self._end_row - offset), self._ledger and self._ledger.save_state()
        generator = self._np_random and self._np_random.bit_generator.state
        return State(readings.digest, site, *rows, self._energy_kwh, ledger_state, generator, self._last_day)

    def restore_state(self, state: State) -> Observation:
        """Return the environment to a saved snapshot, after which the same actions and resets give the same results.

        Args:
            state: From `save_state` of this environment, of a copy, or of one made and reset in the same way.

        Returns:
            The observation at that moment.
        """
        if not isinstance(state, State):
            raise InputError(f"restore_state takes what save_state gave, not {type(state).__name__}.")
        readings, offset = self._episodes.find_readings(state.digest)
        row, end_row = offset + state.row, offset + state.end_row
        self._move_to_episode(SampledEpisode(state.site, readings, offset, row, end_row, state.energy_kwh))
        self._last_day = state.last_day
        if self._ledger:
            self._ledger.restore_state(state.books, self._episodes.tables.metered_rows[row])
        if state.generator:
            self.np_random.bit_generator.state = state.generator
        return self.view.observation

    def render(self) -> Any:
        """Draw the last 24 hours of power and stored energy, and the known prices, as an RGB image.

        Returns:
            An RGB array, or ``None`` without a ``render_mode``.
        """
        if self.render_mode is None:
            return None
        if not self._end_row:
            raise ResetNeeded("There is nothing to draw yet: call reset().")
        from ems_gym.env.rendering import draw_frame

        return draw_frame(self._episode.site, self.view, self._last_day)


def step_readings(env: EMSEnv) -> NDArray[np.float64]:
    """Return the `READING_KEYS` of each reading of an environment's last band step. The next step overwrites them."""
    return env._step_readings  # noqa: SLF001


class SubEnvProxy(EMSEnv):
    """An `EMSEnv` that stands for one sub-environment of a vector environment in its ``call`` and ``get_attr``.

    It shares the vector environment's ledger of monthly charges.
    """

    def __init__(self, episodes: EpisodeSampler, ledger: Ledger | None) -> None:
        self._set_up(episodes, ledger)

    @property
    def remaining_episode(self) -> SampledEpisode:
        """The rest of the running episode, as a `SampledEpisode` that starts at the current row and stored energy."""
        return self._episode._replace(first_row=self._row, energy_kwh=self._energy_kwh)

    @remaining_episode.setter
    def remaining_episode(self, episode: SampledEpisode) -> None:
        self._move_to_episode(episode)
