"""Keeping large values on disk, so that a study's memory does not grow with its sites."""

import os
import pickle
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Kept(Generic[Value]):
    """A value that stays in memory."""

    def __init__(self, value: Value) -> None:
        self._value = value

    def get(self) -> Value:
        return self._value


class Shelf:
    """A file with no name, which goes when its values do. They outlive the folder, and what is later saved in it."""

    def __init__(self, folder: Path | None = None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - it is open for as long as it is used
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._last: tuple[int, Any] = (-1, None)

    def put(self, value: Value) -> Kept[Value]:
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            place = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
            self._file.flush()
        return _Shelved(self, place, len(content))

    def read(self, place: int, size: int) -> Any:
        """The last value that was asked for stays in memory."""
        last = self._last
        if last[0] != place:
            last = self._last = place, pickle.loads(self._bytes(place, size))
        return last[1]

    def _bytes(self, place: int, size: int) -> bytes:
        if hasattr(os, "pread"):  # a forked process shares the file's position
            return os.pread(self._file.fileno(), size, place)
        with self._lock:
            self._file.seek(place)
            return self._file.read(size)


class _Shelved(Kept[Value]):
    def __init__(self, shelf: Shelf, place: int, size: int) -> None:
        self._shelf, self._place, self._size = shelf, place, size

    def get(self) -> Value:
        return self._shelf.read(self._place, self._size)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, (self.get(),)


def kept(value: Value, shelf: Shelf | None) -> Kept[Value]:
    return shelf.put(value) if shelf else Kept(value)
