"""The result folder.

results.json          the summary, its ``format_version``, and which file holds each run
runs/<key>.npz        one run's trace, named by a hash of all that decides it
episodes/<key>.npz    one site's data for the episode, with the perfect-foresight plan
"""

import hashlib
import io
import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym import __version__
from ems_gym.data.clock import epoch_seconds, instants, local_seconds, zone_with_offsets
from ems_gym.env.settings import Settings
from ems_gym.errors import InputError
from ems_gym.evaluation.bound import Foresight
from ems_gym.evaluation.comparison import Comparison, comparison_of
from ems_gym.evaluation.episode import Episode
from ems_gym.evaluation.run import TRACE, Run
from ems_gym.evaluation.study import Study, comparisons_in
from ems_gym.files import write_atomically
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid

FORMAT_VERSION = 1
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
RunKeys = dict[str, dict[str, list[str]]]
"""For each site and policy, the key of each seed's run."""


def key_of(*facts: Any) -> str:
    """A file name that changes with any of these facts."""
    text = json.dumps([FORMAT_VERSION, *facts], sort_keys=True, default=asdict)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def save_run(folder: Path, key: str, run: Run) -> None:
    facts = json.dumps({name: value for name, value in vars(run).items() if name != "trace"})
    _save_arrays(folder / "runs" / f"{key}.npz", {"facts": facts, **{name: run.column(name) for name in TRACE}})


def _load_run(folder: Path, key: str) -> Run:
    with np.load(folder / "runs" / f"{Path(key).name}.npz") as arrays:
        facts = json.loads(arrays["facts"].item())
        return Run(np.column_stack([arrays[name] for name in TRACE]), **facts | {"notes": tuple(facts["notes"])})


def finished_run(folder: Path, key: str) -> Run | None:
    """The run with this key, unless it is missing, damaged or failed."""
    try:
        run = _load_run(folder, key)
    except Exception:
        return None
    return None if run.error else run


def prepare(folder: Path) -> None:
    """Fail before the work and not after it, and never replace a file that this release could not have written."""
    if (folder / "results.json").exists():
        _read_index(folder)
    write_atomically(
        folder / "runs" / "README.txt", "Each file is one run. Open the folder with ems_gym.load_results.\n"
    )


def save_results(folder: Path, result: Comparison | Study, runs: RunKeys) -> None:
    files = {}
    for one in comparisons_in(result):
        trace, key = one.trace(), key_of(one.data_sha256, one.settings, one.start, one.days, __version__)
        seconds = epoch_seconds(trace.index)
        times = {"time": seconds, "utc_offset": local_seconds(seconds, trace.index.tz) - seconds}
        _save_arrays(folder / "episodes" / f"{key}.npz", times | {name: trace[name].to_numpy() for name in trace})
        files[one.site] = {"episode": key, "runs": runs[one.site]}
    content = {
        "format_version": FORMAT_VERSION,
        "ems_gym_version": __version__,
        **result.summary(),
        "files": files,
    }
    write_atomically(folder / "results.json", json.dumps(content, indent=1, allow_nan=False))


def _read_index(folder: Path) -> dict[str, Any]:
    try:
        content = json.loads((folder / "results.json").read_bytes())
        found = content["format_version"]
    except _DAMAGE as error:
        raise InputError(
            f"{folder} is no result folder: its results.json is missing or not ours. Name another."
        ) from error
    if found != FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {found}, and this release reads {FORMAT_VERSION}. Upgrade ems-gym."
        )
    return content


def load_results(folder: str | os.PathLike[str]) -> Comparison | Study:
    """Open a result folder. Nothing in it is run.

    Args:
        folder: What was given to `compare` as ``out``.

    Returns:
        What `compare` returned when it wrote the folder.

    Raises:
        InputError: If it is no result folder, is damaged, or comes from a later release.

    Examples:
        >>> from controllers import Rule
        >>> from ems_gym import compare, load_results
        >>> _ = compare(None, {"rule": Rule()}, days=2, out="results")
        >>> load_results("results").days
        2
    """
    folder = Path(folder)
    content = _read_index(folder)
    try:
        if "sites" in content:
            return Study(
                {site: _comparison(folder, own, content["files"][site]) for site, own in content["sites"].items()}
            )
        return _comparison(folder, content, content["files"][content["site"]])
    except _DAMAGE as error:
        raise InputError(
            f"{folder} is incomplete or damaged ({error}). Run the same comparison again to mend it."
        ) from error


def _comparison(folder: Path, summary: dict[str, Any], files: dict[str, Any]) -> Comparison:
    with np.load(folder / "episodes" / f"{Path(files['episode']).name}.npz") as arrays:
        columns = dict(arrays)
    seconds = columns.pop("time")
    index = instants(seconds, zone_with_offsets(seconds, columns.pop("utc_offset")))
    given = summary["settings"]
    settings = Settings(**given | {"battery": Battery(**given["battery"]), "grid": Grid(**given["grid"])})
    foresight = Foresight(pd.DataFrame(columns, index))
    episode = Episode(summary["site"], summary["data_sha256"], settings, summary["start"], summary["days"], foresight)
    runs = {name: [_load_run(folder, key) for key in keys] for name, keys in files["runs"].items()}
    return comparison_of(episode, tuple(summary["seeds"]), runs)
