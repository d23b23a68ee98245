"""The readings of an environment's sites, end to end, so that one row number says where an episode stands."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.ledger import Ledger
from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import Tariff, has_charges
from ems_gym.support.compiled import Floats
from ems_gym.view.observation_2 import NAMES_BY_VERSION, observation_table
from ems_gym.view.readings import Readings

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
        for name in ("market", "statement", "observations"):
            with suppress(AttributeError):  # it has not been computed yet
                delattr(self, name)
        return self.offsets[-1]

    @cached_property
    def market(self) -> Floats:
        return np.concatenate([_market(own) for own in self.readings])

    @cached_property
    def statement(self) -> Statement:
        """The monthly charges over the steps of all sites."""
        return Statement.concatenate([own.statement for own in self.readings])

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
        return Ledger.for_episodes(self.statement, count) if has_charges(self._tariff) else None


def _market(readings: Readings) -> Floats:
    rows = readings.rows + 1
    net_kw = np.append(readings.net_kw, 0.0)
    return np.column_stack([net_kw, readings.buy_price[:rows], readings.sell_price[:rows], readings.price_level])
