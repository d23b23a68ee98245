"""Copying an environment cheaply, and keeping its spec fit for JSON."""

import copy
import datetime as dt
import os
from enum import Enum
from typing import Any, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Space


class CopiedInDepth:
    """A shallow copy would move the original."""

    def __copy__(self) -> Self:
        return copy.deepcopy(self)


class CheapToCopy(CopiedInDepth):
    """A copy shares the data, and moves on its own."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        for name, value in vars(self).items():
            object.__setattr__(other, name, _copy_of(value, memo))
        return other


def _copy_of(value: Any, memo: dict[int, Any]) -> Any:
    """Of these three kinds, only the state of a generator ever changes, so only that is copied in depth."""
    if isinstance(value, EnvSpec):
        return copy.copy(value)
    if isinstance(value, np.random.Generator):
        return np.random.Generator(copy.copy(value.bit_generator))
    if isinstance(value, Space):
        space = copy.copy(value)
        space._np_random = _copy_of(value._np_random, memo)  # noqa: SLF001 - reading `np_random` would seed a new one
        return space
    return copy.deepcopy(value, memo)


class PlainSpec:
    """An environment's ``spec``, with paths, dates and the like as the text that gives the same environment."""

    def __get__(self, env: Any, kind: type | None = None) -> Any:
        return getattr(env, "_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        if spec is not None:
            spec = copy.copy(spec)
            spec.kwargs = {name: _plain(value) for name, value in spec.kwargs.items()}
        object.__setattr__(env, "_spec", spec)  # going through `vars` would make every attribute slower to read


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, dt.timedelta):
        return f"{value.total_seconds():g}s"
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.number) else value
