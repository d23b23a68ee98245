"""An environment's arguments under ``task=``."""

from typing import Any

from ems_gym.data.clock import Date, day_number
from ems_gym.data.site import Site
from ems_gym.env.episodes import Dates, Episodes
from ems_gym.env.settings import Settings
from ems_gym.errors import InputError, check_count
from ems_gym.suite.tasks import task_named


def episodes_for(
    task: str | None, site: Any, start: Date | None, days: int | None, dates: Dates | None, **settings: Any
) -> Episodes:
    """Without a task, the arguments stand as they are. With one, ``site`` may name some of its sites."""
    if task is None:
        return Episodes(site, Settings.of(**settings), start, days, dates)
    own = task_named(task)
    if fixed := [name for name, value in settings.items() if value is not None]:
        raise InputError(f"{own.name} fixes its settings. Leave out {' and '.join(fixed)}, or leave out task.")
    names = own.all_sites if site is None else list(site) if isinstance(site, list | tuple) else [site]
    if any(isinstance(one, Site) for one in names):
        raise InputError(f"{own.name} has its own sites. Choose among them by name, as in site={own.all_sites[0]!r}.")
    length = 1 if days is None else check_count("days", days)
    until = dates[1] if isinstance(dates, list | tuple) and len(dates) == 2 else None
    for name in names:
        first_scored = own.first_scored_day(name)
        limit = day_number("start", first_scored)
        if (start is not None and day_number("start", start) + length > limit) or (
            until is not None and day_number("until", until) > limit
        ):
            raise InputError(f"{own.name} scores {name} from {first_scored}, so training must end before that day.")
    dates = (None, None) if start is None and dates is None else dates
    return Episodes(own.training_sites(names), Settings.of(**own.settings), start, days, dates, mixed_steps=True)
