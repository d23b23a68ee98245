"""Reading TOML settings files and tariff files into plain dictionaries."""

import json
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ems_gym.errors import InputError, check_choice
from ems_gym.importing.parsing.sheets import read_text
from ems_gym.importing.readers.urdb import tariff_of_record

EPISODE_KEYS = ("step", "information", "prices", "control")
"""The episode settings that a TOML file may state at its top, before any table."""
TOML_VERSION = 1
"""The version of the TOML format that this release reads."""


@contextmanager
def prefix_errors_with_path(path: Path) -> Iterator[None]:
    """Turn any error about a file's content into an `InputError` that starts with the file's path."""
    try:
        yield
    except (InputError, tomllib.TOMLDecodeError, json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML settings file into a dict, and check its version and the names of its tables."""
    text = read_text(path)
    if text.lstrip().startswith("{"):
        raise InputError(f"{path} is JSON, not TOML. Give a record of the Utility Rate Database with --tariff.")
    with prefix_errors_with_path(path):
        content = tomllib.loads(text)
        for key in content:
            check_choice("key", key, ["version", "battery", "grid", "tariff", "data", *EPISODE_KEYS])
        if content.get("version", TOML_VERSION) != TOML_VERSION:
            raise InputError(f"This release reads version {TOML_VERSION}, not {content['version']!r}. Upgrade ems-gym.")
    return content


def read_tariff_table(path: Path, export_rule: str | float | None = None) -> tuple[Any, list[str]]:
    """Read a tariff from a TOML file or a US rate record; return the `Tariff` arguments as a dict, and user notes."""
    text = read_text(path)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        with prefix_errors_with_path(path):
            return tariff_of_record(json.loads(text), export_rule)
    if export_rule is not None:
        raise InputError(f"An export rule applies only to a US rate record. In {path}, set sell and netting instead.")
    content = read_toml(path)
    if "tariff" not in content:
        raise InputError(f"{path} has no [tariff].")
    others = [name if name in EPISODE_KEYS else f"[{name}]" for name in content if name not in ("version", "tariff")]
    return content["tariff"], [f"Only its tariff is read, not {', '.join(others)}."] if others else []


def checked_table(name: str, table: Any, keys: Iterable[str]) -> dict[str, Any]:
    """Return a copy of one table of a TOML file, or raise `InputError` if it is not a table or has an unknown key."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, under the heading [{name}].")
    known = list(keys)
    for key in table:
        check_choice(f"key in [{name}]", key, known)
    return dict(table)


def as_list(value: Any) -> list[Any]:
    """Return a TOML array unchanged, and any other value as a list of that one item."""
    return value if isinstance(value, list) else [value]
