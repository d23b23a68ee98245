"""Run policies and print the result, for the ``compare``, ``tune`` and ``bench`` commands."""

import json
import logging
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, redirect_stdout
from typing import Any

import typer
from rich.console import Console

from ems_gym.cli.loading import load_sites
from ems_gym.cli.options import ComparisonOptions, EpisodeOptions, ExecutionOptions
from ems_gym.cli.progress import progress_bars
from ems_gym.errors import InputError, Notice, notify
from ems_gym.jobs.compare import compare
from ems_gym.policy import Policy
from ems_gym.report.terminal import show
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study, comparisons_in
from ems_gym.running.specs import load_policy
from ems_gym.support.files import decode_file_name


def run_policies(
    names: list[str] | None, specs: list[str], setup: EpisodeOptions, run_options: ComparisonOptions
) -> Comparison | Study:
    """Load the sites and policies named on the command line, run `compare` on them, and return its result."""
    policies = build_policies(specs)
    sites, settings = load_sites(names, setup)
    site = sites if len(names or []) > 1 else next(sites)
    with execution_context(run_options) as options:
        return compare(site, policies, start=run_options.start, days=run_options.days, **options, **settings)


def build_policies(specs: list[str]) -> dict[str, Policy]:
    """Build a policy from each ``-c`` specification, and return them keyed by name. Warn about duplicates."""
    with redirect_stdout(sys.stderr):
        policies = {decode_file_name(spec): load_policy(spec) for spec in specs}
    if len(policies) < len(specs):
        notify("A policy is given twice, and is run once. For repeats, use --seeds.")
    return policies


@contextmanager
def execution_context(execution: ExecutionOptions) -> Iterator[dict[str, Any]]:
    """Open the progress bars and any Dask cluster, and yield the keyword arguments shared by `compare` and `bench`.

    On Ctrl-C, print how to continue and exit with status 130.
    """
    given = {name: getattr(execution, name) for name in ("seed", "seeds", "out", "resume", "jobs")}
    try:
        with _dask_executor(execution.scheduler) as executor, progress_bars() as report, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Reused ", Notice)  # `print_result` reports the count, even 0
            yield given | {"executor": executor, "progress": report}
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        if execution.out:
            print(
                "The same command continues from the finished runs. For your own code, add --resume.", file=sys.stderr
            )
        raise typer.Exit(130) from None


def print_result(result: Comparison | Study, execution: ExecutionOptions) -> None:
    """Print a comparison's result as a table or JSON, report failed policies, and exit with an error if any failed.

    The exit status is 2 if every failure is an `InputError`, and otherwise 1.
    """
    if execution.json:
        print(json.dumps(result.summary(), indent=1, allow_nan=False))
    else:
        show(result, Console(highlight=False))
    if execution.out:
        reused = sum(comparison.reused_runs for comparison in comparisons_in(result))
        runs = sum(len(comparison.seeds) * len(comparison.ranking) for comparison in comparisons_in(result))
        print(f"Reused {reused} of {runs} runs. The report is {execution.out / 'report.html'}", file=sys.stderr)
    errors = [
        (name, error)
        for comparison in comparisons_in(result)
        for name, error in comparison.table["error"].dropna().items()
    ]
    for name, text in _tracebacks(result).items():
        print(f"Where {name} failed:\n{text}", file=sys.stderr)
    if execution.json:
        for name, error in errors:
            print(f"{name} failed with {error}", file=sys.stderr)
    if errors:
        raise typer.Exit(2 if all(error.startswith(InputError.__name__) for _, error in errors) else 1)


def _tracebacks(result: Comparison | Study) -> dict[str, str]:
    """Return the traceback of each policy that failed with an error other than `InputError`, keyed by policy name."""
    rows = [item for comparison in comparisons_in(result) for item in comparison.summary()["controllers"].items()]
    return {name: row["traceback"] for name, row in rows if row["error"] and not row["error"].startswith("InputError")}


@contextmanager
def _dask_executor(address: str | None) -> Iterator[Executor | None]:
    """Connect to the Dask scheduler at an address and yield its executor, or yield ``None`` if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install the extra ems-gym[dask]: in a checkout, pip install '.[dask]'."
        ) from None
    for logger in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)  # silence long logs about a lost scheduler
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Start one with `dask scheduler`.") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for workers: start them with `dask worker {address}`.", file=sys.stderr)
        yield client.get_executor(pure=False)
