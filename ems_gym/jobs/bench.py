"""Running policies on a task of the benchmark suite."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial

import numpy as np

from ems_gym.data.site import Site
from ems_gym.errors import InputError, Notice, checks_keywords, notify
from ems_gym.jobs.audit import audit
from ems_gym.jobs.batch import Progress
from ems_gym.jobs.compare import build_runner, prepare_result_folder, save_results_and_report
from ems_gym.loading.open_sites import cached_site_path, open_site
from ems_gym.policy import Policy
from ems_gym.results.benchmark import PUBLISHED_SUFFIX, Benchmark
from ems_gym.results.comparison import Comparison, training_records
from ems_gym.results.training_rule import holds_torch_network, training_verdict
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.isolation import RUNS_INTERFERE_NOTE
from ems_gym.running.user_code import describe_failure
from ems_gym.suite.published import published
from ems_gym.suite.tasks import Task, task_named
from ems_gym.support.spill_file import StoredValue
from ems_gym.view.settings import Settings

_AUDIT_DAYS = 2
"""The length, in days, of the episode on which the benchmark audits each policy for look-ahead."""
_AUDIT_CUTS = 12
"""The number of cut points at which the benchmark's look-ahead audit alters the future data."""
_IN_SAMPLE_NOTE = (
    "{task} has no unseen sites: our defaults were chosen with its days in view, so they flatter our baselines."
)
"""The template of the note that warns that a task's days were used to choose the baselines' default settings."""
_DEVELOP_SPLIT_NOTE = "The develop split is for tuning, and our defaults were chosen on it. Report the test split."
"""The note that warns that results on a benchmark's develop split are for tuning, and should not be reported."""


@checks_keywords
def bench(
    task: str,
    policies: Mapping[str, Policy],
    split: str = "test",
    *,
    seed: int = 0,
    seeds: int = 1,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Benchmark:
    """Score and audit policies on a benchmark task, and rank them with the published baselines, which are not rerun.

    The task fixes the sites, the days and every episode setting. Its sites download on first use.

    Args:
        task: Such as "homes-v1". ``ems-gym bench`` lists them.
        policies: The policies by name, as for `compare`.
        split: "test", for the score that you report, or "develop", for tuning.
        seed: The first seed that is given to the policies.
        seeds: How many seeds to run each policy on.
        out: A folder for all that `compare` saves, and for ``benchmark.json``, ``benchmark.md`` and ``benchmark.tex``.
        resume: Also reuse saved runs that involve your own code, as for `compare`.
        jobs: How many local processes to run on.
        executor: An executor to run on instead of local processes.
        progress: Called with a policy's name and the share of its work that is done.

    Returns:
        A `Study` that also has the ``leaderboard``.

    Raises:
        InputError: If an argument cannot be used, or a site cannot be downloaded.

    Examples:
        >>> from controllers import Rule
        >>> from ems_gym import bench
        >>> bench("homes-v1", {"mine": Rule()}, jobs=2).leaderboard.loc["mine", "audit"]  # doctest: +SKIP
        'passed'
    """
    definition = task_named(task)
    days, runner = definition.days(split), build_runner(policies, seed, seeds, out, resume, jobs, executor)
    if reserved_names := [name for name in policies if PUBLISHED_SUFFIX.strip() in name.casefold()]:
        raise InputError(f"{reserved_names[0]!r} would pass for one of our baselines. Give it another name.")
    sites = [open_site(name, partial(_report_download, progress, name)) for name in days]
    for site in sites:
        runner.add(StoredValue(site), Settings.of(**definition.settings), *days[site.name])
    if runner.store:
        from ems_gym.report.page import check_tables_replaceable

        check_tables_replaceable(runner.store)
    prepare_result_folder(runner)
    comparisons = runner.run(jobs, executor, progress)

    failed = {name for comparison in comparisons.values() for name in comparison.table["error"].dropna().index}
    audits = {
        name: _audit_entry("failed", "It was not audited, since it failed.")
        if name in failed
        else _audit_policy(definition, sites[0], days[sites[0].name][0], policy, seed)
        for name, policy in policies.items()
    }
    records = [training_records(comparison) for comparison in comparisons.values()]
    for name in audits.keys() - failed:
        notes_of_runs = comparisons[sites[0].name].table.loc[name, "notes"]
        if RUNS_INTERFERE_NOTE in notes_of_runs and audits[name]["verdict"] != "look-ahead":
            audits[name] = _audit_entry("depends on earlier runs", RUNS_INTERFERE_NOTE)
        agents = [record for site in records for record in site[name]]
        if not agents and holds_torch_network(policies[name]):
            agents = [TrainingRecord("a network that is not run by Agent", (), is_complete=False)]
        if training_finding := training_verdict(definition, agents):
            audits[name] = _with_training_verdict(audits[name], *training_finding)
    baselines, notes = _load_baselines(definition, split, comparisons)
    notes += [
        f"{name}: {entry['message']}" for name, entry in audits.items() if entry["verdict"] not in ("passed", "failed")
    ]
    for text in notes:
        notify(text)
    if definition.is_in_sample or split == "develop":
        notes.insert(
            0, _IN_SAMPLE_NOTE.format(task=definition.name) if definition.is_in_sample else _DEVELOP_SPLIT_NOTE
        )
    intervals = {name: _replan_hours(policy) for name, policy in policies.items()}
    result = Benchmark(comparisons, definition.name, split, audits, tuple(notes), baselines, intervals)
    save_results_and_report(runner, result)
    return result


def _replan_hours(policy: Policy) -> float | None:
    """Return a policy's ``replan_hours`` attribute if it is a positive number, and otherwise ``None``."""
    hours = getattr(policy, "replan_hours", None)
    return float(hours) if isinstance(hours, int | float | np.number) and 0 < hours < np.inf else None


def _report_download(progress: Progress | None, name: str, done: int, total: int) -> None:
    """Pass the downloaded share of a site's data file to the progress callback, if there is one."""
    if progress:
        progress(f"downloading {name}", done / total)


def _audit_entry(verdict: str, message: str) -> dict[str, str]:
    """Return an audit result as a dict with the keys ``verdict`` and ``message``."""
    return {"verdict": verdict, "message": message}


def _with_training_verdict(entry: dict[str, str], verdict: str, message: str) -> dict[str, str]:
    """Return an audit result with a finding about training data added. The finding replaces a "passed" verdict."""
    if entry["verdict"] == "passed":
        return _audit_entry(verdict, message) | {"training": verdict}
    return _audit_entry(entry["verdict"], f"{entry['message']} {message}") | {"training": verdict}


def _audit_policy(task: Task, site: Site, start: str, policy: Policy, seed: int) -> dict[str, str]:
    """Run the benchmark's short look-ahead audit on a policy, and return its verdict and message as a dict.

    If the policy raises an exception, the verdict is "untested".
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the scored runs have already issued these notices
        try:
            result = audit(site, policy, start=start, days=_AUDIT_DAYS, seed=seed, cuts=_AUDIT_CUTS, **task.settings)
        except Exception as error:
            return _audit_entry(
                "untested", f"Could not be tested: on changed data it failed with {describe_failure(error)}"
            )
    return _audit_entry(result.verdict, result.message)


def _load_baselines(task: Task, split: str, comparisons: Mapping[str, Comparison]) -> tuple[dict[str, dict], list[str]]:
    """Return a task's published baseline results and any notes; no baselines if a site's data hash differs."""
    stored = published(task, split)
    for site, record in stored["sites"].items():
        if comparisons[site].data_sha256 != record["data_sha256"]:
            return {}, [
                f"These are not results on {task.name}: the data of {site} is not the task's, so the baselines are "
                f"left out. Delete {cached_site_path(site).name} from the cache that `ems-gym data` names, and "
                "run it again."
            ]
    return stored["policies"], [] if stored["policies"] else [f"No baselines are published for the {split} split."]
