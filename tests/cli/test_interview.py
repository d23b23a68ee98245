"""``ems-gym import`` on a terminal."""

import io
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ems_gym import Site
from ems_gym.cli import interview
from tests.helpers import cli
from tests.importing.files import INDEX, SUN, A, run_import, save


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def type_in(monkeypatch):
    def type_in(*replies):
        monkeypatch.setattr(interview, "has_terminal", lambda: True)
        monkeypatch.setattr(sys, "stdin", io.StringIO("".join(f"{reply}\n" for reply in replies)))

    return type_in


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_real_terminal_is_asked_and_the_printed_command_repeats_the_import():
    save({"GC": A, "GG": SUN}, "my meter.csv")
    keyboard, terminal = os.openpty()
    command = [sys.executable, "-m", "ems_gym", "import", "my meter.csv", "--price", "0.2", "-o", "site.csv"]
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        os.write(keyboard, b"1\n\n\noslo\nkW\nkW\ny\n")
        screen = b""
        try:
            while chunk := os.read(keyboard, 4096):
                screen += chunk
        except OSError:  # Linux reports the end of the process in this way
            pass
        os.close(keyboard)
    lines = screen.decode().splitlines()
    assert process.returncode == 0, lines
    assert any(line.startswith("2024-02") and f"{A[48:].sum():.1f}" in line for line in lines)
    written = Path("site.csv").read_bytes()
    Path("site.csv").unlink()
    assert cli(*shlex.split(next(line for line in lines if line.startswith("ems-gym import")))[1:]).status == 0
    assert Path("site.csv").read_bytes() == written
    site = Site.read("site.csv")
    np.testing.assert_allclose(site.frame[["load_kw", "pv_kw"]].T, [A, SUN])


@pytest.mark.parametrize("replies", [("kW", "n"), ("kW",), ()])
def test_nothing_is_written_unless_the_totals_are_confirmed(replies, type_in):
    type_in(*replies)
    result = run_import(save({"Load": A}))
    assert (result.status != 0, Path("site.csv").exists()) == (True, False)
    assert ("--unit load=kW\n" in result.out) == bool(replies)


def test_a_reply_that_fits_no_answer_or_several_is_asked_again(type_in):
    type_in("99", "gives", "0", "4", "y")
    result = run_import(save({"Load": 1000 * A}))
    assert (result.status, result.out.count("Give a number")) == (0, 3)


def test_filling_gaps_is_one_of_the_questions(type_in):
    type_in("fill", "")
    result = run_import(save({"Load kW": np.delete(A, range(30, 36))}, index=INDEX.delete(range(30, 36))))
    assert "site.csv --fill\n" in result.out
    assert Site.read("site.csv").frame["load_kw"].tolist()[30:36] == A[6:12].tolist()


def test_without_questions_or_without_a_terminal_nothing_is_read_from_the_input(type_in, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("1\ny\n"))
    assert (run_import(save({"Load": A})).status, sys.stdin.tell()) == (2, 0)
    type_in("n")
    assert (run_import(save({"Load kW": A})).status, sys.stdin.tell()) == (0, 0)
