"""Deciding whether a saved run may be reused.

A run of a built-in policy or a saved agent is reused when its settings and files, our source and the installed versions
are the same. A user's own code can depend on anything, so its runs are reused only when the user asks for that.
"""

import hashlib
import pickle
import sys
import types
import uuid
from importlib.metadata import distributions
from pathlib import Path
from typing import Any, NamedTuple

from ems_gym.policy import Policy
from ems_gym.running.specs import source_of
from ems_gym.running.user_code import imports_of, own_folders
from ems_gym.support.lazy import IMPORTED_AT

_KNOWN_PACKAGES = {
    *("ems_gym", "controllers", "numpy", "pandas", "gymnasium", "stable_baselines3", "sb3_contrib", "pytz", "dateutil"),
    *sys.stdlib_module_names,
}
"""The packages whose classes a built-in policy or a saved agent may hold. Any other counts as the user's own code."""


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


class Fingerprint(NamedTuple):
    """What decides whether the saved runs of a policy may be reused."""

    digest: str
    """A hash of the policy's settings and data. Code counts only by its name, except for a ``file.py:Class``."""
    has_user_code: bool
    """Whether the policy holds a class, a function or an object whose behaviour the hash does not capture."""


def fingerprint(policy: Policy) -> Fingerprint:
    """Hash a policy's state, and find out whether it involves the user's own code."""
    hasher = _StateHasher()
    with imports_of(policy):
        try:
            hasher.dump(policy)
        except Exception:
            hasher.has_user_code = True
    return Fingerprint(hasher.hash.hexdigest(), hasher.has_user_code or source_of(policy) is not None)


class _StateHasher(pickle.Pickler):
    """Pickles an object into a hash that is the same in every process."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.has_user_code = False
        self._seen: dict[int, tuple[int, object]] = {}
        super().__init__(types.SimpleNamespace(write=self.hash.update), protocol=4)
        self.fast = True  # no memo: whether two equal strings are one object differs from process to process

    def persistent_id(self, thing: Any) -> object:
        """Return what stands in the hash for an object, or ``None`` to pickle the object itself."""
        if thing is None or type(thing) in (str, bytes, int, float, bool, tuple):
            return None
        if id(thing) in self._seen:
            return f"object {self._seen[id(thing)][0]} again"
        self._seen[id(thing)] = len(self._seen), thing
        if isinstance(thing, type | types.FunctionType):
            is_known = str(thing.__module__).partition(".")[0] in _KNOWN_PACKAGES and "<" not in thing.__qualname__
            self.has_user_code |= not is_known
            return f"{thing.__module__}.{thing.__qualname__}"
        if isinstance(thing, set | frozenset):
            return tuple(sorted(thing, key=repr))
        try:
            if isinstance(thing.__reduce_ex__(4), str):  # pickled by name, like a function behind `functools.cache`
                self.has_user_code |= str(getattr(thing, "__module__", "")).partition(".")[0] not in _KNOWN_PACKAGES
        except Exception:  # such as a lock, an open file or a module
            self.has_user_code = True
            return type(thing).__name__
        return None
