"""Building a policy from text, as the command line names one."""

import hashlib
import inspect
import re
import sys
import types
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from ems_gym.errors import InputError, check_choice
from ems_gym.policy import Policy

_SPEC = re.compile(r"(?:(?P<file>.+?\.py):)?(?P<name>[^:]*)(?::(?P<settings>.*))?", re.DOTALL)
_WORDS = {"true": True, "false": False, "none": None}


def load_policy(spec: str) -> Policy:
    """Build a policy from text such as ``vppha:alpha=2,solver=proxqp`` or ``mine.py:Mine``."""
    parts = _SPEC.fullmatch(spec.strip())
    assert parts is not None  # the pattern matches any text
    if parts["file"]:
        kind = _class_in_file(Path(parts["file"]), parts["name"])
    elif parts["name"].endswith(".py"):
        raise InputError(f"Name the class too, as in {parts['name']}:MyPolicy.")
    else:
        known = entry_points(group="ems_gym.policies")
        kind = known[check_choice("policy", parts["name"].lower(), sorted(known.names))].load()
    settings = _settings(parts["settings"] or "")
    signature = inspect.signature(kind)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        for name in settings:
            check_choice(f"{parts['name']} setting", name, signature.parameters)
    try:
        signature.bind(**settings)
        return kind(**settings)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot build the policy {spec!r}: {error}.") from error


def _settings(text: str) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text) if text.strip() else []:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"Write a policy's settings as name=value, separated by commas, not {pair!r}.")
        settings[name] = _value(value)
    return settings


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)


def _class_in_file(path: Path, name: str) -> type[Policy]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give a policy as path/to/file.py:Class.")
    path = path.resolve()
    module = types.ModuleType(f"ems_gym_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # the file may import its neighbours
    try:
        # Compiled afresh: cached bytecode misses an edit of the same length within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"Cannot load {path}: {type(error).__name__}: {error}") from error
    policies = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Policy) and value is not Policy
    }
    return policies[check_choice(f"subclass of ems_gym.Policy in {path.name}", name, policies)]
