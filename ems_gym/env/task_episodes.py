"""An environment's arguments under ``task=``."""

from typing import Any

from ems_gym.data.site import Site
from ems_gym.env.episodes import Episodes
from ems_gym.env.start_days import Dates, date_ranges
from ems_gym.errors import InputError
from ems_gym.suite.tasks import task_named
from ems_gym.support.clock import Date
from ems_gym.view.settings import Settings


def episodes_for(
    task: str | None,
    site: Any,
    start: Date | None,
    days: int | None,
    dates: Dates | None,
    observation_version: int,
    **settings: Any,
) -> Episodes:
    """Without a task, the arguments stand as they are. With one, ``site`` may name some of its sites."""
    if task is None:
        return Episodes(site, Settings.of(**settings), start, days, dates, observation_version)
    own = task_named(task)
    own.check_unchanged(settings)
    names = own.all_sites if site is None else list(site) if isinstance(site, list | tuple) else [site]
    if any(isinstance(one, Site) for one in names):
        raise InputError(f"{own.name} has its own sites. Choose among them by name, as in site={own.all_sites[0]!r}.")
    for name in names:
        for _, until in date_ranges(dates):
            own.check_training(name, start, days, until)
    dates = (None, None) if start is None and dates is None else dates
    return Episodes(
        own.training_sites(names), Settings.of(**own.settings), start, days, dates, observation_version, own
    )
