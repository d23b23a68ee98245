"""Store large values in a temporary file, so that a study's memory use does not grow with its number of sites."""

import os
import pickle
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class StoredValue(Generic[Value]):
    """A handle whose ``get`` method returns a stored value; this base class holds the value in memory."""

    def __init__(self, value: Value) -> None:
        """Hold the value in memory."""
        self._value = value

    def get(self) -> Value:
        """Return the value that this handle holds in memory."""
        return self._value


class SpillFile:
    """An anonymous temporary file that stores pickled values on disk to save memory.

    The file is deleted once nothing refers to it or to its values. The values remain readable if the folder is deleted
    or its contents are overwritten.
    """

    def __init__(self, folder: Path | None = None) -> None:
        """Create the temporary file in ``folder``, or by default in the system's temporary folder."""
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed by the finalizer below
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._last_read: tuple[int, Any] = (-1, None)

    def put(self, value: Value) -> StoredValue[Value]:
        """Pickle a value, append it to the temporary file, and return a handle that reads it back on demand."""
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
            self._file.flush()
        return _SpilledValue(self, offset, len(content))

    def read(self, offset: int, size: int) -> Any:
        """Unpickle and return the value at a byte offset of the temporary file, caching the last value read."""
        last = self._last_read
        if last[0] != offset:
            last = self._last_read = offset, pickle.loads(self._read_bytes(offset, size))
        return last[1]

    def _read_bytes(self, offset: int, size: int) -> bytes:
        """Read ``size`` bytes at an offset of the temporary file, safely across threads and forked processes."""
        if hasattr(os, "pread"):  # pread ignores the file position, which forked processes share
            return os.pread(self._file.fileno(), size, offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)


class _SpilledValue(StoredValue[Value]):
    """A handle to a value that is pickled in a temporary file, and is loaded from disk on demand."""

    def __init__(self, spill_file: SpillFile, offset: int, size: int) -> None:
        """Record the temporary file, and the value's offset and size in bytes."""
        self._spill_file, self._offset, self._size = spill_file, offset, size

    def get(self) -> Value:
        """Load this handle's value from the temporary file and return it."""
        return self._spill_file.read(self._offset, self._size)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle this handle as an in-memory handle with the loaded value, since the file cannot be pickled."""
        return StoredValue, (self.get(),)


def store_value(value: Value, spill_file: SpillFile | None) -> StoredValue[Value]:
    """Store a value in the temporary file if one is given, or else in memory, and return a handle to the value."""
    return spill_file.put(value) if spill_file else StoredValue(value)
