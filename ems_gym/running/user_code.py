"""Users' own code: telling it from libraries, loading it from files, and saying where it failed."""

import ast
import hashlib
import inspect
import os
import site
import sys
import sysconfig
import threading
import traceback
import types
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ems_gym.errors import InputError

_SCOPE_ATTRIBUTE = "_ems_gym_import_scope"
"""The name of the attribute in which a policy from a file keeps its `ImportScope`."""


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
    # Reading the dictionary avoids the module-level `__getattr__` of a lazy package, which could import or warn.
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


_lock = threading.RLock()  # `sys.path` and `sys.modules` are global
_active: list["ImportScope"] = []


class ImportScope:
    """The user's modules that one loaded policy has imported. They are visible only while the scope is active.

    Two folders may each have a ``params.py``, and two runs must not share a module's variables, but Python would keep
    whichever module came first. Installed packages take precedence, so that a stray file cannot replace one.
    """

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._path: list[str] | None = None
        self._modules: dict[str, types.ModuleType] = {}

    def __deepcopy__(self, memo: dict[int, object]) -> "ImportScope":
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ImportScope, (self.folder,)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let code import from the folder, and hide the user's modules that it imported afterwards."""
        with _lock:
            if _active[-1:] == [self]:
                yield
                return
            path, modules = sys.path, dict(sys.modules)
            sys.path = self._path or [*(entry for entry in path if is_library(entry or ".")), self.folder, *path]
            sys.modules.update(self._modules)
            _active.append(self)
            try:
                yield
            finally:
                _active.pop()
                self._path, sys.path = sys.path, path
                added = {name: one for name, one in list(sys.modules.items()) if modules.get(name) is not one}
                self._modules = {name: one for name, one in added.items() if is_users(one) and name != "__mp_main__"}
                for name in self._modules:
                    del sys.modules[name]
                    if name in modules:
                        sys.modules[name] = modules[name]


def imports_of(policy: object) -> AbstractContextManager[None]:
    """Return a context that activates the `ImportScope` of a policy from a file. For any other it does nothing."""
    scope = import_scope_of(policy)
    return scope.active() if scope else nullcontext()


def import_scope_of(policy: object) -> ImportScope | None:
    """Return the `ImportScope` of a policy that was loaded from a file, or ``None`` for any other."""
    return inspect.getattr_static(policy, _SCOPE_ATTRIBUTE, None)


def set_import_scope(policy: object, scope: ImportScope) -> None:
    """Attach an `ImportScope` to a policy, even to a frozen dataclass."""
    object.__setattr__(policy, _SCOPE_ATTRIBUTE, scope)


def load_file(path: Path, source: bytes) -> dict[str, Any]:
    """Run the source of a user's file as a new module, and return its globals. Call this within an `ImportScope`."""
    module = types.ModuleType(f"ems_gym_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), names := vars(module))
    except Exception as error:
        raise InputError(f"Cannot load {path}: {describe_failure(error)}") from error
    return names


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
