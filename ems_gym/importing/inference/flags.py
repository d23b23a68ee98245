"""Converting between the flags that an `Answer` stands for and the importer's options, for all files or for some."""

import fnmatch
import glob
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ems_gym.errors import InputError, check_choice
from ems_gym.importing.inference.hints import FILE_OPTIONS, NO_COLUMN, PRICES, QUANTITIES, Hints, split_per_file
from ems_gym.importing.questions import Answer

_LIST_OPTIONS = ("unit", "skip", "per_file")
"""The options, other than those that name columns, which may be given several times."""
_SITE_FLAGS = ("--tz", "--year", "--fill")
"""The flags of answers that hold for the whole import, although one file raised the question."""


def with_answers(hints: Hints, answers: Sequence[Answer]) -> Hints:
    """Return the options with the flags of all answers added. Answers that contradict each other are refused."""
    if not isinstance(answers, Sequence) or not all(isinstance(answer, Answer) for answer in answers):
        raise InputError("answers must be a list of Answer objects, chosen from the answers of each Question.")
    return _with_options(hints, [pair for answer in answers for pair in _option_pairs(answer.flags)])


def _option_pairs(flags: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the name of the option and its value for each flag in a list of command-line arguments."""
    words = iter(flags)
    for word in words:
        flag, has_value, value = word.partition("=")
        name = flag.removeprefix("--").replace("-", "_")
        if flag in ("--counters", "--no-counters"):
            yield "counters", "true" if name == "counters" else "false"
        elif not flag.startswith("--") or name not in (*FILE_OPTIONS, "tz", "per_file"):
            raise InputError(f"{word!r} is not a flag that says how to read a file.")
        elif (given := value if has_value else next(words, None)) is None:
            raise InputError(f"{flag} needs a value.")
        else:
            yield name, given


def _with_options(hints: Hints, pairs: Sequence[tuple[str, str]]) -> Hints:
    """Return the options with more values, given as (name, text). An option that takes one value is replaced."""
    columns, single = dict(hints.columns), dict[str, str]()
    changes: dict[str, Any] = {name: getattr(hints, name) for name in _LIST_OPTIONS}
    for name, value in pairs:
        if name in _LIST_OPTIONS:
            changes[name] = (*changes[name], value)
        elif name in QUANTITIES and name not in PRICES:
            columns[name] = (*columns.get(name, ()), value)
        elif single.setdefault(name, value) != value:
            raise InputError(f"--{name.replace('_', '-')} is both {single[name]!r} and {value!r}. Give one of them.")
    for name, value in single.items():
        if name in PRICES:
            columns[name] = value
        elif name == "counters":
            changes[name] = check_choice("value of counters", value, ["true", "false"]) == "true"
        else:
            changes[name] = int(value) if name == "year" and value.isdecimal() else value
    return replace(hints, columns=columns, **changes)


def select_names(pattern: str, names: Collection[str]) -> list[str]:
    """Return the names of the tables that FILE refers to: a full name, or else a part of a path or a glob pattern."""
    if pattern in names:
        return [pattern]
    return [
        name
        for name in names
        if f"/{Path(pattern).as_posix()}/" in f"/{Path(name).as_posix()}/" or fnmatch.fnmatchcase(name, pattern)
    ]


def options_by_table(hints: Hints, names: Collection[str]) -> dict[str, tuple[tuple[str, str], ...]]:
    """Return, for each table's name, the (name, value) pairs of the --per-file options that apply to it."""
    options: dict[str, tuple[tuple[str, str], ...]] = dict.fromkeys(names, ())
    for pattern, option, value in map(split_per_file, hints.per_file):
        for name in select_names(pattern, options):
            options[name] += ((option, value),)
    return options


def for_table(hints: Hints, options: Sequence[tuple[str, str]]) -> Hints:
    """Return the options for one table: those for all files, overruled by the table's own --per-file options."""
    return _with_options(replace(hints, per_file=()), options)


def patterns_for(group: Sequence[str], names: Collection[str]) -> tuple[str, ...]:
    """Return FILE values that select a group of tables among all: nothing if it is all, and one glob if that does."""
    if len(set(group)) == len(names):
        return ()
    prefix = os.path.commonprefix(list(group))  # noqa: RUF071 (a glob may split a file's name)
    suffix = os.path.commonprefix([name[len(prefix) :][::-1] for name in group])[::-1]  # noqa: RUF071
    pattern = f"{glob.escape(prefix)}*{glob.escape(suffix)}"
    return (pattern,) if len(group) > 1 and set(select_names(pattern, names)) == set(group) else tuple(group)


def restrict_answer(answer: Answer, patterns: Sequence[str]) -> Answer:
    """Return an answer whose flags apply only to the given files, so that it cannot change how others are read."""
    if not patterns or answer.flags[0] in _SITE_FLAGS:
        return answer
    entries = [
        f"{pattern}:{name.replace('_', '-')}={value}"
        for pattern in patterns
        for name, value in _option_pairs(answer.flags)
    ]
    return Answer(answer.label, tuple(word for entry in entries for word in ("--per-file", entry)))


def column_named_by(answer: Answer) -> tuple[str, str] | None:
    """Return the file pattern, or "", and the column that an answer names first; or ``None`` if it names no column."""
    flag, value = answer.flags[0], answer.flags[:2][-1]
    pattern, option, value = split_per_file(value) if flag == "--per-file" else ("", flag[2:].replace("-", "_"), value)
    return (pattern, value.removeprefix("column ")) if option in QUANTITIES and value != NO_COLUMN else None
