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

from ems_gym.running.user_code import imports_of, is_users

_CACHED_FUNCTION = type(cache(len))
"""The type of a function that is decorated with ``functools.cache`` or ``lru_cache``."""
_registry_lock = threading.RLock()  # cloudpickle's list of modules to pickle by value is global


class _ByValuePickler(cloudpickle.Pickler):
    """A cloudpickle pickler that includes the code of the user's modules for which ``by_value`` is true."""

    def __init__(self, file: Any, by_value: Callable[[types.ModuleType], bool]) -> None:
        super().__init__(file)
        self._by_value = by_value
        self._registered: list[types.ModuleType] = []

    def dump_policy(self, policy: object) -> None:
        """Pickle a policy, and leave cloudpickle's global list of by-value modules as it was."""
        with imports_of(policy), _registry_lock:
            try:
                self.dump(policy)
            finally:
                while self._registered:
                    cloudpickle.unregister_pickle_by_value(self._registered.pop())

    def reducer_override(self, thing: Any) -> Any:
        """Register a user's module for pickling by value when the module, or a class or function of it, is met."""
        if isinstance(thing, type | types.FunctionType | types.ModuleType | _CACHED_FUNCTION):
            name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
            if (module := sys.modules.get(name)) and is_users(module):
                is_new = name != "__main__" and name not in cloudpickle.list_registry_pickle_by_value()
                if is_new and module.__name__ == name and self._by_value(module):
                    cloudpickle.register_pickle_by_value(module)
                    self._registered.append(module)
                if isinstance(thing, _CACHED_FUNCTION):  # cloudpickle would send only its name
                    return self._reduce_cached_function(thing)
        return super().reducer_override(thing)

    def _reduce_cached_function(self, function: Any) -> Any:
        """Pickle a function behind ``functools.cache`` as its code and an empty cache."""
        return _with_cache, (function.__wrapped__, function.cache_parameters())


def _with_cache(function: Any, parameters: dict[str, Any]) -> Any:
    """Decorate a function with ``lru_cache``, when a cached function is unpickled."""
    return lru_cache(**parameters)(function)


class _StateWalker(_ByValuePickler):
    """Hashes and lists everything that a policy can reach. What cannot be pickled, such as a lock, is skipped."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.objects: list[object] = []
        super().__init__(types.SimpleNamespace(write=self.hash.update), lambda module: True)

    def persistent_id(self, thing: Any) -> None:
        """Record each object that is pickled. Returning ``None`` lets it be pickled as usual."""
        if not isinstance(thing, str | bytes | int | float):
            self.objects.append(thing)

    def reducer_override(self, thing: Any) -> Any:
        """Reduce an object as cloudpickle would, or to the name of its type if that fails."""
        try:
            if (reduced := super().reducer_override(thing)) is not NotImplemented:
                return reduced
            if reducer := self.dispatch_table.get(type(thing)):
                return reducer(thing)
            return NotImplemented if isinstance(thing, type | types.FunctionType) else thing.__reduce_ex__(self.proto)
        except Exception:
            return str, (type(thing).__name__,)

    def _reduce_cached_function(self, function: Any) -> Any:
        """Represent a cached function by its code and its number of cached results, which cannot themselves be read."""
        return _with_cache, (function.__wrapped__, function.cache_info().currsize)


def _walk(policy: object) -> _StateWalker:
    """Run a `_StateWalker` over a policy. If that stops early, the result covers what it had reached."""
    walker = _StateWalker()
    try:
        walker.dump_policy(policy)
    except Exception as error:
        walker.hash.update(type(error).__name__.encode())
    return walker


def reachable_objects(policy: object) -> list[object]:
    """Return the objects that a policy can reach through its attributes, its class and the globals that it uses."""
    return _walk(policy).objects


def state_digest(policy: object) -> bytes:
    """Hash everything in `reachable_objects`. Two digests can be compared only within one process."""
    return _walk(policy).hash.digest()


def pickle_with_code(policy: object) -> bytes:
    """Pickle a policy with the user's loose modules, so that a worker needs none of their files.

    If a module holds something that cannot be pickled, such as a lock, the worker must import the modules instead.
    """
    try:
        return _dumps(policy, lambda module: module.__name__.partition(".")[0] not in _installed_packages())
    except (TypeError, cloudpickle.pickle.PicklingError):
        return _dumps(policy, lambda module: module.__spec__ is None)


def _dumps(policy: object, by_value: Callable[[types.ModuleType], bool]) -> bytes:
    """Pickle a policy to bytes, with the code of the user's modules for which ``by_value`` is true."""
    _ByValuePickler(buffer := io.BytesIO(), by_value).dump_policy(policy)
    return buffer.getvalue()


@cache
def _installed_packages() -> set[str]:
    """Return the top-level names of installed packages. A worker has those too, even if they are editable installs."""
    return set(packages_distributions())
