"""Asking for everything at once.

When a file cannot be read, it is tried again with a likely answer to the question, to find those that would come next.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ems_gym.errors import InputError, Question, said_already
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.parsing.table import tables

Result = TypeVar("Result")
_MOST_QUESTIONS = 8
_MOST_BYTES_RETRIED = 20_000_000


def asking_all(read: Callable[[Hints], Result], paths: list[Path], hints: Hints) -> Result:
    """What ``read`` gives or, if it has questions, an error with all of them and with what the files hold."""
    try:
        return read(hints)
    except Question as first:
        questions = [first]
    with said_already(), suppress(InputError):
        is_small = sum(path.stat().st_size for path in paths) <= _MOST_BYTES_RETRIED
        while is_small and len(questions) < _MOST_QUESTIONS:
            try:
                read(hints := _with_answer(hints, questions[-1]))
                break
            except Question as following:
                if str(following) in map(str, questions):
                    break
                questions.append(following)
    lines = [str(one) for one in questions]
    if len(lines) > 1:
        lines = [f"There are {len(lines)} things to say:", *(f"- {line}" for line in lines)]
    raise Question("\n".join([*lines, *views(paths, hints)]))


def views(paths: list[Path], hints: Hints) -> list[str]:
    """The numbered columns of each kind of table."""
    found: dict[tuple[str, ...], str] = {}
    for path in paths:
        with suppress(InputError):
            for table in tables(path, hints.year or 2001):
                found.setdefault(tuple(re.sub(r"\d", "", heading) for heading in table.header), table.view)
    return list(found.values())[:_MOST_QUESTIONS]


def _with_answer(hints: Hints, question: Question) -> Hints:
    answer = dict(question.likely)
    if "columns" in answer:
        answer["columns"] = hints.columns | answer["columns"]
    if "unit" in answer:
        answer["unit"] = [*([hints.unit] if isinstance(hints.unit, str) else hints.unit), answer["unit"]]
    if "skip" in answer:
        answer["skip"] = [*hints.skip, answer["skip"]]  # type: ignore[misc]
    return replace(hints, **answer)
