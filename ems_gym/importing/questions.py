"""The questions that the importer asks about an ambiguous file, as data from which its messages are rendered."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ems_gym.errors import InputError

_ANSWERS_IN_A_MESSAGE = 8
"""The number of a question's answers that an error message lists. The `Question` itself holds all of them."""


@dataclass(frozen=True)
class Answer:
    """One possible answer to a `Question`. Pass it to `read_export` in ``answers``.

    Args:
        label: What the answer means, with sample values from the file.
        flags: The arguments of ``ems-gym import`` that the answer stands for, such as ``("--load", "2")``.
    """

    label: str
    flags: tuple[str, ...]

    def __str__(self) -> str:
        """Format the answer as its label, followed by its flags as they would be typed in a shell."""
        return f"{self.label}  [{shlex.join(self.flags)}]"


@dataclass(frozen=True)
class Question:
    """Something that a file leaves open, with its possible answers.

    Args:
        text: The question, beginning with the name of the file or series that it is about.
        answers: The possible answers, with the likeliest first. There is at least one.
    """

    text: str
    answers: tuple[Answer, ...]

    def __str__(self) -> str:
        """Format the question as its text, followed by one line for each of its first answers."""
        lines = [self.text, *(f"  - {answer}" for answer in self.answers[:_ANSWERS_IN_A_MESSAGE])]
        if more := self.answers[_ANSWERS_IN_A_MESSAGE:]:
            lines.append(f"  - and {len(more)} more answers, which `ems-gym import` offers on a terminal")
        return "\n".join(lines)


class Questions(InputError):
    """A file is ambiguous. Choose one answer to each of ``questions``, and read the file again.

    The questions of one error are independent of each other. Their answers may lead to further questions.

    Attributes:
        questions: A list of `Question` objects.
        previews: The numbered columns and sample values of each kind of table in the files, as text.
    """

    def __init__(self, questions: Sequence[Question], previews: Sequence[str] = ()) -> None:
        super().__init__(questions, previews)
        self.questions, self.previews = list(questions), list(previews)

    def __str__(self) -> str:
        """Format all questions with their first answers, followed by the previews of the tables."""
        count = [f"There are {len(self.questions)} questions to answer."] if len(self.questions) > 1 else []
        return "\n".join([*count, *map(str, self.questions), *self.previews])


@contextmanager
def questions_as_plain_errors() -> Iterator[None]:
    """Turn `Questions` in a ``with`` block into a one-line `InputError`, for readers that take flags but no answers."""
    try:
        yield
    except Questions as asked:
        question = asked.questions[0]
        examples = " or ".join(shlex.join(answer.flags) for answer in question.answers[:2])
        raise InputError(f"{question.text} Answer with a flag, as in {examples}.") from None


def ask(text: str, flag: str, labels_by_value: Iterable[tuple[str, str]]) -> Questions:
    """Build the error for one question whose answers are values of one flag, given as (value, label) pairs."""
    return Questions([Question(text, tuple(Answer(label, (flag, value)) for value, label in labels_by_value))])
