"""Collecting all of the importer's questions about a set of files into one error.

When a file is ambiguous, it is read again with a likely answer to the question, to find the questions that would
follow.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ems_gym.errors import AmbiguousFileError, InputError, suppress_notices
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.parsing.table import find_tables

Result = TypeVar("Result")
_MAX_QUESTIONS = 8
"""Maximum number of questions, and of table previews, that one import error shows to the user."""
_MAX_RETRY_BYTES = 20_000_000
"""Maximum total size, in bytes, of files that are read again with trial answers to find further questions."""


def read_or_ask_all(read: Callable[[Hints], Result], paths: list[Path], hints: Hints) -> Result:
    """Return the result of reading files, or raise one `AmbiguousFileError` that lists all of their ambiguities.

    The error also shows the columns of the files.
    """
    try:
        return read(hints)
    except AmbiguousFileError as first:
        questions = [first]
    with suppress_notices(), suppress(InputError):
        is_small = sum(path.stat().st_size for path in paths) <= _MAX_RETRY_BYTES
        while is_small and len(questions) < _MAX_QUESTIONS:
            try:
                read(hints := _add_likely_answer(hints, questions[-1]))
                break
            except AmbiguousFileError as following:
                if str(following) in map(str, questions):
                    break
                questions.append(following)
    lines = [str(question) for question in questions]
    if len(lines) > 1:
        lines = [f"There are {len(lines)} questions to answer:", *(f"- {line}" for line in lines)]
    raise AmbiguousFileError("\n".join([*lines, *describe_tables(paths, hints)]))


def describe_tables(paths: list[Path], hints: Hints) -> list[str]:
    """Return a text preview of the numbered columns and sample values for each distinct kind of table in the files."""
    by_header: dict[tuple[str, ...], str] = {}
    for path in paths:
        with suppress(InputError):
            for table in find_tables(path, hints.year or 2001):
                by_header.setdefault(tuple(re.sub(r"\d", "", heading) for heading in table.header), table.view)
    return list(by_header.values())[:_MAX_QUESTIONS]


def _add_likely_answer(hints: Hints, question: AmbiguousFileError) -> Hints:
    """Return a copy of the user's import options with a question's likely answer added, for a trial read."""
    answer = dict(question.likely)
    if "columns" in answer:
        answer["columns"] = hints.columns | answer["columns"]
    if "unit" in answer:
        answer["unit"] = [*([hints.unit] if isinstance(hints.unit, str) else hints.unit), answer["unit"]]
    if "skip" in answer:
        answer["skip"] = [*hints.skip, answer["skip"]]  # type: ignore[misc]
    return replace(hints, **answer)
