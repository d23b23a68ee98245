"""Which days an episode may have: by the environment's arguments, and by the options of one reset."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ems_gym.env.replay import Replay
from ems_gym.errors import InputError, check_count, did_you_mean, notify
from ems_gym.support.clock import Date, day_number

DEFAULT_DAYS = 7
_WARM_UP_DAYS = 7
DateRange = tuple[Date | None, Date | None]
"""The first day that episodes may hold, and the day after the last."""
Dates = DateRange | Sequence[DateRange]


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


def date_ranges(dates: Dates | None) -> list[DateRange]:
    """Check the ``dates`` argument, and return it as a list of ranges. ``None`` is one range without limits."""
    if dates is None:
        return [(None, None)]
    given: Any = dates
    is_one_range = isinstance(given, list | tuple) and not any(isinstance(one, list | tuple) for one in given)
    ranges = [given] if is_one_range or not isinstance(given, list | tuple) else given
    if not all(isinstance(one, list | tuple) and len(one) == 2 for one in ranges):
        raise InputError(f"dates must be a pair (first, until), or a list of such pairs, not {dates!r}.")
    for date in (date for one in ranges for date in one if date is not None):
        day_number("Each of the dates", date)
    for first, until in ranges:
        if None not in (first, until) and day_number("first", first) > day_number("until", until):
            raise InputError(f"The dates ({first}, {until}) are reversed. Give the earlier one first.")
    return list(dict.fromkeys((first, until) for first, until in ranges))


def choices_for(
    replays: Sequence[Replay], start: Date | None, days: int | None, ranges: Sequence[DateRange]
) -> list[list[Choice]]:
    """For each site, the episodes that each range allows. Every site needs a range, and every range a site."""
    outcomes = [[_choice_or_error(replay, start, days, one) for one in ranges] for replay in replays]
    for group in (*outcomes, *zip(*outcomes, strict=True)):
        if all(isinstance(one, InputError) for one in group):
            raise group[0]
    return [[one for one in own if isinstance(one, Choice)] for own in outcomes]


def fitting_choices(replay: Replay, start: Date | None, days: int | None, ranges: Sequence[DateRange]) -> list[Choice]:
    """The episodes of one site that a reset's options leave, in those ranges that have room for them."""
    outcomes = [_choice_or_error(replay, start, days, one) for one in ranges]
    choices = [one for one in outcomes if isinstance(one, Choice)]
    if not choices:
        if start is not None and len(ranges) > 1:
            listed = ", ".join(f"{first or 'the start'} until {until or 'the end'}" for first, until in ranges)
            raise InputError(f"The episode from {start} does not lie within one of the environment's dates: {listed}.")
        raise InputError(str(outcomes[0]))
    return choices if start is None else [max(choices, key=lambda one: one.days)]


def draw_days(choices: Sequence[Choice], rng: np.random.Generator) -> tuple[int, int]:
    """Draw an episode's first day and its length. Every first day of every range is equally likely."""
    place = int(rng.integers(sum(one.latest + 1 - one.earliest for one in choices)))
    for earliest, latest, days in choices:  # noqa: B007
        if earliest + place <= latest:
            break
        place -= latest + 1 - earliest
    return earliest + place, days


def _choice_or_error(replay: Replay, start: Date | None, days: int | None, dates: DateRange) -> Choice | InputError:
    try:
        return _choice_of(replay, start, days, dates)
    except InputError as error:
        return error


def _choice_of(replay: Replay, start: Date | None, days: int | None, dates: DateRange) -> Choice:
    since, until = dates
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
