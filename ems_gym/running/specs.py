"""Building a policy from a spec: the text, such as ``vppha:alpha=2``, that names it on the command line."""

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
    is_user_module,
    load_file,
    set_import_scope,
)

_FILE_SPEC_PATTERN = re.compile(r"(?P<file>.+?\.py):(?P<name>[^:]*)(?::(?P<settings>.*))?", re.DOTALL)
"""The regular expression for a policy spec of the form ``file.py:Name``, optionally followed by ``:settings``."""
_FILE_REFERENCE_PATTERN = re.compile(r"(?P<file>.+\.py):(?P<name>\w+)")
"""The regular expression for a policy setting whose value names an object in a user's file, as ``file.py:name``."""
_LITERALS = {"true": True, "false": False, "none": None}
"""The Python values of the words "true", "false" and "none" in a policy's command-line settings."""


_SOURCE_ATTRIBUTE = "_ems_gym_source"
"""The name of the attribute in which a policy from a file keeps its `PolicySource`."""


class PolicySource(NamedTuple):
    """The spec text, working folder and file contents that are needed to reload a policy from the user's files."""

    spec: str
    working_folder: str
    files: dict[str, bytes]
    """The content of each file that the spec names, as it was first read, so that a later edit changes no run."""

    def is_available(self) -> bool:
        """Return whether this process can reload the policy: its files exist, and the working folder is unchanged."""
        return os.getcwd() == self.working_folder and all(map(os.path.isfile, self.files))

    def load(self) -> Policy:
        """Rebuild the policy by executing its source files as new modules, which share no state with earlier loads."""
        return load_policy(self.spec, self.files)


def source_of(policy: Policy) -> PolicySource | None:
    """Return the `PolicySource` for reloading a policy that was loaded from a user's file, or else ``None``."""
    return inspect.getattr_static(policy, _SOURCE_ATTRIBUTE, None)


def load_policy(spec: str, contents: Mapping[str, bytes] | None = None) -> Policy:
    """Build a policy from text such as ``vppha:alpha=2``, ``mine.py:Mine`` or ``agent:path=a.zip,wrap=mine.py:wrap``.

    A function in a file is taken to map an observation to an action, and becomes an agent. ``contents`` may give the
    source of the files in place of what is on disk now.
    """
    registered = entry_points(group="ems_gym.policies")
    name, _, text = spec.strip().partition(":")
    file = None
    if name.lower() not in registered.names and (match := _FILE_SPEC_PATTERN.fullmatch(spec.strip())):
        file, name, text = _resolve_policy_file(match["file"]), match["name"], match["settings"] or ""
    elif name.endswith(".py"):
        raise InputError(f"Name the class too, as in {name}:MyPolicy.")
    settings = _parse_settings(text)
    references = {
        key: match for key, value in settings.items() if (match := _FILE_REFERENCE_PATTERN.fullmatch(str(value)))
    }
    files = [*([file] if file else []), *(_resolve_policy_file(match["file"]) for match in references.values())]
    if len({path.parent for path in files}) > 1:
        raise InputError(f"The files of {spec!r} must lie in one folder, since they share their imports.")

    sources = dict(contents or {str(path): path.read_bytes() for path in files})
    scope = ImportScope(str(files[0].parent)) if files else None
    with scope.active() if scope else nullcontext():
        modules = {path: load_file(path, sources[str(path)]) for path in dict.fromkeys(files)}
        for path in modules:
            _warn_of_shadowed_modules(path)
        for key, match in references.items():
            namespace = modules[_resolve_policy_file(match["file"])]
            settings[key] = namespace[
                check_choice(f"name in {match['file']}", match["name"], _non_dunder_names(namespace))
            ]
        if file is None:
            build = registered[check_choice("policy", name.lower(), sorted(registered.names))].load()
        else:
            build = _find_policy_factory(modules[file], name, file)
        policy = _instantiate_policy(build, settings, name, spec)
    if scope:
        set_import_scope(policy, scope)
        object.__setattr__(policy, _SOURCE_ATTRIBUTE, PolicySource(spec, os.getcwd(), sources))
    return policy


def _resolve_policy_file(file: str) -> Path:
    """Return the absolute path of a policy's source file, or raise `InputError` if the file does not exist."""
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}. Give a policy as path/to/file.py:Class.")
    return Path(file).resolve()


def _non_dunder_names(namespace: dict[str, Any]) -> list[str]:
    """Return the names in a module's namespace that do not start with a double underscore."""
    return [name for name in namespace if not name.startswith("__")]


def _find_policy_factory(namespace: dict[str, Any], name: str, file: Path) -> Callable[..., Policy]:
    """Look up a name in a user's file, and return a callable that builds the policy.

    The name must be that of a `Policy` subclass, which is returned as is, or of a function, which is wrapped in an
    agent.
    """
    if inspect.isfunction(inspect.unwrap(namespace.get(name))):  # type: ignore[arg-type]
        return partial(entry_points(group="ems_gym.policies")["agent"].load(), namespace[name])
    policies = {
        key: value
        for key, value in namespace.items()
        if inspect.isclass(value) and issubclass(value, Policy) and value is not Policy
    }
    return policies[check_choice(f"function or subclass of ems_gym.Policy in {file.name}", name, policies)]


def _instantiate_policy(build: Callable[..., Policy], settings: dict[str, Any], name: str, spec: str) -> Policy:
    """Call a policy's constructor with parsed settings, raising `InputError` if they do not fit or the call fails."""
    signature = inspect.signature(build)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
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


def _warn_of_shadowed_modules(file: Path) -> None:
    """Warn if a user's file imports an installed module that shadows a ``.py`` file of the same name in its folder."""
    for name in dict.fromkeys(name.partition(".")[0] for name in imported_names(file.read_bytes())):
        neighbour = file.parent / f"{name}.py"
        if neighbour != file and neighbour.is_file() and name in sys.modules and not is_user_module(sys.modules[name]):
            notify(
                f"{file.name} imports the installed {name}, not the {neighbour.name} beside it. "
                f"Rename {neighbour.name} to use it."
            )


def _parse_settings(text: str) -> dict[str, Any]:
    """Parse a policy's command-line settings, written as ``name=value,name=value``, into a dict of typed values."""
    settings: dict[str, Any] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text) if text.strip() else []:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"Write a policy's settings as name=value, separated by commas, not {pair!r}.")
        if name in settings:
            notify(f"{name} is set twice in {text!r}; only the last counts.")
        settings[name] = _parse_value(value)
    return settings


def _parse_value(text: str) -> Any:
    """Convert a setting's text to an int, a float, a boolean or ``None`` if possible, and otherwise return the text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _LITERALS.get(text.lower(), text)
