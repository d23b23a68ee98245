"""Observation 1: named entries with the same layout on every site and step.

All but the stored energy depend on the data alone, so they are tabulated once. A row uses only what is known when
its decision is made.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError
from ems_gym.model.physics import demand
from ems_gym.support.clock import DAY_SECONDS, Clock
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel, kernel

if TYPE_CHECKING:
    from ems_gym.view.readings import Readings

LIMIT = 5.0
"""Every entry is clipped to plus or minus this."""

_MOST_PRICES_READ = 20_000_000_000
"""Each row reads a day of prices. This many take about a minute."""
_SCALE_DAYS = 7
_SIZE_HOURS = 6
"""The size of a battery that holds so many hours of net load is 0."""
NET_HOURS = ((0, 1), (1, 3), (3, 6), (6, 12), (12, 24))
_PRICE_HOURS = ((0, 0.5), (0.5, 1), (1, 2), (2, 3), (3, 4), (4, 6), (6, 9), (9, 12), (12, 18), (18, 24))
_RANK_HOURS = (3, 8, 24)

Spans = tuple[tuple[float, float], ...]


def outlook_names(prefix: str, spans: Spans) -> tuple[str, ...]:
    return (
        *(f"{prefix}_rise_{a:g}_{b:g}h" for a, b in spans),
        *(f"{prefix}_{what}_{hours}h" for hours in _RANK_HOURS for what in ("rank", "low", "high")),
    )


NAMES = (
    "energy",
    "balancing_action",
    "net_load",
    "net_load_change",
    "net_load_1h",
    "pv",
    "pv_surprise_3h",
    "battery_size",
    *(f"usual_net_load_{a:g}_{b:g}h" for a, b in NET_HOURS),
    "clock_sin",
    "clock_cos",
    "day_off",
    "day_off_tomorrow",
    "buy_price",
    "sell_price",
    *outlook_names("price", _PRICE_HOURS),
)


def observation_table(readings: "Readings") -> NDArray[np.float32]:
    """The observation of each row, and of the moment after the last, with the energy left at 0."""
    if readings.rows * readings.day_steps > _MOST_PRICES_READ:
        raise InputError(
            f"Observations of {readings.rows:,} steps, with {readings.day_steps:,} in a day, are past the limit of "
            f"{_MOST_PRICES_READ:,} for the product of the two. Choose a longer step, or give less data."
        )
    entries = _load_entries(readings) | _calendar_entries(readings) | _price_entries(readings)
    return table_of(entries, NAMES, readings.rows + 1)


def table_of(entries: dict[str, Any], names: tuple[str, ...], rows: int) -> NDArray[np.float32]:
    """A column for each name. One without an entry is 0."""
    table = np.zeros((rows, len(names)), np.float32)
    for name, values in entries.items():
        table[:, names.index(name)] = np.clip(values, -LIMIT, LIMIT)
    return table


def energy_entry(energy_kwh: Any, capacity_kwh: float) -> Any:
    """The first entry, for one energy or an array: -1 when empty, 1 when full."""
    return 2 * energy_kwh / capacity_kwh - 1


@inner_kernel
def power_scale(battery_size: Any, capacity_kwh: float) -> Any:
    """The kW by which powers were scaled, from that entry."""
    return capacity_kwh / _SIZE_HOURS * np.exp(-2 * battery_size)


def _steps(day_steps: int, hours: tuple[float, float]) -> tuple[int, int]:
    """The steps ahead that overlap a span of hours."""
    return int(hours[0] * day_steps // 24), int(np.ceil(hours[1] * day_steps / 24))


def _calendar_entries(readings: "Readings") -> dict[str, Any]:
    day, second = (values[: readings.rows + 1] for values in readings.clock)
    angle = 2 * np.pi * second / DAY_SECONDS
    return {
        "clock_sin": np.sin(angle),
        "clock_cos": np.cos(angle),
        "day_off": Clock(day, second).day_off,
        "day_off_tomorrow": Clock(day + 1, second).day_off,
    }


def _load_entries(readings: "Readings") -> dict[str, Floats]:
    now = np.arange(readings.rows + 1)
    seen = np.minimum(now + readings.revealed, readings.rows)
    day, plant, capacity_kwh = readings.day_steps, readings.plant, readings.settings.battery.capacity_kwh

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

    net, pv = totals(readings.net_kw), totals(readings.pv_kw)
    scale = np.maximum(recent(totals(np.abs(readings.net_kw)), _SCALE_DAYS * day), 1e-3 * capacity_kwh)
    last = recent(net, 1)
    draws = [demand(plant, 0.0, power, 0.0) for power in (-plant.max_discharge_kw, 0.0, plant.max_charge_kw)]
    one_hour, three_hours = math.ceil(day / 24), math.ceil(3 * day / 24)
    return {
        "balancing_action": np.interp(-last, draws, [-1, 0, 1]),
        "net_load": np.arcsinh(2 * last / scale),
        "net_load_change": np.arcsinh(4 * (last - recent(net, 2)) / scale),
        "net_load_1h": np.arcsinh(2 * recent(net, one_hour) / scale),
        "pv": np.arcsinh(recent(pv, 1) / scale),
        "pv_surprise_3h": (recent(pv, three_hours) - usual(pv, -three_hours, 0)) / scale,
        "battery_size": np.log(capacity_kwh / (_SIZE_HOURS * scale)) / 2,
        **{f"usual_net_load_{a:g}_{b:g}h": usual(net, *_steps(day, (a, b))) / scale for a, b in NET_HOURS},
    }


def _price_entries(readings: "Readings") -> dict[str, Floats]:
    level = readings.price_level
    return {
        "buy_price": 2 * (readings.buy_price[: len(level)] / level - 1),
        "sell_price": readings.sell_price[: len(level)] / level,
        **outlook_entries(readings, readings.buy_price, "price", _PRICE_HOURS),
    }


def outlook_entries(readings: "Readings", prices: Floats, prefix: str, spans: Spans) -> dict[str, Floats]:
    """How the coming prices stand to this step's."""
    steps = np.array([_steps(readings.day_steps, hours) for hours in spans])
    reaches = np.array([math.ceil(hours * readings.day_steps / 24) for hours in _RANK_HOURS])
    table = _outlook_table(prices, readings.prices_end, readings.price_level, steps, reaches)
    return dict(zip(outlook_names(prefix, spans), table.T, strict=True))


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


@allocating_kernel
def price_levels(buy: Floats, sell: Floats, known_end: Ints, day_steps: int) -> Floats:
    """For each row, the mean absolute buy price of the next 24 hours, as far as it is known."""
    totals = np.zeros(len(buy) + 1)
    for row, price in enumerate(buy):
        totals[row + 1] = totals[row] + abs(price)
    levels = np.empty(len(known_end))
    usual_level = 0.0
    for now in range(len(known_end)):
        # With those of a day earlier in place of what is unknown, they are the day of prices up to the last known.
        end = min(known_end[now], now + day_steps)
        before_the_data = max(day_steps - end, 0) * abs(buy[0])
        level = (totals[end] - totals[max(end - day_steps, 0)] + before_the_data) / day_steps
        usual_level += (level - usual_level) / min(now + 1, _SCALE_DAYS * day_steps)
        levels[now] = max(level, 0.25 * usual_level, abs(sell[now]), 1e-9)  # a day near zero must not blow ratios up
    return levels


@allocating_kernel
def _outlook_table(prices: Floats, known_end: Ints, levels: Floats, spans: Ints, reaches: Ints) -> Floats:
    """A column for each of `outlook_names`."""
    day = reaches[-1]
    entries, outlook = np.empty((len(known_end), len(spans) + 3 * len(reaches))), np.empty(day)
    for now in range(len(known_end)):
        fill_outlook(prices, now, known_end[now], day, outlook)
        level = levels[now]
        column = 0
        for first, end in spans:
            rise = 0.0
            for ahead in range(first, end):
                rise += outlook[ahead] - prices[now]
            entries[now, column] = 4 * rise / (end - first) / level
            column += 1
        low = high = rank = 0.0
        done = 0
        for reach in reaches:
            for ahead in range(done, reach):
                rise = outlook[ahead] - prices[now]
                low, high = min(low, rise), max(high, rise)
                rank -= np.sign(rise)
            entries[now, column] = rank / reach
            entries[now, column + 1] = 3 * low / level
            entries[now, column + 2] = 3 * high / level
            column += 3
            done = reach
    return entries
