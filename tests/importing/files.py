"""Made-up readings, and helpers that write and read them in the current folder."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ems_gym import InputError, Questions, read_export
from tests.helpers import cli

INDEX = pd.date_range("2024-01-30", periods=96, freq="h", name="Time")
A, B, C = np.random.default_rng(0).uniform(0.1, 2, (3, len(INDEX))).round(3)
SUN = np.where((INDEX.hour > 8) & (INDEX.hour < 16), B, 0)


def save(values, name="a.csv", index=INDEX, above=""):
    Path(name).write_text(above + pd.DataFrame(values, index).to_csv())
    return name


def write(text, name="a.csv", encoding="utf-8"):
    Path(name).write_bytes((text if isinstance(text, str) else "\n".join(text)).encode(encoding))
    return name


def read(paths, tz="Europe/Paris", **hints):
    with warnings.catch_warnings(record=True, action="always") as said:
        return read_export(paths, tz, **hints), " ".join(str(one.message) for one in said)


def run_import(*words):
    return cli("import", *words, "--tz", "Europe/Paris", "--price", 0.2, "-o", "site.csv")


def questions_of(paths, tz="Europe/Paris", **hints):
    with pytest.raises(Questions) as asked:
        read(paths, tz, **hints)
    return asked.value.questions


def answer_all(paths, tz="Europe/Paris", prefer=(), rounds=3):
    """Read files by choosing the first answer whose label has one of the preferred texts, or else the first of all."""
    answers = []
    for _ in range(rounds):
        try:
            return read(paths, tz, answers=answers)[0], answers
        except Questions as asked:
            for question in asked.questions:
                fitting = [answer for answer in question.answers if any(text in answer.label for text in prefer)]
                answers.append((fitting or question.answers)[0])
    return read(paths, tz, answers=answers)[0], answers


def assert_every_answer_makes_progress(paths, tz="Europe/Paris", most=None):
    """Give each answer alone, in each round that the likeliest answers lead to. Return how many were tried."""

    def asked_after(answers):
        try:
            read(paths, tz, answers=answers)
        except InputError as error:
            return getattr(error, "questions", [])
        return []

    earlier, tried = [], 0
    while questions := asked_after(earlier):
        for question in questions:
            assert len({answer.flags for answer in question.answers}) == len(question.answers)
            for answer in question.answers[:: 1 + len(question.answers) // most if most else 1]:
                assert question.text not in [again.text for again in asked_after([*earlier, answer])], answer
                tried += 1
        earlier += [question.answers[0] for question in questions]
    return tried
