"""Observation version 1: a vector of named features with the same layout for every site and step length.

All features except the stored energy depend only on the data, so they are computed once, as a table. Each row uses only
what is known when that step's decision is made.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ems_gym.errors import InputError
from ems_gym.model.physics import uncurtailed_meter_power
from ems_gym.support.clock import DAY_SECONDS, Clock
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel, kernel

if TYPE_CHECKING:
    from ems_gym.view.readings import Readings

OBSERVATION_LIMIT = 5.0
"""The bound on observation features: each is clipped to between minus and plus this value."""

_MAX_PRICE_READS = 20_000_000_000
"""The maximum product of rows and steps per day for which an observation table is built.

Each row reads a day of prices, and reading this many takes about a minute.
"""
_SCALE_DAYS = 7
"""The number of past days averaged for the observation's power scale, usual load profile and usual price level."""
_REFERENCE_BATTERY_HOURS = 6
"""The battery capacity, in hours of mean absolute net load, at which the ``battery_size`` feature is 0."""
NET_HOURS = ((0, 1), (1, 3), (3, 6), (6, 12), (12, 24))
"""The (start, end) spans of hours ahead over which the observation averages usual net load and sell prices."""
_PRICE_HOURS = ((0, 0.5), (0.5, 1), (1, 2), (2, 3), (3, 4), (4, 6), (6, 9), (9, 12), (12, 18), (18, 24))
"""The (start, end) spans of hours ahead over which the observation averages the coming buy prices."""
_RANK_HOURS = (3, 8, 24)
"""The horizons in hours over which the observation gives the current price's rank, and the lowest and highest price."""

Spans = tuple[tuple[float, float], ...]
"""A sequence of (start, end) intervals, in hours ahead of the current step."""


def price_outlook_names(prefix: str, spans: Spans) -> tuple[str, ...]:
    """Return the names of the future-price features: a rise per span, and a rank, low and high per horizon."""
    return (
        *(f"{prefix}_rise_{start:g}_{end:g}h" for start, end in spans),
        *(f"{prefix}_{statistic}_{hours}h" for hours in _RANK_HOURS for statistic in ("rank", "low", "high")),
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
    *price_outlook_names("price", _PRICE_HOURS),
)
"""The names of the features of observation version 1, in order."""


def observation_table(readings: "Readings") -> NDArray[np.float32]:
    """Build the version 1 observation of every step, and of the moment after the last, with the energy left at 0."""
    if readings.rows * readings.day_steps > _MAX_PRICE_READS:
        raise InputError(
            f"Observations of {readings.rows:,} steps, with {readings.day_steps:,} in a day, are past the limit of "
            f"{_MAX_PRICE_READS:,} for the product of the two. Choose a longer step, or give less data."
        )
    entries = _load_features(readings) | _calendar_features(readings) | _price_features(readings)
    return build_feature_table(entries, NAMES, readings.rows + 1)


def build_feature_table(entries: dict[str, Any], names: tuple[str, ...], rows: int) -> NDArray[np.float32]:
    """Build a float32 table with one clipped column per feature name. A feature that is not given is 0."""
    table = np.zeros((rows, len(names)), np.float32)
    for name, values in entries.items():
        table[:, names.index(name)] = np.clip(values, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)
    return table


def energy_feature(energy_kwh: Any, capacity_kwh: float) -> Any:
    """Scale a stored energy in kWh, or an array of them, to the observation feature: -1 when empty, 1 when full."""
    return 2 * energy_kwh / capacity_kwh - 1


@inner_kernel
def power_scale(battery_size: Any, capacity_kwh: float) -> Any:
    """Recover the scale in kW by which the observation's powers were divided, from its ``battery_size`` feature."""
    return capacity_kwh / _REFERENCE_BATTERY_HOURS * np.exp(-2 * battery_size)


def _hours_to_steps(day_steps: int, hours: tuple[float, float]) -> tuple[int, int]:
    """Convert a (start, end) span of hours ahead to the range of step offsets that overlap it."""
    return int(hours[0] * day_steps // 24), int(np.ceil(hours[1] * day_steps / 24))


def _calendar_features(readings: "Readings") -> dict[str, Any]:
    """Return the observation's calendar features: time of day (sine, cosine), and weekend today and tomorrow."""
    day, second = (values[: readings.rows + 1] for values in readings.clock)
    angle = 2 * np.pi * second / DAY_SECONDS
    return {
        "clock_sin": np.sin(angle),
        "clock_cos": np.cos(angle),
        "day_off": Clock(day, second).day_off,
        "day_off_tomorrow": Clock(day + 1, second).day_off,
    }


def _load_features(readings: "Readings") -> dict[str, Floats]:
    """Return the observation's features of recent and usual net load and PV, battery size and balancing action."""
    now = np.arange(readings.rows + 1)
    known_count = np.minimum(now + readings.revealed_steps, readings.rows)
    day, plant, capacity_kwh = readings.day_steps, readings.plant, readings.settings.battery.capacity_kwh

    def cumulative_sums(values: Floats) -> Floats:
        """Return the cumulative sums of a series, starting with 0."""
        return np.concatenate([[0.0], np.cumsum(values)])

    def recent_mean(total: Floats, steps: int) -> Floats:
        """Return, for each row, the mean of the last ``steps`` known readings, from their cumulative sums."""
        first = np.maximum(known_count - steps, 0)
        return (total[known_count] - total[first]) / np.maximum(known_count - first, 1)

    def usual_mean(total: Floats, first: int, end: int) -> Floats:
        """Return, for each row, the mean reading over a range of step offsets, at the same time on the last 7 days."""
        sums, counts = np.zeros(len(now)), np.zeros(len(now))
        for days_ago in range(1, _SCALE_DAYS + 1):
            low, high = np.maximum(now + first - days_ago * day, 0), np.maximum(now + end - days_ago * day, 0)
            sums += total[high] - total[low]
            counts += high - low
        return sums / np.maximum(counts, 1)

    net, pv = cumulative_sums(readings.net_kw), cumulative_sums(readings.pv_kw)
    scale = np.maximum(recent_mean(cumulative_sums(np.abs(readings.net_kw)), _SCALE_DAYS * day), 1e-3 * capacity_kwh)
    last = recent_mean(net, 1)
    battery_meter_kw = [
        uncurtailed_meter_power(plant, 0.0, power, 0.0) for power in (-plant.max_discharge_kw, 0.0, plant.max_charge_kw)
    ]
    one_hour, three_hours = math.ceil(day / 24), math.ceil(3 * day / 24)
    return {
        "balancing_action": np.interp(-last, battery_meter_kw, [-1, 0, 1]),
        "net_load": np.arcsinh(2 * last / scale),
        "net_load_change": np.arcsinh(4 * (last - recent_mean(net, 2)) / scale),
        "net_load_1h": np.arcsinh(2 * recent_mean(net, one_hour) / scale),
        "pv": np.arcsinh(recent_mean(pv, 1) / scale),
        "pv_surprise_3h": (recent_mean(pv, three_hours) - usual_mean(pv, -three_hours, 0)) / scale,
        "battery_size": np.log(capacity_kwh / (_REFERENCE_BATTERY_HOURS * scale)) / 2,
        **{
            f"usual_net_load_{start:g}_{stop:g}h": usual_mean(net, *_hours_to_steps(day, (start, stop))) / scale
            for start, stop in NET_HOURS
        },
    }


def _price_features(readings: "Readings") -> dict[str, Floats]:
    """Return the observation's price features: the scaled current buy and sell price, and the coming buy prices."""
    level = readings.price_level
    return {
        "buy_price": 2 * (readings.buy_price[: len(level)] / level - 1),
        "sell_price": readings.sell_price[: len(level)] / level,
        **price_outlook_features(readings, readings.buy_price, "price", _PRICE_HOURS),
    }


def price_outlook_features(readings: "Readings", prices: Floats, prefix: str, spans: Spans) -> dict[str, Floats]:
    """Return observation features, by name, that compare the next 24 hours of prices with each step's own price."""
    steps = np.array([_hours_to_steps(readings.day_steps, hours) for hours in spans])
    horizons = np.array([math.ceil(hours * readings.day_steps / 24) for hours in _RANK_HOURS])
    table = _price_outlook_table(prices, readings.prices_end, readings.price_level, steps, horizons)
    return dict(zip(price_outlook_names(prefix, spans), table.T, strict=True))


@kernel
def fill_price_outlook(prices: Floats, now: int, known_end: int, day_steps: int, outlook: Floats) -> None:
    """Write the prices from step ``now`` onward into an array, using the previous day's for any not yet known."""
    for ahead in range(len(outlook)):
        if now + ahead < known_end:
            outlook[ahead] = prices[now + ahead]
        elif ahead >= day_steps:
            outlook[ahead] = outlook[ahead - day_steps]
        else:
            outlook[ahead] = prices[max(now + ahead - day_steps, 0)]


@allocating_kernel
def price_levels(buy: Floats, sell: Floats, known_end: Ints, day_steps: int) -> Floats:
    """Return each step's price scale: the mean absolute buy price of the next 24 hours, as far as they are known.

    The scale is at least a quarter of its recent average, and at least the absolute sell price.
    """
    cumulative_sums = np.zeros(len(buy) + 1)
    for row, price in enumerate(buy):
        cumulative_sums[row + 1] = cumulative_sums[row] + abs(price)
    levels = np.empty(len(known_end))
    usual_level = 0.0
    for now in range(len(known_end)):
        # Unknown prices are replaced by those of a day earlier, so this is the day that ends at the last known price.
        end = min(known_end[now], now + day_steps)
        before_the_data = max(day_steps - end, 0) * abs(buy[0])
        level = (cumulative_sums[end] - cumulative_sums[max(end - day_steps, 0)] + before_the_data) / day_steps
        usual_level += (level - usual_level) / min(now + 1, _SCALE_DAYS * day_steps)
        # The lower bounds keep scaled prices moderate on a day with prices near zero.
        levels[now] = max(level, 0.25 * usual_level, abs(sell[now]), 1e-9)
    return levels


@allocating_kernel
def _price_outlook_table(prices: Floats, known_end: Ints, levels: Floats, spans: Ints, horizons: Ints) -> Floats:
    """Compute each step's future-price features: the mean rise over each span, and each horizon's rank, low and high.

    The columns are in the order of `price_outlook_names`.
    """
    day = horizons[-1]
    entries, outlook = np.empty((len(known_end), len(spans) + 3 * len(horizons))), np.empty(day)
    for now in range(len(known_end)):
        fill_price_outlook(prices, now, known_end[now], day, outlook)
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
        for horizon in horizons:
            for ahead in range(done, horizon):
                rise = outlook[ahead] - prices[now]
                low, high = min(low, rise), max(high, rise)
                rank -= np.sign(rise)
            entries[now, column] = rank / horizon
            entries[now, column + 1] = 3 * low / level
            entries[now, column + 2] = 3 * high / level
            column += 3
            done = horizon
    return entries
