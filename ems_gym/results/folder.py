"""The result folder.

results.json          the summary, its ``format_version``, and which file holds each run
results-<n>.json      the same of an earlier comparison, which a later one took the place of
runs/attempts.json    for each policy with a user's code, the latest attempt, which ``--resume`` continues
runs/<key>.npz        one run's trace, named by a hash of all that decides it
episodes/<key>.npz    one site's data for the episode, with the perfect-foresight plan
"""

import hashlib
import io
import itertools
import json
import os
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym import __version__
from ems_gym.errors import InputError, Notice, notify
from ems_gym.foresight.bound import Foresight
from ems_gym.results.bill_parts import PARTS, itemised
from ems_gym.results.comparison import Comparison, comparison_of
from ems_gym.results.scored_episode import Episode
from ems_gym.results.scoring import Figures, Row
from ems_gym.results.study import Study, comparisons_in, saved_study
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.run import TRACE, Run
from ems_gym.support.clock import epoch_seconds, instants, local_seconds, zone_with_offsets
from ems_gym.support.files import write_atomically
from ems_gym.support.records import field_values
from ems_gym.support.spill_file import Shelf
from ems_gym.view.settings import Settings

FORMAT_VERSION = 3
"""Version 1 did not settle stored energy, and had no intervals across sites. Version 2 had no training records."""
_MOST_SITES_IN_MEMORY = 25
_UNFINISHED = "runs/UNFINISHED.txt"
_ATTEMPTS = "runs/attempts.json"
_DAMAGE = (OSError, ValueError, KeyError, AttributeError, TypeError, EOFError, zipfile.BadZipFile)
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
    facts = json.dumps({name: value for name, value in field_values(run).items() if name != "trace"})
    _save_arrays(folder / "runs" / f"{key}.npz", {"facts": facts, **{name: run.column(name) for name in TRACE}})


def _load_run(folder: Path, key: str) -> Run:
    with np.load(folder / "runs" / f"{Path(key).name}.npz") as arrays:
        facts = json.loads(arrays["facts"].item())
        facts["notes"] = tuple(facts["notes"])
        facts.pop("reusable", None)  # versions 1 and 2 have it
        facts["training"] = tuple(TrainingRecord.of(*record) for record in facts.get("training", ()))
        return Run(np.column_stack([arrays[name] for name in TRACE]), **facts)


def finished_run(folder: Path, key: str) -> Run | None:
    """The run with this key, unless it is missing, damaged or failed."""
    try:
        run = _load_run(folder, key)
    except Exception:
        return None
    return None if run.error else run


def saved_attempts(folder: Path) -> dict[str, str]:
    """Return the latest attempt of each policy with a user's code. An attempt is a random part of its runs' keys."""
    try:
        return dict(json.loads((folder / _ATTEMPTS).read_bytes()))
    except _DAMAGE:
        return {}


def save_attempts(folder: Path, attempts: dict[str, str]) -> None:
    """Record the latest attempt of each policy that has a user's code, for a later call with ``resume``."""
    write_atomically(folder / _ATTEMPTS, json.dumps(attempts, indent=1))


def saved_summary(folder: Path) -> dict[str, Any] | None:
    """What the folder's index holds. One that this release could not have written is refused, and so never replaced."""
    return _read_index(folder / "results.json") if (folder / "results.json").exists() else None


def prepare(folder: Path) -> None:
    """Mark the folder as in use. One that cannot be written fails here, before the work and not after it."""
    write_atomically(folder / _UNFINISHED, "A comparison is running here, or was stopped. Run it again to go on.\n")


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
    _keep_earlier(folder, files)
    write_atomically(folder / "results.json", json.dumps(content, indent=1, allow_nan=False))
    (folder / _UNFINISHED).unlink(missing_ok=True)


def _keep_earlier(folder: Path, files: dict[str, Any]) -> None:
    """If the index names a run that the new one does not, keep it under another name."""
    index = folder / "results.json"
    if not index.exists() or _run_keys(_read_index(index)["files"]) <= _run_keys(files):
        return
    kept = next(path for number in itertools.count(1) if not (path := folder / f"results-{number}.json").exists())
    write_atomically(kept, index.read_bytes())
    notify(
        f"{folder} held other results, and its report now shows the new ones. The earlier are kept in {kept.name}, "
        "which ems_gym.load_results opens."
    )


def _run_keys(files: dict[str, Any]) -> set[str]:
    return {key for site in files.values() for keys in site["runs"].values() for key in keys}


def _read_index(index: Path) -> dict[str, Any]:
    try:
        content = json.loads(index.read_bytes())
        found = content["format_version"]
        if found in range(1, FORMAT_VERSION + 1):
            _run_keys(content["files"])
    except _DAMAGE as error:
        raise InputError(
            f"{index.parent} is no result folder: its {index.name} is missing or not ours. Name another."
        ) from error
    if found not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{index.parent} has format version {found}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ems-gym."
        )
    return content


def load_results(folder: str | os.PathLike[str]) -> Comparison | Study:
    """Open a result folder. Nothing in it is run.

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
            return _comparison(index.parent, content, content["files"][content["site"]])
        shelf = Shelf() if len(content["sites"]) > _MOST_SITES_IN_MEMORY else None
        sites = {
            site: _comparison(index.parent, own, content["files"][site], shelf)
            for site, own in content["sites"].items()
        }
        ranking = {name: {"score_low": None, "score_high": None} | row for name, row in content["ranking"].items()}
        return saved_study(sites, ranking, content.get("differences", []))
    except _DAMAGE as error:
        raise InputError(
            f"{folder} is incomplete or damaged ({error}). Run the same comparison again to mend it."
        ) from error


def _check_finished(index: Path) -> None:
    folder = index.parent
    # Version 1 marked a folder only by this file, which it wrote before the first run.
    begun = (folder / _UNFINISHED).exists() or (folder / "runs" / "README.txt").exists()
    if begun and not index.exists():
        count = len(list(folder.glob("runs/*.npz")))
        raise InputError(
            f"The comparison in {folder} is unfinished: it was stopped or is still running, with {count} runs saved. "
            "Run the same command again, and it resumes from those. For a policy with your own code, add --resume."
        )
    if (folder / _UNFINISHED).exists() and index.name == "results.json":
        text = f"A later comparison in {folder} is unfinished. These are the results from before it."
        warnings.warn(text, Notice, stacklevel=3)


def _figures(summary: dict[str, Any]) -> Figures:
    if "settled_bound" in summary:
        ends = {name: summary[name] for name in ("no_battery", "plan")}
        return Figures(
            summary["bound"],
            summary["settled_bound"],
            summary["controllers"],
            summary["differences"],
            summary["notes"],
            ends,
        )

    def unsettled(row: Row) -> Row:
        added: Row = dict.fromkeys(["saving", "settlement", "cut_share", "traceback", *PARTS]) | {"peaks": []}
        if not row["error"]:
            added |= {"saving": summary["no_battery_bill"] - row["bill"], "settlement": 0.0}
            added |= itemised(None, row["bill"], [])
        return row | added

    rows = {name: unsettled(row) for name, row in summary["controllers"].items()}
    ends = {
        "no_battery": itemised(None, summary["no_battery_bill"], []),
        "plan": itemised(None, summary["bound_plan_bill"], []),
    }
    note = "An earlier release saved these figures, and counted the energy stored at the start as free."
    return Figures(summary["bound"], summary["bound"], rows, summary["differences"], [note], ends)


def _comparison(folder: Path, summary: dict[str, Any], files: dict[str, Any], shelf: Shelf | None = None) -> Comparison:
    with np.load(folder / "episodes" / f"{Path(files['episode']).name}.npz") as arrays:
        columns = dict(arrays)
    seconds = columns.pop("time")
    index = instants(seconds, zone_with_offsets(seconds, columns.pop("utc_offset")))
    settings = Settings(**summary["settings"])
    foresight = Foresight(pd.DataFrame(columns, index))
    episode = Episode(summary["site"], summary["data_sha256"], settings, summary["start"], summary["days"], foresight)
    runs = {name: [_load_run(folder, key) for key in keys] for name, keys in files["runs"].items()}
    return comparison_of(episode, tuple(summary["seeds"]), runs, _figures(summary), shelf=shelf)
