"""Copying a policy for one run, so that the caller's object is never modified."""

import copy
import gc
import types
from contextlib import suppress
from typing import Any

from ems_gym.policy import Policy
from ems_gym.running.user_code import policy_imports


def copy_policy(policy: Policy) -> Policy:
    """Return a deep copy of a policy, sharing any attribute that cannot be copied, such as a lock or an open file.

    Closures and built-in methods that refer to the original policy's objects are rebound to the copies.
    """
    with policy_imports(policy):
        shared: dict[int, Any] = {}
        try:
            duplicate = copy.deepcopy(policy, memo := dict(shared))
        except Exception:
            shared = {id(value): value for value in vars(policy).values() if not _can_deepcopy(value, policy)}
            duplicate = copy.deepcopy(policy, memo := dict(shared))
        originals = memo.get(id(memo), [])
        bound_callables = [
            referent
            for referent in gc.get_referents(*originals)
            if any(id(part) in memo for part in _captured_objects(referent))
        ]
        return _copy_and_rebind(policy, bound_callables, set(memo), shared) if bound_callables else duplicate


def _can_deepcopy(value: object, policy: Policy) -> bool:
    """Return whether a policy's attribute can be deep-copied without an error, leaving the policy itself uncopied."""
    try:
        copy.deepcopy(value, {id(policy): policy})
    except Exception:
        return False
    return True


def _captured_objects(function: object) -> list[object]:
    """Return the objects that a function captures (closure cells and defaults) or a built-in method is bound to.

    `copy.deepcopy` leaves both kinds of callable pointing at the originals. Any other object gives an empty list.
    """
    if isinstance(function, types.BuiltinMethodType | types.MethodWrapperType):
        return [function.__self__]
    if isinstance(function, types.FunctionType):
        return [*gc.get_referents(*(function.__closure__ or ())), *(function.__defaults__ or ())]
    return []


def _copy_and_rebind(policy: Policy, bound_callables: list[Any], copied_ids: set[int], memo: dict[int, Any]) -> Policy:
    """Deep-copy a policy, rebinding its closures and built-in methods to the copies of the objects they refer to."""

    def copy_or_share(original: object) -> Any:
        """Return the copy of an object that belongs to the policy, or the object itself if it is shared."""
        return copy.deepcopy(original, memo) if id(original) in copied_ids or id(original) in memo else original

    closures = {id(function): function for function in bound_callables if isinstance(function, types.FunctionType)}
    for key, old in closures.items():
        cells = tuple(types.CellType() for _ in old.__closure__ or ())
        memo[key] = types.FunctionType(old.__code__, old.__globals__, old.__name__, None, cells)
    for method in (function for function in bound_callables if id(function) not in closures):
        memo[id(method)] = getattr(copy_or_share(method.__self__), method.__name__)
    for key, old in closures.items():
        memo[key].__defaults__ = tuple(map(copy_or_share, old.__defaults__ or ()))
        memo[key].__kwdefaults__ = old.__kwdefaults__
        for cell, old_cell in zip(memo[key].__closure__ or (), old.__closure__ or (), strict=True):
            with suppress(ValueError):  # the closure variable is not assigned yet
                cell.cell_contents = copy_or_share(old_cell.cell_contents)
    return copy.deepcopy(policy, memo)
