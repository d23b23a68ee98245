"""``ems-gym bench``."""

import json
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ems_gym.cli.options import POLICY_HELP, Working, grouped
from ems_gym.errors import InputError


@grouped
def command(
    task: Annotated[str | None, Argument(metavar="[TASK]", help="Such as homes-v1.", show_default=False)] = None,
    controller: Annotated[
        list[str] | None, Option("--controller", "-c", help=f"{POLICY_HELP} Repeat it for more.")
    ] = None,
    split: Annotated[str, Option(help="test, for the score that you report, or develop, for tuning.")] = "test",
    *,
    working: Working,
) -> None:
    """Score and audit policies on a fixed task, beside our published baselines.

    Without a task it lists them, and without -c it shows the baselines. It exits with 1 if a policy looks ahead,
    or if an agent was trained on the scored days or later ones.
    """
    if task is None or not controller:
        if controller or working != Working(json=working.json):
            raise InputError("Name a task and a policy, as in `ems-gym bench homes-v1 -c mine.py:Mine`.")
        _show(_baselines(task, split) if task else _tasks(split), working.json)
        return
    from ems_gym.cli.running import at_work, built, finish
    from ems_gym.jobs.bench import bench
    from ems_gym.results.benchmark import broken_rule
    from ems_gym.suite.tasks import task_named

    task_named(task).days(split)  # a misspelling is told before a cluster is waited for
    policies = built(controller)
    with at_work(working) as options:
        result = bench(task, policies, split, **options)
    finish(result, working)
    if any(map(broken_rule, result.audits.values())):
        raise typer.Exit(1)


def _tasks(split: str) -> tuple[dict[str, Any], list[str]]:
    from ems_gym.suite.tasks import TASKS

    facts, lines = {}, []
    for name, task in TASKS.items():
        task.days(split)
        facts[name] = {"what": task.what, "test": task.test, "develop": task.develop, "in_sample": task.is_in_sample}
        sites = f"{len(task.test)} test sites, {len(task.develop)} to develop on"
        lines.append(f"{name:14} {task.what}; {'no unseen sites' if task.is_in_sample else sites}.")
    return {"tasks": facts}, [*lines, "", "Run one with `ems-gym bench homes-v1 -c mine.py:Mine`."]


def _baselines(name: str, split: str) -> tuple[dict[str, Any], list[str]]:
    from statistics import fmean

    from ems_gym.suite.published import published
    from ems_gym.suite.tasks import task_named

    task = task_named(name)
    heading = f"{name}, {split} split: our baselines' mean scores on {', '.join(task.days(split))}."
    stored = published(task, split)
    means = {spec: fmean(row["score"] for row in one["sites"].values()) for spec, one in stored["policies"].items()}
    lines = [f"{means[spec]:6.3f}  {spec}" for spec in sorted(means, key=means.__getitem__, reverse=True)]
    in_sample = ["It has no unseen sites."] if task.is_in_sample else []
    return stored, [heading, *lines, *in_sample, "Add -c mine.py:Mine to set yours beside them."]


def _show(content: tuple[dict[str, Any], list[str]], as_json: bool) -> None:
    print(json.dumps(content[0], indent=1) if as_json else "\n".join(content[1]))
