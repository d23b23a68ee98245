"""A site's battery, grid and tariff in one TOML file."""

import glob
import json
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ems_gym.data.peak_charge import PeakCharge
from ems_gym.data.tariff import Period, Tariff
from ems_gym.errors import InputError, check_choice, notify
from ems_gym.importing.hints import Hints
from ems_gym.importing.sheets import read_text
from ems_gym.importing.urdb import tariff_of_record
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid

VERSION = 1


@dataclass(frozen=True)
class Config:
    battery: Battery = field(default_factory=Battery)
    grid: Grid = field(default_factory=Grid)
    tariff: Tariff | None = None
    files: tuple[Path, ...] = ()
    """Exports or site files that hold the data."""
    hints: Hints = field(default_factory=Hints)
    fill: bool = False


def read_config(path: Path) -> Config:
    text = read_text(path)
    if text.lstrip().startswith("{"):
        raise InputError(f"{path} is JSON, not TOML. Give a record of the Utility Rate Database with --tariff.")
    try:
        return _config(tomllib.loads(text), path.parent)
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def given_battery(path: Path) -> dict[str, Any]:
    """The keys that the [battery] of a file sets, once `read_config` has checked it."""
    return tomllib.loads(read_text(path)).get("battery", {})


def read_tariff(path: Path) -> Tariff:
    """The tariff of a TOML file, or a URDB record."""
    text = read_text(path)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        try:
            tariff, notes = tariff_of_record(json.loads(text))
        except (InputError, json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{path}: {error}") from None
    else:
        config = read_config(path)
        if config.tariff is None:
            raise InputError(f"{path} has no [tariff].")
        others = [f"[{name}]" for name in tomllib.loads(text) if name not in ("version", "tariff")]
        tariff, notes = config.tariff, [f"Only its tariff is read, not {', '.join(others)}."] if others else []
    for note in dict.fromkeys(notes):
        notify(f"{path.name}: {note}")
    return tariff


def _config(content: dict[str, Any], folder: Path) -> Config:
    for key in content:
        check_choice("key", key, ["version", "battery", "grid", "tariff", "data"])
    if content.get("version", VERSION) != VERSION:
        raise InputError(f"This release reads version {VERSION}, not {content['version']!r}. Upgrade ems-gym.")
    tariff = None
    if "tariff" in content:
        table = _table("tariff", content["tariff"], Tariff)
        periods = [Period(**_table("tariff.periods", one, Period)) for one in _as_list(table.pop("periods", []))]
        peaks = [PeakCharge(**_table("tariff.peaks", one, PeakCharge)) for one in _as_list(table.pop("peaks", []))]
        tariff = Tariff(**table, periods=periods, peaks=peaks)
    data = _table("data", content.get("data", {}), Hints, "files", "fill")
    patterns, fill = _as_list(data.pop("files", [])), data.pop("fill", False)
    if not isinstance(fill, bool):
        raise InputError(f"fill must be true or false, not {fill!r}.")
    files = [path for pattern in patterns for path in expand(str(pattern), folder)]
    battery = Battery(**_table("battery", content.get("battery", {}), Battery))
    grid = Grid(**_table("grid", content.get("grid", {}), Grid))
    return Config(battery, grid, tariff, tuple(files), Hints(**data), fill)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def expand(pattern: str, folder: Path = Path()) -> list[Path]:
    """The file of this name, the files in the folder of this name, or those that match it."""
    path = folder / pattern
    if path.is_dir():
        found = [child for child in path.iterdir() if child.is_file() and not child.name.startswith(".")]
    elif path.exists():
        found = [path]
    else:
        found = [folder / name for name in glob.glob(pattern, root_dir=folder)]
    return sorted(found, key=str) or [path]  # reading a path that gave nothing says what is wrong with it


def _table(name: str, table: Any, kind: type, *more: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, under the heading [{name}].")
    for key in table:
        check_choice(f"key in [{name}]", key, [*(own.name for own in fields(kind)), *more])
    return dict(table)
