"""What ``compare``, ``tune`` and ``bench`` share: run the policies, and print the result."""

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

from ems_gym.cli.loading import load
from ems_gym.cli.options import Running, Setup, Working
from ems_gym.cli.progress import progress_bars
from ems_gym.errors import InputError, Notice, notify
from ems_gym.jobs.compare import compare
from ems_gym.policy import Policy
from ems_gym.report.terminal import show
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study, comparisons_in
from ems_gym.running.specs import load_policy
from ems_gym.support.files import readable


def run_policies(names: list[str] | None, specs: list[str], setup: Setup, running: Running) -> Comparison | Study:
    policies = built(specs)
    sites, settings = load(names, setup)
    site = sites if len(names or []) > 1 else next(sites)
    with at_work(running) as options:
        return compare(site, policies, start=running.start, days=running.days, **options, **settings)


def built(specs: list[str]) -> dict[str, Policy]:
    with redirect_stdout(sys.stderr):
        policies = {readable(spec): load_policy(spec) for spec in specs}
    if len(policies) < len(specs):
        notify("A policy is given twice, and is run once. For repeats, use --seeds.")
    return policies


@contextmanager
def at_work(running: Working) -> Iterator[dict[str, Any]]:
    """The options that `compare` and `bench` share, with the cluster and the progress bars open."""
    given = {name: getattr(running, name) for name in ("seed", "seeds", "out", "resume", "jobs")}
    try:
        with _cluster(running.scheduler) as executor, progress_bars() as report, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Reused ", Notice)  # `finish` says so, also of none
            yield given | {"executor": executor, "progress": report}
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        if running.out:
            print(
                "The same command continues from the finished runs. For your own code, add --resume.", file=sys.stderr
            )
        raise typer.Exit(130) from None


def finish(result: Comparison | Study, running: Working) -> None:
    """Print the result. The exit status is 2 if a policy refused its input, and 1 if one failed otherwise."""
    if running.json:
        print(json.dumps(result.summary(), indent=1, allow_nan=False))
    else:
        show(result, Console(highlight=False))
    if running.out:
        reused = sum(one.reused_runs for one in comparisons_in(result))
        runs = sum(len(one.seeds) * len(one.ranking) for one in comparisons_in(result))
        print(f"Reused {reused} of {runs} runs. The report is {running.out / 'report.html'}", file=sys.stderr)
    errors = [(name, error) for one in comparisons_in(result) for name, error in one.table["error"].dropna().items()]
    for name, text in _tracebacks(result).items():
        print(f"Where {name} failed:\n{text}", file=sys.stderr)
    if running.json:
        for name, error in errors:
            print(f"{name} failed with {error}", file=sys.stderr)
    if errors:
        raise typer.Exit(2 if all(error.startswith(InputError.__name__) for _, error in errors) else 1)


def _tracebacks(result: Comparison | Study) -> dict[str, str]:
    """One for each policy that failed, other than by refusing its input."""
    rows = [item for one in comparisons_in(result) for item in one.summary()["controllers"].items()]
    return {name: row["traceback"] for name, row in rows if row["error"] and not row["error"].startswith("InputError")}


@contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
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
        logging.getLogger(logger).setLevel(logging.CRITICAL)  # they would log a lost scheduler at length
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Start one with `dask scheduler`.") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for workers: start them with `dask worker {address}`.", file=sys.stderr)
        yield client.get_executor(pure=False)
