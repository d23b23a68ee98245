"""Telling whether a saved run is still what a policy would do."""

import hashlib
import sys
import types
import uuid
from importlib.metadata import distributions
from pathlib import Path

from ems_gym.policy import Policy
from ems_gym.running.survey import Survey
from ems_gym.running.user_code import imported_names, imports_of, is_users, own_folders
from ems_gym.support.lazy import IMPORTED_AT


def installation() -> str:
    """A hash of Python, of every installed version and of our source. Any of them may be behind a solver's name.

    If one changed after this process began, what is loaded may be older than what is on disk: then it never repeats.
    """
    sources = sorted(file for folder in own_folders() for file in folder.rglob("*.py"))
    records = [folder for entry in sys.path for folder in Path(entry).glob("*.dist-info")]
    if any(path.stat().st_mtime > IMPORTED_AT for path in [*sources, *records]):
        return uuid.uuid4().hex
    versions = sorted(
        {(own["Name"], own["Version"]) for own in (one.metadata for one in distributions()) if own}, key=str
    )
    digest = hashlib.sha256(repr([sys.version, versions]).encode())
    for file in sources:
        digest.update(file.read_bytes())
    return digest.hexdigest()


def fingerprint(policy: Policy) -> str:
    """A hash of the policy's state and of the user's code behind it. Where that cannot be sure, it never repeats."""
    survey = Survey(policy)
    if not survey.is_complete:
        return uuid.uuid4().hex
    with imports_of(policy):
        for text in sorted(_sources(list(survey.modules.values()))):
            survey.digest.update(text)
    return survey.digest.hexdigest()


def _sources(modules: list[types.ModuleType]) -> list[bytes]:
    """The files of these modules and of the user's others that they import, which may have acted on a library."""
    texts = []
    for module in modules:
        file = Path(getattr(module, "__file__", None) or "")
        if module.__name__ == "__main__" or file.suffix != ".py" or not file.is_file():
            continue
        texts.append(file.read_bytes())
        for name in imported_names(texts[-1]):
            if is_users(other := sys.modules.get(name)) and other is not None and other not in modules:
                modules.append(other)
    return texts
