"""The open sites: public measured data that is downloaded from pinned sources, verified, converted and cached."""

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

from ems_gym.billing.pricing import apply_tariff_prices
from ems_gym.billing.tariff import Period, Tariff
from ems_gym.data.site import Site
from ems_gym.errors import InputError, check_choice
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.merging.reading import read_exports
from ems_gym.loading.download import DownloadError, download
from ems_gym.support.clock import epoch_seconds, to_datetime_index
from ems_gym.support.files import write_atomically
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN

_DEFAULT_DATA_URL = "https://raw.githubusercontent.com"
"""Base URL from which the open sites' source files are downloaded, unless ``EMS_GYM_DATA_URL`` names a mirror."""
_CACHE_VERSION = 1
"""Version number in the name of the cache folder for built open sites.

Increase it whenever a site is built differently, so that outdated cached sites are not used.
"""

_SEATTLE_FOLDER = "craigahobbs/tespo/567f421488b68c31192b3891da62e72ccf10b6d3/scenarios/powerwall/seattle/"
"""GitHub path, pinned to a commit, of the folder of daily Tesla Powerwall exports for the Seattle site."""
_AARGAU_FILE = "ehackdays/PV-Optimisation/e81db5e415466cb40e62821284d43659fc484085/data/B.csv"
"""GitHub path, pinned to a commit, of AEW Energie's CSV file of load and PV for the Aargau site."""
_LONDON_FILE = (
    "DamonHD/eddi-diverter-export-margin-analysis/7b802d4e393d2ab59ba5698dae2a5d5dc7074ec7/"
    "Eddi-Export-Margin-202208/net_energy_2019_2020_2021.xz"
)
"""GitHub path, pinned to a commit, of the compressed Enphase export of load and PV for the London site."""
_SYDNEY_FILE = "pierre-haessig/solarhome-control-bench/92f794b1e71f999b182219e35140b6e3ba4d59d0/data/data_2011-2012.csv"
"""GitHub path, pinned to a commit, of Ausgrid's CSV file of load and PV for the Sydney site."""
_FRENCH_PRICES_FILE = "PierreG25/Spot-analysis/e43ac9737dd862a2708edb2cacc0d4a086940d96/data/raw/{year}_prices_raw.csv"
"""GitHub path, pinned to a commit, of one year of ENTSO-E's French day-ahead prices, with a ``{year}`` placeholder."""
_AUSGRID_HOMES_FOLDER = (
    "JonasSievers/Personalized-Federated-Reinforcement-Learning/e9ae946c0d804e2a51b0adde5aab309e58f19b51/"
    "data/1_processed/"
)
"""GitHub path, pinned to a commit, of the folder with one file of load and PV for each Ausgrid home."""
_TRONDHEIM_FOLDER = "cvxgrp/home-energy-management/7ad69ed9518beb674298d251217f5328918f0688/data/"
"""GitHub path, pinned to a commit, of the folder of loads, day-ahead prices and grid fees for the Trondheim site."""
_FONTANA_FOLDER = (
    "intelligent-environments-lab/CityLearn/b8bad3141f5efca1a78ed94090af1820b541e467/"
    "data/datasets/citylearn_challenge_2022_phase_all/"
)
"""GitHub path, pinned to a commit, of the CityLearn Challenge 2022 folder that holds the Fontana homes."""
_AUSGRID_HOME_NUMBERS = (
    13, 14, 20, 33, 35, 56, 69, 82, 87, 88, 101, 104, 119, 124, 130, 137,
    141, 153, 157, 169, 188, 189, 193, 204, 207, 212, 218, 244, 246, 256, 273, 276,
)  # fmt: skip
"""The numbers of the 32 Ausgrid homes that are available as open sites, named "ausgrid-<number>"."""
_FRENCH_PRICES_CREDIT = "Prices: French day-ahead, ENTSO-E Transparency Platform, under its terms."
"""Attribution sentence added to the credit of each open site that uses French day-ahead prices."""
_SYDNEY_TIME_OF_USE = Tariff(0.12, 0.06, periods=[Period(0.5, "mon-fri 14:00-20:00"), Period(0.22, "07:00-22:00")])
"""The time-of-use tariff that gives the Ausgrid homes their prices per kWh.

The buy price is 0.50 on weekdays from 14:00 to 20:00, 0.22 otherwise from 07:00 to 22:00, and 0.12 at night. The sell
price is 0.06.
"""

Fetch = Callable[[str], list[Path]]
"""A function that returns the verified local copy of a source file, or of each file in a source folder."""


@dataclass(frozen=True)
class OpenDataset:
    """A public data set that provides one open site, or several numbered sites that are built in the same way."""

    name: str
    what: str
    """A one-line description, which ``ems-gym data`` prints."""
    credit: str
    zone: str
    build: Callable[..., pd.DataFrame]
    """Builds a site's frame from a `Fetch`, the time zone and, if there are several sites, the site's number."""
    numbers: tuple[int, ...] = ()

    @property
    def sites(self) -> list[str]:
        """The names of the open sites in a data set: "<name>-<number>" for each number, or else the data set's name."""
        return [f"{self.name}-{number}" for number in self.numbers] or [self.name]

    def build_frame(self, site: str, fetch: Fetch) -> pd.DataFrame:
        """Build one open site's frame from its source files, rounded to 6 decimals, selling at 0 by default."""
        number = [int(site.rpartition("-")[2])] if self.numbers else []
        frame = self.build(fetch, self.zone, *number)
        return frame.assign(sell_price=frame.get("sell_price", 0.0)).round(6)


def _read_first_export(paths: list[Path], hints: Hints) -> pd.DataFrame:
    """Read exported files with the importer, and return the frame of the first group of tables."""
    return read_exports(paths, hints)[0].frame


def _add_french_prices(frame: pd.DataFrame, fetch: Fetch, years: list[int], shift: pd.Timedelta) -> pd.DataFrame:
    """Return a frame's load and PV, clipped at 0, with French day-ahead prices from a shifted time as the buy price."""
    prices = _read_first_export(
        [path for year in years for path in fetch(_FRENCH_PRICES_FILE.format(year=year))], Hints()
    )["price"]
    hours = (frame.index.tz_convert("UTC") + shift).floor("h")
    buy_price = prices.tz_convert("UTC").reindex(hours).to_numpy()
    return frame[["load_kw", "pv_kw"]].clip(lower=0).assign(buy_price=buy_price)


def _build_seattle(fetch: Fetch, zone: str) -> pd.DataFrame:
    # Prices are taken from nine hours earlier in UTC, so that the local times in Seattle and France agree.
    """Build the Seattle open site's frame: a house's load and PV in 2022, with French prices at the same local time."""
    return _add_french_prices(
        _read_first_export(fetch(_SEATTLE_FOLDER), Hints(zone)), fetch, [2021, 2022], pd.Timedelta(hours=-9)
    )


def _build_aargau(fetch: Fetch, zone: str) -> pd.DataFrame:
    """Build the Aargau open site's frame: a business's load and PV in 2019, with French prices from 156 weeks later."""
    frame = _read_first_export(fetch(_AARGAU_FILE), Hints(zone, stamps="end"))["2019":]
    return _add_french_prices(frame, fetch, [2021, 2022], pd.Timedelta(weeks=156))


def _build_london(fetch: Fetch, zone: str) -> pd.DataFrame:
    """Build the London open site's frame: a house's load and PV in 2019-2021, with French prices 156 weeks later."""
    frame = _read_first_export(fetch(_LONDON_FILE), Hints(zone))
    return _add_french_prices(frame, fetch, [2021, 2022, 2023, 2024], pd.Timedelta(weeks=156))


def _build_sydney(fetch: Fetch, zone: str) -> pd.DataFrame:
    # The source has 48 readings on every day; the span that is kept lies within summer time.
    """Build the Sydney open site's frame: a house's load, its PV scaled to 4 kW, and a night and a day price."""
    hints = Hints("+11:00", columns={"load": "GC", "pv": "GG"}, unit="kW")
    frame = _read_first_export(fetch(_SYDNEY_FILE), hints)["2011-10-03":"2012-03-31"].tz_convert(zone)
    return frame.assign(pv_kw=frame["pv_kw"] * 4 / 1.04, buy_price=np.where(frame.index.hour < 6, 0.1, 0.2))


def _build_trondheim(fetch: Fetch, zone: str) -> pd.DataFrame:
    """Build the Trondheim open site's frame: a house's load, no PV, and the day-ahead price plus the grid fee."""
    load, spot, fee = (
        pd.read_csv(fetch(f"{_TRONDHEIM_FOLDER}{name}.csv")[0], index_col=0, parse_dates=True).iloc[:, 0]
        for name in ("loads", "da_prices", "tou_prices")
    )
    return pd.DataFrame({"load_kw": load, "pv_kw": 0.0, "buy_price": spot + fee}, load.index).tz_localize(zone)


def _build_ausgrid_home(fetch: Fetch, zone: str, number: int) -> pd.DataFrame:
    # The file is a PyTorch zip archive. Its arrays are read as raw bytes, and its pickle is never loaded.
    """Build the frame of one numbered Ausgrid home: half-hourly load and PV in 2010-2013, with time-of-use prices."""
    with zipfile.ZipFile(fetch(f"{_AUSGRID_HOMES_FOLDER}{number}.pt")[0]) as archive:
        load, pv = (
            np.frombuffer(archive.read(f"{number}/data/{entry}"), "<f4").astype(float).round(3) for entry in (1, 2)
        )
    # Every day has 48 values in local time. When the clock changes, the skipped hour's values are dropped, and the
    # repeated hour's energy is shared between its two occurrences.
    index = pd.date_range("2010-07-01", "2013-07-01", freq="30min", tz=zone, inclusive="left")
    slot = (index.tz_localize(None) - pd.Timestamp("2010-07-01")) // pd.Timedelta("30min")
    hours = 0.5 * np.bincount(slot)[slot]
    frame = pd.DataFrame({"load_kw": load[slot] / hours, "pv_kw": pv[slot] / hours}, index)
    return apply_tariff_prices(frame.assign(buy_price=0.0, sell_price=0.0), 1800, _SYDNEY_TIME_OF_USE).frame.drop(
        columns=MARKET_PRICE_COLUMN
    )


def _build_fontana_home(fetch: Fetch, zone: str, number: int) -> pd.DataFrame:
    # The data set's weather "forecasts" are the actual future values, so they are left out.
    """Build the frame of one numbered Fontana home: hourly load, PV and buy price from the CityLearn 2022 files."""
    home, prices = (pd.read_csv(fetch(f"{_FONTANA_FOLDER}{name}.csv")[0]) for name in (f"Building_{number}", "pricing"))
    schema = json.loads(fetch(f"{_FONTANA_FOLDER}schema.json")[0].read_bytes())
    peak_kw = schema["buildings"][f"Building_{number}"]["pv"]["attributes"]["nominal_power"]
    columns = {
        "load_kw": home["non_shiftable_load"],
        "pv_kw": home["solar_generation"] * peak_kw / 1000,
        "buy_price": prices["electricity_pricing"],
    }
    return pd.DataFrame(columns).set_axis(pd.date_range("2016-08-01", periods=len(home), freq="h", tz=zone))


OPEN_DATASETS = (
    OpenDataset(
        "seattle",
        "A house with PV; 2022 at 5 min",
        f"Craig A. Hobbs, MIT licence. {_FRENCH_PRICES_CREDIT}",
        "America/Los_Angeles",
        _build_seattle,
    ),
    OpenDataset(
        "aargau",
        "A business with a large PV plant; 2019 at 15 min",
        f"AEW Energie AG, public domain. {_FRENCH_PRICES_CREDIT}",
        "Europe/Zurich",
        _build_aargau,
    ),
    OpenDataset(
        "london",
        "A frugal house with PV; 2019 to 2021 at 15 min",
        f"Damon Hart-Davis, CC0. {_FRENCH_PRICES_CREDIT}",
        "Europe/London",
        _build_london,
    ),
    OpenDataset(
        "sydney",
        "A house with PV scaled to 4 kW; October 2011 to March 2012 at 30 min",
        "Ausgrid, Solar home electricity data, under Ausgrid's terms; through Pierre Haessig's solar-home benchmark.",
        "Australia/Sydney",
        _build_sydney,
    ),
    OpenDataset(
        "trondheim",
        "A house without PV, at its own day-ahead prices and grid fee in NOK; 2020 to 2022 at 60 min",
        "Pérez-Piñeiro, Skogestad and Boyd, arXiv 2307.07580. They state no licence.",
        "+01:00",
        _build_trondheim,
    ),
    OpenDataset(
        "ausgrid",
        "Homes with PV near Sydney, at time-of-use prices; July 2010 to June 2013 at 30 min",
        "Ausgrid, Solar home electricity data, CC BY 3.0 AU as others report it; Ratnam and others, 2017. "
        "Copied by Jonas Sievers, who added the controlled load to the load.",
        "Australia/Sydney",
        _build_ausgrid_home,
        _AUSGRID_HOME_NUMBERS,
    ),
    OpenDataset(
        "fontana",
        "Homes with PV in California, at their own time-of-use prices; August 2016 to July 2017 at 60 min",
        "The CityLearn Challenge 2022, from EPRI's homes in Fontana; MIT licence. Its publishers filled the gaps.",
        "-07:00",
        _build_fontana_home,
        (*range(1, 12), 13, 14, 16, 17),  # the meters of homes 12 and 15 were dead for months
    ),
)
"""The public data sets behind the open sites, each with its description, credit, time zone and build function."""
OPEN_SITES = {site: source for source in OPEN_DATASETS for site in source.sites}
"""Map from the name of each open site, such as "seattle" or "ausgrid-13", to the data set that provides it."""


def cached_site_path(name: str) -> Path:
    """Return the path of an open site's file in the cache, which is ``EMS_GYM_CACHE`` or the user's cache folder."""
    import pooch

    return (
        Path(os.environ.get("EMS_GYM_CACHE") or pooch.os_cache("ems-gym"))
        / f"built-{_CACHE_VERSION}"
        / f"{name}.csv.gz"
    )


def open_site(name: str, on_download: Callable[[int, int], None] = lambda done, total: None) -> Site:
    """Return an open site by name, downloading and building it first if it is not yet in the cache.

    ``EMS_GYM_CACHE`` moves the cache, and ``EMS_GYM_DATA_URL`` names a mirror.
    """
    source, path = OPEN_SITES[check_choice("open site", name, OPEN_SITES)], cached_site_path(name)
    if not path.exists():
        Site(
            source.build_frame(
                name, lambda prefix: _download_sources(name, prefix, path.parent.parent / "sources", on_download)
            )
        ).write(path)
    return _read_cached_site(path, name, source.zone)


def load_site_by_name(name: str, fetch: Callable[[str], Site] = open_site, hints: Hints | None = None) -> Site:
    """Return the site that a name refers to: a site file if one has that path, or else "demo" or an open site."""
    if Path(name).is_file():
        hints = hints or Hints()
        return Site.read(name, hints.tz, dates=hints.dates, decimal=hints.decimal)
    if name == "demo":
        return Site.demo()
    if name in OPEN_SITES:
        return fetch(name)
    known = ", ".join(_abbreviate_site_names(source.sites) for source in OPEN_DATASETS)
    raise InputError(f"There is no file {name}. Give a site file, or one of: demo, {known}.")


def _abbreviate_site_names(names: list[str]) -> str:
    """Return a data set's first site name for an error message, followed by a count of its other sites, if any."""
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more that `ems-gym data` lists"


def _read_cached_site(path: Path, name: str, zone: str) -> Site:
    """Read an open site from the cache, using or creating a faster NumPy copy that is keyed by the file's hash.

    Parsing the CSV file takes longer than simulating a year with a simple policy.
    """
    arrays = path.with_name(f"{name}-{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.npz")
    with suppress(Exception), np.load(arrays) as saved:  # a missing or damaged copy is rebuilt below
        columns = dict(saved)
        index = to_datetime_index(columns.pop("time"), None).tz_localize("UTC").tz_convert(zone)
        return Site(pd.DataFrame(columns, index), name)
    site, buffer = Site.read(path, zone), io.BytesIO()
    frame = site.frame
    np.savez(buffer, time=epoch_seconds(frame.index), **{column: frame[column].to_numpy() for column in frame})
    with suppress(InputError, OSError):  # a cache may be read-only
        write_atomically(arrays, buffer.getvalue())
    return site


def _download_sources(name: str, prefix: str, folder: Path, on_download: Callable[[int, int], None]) -> list[Path]:
    """Download and verify an open site's source file or folder, report progress, and return the local paths."""
    lines = resources.files(__package__).joinpath("checksums.txt").read_text().splitlines()
    checksums = dict(line.split() for line in lines)
    wanted = _list_source_files(prefix, checksums)
    host, paths = (os.environ.get("EMS_GYM_DATA_URL") or _DEFAULT_DATA_URL).rstrip("/"), list[Path]()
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


def _list_source_files(prefix: str, checksums: dict[str, str]) -> list[str]:
    """Return the remote paths to download: one file's own path or, for a folder, its daily files of 2022."""
    return [prefix + name for name in checksums if name.startswith("2022-")] if prefix.endswith("/") else [prefix]
