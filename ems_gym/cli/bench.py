"""The ``ems-gym bench`` command, which scores policies on a benchmark task."""

import json
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ems_gym.cli.options import POLICY_HELP, ExecutionOptions, expand_option_groups
from ems_gym.errors import InputError


@expand_option_groups
def bench_command(
    task: Annotated[
        str | None, Argument(metavar="[TASK]", help="The benchmark task, such as homes-v1.", show_default=False)
    ] = None,
    controller: Annotated[
        list[str] | None, Option("--controller", "-c", help=f"{POLICY_HELP} Repeat the option for more policies.")
    ] = None,
    split: Annotated[str, Option(help="test, for the score that you report, or develop, for tuning.")] = "test",
    *,
    execution: ExecutionOptions,
) -> None:
    """Score and audit policies on a fixed benchmark task, beside the published baselines.

    Without a task, the command lists the tasks. Without -c, it shows the task's baselines. The exit status is 1 if a
    policy looks ahead, or if an agent was trained on the scored days or later ones.
    """
    if task is None or not controller:
        if controller or execution != ExecutionOptions(json=execution.json):
            raise InputError("Name a task and a policy, as in `ems-gym bench homes-v1 -c mine.py:Mine`.")
        _print_json_or_text(_describe_baselines(task, split) if task else _describe_tasks(split), execution.json)
        return
    from ems_gym.cli.running import build_policies, execution_context, print_result
    from ems_gym.jobs.bench import bench
    from ems_gym.results.benchmark import broken_rule
    from ems_gym.suite.tasks import task_named

    task_named(task).days(split)  # report a misspelt task or split before waiting for a cluster
    policies = build_policies(controller)
    with execution_context(execution) as options:
        result = bench(task, policies, split, **options)
    print_result(result, execution)
    if any(map(broken_rule, result.audits.values())):
        raise typer.Exit(1)


def _describe_tasks(split: str) -> tuple[dict[str, Any], list[str]]:
    """Return the list of benchmark tasks in two forms: a dict for JSON output, and lines of text."""
    from ems_gym.suite.tasks import TASKS

    details, lines = {}, []
    for name, task in TASKS.items():
        task.days(split)
        details[name] = {"what": task.what, "test": task.test, "develop": task.develop, "in_sample": task.is_in_sample}
        sites = f"{len(task.test)} test sites, {len(task.develop)} to develop on"
        lines.append(f"{name:14} {task.what}; {'no unseen sites' if task.is_in_sample else sites}.")
    return {"tasks": details}, [*lines, "", "Run one with `ems-gym bench homes-v1 -c mine.py:Mine`."]


def _describe_baselines(name: str, split: str) -> tuple[dict[str, Any], list[str]]:
    """Return a task's published baseline results in two forms: the stored dict, and lines of ranked mean scores."""
    from statistics import fmean

    from ems_gym.report.leaderboard import EFFORT_HEADINGS, TIME_EXPLANATION, effort_cells
    from ems_gym.suite.published import published
    from ems_gym.suite.tasks import task_named

    task = task_named(name)
    heading = f"{name}, {split} split: our baselines' mean scores on {', '.join(task.days(split))}."
    stored = published(task, split)
    means = {spec: fmean(row["score"] for row in runs["sites"].values()) for spec, runs in stored["policies"].items()}
    rows = [
        (f"{means[spec]:.3f}", *effort_cells(stored["policies"][spec]), spec)
        for spec in sorted(means, key=means.__getitem__, reverse=True)
    ]
    lines = ["{:>6}  {:>7}  {:>15}  {}".format(*row) for row in [("score", *EFFORT_HEADINGS, "policy"), *rows]]
    in_sample = ["It has no unseen sites."] if task.is_in_sample else []
    return stored, [heading, *lines, TIME_EXPLANATION, *in_sample, "Add -c mine.py:Mine to set yours beside them."]


def _print_json_or_text(content: tuple[dict[str, Any], list[str]], as_json: bool) -> None:
    """Print a pair of (dict, lines of text): the dict as JSON if ``as_json`` is true, and otherwise the lines."""
    print(json.dumps(content[0], indent=1) if as_json else "\n".join(content[1]))
