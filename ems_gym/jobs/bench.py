"""Running policies on a task of the suite."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial

from ems_gym.data.site import Site
from ems_gym.errors import InputError, Notice, checks_keywords, notify
from ems_gym.jobs.audit import audit
from ems_gym.jobs.batch import Progress
from ems_gym.jobs.compare import batch_for, open_folder, save
from ems_gym.loading.open_sites import cached_path, open_site
from ems_gym.policy import Policy
from ems_gym.results.benchmark import PUBLISHED, Benchmark
from ems_gym.results.comparison import Comparison, training_records
from ems_gym.results.training_rule import holds_torch_network, training_verdict
from ems_gym.running.agent_log import TrainingRecord
from ems_gym.running.isolation import RUNS_INTERFERE
from ems_gym.running.user_code import describe_failure
from ems_gym.suite.published import published
from ems_gym.suite.tasks import Task, task_named
from ems_gym.support.spill_file import Kept
from ems_gym.view.settings import Settings

_AUDIT_DAYS = 2
_AUDIT_CUTS = 12
_IN_SAMPLE = (
    "{task} has no unseen sites: our defaults were chosen with its days in view, so they flatter our baselines."
)
_FOR_TUNING = "The develop split is for tuning, and our defaults were chosen on it. Report the test split."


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
    """Score and audit policies on a task, and set them beside our published baselines, which are not run again.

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
        executor: Where to run instead.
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
    own = task_named(task)
    days, batch = own.days(split), batch_for(policies, seed, seeds, out, resume, jobs, executor)
    if taken := [name for name in policies if PUBLISHED.strip() in name.casefold()]:
        raise InputError(f"{taken[0]!r} would pass for one of our baselines. Give it another name.")
    sites = [open_site(name, partial(_report_download, progress, name)) for name in days]
    for site in sites:
        batch.add(Kept(site), Settings.of(**own.settings), *days[site.name])
    if batch.store:
        from ems_gym.report.page import check_tables_replaceable

        check_tables_replaceable(batch.store)
    open_folder(batch)
    comparisons = batch.run(jobs, executor, progress)

    failed = {name for one in comparisons.values() for name in one.table["error"].dropna().index}
    audits = {
        name: _verdict("failed", "It was not audited, since it failed.")
        if name in failed
        else _audited(own, sites[0], days[sites[0].name][0], policy, seed)
        for name, policy in policies.items()
    }
    records = [training_records(one) for one in comparisons.values()]
    for name in audits.keys() - failed:
        notes_of_runs = comparisons[sites[0].name].table.loc[name, "notes"]
        if RUNS_INTERFERE in notes_of_runs and audits[name]["verdict"] != "look-ahead":
            audits[name] = _verdict("depends on earlier runs", RUNS_INTERFERE)
        agents = [record for site in records for record in site[name]]
        if not agents and holds_torch_network(policies[name]):
            agents = [TrainingRecord("a network that is not run by Agent", (), is_complete=False)]
        if found := training_verdict(own, agents):
            audits[name] = _with_training_verdict(audits[name], *found)
    baselines, notes = _baselines(own, split, comparisons)
    notes += [f"{name}: {one['message']}" for name, one in audits.items() if one["verdict"] not in ("passed", "failed")]
    for text in notes:
        notify(text)
    if own.is_in_sample or split == "develop":
        notes.insert(0, _IN_SAMPLE.format(task=own.name) if own.is_in_sample else _FOR_TUNING)
    result = Benchmark(comparisons, own.name, split, audits, tuple(notes), baselines)
    save(batch, result)
    return result


def _report_download(progress: Progress | None, name: str, done: int, total: int) -> None:
    if progress:
        progress(f"downloading {name}", done / total)


def _verdict(verdict: str, message: str) -> dict[str, str]:
    return {"verdict": verdict, "message": message}


def _with_training_verdict(audited: dict[str, str], verdict: str, message: str) -> dict[str, str]:
    """Add a finding about training to an audit's result. It takes the place of a pass."""
    if audited["verdict"] == "passed":
        return _verdict(verdict, message) | {"training": verdict}
    return _verdict(audited["verdict"], f"{audited['message']} {message}") | {"training": verdict}


def _audited(task: Task, site: Site, start: str, policy: Policy, seed: int) -> dict[str, str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # the runs have said it all
        try:
            found = audit(site, policy, start=start, days=_AUDIT_DAYS, seed=seed, cuts=_AUDIT_CUTS, **task.settings)
        except Exception as error:
            return _verdict(
                "untested", f"Could not be tested: on changed data it failed with {describe_failure(error)}"
            )
    return _verdict(found.verdict, found.message)


def _baselines(task: Task, split: str, comparisons: Mapping[str, Comparison]) -> tuple[dict[str, dict], list[str]]:
    """Our published results, unless they were made on other data. Then a note says so."""
    stored = published(task, split)
    for site, facts in stored["sites"].items():
        if comparisons[site].data_sha256 != facts["data_sha256"]:
            return {}, [
                f"These are not results on {task.name}: the data of {site} is not the task's, so the baselines are "
                f"left out. Delete {cached_path(site).name} from the cache that `ems-gym data` names, and run it again."
            ]
    return stored["policies"], [] if stored["policies"] else [f"No baselines are published for the {split} split."]
