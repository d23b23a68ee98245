"""What the benchmarks share: the sites, their episodes, and writing a table into the docs."""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tarfile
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
OUT = ROOT / "benchmarks" / "out"
LOCAL_SITES = ROOT.parent / "shared" / "data" / "sites"

EPISODES = {
    "seattle": ("2022-03-01", 300),
    "aargau": ("2019-03-01", 300),
    "london": ("2019-01-25", 730),
    "sydney": ("2011-11-01", 152),
}


def load_site(name: str) -> Site:
    """A site file, "demo", or an open site, which is downloaded unless a copy lies beside the checkout."""
    if name == "demo":
        return Site.demo()
    source = site_argument(name)
    return open_site(source) if source in OPEN_SITES else Site.read(source)


def publish(page: str, name: str, headings: Sequence[str], rows: Iterable[Sequence[str]], write: bool) -> None:
    """Print a table and, if asked, put it between its markers in a page of the docs."""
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
    """The shortest of several runs, which is the one least disturbed by the rest of the machine."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


class Usage(NamedTuple):
    """What a process and its children took."""

    seconds: float
    megabytes: float
    """The peak of all together."""
    own_megabytes: float
    processor_seconds: float
    printed: str


def run_python(*arguments: object, checkout: Path = ROOT, **variables: str) -> Usage:
    """Run Python on the packages of a checkout."""
    command, peaks = [sys.executable, *map(str, arguments)], np.zeros(2)
    began, used = time.perf_counter(), sum(os.times()[2:4])
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        environment = os.environ | {"PYTHONPATH": str(checkout)} | variables
        process = psutil.Popen(command, stdout=out, stderr=errors, cwd=checkout, env=environment)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [one.memory_info().rss / 1e6 for one in [process, *process.children(recursive=True)]]
                peaks = np.maximum(peaks, [sum(sizes), sizes[0]])
            time.sleep(0.1)
        seconds = time.perf_counter() - began
        out.seek(0), errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()}")
        return Usage(seconds, *peaks, sum(os.times()[2:4]) - used, out.read())


def run_command(*arguments: object) -> tuple[float, float]:
    """The seconds of an ``ems-gym`` command, and the peak MB of all its processes together."""
    return run_python("-m", "ems_gym", *arguments)[:2]


def checkout_of(commit: str) -> Path:
    folder = OUT / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def site_argument(name: str) -> str:
    local = LOCAL_SITES / f"{name}.csv.gz"
    return str(local) if local.exists() else name


def run_parts(description: str, parts: Mapping[Callable[[], Iterable[Sequence[str]]], Sequence[str]]) -> None:
    """A script's main. Each part gives the rows of a table of its own name, and comes with its headings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    arguments = parser.parse_args()
    for part, headings in parts.items():
        if arguments.only is None or part.__name__ in arguments.only:
            publish("docs/benchmarks.md", part.__name__, headings, list(part()), arguments.write)
