"""The readings of an environment's sites, end to end, so that one row number says where an episode stands."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ems_gym.compiled import Floats
from ems_gym.data.tariff import Tariff, has_charges
from ems_gym.env.ledger import Ledger
from ems_gym.env.observation_2 import NAMES_BY_VERSION, observation_table
from ems_gym.env.readings import Readings
from ems_gym.model.peaks import Billing

NET, BUY, SELL, PRICE_LEVEL = range(4)
"""The columns of `Tables.market`."""


class Tables:
    """They hold each site once, however many environments read them. They only grow, so a row keeps its meaning."""

    def __init__(self, tariff: Tariff | None, observation_version: int) -> None:
        self._tariff, self._observation_version = tariff, observation_version
        self.readings: list[Readings] = []
        self.offsets: list[int] = []
        self._rows = 0
        self._observed = np.empty((0, len(NAMES_BY_VERSION[observation_version])), np.float32)

    def add(self, readings: Readings) -> int:
        """Returns the row at which they begin."""
        self.readings.append(readings)
        self.offsets.append(self._rows)
        self._rows += readings.rows + 1  # there is a row for the moment after the last step
        for name in ("market", "billing", "observations"):
            vars(self).pop(name, None)
        return self.offsets[-1]

    @cached_property
    def market(self) -> Floats:
        return np.concatenate([_market(own) for own in self.readings])

    @cached_property
    def billing(self) -> Billing:
        return Billing._make(map(np.concatenate, zip(*(own.billing for own in self.readings), strict=True)))

    @cached_property
    def observations(self) -> NDArray[np.float32]:
        """Filled site by site, since they are the largest thing that training holds. Known rows are only copied."""
        known = len(self._observed)
        table = np.empty((self._rows, self._observed.shape[1]), np.float32)
        table[:known] = self._observed
        for own, offset in zip(self.readings, self.offsets, strict=True):
            if offset >= known:
                table[offset : offset + own.rows + 1] = observation_table(own, self._observation_version)
        self._observed = table
        return table

    def ledger(self, count: int = 1) -> Ledger | None:
        """Books for so many environments, if the tariff has peak or fixed charges."""
        return Ledger(self._tariff, self.billing, count) if self._tariff and has_charges(self._tariff) else None


def _market(readings: Readings) -> Floats:
    rows = readings.rows + 1
    net_kw = np.append(readings.net_kw, 0.0)
    return np.column_stack([net_kw, readings.buy_price[:rows], readings.sell_price[:rows], readings.price_level])
