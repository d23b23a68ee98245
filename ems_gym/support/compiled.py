"""Compiling kernels with numba, with a cache on disk that follows their source.

This is the only module that imports numba. These of its features have no public equivalent, so ``pyproject.toml`` sets
an upper bound on its version, and tests check each of them:

- the option ``_nrt=False``, which turns reference counting off;
- the options ``no_cpython_wrapper`` and ``no_cfunc_wrapper`` and the attribute ``_numba_type_``, for quicker compiling;
- the function's ``__qualname__`` as part of its cache file's name.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.np.unsafe.ndarray import to_fixed_tuple as to_fixed_tuple
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

THREAD_COUNT: int = numba.config.NUMBA_NUM_THREADS
"""The number of usable cores, or the value of the environment variable ``NUMBA_NUM_THREADS``."""

unsigned = cast(Callable[[Any], int], np.uint64)
"""An index of this type spares numba its test for a negative one, which would keep a loop from being vectorised."""
signed = cast(Callable[[Any], int], np.int64)
"""For a literal 0 that is passed to a kernel, numba would compile that kernel a second time."""


def kernel(function: Function, brief: bool = False) -> Function:
    """Compile on first use, release the GIL, and cache on disk. It makes no array: its caller hands it those.

    Such a function counts no references, so it is much quicker to compile and to call, and slices cost it nothing.
    A ``brief`` one keeps the GIL, which would take longer to release than it runs.
    """
    return _cached(function, _nrt=False, nogil=not brief)


def allocating_kernel(function: Function) -> Function:
    """A `kernel` that may make arrays, or call another that does."""
    return _cached(function, _nrt=True, nogil=True)


def inner_kernel(function: Function, any_order: bool = False, inlined: bool = False) -> Function:
    """A `kernel` for other kernels to call. It is compiled with no way in from Python, where it stays plain Python."""
    if not numba.config.DISABLE_JIT:
        compiled = _compiled(function, any_order, forceinline=inlined, no_cpython_wrapper=True, _nrt=False)
        marked: Any = function
        marked.compiled, marked._numba_type_ = compiled, numba.typeof(compiled)
    return function


def summing_kernel(function: Function) -> Function:
    """An `inner_kernel` that may add in any order, so that the processor can sum several terms at once."""
    return inner_kernel(function, any_order=True)


def _cached(function: Function, **options: bool) -> Function:
    """A compiled kernel holds the kernels and constants that it uses, but numba watches only its own file.

    So the name under which it is cached carries a hash of every file of ours that its module imports, directly or not.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiled = _compiled(function, any_order=False, **options)
    name, digest = function.__qualname__, _source_digest(function.__module__)
    function.__qualname__ = f"{name}-{digest}"
    with suppress(RuntimeError, OSError):  # no folder can be written, or there is no source to read
        compiled.enable_caching()
        module = function.__module__.rpartition(".")[2]
        for file in Path(compiled.stats.cache_path).glob(f"{module}.{name}-*.nb[ci]"):
            if digest not in file.name:
                file.unlink()
    function.__qualname__ = name
    return cast(Function, compiled)


def _compiled(function: Function, any_order: bool, **options: bool) -> Any:
    fastmath = {"reassoc", "nsz"} if any_order else False
    return numba.njit(function, error_model="numpy", no_cfunc_wrapper=True, fastmath=fastmath, **options)


@cache
def _source_digest(module: str) -> str:
    """A hash of a module's file, and of the files beside its package that it imports."""
    path = Path(str(sys.modules[module].__file__))
    root, reached = path.parents[module.count(".")], [path]
    for file in reached:
        reached += [other for other in _source(file, root)[1] if other not in reached]
    return hashlib.sha256(b"".join(_source(file, root)[0] for file in reached)).hexdigest()[:12]


@cache
def _source(file: Path, root: Path) -> tuple[bytes, list[Path]]:
    """A file's text, and the files under ``root`` from which it takes names. Each is read once, as it is imported."""
    text = file.read_bytes() if file.is_file() else b""
    modules = []
    head = re.split(rb"\n(?:def |class |@)", text, maxsplit=1)[0]  # parsing all would take a twentieth of a start
    for statement in ast.parse(head).body:
        if isinstance(statement, ast.Import):
            modules += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            modules += [statement.module, *(f"{statement.module}.{alias.name}" for alias in statement.names)]
    files = [root / f"{name.replace('.', '/')}.py" for name in dict.fromkeys(modules)]
    return text, [one for one in files if one.is_file()]


class _FirstCompilation(event.Listener):
    def __init__(self, action: Callable[[], object]) -> None:
        self._actions = [action]

    def on_start(self, happening: Any) -> None:
        if self._actions and happening.data["dispatcher"].stats.cache_path:
            self._actions.pop()()

    def on_end(self, happening: Any) -> None:
        pass


def on_first_compilation(action: Callable[[], object]) -> AbstractContextManager[Any]:
    """Within this context, act once when a kernel is missing from the cache and is about to be compiled."""
    return event.install_listener("numba:compile", _FirstCompilation(action))
