"""From a command's options and its TOML file to settings."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ems_gym.billing.tariff import Tariff
from ems_gym.cli.options import Reading, Setup
from ems_gym.errors import InputError, notify
from ems_gym.loading.config import Config, read_config


def overruled(base: Any, options: Any) -> Any:
    """A dataclass with those of its fields replaced that the options give."""
    given = {own.name: getattr(options, own.name, None) for own in fields(base)}
    return replace(base, **{name: value for name, value in given.items() if value is not None})


def config_of(options: Reading, path: Path | None = None) -> Config:
    if path and options.config:
        raise InputError(f"{path} holds its own settings. Leave --config out.")
    path = path or options.config
    config = read_config(path) if path else Config()
    if options.tariff and config.tariff and options.tariff != path:
        notify(f"{options.tariff} takes the place of all of the [tariff] in {path}.")
    tariff = Tariff.read(options.tariff) if options.tariff else config.tariff
    return replace(config, tariff=tariff, hints=overruled(config.hints, options))


def episode_settings(config: Config, setup: Setup) -> dict[str, Any]:
    return {
        "battery": overruled(config.battery, setup),
        "grid": overruled(config.grid, setup),
        "step": setup.step,
        "information": setup.information,
        "prices": setup.prices,
        "tariff": config.tariff,
    }
