"""Read a logger's site file, in which a few lines may be damaged, as by a power cut while one was being written."""

import re
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.readers.site_file import read_site_frame

FILE_REPAIR = "ems_gym_file_repair"
"""The key in a frame's ``attrs`` of the sentence that says which lines of its file were left out."""
_MAX_DAMAGED_SHARE = 0.02
"""The largest share of a file's lines that may be left out. With more, the file probably has another layout."""
_NEVER_VALID = re.compile(rb"(?i)\binf|^\W*1970")
"""A regex for an infinite value, or for the date of a clock that was never set."""


def read_log_file(path: Path, hints: Hints) -> pd.DataFrame:
    """Read a live site file. If it cannot be read whole, leave out its damaged lines.

    The frame's ``attrs`` then describe that repair under the key `FILE_REPAIR`.
    """
    try:
        return read_site_frame(path, hints)
    except InputError:
        if not (damaged := _damaged_lines(path)):
            raise
    lines = path.read_bytes().splitlines()
    with tempfile.TemporaryDirectory() as folder:
        (sound := Path(folder, path.name)).write_bytes(
            b"\n".join(line for n, line in enumerate(lines) if n not in damaged)
        )
        try:
            frame = read_site_frame(sound, hints)
        except InputError as error:
            raise InputError(str(error).replace(str(sound), str(path))) from None
    frame.attrs[FILE_REPAIR] = (
        f"Left out line {min(damaged) + 1} of the file, which is damaged ({len(damaged)} in all)."
    )
    return frame


def _damaged_lines(path: Path) -> set[int]:
    """Return the indices of a CSV file's lines that have too many cells, or a timestamp of another form than most.

    The result is empty if the file is missing, is not such a file, or has too many damaged lines.
    """
    header, *lines = (path.read_bytes().splitlines() if path.is_file() else None) or [b""]
    separator = max((b",", b";", b"\t"), key=header.count)
    forms = [re.sub(rb"\d+(\.\d+)?", b"0", line.partition(separator)[0]) for line in lines]
    usual = max(counts := Counter(forms), key=counts.__getitem__, default=None)
    damaged = {
        number
        for number, (line, form) in enumerate(zip(lines, forms, strict=True), 1)
        if line and (form != usual or line.count(separator) > header.count(separator) or _NEVER_VALID.search(line))
    }
    return damaged if len(damaged) <= max(_MAX_DAMAGED_SHARE * len(lines), 1) else set()
