"""What was repaired in the input of a live decision, and what gives reason to doubt it."""

from dataclasses import dataclass, field

import pandas as pd

from ems_gym.errors import InputError


class UnusableInputError(InputError):
    """The live data allows no decision just now: it is stale, a price is missing, or the stored energy is impossible.

    Under band control this leads to self-consumption, unlike an error in the set-up.
    """


@dataclass
class Findings:
    """The repairs and the doubts that come up while the input of one live decision is checked, as full sentences."""

    repairs: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Reasons not to force a charge or a discharge."""

    def repair_rows(self, action: str, times: pd.DatetimeIndex) -> None:
        """Record a repair of the rows at the given times, if there are any. ``action`` has ``{}`` for their count."""
        if len(times):
            where = "at" if len(times) == 1 else f"from {format_time(times[0])} to"
            rows = "1 row" if len(times) == 1 else f"{len(times):,} rows"
            self.repairs.append(f"{action.format(rows)} ({where} {format_time(times[-1])}).")


def format_time(time: pd.Timestamp) -> str:
    """Format a time for a message, to the minute and on the site's clock."""
    return f"{time:%Y-%m-%d %H:%M}"
