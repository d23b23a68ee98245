"""Reading a site's battery, grid, tariff and data files from one TOML settings file."""

import glob
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ems_gym.billing.tariff import Tariff, tariff_from_table
from ems_gym.errors import InputError
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.readers.settings_files import (
    EPISODE_KEYS,
    as_list,
    checked_table,
    prefix_errors_with_path,
    read_toml,
)
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.records import field_names


@dataclass(frozen=True)
class Config:
    """The contents of a TOML settings file: battery, grid, tariff, data files and the options for importing them."""

    battery: Battery = field(default_factory=Battery)
    grid: Grid = field(default_factory=Grid)
    tariff: Tariff | None = None
    files: tuple[Path, ...] = ()
    """The exported files or site files that hold the data."""
    hints: Hints = field(default_factory=Hints)
    fill: bool = False
    """Whether long gaps in the data are filled from the day before."""
    episode: Mapping[str, Any] = field(default_factory=dict)
    """Those of the settings ``step``, ``information``, ``prices`` and ``control`` that the file states."""


def read_config(path: Path) -> Config:
    """Read and validate a TOML settings file into a `Config`, resolving its data files relative to its folder."""
    content = read_toml(path)
    with prefix_errors_with_path(path):
        tariff = tariff_from_table(content["tariff"]) if "tariff" in content else None
        data = checked_table("data", content.get("data", {}), [*field_names(Hints), "files", "fill"])
        patterns, fill = as_list(data.pop("files", [])), data.pop("fill", False)
        if not isinstance(fill, bool):
            raise InputError(f"fill must be true or false, not {fill!r}.")
        files = [file for pattern in patterns for file in expand_file_pattern(str(pattern), path.parent)]
        battery = Battery(**checked_table("battery", content.get("battery", {}), field_names(Battery)))
        grid = Grid(**checked_table("grid", content.get("grid", {}), field_names(Grid)))
        episode = {key: content[key] for key in EPISODE_KEYS if key in content}
        return Config(battery, grid, tariff, tuple(files), Hints(**data), fill, episode)


def read_battery_settings(path: Path) -> dict[str, Any]:
    """Return only the battery settings that a TOML file states, without the defaults for the others."""
    return read_toml(path).get("battery", {})


def expand_file_pattern(pattern: str, folder: Path = Path()) -> list[Path]:
    """Return the sorted files that a file name, a folder name or a glob pattern refers to.

    Hidden files in a folder are left out. If nothing matches, the path itself is returned.
    """
    path = folder / pattern
    if path.is_dir():
        found = [child for child in path.iterdir() if child.is_file() and not child.name.startswith(".")]
    elif path.exists():
        found = [path]
    else:
        found = [folder / name for name in glob.glob(pattern, root_dir=folder)]
    return sorted(found, key=str) or [path]  # if nothing matched, reading the path will report why
