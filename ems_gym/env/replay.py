"""A site as arrays at the episode's step, with its days and with what is known when."""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.data.clock import DAY_SECONDS, Date, clock_at, day_number, day_text, epoch_seconds, step_seconds, step_text
from ems_gym.data.resample import resample
from ems_gym.data.site import Site
from ems_gym.errors import InputError, Notice, check_choice, check_count
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.model.physics import plant_of

DEFAULT_STEP_SECONDS = 600
HISTORY_DAYS = 28
_PUBLICATION_SECOND = 13 * 3600


@dataclass(frozen=True)
class Settings:
    """The episode settings other than the site and the dates."""

    battery: Battery = field(default_factory=Battery)
    grid: Grid = field(default_factory=Grid)
    step: Any = None
    information: str = "decision-hazard"
    prices: str = "24h"

    def __post_init__(self) -> None:
        for name, kind in (("battery", Battery), ("grid", Grid)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be an ems_gym.{kind.__name__}, not {getattr(self, name)!r}.")
        check_choice("information", self.information, ["decision-hazard", "hazard-decision"])
        check_choice("prices", self.prices, ["24h", "day-ahead"])
        if self.step is not None:
            object.__setattr__(self, "step", f"{step_seconds(self.step)}s")

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """From keyword arguments, where ``None`` stands for the default."""
        for name in given:
            check_choice("episode setting", name, [*(f.name for f in fields(cls)), "site", "start", "days"])
        return cls(**{name: value for name, value in given.items() if value is not None})


def as_site(site: Any) -> Site:
    """The site itself, or the demo site for ``None``."""
    if site is not None and not isinstance(site, Site):
        raise InputError(
            f"site must be an ems_gym.Site, not {type(site).__name__}. Use Site.read(path) or Site(frame)."
        )
    return site or Site.demo()


class Replay:
    """Read-only arrays with a row for each step. Prices and the clock run on past the last row."""

    def __init__(self, site: Site, settings: Settings) -> None:
        self.site, self.settings = site, settings
        self.step_seconds = _chosen_step(site, settings.step)
        frame = resample(site.frame, site.step_seconds, self.step_seconds)
        if frame.empty:
            raise InputError(f"{site.name} holds no whole day from midnight to midnight.")
        self.rows = len(frame)
        self.day_steps = DAY_SECONDS // self.step_seconds
        self.plant = plant_of(settings.battery, settings.grid, self.step_seconds / 3600)
        self.zone = frame.index.tz
        self.first_second = int(epoch_seconds(frame.index[:1])[0])
        self.load_kw, self.pv_kw = _frozen(frame["load_kw"].to_numpy()), _frozen(frame["pv_kw"].to_numpy())
        self.net_kw = _frozen(self.load_kw - self.pv_kw)
        self.buy_price, self.sell_price = (self._continued(frame[c].to_numpy()) for c in ("buy_price", "sell_price"))
        self.revealed = int(settings.information == "hazard-decision")
        """How many steps of load and PV are known beyond the past."""

        before_and_all = clock_at(self.first_second + self.step_seconds * np.arange(-1, len(self.buy_price)), self.zone)
        days = np.maximum.accumulate(before_and_all.day)
        self.clock = type(before_and_all)(days[1:], before_and_all.second[1:])
        self.midnights = np.flatnonzero(np.diff(days[: self.rows + 2]))
        """The first row of each whole day, and the row after the last of them."""
        self.whole_days = len(self.midnights) - 1
        if self.whole_days < 1:
            raise InputError(f"{site.name} holds no whole day from midnight to midnight.")
        self.first_day = int(self.clock.day[self.midnights[0]])

        now = np.arange(self.rows + 1)
        last_day_known = self.clock.day[now] + (self.clock.second[now] >= _PUBLICATION_SECOND)
        self.prices_end = (
            now + self.day_steps
            if settings.prices == "24h"
            else np.searchsorted(self.clock.day, last_day_known, side="right")
        )
        """For each row, the first row whose prices are not yet known."""

    def _continued(self, prices: Floats) -> Floats:
        return _frozen(np.concatenate([prices, np.resize(prices[-self.day_steps :], 2 * self.day_steps + 1)]))

    def time(self, row: int) -> pd.Timestamp:
        return pd.Timestamp(self.first_second + row * self.step_seconds, unit="s", tz=self.zone).as_unit("us")

    def day_index(self, name: str, date: Date) -> int:
        """Which whole day a date is, counted from the first. It may lie outside the data."""
        return day_number(name, date) - self.first_day

    def date(self, day_index: int) -> str:
        return day_text(self.first_day + day_index)

    @property
    def span(self) -> str:
        return f"{self.site.name} has whole days from {self.date(0)} to {self.date(self.whole_days - 1)}"

    def episode_days(self, start: Date | None, days: int | None) -> tuple[int, int]:
        """The first day's index and the number of days: by default, every whole day after some history."""
        days = None if days is None else check_count("days", days)
        if start is None:
            history = HISTORY_DAYS if self.whole_days > HISTORY_DAYS + 1 or days else self.whole_days // 2
            first = max(0, min(history, self.whole_days - (days or 1)))
        else:
            first = self.day_index("start", start)
        if not 0 <= first < self.whole_days:
            raise InputError(f"The start {start} is outside the data: {self.span}. Choose one of them.")
        if days is not None and first + days > self.whole_days:
            raise InputError(
                f"{days} days from {self.date(first)} run past the data: {self.span}. "
                f"Ask for at most {self.whole_days - first} days."
            )
        return first, days or self.whole_days - first

    def episode_rows(self, first_day: int, days: int) -> slice:
        return slice(int(self.midnights[first_day]), int(self.midnights[first_day + days]))


def _chosen_step(site: Site, step: Any) -> int:
    seconds = max(DEFAULT_STEP_SECONDS, site.step_seconds) if step is None else step_seconds(step)
    if seconds % site.step_seconds:
        warnings.warn(
            f"A step of {step_text(seconds)} splits the {step_text(site.step_seconds)} readings of {site.name}, which "
            "shows a policy part of the next value and flatters its score.",
            Notice,
            stacklevel=2,
        )
    return seconds


def _frozen(values: Floats) -> Floats:
    copy = np.array(values, np.float64)
    copy.flags.writeable = False
    return copy
