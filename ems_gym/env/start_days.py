"""Work out on which days an episode may start, from the environment's arguments and a reset's options."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ems_gym.env.replay import SiteReplay
from ems_gym.errors import InputError, check_count, did_you_mean, notify
from ems_gym.support.clock import Date, day_number

DEFAULT_DAYS = 7
"""The length of an environment's episode in days when ``days`` is not given."""
_WARM_UP_DAYS = 7
"""Days at the start of a site's data on which no random episode starts, so that each episode has some history.

Fewer are skipped if the data is short, and none if ``dates`` gives a first date.
"""
DateRange = tuple[Date | None, Date | None]
"""A pair of the first date that episodes may cover and the date after the last. ``None`` means no limit."""
Dates = DateRange | Sequence[DateRange]


class ResetOptions(NamedTuple):
    """The options of one ``reset`` call: start date, days, initial energy and site. ``None`` keeps the default."""

    start: Date | None = None
    days: int | None = None
    initial_kwh: float | None = None
    site: int | str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None, *others: str) -> "ResetOptions":
        """Parse the ``options`` dict of ``reset``, and warn of any key that is neither a field nor in ``others``."""
        if given is None:
            return NO_RESET_OPTIONS
        if not isinstance(given, Mapping):
            raise InputError(f"options must be a dict, as in {{'start': '2023-03-01'}}, not {given!r}.")
        known = [*cls._fields, *others]
        for key in given:
            if key not in known:
                hint = did_you_mean(key, known)
                notify(f"reset does not use the option {key!r}.{hint} It knows {', '.join(known)}.")
        return cls(*map(given.get, cls._fields))


NO_RESET_OPTIONS = ResetOptions()
"""The reset options used when ``reset`` is given none: every field is ``None``."""


class StartRange(NamedTuple):
    """A range of allowed start days for an episode, and its length in days. Day 0 is the site's first whole day."""

    earliest: int
    latest: int
    """The last allowed start day, inclusive."""
    days: int

    @property
    def end(self) -> int:
        """The index of the day after the last one that an episode starting in this range can cover."""
        return self.latest + self.days


def date_ranges(dates: Dates | None) -> list[DateRange]:
    """Validate the ``dates`` argument and return it as a list of (first, until) pairs; ``None`` means no limits."""
    if dates is None:
        return [(None, None)]
    given: Any = dates
    is_one_range = isinstance(given, list | tuple) and not any(isinstance(pair, list | tuple) for pair in given)
    ranges = [given] if is_one_range or not isinstance(given, list | tuple) else given
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in ranges):
        raise InputError(f"dates must be a pair (first, until), or a list of such pairs, not {dates!r}.")
    for date in (date for pair in ranges for date in pair if date is not None):
        day_number("Each of the dates", date)
    for first, until in ranges:
        if None not in (first, until) and day_number("first", first) > day_number("until", until):
            raise InputError(f"The dates ({first}, {until}) are reversed. Give the earlier one first.")
    return list(dict.fromkeys((first, until) for first, until in ranges))


def start_ranges_by_site(
    replays: Sequence[SiteReplay], start: Date | None, days: int | None, ranges: Sequence[DateRange]
) -> list[list[StartRange]]:
    """Return, for each site, the ranges of episode start days that the given date ranges allow.

    Raise `InputError` if a site fits none of the date ranges, or a date range fits none of the sites.
    """
    outcomes = [[_start_range_or_error(replay, start, days, dates) for dates in ranges] for replay in replays]
    for group in (*outcomes, *zip(*outcomes, strict=True)):
        if all(isinstance(outcome, InputError) for outcome in group):
            raise group[0]
    return [[outcome for outcome in per_site if isinstance(outcome, StartRange)] for per_site in outcomes]


def start_ranges_for_reset(
    replay: SiteReplay, start: Date | None, days: int | None, ranges: Sequence[DateRange]
) -> list[StartRange]:
    """Return one site's ranges of start days that fit a reset's ``start`` and ``days``, or raise `InputError`.

    With a ``start``, only the range that allows the longest episode is returned.
    """
    outcomes = [_start_range_or_error(replay, start, days, dates) for dates in ranges]
    choices = [outcome for outcome in outcomes if isinstance(outcome, StartRange)]
    if not choices:
        if start is not None and len(ranges) > 1:
            listed = ", ".join(f"{first or 'the start'} until {until or 'the end'}" for first, until in ranges)
            raise InputError(f"The episode from {start} does not lie within one of the environment's dates: {listed}.")
        raise InputError(str(outcomes[0]))
    return choices if start is None else [max(choices, key=lambda choice: choice.days)]


def draw_days(choices: Sequence[StartRange], rng: np.random.Generator) -> tuple[int, int]:
    """Sample an episode's first day, uniformly over all allowed start days, and return it with the length in days."""
    offset = int(rng.integers(sum(choice.latest + 1 - choice.earliest for choice in choices)))
    for earliest, latest, days in choices:  # noqa: B007
        if earliest + offset <= latest:
            break
        offset -= latest + 1 - earliest
    return earliest + offset, days


def _start_range_or_error(
    replay: SiteReplay, start: Date | None, days: int | None, dates: DateRange
) -> StartRange | InputError:
    """Return a site's allowed start days within one date range or, if no episode fits, the `InputError` unraised."""
    try:
        return _start_range_within(replay, start, days, dates)
    except InputError as error:
        return error


def _start_range_within(replay: SiteReplay, start: Date | None, days: int | None, dates: DateRange) -> StartRange:
    """Return a site's allowed start days and episode length within one date range, or raise `InputError`."""
    since, until = dates
    first = 0 if since is None else max(replay.day_index("The first date", since), 0)
    end = replay.whole_days if until is None else min(replay.day_index("until", until), replay.whole_days)
    if start is not None:
        day, checked_days = replay.episode_days(start, days)
        if not first <= day <= end - (days or 1):
            raise InputError(
                f"The episode from {start} does not lie within the environment's dates, {replay.date(first)} to "
                f"{replay.date(end - 1)}. For other days, make another environment."
            )
        return StartRange(day, day, checked_days if days else min(end - day, DEFAULT_DAYS))
    days = max(min(DEFAULT_DAYS, end - first), 1) if days is None else check_count("days", days)
    if end - first < days:
        within = f" within the dates {since} to {until}" if since or until else ""
        raise InputError(f"No episode of {days} days fits{within}: {replay.span}.")
    latest = end - days
    return StartRange(first if since is not None else min(_WARM_UP_DAYS, (latest + 1) // 2), latest, days)
