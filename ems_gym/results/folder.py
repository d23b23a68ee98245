"""Reading and writing the result folder.

results.json          the index: the summary, its ``format_version``, and which file holds each run
results-<n>.json      the index of an earlier comparison, which a later one replaced
runs/attempts.json    for each policy with user code, the ID of the latest attempt, which ``--resume`` continues
runs/<key>.npz        one run's trace, named by a hash of all the run's inputs
episodes/<key>.npz    one site's data for the episode, with the perfect-foresight plan
"""

import hashlib
import io
import itertools
import json
import os
import warnings
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym import __version__
from ems_gym.errors import InputError, Notice, notify
from ems_gym.foresight.bound import Foresight
from ems_gym.results.bill_parts import BILL_PARTS, itemise_bill
from ems_gym.results.comparison import Comparison, build_comparison
from ems_gym.results.scored_episode import ScoredEpisode
from ems_gym.results.scoring import EpisodeScores, Row
from ems_gym.results.study import Study, comparisons_in, restore_study
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.run import TRACE_COLUMNS, Run
from ems_gym.support.clock import epoch_seconds, local_seconds, to_datetime_index, zone_with_offsets
from ems_gym.support.files import write_atomically
from ems_gym.support.records import field_values
from ems_gym.support.spill_file import SpillFile
from ems_gym.view.settings import Settings

FORMAT_VERSION = 3
"""The version number of the result folder's file format.

Version 1 did not settle stored energy, and had no intervals across sites. Version 2 had no training records.
"""
_MOST_SITES_IN_MEMORY = 25
"""The largest number of sites whose traces `load_results` keeps in memory. A larger study uses a temporary file."""
_UNFINISHED_MARKER = "runs/UNFINISHED.txt"
"""The path, within a result folder, of the marker file that exists while a comparison is running or interrupted."""
_ATTEMPTS_FILE = "runs/attempts.json"
"""The path, within a result folder, of the file with the latest attempt ID of each policy that has user code."""
_CORRUPT_FILE_ERRORS = (OSError, ValueError, KeyError, AttributeError, TypeError, EOFError, zipfile.BadZipFile)
"""The exception types that reading a missing, truncated or malformed result file can raise."""
RunKeys = dict[str, dict[str, list[str]]]
"""The key (file name) of each seed's saved run, by site name and then by policy name."""


def hash_key(*values: Any) -> str:
    """Return a 32-digit hexadecimal hash of the given values and the format version, for use as a file name."""
    text = json.dumps([FORMAT_VERSION, *values], sort_keys=True, default=asdict)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write named arrays to a compressed ``.npz`` file atomically."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def save_run(folder: Path, key: str, run: Run) -> None:
    """Save a run's trace and metadata to ``runs/<key>.npz`` in a result folder."""
    metadata = json.dumps({name: value for name, value in field_values(run).items() if name != "trace"})
    _save_arrays(
        folder / "runs" / f"{key}.npz", {"facts": metadata, **{name: run.column(name) for name in TRACE_COLUMNS}}
    )


def _load_run(folder: Path, key: str) -> Run:
    """Read a `Run` from ``runs/<key>.npz`` in a result folder, raising an error if the file is missing or damaged."""
    with np.load(folder / "runs" / f"{Path(key).name}.npz") as arrays:
        metadata = json.loads(arrays["facts"].item())
        metadata["notes"] = tuple(metadata["notes"])
        metadata.pop("reusable", None)  # versions 1 and 2 have it
        metadata["training"] = tuple(TrainingRecord.of(*record) for record in metadata.get("training", ()))
        return Run(np.column_stack([arrays[name] for name in TRACE_COLUMNS]), **metadata)


def load_successful_run(folder: Path, key: str) -> Run | None:
    """Load a saved run by its key, or return ``None`` if its file is missing or damaged, or the run failed."""
    try:
        run = _load_run(folder, key)
    except Exception:
        return None
    return None if run.error else run


def add_run_note(folder: Path, key: str, text: str) -> None:
    """Add a note to a saved run, unless the run has that note already or cannot be reused."""
    if (run := load_successful_run(folder, key)) and text not in run.notes:
        save_run(folder, key, replace(run, notes=(*run.notes, text)))


def load_attempts(folder: Path) -> dict[str, str]:
    """Read from a result folder the latest attempt ID of each policy with user code; empty if there is no record.

    An attempt ID is a random value that goes into the keys of the policy's runs.
    """
    try:
        return dict(json.loads((folder / _ATTEMPTS_FILE).read_bytes()))
    except _CORRUPT_FILE_ERRORS:
        return {}


def save_attempts(folder: Path, attempts: dict[str, str]) -> None:
    """Write to a result folder the latest attempt ID of each policy with user code, for a later ``resume``."""
    write_atomically(folder / _ATTEMPTS_FILE, json.dumps(attempts, indent=1))


def load_summary(folder: Path) -> dict[str, Any] | None:
    """Return the contents of a result folder's ``results.json``, or ``None`` if the file does not exist.

    A file that this release cannot read raises `InputError`, so that it is never overwritten.
    """
    return _read_index(folder / "results.json") if (folder / "results.json").exists() else None


def mark_unfinished(folder: Path) -> None:
    """Write the marker file that shows a comparison is in progress in a result folder.

    This also makes an unwritable folder fail before the runs, not after them.
    """
    write_atomically(
        folder / _UNFINISHED_MARKER, "A comparison is running here, or was stopped. Run it again to continue.\n"
    )


def save_results(folder: Path, result: Comparison | Study, runs: RunKeys) -> None:
    """Write each site's episode data and ``results.json`` to a result folder, and remove the unfinished marker."""
    files = {}
    for comparison in comparisons_in(result):
        trace, key = (
            comparison.trace(),
            hash_key(comparison.data_sha256, comparison.settings, comparison.start, comparison.days, __version__),
        )
        seconds = epoch_seconds(trace.index)
        times = {"time": seconds, "utc_offset": local_seconds(seconds, trace.index.tz) - seconds}
        _save_arrays(folder / "episodes" / f"{key}.npz", times | {name: trace[name].to_numpy() for name in trace})
        files[comparison.site] = {"episode": key, "runs": runs[comparison.site]}
    content = {
        "format_version": FORMAT_VERSION,
        "ems_gym_version": __version__,
        **result.summary(),
        "files": files,
    }
    _back_up_index(folder, files)
    write_atomically(folder / "results.json", json.dumps(content, indent=1, allow_nan=False))
    (folder / _UNFINISHED_MARKER).unlink(missing_ok=True)


def _back_up_index(folder: Path, files: dict[str, Any]) -> None:
    """Copy a folder's ``results.json`` to ``results-<n>.json`` if it lists runs that the new results leave out."""
    index = folder / "results.json"
    if not index.exists() or _run_keys(_read_index(index)["files"]) <= _run_keys(files):
        return
    backup = next(path for number in itertools.count(1) if not (path := folder / f"results-{number}.json").exists())
    write_atomically(backup, index.read_bytes())
    notify(
        f"{folder} held other results, and its report now shows the new ones. The earlier results are kept in "
        f"{backup.name}, which ems_gym.load_results opens."
    )


def _run_keys(files: dict[str, Any]) -> set[str]:
    """Return the set of all run keys, over every site and policy, in the ``files`` section of ``results.json``."""
    return {key for site in files.values() for keys in site["runs"].values() for key in keys}


def _read_index(index: Path) -> dict[str, Any]:
    """Parse a ``results.json`` file, raising `InputError` if it is missing, malformed or of an unsupported version."""
    try:
        content = json.loads(index.read_bytes())
        version = content["format_version"]
        if version in range(1, FORMAT_VERSION + 1):
            _run_keys(content["files"])
    except _CORRUPT_FILE_ERRORS as error:
        raise InputError(
            f"{index.parent} is no result folder: its {index.name} is missing or not ours (ems-gym did not write it). "
            "Choose another folder."
        ) from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{index.parent} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ems-gym."
        )
    return content


def load_results(folder: str | os.PathLike[str]) -> Comparison | Study:
    """Load the `Comparison` or `Study` saved in a result folder, without running any policy or executing any code.

    Args:
        folder: What was given to `compare` as ``out``, or an earlier index in it, such as ``out/results-1.json``.

    Returns:
        What `compare` returned when it wrote the folder, with the figures that it was saved with.

    Raises:
        InputError: If it is no result folder, is damaged, or comes from a later release.

    Examples:
        >>> from controllers import Rule
        >>> from ems_gym import compare, load_results
        >>> _ = compare(None, {"rule": Rule()}, days=2, out="results")
        >>> load_results("results").days
        2
    """
    index = Path(folder) if Path(folder).is_file() else Path(folder, "results.json")
    _check_finished(index)
    content = _read_index(index)
    try:
        if "sites" not in content:
            return _load_comparison(index.parent, content, content["files"][content["site"]])
        shelf = SpillFile() if len(content["sites"]) > _MOST_SITES_IN_MEMORY else None
        sites = {
            site: _load_comparison(index.parent, summary, content["files"][site], shelf)
            for site, summary in content["sites"].items()
        }
        ranking = {name: {"score_low": None, "score_high": None} | row for name, row in content["ranking"].items()}
        return restore_study(sites, ranking, content.get("differences", []))
    except _CORRUPT_FILE_ERRORS as error:
        raise InputError(
            f"{folder} is incomplete or damaged ({error}). Run the same comparison again to repair it."
        ) from error


def _check_finished(index: Path) -> None:
    """Raise `InputError` if a result folder holds only an unfinished comparison; warn if older results exist too."""
    folder = index.parent
    # Version 1 marked a folder only by this file, which it wrote before the first run.
    was_started = (folder / _UNFINISHED_MARKER).exists() or (folder / "runs" / "README.txt").exists()
    if was_started and not index.exists():
        count = len(list(folder.glob("runs/*.npz")))
        raise InputError(
            f"The comparison in {folder} is unfinished: it was stopped or is still running, with {count} runs saved. "
            "Run the same command again, and it resumes from those. For a policy with your own code, add --resume."
        )
    if (folder / _UNFINISHED_MARKER).exists() and index.name == "results.json":
        text = f"A later comparison in {folder} is unfinished. These are the results from before it."
        warnings.warn(text, Notice, stacklevel=3)


def _figures_from_summary(summary: dict[str, Any]) -> EpisodeScores:
    """Rebuild a site's bounds and scores from its saved summary, filling in the fields that format version 1 lacks."""
    if "settled_bound" in summary:
        reference_bills = {name: summary[name] for name in ("no_battery", "plan")}
        for row in (*summary["controllers"].values(), *reference_bills.values()):
            row.setdefault("minimum_bill", None if row.get("error") else 0.0)  # version 2 lacks it
        return EpisodeScores(
            summary["bound"],
            summary["settled_bound"],
            summary["controllers"],
            summary["differences"],
            summary["notes"],
            reference_bills,
        )

    def upgrade_row(row: Row) -> Row:
        """Add the missing fields to a policy's row from format version 1, with a settlement of zero."""
        added: Row = dict.fromkeys(["saving", "settlement", "cut_share", "traceback", *BILL_PARTS]) | {"peaks": []}
        if not row["error"]:
            added |= {"saving": summary["no_battery_bill"] - row["bill"], "settlement": 0.0}
            added |= itemise_bill(None, row["bill"], [])
        return row | added

    rows = {name: upgrade_row(row) for name, row in summary["controllers"].items()}
    reference_bills = {
        "no_battery": itemise_bill(None, summary["no_battery_bill"], []),
        "plan": itemise_bill(None, summary["bound_plan_bill"], []),
    }
    note = "An earlier release saved these figures, and counted the energy stored at the start as free."
    return EpisodeScores(summary["bound"], summary["bound"], rows, summary["differences"], [note], reference_bills)


def _load_comparison(
    folder: Path, summary: dict[str, Any], files: dict[str, Any], shelf: SpillFile | None = None
) -> Comparison:
    """Rebuild one site's `Comparison` from its saved summary and the episode and run files in a result folder."""
    with np.load(folder / "episodes" / f"{Path(files['episode']).name}.npz") as arrays:
        columns = dict(arrays)
    seconds = columns.pop("time")
    index = to_datetime_index(seconds, zone_with_offsets(seconds, columns.pop("utc_offset")))
    settings = Settings(**summary["settings"])
    foresight = Foresight(pd.DataFrame(columns, index))
    episode = ScoredEpisode(
        summary["site"], summary["data_sha256"], settings, summary["start"], summary["days"], foresight
    )
    runs = {name: [_load_run(folder, key) for key in keys] for name, keys in files["runs"].items()}
    return build_comparison(episode, tuple(summary["seeds"]), runs, _figures_from_summary(summary), shelf=shelf)
