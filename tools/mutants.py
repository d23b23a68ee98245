"""Mutation testing: apply a seeded sample of small faults, one at a time, and list those that no test notices.

Half of the sample are operator faults and half are domain faults; ``faults.py`` defines both. They edit the source, and
so reach compiled kernels too. Each is tried in a copy of the checkout. The tests nearest to its file run first, and the
first failure ends the trial.
"""

import argparse
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from faults import Fault, domain_faults, operator_faults

ROOT = Path(__file__).resolve().parent.parent
_PACKAGES = ("model", "data", "billing", "view", "env", "foresight", "running", "results", "jobs")
SOURCES = [*(f"ems_gym/{name}" for name in (*_PACKAGES, "policy.py", "importing/readers/urdb.py")), "controllers"]
# Each package must be held by its own tests. Those of installing, the docs and the browser are left out.
TESTS = {
    "ems_gym": [f"tests/{name}" for name in (*_PACKAGES, "cli", "releases", "importing/test_urdb.py")],
    "controllers": ["tests/controllers", "tests/releases"],
}
SECONDS_FOR_A_TEST = 150


class Mutant(NamedTuple):
    """A fault, and the file that it goes into."""

    file: Path
    fault: Fault

    def describe(self, checkout: Path) -> str:
        texts = (checkout / self.file).read_text(), self.fault.apply()
        before, after = (text.splitlines()[self.fault.line - 1].strip() for text in texts)
        return f"{self.file}:{self.fault.line} ({self.fault.kind})\n    - {before}\n    + {after}"


def python_files(checkout: Path, paths: list[str], pattern: str = "*.py") -> list[Path]:
    """The files among ``paths``, and those that match ``pattern`` within the folders among them."""
    groups = ([checkout / path] if path.endswith(".py") else sorted((checkout / path).rglob(pattern)) for path in paths)
    return [file for group in groups for file in group]


def draw_sample(checkout: Path, sources: list[str], count: int, seed: int, only_domain: bool) -> list[Mutant]:
    """Draw half from the domain faults, which are far fewer, and the rest from the operator faults."""
    rng, sample = random.Random(seed), list[Mutant]()
    for find, total in (
        ((domain_faults, count),) if only_domain else ((domain_faults, count // 2), (operator_faults, count))
    ):
        files = python_files(checkout, sources)
        possible = [Mutant(file.relative_to(checkout), fault) for file in files for fault in find(file.read_text())]
        sample += rng.sample(possible, min(total - len(sample), len(possible)))
    return sample


def stages_for(file: Path, checkout: Path) -> list[list[str]]:
    """Two lists of test files: those named after the source file or its folders, and then all the others."""
    place = file.with_suffix("").parts
    tests = python_files(checkout, TESTS[place[0]], "test_*.py")
    namesakes = [test for test in tests if test.stem.removeprefix("test_") in place]
    folder = next((name for name in reversed(place) if any(test.parent.name == name for test in tests)), None)
    near = list(dict.fromkeys(namesakes + [test for test in tests if test.parent.name == folder]))
    return [list(map(str, stage)) for stage in (near, [test for test in tests if test not in near]) if stage]


def first_failure(tests: list[str], checkout: Path) -> str | None:
    """The test that failed, or what else stopped the run, or ``None`` if all passed."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "-q",
        "--tb=no",
        "-p",
        "no:cacheprovider",
        "-m",
        "not long",
        *tests,
    ]
    command += ["-o", f"faulthandler_timeout={SECONDS_FOR_A_TEST}", "-o", "faulthandler_exit_on_timeout=true"]
    env = os.environ | {"PYTHONPATH": str(checkout), "HYPOTHESIS_PROFILE": "unshrunk"}
    done = subprocess.run(command, cwd=checkout, env=env, capture_output=True, text=True, errors="replace")
    if done.returncode == 0:
        return None
    if failed := re.search(r"^(?:FAILED|ERROR) (\S+)", done.stdout, re.M):
        return failed[1]
    return "the time limit" if "Timeout (" in done.stderr else f"a crash with status {done.returncode}"


def copy_checkout(source: Path, scratch: Path) -> Path:
    """Copy a checkout into a scratch folder, with a link to the measured data beside it."""
    (scratch / "shared").symlink_to(ROOT.parent / "shared")
    return shutil.copytree(source, scratch / "checkout", ignore=shutil.ignore_patterns(".*", "site", "out", "demo"))


def trial(mutant: Mutant, clean: Path) -> str | None:
    """The copy has the clean one's compiled kernels, so only those that the fault reaches are compiled again."""
    with tempfile.TemporaryDirectory() as scratch:
        checkout = copy_checkout(clean, Path(scratch))
        (checkout / mutant.file).write_text(mutant.fault.apply())
        for tests in stages_for(mutant.file, checkout):
            if failure := first_failure(tests, checkout):
                return failure
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", default=SOURCES, help="files or folders to put faults in")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only-domain", action="store_true", help="draw no operator faults")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        clean = copy_checkout(ROOT, Path(scratch))
        needed = {folder for source in arguments.sources for folder in TESTS[Path(source).parts[0]]}
        if failure := first_failure([*sorted(needed), "-n", str(arguments.jobs)], clean):
            raise SystemExit(f"Without any fault, the tests stop at {failure}.")
        sample = draw_sample(clean, arguments.sources, arguments.count, arguments.seed, arguments.only_domain)

        def survives(mutant: Mutant) -> bool:
            failure = trial(mutant, clean)
            print(f"{mutant.describe(clean)}\n    {f'caught by {failure}' if failure else 'SURVIVED'}", flush=True)
            return failure is None

        with ThreadPoolExecutor(arguments.jobs) as pool:
            survivors = [one for one, alive in zip(sample, pool.map(survives, sample), strict=True) if alive]
        missed = Counter(mutant.fault.kind for mutant in survivors)
        for kind, count in Counter(mutant.fault.kind for mutant in sample).items():
            print(f"{kind}: caught {count - missed[kind]} of {count}")
        print(f"\nCaught {len(sample) - len(survivors)} of {len(sample)}. Survivors:")
        for mutant in survivors:
            print(mutant.describe(clean))


if __name__ == "__main__":
    main()
