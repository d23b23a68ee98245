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

from ems_gym.data.clock import epoch_seconds, instants, local_seconds, step_seconds, step_text
from ems_gym.data.demo import demo_frame
from ems_gym.errors import InputError, Notice
from ems_gym.files import write_atomically
from ems_gym.importing.hints import Hints
from ems_gym.importing.site_file import COLUMNS, MARKET, read_site_file

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {".gz": gzip.compress, ".xz": lzma.compress, ".bz2": bz2.compress}


class Site:
    """Load, PV and prices at a regular step. A site never changes; build a new one from an edited ``site.frame``.

    The frame has a zone-aware index of interval starts, the mean powers ``load_kw`` and ``pv_kw``, and ``buy_price``
    and ``sell_price`` for each kWh. An optional ``market_price`` is what a market tariff is computed from.
    """

    def __init__(self, frame: pd.DataFrame, name: str = "site") -> None:
        self.name = name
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

        ``tz`` is needed for stamps without offsets. ``dates`` ("day-first" or "month-first") and ``decimal``
        ("." or ",") are needed only where the file leaves them open.
        """
        frame, inferred = read_site_file(Path(path), Hints(tz=tz, dates=dates, decimal=decimal))
        for text in inferred:
            warnings.warn(f"{path}: {text}", Notice, stacklevel=2)
        try:
            return cls(frame, Path(path).name.split(".")[0] or "site")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def demo(cls, seed: int = 0) -> "Site":
        """A generated year at 10 minutes. Each seed is another synthetic building."""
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
        """Write a site file, compressed if the name ends in .gz, .xz or .bz2."""
        content = bytearray(",".join(["time", *self._frame]).encode() + b"\n")
        for first in range(0, len(self._frame), 100_000):
            part = self._frame.iloc[first : first + 100_000]
            cells = [_iso_stamps(part.index), *(_texts(part[name]) for name in part)]
            content += ("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode()
        write_atomically(path, _COMPRESSORS.get(Path(path).suffix.lower(), bytes)(bytes(content)))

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
    return np.strings.add(np.datetime_as_string(local.astype("datetime64[s]")), offsets[which]).tolist()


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
    frame = frame.sort_index(kind="stable")
    columns = {}
    for name in [*COLUMNS, MARKET] if MARKET in frame else COLUMNS:
        columns[name] = pd.to_numeric(frame[name], errors="coerce").to_numpy(np.float64, na_value=np.nan)
        bad = np.flatnonzero(~np.isfinite(columns[name]))
        if len(bad):
            raise InputError(
                f"{name} is empty, NaN or infinite at {frame.index[bad[0]]} ({len(bad)} in all). "
                "Correct it, or let `ems-gym import` fill it."
            )
    return pd.DataFrame(columns, instants(epoch_seconds(frame.index), frame.index.tz), copy=True)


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
