"""Deciding whether a saved run may be reused.

A run of a built-in policy or a saved agent is reused when its settings and files, the ems-gym source code and the
installed package versions are all unchanged. User code can depend on anything, so its runs are reused only on request.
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
from ems_gym.running.user_code import package_folders, policy_imports
from ems_gym.support.lazy import IMPORTED_AT

_KNOWN_PACKAGES = {
    *("ems_gym", "controllers", "numpy", "pandas", "gymnasium", "stable_baselines3", "sb3_contrib", "pytz", "dateutil"),
    *sys.stdlib_module_names,
}
"""The packages whose classes and functions a policy may hold without counting as user code.

These are the packages that built-in policies and saved agents use.
"""


def installation_hash() -> str:
    """Return a hash of the Python version, all installed package versions and the ems-gym source code.

    Every package counts, because a solver that is chosen by name may come from any of them. If a source file or package
    changed after this process started, the loaded code may be older than the code on disk, so a random value is
    returned.
    """
    sources = sorted(file for folder in package_folders() for file in folder.rglob("*.py"))
    dist_infos = [folder for entry in sys.path for folder in Path(entry).glob("*.dist-info")]
    if any(path.stat().st_mtime > IMPORTED_AT for path in [*sources, *dist_infos]):
        return uuid.uuid4().hex
    versions = sorted(
        {
            (metadata["Name"], metadata["Version"])
            for metadata in (distribution.metadata for distribution in distributions())
            if metadata
        },
        key=str,
    )
    digest = hashlib.sha256(repr([sys.version, versions]).encode())
    for file in sources:
        digest.update(file.read_bytes())
    return digest.hexdigest()


class Fingerprint(NamedTuple):
    """A hash of a policy's state and a flag for user code, which together decide if its saved runs may be reused."""

    digest: str
    """A hash of the policy's settings and data. Code counts only by its name, except for a ``file.py:Class``."""
    has_user_code: bool
    """Whether the policy holds a class, a function or an object whose behaviour the hash does not capture."""


def fingerprint(policy: Policy) -> Fingerprint:
    """Return a policy's `Fingerprint`: a hash of its state, and whether it involves user code."""
    hasher = _StateHasher()
    with policy_imports(policy):
        try:
            hasher.dump(policy)
        except Exception:
            hasher.has_user_code = True
    return Fingerprint(hasher.hash.hexdigest(), hasher.has_user_code or source_of(policy) is not None)


class _StateHasher(pickle.Pickler):
    """A pickler that hashes an object's state identically in every process, and detects user code along the way."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.has_user_code = False
        self._seen: dict[int, tuple[int, object]] = {}
        super().__init__(types.SimpleNamespace(write=self.hash.update), protocol=4)
        self.fast = True  # no memo: whether two equal strings are one object differs from process to process

    def persistent_id(self, value: Any) -> object:
        """Return a process-independent substitute to hash in place of an object, or ``None`` to pickle it normally.

        Classes and functions are replaced by their names, sets by sorted tuples, and repeated objects by their index.
        """
        if value is None or type(value) in (str, bytes, int, float, bool, tuple):
            return None
        if id(value) in self._seen:
            return f"object {self._seen[id(value)][0]} again"
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, type | types.FunctionType):
            is_known = str(value.__module__).partition(".")[0] in _KNOWN_PACKAGES and "<" not in value.__qualname__
            self.has_user_code |= not is_known
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, set | frozenset):
            return tuple(sorted(value, key=repr))
        try:
            if isinstance(value.__reduce_ex__(4), str):  # pickled by name, like a function behind `functools.cache`
                self.has_user_code |= str(getattr(value, "__module__", "")).partition(".")[0] not in _KNOWN_PACKAGES
        except Exception:  # such as a lock, an open file or a module
            self.has_user_code = True
            return type(value).__name__
        return None
