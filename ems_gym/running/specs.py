"""Building a policy from text, as the command line names one."""

import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple

from ems_gym.errors import InputError, check_choice, notify
from ems_gym.policy import Policy
from ems_gym.running.user_code import (
    ImportScope,
    describe_failure,
    imported_names,
    is_users,
    load_file,
    set_import_scope,
)

_IN_FILE = re.compile(r"(?P<file>.+?\.py):(?P<name>[^:]*)(?::(?P<settings>.*))?", re.DOTALL)
_REFERENCE = re.compile(r"(?P<file>.+\.py):(?P<name>\w+)")
_WORDS = {"true": True, "false": False, "none": None}


_SOURCE_ATTRIBUTE = "_ems_gym_source"
"""The name of the attribute in which a policy from a file keeps its `PolicySource`."""


class PolicySource(NamedTuple):
    """Everything that is needed to load a policy from the user's files again."""

    spec: str
    working_folder: str
    files: dict[str, bytes]
    """The content of each file that the spec names, as it was first read, so that a later edit changes no run."""

    def is_available(self) -> bool:
        """Whether this process has the policy's files, and reads relative paths as the first load did."""
        return os.getcwd() == self.working_folder and all(map(os.path.isfile, self.files))

    def load(self) -> Policy:
        """Build the policy again from newly executed modules, which share no state with earlier ones."""
        return load_policy(self.spec, self.files)


def source_of(policy: Policy) -> PolicySource | None:
    """Return the `PolicySource` of a policy that involves a user's file, or ``None`` for any other."""
    return inspect.getattr_static(policy, _SOURCE_ATTRIBUTE, None)


def load_policy(spec: str, contents: Mapping[str, bytes] | None = None) -> Policy:
    """Build a policy from text such as ``vppha:alpha=2``, ``mine.py:Mine`` or ``agent:path=a.zip,wrap=mine.py:wrap``.

    A function in a file is taken to map an observation to an action, and becomes an agent. ``contents`` may give the
    source of the files in place of what is on disk now.
    """
    known = entry_points(group="ems_gym.policies")
    name, _, text = spec.strip().partition(":")
    file = None
    if name.lower() not in known.names and (found := _IN_FILE.fullmatch(spec.strip())):
        file, name, text = _existing(found["file"]), found["name"], found["settings"] or ""
    elif name.endswith(".py"):
        raise InputError(f"Name the class too, as in {name}:MyPolicy.")
    settings = _settings(text)
    references = {key: found for key, value in settings.items() if (found := _REFERENCE.fullmatch(str(value)))}
    files = [*([file] if file else []), *(_existing(found["file"]) for found in references.values())]
    if len({one.parent for one in files}) > 1:
        raise InputError(f"The files of {spec!r} must lie in one folder, since they share their imports.")

    sources = dict(contents or {str(one): one.read_bytes() for one in files})
    scope = ImportScope(str(files[0].parent)) if files else None
    with scope.active() if scope else nullcontext():
        modules = {one: load_file(one, sources[str(one)]) for one in dict.fromkeys(files)}
        for one in modules:
            _warn_of_hidden_neighbours(one)
        for key, found in references.items():
            names = modules[_existing(found["file"])]
            settings[key] = names[check_choice(f"name in {found['file']}", found["name"], _public(names))]
        if file is None:
            build = known[check_choice("policy", name.lower(), sorted(known.names))].load()
        else:
            build = _policy_in(modules[file], name, file)
        policy = _built(build, settings, name, spec)
    if scope:
        set_import_scope(policy, scope)
        object.__setattr__(policy, _SOURCE_ATTRIBUTE, PolicySource(spec, os.getcwd(), sources))
    return policy


def _existing(file: str) -> Path:
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}. Give a policy as path/to/file.py:Class.")
    return Path(file).resolve()


def _public(names: dict[str, Any]) -> list[str]:
    return [name for name in names if not name.startswith("__")]


def _policy_in(names: dict[str, Any], name: str, file: Path) -> Callable[..., Policy]:
    """A subclass of `Policy`, or an agent around a function."""
    if inspect.isfunction(inspect.unwrap(names.get(name))):  # type: ignore[arg-type]
        return partial(entry_points(group="ems_gym.policies")["agent"].load(), names[name])
    policies = {
        key: value
        for key, value in names.items()
        if inspect.isclass(value) and issubclass(value, Policy) and value is not Policy
    }
    return policies[check_choice(f"function or subclass of ems_gym.Policy in {file.name}", name, policies)]


def _built(build: Callable[..., Policy], settings: dict[str, Any], name: str, spec: str) -> Policy:
    signature = inspect.signature(build)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        for setting in settings:
            check_choice(f"{name} setting", setting, signature.parameters)
    try:
        signature.bind(**settings)
    except TypeError as error:
        raise InputError(f"Cannot build the policy {spec!r}: {error}.") from error
    try:
        return build(**settings)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot build the policy {spec!r}: {describe_failure(error)}.") from error


def _warn_of_hidden_neighbours(file: Path) -> None:
    for name in dict.fromkeys(name.partition(".")[0] for name in imported_names(file.read_bytes())):
        neighbour = file.parent / f"{name}.py"
        if neighbour != file and neighbour.is_file() and name in sys.modules and not is_users(sys.modules[name]):
            notify(f"{file.name} imports the installed {name}, not the {neighbour.name} beside it. Rename that.")


def _settings(text: str) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text) if text.strip() else []:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"Write a policy's settings as name=value, separated by commas, not {pair!r}.")
        if name in settings:
            notify(f"{name} is set twice in {text!r}; only the last counts.")
        settings[name] = _value(value)
    return settings


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)
