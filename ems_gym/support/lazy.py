"""Import a package's public names on first use, so that ``ems-gym --help`` loads neither pandas nor numba."""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

IMPORTED_AT = time.time()
"""The Unix time, in seconds, at which ems-gym was first imported; used to detect source files edited since."""


def lazy_exports(
    package: str, submodules: dict[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Build the ``__all__``, ``__getattr__`` and ``__dir__`` with which a package imports its names on first use.

    ``submodules`` maps each public name to the submodule that defines it.
    """

    def import_name(name: str) -> Any:
        """Import the submodule that defines a public name, and return the object with that name."""
        if name not in submodules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{submodules[name]}"), name)

    return sorted(submodules), import_name, lambda: sorted(submodules)
