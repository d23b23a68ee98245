"""Asking the importer's questions on a terminal, one at a time."""

import sys
from collections.abc import Sequence

import typer

from ems_gym.importing.inference.flags import column_named_by
from ems_gym.importing.questions import Answer, Question

_ANSWERS_SHOWN = 10
"""The number of a question's answers that are listed before the user asks for more."""


def has_terminal() -> bool:
    """Return whether a person can see questions and answer them: both input and output are a terminal."""
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))


def ask_each(questions: Sequence[Question]) -> list[Answer]:
    """Ask each question in turn, and return the answers. A column that has been chosen is not offered again."""
    chosen: list[Answer] = []
    for question in questions:
        taken = set(map(column_named_by, chosen)) - {None}
        answers = [answer for answer in question.answers if column_named_by(answer) not in taken]
        is_settled = len(answers) == 1 < len(question.answers)
        chosen.append(answers[0] if is_settled else _ask(question.text, answers or question.answers))
    return chosen


def _ask(text: str, answers: Sequence[Answer]) -> Answer:
    """Ask one question until the user gives an answer's number, or words that fit only one answer."""
    print(f"\n{text}")
    shown = range(min(len(answers), _ANSWERS_SHOWN))
    _print_answers(answers, shown)
    if len(answers) > len(shown):
        print(f"  There are {len(answers) - len(shown)} more. Type a word to search them, or 'all'.")
    while True:
        reply = typer.prompt("Your answer", default="1").strip()
        if reply.isdecimal() and len(reply) < 9 and 1 <= int(reply) <= len(answers):
            return answers[int(reply) - 1]
        words = [] if reply == "all" else reply.lower().replace("_", " ").split()
        exact = [
            index
            for index, answer in enumerate(answers)
            if reply.lower() == answer.flags[-1].rpartition("=")[2].lower()
        ]
        fitting = exact or [
            index for index, answer in enumerate(answers) if all(word in answer.label.lower() for word in words)
        ]
        if len(fitting) == 1 and (exact or not reply.isdecimal()):
            print(f"  Taken as: {answers[fitting[0]].label}")
            return answers[fitting[0]]
        _print_answers(answers, fitting)
        print(f"  Give a number from 1 to {len(answers)}.")


def _print_answers(answers: Sequence[Answer], indices: Sequence[int]) -> None:
    """Print the labels of some answers, each with the number that chooses it."""
    for index in indices:
        print(f"  {index + 1:>2}. {answers[index].label}")
