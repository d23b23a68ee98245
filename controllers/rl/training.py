"""Training an agent with good defaults."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from controllers.rl import stable_baselines, torch_package
from controllers.rl.days import Split, split_site, variants_of
from controllers.rl.learner import Learner, Lesson
from controllers.rl.recipes import RECIPES
from controllers.rl.validation import Validation
from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.env.episodes import Episodes
from ems_gym.errors import InputError, check_choice, check_count, said_already
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.suite.tasks import Task, task_named
from ems_gym.support.clock import Date, day_number
from ems_gym.support.files import write_atomically
from ems_gym.view.settings import Information, Prices, Settings, Step

ALGORITHMS = ("gradient", *RECIPES)
_CHECKPOINTS = 20
_LEAST_STEPS_APART = 20_000
_VARIANTS = 32
_MOST_VARIED_STEPS = 1_200_000
"""Variants are made only until there are so many steps, whose observations take 450 MB."""
_SCARCE_DAYS = 180


@dataclass
class Training:
    """How a training went."""

    until: str
    """The first day that the agent has not seen."""
    curve: list[tuple[int, float]] = field(default_factory=list)
    """The steps and the validation score of each checkpoint."""
    interrupted: bool = False


def train(
    sites: Sequence[Site],
    out: Path,
    *,
    algorithm: str = "ppo",
    until: Date | None = None,
    seed: int = 0,
    steps: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
    tariff: Tariff | None = None,
    task: str | None = None,
) -> Training:
    """Learn on the days before ``until``, and save each checkpoint that is the best so far to ``out``.

    A ``task`` takes the place of the sites, of ``until`` and of the settings.
    """
    make_learner = _learner_of(check_choice("algorithm", algorithm, ALGORITHMS))
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give a file name, such as agent.zip.")
    steps = None if steps is None else check_count("steps", steps)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    given = {"battery": battery, "grid": grid, "step": step, "information": information, "prices": prices}
    own = None if task is None else task_named(task)
    settings, splits = _splits(own, sites, until, given | {"tariff": tariff})

    days = sum(day_number("until", split.until) - day_number("first", split.first) for split in splits)
    count = min(_VARIANTS // len(splits), _MOST_VARIED_STEPS // sum(split.steps for split in splits))
    variants = [one for split in splits for one in variants_of(split.learning, max(count, 1), rng)]
    with said_already():
        episodes = Episodes(variants, settings, None, None, (None, None), 2, own)
    dates = [[split.seen.name, split.first, split.last] for split in splits]
    learner = make_learner(Lesson(episodes, dates, math.sqrt(max(days / _SCARCE_DAYS, 1)), seed))
    training = Training(max(split.until for split in splits))
    validation = Validation(splits, settings, own, learner.wrap)
    _learn(learner, steps or learner.default_steps, validation, training, out, progress)
    return training


def _learner_of(algorithm: str) -> Callable[[Lesson], Learner]:
    """A missing extra is told before any data is read."""
    if algorithm == "gradient":
        torch_package()
        from controllers.rl.gradient.learning import GradientLearner

        return GradientLearner
    library = stable_baselines()
    from controllers.rl.baselines import Baseline

    return partial(Baseline, library, RECIPES[algorithm])


def _splits(
    task: Task | None, sites: Sequence[Site], until: Date | None, given: dict[str, Any]
) -> tuple[Settings, list[Split]]:
    untils = [until] * len(sites)
    if task:
        task.check_unchanged(given | {"the sites": sites or None, "until": until})
        given, sites = dict(task.settings), task.training_sites(task.all_sites)
        untils = [task.first_scored_day(site.name) for site in sites]
    if not sites:
        raise InputError("Training needs a site, or a task.")
    settings = Settings.of(**given)
    return settings, [split_site(site, untils[at], settings, at, len(sites)) for at, site in enumerate(sites)]


def _learn(
    learner: Learner,
    steps: int,
    validation: Validation,
    training: Training,
    out: Path,
    progress: Callable[[float], None],
) -> None:
    def checkpoint() -> None:
        score = validation.score(learner.act)
        if all(score > best for _, best in training.curve):
            write_atomically(out, learner.archive())
        training.curve.append((learner.steps_done, score))

    def on_step() -> None:
        progress(min(learner.steps_done / steps, 0.999))
        due = len(training.curve) * max(steps / _CHECKPOINTS, _LEAST_STEPS_APART)
        if due < learner.steps_done - _LEAST_STEPS_APART < steps:
            checkpoint()

    torch = torch_package()
    threads = torch.get_num_threads()
    # Networks this small gain nothing from more threads, and a seed then means the same on any machine.
    torch.set_num_threads(1)
    try:
        learner.learn(steps, on_step)
        checkpoint()
    except KeyboardInterrupt:
        training.interrupted = True
    finally:
        torch.set_num_threads(threads)
