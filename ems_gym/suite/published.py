"""Our baselines' results, site by site. ``benchmarks/suite.py`` writes them."""

import json
from pathlib import Path
from typing import Any

from ems_gym.suite.tasks import Task

FORMAT_VERSION = 1
FOLDER = Path(__file__).with_name("results")


def path_of(task: Task, split: str) -> Path:
    return FOLDER / f"{task.name}-{'test' if task.is_in_sample else split}.json"


def published(task: Task, split: str) -> dict[str, Any]:
    """``sites`` has each one's hash and bounds, and ``policies`` how each was run and its figures on each site."""
    path = path_of(task, split)
    return json.loads(path.read_bytes()) if path.exists() else {"sites": {}, "policies": {}}
