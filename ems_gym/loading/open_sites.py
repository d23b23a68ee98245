"""The open sites: measured data that is fetched from its pinned source, checked, built and cached."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from ems_gym.billing.pricing import priced
from ems_gym.billing.tariff import Period, Tariff
from ems_gym.data.site import Site
from ems_gym.errors import InputError, check_choice
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.merging.export import read_exports
from ems_gym.loading.download import DownloadError, download
from ems_gym.support.clock import epoch_seconds, instants
from ems_gym.support.files import write_atomically
from ems_gym.support.site_columns import MARKET

_HOST = "https://raw.githubusercontent.com"
_BUILD = 1
"""Raise this when a site is built differently, so that old cached ones are not used."""

_TESLA = "craigahobbs/tespo/567f421488b68c31192b3891da62e72ccf10b6d3/scenarios/powerwall/seattle/"
_AEW = "ehackdays/PV-Optimisation/e81db5e415466cb40e62821284d43659fc484085/data/B.csv"
_ENPHASE = (
    "DamonHD/eddi-diverter-export-margin-analysis/7b802d4e393d2ab59ba5698dae2a5d5dc7074ec7/"
    "Eddi-Export-Margin-202208/net_energy_2019_2020_2021.xz"
)
_AUSGRID = "pierre-haessig/solarhome-control-bench/92f794b1e71f999b182219e35140b6e3ba4d59d0/data/data_2011-2012.csv"
_ENTSOE = "PierreG25/Spot-analysis/e43ac9737dd862a2708edb2cacc0d4a086940d96/data/raw/{year}_prices_raw.csv"
_HOMES = (
    "JonasSievers/Personalized-Federated-Reinforcement-Learning/e9ae946c0d804e2a51b0adde5aab309e58f19b51/"
    "data/1_processed/"
)
_TRONDHEIM = "cvxgrp/home-energy-management/7ad69ed9518beb674298d251217f5328918f0688/data/"
_FONTANA = (
    "intelligent-environments-lab/CityLearn/b8bad3141f5efca1a78ed94090af1820b541e467/"
    "data/datasets/citylearn_challenge_2022_phase_all/"
)
_AUSGRID_HOMES = (
    13, 14, 20, 33, 35, 56, 69, 82, 87, 88, 101, 104, 119, 124, 130, 137,
    141, 153, 157, 169, 188, 189, 193, 204, 207, 212, 218, 244, 246, 256, 273, 276,
)  # fmt: skip
_FRENCH_PRICES = "Prices: French day-ahead, ENTSO-E Transparency Platform, under its terms."
_SYDNEY_TIME_OF_USE = Tariff(0.12, 0.06, periods=[Period(0.5, "mon-fri 14:00-20:00"), Period(0.22, "07:00-22:00")])

Fetch = Callable[[str], list[Path]]
"""Gives the checked copy of a source file, or of each file in a source folder."""


@dataclass(frozen=True)
class Source:
    """One site, or several that are built alike and have a number after their name."""

    name: str
    what: str
    credit: str
    zone: str
    build: Callable[..., pd.DataFrame]
    """Takes a `Fetch`, the zone and, where there are several sites, the number."""
    numbers: tuple[int, ...] = ()

    @property
    def sites(self) -> list[str]:
        return [f"{self.name}-{number}" for number in self.numbers] or [self.name]

    def frame(self, site: str, fetch: Fetch) -> pd.DataFrame:
        number = [int(site.rpartition("-")[2])] if self.numbers else []
        frame = self.build(fetch, self.zone, *number)
        return frame.assign(sell_price=frame.get("sell_price", 0.0)).round(6)


def _read(paths: list[Path], hints: Hints) -> pd.DataFrame:
    return read_exports(paths, hints)[0].frame


def _at_french_prices(frame: pd.DataFrame, fetch: Fetch, years: list[int], shift: pd.Timedelta) -> pd.DataFrame:
    prices = _read([path for year in years for path in fetch(_ENTSOE.format(year=year))], Hints())["price"]
    hours = (frame.index.tz_convert("UTC") + shift).floor("h")
    buy_price = prices.tz_convert("UTC").reindex(hours).to_numpy()
    return frame[["load_kw", "pv_kw"]].clip(lower=0).assign(buy_price=buy_price)


def _seattle(fetch: Fetch, zone: str) -> pd.DataFrame:
    # Nine hours earlier in UTC, so that the two clocks agree.
    return _at_french_prices(_read(fetch(_TESLA), Hints(zone)), fetch, [2021, 2022], pd.Timedelta(hours=-9))


def _aargau(fetch: Fetch, zone: str) -> pd.DataFrame:
    frame = _read(fetch(_AEW), Hints(zone, stamps="end"))["2019":]
    return _at_french_prices(frame, fetch, [2021, 2022], pd.Timedelta(weeks=156))


def _london(fetch: Fetch, zone: str) -> pd.DataFrame:
    frame = _read(fetch(_ENPHASE), Hints(zone))
    return _at_french_prices(frame, fetch, [2021, 2022, 2023, 2024], pd.Timedelta(weeks=156))


def _sydney(fetch: Fetch, zone: str) -> pd.DataFrame:
    # The source has 48 readings on every day; the span that is kept lies within summer time.
    hints = Hints("+11:00", columns={"load": "GC", "pv": "GG"}, unit="kW")
    frame = _read(fetch(_AUSGRID), hints)["2011-10-03":"2012-03-31"].tz_convert(zone)
    return frame.assign(pv_kw=frame["pv_kw"] * 4 / 1.04, buy_price=np.where(frame.index.hour < 6, 0.1, 0.2))


def _trondheim(fetch: Fetch, zone: str) -> pd.DataFrame:
    load, spot, fee = (
        pd.read_csv(fetch(f"{_TRONDHEIM}{name}.csv")[0], index_col=0, parse_dates=True).iloc[:, 0]
        for name in ("loads", "da_prices", "tou_prices")
    )
    return pd.DataFrame({"load_kw": load, "pv_kw": 0.0, "buy_price": spot + fee}, load.index).tz_localize(zone)


def _ausgrid_home(fetch: Fetch, zone: str, number: int) -> pd.DataFrame:
    # The file is a zip of torch's. Its arrays are read as bytes, and its pickle is never opened.
    with zipfile.ZipFile(fetch(f"{_HOMES}{number}.pt")[0]) as archive:
        load, pv = (np.frombuffer(archive.read(f"{number}/data/{at}"), "<f4").astype(float).round(3) for at in (1, 2))
    # Every day has 48 values on the wall clock. The hour that is skipped drops out, and the doubled one is shared.
    index = pd.date_range("2010-07-01", "2013-07-01", freq="30min", tz=zone, inclusive="left")
    slot = (index.tz_localize(None) - pd.Timestamp("2010-07-01")) // pd.Timedelta("30min")
    hours = 0.5 * np.bincount(slot)[slot]
    frame = pd.DataFrame({"load_kw": load[slot] / hours, "pv_kw": pv[slot] / hours}, index)
    return priced(frame.assign(buy_price=0.0, sell_price=0.0), 1800, _SYDNEY_TIME_OF_USE).frame.drop(columns=MARKET)


def _fontana_home(fetch: Fetch, zone: str, number: int) -> pd.DataFrame:
    # Its weather "forecasts" are the true future, and are left out.
    home, prices = (pd.read_csv(fetch(f"{_FONTANA}{name}.csv")[0]) for name in (f"Building_{number}", "pricing"))
    schema = json.loads(fetch(f"{_FONTANA}schema.json")[0].read_bytes())
    peak_kw = schema["buildings"][f"Building_{number}"]["pv"]["attributes"]["nominal_power"]
    columns = {
        "load_kw": home["non_shiftable_load"],
        "pv_kw": home["solar_generation"] * peak_kw / 1000,
        "buy_price": prices["electricity_pricing"],
    }
    return pd.DataFrame(columns).set_axis(pd.date_range("2016-08-01", periods=len(home), freq="h", tz=zone))


SOURCES = (
    Source(
        "seattle",
        "A house with PV; 2022 at 5 min",
        f"Craig A. Hobbs, MIT licence. {_FRENCH_PRICES}",
        "America/Los_Angeles",
        _seattle,
    ),
    Source(
        "aargau",
        "A business with a large PV plant; 2019 at 15 min",
        f"AEW Energie AG, public domain. {_FRENCH_PRICES}",
        "Europe/Zurich",
        _aargau,
    ),
    Source(
        "london",
        "A frugal house with PV; 2019 to 2021 at 15 min",
        f"Damon Hart-Davis, CC0. {_FRENCH_PRICES}",
        "Europe/London",
        _london,
    ),
    Source(
        "sydney",
        "A house with PV scaled to 4 kW; October 2011 to March 2012 at 30 min",
        "Ausgrid, Solar home electricity data, under Ausgrid's terms; through Pierre Haessig's solar-home benchmark.",
        "Australia/Sydney",
        _sydney,
    ),
    Source(
        "trondheim",
        "A house without PV, at its own day-ahead prices and grid fee in NOK; 2020 to 2022 at 60 min",
        "Pérez-Piñeiro, Skogestad and Boyd, arXiv 2307.07580. They state no licence.",
        "+01:00",
        _trondheim,
    ),
    Source(
        "ausgrid",
        "Homes with PV near Sydney, at time-of-use prices; July 2010 to June 2013 at 30 min",
        "Ausgrid, Solar home electricity data, CC BY 3.0 AU as others report it; Ratnam and others, 2017. "
        "Copied by Jonas Sievers, who added the controlled load to the load.",
        "Australia/Sydney",
        _ausgrid_home,
        _AUSGRID_HOMES,
    ),
    Source(
        "fontana",
        "Homes with PV in California, at their own time-of-use prices; August 2016 to July 2017 at 60 min",
        "The CityLearn Challenge 2022, from EPRI's homes in Fontana; MIT licence. Its publishers filled the gaps.",
        "-07:00",
        _fontana_home,
        (*range(1, 12), 13, 14, 16, 17),  # the meters of 12 and 15 were dead for months
    ),
)
OPEN_SITES = {site: source for source in SOURCES for site in source.sites}


def cached_path(name: str) -> Path:
    import pooch

    return Path(os.environ.get("EMS_GYM_CACHE") or pooch.os_cache("ems-gym")) / f"built-{_BUILD}" / f"{name}.csv.gz"


def open_site(name: str, on_download: Callable[[int, int], None] = lambda done, total: None) -> Site:
    """One of `OPEN_SITES`. ``EMS_GYM_CACHE`` moves the cache, and ``EMS_GYM_DATA_URL`` names a mirror."""
    source, path = OPEN_SITES[check_choice("open site", name, OPEN_SITES)], cached_path(name)
    if not path.exists():
        Site(
            source.frame(name, lambda prefix: _fetch(name, prefix, path.parent.parent / "sources", on_download))
        ).write(path)
    return _read_built(path, name, source.zone)


def site_named(name: str, fetch: Callable[[str], Site] = open_site, hints: Hints | None = None) -> Site:
    """The site in the file of this name, or else "demo" or the open site that ``fetch`` gives."""
    if Path(name).is_file():
        hints = hints or Hints()
        return Site.read(name, hints.tz, dates=hints.dates, decimal=hints.decimal)
    if name == "demo":
        return Site.demo()
    if name in OPEN_SITES:
        return fetch(name)
    known = ", ".join(_span(source.sites) for source in SOURCES)
    raise InputError(f"There is no file {name}. Give a site file, or one of: demo, {known}.")


def _span(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more that `ems-gym data` lists"


def _read_built(path: Path, name: str, zone: str) -> Site:
    """Parsing takes longer than a simple policy's year, so the numbers are also kept as arrays, by the file's hash."""
    arrays = path.with_name(f"{name}-{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.npz")
    with suppress(Exception), np.load(arrays) as saved:  # one that is missing or damaged is made again
        columns = dict(saved)
        index = instants(columns.pop("time"), None).tz_localize("UTC").tz_convert(zone)
        return Site(pd.DataFrame(columns, index), name)
    site, buffer = Site.read(path, zone), io.BytesIO()
    frame = site.frame
    np.savez(buffer, time=epoch_seconds(frame.index), **{column: frame[column].to_numpy() for column in frame})
    with suppress(InputError, OSError):  # a cache may be read-only
        write_atomically(arrays, buffer.getvalue())
    return site


def _fetch(name: str, prefix: str, folder: Path, on_download: Callable[[int, int], None]) -> list[Path]:
    lines = resources.files(__package__).joinpath("checksums.txt").read_text().splitlines()
    checksums = dict(line.split() for line in lines)
    wanted = _sources(prefix, checksums)
    host, paths = (os.environ.get("EMS_GYM_DATA_URL") or _HOST).rstrip("/"), list[Path]()
    for source in wanted:
        file = folder / Path(source).name
        try:
            paths.append(download(f"{host}/{source}", checksums[file.name], file))
        except DownloadError as error:
            raise InputError(
                f"Cannot download {name} from {host}: {error} What has been downloaded is kept, so the same command "
                "resumes from there. Without a network, run `ems-gym compare demo` on the synthetic site, or give the "
                "path of a site file."
            ) from error
        on_download(len(paths), len(wanted))
    return paths


def _sources(prefix: str, checksums: dict[str, str]) -> list[str]:
    """The file itself or, for the folder of daily files, each of them."""
    return [prefix + name for name in checksums if name.startswith("2022-")] if prefix.endswith("/") else [prefix]
