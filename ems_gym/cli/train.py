"""``ems-gym train``."""

import shlex
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated

from typer import Option

from ems_gym.cli.options import Seed, Setup, SitesArgument, flags_for, grouped


@grouped
def command(
    sites: SitesArgument = None,
    *,
    algorithm: Annotated[str, Option(help="ppo, sac or dqn.")] = "ppo",
    until: Annotated[
        str | None, Option(metavar="DATE", help="The first day left unseen. By default, the middle one.")
    ] = None,
    seed: Seed = 0,
    steps: Annotated[int | None, Option(help="How many environment steps. The default takes a few minutes.")] = None,
    out: Annotated[Path, Option("--out", "-o", help="Where to save the agent.")] = Path("agent.zip"),
    setup: Setup,
) -> None:
    """Train an agent, and keep the checkpoint that does best on held-out days before --until. So does Ctrl-C."""
    from ems_gym.cli.loading import load
    from ems_gym.cli.progress import progress_bars
    from ems_gym.report.figures import draw_learning_curve

    train = entry_points(group="ems_gym.trainers")["sb3"].load()
    lazy, settings = load(sites, setup)
    loaded = list(lazy)
    algorithm = algorithm.lower()
    with progress_bars() as report:
        training = train(
            loaded,
            out,
            algorithm=algorithm,
            until=until,
            seed=seed,
            steps=steps,
            progress=lambda share: report(algorithm, share),
            **settings,
        )
    if not training.curve:
        print("Stopped before the first checkpoint; nothing was saved.")
        raise SystemExit(130)
    figure = out.with_name(f"{out.stem}-learning.png")
    draw_learning_curve(f"{algorithm.upper()} on {', '.join(site.name for site in loaded[:4])}", training.curve, figure)
    best = max(score for _, score in training.curve)
    if training.interrupted:
        print("Stopped early.")
    print(f"Kept the best checkpoint in {out}: it scores {best:.3f} on the validation days.")
    print(f"The learning curve is {figure}")
    words = ["ems-gym", "compare", *(sites or []), "--start", training.until, "-c", "rule", "-c", f"agent:path={out}"]
    words += flags_for(setup, Setup())
    print(f"Next: {shlex.join(words)}")
