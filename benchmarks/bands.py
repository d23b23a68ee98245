"""Score SDP's band against other ways to run the inverter, and count how often live decisions would fall back."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from common import EPISODES, load_site, run_parts

from controllers import SDP, Rule
from ems_gym import Band, Battery, Notice, Period, Tariff, View, compare
from ems_gym.live.doubts import PLAUSIBLE_KW, price_doubts, remove_outliers, sensor_doubts
from ems_gym.live.findings import Findings
from ems_gym.model.band import nearest_mode
from ems_gym.suite.tasks import TASKS
from ems_gym.support.clock import DAY_SECONDS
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


def fallback_shares(name: str) -> list[float]:
    """Return the share of a site's steps with doubtful input: for its own data, and for its import and export alone.

    The checks of `decide` are called directly, because whole decisions at every step would take hours.
    """
    site, shares = load_site(name), []
    frame, interval = site.frame, site.step_seconds
    net_kw, day, step = frame["load_kw"] - frame["pv_kw"], DAY_SECONDS // interval, max(1800 // interval, 1)
    for table in (frame, frame.assign(load_kw=net_kw.clip(lower=0), pv_kw=(-net_kw).clip(lower=0))):
        load_kw, pv_kw = table["load_kw"].to_numpy(), table["pv_kw"].to_numpy()
        prices = {column: table[column].to_numpy() for column in ("buy_price", "sell_price")}
        rows, doubted = range(7 * day, len(table) - day, step), 0
        for row in rows:
            past, findings = slice(max(row - 90 * day, 0), row), Findings()
            if max(load_kw[row - step : row].max(), pv_kw[row - step : row].max()) > PLAUSIBLE_KW:
                remove_outliers(table[past].copy(), interval, slice(-step, None), findings)
            findings.doubts += sensor_doubts(load_kw[past], pv_kw[past], interval)
            findings.doubts += price_doubts(
                {name: values[past.start : row + day] for name, values in prices.items()}, row - past.start, interval
            )
            doubted += bool(findings.doubts)
        shares.append(doubted / len(rows))
    return shares


def fallbacks() -> Iterator[list[str]]:
    """Yield a row for each group of open sites, with the mean and the largest share of steps that fall back."""
    groups = {
        "The 32 Ausgrid homes": TASKS["homes-v1"].all_sites,
        "The 15 Fontana homes": TASKS["fontana-v1"].all_sites,
        "The 5 other sites": ["seattle", "aargau", "london", "sydney", "trondheim"],
    }
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for words, names in groups.items():
            shares = 100 * np.array(list(pool.map(fallback_shares, names)))
            yield [words, *(f"{column.mean():.3f} % (at most {column.max():.3f} %)" for column in shares.T)]


if __name__ == "__main__":
    headings = ["fixed power", "self-consumption", "mode alone", "mode with powers", "band", "seeing each reading"]
    run_parts(__doc__, {bands: ["", *headings], fallbacks: ["sites", "load and PV", "import and export"]})
