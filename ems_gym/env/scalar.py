"""The environment ``EMS-v0``."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.env.episodes import Dates, Episodes
from ems_gym.env.replay import Settings
from ems_gym.env.transition import INFO_KEYS, transition
from ems_gym.env.view import View
from ems_gym.errors import InputError, check_choice

Observation = NDArray[np.float32]


class EMSEnv(gym.Env[Observation, Any]):
    """A battery behind the meter of a building, on replayed load, PV and prices.

    **Action.** ``Box(-1, 1, (1,))``: 0 is idle, 1 full charge and -1 full discharge, linear on each side. The request
    is clipped to what the battery and the grid can do, and the applied power is billed.

    **Observation.** A flat ``Box(-5, 5)`` whose entries are named by ``observation_space.names``: the stored energy,
    recent and usual net load, the clock and coming prices, scaled by what is already known. ``env.unwrapped.view``
    has the same knowledge unscaled.

    **Reward.** Minus the step's bill, with max and min smoothed as in the paper. Compare policies on ``info["bill"]``.

    **Info.** Plain floats: the exact ``bill``; ``power_kw`` as applied; ``meter_kw``; ``energy_kwh`` after the step;
    ``excess_kw`` over the import limit; ``curtailed_kw`` of PV; and what `ShapedReward` reads, which is the ``saving``
    over an idle battery, the change ``stored_kwh`` and the day's ``price_level``.

    **Start and end.** An episode runs from local midnight to local midnight and ends by truncation.

    **Arguments.**

    - ``site``: a `Site`, or several to draw from. The default is the synthetic ``Site.demo()``.
    - ``start``, ``days``: the first date and the length, 7 days by default. Without ``start``, ``reset`` draws one.
    - ``dates=(first, until)``: training episodes, with a random start and initial energy, that end before ``until``.
      Either may be ``None``. A battery with ``initial_kwh`` keeps it.
    - ``battery``, ``grid``: a `Battery` and a `Grid`.
    - ``step``: by default 10 minutes, or the data's own step if that is longer.
    - ``information``: "decision-hazard" shows a step's load and PV after its decision, "hazard-decision" before.
    - ``prices``: "24h" shows the next 24 hours; "day-ahead" shows tomorrow's from 13:00.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012

    def __init__(
        self,
        site: Site | Sequence[Site] | None = None,
        *,
        start: Date | None = None,
        days: int | None = None,
        dates: Dates | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._episodes = Episodes(site, Settings.of(**settings), start, days, dates)
        self.observation_space, self.action_space = self._episodes.spaces()
        self.view = View(self._episodes)
        self._row = self._end_row = 0
        self._shown: list[dict[str, float]] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        episode = self._episodes.draw(self.np_random)
        self._row, self._end_row, self._shown = episode.first_row, episode.end_row, []
        self.view._begin(episode)
        return self.view.observation, {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self._row >= self._end_row:
            raise ResetNeeded("No episode is running: call reset().")
        try:
            level = float(np.asarray(action).item())
        except (ValueError, TypeError):
            level = math.nan
        if not math.isfinite(level):
            raise InputError(f"An action is one finite number from -1 to 1, not {action!r}.")
        view, episodes = self.view, self._episodes
        reward, values = transition(episodes.plant, episodes.market, self._row, view._energy_kwh, level)
        info = dict(zip(INFO_KEYS, values, strict=False))
        self._row += 1
        view._now += 1
        view._energy_kwh = info["energy_kwh"]
        if self.render_mode:
            self._shown = [*self._shown, dict(info)][-round(24 / view.step_hours) :]
        return view.observation, reward, False, self._row == self._end_row, info

    @property
    def steps_left(self) -> int:
        return self._end_row - self._row

    def render(self) -> Any:
        """The last 24 hours and the known prices, as an RGB array."""
        if self.render_mode is None:
            return None
        from ems_gym.env.rendering import draw_frame

        return draw_frame(self.view, self._shown)
