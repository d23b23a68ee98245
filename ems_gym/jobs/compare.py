"""`compare`, which runs every combination of site, policy and seed, scores the runs and writes the report."""

import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import TypedDict, TypeGuard, Unpack, overload

import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.env.replay import GivenSite, as_site
from ems_gym.errors import InputError, check_bool, check_count, checks_keywords
from ems_gym.jobs.batch import ComparisonRunner, Progress
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.policy import Policy
from ems_gym.results import folder
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study
from ems_gym.support.clock import Date
from ems_gym.support.spill_file import SpillFile, StoredValue, store_value
from ems_gym.view.settings import Control, Information, Prices, Settings, Step


class _CompareKeywords(TypedDict, total=False):
    """The types of the keyword arguments of `compare`, shared by its two overloads."""

    start: Date | None
    days: int | None
    seed: int
    seeds: int
    out: str | os.PathLike[str] | None
    resume: bool
    jobs: int
    executor: Executor | None
    progress: Progress | None
    battery: Battery | None
    grid: Grid | None
    step: Step | None
    information: Information | None
    prices: Prices | None
    tariff: Tariff | None
    control: Control | None


@overload
def compare(  # type: ignore[overload-overlap]
    site: GivenSite | None,
    policies: Mapping[str, Policy],
    **options: Unpack[_CompareKeywords],
) -> Comparison: ...
@overload
def compare(
    site: Iterable[GivenSite], policies: Mapping[str, Policy], **options: Unpack[_CompareKeywords]
) -> Study: ...
@checks_keywords
def compare(
    site: GivenSite | Iterable[GivenSite] | None,
    policies: Mapping[str, Policy],
    *,
    start: Date | None = None,
    days: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
    tariff: Tariff | None = None,
    control: Control | None = None,
) -> Comparison | Study:
    """Run each policy on the same episode, and score it between no battery (0) and perfect foresight (1).

    Args:
        site: A site, a list or a generator of sites, or ``None`` for the synthetic ``Site.demo()``. With a generator
            and ``out``, only a few sites are in memory at once.
        policies: The policies by name. Each run gets a copy. One that raises is shown as failed; the others are kept.
        start: The first date. By default, the one after 28 days of history, or after half the data.
        days: The episode's length in days. By default, every whole day that is left.
        seed: The first seed that is given to the policies.
        seeds: How many seeds to run each policy on.
        out: A folder for the results and ``report.html``. Each run is saved as it ends. A later call with the same
            data and settings reuses the runs of built-in policies and saved agents, and a `Notice` says how many.
        resume: Also reuse saved runs that involve your own code. You confirm that the code and its data are unchanged.
        jobs: How many local processes to run on. Bills are the same however they are run.
        executor: An executor to run on instead, such as a Dask client's ``get_executor(pure=False)``.
        progress: Called with a policy's name and the share of its work that is done.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which shows a step's load before it.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.
        tariff: The contract. By default, the site's own prices and no other charge.
        control: "power", the default, holds a fixed power for each step. "band" follows the meter within limits.

    Returns:
        A `Comparison` for one site, and a `Study` for a list or a generator.

    Raises:
        InputError: If an argument cannot be used, or the episode is not within the data.

    Examples:
        >>> from controllers import MPC, Rule
        >>> from ems_gym import Battery, Site, compare
        >>> result = compare(Site.demo(), {"rule": Rule(), "mpc": MPC()}, days=7, battery=Battery(capacity_kwh=5))
        >>> result.table["score"].between(0, 1).to_dict()
        {'rule': True, 'mpc': True}
    """
    runner = build_runner(policies, seed, seeds, out, resume, jobs, executor)
    settings = Settings.of(
        battery=battery, grid=grid, step=step, information=information, prices=prices, tariff=tariff, control=control
    )
    for stored_site in _store_sites(site, on_disk=out is not None):
        runner.add(stored_site, settings, start, days)
    if not len(runner):
        raise InputError("The list of sites is empty.")
    prepare_result_folder(runner)
    comparisons = runner.run(jobs, executor, progress)
    result = Study(comparisons) if _is_site_collection(site) else next(iter(comparisons.values()))
    save_results_and_report(runner, result)
    return result


def build_runner(
    policies: Mapping[str, Policy],
    seed: int,
    seeds: int,
    out: str | os.PathLike[str] | None,
    resume: bool,
    jobs: int,
    executor: Executor | None,
) -> ComparisonRunner:
    """Validate the options that `compare` and `bench` share, and return a `ComparisonRunner` without any sites."""
    _check_policies(policies)
    if check_count("jobs", jobs) > 1 and executor is not None:
        raise InputError("Give either jobs or an executor (--jobs or --scheduler), not both.")
    if check_bool("resume", resume) and out is None:
        raise InputError("Resuming needs the folder with the saved runs. Give it with --out (out= in Python).")
    seed_list = tuple(range(check_count("seed", seed, 0), seed + check_count("seeds", seeds)))
    return ComparisonRunner(policies, seed_list, None if out is None else Path(out), resume)


def prepare_result_folder(runner: ComparisonRunner) -> None:
    """Check that a comparison's result folder, if it has one, may be overwritten, and mark it as unfinished."""
    if runner.store:
        from ems_gym.report.page import check_replaceable

        check_replaceable(runner.store, folder.load_summary(runner.store))
        folder.mark_unfinished(runner.store)


def save_results_and_report(runner: ComparisonRunner, result: Comparison | Study) -> None:
    """Write a comparison's results and its HTML report to its result folder, if it has one."""
    if runner.store:
        from ems_gym.report.page import write_report

        folder.save_results(runner.store, result, runner.keys)
        write_report(runner.store, result)


def _is_site_collection(site: object) -> TypeGuard[Iterable[Site]]:
    """Return whether the ``site`` argument is an iterable of sites, as opposed to one site, path, dict or table."""
    return isinstance(site, Iterable) and not isinstance(site, str | bytes | Mapping | pd.DataFrame)


def _store_sites(site: object, on_disk: bool) -> Iterator[StoredValue[Site]]:
    """Yield each given site in a storage wrapper, spilling those from a generator to disk if ``on_disk`` is set.

    The sites of a list or tuple stay in memory, because the caller holds them anyway.
    """
    shelf = SpillFile() if on_disk and _is_site_collection(site) and not isinstance(site, list | tuple) else None
    for given in site if _is_site_collection(site) else [site]:
        yield store_value(as_site(given), shelf)


def _check_policies(policies: Mapping[str, Policy]) -> None:
    """Raise `InputError` unless the argument is a non-empty mapping from names to `Policy` instances."""
    if not isinstance(policies, Mapping) or not policies:
        raise InputError("policies must map names to policies, as in {'rule': Rule()}.")
    for name, policy in policies.items():
        if not isinstance(name, str) or not isinstance(policy, Policy):
            raise InputError(
                f"{name!r} must be a name for an instance of ems_gym.Policy, such as Rule(), not for {policy!r}. "
                "For a function from an observation to an action, use controllers.Agent(function)."
            )
