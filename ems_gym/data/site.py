"""The `Site` class: a building's load, PV output and electricity prices at a regular step."""

import bz2
import gzip
import hashlib
import lzma
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.data.demo import generate_demo_frame
from ems_gym.errors import InputError, Notice
from ems_gym.support.clock import (
    DAY_SECONDS,
    epoch_seconds,
    format_step,
    local_seconds,
    step_seconds,
    to_datetime_index,
)
from ems_gym.support.files import decode_file_name, write_atomically
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN, SITE_COLUMNS

_WRITE_CHUNK_ROWS = 100_000
"""Number of rows that are formatted as text at a time when a site file is written."""
_COMPRESSORS: dict[str, Callable[[bytearray], bytes]] = {
    ".gz": gzip.compress,
    ".xz": lzma.compress,
    ".bz2": bz2.compress,
}
"""Map from a file suffix (.gz, .xz or .bz2) to the function that compresses a site file with that suffix."""


class Site:
    """A building's load, PV output and electricity prices at a regular time step.

    A site is immutable. To change the data, build a new site from an edited ``site.frame``.

    Args:
        frame: A table whose zone-aware index has the start of each interval. It holds the mean powers ``load_kw`` and
            ``pv_kw``, and ``buy_price`` and ``sell_price`` per kWh. An optional ``market_price`` holds the prices from
            which a market tariff is computed.
        name: The site's name in results.

    Attributes:
        step_seconds: The length of one step, in seconds.

    Raises:
        InputError: If a column or a value is missing, or the times are not regular.

    Examples:
        >>> import pandas as pd
        >>> from ems_gym import Site
        >>> times = pd.date_range("2024-05-01", periods=48, freq="1h", tz="Europe/Paris")
        >>> Site(pd.DataFrame({"load_kw": 0.5, "pv_kw": 0.0, "buy_price": 0.3, "sell_price": 0.1}, times), "flat")
        <Site 'flat': 2024-05-01 to 2024-05-02, every 60 min>
    """

    def __init__(self, frame: pd.DataFrame, name: str = "site") -> None:
        self.name = decode_file_name(str(name))
        self._frame = _validate_site_frame(frame)
        self.step_seconds = _require_regular_step(self._frame.index)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        tz: str | None = None,
        *,
        dates: str | None = None,
        decimal: str | None = None,
    ) -> "Site":
        """Read a site from a file of timestamps, load, PV and prices, in any supported text or workbook format.

        Args:
            path: A file with the columns that `write` produces. For a meter's own export, see `read_export`.
            tz: The time zone, such as "Europe/Paris". It is needed if the times have no UTC offset.
            dates: "day-first" or "month-first", if the file is ambiguous.
            decimal: The decimal mark, "." or ",", if the file is ambiguous.

        Returns:
            The site, named after the file.

        Raises:
            InputError: If the file cannot be read, is ambiguous or has a gap. The message says what to do.
        """
        from ems_gym.importing.inference.hints import Hints
        from ems_gym.importing.readers.site_file import read_site_frame

        frame = read_site_frame(Path(path), Hints(tz=tz, dates=dates, decimal=decimal))
        try:
            return cls(frame, Path(path).name.split(".")[0] or "site")
        except InputError as error:
            raise InputError(f"{Path(path)}: {error}") from None

    @classmethod
    def demo(cls, seed: int = 0) -> "Site":
        """Build a synthetic site: a house with solar panels over the year 2023, at 10-minute steps.

        Args:
            seed: The random seed. Each seed gives a different building, weather and prices.

        Returns:
            The site.
        """
        return cls(generate_demo_frame(seed), f"synthetic {seed}" if seed else "synthetic demo")

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the site's load, PV and prices, as a frame indexed by the start of each step."""
        return self._frame.copy()

    @property
    def digest(self) -> str:
        """The SHA-256 hex digest of the site's UTC instants, local times, load, PV, and buy and sell prices."""
        seconds = epoch_seconds(self._frame.index)
        parts = [
            seconds,
            local_seconds(seconds, self._frame.index.tz),
            *(self._frame[c].to_numpy() for c in SITE_COLUMNS),
        ]
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part.tobytes())
        return digest.hexdigest()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the site to a CSV file, from which `read` restores the data exactly.

        Args:
            path: The file. It is compressed if its name ends in .gz, .xz or .bz2.
        """
        content = bytearray(",".join(["time", *self._frame]).encode() + b"\n")
        for first in range(0, len(self._frame), _WRITE_CHUNK_ROWS):
            part = self._frame.iloc[first : first + _WRITE_CHUNK_ROWS]
            cells = [_format_iso_timestamps(part.index), *(_format_floats(part[name]) for name in part)]
            content += ("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode()
        compress = _COMPRESSORS.get(Path(path).suffix.lower())
        write_atomically(path, compress(content) if compress else content)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Site":
        """Return the site itself instead of a copy, because a site is immutable."""
        return self  # Gymnasium copies an environment's arguments several times

    def __repr__(self) -> str:
        """Return a one-line summary with the site's name, first and last dates, and step."""
        first, last = self._frame.index[[0, -1]]
        return f"<Site {self.name!r}: {first:%Y-%m-%d} to {last:%Y-%m-%d}, every {format_step(self.step_seconds)}>"


def _format_floats(values: pd.Series) -> list[str]:
    """Return the shortest text that reads back exactly for each float, formatting each distinct value only once."""
    codes, distinct = values.factorize()
    return np.array([repr(value) for value in distinct.tolist()], object)[codes].tolist()


def _format_iso_timestamps(index: pd.DatetimeIndex) -> list[str]:
    """Return each time of a zone-aware index as ISO 8601 text with its offset, as in 2024-05-01T00:00:00+02:00."""
    seconds = epoch_seconds(index)
    local = local_seconds(seconds, index.tz)
    _, examples, offset_of = np.unique(local - seconds, return_index=True, return_inverse=True)
    offsets = np.array([index[row].isoformat()[19:] for row in examples])
    (days, day_of), (times, time_of) = (np.unique(part, return_inverse=True) for part in np.divmod(local, DAY_SECONDS))
    dates = np.datetime_as_string(days.astype("datetime64[D]")).astype(object)
    clocks = np.array([text[10:] for text in np.datetime_as_string(times.astype("datetime64[s]"))], object)
    return (dates[day_of] + (clocks[:, None] + offsets.astype(object))[time_of, offset_of]).tolist()


def _validate_site_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a time-sorted float copy of a frame's site columns; raise if its index, columns or values are invalid."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Site takes a pandas frame, not {type(frame).__name__}. For a file, use Site.read(path).")
    missing = [name for name in SITE_COLUMNS if name not in frame]
    if missing:
        raise InputError(f"No column {', '.join(missing)}. A site needs {', '.join(SITE_COLUMNS)}.")
    if not isinstance(frame.index, pd.DatetimeIndex) or frame.index.tz is None or frame.index.hasnans:
        raise InputError("The index must hold zone-aware times, as from frame.tz_localize('Europe/Paris').")
    if len(frame) < 2:
        raise InputError("A site needs at least two rows.")
    if unknown := [repr(name) for name in frame if name not in (*SITE_COLUMNS, MARKET_PRICE_COLUMN)]:
        warnings.warn(
            f"A site has no use for the columns {', '.join(unknown)}; they were left out.", Notice, stacklevel=3
        )
    if not frame.index.is_monotonic_increasing:
        frame = frame.sort_index(kind="stable")
    columns = {}
    for name in [*SITE_COLUMNS, MARKET_PRICE_COLUMN] if MARKET_PRICE_COLUMN in frame else SITE_COLUMNS:
        columns[name] = pd.to_numeric(frame[name], errors="coerce").to_numpy(np.float64, copy=True, na_value=np.nan)
        bad = np.flatnonzero(~np.isfinite(columns[name]))
        if len(bad):
            raise InputError(
                f"{name} is empty, NaN or infinite at {frame.index[bad[0]]} ({len(bad)} in all). "
                "Correct it, or let `ems-gym import` fill it."
            )
    return pd.DataFrame(columns, to_datetime_index(epoch_seconds(frame.index), frame.index.tz), copy=False)


def _require_regular_step(index: pd.DatetimeIndex) -> int:
    """Return the step of a time index in seconds, or raise `InputError` if it has duplicates, gaps or uneven steps."""
    lengths = np.diff(epoch_seconds(index))
    if not lengths.all():
        raise InputError(f"The time {index[lengths.argmin()]} appears twice. Remove the duplicate row.")
    values, counts = np.unique(lengths, return_counts=True)
    step = int(values[counts.argmax()])
    irregular = np.flatnonzero(lengths != step)
    if len(irregular):
        raise InputError(
            f"There is a gap or an irregular step between {index[irregular[0]]} and {index[irregular[0] + 1]}, "
            f"where the step is {format_step(step)}. Add the rows, or let `ems-gym import` fill them."
        )
    return step_seconds(pd.Timedelta(seconds=step))
