"""Handling user code: distinguishing it from libraries, loading it from files, and reporting where it failed."""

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
def package_folders() -> tuple[Path, ...]:
    """Return the source folders of ems_gym and of every package that registers policies through an entry point.

    They may be editable installs, which lie outside site-packages.
    """
    names = {"ems_gym", *(point.module.partition(".")[0] for point in entry_points(group="ems_gym.policies"))}
    found = [find_spec(name) for name in sorted(names)]
    return tuple(Path(folder).resolve() for spec in found if spec for folder in spec.submodule_search_locations or ())


@cache
def _library_folders() -> tuple[Path, ...]:
    """Return the folders that hold non-user code: the standard library, site-packages, ems_gym and policy plugins."""
    paths = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    paths += [*site.getsitepackages(), site.getusersitepackages()]
    return (*(Path(path).resolve() for path in paths), *package_folders())


@cache
def is_library_path(file: str) -> bool:
    """Return whether a file or folder belongs to the standard library, an installed package or ems-gym itself."""
    return file.startswith("<frozen") or any(map(Path(file).resolve().is_relative_to, _library_folders()))


def is_user_module(module: object) -> bool:
    """Return whether a module is user code: a script, a notebook, or a file or folder that is not installed."""
    # Reading the dictionary avoids the module-level `__getattr__` of a lazy package, which could import or warn.
    namespace = vars(module) if isinstance(module, types.ModuleType) else {}
    if namespace.get("__name__") == "__main__":
        return True
    if namespace.get("__file__"):
        return not is_library_path(namespace["__file__"])
    return any(not is_library_path(folder) for folder in namespace.get("__path__", ()) if os.path.isdir(folder))


def describe_failure(error: BaseException, when: str = "") -> str:
    """Format an exception as one line with its type, its message, and the file and line where it arose.

    The location is the innermost frame in user code, or else the frame that raised. An `InputError` gets no location.
    """
    kind = InputError if isinstance(error, InputError) else type(error)
    message = " ".join(str(error).split())
    text = f"{kind.__name__}: {message}{when}" if message else f"{kind.__name__}{when}"
    frames = traceback.extract_tb(error.__traceback__)
    if kind is InputError or not frames:
        return text
    user_frames = [
        frame for frame in frames if not is_library_path(frame.filename) and frame.filename[-4:] not in (".pyx", ".pxi")
    ]
    frame = (user_frames or frames)[-1]
    return f"{text} in {frame.filename}, line {frame.lineno}"


_import_lock = threading.RLock()
"""A lock around changes to ``sys.path`` and ``sys.modules``, which are global."""
_active_scopes: list["ImportScope"] = []
"""The stack of active import scopes, with the innermost last."""


class ImportScope:
    """A private set of the user modules that one policy has imported, visible only while the scope is active.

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
        """Make the policy's folder and user modules importable inside a ``with`` block, and hide them afterwards."""
        with _import_lock:
            if _active_scopes[-1:] == [self]:
                yield
                return
            path, modules = sys.path, dict(sys.modules)
            sys.path = self._path or [*(entry for entry in path if is_library_path(entry or ".")), self.folder, *path]
            sys.modules.update(self._modules)
            _active_scopes.append(self)
            try:
                yield
            finally:
                _active_scopes.pop()
                self._path, sys.path = sys.path, path
                added = {name: module for name, module in list(sys.modules.items()) if modules.get(name) is not module}
                self._modules = {
                    name: module for name, module in added.items() if is_user_module(module) and name != "__mp_main__"
                }
                for name in self._modules:
                    del sys.modules[name]
                    if name in modules:
                        sys.modules[name] = modules[name]


def policy_imports(policy: object) -> AbstractContextManager[None]:
    """Return a context manager that makes a policy's user modules importable; a no-op if it is not from a file."""
    scope = import_scope_of(policy)
    return scope.active() if scope else nullcontext()


def import_scope_of(policy: object) -> ImportScope | None:
    """Return the `ImportScope` of a policy that was loaded from a file, or ``None`` for any other."""
    return inspect.getattr_static(policy, _SCOPE_ATTRIBUTE, None)


def set_import_scope(policy: object, scope: ImportScope) -> None:
    """Store an `ImportScope` in a hidden attribute of a policy, even if the policy is a frozen dataclass."""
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
    """Return the dotted names that Python source code imports anywhere; ``from a import b`` gives both a and a.b."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # the file may be in the middle of an edit
        return []
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names
