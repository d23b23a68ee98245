"""Score SDP's band against a fixed power, self-consumption, inverter modes, and SDP that sees each reading first."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from common import EPISODES, load_site, run_parts

from controllers import SDP, Rule
from ems_gym import Band, Battery, Notice, Period, Tariff, View, compare
from ems_gym.model.band import nearest_mode
from ems_gym.suite.tasks import TASKS
from ems_gym.view.view import plant_for, usable_energy_for

CONTRACTS = {
    "flat price": Tariff(0.3, 0.08),
    "night rate": Tariff(0.3, 0.05, periods=[Period(0.1, "00:00-06:00")]),
    "spot prices": None,
}
"""The tariffs under which the three sites with fine readings are run."""
BATTERY, DAYS = Battery(10, 5, 5, 0.95, 0.95), 300
"""The battery and the number of days for those sites."""
BAND_OF_MODE = {
    "self-consumption": Band(),
    "hold": Band(min_kw=0),
    "no-charge": Band(max_kw=0),
    "idle": Band(0, 0),
    "charge": Band(min_kw=np.inf),
    "export": Band(max_kw=-np.inf),
}
"""The band of an inverter that is only told a mode, and so charges and exports at full power."""

warnings.simplefilter("ignore", Notice)


class FixedPower(SDP):
    """SDP that holds its power for a whole step, while the load moves within it."""

    def power(self, view: View) -> float:
        """Return SDP's power. Overriding this method makes the band a fixed power."""
        return super().power(view)


class NearestMode(SDP):
    """SDP whose band is rounded to the nearest mode. With ``keeps_powers``, a forced power and the cap are kept."""

    def __init__(self, keeps_powers: bool) -> None:
        super().__init__()
        self.keeps_powers = keeps_powers

    def band(self, view: View) -> Band:
        """Return the band of the mode that is nearest to SDP's band."""
        band = super().band(view)
        mode = nearest_mode(band, plant_for(view), usable_energy_for(view))
        rounded = BAND_OF_MODE[mode]
        if not self.keeps_powers:
            return rounded
        rounded = {"charge": Band(min_kw=band.min_kw), "export": Band(max_kw=band.max_kw)}.get(mode, rounded)
        return Band(rounded.min_kw, rounded.max_kw, band.import_cap_kw)


def scores(name: str, episode: dict[str, Any]) -> list[float]:
    """Return the score of each column of the table on one site. All are billed at the resolution of the data."""
    site, episode = load_site(name), episode | {"information": None}
    policies = [FixedPower(), Rule(), NearestMode(False), NearestMode(True), SDP()]
    bands = compare(site, {str(n): one for n, one in enumerate(policies)}, **episode, control="band", step="30min")
    seeing = episode | {"information": "hazard-decision", "step": f"{site.step_seconds}s"}
    return [*bands.table["score"], *compare(site, {"sdp": SDP()}, **seeing).table["score"]]


def bands() -> Iterator[list[str]]:
    """Yield a row of mean scores for the test homes of three tasks, and for each site and tariff with fine readings."""
    cases = {
        f"`{task}`": [
            (name, {**TASKS[task].settings, "start": start, "days": days})
            for name, (start, days) in TASKS[task].test.items()
        ]
        for task in ("homes-v1", "export-v1", "peaks-v1")
    }
    for name in ("seattle", "aargau", "london"):
        for words, tariff in CONTRACTS.items():
            episode = {"battery": BATTERY, "tariff": tariff, "start": EPISODES[name][0], "days": DAYS}
            cases[f"{name}, {words}"] = [(name, episode)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        runs = {words: [pool.submit(scores, *case) for case in own] for words, own in cases.items()}
        for words, own in runs.items():
            by_site = np.array([run.result() for run in own])
            print(words, "smallest lead over self-consumption:", f"{(by_site[:, 4] - by_site[:, 1]).min():+.4f}")
            yield [words, *(f"{score:.3f}" for score in by_site.mean(axis=0))]


if __name__ == "__main__":
    headings = ["fixed power", "self-consumption", "mode alone", "mode with powers", "band", "seeing each reading"]
    run_parts(__doc__, {bands: ["", *headings]})
