"""Do the tests bite? Apply a seeded sample of small faults, one at a time, and list those that no test notices.

The faults are Cosmic Ray's, which edits the source, and so reaches compiled kernels too. Each is tried in a copy of
the checkout. The tests nearest to its file run first, and the first failure ends the trial.
"""

import argparse
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.operator import Operator
from cosmic_ray.operators.provider import OperatorProvider

ROOT = Path(__file__).resolve().parent.parent
SOURCES = [
    "ems_gym/model",
    "ems_gym/env",
    "ems_gym/evaluation",
    "ems_gym/comparing.py",
    "ems_gym/policy.py",
    "controllers",
]
# Slips that a person could make. Others, such as a shift in place of a sum, only crash, and would flatter the tests.
OPERATORS = [
    *(f"ReplaceBinaryOperator_{swap}" for swap in ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul")),
    *(f"ReplaceComparisonOperator_{swap}" for swap in ("Lt_GtE", "LtE_Gt", "Gt_LtE", "GtE_Lt", "Eq_NotEq", "NotEq_Eq")),
    "ReplaceUnaryOperator_Delete_USub",
    "ReplaceUnaryOperator_Delete_Not",
    "ReplaceAndWithOr",
    "ReplaceOrWithAnd",
    "ReplaceTrueWithFalse",
    "ReplaceFalseWithTrue",
    "ReplaceBreakWithContinue",
    "NumberReplacer",
]
# Each package must be held by its own tests. Those of installing, the docs, the browser and the reader are left out.
TESTS = {
    "ems_gym": ["tests/model", "tests/env", "tests/evaluation", "tests/cli", "tests/releases"],
    "controllers": ["tests/controllers", "tests/releases"],
}
SECONDS_FOR_A_TEST = 150


class SwapExtremes(Operator):
    """min for max, and the reverse."""

    def mutation_positions(self, node: Any) -> Iterator[Any]:
        if node.type == "name" and re.fullmatch(r"(arg)?(min|max)(imum)?", node.value):
            yield node.start_pos, node.end_pos

    def mutate(self, node: Any, index: int) -> Any:
        node.value = node.value.replace("min", "max") if "min" in node.value else node.value.replace("max", "min")
        return node

    @classmethod
    def examples(cls) -> tuple[()]:
        return ()


@dataclass(frozen=True)
class Mutant:
    file: Path
    line: int
    operator: Operator
    occurrence: int

    def source(self, checkout: Path) -> str:
        return mutate_code((checkout / self.file).read_text(), self.operator, self.occurrence)

    def describe(self, checkout: Path) -> str:
        texts = (checkout / self.file).read_text(), self.source(checkout)
        before, after = (text.splitlines()[self.line - 1].strip() for text in texts)
        return f"{self.file}:{self.line}\n    - {before}\n    + {after}"


def all_mutants(checkout: Path, sources: list[str]) -> Iterator[Mutant]:
    operators = [SwapExtremes(), *(OperatorProvider()[name]() for name in OPERATORS)]
    for source in sources:
        for file in [checkout / source] if source.endswith(".py") else sorted((checkout / source).rglob("*.py")):
            nodes = list(ast_nodes(get_ast(file.read_text())))
            for operator in operators:
                lines = [start[0] for node in nodes for start, _ in operator.mutation_positions(node)]
                yield from (Mutant(file.relative_to(checkout), line, operator, at) for at, line in enumerate(lines))


def stages_for(file: Path, checkout: Path) -> list[list[str]]:
    """The test files in the folder that mirrors the source's, with its namesake first, and then the others."""
    place = file.with_suffix("").parts
    tests = [path for folder in TESTS[place[0]] for path in sorted((checkout / folder).rglob("test_*.py"))]
    tests.sort(key=lambda test: test.stem.removeprefix("test_") not in place)
    folder = next((name for name in reversed(place) if any(test.parent.name == name for test in tests)), None)
    near = [str(test) for test in tests if test.parent.name == folder]
    others = [str(test) for test in tests if test.parent.name != folder]
    return [stage for stage in (near, others) if stage]


def first_failure(tests: list[str], checkout: Path) -> str | None:
    """The test that failed, or what else stopped the run, or ``None`` if all passed."""
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-p", "no:cacheprovider", *tests]
    command += ["-o", f"faulthandler_timeout={SECONDS_FOR_A_TEST}", "-o", "faulthandler_exit_on_timeout=true"]
    env = os.environ | {"PYTHONPATH": str(checkout), "HYPOTHESIS_PROFILE": "unshrunk"}
    done = subprocess.run(command, cwd=checkout, env=env, capture_output=True, text=True, errors="replace")
    if done.returncode == 0:
        return None
    if failed := re.search(r"^(?:FAILED|ERROR) (\S+)", done.stdout, re.M):
        return failed[1]
    return "the time limit" if "Timeout (" in done.stderr else f"a crash with status {done.returncode}"


def trial(mutant: Mutant, clean: Path) -> str | None:
    """The copy has the clean one's compiled kernels, so only those that the fault reaches are compiled again."""
    with tempfile.TemporaryDirectory() as scratch:
        checkout = shutil.copytree(clean, Path(scratch, "checkout"))
        (checkout / mutant.file).write_text(mutant.source(clean))
        for tests in stages_for(mutant.file, checkout):
            if failure := first_failure(tests, checkout):
                return failure
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", default=SOURCES, help="files or folders to put faults in")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch, "clean")
        shutil.copytree(ROOT, clean, ignore=shutil.ignore_patterns(".*", "site", "out", "demo"))
        needed = {folder for source in arguments.sources for folder in TESTS[Path(source).parts[0]]}
        if failure := first_failure([*sorted(needed), "-n", str(arguments.jobs)], clean):
            raise SystemExit(f"Without any fault, the tests stop at {failure}.")
        possible = list(all_mutants(clean, arguments.sources))
        sample = random.Random(arguments.seed).sample(possible, min(arguments.count, len(possible)))

        def survives(mutant: Mutant) -> bool:
            failure = trial(mutant, clean)
            print(f"{mutant.describe(clean)}\n    {f'caught by {failure}' if failure else 'SURVIVED'}", flush=True)
            return failure is None

        with ThreadPoolExecutor(arguments.jobs) as pool:
            survivors = [one for one, alive in zip(sample, pool.map(survives, sample), strict=True) if alive]
        print(f"\nCaught {len(sample) - len(survivors)} of {len(sample)}, drawn from {len(possible):,}. Survivors:")
        for mutant in survivors:
            print(mutant.describe(clean))


if __name__ == "__main__":
    main()
