"""From a command's options to sites and settings."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ems_gym.billing.pricing import priced_site
from ems_gym.billing.tariff import Tariff
from ems_gym.cli.configuring import config_of, episode_settings, overruled
from ems_gym.cli.options import Setup
from ems_gym.cli.progress import progress_bars
from ems_gym.data.site import Site
from ems_gym.errors import InputError, notify
from ems_gym.importing.readers.site_file import is_site_file
from ems_gym.loading.config import Config
from ems_gym.loading.from_exports import import_site
from ems_gym.loading.open_sites import open_site, site_named
from ems_gym.support.site_columns import COLUMNS


def load(names: list[str] | None, setup: Setup) -> tuple[Iterator[Site], dict[str, Any]]:
    """The sites, each read when it is asked for, and the episode settings that they share.

    Sites may differ in their tariffs' prices alone.
    """
    names = names or [""]
    configs = [_config(name, setup) for name in names]
    sites: Iterator[Site] = map(_named_site, names, configs)
    equipment = {(overruled(config.battery, setup), overruled(config.grid, setup)) for config in configs}
    if len(equipment) > 1:
        raise InputError(
            "The sites of one study share a battery and a grid, but these differ. Compare them one at a time."
        )
    tariffs = [config.tariff for config in configs]
    tariff = tariffs[0]
    if len(set(tariffs)) > 1:
        sites = map(_at_own_prices, sites, tariffs)
        tariff = _shared_charges([own or Tariff() for own in tariffs])
    return sites, episode_settings(configs[0], setup) | {"tariff": tariff}


def _at_own_prices(site: Site, tariff: Tariff | None) -> Site:
    """It forgets its market prices, to which the study's shared tariff would take it back."""
    site, notes = priced_site(site, tariff) if tariff else (site, [])
    for text in notes:
        notify(text)
    return Site(site.frame[list(COLUMNS)], site.name)


def _shared_charges(tariffs: list[Tariff]) -> Tariff | None:
    """What is left of these tariffs without their prices."""
    charges = {
        Tariff(
            daily_charge=own.daily_charge,
            monthly_charge=own.monthly_charge,
            peaks=own.peaks,
            holidays=own.holidays if own.peaks else None,
        )
        for own in tariffs
    }
    currencies = {own.currency for own in tariffs}
    if len(charges) > 1:
        raise InputError(
            "The sites of one study share their peak and fixed charges, but these differ. Compare them one at a time."
        )
    if len(currencies) > 1:
        notify("The sites' tariffs differ in their currency, so the results name none.")
    shared = replace(charges.pop(), currency=currencies.pop() if len(currencies) == 1 else "")
    return None if shared == Tariff() else shared


def own_file(name: str) -> Path | None:
    return Path(name) if name.lower().endswith(".toml") else None


def _config(name: str, setup: Setup) -> Config:
    config = config_of(setup, own_file(name))
    if own_file(name) and not config.files:
        raise InputError(
            f'{name} names no data. Add files = ["..."] under [data], or give it as --config beside a site.'
        )
    return config


def _named_site(name: str, config: Config) -> Site:
    """A site is a TOML file's data, or is named; with no name it is the data of --config, or else the demo."""
    toml = own_file(name)
    if config.files and (toml or not name):
        first = config.files[0]
        if len(config.files) > 1 or config.fill or not is_site_file(first):
            imported = import_site(config.files, config.hints, config.tariff, config.fill, (toml or first).stem)
            print(*imported.report, sep="\n", file=sys.stderr)
            return Site(imported.before_tariff, imported.site.name)
        name = str(first)
    return site_named(name or "demo", downloaded, config.hints)


def downloaded(name: str) -> Site:
    """An open site, with a bar while it downloads."""
    with progress_bars() as report:
        return open_site(name, lambda done, total: report(f"downloading {name}", done / total))
