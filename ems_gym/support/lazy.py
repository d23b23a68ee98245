"""Public names that are imported on first use, so that ``ems-gym --help`` loads neither pandas nor numba."""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

IMPORTED_AT = time.time()
"""No module of ours was loaded before this moment."""


def lazy_exports(
    package: str, homes: dict[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The ``__all__``, ``__getattr__`` and ``__dir__`` of a package, given the submodule that holds each name."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return sorted(homes), find, lambda: sorted(homes)
