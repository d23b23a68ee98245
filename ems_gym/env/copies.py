"""Support for copying an environment cheaply, and for keeping its Gymnasium spec serialisable as JSON."""

import copy
import datetime as dt
import os
from enum import Enum
from typing import Any, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Space


class AlwaysDeepCopy:
    """Mixin that makes ``copy.copy`` return a deep copy, so that stepping a copy never changes the original."""

    def __copy__(self) -> Self:
        return copy.deepcopy(self)


class SharedDataCopy(AlwaysDeepCopy):
    """Mixin for environments whose copies share the read-only site data but step independently of the original."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        for name, value in vars(self).items():
            object.__setattr__(other, name, _copy_attribute(value, memo))
        return other


def _copy_attribute(value: Any, memo: dict[int, Any]) -> Any:
    """Deep-copy one attribute of an environment, with shortcuts for specs, spaces and random generators.

    In those three types only a generator's state ever changes, so the rest is shared.
    """
    if isinstance(value, EnvSpec):
        return copy.copy(value)
    if isinstance(value, np.random.Generator):
        return np.random.Generator(copy.copy(value.bit_generator))
    if isinstance(value, Space):
        space = copy.copy(value)
        space._np_random = _copy_attribute(value._np_random, memo)  # noqa: SLF001 - reading `np_random` would seed a new one
        return space
    return copy.deepcopy(value, memo)


class JsonSafeSpec:
    """Descriptor for an environment's ``spec`` that stores its keyword arguments in a form that JSON can hold.

    Paths, dates and similar values become strings that build the same environment.
    """

    def __get__(self, env: Any, kind: type | None = None) -> Any:
        return getattr(env, "_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        if spec is not None:
            spec = copy.copy(spec)
            spec.kwargs = {name: _to_json_value(value) for name, value in spec.kwargs.items()}
        object.__setattr__(env, "_spec", spec)  # going through `vars` would make every attribute slower to read


def _to_json_value(value: Any) -> Any:
    """Convert paths, dates, durations, enums and NumPy numbers, also within lists, to values that JSON can hold."""
    if type(value) in (list, tuple):
        return type(value)(map(_to_json_value, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, dt.timedelta):
        return f"{value.total_seconds():g}s"
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.number) else value
