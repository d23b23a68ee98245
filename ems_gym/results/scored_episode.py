"""The episode that policies are scored on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ems_gym.billing.pricing import priced_site
from ems_gym.billing.statement import Statement
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay
from ems_gym.errors import notify
from ems_gym.foresight.bound import Foresight, foresee
from ems_gym.foresight.hindsight import Hindsight
from ems_gym.support.clock import Date, clock_at, epoch_seconds, step_seconds
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.settings import Settings


class Span(NamedTuple):
    """Some days of a site, with every default filled in. It holds none of the data."""

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    notes: tuple[str, ...]

    @classmethod
    def of(cls, name: str, site: Site, settings: Settings, start: Date | None, days: int | None) -> "Span":
        """Refuses days that the site lacks, and gives notice of what the step does to them."""
        replay = Replay(site, settings)
        first, days = replay.episode_days(start, days)
        replay.check_size(first + days)
        notes = (*replay.notes(first, first + days), *replay.midnight_notes(first, first + days))
        for text in notes:
            notify(text)
        with_step = replace(settings, step=f"{replay.step_seconds}s")
        digest = (priced_site(site, settings.tariff)[0] if settings.tariff else site).digest
        return cls(name, digest, with_step, replay.date(first), days, notes)


@dataclass(frozen=True, eq=False)
class Episode:
    """A `Span`, and the best that could be done on it."""

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    foresight: Foresight
    hindsight: Hindsight | None = None
    """What scoring needs. A saved episode is scored already, and has none."""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, site: Site, settings: Settings, start: Date | None, days: int | None) -> "Episode":
        return cls.on(Span.of(name, site, settings, start, days), site)

    @classmethod
    def on(cls, span: Span, site: Site) -> "Episode":
        replay = Replay(site, span.settings)
        readings, rows = replay.episode(*replay.episode_days(span.start, span.days))
        known = Hindsight.of(readings, rows)
        facts = (span.site, span.data_sha256, span.settings, span.start, span.days)
        return cls(*facts, foresee(readings, rows, known), known, span.notes)

    @property
    def step_hours(self) -> float:
        return step_seconds(self.settings.step) / 3600

    @property
    def statement(self) -> Statement | None:
        return self.hindsight.statement if self.hindsight else None

    @cached_property
    def settled_bound(self) -> float:
        """The bound among plans that end with the energy that they began with."""
        assert self.hindsight is not None
        idling = float(self.hindsight.bills(np.zeros(len(self.foresight.trace))).sum())
        return self.bound_ending_with(self.settings.battery.start_kwh, idling)

    def bound_ending_with(self, energy_kwh: float, bill: float) -> float:
        """The bound among plans that end with the energy of a run that had this bill."""
        assert self.hindsight is not None
        return self.hindsight.bound_ending_with(energy_kwh, bill)

    def most_credit(self, energy_kwh: float) -> float:
        """The most that ending with this energy may be credited.

        Under a fee in steps, B(e) jumps where perfect foresight would need a dearer step to end so full. A policy need
        not have paid for that, so no kWh counts for more than it could ever have cost.
        """
        battery, tariff = self.settings.battery, self.settings.tariff
        if not (tariff and any(charge.steps for charge in tariff.peaks)):
            return math.inf
        dearest = max(self.foresight.trace[["buy_price", "sell_price"]].to_numpy().max(), 0.0)
        return max(energy_kwh - battery.start_kwh, 0.0) * dearest / battery.charge_efficiency

    def daily_savings(self, bills: Floats, settlement: float) -> Floats:
        """What these bills save on each local day, with the settlement spread evenly over the days."""
        saved = self.foresight.trace["idle_bill"].to_numpy() - bills
        return np.bincount(self._day_of_step, saved, self.days).astype(np.float64) + settlement / self.days

    def daily_possible_savings(self, settled_bound: float) -> Floats:
        """Those of the perfect-foresight plan."""
        return self.daily_savings(self.foresight.trace["bound"].to_numpy(), self.foresight.bill - settled_bound)

    def can_save(self, settled_bound: float) -> bool:
        """Whether perfect foresight saves more than rounding."""
        rounding = 1e-9 * (1 + self.foresight.trace["idle_bill"].abs().sum())
        return bool(self.foresight.no_battery_bill - settled_bound > rounding)

    @cached_property
    def _day_of_step(self) -> Ints:
        index = self.foresight.trace.index
        days = np.maximum.accumulate(clock_at(epoch_seconds(index), index.tz).day)
        return days - days[0]
