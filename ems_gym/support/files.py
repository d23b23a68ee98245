"""Writing files so that a crash leaves the old file or the new one, never half of either."""

import os
import uuid
from pathlib import Path

from ems_gym.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: str | bytes | bytearray) -> None:
    """Write beside the target, then rename. Missing folders are made."""
    target = Path(path)
    scratch = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as file:
                file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another place.") from error


def readable(name: str) -> str:
    """A name from the file system as text. One that is not UTF-8 was most likely written in a Windows code page."""
    try:
        name.encode()
    except UnicodeEncodeError:
        return name.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return name
