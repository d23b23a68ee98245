"""Measure SDP's lead over simple policies with small and large batteries, under the tariffs of three tasks."""

import itertools
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

from common import load_site, run_parts

from ems_gym import Notice, Site, compare
from ems_gym.running.specs import load_policy
from ems_gym.suite.tasks import TASKS

DEVELOPMENT_HOMES = {13: "2012-07-01", 20: "2012-10-01", 35: "2013-01-01", 69: "2013-04-01"}
"""Four Ausgrid home numbers, each with the first day of its 90-day episode."""
CAPACITIES_KWH = (2, 13, 100)
"""The battery capacities to test, in kWh."""

warnings.simplefilter("ignore", Notice)


def lead(task: str, capacity_kwh: float, home: int, has_pv: bool) -> float:
    """Return SDP's score on one home, minus the best score of the rule, the timer and no battery."""
    frame = load_site(f"ausgrid-{home}").frame
    powers = dict.fromkeys(["max_charge_kw", "max_discharge_kw"], capacity_kwh / 2)
    battery = replace(TASKS[task].settings["battery"], capacity_kwh=capacity_kwh, **powers)
    episode = {**TASKS[task].settings, "battery": battery, "start": DEVELOPMENT_HOMES[home], "days": 90}
    policies = {spec: load_policy(spec) for spec in ("rule", "timer", "sdp")}
    scores = compare(Site(frame if has_pv else frame.assign(pv_kw=0.0)), policies, **episode).table["score"]
    return scores["sdp"] - max(scores["rule"], scores["timer"], 0)


def sizes() -> Iterator[list[str]]:
    """Yield a table row for each task, with SDP's smallest lead at each battery capacity."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for task in ("homes-v1", "export-v1", "peaks-v1"):
            cases = list(itertools.product(DEVELOPMENT_HOMES, (True, False)))
            leads = [[pool.submit(lead, task, kwh, *case) for case in cases] for kwh in CAPACITIES_KWH]
            yield [f"`{task}`", *(f"{min(one.result() for one in own):+.3f}" for own in leads)]


if __name__ == "__main__":
    run_parts(__doc__, {sizes: ["task", *(f"{kwh} kWh" for kwh in CAPACITIES_KWH)]})
