"""The errors and warnings of both packages, and the checks that raise them."""

import difflib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_is_said = ContextVar("is_said", default=False)


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and what to do."""


class UnknownArgumentError(InputError, TypeError):
    """A function was called with a keyword that it does not take.

    It is also a ``TypeError`` with Python's usual wording, because TorchRL probes keywords and looks for that.
    """


class SolverError(InputError, RuntimeError):
    """A solver stopped without an answer. The message says why, and what to change."""


class Question(InputError):
    """A file leaves something open. ``likely`` is an answer that serves only to find the next question."""

    def __init__(self, message: str, **likely: Any) -> None:
        super().__init__(message)
        self.likely = likely


class Notice(UserWarning):
    """A warning about a result: something was assumed, repaired or left out, or a figure may flatter.

    To stop at the first, call ``warnings.simplefilter("error", ems_gym.Notice)``.
    """


def notify(text: str) -> None:
    """Give a `Notice`, unless it is `said_already`."""
    if not _is_said.get():
        warnings.warn(text, Notice, stacklevel=3)


@contextmanager
def said_already() -> Iterator[None]:
    """Keep `notify` from repeating what a comparison says once. Unlike a filter, this holds for one thread only."""
    token = _is_said.set(True)
    try:
        yield
    finally:
        _is_said.reset(token)


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """The value as a finite float from ``low`` (excluded if ``above``) to ``high``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > low if above else number >= low) and number <= high:
            return number
    limits = []
    if low > -math.inf:
        limits.append(f"above {low:g}" if above else f"at least {low:g}")
    if high < math.inf:
        limits.append(f"at most {high:g}")
    raise InputError(f"{name} must be a finite number {' and '.join(limits)}".rstrip() + f", not {value!r}.")


def check_count(name: str, value: object, low: int = 1) -> int:
    """The value as a whole number of at least ``low``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def check_switch(name: str, value: object) -> bool:
    """The value if it is true or false. Text such as "no" would pass for true."""
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def did_you_mean(value: object, known: list[str]) -> str:
    """A sentence, after a space, that suggests the nearest of the known words, or nothing if none is near."""
    near = difflib.get_close_matches(str(value), known, n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """The value if it is one of the choices. The error suggests the nearest one."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    hint = did_you_mean(value, known)
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known) or 'there are none'}.")


def built_from(kind: Any, values: Any) -> Any:
    """A dataclass from a dict of its arguments. Anything else is given back as it is."""
    if not isinstance(values, Mapping):
        return values
    for name in values:
        check_choice(f"argument of {kind.__name__}", name, inspect.signature(kind).parameters)
    return kind(**values)


def checks_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function answer an unknown keyword with an `UnknownArgumentError` that suggests the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs:
            if name not in known:
                raise UnknownArgumentError(
                    f"Unknown argument {name!r}.{did_you_mean(name, known)} Choose from: {', '.join(known)}. "
                    f"({function.__qualname__}() got an unexpected keyword argument {name!r})"
                )
        return function(*args, **kwargs)

    return checked
