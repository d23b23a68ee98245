"""The observation: named entries with the same layout on every site and step.

All but the stored energy depend on the data alone, so they are tabulated once. A row uses only what is known when
its decision is made.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.compiled import Floats, Ints, kernel
from ems_gym.data.clock import DAY_SECONDS
from ems_gym.env.replay import Replay
from ems_gym.model.physics import demand

VERSION = 1
LIMIT = 5.0
"""Every entry is clipped to plus or minus this."""

_SCALE_DAYS = 7
_NET_HOURS = ((0, 1), (1, 3), (3, 6), (6, 12), (12, 24))
_PRICE_HOURS = ((0, 0.5), (0.5, 1), (1, 2), (2, 3), (3, 4), (4, 6), (6, 9), (9, 12), (12, 18), (18, 24))
_RANK_HOURS = (3, 8, 24)

NAMES = (
    "energy",
    "balancing_action",
    "net_load",
    "net_load_change",
    "net_load_1h",
    "pv",
    "pv_surprise_3h",
    "battery_size",
    *(f"usual_net_load_{a:g}_{b:g}h" for a, b in _NET_HOURS),
    "clock_sin",
    "clock_cos",
    "day_off",
    "day_off_tomorrow",
    "buy_price",
    "sell_price",
    *(f"price_rise_{a:g}_{b:g}h" for a, b in _PRICE_HOURS),
    *(f"price_{what}_{hours}h" for hours in _RANK_HOURS for what in ("rank", "low", "high")),
)


def observation_table(replay: Replay) -> tuple[NDArray[np.float32], Floats]:
    """The observation of each row, with the energy left at 0, and each row's price level."""
    rows = replay.rows + 1
    angle = 2 * np.pi * replay.clock.second[:rows] / DAY_SECONDS
    weekday = replay.clock.weekday[:rows]
    calendar = [np.sin(angle), np.cos(angle), replay.clock.day_off[:rows], (weekday == 4) | (weekday == 5)]
    prices, level = _price_entries(
        replay.buy_price,
        replay.sell_price,
        replay.prices_end,
        np.array([_steps(replay, hours) for hours in _PRICE_HOURS]),
        np.array([_steps(replay, (0, hours))[1] for hours in _RANK_HOURS]),
    )
    table = np.empty((rows, len(NAMES)), np.float32)
    for column, entry in zip(table.T, [0.0, *_load_entries(replay), *calendar, *prices.T], strict=True):
        column[:] = np.clip(entry, -LIMIT, LIMIT)
    return table, level


def energy_entry(energy_kwh: Any, capacity_kwh: float) -> Any:
    """The first entry, for one energy or an array: -1 when empty, 1 when full."""
    return 2 * energy_kwh / capacity_kwh - 1


def _steps(replay: Replay, hours: tuple[float, float]) -> tuple[int, int]:
    """The steps ahead that overlap a span of hours."""
    return int(hours[0] * replay.day_steps // 24), int(np.ceil(hours[1] * replay.day_steps / 24))


def _load_entries(replay: Replay) -> list[Floats]:
    now = np.arange(replay.rows + 1)
    seen = np.minimum(now + replay.revealed, replay.rows)
    day, plant = replay.day_steps, replay.plant

    def totals(values: Floats) -> Floats:
        return np.concatenate([[0.0], np.cumsum(values)])

    def recent(total: Floats, steps: int) -> Floats:
        first = np.maximum(seen - steps, 0)
        return (total[seen] - total[first]) / np.maximum(seen - first, 1)

    def usual(total: Floats, first: int, end: int) -> Floats:
        """The mean over these steps from now, on each of the last days."""
        sums, counts = np.zeros(len(now)), np.zeros(len(now))
        for back in range(1, _SCALE_DAYS + 1):
            low, high = np.maximum(now + first - back * day, 0), np.maximum(now + end - back * day, 0)
            sums += total[high] - total[low]
            counts += high - low
        return sums / np.maximum(counts, 1)

    net, pv = totals(replay.net_kw), totals(replay.pv_kw)
    scale = np.maximum(recent(totals(np.abs(replay.net_kw)), _SCALE_DAYS * day), 1e-3 * plant.capacity_kwh)
    last = recent(net, 1)
    draws = [demand(plant, 0.0, power, 0.0) for power in (-plant.max_discharge_kw, 0.0, plant.max_charge_kw)]
    three_hours = _steps(replay, (0, 3))[1]
    return [
        np.interp(-last, draws, [-1, 0, 1]),
        np.arcsinh(2 * last / scale),
        np.arcsinh(4 * (last - recent(net, 2)) / scale),
        np.arcsinh(2 * recent(net, _steps(replay, (0, 1))[1]) / scale),
        np.arcsinh(recent(pv, 1) / scale),
        (recent(pv, three_hours) - usual(pv, -three_hours, 0)) / scale,
        np.log(plant.capacity_kwh / (6 * scale)) / 2,
        *(usual(net, *_steps(replay, hours)) / scale for hours in _NET_HOURS),
    ]


@kernel
def fill_outlook(prices: Floats, now: int, known_end: int, day_steps: int, outlook: Floats) -> None:
    """Write the prices from row ``now`` on into ``outlook``; one not yet known is that of a day earlier."""
    for ahead in range(len(outlook)):
        if now + ahead < known_end:
            outlook[ahead] = prices[now + ahead]
        elif ahead >= day_steps:
            outlook[ahead] = outlook[ahead - day_steps]
        else:
            outlook[ahead] = prices[max(now + ahead - day_steps, 0)]


@kernel
def _price_entries(buy: Floats, sell: Floats, known_end: Ints, spans: Ints, reaches: Ints) -> tuple[Floats, Floats]:
    day = reaches[-1]
    entries = np.empty((len(known_end), 2 + len(spans) + 3 * len(reaches)))
    levels, outlook = np.empty(len(known_end)), np.empty(day)
    usual_level = 0.0
    for now in range(len(known_end)):
        fill_outlook(buy, now, known_end[now], day, outlook)
        level = 0.0
        for price in outlook:
            level += abs(price) / day
        usual_level += (level - usual_level) / min(now + 1, _SCALE_DAYS * day)
        level = max(level, 0.25 * usual_level, abs(sell[now]), 1e-9)  # a day near zero must not blow the entries up
        levels[now], entries[now, 0], entries[now, 1] = level, 2 * (buy[now] / level - 1), sell[now] / level
        column = 2
        for first, end in spans:
            rise = 0.0
            for ahead in range(first, end):
                rise += outlook[ahead] - buy[now]
            entries[now, column] = 4 * rise / (end - first) / level
            column += 1
        low, high, rank, done = 0.0, 0.0, 0.0, 0
        for reach in reaches:
            for ahead in range(done, reach):
                rise = outlook[ahead] - buy[now]
                low, high, rank = min(low, rise), max(high, rise), rank - np.sign(rise)
            entries[now, column], entries[now, column + 1] = rank / reach, 3 * low / level
            entries[now, column + 2] = 3 * high / level
            column, done = column + 3, reach
    return entries, levels
