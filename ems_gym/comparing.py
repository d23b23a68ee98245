"""Comparing policies: the sites times the policies times the seeds, from the data to the report."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay, Settings, as_site
from ems_gym.errors import InputError, check_count
from ems_gym.evaluation import folder
from ems_gym.evaluation.bound import foresee
from ems_gym.evaluation.comparison import Comparison, Study
from ems_gym.evaluation.policy_code import fingerprint
from ems_gym.evaluation.run import Run, Task
from ems_gym.evaluation.workers import run_here, run_on, run_on_processes
from ems_gym.policy import Policy

Progress = Callable[[str, float], None]


@overload
def compare(site: Site | None, policies: Mapping[str, Policy], **options: Any) -> Comparison: ...
@overload
def compare(site: Sequence[Site], policies: Mapping[str, Policy], **options: Any) -> Study: ...
def compare(
    site: Site | Sequence[Site] | None,
    policies: Mapping[str, Policy],
    *,
    start: Date | None = None,
    days: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Comparison | Study:
    """Run each policy on the same episode, and score it between no battery and perfect foresight.

    A list of sites gives a `Study`. The episode is by default every whole day after 28 of history; ``settings`` are
    ``battery``, ``grid``, ``step``, ``information`` and ``prices``, as for the environment. Each policy runs on so many
    ``seeds`` from ``seed`` on. One that raises is shown as failed.

    Runs go to ``jobs`` local processes or to an ``executor``, with identical bills. With ``out``, each is saved as it
    ends and reused by a later call with the same data, settings and code; the folder also gets ``report.html``.
    ``progress`` is called with a policy's name and the share of its work that is done.
    """
    _check_policies(policies)
    if check_count("jobs", jobs) > 1 and executor is not None:
        raise InputError("Give either jobs or an executor (--jobs or --scheduler), not both.")
    seed_list = tuple(range(check_count("seed", seed, 0), seed + check_count("seeds", seeds)))
    several, shared = isinstance(site, list | tuple), Settings.of(**settings)
    sites = _named(list(site) if isinstance(site, list | tuple) else [site])
    blanks = {name: _blank(name, one, shared, start, days, seed_list) for name, one in sites.items()}
    work = [
        (place, name, Task(sites[place], blank.settings, blank.start, blank.days, one))
        for place, blank in blanks.items()
        for name in policies
        for one in seed_list
    ]

    store, keys = None if out is None else Path(out), [""] * len(work)
    runs: dict[int, Run] = {}
    if store:
        folder.prepare(store)
        code = {name: fingerprint(policy) for name, policy in policies.items()}
        keys = [
            folder.key_of(
                blanks[place].data_sha256, task.settings, task.start, task.days, task.seed, place, name, code[name]
            )
            for place, name, task in work
        ]
        runs = {at: found for at, key in enumerate(keys) if (found := folder.finished_run(store, key))}
    missing = [at for at in range(len(work)) if at not in runs]
    done = Counter(work[at][1] for at in runs)

    def report(name: str, share: float = 0.0) -> None:
        if progress:
            progress(name, (done[name] + share) / (len(sites) * seeds))

    for name in policies:
        report(name)
    todo = [(work[at][2], policies[work[at][1]]) for at in missing]
    if executor is not None:
        finished = run_on(executor, todo)
    elif jobs > 1:
        finished = run_on_processes(todo, jobs)
    else:
        finished = run_here(todo, lambda job, share: report(work[missing[job]][1], share))
    with closing(finished):
        for job, run in finished:
            at = missing[job]
            runs[at] = run
            if store:
                folder.save_run(store, keys[at], run)
            done[work[at][1]] += 1
            report(work[at][1])

    run_keys: folder.RunKeys = {place: {} for place in sites}
    for at, (place, name, _) in enumerate(work):
        blanks[place]._runs.setdefault(name, []).append(runs[at])
        run_keys[place].setdefault(name, []).append(keys[at])
    result = Study(blanks) if several else next(iter(blanks.values()))
    if store:
        from ems_gym.report.page import write_report

        folder.save_results(store, result, run_keys)
        write_report(store, result)
    return result


def _check_policies(policies: Mapping[str, Policy]) -> None:
    if not isinstance(policies, Mapping) or not policies:
        raise InputError("policies must map names to policies, as in {'rule': Rule()}.")
    for name, policy in policies.items():
        if not isinstance(name, str) or not isinstance(policy, Policy):
            raise InputError(
                f"{name!r} must be a name for an instance of ems_gym.Policy, such as Rule(), not for {policy!r}."
            )


def _named(sites: list[Any]) -> dict[str, Site]:
    """Sites that share a name get a number."""
    if not sites:
        raise InputError("The list of sites is empty.")
    named: dict[str, Site] = {}
    for at, site in enumerate(map(as_site, sites), 1):
        name = site.name
        while name in named:
            name = f"{name} ({at})"
        named[name] = site
    return named


def _blank(
    name: str, site: Site, settings: Settings, start: Date | None, days: int | None, seeds: tuple[int, ...]
) -> Comparison:
    """A site's episode and bound, as yet without runs."""
    replay = Replay(site, settings)
    first, days = replay.episode_days(start, days)
    settled = replace(settings, step=f"{replay.step_seconds}s")
    return Comparison(
        name,
        site.digest,
        settled,
        replay.date(first),
        days,
        seeds,
        foresee(replay, replay.episode_rows(first, days)),
        {},
    )
