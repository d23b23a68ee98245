"""The exceptions and warnings of ``ems_gym`` and ``controllers``, and helpers that validate arguments."""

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
_notices_suppressed = ContextVar("notices_suppressed", default=False)
"""Whether `notify` is silenced in the current thread or context."""


class InputError(ValueError):
    """An argument or file from the user cannot be used. The message names the cause and what to do."""


class UnknownArgumentError(InputError, TypeError):
    """A function was called with a keyword argument that it does not accept.

    It is also a ``TypeError`` with Python's usual wording, because TorchRL probes keywords and looks for that.
    """


class SolverError(InputError, RuntimeError):
    """A numerical solver stopped without a solution. The message says why, and what to change."""


class Notice(UserWarning):
    """A warning about a result: something was assumed, repaired or left out, or a figure may be too optimistic.

    To turn these warnings into errors, call ``warnings.simplefilter("error", ems_gym.Notice)``.
    """


def notify(text: str) -> None:
    """Issue ``text`` as a `Notice` warning, unless notices are suppressed by `suppress_notices`."""
    if not _notices_suppressed.get():
        warnings.warn(text, Notice, stacklevel=3)


@contextmanager
def suppress_notices() -> Iterator[None]:
    """Suppress the `Notice` warnings of `notify` within a ``with`` block, so that they are not repeated.

    Unlike a warnings filter, this affects only the current thread.
    """
    token = _notices_suppressed.set(True)
    try:
        yield
    finally:
        _notices_suppressed.reset(token)


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return ``value`` as a float, or raise `InputError` unless it is a finite number from ``low`` to ``high``.

    With ``above``, the value must be strictly greater than ``low``.
    """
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
    """Return ``value`` as an int, or raise `InputError` unless it is an integer of at least ``low``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def check_bool(name: str, value: object) -> bool:
    """Return ``value`` as a bool, or raise `InputError` unless it equals ``True`` or ``False``.

    Without this check, a string such as "no" would count as true.
    """
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def did_you_mean(value: object, known: list[str]) -> str:
    """Return " Did you mean 'x'?" for the known word closest to ``value``, or "" if none is close."""
    matches = difflib.get_close_matches(str(value), known, n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``, or raise an `InputError` that suggests the closest choice."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    hint = did_you_mean(value, known)
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known) or 'there are none'}.")


def build_from_dict(kind: Any, values: Any) -> Any:
    """Build the dataclass ``kind`` from a dict of its arguments, or return ``values`` unchanged if not a dict."""
    if not isinstance(values, Mapping):
        return values
    for name in values:
        check_choice(f"argument of {kind.__name__}", name, inspect.signature(kind).parameters)
    return kind(**values)


def checks_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that an unknown keyword raises `UnknownArgumentError` with a spelling suggestion."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Reject unknown keyword arguments, then call the decorated function."""
        for name in kwargs:
            if name not in known:
                raise UnknownArgumentError(
                    f"Unknown argument {name!r}.{did_you_mean(name, known)} Choose from: {', '.join(known)}. "
                    f"({function.__qualname__}() got an unexpected keyword argument {name!r})"
                )
        return function(*args, **kwargs)

    return checked
