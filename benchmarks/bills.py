"""Score SDP under tiers, a monthly cap on credits and netting, with marginal prices and with each step's own."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from copy import copy
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
from common import load_site, run_parts

from controllers import SDP, Timer
from ems_gym import Notice, Period, Site, Tariff, Tier, View, compare
from ems_gym.suite.tasks import TASKS

TIME_OF_USE = Tariff(0.24, 0.06, periods=[Period(0.42, "16:00-21:00"), Period(0.12, "00:00-06:00")])
"""The prices to which the first three contracts add their rules."""
CONTRACTS = {
    "Rising tiers": replace(TIME_OF_USE, tiers=[Tier(200, 0.08), Tier(400, 0.06)]),
    "A monthly cap on credits": replace(TIME_OF_USE, sell=0.12, credit_expiry="month"),
    "Rollover netting": replace(TIME_OF_USE, sell=0.0, netting="rollover"),
    "Rollover netting at a flat price": Tariff(0.3, 0.0, netting="rollover"),
}
"""The tariff of each row of the table."""
PV_SCALES = (1, 3)
"""The factors on the PV of alternate homes. The measured panels are small, so that few homes would have a surplus."""

warnings.simplefilter("ignore", Notice)


class AtOwnPrices(SDP):
    """SDP that takes each step's own prices to be final."""

    def reset(self, view: View, seed: int | None = None) -> None:
        """Start an episode from a View without the tariff, so that no marginal prices are estimated."""
        view = copy(view)
        view.tariff = None
        super().reset(view, seed)


def savings(tariff: Tariff, name: str, pv_scale: float) -> list[float]:
    """Return one home's possible yearly saving, and that of SDP, of SDP at each step's own prices, and of the timer."""
    frame, policies = load_site(name).frame, {"sdp": SDP(), "own": AtOwnPrices(), "timer": Timer()}
    episode = {**TASKS["homes-v1"].settings, "information": "hazard-decision", "tariff": tariff}
    result = compare(
        Site(frame.assign(pv_kw=pv_scale * frame["pv_kw"])), policies, start="2012-07-01", days=365, **episode
    )
    return [result.no_battery_bill - result.settled_bound, *result.table["saving"]]


def bills() -> Iterator[list[str]]:
    """Yield a row for each contract, with each policy's mean and worst score or, if little can be saved, its saving."""
    homes = list(TASKS["homes-v1"].develop)[:10]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        runs = {
            words: [pool.submit(savings, tariff, name, PV_SCALES[number % 2]) for number, name in enumerate(homes)]
            for words, tariff in CONTRACTS.items()
        }
        for words, own in runs.items():
            possible, *saved = np.array([run.result() for run in own]).T
            if possible.min() > 1:
                cells = [f"{(one / possible).mean():.3f} ({(one / possible).min():.3f})" for one in saved]
            else:
                cells = [f"saves {round(one.mean(), 1) + 0:.1f} ({round(one.min(), 1) + 0:.1f})" for one in saved]
            yield [words, f"{abs(possible.mean()):.0f}", *cells]


if __name__ == "__main__":
    run_parts(__doc__, {bills: ["contract", "possible saving", "SDP", "SDP at each step's own prices", "timer"]})
