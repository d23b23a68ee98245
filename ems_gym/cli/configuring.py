"""Combine a command's options with its TOML configuration file into episode settings."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ems_gym.billing.tariff import Tariff
from ems_gym.cli.options import EpisodeOptions, FileOptions
from ems_gym.errors import InputError, notify
from ems_gym.importing.readers.settings_files import EPISODE_KEYS
from ems_gym.loading.config import Config, read_config


def override_fields(base: Any, options: Any) -> Any:
    """Return a copy of the dataclass ``base`` with each field replaced by the option of that name, if one is given."""
    given = {field.name: getattr(options, field.name, None) for field in fields(base)}
    return replace(base, **{name: value for name, value in given.items() if value is not None})


def load_config(options: FileOptions, path: Path | None = None) -> Config:
    """Read a command's TOML configuration, if any, and apply ``--tariff`` and the file-reading options over it."""
    if path and options.config:
        raise InputError(f"{path} holds its own settings. Leave --config out.")
    path = path or options.config
    config = read_config(path) if path else Config()
    if options.tariff and config.tariff and options.tariff != path:
        notify(f"{options.tariff} takes the place of all of the [tariff] in {path}.")
    if options.export_rule is not None and not options.tariff:
        raise InputError("--export-rule applies to a US rate record. Give one with --tariff, or leave it out.")
    tariff = Tariff.read(options.tariff, options.export_rule) if options.tariff else config.tariff
    return replace(config, tariff=tariff, hints=override_fields(config.hints, options))


def episode_settings(config: Config, setup: EpisodeOptions) -> dict[str, Any]:
    """Return the episode settings as keyword arguments, with command-line options overriding the TOML file."""
    return {
        "battery": override_fields(config.battery, setup),
        "grid": override_fields(config.grid, setup),
        **{
            key: config.episode.get(key) if getattr(setup, key) is None else getattr(setup, key) for key in EPISODE_KEYS
        },
        "tariff": config.tariff,
    }
