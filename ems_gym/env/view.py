"""What a policy knows."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ems_gym.compiled import Floats
from ems_gym.env.episodes import Episode, Episodes
from ems_gym.env.observation import energy_entry


class View:
    """What is known now. One live object that follows the environment through every step and reset.

    The arrays are read-only. The past ones reach back before the episode, to the start of the data.
    """

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        settings = episodes.replays[0].settings
        self.battery, self.grid, self.information = settings.battery, settings.grid, settings.information
        self.step_hours = episodes.plant.step_hours
        self._begin(Episode(0, 0, 0, self.battery.start_kwh))

    def _begin(self, episode: Episode) -> None:
        self._replay = self._episodes.replays[episode.site]
        self._offset = self._episodes.offsets[episode.site]
        self._now = episode.first_row - self._offset
        self._energy_kwh = episode.energy_kwh

    @property
    def time(self) -> pd.Timestamp:
        """The start of this step, in the site's zone."""
        return self._replay.time(self._now)

    @property
    def energy_kwh(self) -> float:
        return self._energy_kwh

    @property
    def observation(self) -> NDArray[np.float32]:
        """The environment's observation."""
        observation = self._episodes.observations[self._offset + self._now].copy()
        observation[0] = energy_entry(self._energy_kwh, self.battery.capacity_kwh)
        return observation

    @property
    def load_kw(self) -> Floats:
        """All measured load. The last is the step before, or this step under hazard-decision."""
        return self._replay.load_kw[: self._now + self._replay.revealed]

    @property
    def pv_kw(self) -> Floats:
        """All measured PV, aligned with `load_kw`."""
        return self._replay.pv_kw[: self._now + self._replay.revealed]

    @property
    def past_buy_price(self) -> Floats:
        """Every buy price before this step."""
        return self._replay.buy_price[: self._now]

    @property
    def past_sell_price(self) -> Floats:
        return self._replay.sell_price[: self._now]

    @property
    def buy_price(self) -> Floats:
        """Buy prices from this step on, as far as they are known."""
        return self._replay.buy_price[self._now : self._replay.prices_end[self._now]]

    @property
    def sell_price(self) -> Floats:
        return self._replay.sell_price[self._now : self._replay.prices_end[self._now]]
