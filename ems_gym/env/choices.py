"""Which days an episode may have: by the environment's arguments, and by the options of one reset."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ems_gym.data.clock import Date
from ems_gym.env.replay import Replay
from ems_gym.errors import InputError, check_count, did_you_mean, notify

DEFAULT_DAYS = 7
_WARM_UP_DAYS = 7
Dates = tuple[Date | None, Date | None]


class Options(NamedTuple):
    """What a reset asks for. ``None`` leaves it to the environment."""

    start: Date | None = None
    days: int | None = None
    initial_kwh: float | None = None
    site: int | str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None, *others: str) -> "Options":
        """Gives notice of a key that is neither its own nor one of the ``others``."""
        if given is None:
            return NO_OPTIONS
        if not isinstance(given, Mapping):
            raise InputError(f"options must be a dict, as in {{'start': '2023-03-01'}}, not {given!r}.")
        known = [*cls._fields, *others]
        for key in given:
            if key not in known:
                hint = did_you_mean(key, known)
                notify(f"reset does not use the option {key!r}.{hint} It knows {', '.join(known)}.")
        return cls(*map(given.get, cls._fields))


NO_OPTIONS = Options()


class Choice(NamedTuple):
    """Days are counted from a site's first whole one."""

    earliest: int
    latest: int
    """The range of the first day."""
    days: int

    @property
    def end(self) -> int:
        return self.latest + self.days


def choice_of(replay: Replay, start: Date | None, days: int | None, dates: Dates | None) -> Choice:
    since, until = dates or (None, None)
    first = 0 if since is None else max(replay.day_index("The first date", since), 0)
    end = replay.whole_days if until is None else min(replay.day_index("until", until), replay.whole_days)
    if start is not None:
        day, most = replay.episode_days(start, days)
        if not first <= day <= end - (days or 1):
            raise InputError(
                f"The episode from {start} does not lie within the environment's dates, {replay.date(first)} to "
                f"{replay.date(end - 1)}. For other days, make another environment."
            )
        return Choice(day, day, most if days else min(end - day, DEFAULT_DAYS))
    days = max(min(DEFAULT_DAYS, end - first), 1) if days is None else check_count("days", days)
    if end - first < days:
        within = f" within the dates {since} to {until}" if since or until else ""
        raise InputError(f"No episode of {days} days fits{within}: {replay.span}.")
    latest = end - days
    return Choice(first if since is not None else min(_WARM_UP_DAYS, (latest + 1) // 2), latest, days)
