"""``ems-gym train``."""

import shlex
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ems_gym.cli.options import Seed, Setup, SitesArgument, flags_for, grouped


@grouped
def command(
    sites: SitesArgument = None,
    *,
    algorithm: Annotated[str, Option(help="gradient, which is the best and the quickest, or ppo, sac or dqn.")] = "ppo",
    task: Annotated[
        str | None, Option(help="Such as homes-v1, in place of the sites and the settings. It learns on all its sites.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="DATE", help="The first day left unseen. By default, the middle one.")
    ] = None,
    seed: Seed = 0,
    steps: Annotated[int | None, Option(help="How many environment steps. The default takes a few minutes.")] = None,
    out: Annotated[Path, Option("--out", "-o", help="Where to save the agent. {seed} stands for the seed.")] = Path(
        "agent.zip"
    ),
    setup: Setup,
) -> None:
    """Train an agent, and keep the checkpoint that does best on held-out days before --until. So does Ctrl-C."""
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
    print(f"Next: {shlex.join([*words, *flags_for(setup, Setup())])}")


def _sites_and_settings(
    sites: list[str] | None, task: str | None, until: str | None, setup: Setup
) -> tuple[list[Any], dict[str, Any]]:
    """A task has its own, which are only fetched here, with a bar."""
    from ems_gym.cli.loading import downloaded, load
    from ems_gym.suite.tasks import task_named

    if task is None:
        lazy, settings = load(sites, setup)
        return list(lazy), settings
    own = task_named(task)
    flags = dict.fromkeys((word for word in flags_for(setup, Setup()) if word.startswith("--")), True)
    own.check_unchanged({"the sites": sites or None, "--until": until, **flags})
    for name in own.all_sites:
        downloaded(name)
    return [], {}
