"""Copies of a policy, for a run here or on a worker that shares no disk. The caller's own is never changed."""

import copy
import gc
import io
import pickle
import sys
import types
from contextlib import nullcontext, suppress
from functools import cache, lru_cache
from importlib.metadata import packages_distributions
from typing import Any, NamedTuple

import cloudpickle

from ems_gym.policy import Policy
from ems_gym.running.survey import Survey
from ems_gym.running.user_code import folder_of, imports_from, imports_of, is_users

_CACHED_FUNCTION = type(cache(len))


def copy_of(policy: Policy) -> Policy:
    """A deep copy. An attribute that cannot be copied, such as a lock or an open file, is shared."""
    with imports_of(policy):
        shared: dict[int, Any] = {}
        try:
            own = copy.deepcopy(policy, memo := dict(shared))
        except Exception:
            shared = {id(value): value for value in vars(policy).values() if not _can_copy(value, policy)}
            own = copy.deepcopy(policy, memo := dict(shared))
        originals = memo.get(id(memo), [])
        bound = [one for one in gc.get_referents(*originals) if any(id(part) in memo for part in _captured(one))]
        return _copy_with_rebound(policy, bound, set(memo), shared) if bound else own


def _can_copy(value: object, policy: Policy) -> bool:
    try:
        copy.deepcopy(value, {id(policy): policy})
    except Exception:
        return False
    return True


def _captured(thing: object) -> list[object]:
    """What a closure or a built-in method is bound to. `copy.deepcopy` leaves both pointing at the original."""
    if isinstance(thing, types.BuiltinMethodType | types.MethodWrapperType):
        return [thing.__self__]
    if isinstance(thing, types.FunctionType):
        return [*gc.get_referents(*(thing.__closure__ or ())), *(thing.__defaults__ or ())]
    return []


def _copy_with_rebound(policy: Policy, bound: list[Any], copied: set[int], memo: dict[int, Any]) -> Policy:
    """Copy again, with these functions bound to the copies of what is ``copied``."""

    def counterpart(thing: object) -> Any:
        return copy.deepcopy(thing, memo) if id(thing) in copied or id(thing) in memo else thing

    closures = {id(one): one for one in bound if isinstance(one, types.FunctionType)}
    for key, old in closures.items():
        cells = tuple(types.CellType() for _ in old.__closure__ or ())
        memo[key] = types.FunctionType(old.__code__, old.__globals__, old.__name__, None, cells)
    for method in (one for one in bound if id(one) not in closures):
        memo[id(method)] = getattr(counterpart(method.__self__), method.__name__)
    for key, old in closures.items():
        memo[key].__defaults__ = tuple(map(counterpart, old.__defaults__ or ()))
        memo[key].__kwdefaults__ = old.__kwdefaults__
        for cell, old_cell in zip(memo[key].__closure__ or (), old.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is not yet assigned
                cell.cell_contents = counterpart(old_cell.cell_contents)
    return copy.deepcopy(policy, memo)


class Packed(NamedTuple):
    """A policy as a pickle that carries the user's own code with it."""

    pickled: bytes
    folder: str | None

    def unpack(self) -> Policy:
        with imports_from(self.folder) if self.folder else nullcontext():
            return pickle.loads(self.pickled)


def pack(policy: Policy) -> Packed:
    """If a module holds something that cannot travel, such as a lock, the worker is left to import the modules."""
    with imports_of(policy):
        names = set(Survey(policy).modules) - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
        loose = [name for name in names if name in sys.modules and not _is_installed(name)]
        try:
            return Packed(_pickled(policy, loose), folder_of(policy))
        except (TypeError, pickle.PicklingError):
            unimportable = [name for name in loose if sys.modules[name].__spec__ is None]
            return Packed(_pickled(policy, unimportable), folder_of(policy))


def _pickled(policy: Policy, by_value: list[str]) -> bytes:
    buffer = io.BytesIO()
    for name in by_value:
        cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        _Pickler(buffer).dump(policy)
    finally:
        for name in by_value:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends a function behind `functools.cache` by its name, which a worker may not find."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, _CACHED_FUNCTION) and is_users(sys.modules.get(thing.__module__)):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _is_installed(module: str) -> bool:
    """A package that is installed for editing is the user's code, but a worker has it too."""
    return module.partition(".")[0] in _installed_packages()


@cache
def _installed_packages() -> set[str]:
    return set(packages_distributions())
