"""Build an environment's episode sampler from its arguments, applying a benchmark task's settings if one is named."""

from typing import Any

from ems_gym.data.site import Site
from ems_gym.env.episodes import EpisodeSampler
from ems_gym.env.start_days import Dates, date_ranges
from ems_gym.errors import InputError
from ems_gym.suite.tasks import task_named
from ems_gym.support.clock import Date
from ems_gym.view.settings import Settings


def build_episode_sampler(
    task: str | None,
    site: Any,
    start: Date | None,
    days: int | None,
    dates: Dates | None,
    observation_version: int,
    **settings: Any,
) -> EpisodeSampler:
    """Build the episode sampler for an environment's arguments, or for a benchmark task's training days.

    A task fixes the settings, and ``site`` may then only name some of the task's sites.
    """
    if task is None:
        return EpisodeSampler(site, Settings.of(**settings), start, days, dates, observation_version)
    benchmark_task = task_named(task)
    benchmark_task.check_unchanged(settings)
    names = benchmark_task.all_sites if site is None else list(site) if isinstance(site, list | tuple) else [site]
    if any(isinstance(entry, Site) for entry in names):
        raise InputError(
            f"{benchmark_task.name} has its own sites. Choose among them by name, "
            f"as in site={benchmark_task.all_sites[0]!r}."
        )
    for name in names:
        for _, until in date_ranges(dates):
            benchmark_task.check_training(name, start, days, until)
    dates = (None, None) if start is None and dates is None else dates
    return EpisodeSampler(
        benchmark_task.training_sites(names),
        Settings.of(**benchmark_task.settings),
        start,
        days,
        dates,
        observation_version,
        benchmark_task,
    )
