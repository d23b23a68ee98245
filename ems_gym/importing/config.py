"""A site's battery, grid and tariff in one TOML file."""

import glob
import tomllib
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

from ems_gym.data.tariff import Period, Tariff
from ems_gym.errors import InputError, check_choice
from ems_gym.importing.hints import Hints
from ems_gym.importing.sheets import read_text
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
    try:
        return _config(tomllib.loads(text), path.parent)
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def _config(content: dict[str, Any], folder: Path) -> Config:
    for key in content:
        check_choice("key", key, ["version", "battery", "grid", "tariff", "data"])
    if content.get("version", VERSION) != VERSION:
        raise InputError(f"This release reads version {VERSION}, not {content['version']!r}. Upgrade ems-gym.")
    tariff = None
    if "tariff" in content:
        table = _table("tariff", content["tariff"], Tariff)
        periods = [Period(**_table("tariff.periods", one, Period)) for one in _as_list(table.pop("periods", []))]
        tariff = Tariff(**table, periods=periods)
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
    for own in fields(kind):
        if own.default is MISSING and own.default_factory is MISSING and own.name not in table:
            raise InputError(f"[{name}] needs a {own.name}.")
    return dict(table)
