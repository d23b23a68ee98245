"""The episode that policies are scored on, with its perfect-foresight plan and bounds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ems_gym.billing.pricing import priced_site
from ems_gym.billing.statement import Statement
from ems_gym.data.site import Site
from ems_gym.env.replay import SiteReplay
from ems_gym.errors import notify
from ems_gym.foresight.bound import Foresight, solve_foresight
from ems_gym.foresight.hindsight import ForesightProblem
from ems_gym.support.clock import Date, clock_at, epoch_seconds, row_seconds
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.settings import Settings


class EpisodeSpec(NamedTuple):
    """The site name, data hash, settings, start date and length of an episode, with defaults resolved but no data."""

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    notes: tuple[str, ...]

    @classmethod
    def of(cls, name: str, site: Site, settings: Settings, start: Date | None, days: int | None) -> "EpisodeSpec":
        """Validate an episode's dates against a site's data, fill in the defaults, and return the `EpisodeSpec`.

        Days that the site lacks raise `InputError`. A notice reports how the step length affects the data.
        """
        replay = SiteReplay(site, settings)
        first, days = replay.episode_days(start, days)
        replay.check_size(first + days)
        notes = (*replay.notes(first, first + days), *replay.midnight_notes(first, first + days))
        for text in notes:
            notify(text)
        with_step = replace(settings, step=f"{replay.step_seconds}s")
        digest = (priced_site(site, settings.tariff)[0] if settings.tariff else site).digest
        return cls(name, digest, with_step, replay.date(first), days, notes)


@dataclass(frozen=True, eq=False)
class ScoredEpisode:
    """An episode to score policies on: its site, dates and settings, with the solved perfect-foresight plan."""

    site: str
    data_sha256: str
    settings: Settings
    start: str
    days: int
    foresight: Foresight
    hindsight: ForesightProblem | None = None
    """The perfect-foresight problem, which scoring needs. It is ``None`` for a saved episode, already scored."""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, site: Site, settings: Settings, start: Date | None, days: int | None) -> "ScoredEpisode":
        """Build an episode for scoring from a site, settings and dates, and solve its perfect-foresight plan."""
        return cls.from_spec(EpisodeSpec.of(name, site, settings, start, days), site)

    @classmethod
    def from_spec(cls, spec: EpisodeSpec, site: Site) -> "ScoredEpisode":
        """Build an episode for scoring from an `EpisodeSpec` and its site, and solve its perfect-foresight plan."""
        replay = SiteReplay(site, spec.settings)
        readings, rows = replay.metered_episode(*replay.episode_days(spec.start, spec.days))
        hindsight = ForesightProblem.of(readings, rows)
        identity = (spec.site, spec.data_sha256, spec.settings, spec.start, spec.days)
        return cls(*identity, solve_foresight(readings, rows, hindsight), hindsight, spec.notes)

    @property
    def row_hours(self) -> float:
        """The length in hours of one row of the episode's traces: a step or, under band control, a reading."""
        return row_seconds(self.foresight.trace) / 3600

    @property
    def statement(self) -> Statement | None:
        """The `Statement` of the episode's monthly charges, or ``None`` if it has none or was loaded from disk."""
        return self.hindsight.statement if self.hindsight else None

    @cached_property
    def settled_bound(self) -> float:
        """The lowest bill achievable with perfect foresight when the battery ends with its initial stored energy."""
        assert self.hindsight is not None
        idle_bill = float(self.hindsight.bills(np.zeros(len(self.foresight.trace))).sum())
        return self.bound_ending_with(self.settings.battery.start_kwh, idle_bill)

    def bound_ending_with(self, energy_kwh: float, bill: float) -> float:
        """Return the lowest bill achievable with perfect foresight when the battery ends with ``energy_kwh`` stored.

        ``bill`` is the bill of a run that is known to end with that energy.
        """
        assert self.hindsight is not None
        return self.hindsight.bound_ending_with(energy_kwh, bill)

    def max_energy_credit(self, energy_kwh: float) -> float:
        """Return the most money that a run may be credited for its final stored energy; infinite without fee steps.

        Under a stepped peak fee, the bound B(e) jumps where perfect foresight would need a higher fee step to end with
        energy e. A policy need not have paid that fee, so each kWh gained is credited at most the episode's highest
        price, divided by the charge efficiency.
        """
        battery, tariff = self.settings.battery, self.settings.tariff
        if not (tariff and any(charge.steps for charge in tariff.peaks)):
            return math.inf
        highest_price = max(self.foresight.trace[["buy_price", "sell_price"]].to_numpy().max(), 0.0)
        return max(energy_kwh - battery.start_kwh, 0.0) * highest_price / battery.charge_efficiency

    def daily_savings(self, bills: Floats, settlement: float) -> Floats:
        """Return the money that per-step bills save against no battery on each local day, including the settlement.

        The settlement of stored energy is spread evenly over the days.
        """
        saved = self.foresight.trace["idle_bill"].to_numpy() - bills
        return np.bincount(self._day_of_step, saved, self.days).astype(np.float64) + settlement / self.days

    def daily_possible_savings(self, settled_bound: float) -> Floats:
        """Return the money that the perfect-foresight plan saves on each local day, including its settlement."""
        return self.daily_savings(self.foresight.trace["bound"].to_numpy(), self.foresight.bill - settled_bound)

    def can_save(self, settled_bound: float) -> bool:
        """Return whether the perfect-foresight bound is below the no-battery bill by more than rounding error."""
        tolerance = 1e-9 * (1 + self.foresight.trace["idle_bill"].abs().sum())
        return bool(self.foresight.no_battery_bill - settled_bound > tolerance)

    @cached_property
    def _day_of_step(self) -> Ints:
        """For each step of the episode, the index of its local calendar day, counted from 0."""
        index = self.foresight.trace.index
        days = np.maximum.accumulate(clock_at(epoch_seconds(index), index.tz).day)
        return days - days[0]
