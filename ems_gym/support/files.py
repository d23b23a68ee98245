"""Write files atomically, so that a crash never leaves a partial file, and decode file names for display."""

import os
import uuid
from pathlib import Path

from ems_gym.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: str | bytes | bytearray) -> None:
    """Write text or bytes to a temporary file, then rename it to the target path, creating missing folders.

    A crash leaves either the old file or the new one. A failure to write raises an `InputError`.
    """
    target = Path(path)
    temporary = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another location.") from error


def decode_file_name(name: str) -> str:
    """Return a file name as printable text, decoding it as Windows-1252 if its bytes are not valid UTF-8.

    Such a name was most likely written in a Windows code page.
    """
    try:
        name.encode()
    except UnicodeEncodeError:
        return name.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return name
