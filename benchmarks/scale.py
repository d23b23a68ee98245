"""Measure how time and memory grow with about ten times the work."""

import json
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from common import best_seconds, load_site, run_command, run_parts, run_python
from problems import planning_problem

from controllers import VPPHA
from controllers.optimization.battery.planning import plan_on_tree
from ems_gym import Site, compare

Rows = Iterator[list[str]]
"""The rows of a Markdown table, each a list of cells."""
Cost = tuple[float, float]
"""A time in seconds and a peak memory in MB."""


def cost(work: Callable[[], object], repeats: int = 3) -> Cost:
    """Return the best time of a function in seconds, and the peak MB that it allocates."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return best_seconds(work, repeats), peak / 1e6


def row(work: str, small: Cost, large: Cost) -> list[str]:
    """Format a table row with the time and memory of a small and a large case, and their ratios."""
    cells = [f"{seconds:,.{2 if seconds < 10 else 0}f} s, {megabytes:,.0f} MB" for seconds, megabytes in (small, large)]
    return [work, *cells, f"{large[0] / small[0]:.1f}", f"{large[1] / small[1]:.1f}"]


def growth() -> Rows:
    """Yield table rows for ten times as many scenarios, days and vector environments."""

    def plan(**size: int) -> Cost:
        problem, tree = planning_problem("seattle", **size)
        plan_on_tree(problem, tree, 5, "exact", max_iterations=1)
        return cost(partial(plan_on_tree, problem, tree, 5, "exact"))

    yield row("a plan: 225 to 2,209 scenarios", plan(), plan(reduced=47))
    london = partial(compare, load_site("london"), {"vppha": VPPHA()}, start="2019-03-01")
    yield row("VPPHA on london: 20 to 200 days", cost(partial(london, days=20), 1), cost(partial(london, days=200), 1))
    make = partial(gym.make_vec, "EMS-v0", site=Site.demo())
    yield row(
        "making 1,024 to 10,240 environments",
        cost(lambda: make(1024).reset(seed=0)),
        cost(lambda: make(10_240).reset(seed=0)),
    )


def importing() -> Rows:
    """Yield the table rows for importing 1 and 10 years of meter data, as CSV and as JSON."""

    def imported(years: int) -> Cost:
        with tempfile.TemporaryDirectory() as folder:
            path, rng = Path(folder, "meter.csv"), np.random.default_rng(0)
            clocks = pd.date_range("2000", periods=1440, freq="min").strftime("%H:%M").tolist()
            with path.open("w") as file:
                file.write("Zeit;Verbrauch (kW);Erzeugung (kW)\n")
                for day in pd.date_range("2014", periods=round(365.25 * years)).strftime("%d.%m.%Y"):
                    values = zip(clocks, *rng.exponential(1, (2, 1440)).tolist(), strict=True)
                    file.writelines(
                        f"{day} {clock};" + f"{load:.3f};{pv:.3f}\n".replace(".", ",") for clock, load, pv in values
                    )
            return run_command("import", path, "-o", Path(folder, "site.csv"), "--tz", "+01:00", "--price", 0.25)

    def imported_json(years: int) -> Cost:
        with tempfile.TemporaryDirectory() as folder:
            path, rng = Path(folder, "meter.json"), np.random.default_rng(0)
            times = pd.date_range("2014", periods=round(365.25 * 288 * years), freq="5min").strftime("%FT%TZ")
            values = zip(times, *rng.exponential(1, (2, len(times))).round(3).tolist(), strict=True)
            records = [{"time": time, "kW": {"load": load, "pv": pv}} for time, load, pv in values]
            path.write_text(json.dumps({"data": records}))
            return run_command("import", path, "-o", Path(folder, "site.csv"), "--tz", "UTC", "--price", 0.25)

    yield row("importing 1 to 10 years of one-minute data", imported(1), imported(10))
    yield row("importing 1 to 10 years of five-minute data in nested JSON", imported_json(1), imported_json(10))


def sites() -> Rows:
    """Yield the table row for a study of 30 and of 300 synthetic sites."""

    def study(count: int) -> Cost:
        with tempfile.TemporaryDirectory() as folder:
            usage = run_python(Path(__file__).with_name("workloads.py"), count, folder)
        return float(usage.printed), usage.own_megabytes

    yield row("30 to 300 generated sites with `out`: rule, MPC and VPPHA for a week, 2 jobs", study(30), study(300))


if __name__ == "__main__":
    headings = ("what grows", "before", "after", "time ratio", "memory ratio")
    run_parts(__doc__, dict.fromkeys([growth, importing, sites], headings))
