"""Helpers for the benchmark scripts: loading sites, timing work, and writing tables into the docs."""

import argparse
import contextlib
import os
import re
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from ems_gym import Site
from ems_gym.loading.open_sites import OPEN_SITES, open_site
from ems_gym.support.files import write_atomically

ROOT = Path(__file__).resolve().parent.parent
"""The root folder of the checkout."""
OUT = ROOT / "benchmarks" / "out"
"""The folder for saved runs, agents and figures, which Git ignores."""
LOCAL_SITES = ROOT.parent / "shared" / "data" / "sites"
"""A folder next to the checkout that may hold prebuilt open sites."""

EPISODES = {
    "seattle": ("2022-03-01", 300),
    "aargau": ("2019-03-01", 300),
    "london": ("2019-01-25", 730),
    "sydney": ("2011-11-01", 152),
}
"""The first day and the number of days of each open site's benchmark episode."""


def load_site(name: str) -> Site:
    """Load a site file, "demo" or an open site. An open site is downloaded unless `LOCAL_SITES` has a copy."""
    if name == "demo":
        return Site.demo()
    source = site_argument(name)
    return open_site(source) if source in OPEN_SITES else Site.read(source)


def publish(page: str, name: str, headings: Sequence[str], rows: Iterable[Sequence[str]], write: bool) -> None:
    """Print a Markdown table and, if ``write`` is true, put it between its markers in a page of the docs."""
    table = "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])
    print(f"\n{table}\n", flush=True)
    if write:
        path = ROOT / page
        text, found = re.subn(
            rf"(<!-- {name} -->\n).*?(<!-- end -->)",
            lambda marks: f"{marks[1]}{table}\n{marks[2]}",
            path.read_text(),
            flags=re.S,
        )
        if not found:
            raise SystemExit(f"{path} has no marker <!-- {name} -->.")
        write_atomically(path, text)


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the shortest time of several calls, in seconds. That call was least disturbed by other processes."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


class Usage(NamedTuple):
    """The elapsed time, peak memory and standard output of a finished process."""

    seconds: float
    megabytes: float
    """The peak total memory of the process and its children."""
    own_megabytes: float
    """The peak memory of the main process alone."""
    printed: str


def run_python(*arguments: object) -> Usage:
    """Run Python with these arguments on this checkout's packages, and return its time, memory and output."""
    command, peaks = [sys.executable, *map(str, arguments)], np.zeros(2)
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        process = psutil.Popen(command, stdout=out, stderr=errors, cwd=ROOT, env=environment)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [one.memory_info().rss / 1e6 for one in [process, *process.children(recursive=True)]]
                peaks = np.maximum(peaks, [sum(sizes), sizes[0]])
            time.sleep(0.1)
        seconds = time.perf_counter() - began
        out.seek(0), errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()}")
        return Usage(seconds, *peaks, out.read())


def run_command(*arguments: object) -> tuple[float, float]:
    """Run an ``ems-gym`` command, and return its elapsed seconds and the peak total MB of its processes."""
    return run_python("-m", "ems_gym", *arguments)[:2]


def site_argument(name: str) -> str:
    """Return the path of a site's prebuilt local file if there is one, and otherwise the site's name."""
    local = LOCAL_SITES / f"{name}.csv.gz"
    return str(local) if local.exists() else name


def run_parts(description: str, parts: Mapping[Callable[[], Iterable[Sequence[str]]], Sequence[str]]) -> None:
    """Parse a benchmark script's command line, and print or write the selected tables.

    ``parts`` maps each function that yields a table's rows to the table's headings. The function's name is also the
    name of the table's marker in docs/benchmarks.md.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    arguments = parser.parse_args()
    for part, headings in parts.items():
        if arguments.only is None or part.__name__ in arguments.only:
            publish("docs/benchmarks.md", part.__name__, headings, list(part()), arguments.write)
