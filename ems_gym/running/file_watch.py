"""Noticing that a policy reads a file as it runs."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from ems_gym.running.user_code import is_library

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/usr/share/")
_CODE_SUFFIXES = (".py", ".pyc", ".nbi", ".nbc")
_running: list[str] = []
"""A policy may read in a thread of its own, so a read counts against every policy that is running."""
_readers: set[str] = set()
"""The kinds of policy that have read a file. One may keep what it read for its later runs, so this is never undone."""


@contextmanager
def watching_files(policy: object) -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether this kind of policy has read a file, other than a library's."""
    _install_hook()
    kind = f"{type(policy).__module__}.{type(policy).__qualname__}"
    _running.append(kind)
    try:
        yield lambda: kind in _readers
    finally:
        _running.remove(kind)


@cache
def _install_hook() -> None:
    is_library(__file__)  # the first call reads files itself, which the hook must not meet
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "sqlite3.connect") or not _running or isinstance(arguments[0], int):
        return
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
        return
    path = os.path.abspath(os.fsdecode(arguments[0]))
    if not (
        path.startswith(_SYSTEM_FOLDERS) or path.endswith(_CODE_SUFFIXES) or os.path.isdir(path) or is_library(path)
    ):
        _readers.update(_running)
