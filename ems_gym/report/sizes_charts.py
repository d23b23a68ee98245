"""The charts of the sizing page, as coordinates in percent of each plot's width and height, from the top left."""

import calendar
import math
from typing import Any

import numpy as np

from ems_gym.report.colours import COLOURS
from ems_gym.results.sizes import Sizing

_DAY_LINES = {
    "load_kw": ("use", "#1d2733"),
    "pv_kw": ("solar", "#e69f00"),
    "power_kw": ("battery charging (+) or discharging (-)", "#0072b2"),
    "meter_kw": ("bought (+) or sold (-)", "#8a949e"),
}
"""The label and colour of each line in the chart of a typical day."""


def _axis_ticks(low: float, high: float) -> np.ndarray:
    """Return evenly spaced axis ticks that cover ``low`` to ``high``, at a step of 1, 2 or 5 times a power of ten."""
    rough_step = max(high - low, 1.0) / 5
    magnitude = 10.0 ** math.floor(math.log10(rough_step))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= rough_step)
    return step * np.arange(math.floor(low / step + 1e-6), max(math.ceil(high / step), 1) + 1)


def saving_chart(result: Sizing) -> dict[str, Any]:
    """Return the lines and ticks of the chart of yearly saving against battery capacity, with one line per tariff.

    If costs are given, a further line shows the saving needed to break even.
    """
    table, costs = result.table, result.costs
    # The first-year saving that just pays, if later years follow it as they do for the battery that saves most.
    top = table.loc[table["yearly_saving"].idxmax()]
    upkeep = costs.upkeep * costs.annuity
    lifetime_factor = (
        (top["break_even_cost"] + upkeep) / top["yearly_saving"] if top["yearly_saving"] > 1 else costs.annuity
    )
    break_even = (table["cost"] + upkeep) / lifetime_factor
    max_saving = table["yearly_saving"].max()
    size_ticks = _axis_ticks(0, table["capacity_kwh"].max())
    y_percent, y_ticks = _vertical_axis(
        [table["yearly_saving"].min(), max(max_saving, break_even.min(), min(break_even.max(), 2 * max_saving))]
    )

    def x_percent(capacity_kwh: float) -> float:
        """Convert a battery capacity in kWh to a horizontal position, in percent of the plot's width."""
        return round(100 * capacity_kwh / size_ticks[-1], 2)

    lines = [
        {
            "name": name if len(result.settings) > 1 else "yearly saving",
            "colour": COLOURS[index % len(COLOURS)],
            "points": [(x_percent(row.capacity_kwh), y_percent(row.yearly_saving)) for row in rows.itertuples()],
        }
        for index, (name, rows) in enumerate(table.groupby("tariff", sort=False))
    ]
    return {
        "lines": lines,
        "break_even": [y_percent((costs.installed_cost(kwh) + upkeep) / lifetime_factor) for kwh in (0, size_ticks[-1])]
        if costs.are_given
        else None,
        "x_ticks": [(x_percent(tick), f"{tick:,g}") for tick in size_ticks],
        "y_ticks": y_ticks,
    }


def _vertical_axis(values: Any) -> tuple[Any, list[tuple[float, str]]]:
    """Return a function from a value to its vertical position, and the labelled ticks, of an axis that includes 0."""
    ticks = _axis_ticks(min(np.min(values), 0), np.max(values))

    def y_percent(value: float) -> float:
        """Convert a value to a vertical position."""
        return round(float(100 * (ticks[-1] - value) / (ticks[-1] - ticks[0])), 2)

    return y_percent, [(y_percent(tick), f"{round(tick, 9) + 0.0:,.10g}") for tick in ticks]


def monthly_chart(savings: list[float]) -> dict[str, Any]:
    """Return the bars and ticks of the chart of twelve monthly savings. A bar is its centre, top and height."""
    (y_percent, y_ticks), centres = _vertical_axis(savings), [round(100 * (month + 0.5) / 12, 2) for month in range(12)]
    return {
        "bars": [
            (x, y_percent(max(one, 0)), round(abs(y_percent(one) - y_percent(0)), 2))
            for x, one in zip(centres, savings, strict=True)
        ],
        "x_ticks": list(zip(centres, (name[0] for name in calendar.month_abbr[1:]), strict=True)),
        "y_ticks": y_ticks,
    }


def day_charts(days: dict[str, dict[str, list[float]]]) -> dict[str, dict[str, Any]]:
    """Return the chart of each season's typical day, by title, on one scale. The sunnier season is called summer."""
    if not days:
        return {}
    y_percent, y_ticks = _vertical_axis([list(day.values()) for day in days.values()])
    solar = {season: sum(day["pv_kw"]) for season, day in days.items()}
    names = {season: "summer " if kwh > min(solar.values()) else "winter " for season, kwh in solar.items()}
    return {
        f"A typical {names[season] if len(set(solar.values())) > 1 else ''}day, {season}": {
            "lines": [
                {
                    "name": name,
                    "colour": colour,
                    "points": [(round((hour + 0.5) / 0.24, 2), y_percent(kw)) for hour, kw in enumerate(day[column])],
                }
                for column, (name, colour) in _DAY_LINES.items()
            ],
            "x_ticks": [(hour / 0.24, f"{hour}:00") for hour in range(0, 25, 6)],
            "y_ticks": y_ticks,
        }
        for season, day in days.items()
    }
