"""Training an agent with default hyperparameters: data splitting, augmentation, validation and checkpointing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from controllers.rl import import_stable_baselines, import_torch
from controllers.rl.learner import Learner, TrainingData
from controllers.rl.recipes import RECIPES
from controllers.rl.training_data import SiteSplit, augment_site, split_site
from controllers.rl.validation import Validator
from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.env.episodes import EpisodeSampler
from ems_gym.errors import InputError, check_choice, check_count, suppress_notices
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.suite.tasks import Task, task_named
from ems_gym.support.clock import Date, day_number
from ems_gym.support.files import write_atomically
from ems_gym.view.settings import Control, Information, Prices, Settings, Step

ALGORITHMS = ("gradient", *RECIPES)
"""The names of the learning algorithms that `train` accepts: "gradient", "ppo", "sac" and "dqn"."""
_CHECKPOINT_COUNT = 20
"""The approximate number of validation checkpoints in a training run. A short run has fewer."""
_MIN_CHECKPOINT_INTERVAL = 20_000
"""The minimum interval between scheduled validation checkpoints during training, in environment steps."""
_MAX_SITE_VARIANTS = 32
"""The maximum number of copies of site data, original or augmented, to train on. Each site gets at least one."""
_MAX_AUGMENTED_STEPS = 1_200_000
"""The limit on the total number of steps in the augmented training data. Their observations take 450 MB."""
_SCARCE_DATA_DAYS = 180
"""The number of training days up to which data counts as scarce. With more days, training runs for longer."""


@dataclass
class TrainingResult:
    """The outcome of a training run: the cut-off date, the learning curve, and whether the run was interrupted."""

    until: str
    """The date of the first day that the agent has not seen."""
    curve: list[tuple[int, float]] = field(default_factory=list)
    """The number of training steps and the validation score at each checkpoint."""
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
    control: Control | None = None,
    task: str | None = None,
) -> TrainingResult:
    """Train an agent on the days before ``until``, saving the best checkpoint so far to the file ``out``.

    A benchmark ``task`` replaces the sites, ``until`` and the settings. The result holds the learning curve.
    """
    make_learner = _learner_factory(check_choice("algorithm", algorithm, ALGORITHMS))
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give a file name, such as agent.zip.")
    steps = None if steps is None else check_count("steps", steps)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    given_settings = {"battery": battery, "grid": grid, "step": step, "information": information, "prices": prices}
    named_task = None if task is None else task_named(task)
    settings, splits = _split_sites(named_task, sites, until, given_settings | {"tariff": tariff, "control": control})

    days = sum(day_number("until", split.until) - day_number("first", split.first) for split in splits)
    count = min(_MAX_SITE_VARIANTS // len(splits), _MAX_AUGMENTED_STEPS // sum(split.steps for split in splits))
    variants = [variant for split in splits for variant in augment_site(split.learning, max(count, 1), rng)]
    with suppress_notices():
        episodes = EpisodeSampler(variants, settings, None, None, (None, None), 2, named_task)
    dates = [[split.seen.name, split.first, split.last] for split in splits]
    learner = make_learner(TrainingData(episodes, dates, math.sqrt(max(days / _SCARCE_DATA_DAYS, 1)), seed))
    training = TrainingResult(max(split.until for split in splits))
    validation = Validator(splits, settings, named_task, learner.wrap)
    _run_training(learner, steps or learner.default_steps, validation, training, out, progress)
    return training


def _learner_factory(algorithm: str) -> Callable[[TrainingData], Learner]:
    """Return the constructor of the named algorithm's learner, or raise `InputError` if its library is missing.

    The import happens here so that a missing extra is reported before any data is read.
    """
    if algorithm == "gradient":
        import_torch()
        from controllers.rl.gradient.learning import GradientLearner

        return GradientLearner
    library = import_stable_baselines()
    from controllers.rl.baselines import SB3Learner

    return partial(SB3Learner, library, RECIPES[algorithm])


def _split_sites(
    task: Task | None, sites: Sequence[Site], until: Date | None, given_settings: dict[str, Any]
) -> tuple[Settings, list[SiteSplit]]:
    """Return the environment settings and each site's training/validation split, from a task or from given sites."""
    cutoffs = [until] * len(sites)
    if task:
        task.check_unchanged(given_settings | {"the sites": sites or None, "until": until})
        given_settings, sites = dict(task.settings), task.training_sites(task.all_sites)
        cutoffs = [task.first_scored_day(site.name) for site in sites]
    if not sites:
        raise InputError("Training needs a site, or a task.")
    settings = Settings.of(**given_settings)
    return settings, [split_site(site, cutoffs[index], settings, index, len(sites)) for index, site in enumerate(sites)]


def _run_training(
    learner: Learner,
    steps: int,
    validation: Validator,
    training: TrainingResult,
    out: Path,
    progress: Callable[[float], None],
) -> None:
    """Run a learner on one thread with periodic validation, saving the best checkpoint and stopping on Ctrl-C."""

    def checkpoint() -> None:
        """Score the current policy on the validation days, record the score, and save the policy if it is the best."""
        score = validation.score(learner.act)
        if all(score > best for _, best in training.curve):
            write_atomically(out, learner.archive())
        training.curve.append((learner.steps_done, score))

    def on_step() -> None:
        """Report the training progress, and run a validation checkpoint if one is due."""
        progress(min(learner.steps_done / steps, 0.999))
        due = len(training.curve) * max(steps / _CHECKPOINT_COUNT, _MIN_CHECKPOINT_INTERVAL)
        if due < learner.steps_done - _MIN_CHECKPOINT_INTERVAL < steps:
            checkpoint()

    torch = import_torch()
    threads = torch.get_num_threads()
    # Networks this small gain nothing from more threads, and one thread makes a seed reproducible across machines.
    torch.set_num_threads(1)
    try:
        learner.learn(steps, on_step)
        checkpoint()
    except KeyboardInterrupt:
        training.interrupted = True
    finally:
        torch.set_num_threads(threads)
