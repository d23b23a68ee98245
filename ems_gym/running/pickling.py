"""Pickling a policy together with the user's own classes, functions and the globals that they use.

That serves three purposes: sending a policy to a worker that lacks the user's files, listing every object that a
policy can reach, and noticing that a run changed class-level or module-level state.
"""

import hashlib
import io
import sys
import threading
import types
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import packages_distributions
from typing import Any

import cloudpickle

from ems_gym.running.user_code import is_user_module, policy_imports

_CACHED_FUNCTION_TYPE = type(cache(len))
"""The type of a function that is decorated with ``functools.cache`` or ``lru_cache``."""
_registry_lock = threading.RLock()
"""A lock around cloudpickle's list of modules to pickle by value, which is global."""


class _ByValuePickler(cloudpickle.Pickler):
    """A cloudpickle pickler that includes the code of the user's modules for which ``by_value`` is true."""

    def __init__(self, file: Any, by_value: Callable[[types.ModuleType], bool]) -> None:
        super().__init__(file)
        self._by_value = by_value
        self._registered: list[types.ModuleType] = []

    def dump_policy(self, policy: object) -> None:
        """Pickle a policy, and leave cloudpickle's global list of by-value modules as it was."""
        with policy_imports(policy), _registry_lock:
            try:
                self.dump(policy)
            finally:
                while self._registered:
                    cloudpickle.unregister_pickle_by_value(self._registered.pop())

    def reducer_override(self, value: Any) -> Any:
        """Reduce an object for pickling, first registering the user module that defines it to be pickled by value."""
        if isinstance(value, type | types.FunctionType | types.ModuleType | _CACHED_FUNCTION_TYPE):
            name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
            if (module := sys.modules.get(name)) and is_user_module(module):
                is_new = name != "__main__" and name not in cloudpickle.list_registry_pickle_by_value()
                if is_new and module.__name__ == name and self._by_value(module):
                    cloudpickle.register_pickle_by_value(module)
                    self._registered.append(module)
                if isinstance(value, _CACHED_FUNCTION_TYPE):  # cloudpickle would send only its name
                    return self._reduce_cached_function(value)
        return super().reducer_override(value)

    def _reduce_cached_function(self, function: Any) -> Any:
        """Reduce a ``functools.cache`` function for pickling, to be restored with its code and an empty cache."""
        return _restore_cached_function, (function.__wrapped__, function.cache_parameters())


def _restore_cached_function(function: Any, parameters: dict[str, Any]) -> Any:
    """Wrap a function in a new ``lru_cache`` with the given parameters, to rebuild a cached function on unpickling."""
    return lru_cache(**parameters)(function)


class _StateWalker(_ByValuePickler):
    """A pickler that lists and hashes every object reachable from a policy, skipping any that cannot be pickled."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.objects: list[object] = []
        super().__init__(types.SimpleNamespace(write=self.hash.update), lambda module: True)

    def persistent_id(self, value: Any) -> None:
        """Add each pickled object, except strings, bytes and numbers, to ``objects``, and let pickling continue."""
        if not isinstance(value, str | bytes | int | float):
            self.objects.append(value)

    def reducer_override(self, value: Any) -> Any:
        """Reduce an object for pickling as cloudpickle would, or to the name of its type if it cannot be pickled."""
        try:
            if (reduced := super().reducer_override(value)) is not NotImplemented:
                return reduced
            if reducer := self.dispatch_table.get(type(value)):
                return reducer(value)
            return NotImplemented if isinstance(value, type | types.FunctionType) else value.__reduce_ex__(self.proto)
        except Exception:
            return str, (type(value).__name__,)

    def _reduce_cached_function(self, function: Any) -> Any:
        """Reduce a cached function, for hashing, to its code and its cache size, as the entries cannot be read."""
        return _restore_cached_function, (function.__wrapped__, function.cache_info().currsize)


def _walk_state(policy: object) -> _StateWalker:
    """Traverse all objects reachable from a policy, and return the `_StateWalker` with their list and hash.

    If an error stops the traversal early, the result covers the objects reached so far.
    """
    walker = _StateWalker()
    try:
        walker.dump_policy(policy)
    except Exception as error:
        walker.hash.update(type(error).__name__.encode())
    return walker


def reachable_objects(policy: object) -> list[object]:
    """Return the objects that a policy can reach through its attributes, its class and the globals that it uses."""
    return _walk_state(policy).objects


def state_digest(policy: object) -> bytes:
    """Return a hash of all state reachable from a policy, including class attributes and the globals that it uses.

    Two digests can be compared only within one process.
    """
    return _walk_state(policy).hash.digest()


def pickle_with_code(policy: object) -> bytes:
    """Pickle a policy to bytes with the code of the user's uninstalled modules, so that a worker needs no files.

    If a module holds something that cannot be pickled, such as a lock, the worker must import the modules instead.
    """
    try:
        return _pickle_by_value(policy, lambda module: module.__name__.partition(".")[0] not in _installed_packages())
    except (TypeError, cloudpickle.pickle.PicklingError):
        return _pickle_by_value(policy, lambda module: module.__spec__ is None)


def _pickle_by_value(policy: object, by_value: Callable[[types.ModuleType], bool]) -> bytes:
    """Pickle a policy to bytes, with the code of the user's modules for which ``by_value`` is true."""
    _ByValuePickler(buffer := io.BytesIO(), by_value).dump_policy(policy)
    return buffer.getvalue()


@cache
def _installed_packages() -> set[str]:
    """Return the top-level import names of installed packages, including editable ones. Workers have these too."""
    return set(packages_distributions())
