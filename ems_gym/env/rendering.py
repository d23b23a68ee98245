"""Plot an environment's last 24 hours for ``render_mode="rgb_array"``."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ems_gym.view.view import View


def draw_frame(site: str, view: View, steps: list[dict[str, float]]) -> NDArray[np.uint8]:
    """Render the plot of an environment's last 24 hours and known prices as an RGB image array."""
    canvas = FigureCanvasAgg(draw_figure(site, view, steps))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def draw_figure(site: str, view: View, steps: list[dict[str, float]]) -> Figure:
    """Build a Matplotlib figure of the last 24 hours' load, PV, battery power and stored energy, and the buy price."""
    figure = Figure(figsize=(8, 4.8), dpi=80)
    power, energy, price = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    now = len(view.past_buy_price)
    past = slice(max(0, now - round(24 / view.step_hours)), now)

    def hours(first: int, end: int) -> NDArray[np.float64]:
        """Return the step boundaries from ``first`` to ``end`` inclusive, in hours from now."""
        return view.step_hours * np.arange(first, end + 1, dtype=np.float64)

    power.stairs(view.pv_kw[past], hours(past.start - now, 0), fill=True, color="#f2c14e", label="PV")
    power.stairs(view.load_kw[past], hours(past.start - now, 0), color="#333333", label="load")
    power.stairs([step["power_kw"] for step in steps], hours(-len(steps), 0), color="#0072b2", label="battery")
    power.legend(loc="upper right")
    power.set(ylabel="kW", xlim=(-24, 24))
    power.set_title(f"{site}, {view.time:%a %Y-%m-%d %H:%M}", parse_math=False)
    energy.stairs([step["energy_kwh"] for step in steps], hours(-len(steps), 0), fill=True, color="#0072b2")
    energy.set(ylabel="stored kWh", ylim=(0, view.battery.capacity_kwh))
    prices = np.concatenate([view.past_buy_price[past], view.buy_price])
    price.stairs(prices, hours(past.start - now, len(view.buy_price)), color="#d55e00", baseline=None)
    price.set(ylabel="buy price", xlabel="hours from now")
    for axes in (power, energy, price):
        axes.axvline(0, color="#999999", linewidth=0.8)
    return figure
