"""Copying a policy for one run, so that the caller's own object is never changed."""

import copy
import gc
import types
from contextlib import suppress
from typing import Any

from ems_gym.policy import Policy
from ems_gym.running.user_code import imports_of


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
