"""A site: what a building used and produced, and at what prices."""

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

from ems_gym.data.demo import demo_frame
from ems_gym.errors import InputError, Notice
from ems_gym.support.clock import DAY_SECONDS, epoch_seconds, instants, local_seconds, step_seconds, step_text
from ems_gym.support.files import readable, write_atomically
from ems_gym.support.site_columns import COLUMNS, MARKET

_ROWS_AT_ONCE = 100_000
_COMPRESSORS: dict[str, Callable[[bytearray], bytes]] = {
    ".gz": gzip.compress,
    ".xz": lzma.compress,
    ".bz2": bz2.compress,
}


class Site:
    """Load, PV and prices at a regular step. A site never changes; build a new one from an edited ``site.frame``.

    Args:
        frame: A table whose zone-aware index has the start of each interval. It holds the mean powers ``load_kw`` and
            ``pv_kw``, and ``buy_price`` and ``sell_price`` for each kWh. An optional ``market_price`` is what a market
            tariff is computed from.
        name: What results call the site.

    Attributes:
        step_seconds: The length of an interval.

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
        self.name = readable(str(name))
        self._frame = _checked(frame)
        self.step_seconds = _regular_step(self._frame.index)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        tz: str | None = None,
        *,
        dates: str | None = None,
        decimal: str | None = None,
    ) -> "Site":
        """Read a site file, however it was saved.

        Args:
            path: A file as `write` makes it. For a meter's own export, see `read_export`.
            tz: The time zone, such as "Europe/Paris". It is needed if the times have no UTC offset.
            dates: "day-first" or "month-first", where the file leaves it open.
            decimal: The decimal mark, "." or ",", where the file leaves it open.

        Returns:
            The site, named after the file.

        Raises:
            InputError: If the file cannot be read, is ambiguous or has a gap. The message says what to do.
        """
        from ems_gym.importing.inference.hints import Hints
        from ems_gym.importing.readers.site_file import read_live_table

        frame = read_live_table(Path(path), Hints(tz=tz, dates=dates, decimal=decimal))
        try:
            return cls(frame, Path(path).name.split(".")[0] or "site")
        except InputError as error:
            raise InputError(f"{Path(path)}: {error}") from None

    @classmethod
    def demo(cls, seed: int = 0) -> "Site":
        """A synthetic house with solar panels: the year 2023 at 10 minutes.

        Args:
            seed: Each seed is another building, with other weather and prices.

        Returns:
            The site.
        """
        return cls(demo_frame(seed), f"synthetic {seed}" if seed else "synthetic demo")

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the data."""
        return self._frame.copy()

    @property
    def digest(self) -> str:
        """The SHA-256 of the instants, the local clock and the values."""
        seconds = epoch_seconds(self._frame.index)
        parts = [seconds, local_seconds(seconds, self._frame.index.tz), *(self._frame[c].to_numpy() for c in COLUMNS)]
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part.tobytes())
        return digest.hexdigest()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a site file, which `read` gives back exactly.

        Args:
            path: The file. It is compressed if its name ends in .gz, .xz or .bz2.
        """
        content = bytearray(",".join(["time", *self._frame]).encode() + b"\n")
        for first in range(0, len(self._frame), _ROWS_AT_ONCE):
            part = self._frame.iloc[first : first + _ROWS_AT_ONCE]
            cells = [_iso_stamps(part.index), *(_texts(part[name]) for name in part)]
            content += ("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode()
        compress = _COMPRESSORS.get(Path(path).suffix.lower())
        write_atomically(path, compress(content) if compress else content)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Site":
        return self  # Gymnasium copies an environment's arguments several times

    def __repr__(self) -> str:
        first, last = self._frame.index[[0, -1]]
        return f"<Site {self.name!r}: {first:%Y-%m-%d} to {last:%Y-%m-%d}, every {step_text(self.step_seconds)}>"


def _texts(values: pd.Series) -> list[str]:
    """The shortest spellings that read back exactly. Readings repeat, so each is spelt once."""
    codes, distinct = values.factorize()
    return np.array([repr(value) for value in distinct.tolist()], object)[codes].tolist()


def _iso_stamps(index: pd.DatetimeIndex) -> list[str]:
    seconds = epoch_seconds(index)
    local = local_seconds(seconds, index.tz)
    _, examples, which = np.unique(local - seconds, return_index=True, return_inverse=True)
    offsets = np.array([index[at].isoformat()[19:] for at in examples])
    (days, day_of), (times, time_of) = (np.unique(part, return_inverse=True) for part in np.divmod(local, DAY_SECONDS))
    dates = np.datetime_as_string(days.astype("datetime64[D]")).astype(object)
    clocks = np.array([text[10:] for text in np.datetime_as_string(times.astype("datetime64[s]"))], object)
    return (dates[day_of] + (clocks[:, None] + offsets.astype(object))[time_of, which]).tolist()


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Site takes a pandas frame, not {type(frame).__name__}. For a file, use Site.read(path).")
    missing = [name for name in COLUMNS if name not in frame]
    if missing:
        raise InputError(f"No column {', '.join(missing)}. A site needs {', '.join(COLUMNS)}.")
    if not isinstance(frame.index, pd.DatetimeIndex) or frame.index.tz is None or frame.index.hasnans:
        raise InputError("The index must hold zone-aware times, as from frame.tz_localize('Europe/Paris').")
    if len(frame) < 2:
        raise InputError("A site needs at least two rows.")
    if unknown := [repr(name) for name in frame if name not in (*COLUMNS, MARKET)]:
        warnings.warn(
            f"A site has no use for the columns {', '.join(unknown)}; they were left out.", Notice, stacklevel=3
        )
    if not frame.index.is_monotonic_increasing:
        frame = frame.sort_index(kind="stable")
    columns = {}
    for name in [*COLUMNS, MARKET] if MARKET in frame else COLUMNS:
        columns[name] = pd.to_numeric(frame[name], errors="coerce").to_numpy(np.float64, copy=True, na_value=np.nan)
        bad = np.flatnonzero(~np.isfinite(columns[name]))
        if len(bad):
            raise InputError(
                f"{name} is empty, NaN or infinite at {frame.index[bad[0]]} ({len(bad)} in all). "
                "Correct it, or let `ems-gym import` fill it."
            )
    return pd.DataFrame(columns, instants(epoch_seconds(frame.index), frame.index.tz), copy=False)


def _regular_step(index: pd.DatetimeIndex) -> int:
    lengths = np.diff(epoch_seconds(index))
    if not lengths.all():
        raise InputError(f"The time {index[lengths.argmin()]} appears twice. Remove the duplicate row.")
    values, counts = np.unique(lengths, return_counts=True)
    step = int(values[counts.argmax()])
    odd = np.flatnonzero(lengths != step)
    if len(odd):
        raise InputError(
            f"There is a gap or an irregular step between {index[odd[0]]} and {index[odd[0] + 1]}, where the step is "
            f"{step_text(step)}. Add the rows, or let `ems-gym import` fill them."
        )
    return step_seconds(pd.Timedelta(seconds=step))
