"""Load the sites and episode settings that a command's arguments and options specify."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ems_gym.billing.pricing import priced_site
from ems_gym.billing.tariff import NON_PRICE_FIELDS, Tariff
from ems_gym.cli.configuring import episode_settings, load_config
from ems_gym.cli.options import EpisodeOptions
from ems_gym.cli.progress import progress_bars
from ems_gym.data.site import Site
from ems_gym.errors import InputError, notify
from ems_gym.importing.readers.site_file import is_site_file
from ems_gym.loading.config import Config
from ems_gym.loading.from_exports import import_site
from ems_gym.loading.open_sites import load_site_by_name, open_site
from ems_gym.support.site_columns import SITE_COLUMNS


def load_sites(names: list[str] | None, setup: EpisodeOptions) -> tuple[Iterator[Site], dict[str, Any]]:
    """Return a lazy iterator over the sites named on the command line, and the episode settings that they share.

    The sites' settings may differ only in their tariffs' prices.
    """
    names = names or [""]
    configs = [_site_config(name, setup) for name in names]
    sites: Iterator[Site] = map(_load_site, names, configs)
    shared, *others = (episode_settings(config, setup) | {"tariff": None} for config in configs)
    if differing := [name for name, value in shared.items() if any(other[name] != value for other in others)]:
        raise InputError(
            "The sites of one study share a battery and a grid, and all other settings but prices. These differ in "
            f"{' and '.join(differing)}. Compare them one at a time."
        )
    tariffs = [config.tariff for config in configs]
    tariff = tariffs[0]
    if len(set(tariffs)) > 1:
        sites = map(_with_tariff_prices, sites, tariffs)
        tariff = _shared_charges([site_tariff or Tariff() for site_tariff in tariffs])
    return sites, shared | {"tariff": tariff}


def _with_tariff_prices(site: Site, tariff: Tariff | None) -> Site:
    """Return a site with its own tariff's buy and sell prices written in, and its market prices dropped.

    If the market prices were kept, the study's shared tariff would revert to them.
    """
    site, notes = priced_site(site, tariff) if tariff else (site, [])
    for text in notes:
        notify(text)
    return Site(site.frame[list(SITE_COLUMNS)], site.name)


def _shared_charges(tariffs: list[Tariff]) -> Tariff | None:
    """Return a tariff with only the peak and fixed charges and currency that all tariffs share, or ``None`` if empty.

    Raise `InputError` if the tariffs' charges differ.
    """
    if any(tariff.netting != "step" for tariff in tariffs):
        raise InputError(
            "The sites' tariffs differ, and one has netting, which a study must share. Compare them one at a time."
        )
    charges = {
        Tariff(
            **{name: getattr(tariff, name) for name in NON_PRICE_FIELDS if name != "tiers"},
            tiers=[replace(tier, add=tier.add * (1 + tariff.tax)) for tier in tariff.tiers],
            holidays=tariff.holidays if tariff.peaks or tariff.tiers else None,
        )
        for tariff in tariffs
    }
    currencies = {tariff.currency for tariff in tariffs}
    if len(charges) > 1:
        raise InputError(
            "The sites of one study share their peak and fixed charges, tiers and minimum, but these differ. "
            "Compare them one at a time."
        )
    if len(currencies) > 1:
        notify("The sites' tariffs differ in their currency, so the results name none.")
    shared = replace(charges.pop(), currency=currencies.pop() if len(currencies) == 1 else "")
    return None if shared == Tariff() else shared


def toml_path(name: str) -> Path | None:
    """Return a site argument as a path if it names a TOML file, and otherwise ``None``."""
    return Path(name) if name.lower().endswith(".toml") else None


def _site_config(name: str, setup: EpisodeOptions) -> Config:
    """Read the configuration for one site argument: the argument itself if a TOML file, or else ``--config``."""
    config = load_config(setup, toml_path(name))
    if toml_path(name) and not config.files:
        raise InputError(
            f'{name} names no data. Add files = ["..."] under [data], or give it as --config beside a site.'
        )
    return config


def _load_site(name: str, config: Config) -> Site:
    """Load the site for one command-line argument: a TOML file's data, a site file or an open site's name.

    An empty name gives the data listed in ``--config``, or else the demo site.
    """
    toml = toml_path(name)
    if config.files and (toml or not name):
        first = config.files[0]
        if len(config.files) > 1 or config.fill or not is_site_file(first):
            imported = import_site(config.files, config.hints, config.tariff, config.fill, (toml or first).stem)
            print(*imported.report, sep="\n", file=sys.stderr)
            return Site(imported.before_tariff, imported.site.name)
        name = str(first)
    return load_site_by_name(name or "demo", load_open_site, config.hints)


def load_open_site(name: str) -> Site:
    """Load an open site by name, showing a progress bar if it has to be downloaded."""
    with progress_bars() as report:
        return open_site(name, lambda done, total: report(f"downloading {name}", done / total))
