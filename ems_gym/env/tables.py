"""Concatenate the readings of an environment's sites, so that one row index identifies a site and a step."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ems_gym.billing.ledger import Ledger
from ems_gym.billing.statement import Statement
from ems_gym.billing.tariff import Tariff, has_monthly_charges
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.observation_2 import NAMES_BY_VERSION, observation_table
from ems_gym.view.readings import Readings

NET, BUY, SELL, PRICE_LEVEL = range(4)
"""Column indices in `SiteTables.market` of net load (kW), buy price, sell price and the day's price level."""


class SiteTables:
    """The net load, prices, monthly charges and observations of all of an environment's sites, stacked by row.

    Each site is stored once, however many environments read it. Rows are only appended, so row indices stay valid.
    """

    def __init__(self, tariff: Tariff | None, observation_version: int) -> None:
        self._tariff, self._observation_version = tariff, observation_version
        self.readings: list[Readings] = []
        self.offsets: list[int] = []
        self._rows = 0
        self._observed = np.empty((0, len(NAMES_BY_VERSION[observation_version])), np.float32)

    def add(self, readings: Readings) -> int:
        """Append a site's readings to the stacked tables, and return the index of their first row."""
        self.readings.append(readings)
        self.offsets.append(self._rows)
        self._rows += readings.rows + 1  # there is a row for the moment after the last step
        for name in ("market", "metered_market", "metered_rows", "statement", "observations"):
            with suppress(AttributeError):  # the cached property has not been computed yet
                delattr(self, name)
        return self.offsets[-1]

    @cached_property
    def market(self) -> Floats:
        """An array of net load (kW), buy price, sell price and price level, with a row for each step of each site."""
        return np.concatenate([_market_columns(readings) for readings in self.readings])

    @cached_property
    def metered_market(self) -> Floats:
        """The columns of `market`, with a row for each reading on which the battery is simulated and billed."""
        if all(readings.readings_per_step == 1 for readings in self.readings):
            return self.market
        return np.concatenate([_market_columns(readings, metered=True) for readings in self.readings])

    @cached_property
    def metered_rows(self) -> Ints:
        """For each row of `market`, and the row after the last, the first row in `metered_market` and `statement`."""
        counts = [np.append(np.full(readings.rows, readings.readings_per_step), 1) for readings in self.readings]
        return np.concatenate([[0], *counts]).cumsum()

    @cached_property
    def statement(self) -> Statement:
        """The `Statement` of peak and fixed charges for the rows of `metered_market`."""
        return Statement.concatenate([readings.metered.statement for readings in self.readings])

    @cached_property
    def observations(self) -> NDArray[np.float32]:
        """The precomputed observation for each step of all sites, with the stored energy and peak entries left at 0.

        This is the largest array in training, so it is filled one site at a time. Rows computed earlier are copied.
        """
        computed_rows = len(self._observed)
        table = np.empty((self._rows, self._observed.shape[1]), np.float32)
        table[:computed_rows] = self._observed
        for readings, offset in zip(self.readings, self.offsets, strict=True):
            if offset >= computed_rows:
                table[offset : offset + readings.rows + 1] = observation_table(readings, self._observation_version)
        self._observed = table
        return table

    def ledger(self, count: int = 1) -> Ledger | None:
        """Create a `Ledger` of peak and fixed charges for ``count`` environments, or ``None`` if none apply."""
        return Ledger.for_episodes(self.statement, count) if has_monthly_charges(self._tariff) else None


def _market_columns(readings: Readings, metered: bool = False) -> Floats:
    """Return one site's net load (kW), buy price, sell price and price level as columns, with one extra final row.

    There is a row for each step or, if ``metered``, for each reading. A reading has the price level of its step.
    """
    source, count = (readings.metered, readings.readings_per_step) if metered else (readings, 1)
    rows = source.rows + 1
    prices = source.buy_price[:rows], source.sell_price[:rows], readings.price_level.repeat(count)[:rows]
    return np.column_stack([np.append(source.net_kw, 0.0), *prices])
