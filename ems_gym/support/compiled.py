"""Decorators that compile functions (kernels) with numba, with a disk cache that is refreshed when the source changes.

This is the only module that imports numba. It uses the following features, which have no public equivalent, so
``pyproject.toml`` sets an upper bound on numba's version and tests check each feature:

- the option ``_nrt=False``, which turns reference counting off;
- the options ``no_cpython_wrapper`` and ``no_cfunc_wrapper`` and the attribute ``_numba_type_``, to compile faster;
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
"""The default number of worker threads: the usable CPU cores, or the environment variable ``NUMBA_NUM_THREADS``."""

unsigned = cast(Callable[[Any], int], np.uint64)
"""Cast an array index to ``uint64``, so that numba omits the negative-index check that prevents vectorisation."""
signed = cast(Callable[[Any], int], np.int64)
"""Cast an integer to ``int64``, so that passing a literal 0 does not make numba compile a kernel a second time."""


def kernel(function: Function, brief: bool = False) -> Function:
    """Decorate a function that allocates no arrays, so that numba compiles it on first use and caches it on disk.

    The caller must supply all arrays. Reference counting is off, so the kernel is much faster to compile and to call,
    and slicing is free. The kernel releases the GIL unless ``brief`` is set, which suits a kernel whose run time is
    shorter than the time needed to release the GIL.
    """
    return _compile_with_cache(function, _nrt=False, nogil=not brief)


def allocating_kernel(function: Function) -> Function:
    """Decorate a function that may allocate arrays, so that numba compiles it on first use and caches it on disk.

    A kernel that calls an allocating kernel needs this decorator too. The compiled function releases the GIL.
    """
    return _compile_with_cache(function, _nrt=True, nogil=True)


def inner_kernel(function: Function, any_order: bool = False, inlined: bool = False) -> Function:
    """Decorate a helper so that numba compiles it when a kernel calls it, while calls from Python stay uncompiled.

    ``any_order`` lets the compiler reorder floating-point operations, and ``inlined`` forces inlining.
    """
    if not numba.config.DISABLE_JIT:
        compiled = _compile(function, any_order, forceinline=inlined, no_cpython_wrapper=True, _nrt=False)
        python_function: Any = function
        python_function.compiled, python_function._numba_type_ = compiled, numba.typeof(compiled)
    return function


def summing_kernel(function: Function) -> Function:
    """Decorate a helper of numba kernels like `inner_kernel`, but allow reordered additions so that sums vectorise."""
    return inner_kernel(function, any_order=True)


def _compile_with_cache(function: Function, **options: bool) -> Function:
    """Wrap a function with numba, cache it on disk under a hash of its source files, and delete stale cache files.

    A compiled kernel embeds the kernels and constants that it uses, but numba only watches the kernel's own file. So
    the cache name includes a hash of every project file that the kernel's module imports, directly or indirectly.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiled = _compile(function, any_order=False, **options)
    name, digest = function.__qualname__, _source_digest(function.__module__)
    function.__qualname__ = f"{name}-{digest}"
    with suppress(RuntimeError, OSError):  # no cache folder is writable, or the source is unavailable
        compiled.enable_caching()
        module = function.__module__.rpartition(".")[2]
        for file in Path(compiled.stats.cache_path).glob(f"{module}.{name}-*.nb[ci]"):
            if digest not in file.name:
                file.unlink()
    function.__qualname__ = name
    return cast(Function, compiled)


def _compile(function: Function, any_order: bool, **options: bool) -> Any:
    """Wrap a function with ``numba.njit`` under NumPy's error model, optionally allowing reordered arithmetic."""
    fastmath = {"reassoc", "nsz"} if any_order else False
    return numba.njit(function, error_model="numpy", no_cfunc_wrapper=True, fastmath=fastmath, **options)


@cache
def _source_digest(module: str) -> str:
    """Return a 12-character hash of a module's source and of all project files that it imports, even indirectly."""
    path = Path(str(sys.modules[module].__file__))
    root, dependencies = path.parents[module.count(".")], [path]
    for file in dependencies:
        dependencies += [
            imported for imported in _read_source_and_imports(file, root)[1] if imported not in dependencies
        ]
    return hashlib.sha256(b"".join(_read_source_and_imports(file, root)[0] for file in dependencies)).hexdigest()[:12]


@cache
def _read_source_and_imports(file: Path, root: Path) -> tuple[bytes, list[Path]]:
    """Return a source file's bytes and the paths of the files under ``root`` that it imports.

    The result is cached, so each file is read only once, at import time.
    """
    text = file.read_bytes() if file.is_file() else b""
    modules = []
    # Parsing whole files would take about 5% of the start-up time.
    import_section = re.split(rb"\n(?:def |class |@)", text, maxsplit=1)[0]
    for statement in ast.parse(import_section).body:
        if isinstance(statement, ast.Import):
            modules += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            modules += [statement.module, *(f"{statement.module}.{alias.name}" for alias in statement.names)]
    files = [root / f"{name.replace('.', '/')}.py" for name in dict.fromkeys(modules)]
    return text, [candidate for candidate in files if candidate.is_file()]


class _FirstCompilationListener(event.Listener):
    """A numba event listener that runs a callback once, when the first disk-cached kernel starts to compile."""

    def __init__(self, action: Callable[[], object]) -> None:
        """Store the callback to run at the first compilation."""
        self._actions = [action]

    def on_start(self, compile_event: Any) -> None:
        """Run the callback if it has not run yet and numba is starting to compile a kernel that has a disk cache."""
        if self._actions and compile_event.data["dispatcher"].stats.cache_path:
            self._actions.pop()()

    def on_end(self, compile_event: Any) -> None:
        """Do nothing when numba finishes a compilation; the listener interface requires this method."""


def on_first_compilation(action: Callable[[], object]) -> AbstractContextManager[Any]:
    """Return a context manager that calls ``action`` once, just before numba first compiles an uncached kernel."""
    return event.install_listener("numba:compile", _FirstCompilationListener(action))
