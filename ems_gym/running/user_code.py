"""Users' own code: telling it from libraries, loading it from files, and saying where it failed."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
import threading
import traceback
import types
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from ems_gym.errors import InputError

_FOLDER = "_ems_gym_folder"


@cache
def own_folders() -> tuple[Path, ...]:
    """This package, and those that offer it policies by name. They may be installed for editing."""
    names = {"ems_gym", *(point.module.partition(".")[0] for point in entry_points(group="ems_gym.policies"))}
    found = [find_spec(name) for name in sorted(names)]
    return tuple(Path(folder).resolve() for spec in found if spec for folder in spec.submodule_search_locations or ())


@cache
def _library_folders() -> tuple[Path, ...]:
    places = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    places += [*site.getsitepackages(), site.getusersitepackages()]
    return (*(Path(place).resolve() for place in places), *own_folders())


@cache
def is_library(file: str) -> bool:
    """Whether a file or folder belongs to Python, to an installed package or to ours."""
    return file.startswith("<frozen") or any(map(Path(file).resolve().is_relative_to, _library_folders()))


def is_users(module: object) -> bool:
    """Whether a module is a loose file, a loose folder, a script or a notebook."""
    names = vars(module) if isinstance(module, types.ModuleType) else {}
    if names.get("__name__") == "__main__":
        return True
    if names.get("__file__"):
        return not is_library(names["__file__"])
    return any(not is_library(folder) for folder in names.get("__path__", ()) if os.path.isdir(folder))


def describe_failure(error: BaseException, when: str = "") -> str:
    """One line with the error and the last of the user's lines that led to it, or else the line that raised it."""
    kind = InputError if isinstance(error, InputError) else type(error)
    message = " ".join(str(error).split())
    text = f"{kind.__name__}: {message}{when}" if message else f"{kind.__name__}{when}"
    frames = traceback.extract_tb(error.__traceback__)
    if kind is InputError or not frames:
        return text
    own = [frame for frame in frames if not is_library(frame.filename) and frame.filename[-4:] not in (".pyx", ".pxi")]
    frame = (own or frames)[-1]
    return f"{text} in {frame.filename}, line {frame.lineno}"


@dataclass
class _Imports:
    """What the files of one folder have added to ``sys.path`` and ``sys.modules``."""

    path: list[str]
    modules: dict[str, types.ModuleType] = field(default_factory=dict)


_imports: dict[str, _Imports] = {}
_lock = threading.RLock()
_active: list[str] = []


@contextmanager
def imports_from(folder: str) -> Iterator[None]:
    """Let code import from this folder, and hide what it imported afterwards.

    Two folders may each have a ``params.py``, and Python would keep whichever came first. Installed packages take
    precedence, so that a stray file cannot replace one.
    """
    with _lock:
        if _active[-1:] == [folder]:
            yield
            return
        libraries = [entry for entry in sys.path if is_library(entry or ".")]
        own = _imports.setdefault(folder, _Imports([*libraries, folder, *sys.path]))
        path, modules = sys.path, dict(sys.modules)
        sys.path = own.path
        sys.modules.update(own.modules)
        _active.append(folder)
        try:
            yield
        finally:
            _active.pop()
            own.path, sys.path = sys.path, path
            added = {name: one for name, one in list(sys.modules.items()) if modules.get(name) is not one}
            own.modules = {name: one for name, one in added.items() if is_users(one) and name != "__mp_main__"}
            for name in own.modules:
                del sys.modules[name]
                if name in modules:
                    sys.modules[name] = modules[name]


def imports_of(policy: object) -> AbstractContextManager[None]:
    """`imports_from` the folder of the file that a policy was loaded from, if any."""
    folder = folder_of(policy)
    return imports_from(folder) if folder else nullcontext()


def folder_of(policy: object) -> str | None:
    return vars(policy).get(_FOLDER)


def remember_folder(policy: object, folder: str) -> None:
    vars(policy)[_FOLDER] = folder


def load_file(path: Path) -> types.ModuleType:
    """Run a user's file as a module. Call this within `imports_from` its folder."""
    module = types.ModuleType(f"ems_gym_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        # Compiled afresh: cached bytecode misses an edit of the same length within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"Cannot load {path}: {describe_failure(error)}") from error
    return module


def imported_names(source: bytes) -> list[str]:
    """The dotted names that a file imports anywhere. For ``from a import b`` they are both a and a.b."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # it is being edited
        return []
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names
