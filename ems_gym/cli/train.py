"""The ``ems-gym train`` command, which trains a learned agent."""

import shlex
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ems_gym.cli.options import EpisodeOptions, Seed, SitesArgument, expand_option_groups, flags_for


@expand_option_groups
def train_command(
    sites: SitesArgument = None,
    *,
    algorithm: Annotated[str, Option(help="The algorithm: gradient (the best and fastest), ppo, sac or dqn.")] = "ppo",
    task: Annotated[
        str | None, Option(help="A benchmark task, such as homes-v1, that supplies all the sites and the settings.")
    ] = None,
    until: Annotated[
        str | None,
        Option(metavar="DATE", help="The first day excluded from training. By default, the middle of the data."),
    ] = None,
    seed: Seed = 0,
    steps: Annotated[
        int | None, Option(help="The number of environment steps to train for. The default takes a few minutes.")
    ] = None,
    out: Annotated[Path, Option("--out", "-o", help="Where to save the agent. {seed} stands for the seed.")] = Path(
        "agent.zip"
    ),
    setup: EpisodeOptions,
) -> None:
    """Train an agent, and save the checkpoint that scores best on held-out days before --until.

    Ctrl-C stops training early, and also keeps the best checkpoint so far.
    """
    from ems_gym.cli.progress import progress_bars
    from ems_gym.report.figures import draw_learning_curve

    train = entry_points(group="ems_gym.trainers")["sb3"].load()
    loaded, settings = _sites_and_settings(sites, task, until, setup)
    algorithm, out = algorithm.lower(), Path(str(out).replace("{seed}", str(seed)))
    with progress_bars() as report:
        training = train(
            loaded,
            out,
            algorithm=algorithm,
            until=until,
            seed=seed,
            steps=steps,
            progress=lambda share: report(algorithm, share),
            task=task,
            **settings,
        )
    if not training.curve:
        print("Stopped before the first checkpoint; nothing was saved.")
        raise SystemExit(130)
    figure = out.with_name(f"{out.stem}-learning.png")
    name = "The gradient learner" if algorithm == "gradient" else algorithm.upper()
    draw_learning_curve(f"{name} on {task or ', '.join(site.name for site in loaded[:4])}", training.curve, figure)
    best = max(score for _, score in training.curve)
    if training.interrupted:
        print("Stopped early.")
    print(f"Kept the best checkpoint in {out}: it scores {best:.3f} on the validation days.")
    if best <= 0:
        print("That is no better than no battery. Train for more --steps.")
    print(f"The learning curve is {figure}")
    words = ["ems-gym", "compare", *(sites or []), "--start", training.until, "-c", "rule", "-c", f"agent:path={out}"]
    if task:
        words = ["ems-gym", "bench", task, "-c", f"agent:path={out}"]
    print(f"Next: {shlex.join([*words, *flags_for(setup, EpisodeOptions())])}")


def _sites_and_settings(
    sites: list[str] | None, task: str | None, until: str | None, setup: EpisodeOptions
) -> tuple[list[Any], dict[str, Any]]:
    """Return the training sites and episode settings from the command line, or empty ones if a task is named.

    A task supplies its own sites and settings, so its sites are only downloaded here, with a progress bar.
    """
    from ems_gym.cli.loading import load_open_site, load_sites
    from ems_gym.suite.tasks import task_named

    if task is None:
        site_iterator, settings = load_sites(sites, setup)
        return list(site_iterator), settings
    benchmark_task = task_named(task)
    flags = dict.fromkeys((word for word in flags_for(setup, EpisodeOptions()) if word.startswith("--")), True)
    benchmark_task.check_unchanged({"the sites": sites or None, "--until": until, **flags})
    for name in benchmark_task.all_sites:
        load_open_site(name)
    return [], {}
