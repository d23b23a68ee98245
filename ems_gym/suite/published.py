"""Read the published per-site results of the baseline policies. ``benchmarks/suite.py`` writes them."""

import json
from pathlib import Path
from typing import Any

from ems_gym.suite.tasks import Task

FORMAT_VERSION = 1
"""The version number of the JSON format in which the published baseline results are written."""
RESULTS_FOLDER = Path(__file__).with_name("results")
"""The folder within the package that holds the published baseline results, as a JSON file per task and split."""


def published_results_path(task: Task, split: str) -> Path:
    """Return the path of the JSON file with the published baseline results for a benchmark task and split."""
    return RESULTS_FOLDER / f"{task.name}-{'test' if task.is_in_sample else split}.json"


def published(task: Task, split: str) -> dict[str, Any]:
    """Load the published baseline results for a benchmark task and split, or empty results if there are none.

    ``sites`` holds each site's hash and bounds. ``policies`` holds how each policy was run and its results per site.
    """
    path = published_results_path(task, split)
    return json.loads(path.read_bytes()) if path.exists() else {"sites": {}, "policies": {}}
